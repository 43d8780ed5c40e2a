"""Translation of a `Problem` to a `Lowered`, with parameters substituted and special notation written out."""

import math
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ldnn_cli.collocation.basis.legendre import EPS
from ldnn_cli.collocation.operators.fractional import CAPUTO_VARIABLE, caputo_integral
from ldnn_cli.collocation.operators.free_terms import for_remainders, free_terms, taken_out
from ldnn_cli.collocation.operators.inner_integrals import as_differences, exchanged
from ldnn_cli.collocation.operators.lowered import EvolutionDirection, Lowered
from ldnn_cli.collocation.operators.periodic import wrapped
from ldnn_cli.collocation.operators.singular_weights import weight, weighted, weighted_equation, weights_on
from ldnn_cli.collocation.operators.tabulation import can_be_tabulated
from ldnn_cli.expression.calculus import (
    bind,
    depends_on_a_difference,
    derivative,
    difference,
    known_factor,
    simplify,
    unknown_factor,
)
from ldnn_cli.expression.generated_names import auxiliary
from ldnn_cli.expression.printing import show
from ldnn_cli.expression.tree import (
    ZERO,
    Call,
    Caputo,
    Expr,
    Integral,
    Number,
    Symbol,
    Unknown,
    call,
    contains,
    free_symbols,
    map_children,
    substitute,
    walk,
)
from ldnn_cli.problem.model import Problem, SingularWeight
from ldnn_cli.problem.poles import cauchy_unknowns
from ldnn_cli.problem.structure import (
    ASIDE,
    bound_residual,
    degree,
    evaluates_its_own_point,
    evaluations_at_jumps,
    is_a_time,
    is_causal,
    is_first_kind,
    orders_in,
    slack,
    unknown_orders,
    uses,
    with_orders_sampled,
)

_RAISED = {">": 1, "<=": 1, "<": -1, ">=": -1}  # whether a threshold on the right moves up or down
_CLEARANCE = 4 * EPS  # a network holds a constant to within this
TRIVIAL = auxiliary("1", "")  # the unknown function y = 1, which messages call 1
_SMALLEST_STEPPED = 1e-280  # beside zero, so that a step of a few round-offs does not underflow


@lru_cache(maxsize=4)
def lower(problem: Problem, free: tuple[str, ...] = ()) -> Lowered:
    """Return the problem as the operators evaluate it. The `free` parameters become unknowns."""
    orders, plane = unknown_orders(problem), len(problem.variables) > 1
    bound, conditions = (
        [bound_residual(problem, each, free) for each in part]
        for part in (problem.equations, problem.conditions)
    )
    from_the_left, lone_points = evaluations_at_jumps(problem)
    guesses = {name: bound_tree(problem, tree) for name, tree in problem.initial_guess.items()}
    first_kind = tuple(
        is_first_kind(tree, problem.unknowns) and not evaluates_its_own_point(tree, problem) for tree in bound
    )
    lowered = Lowered(
        variables=problem.variables,
        unknowns=problem.unknowns,
        domain=problem.domain,
        residuals=tuple(
            _gathered(_steps(problem, tree, index, from_the_left)[-1][1]) for index, tree in enumerate(bound)
        ),
        conditions=tuple(_steps(problem, tree, None, from_the_left)[-1][1] for tree in conditions),
        functions=problem.sampled_axes,
        initial_guess={
            name: difference(tree, taken_out(problem).get(name, ZERO)) for name, tree in guesses.items()
        },
        breakpoints=problem.breakpoints,
        orders=tuple(orders.values()),
        governs=matched(bound, problem.unknowns) if bound else (),
        first_kind=first_kind,
        causal=not plane and is_causal(problem),
        backward=not plane and any(first_kind) and is_causal(problem, -1),
        evolution=_evolution(problem) if plane else None,
        cauchy=cauchy_unknowns(problem),
        linear=max(map(degree, bound), default=1) <= 1,
        lone_points=lone_points,
    )
    lowered = _for_smooth_factors(lowered, problem.singular_weights) if problem.singular_weights else lowered
    return with_unknown_parameters(lowered, {name: problem.parameters[name] for name in free})


def _steps(
    problem: Problem, tree: Expr, index: int | None, from_the_left: set[Unknown]
) -> list[tuple[str, Expr]]:
    """Return a bound residual after each rewriting in turn, with the words for those that a user should see.

    `index` is that of its equation, or None for a condition.
    """
    rewritings: list[tuple[str, Callable[[Expr], Expr]]] = [
        ("", lambda tree: for_remainders(problem, tree, index)),
        ("With the order of integration exchanged", exchanged),
        ("", lambda tree: _primitive(problem, tree, from_the_left)),
        ("With the periodic extension", lambda tree: wrapped(problem, tree)),
        (
            "With running integrals",
            lambda tree: as_differences(tree, problem.domain[0]) if len(problem.variables) == 1 else tree,
        ),
    ]
    steps = [("", tree)]
    for words, rewrite in rewritings:
        if (tree := rewrite(tree)) != steps[-1][1]:
            steps.append((words, tree))
    return steps


def rewritings(problem: Problem) -> list[str]:
    """Return a line for each piece of calculus that is done on the problem before it is discretised."""
    lines = list(problem.rewritings)
    for equation in problem.equations:
        steps = _steps(problem, bound_residual(problem, equation), None, set())
        lines += [f"{words}: {show(tree, problem.variables)} = 0" for words, tree in steps if words]
        outermost = (node for node in walk(steps[-1][1], into_integrals=False) if isinstance(node, Integral))
        for node in (node for each in outermost for node in walk(each.body) if isinstance(node, Integral)):
            if can_be_tabulated(node):
                names = (" - " if depends_on_a_difference(node) else " and ").join(sorted(free_symbols(node)))
                lines.append(f"Computed once, as a function of {names}: {show(node)}")
    lines += [
        f"The network holds {name} minus {show(term.formula)}" for name, term in free_terms(problem).items()
    ]
    return list(dict.fromkeys(line.replace(CAPUTO_VARIABLE, "s") for line in lines))


def _gathered(tree: Expr) -> Expr:
    """Gather the known factors of each product into one formula, as only there can their overflows cancel."""
    if not (isinstance(tree, Call) and contains(tree, Unknown)):
        return tree
    if tree.name in ("*", "/") and all(free_symbols(known_factor(arg)) for arg in tree.args):
        return call("*", known_factor(tree), _gathered(unknown_factor(tree)))
    return map_children(tree, _gathered)


def _evolution(problem: Problem) -> EvolutionDirection | None:
    """Return the variable and direction in which a problem in two variables is causal, or None.

    Among several, the preferences are in this order: a variable with a derivative, one named like a time, an
    unbounded one, the rising direction, and the last variable.
    """

    def merit(evolution: EvolutionDirection) -> tuple[int, ...]:
        axis = evolution.axis
        differentiated = any(unknown_orders(problem, axis).values())
        endless = bool(np.isinf(problem.domain[axis]).any())
        return differentiated, is_a_time(problem.variables[axis]), endless, evolution.direction, axis

    courses = (EvolutionDirection(axis, direction) for axis in (0, 1) for direction in (1, -1))
    return max(
        (candidate for candidate in courses if is_causal(problem, candidate.direction, candidate.axis)),
        key=merit,
        default=None,
    )


def _for_smooth_factors(lowered: Lowered, singular_weights: tuple[SingularWeight, ...]) -> Lowered:
    """Return the problem for v, where y = w v with the singular weights `singular_weights`.

    Conditions that the weights satisfy by themselves are dropped.
    """
    x = Symbol(lowered.variables[0])

    def equation(tree: Expr, index: int) -> Expr:
        name, order = lowered.unknowns[index], lowered.orders[index]
        grows = name in lowered.cauchy or Unknown(name, (x,)) in walk(tree, into_integrals=False)
        return (
            weighted_equation(tree, x, singular_weights, name, order)
            if grows
            else weighted(tree, singular_weights)
        )

    return replace(
        lowered,
        residuals=tuple(map(equation, lowered.residuals, lowered.governs)),
        conditions=tuple(
            condition
            for tree in lowered.conditions
            if (condition := weighted(tree, singular_weights)) != ZERO
        ),
        initial_guess={
            name: simplify(call("/", tree, weight(weights_on(singular_weights, name), x)))
            for name, tree in lowered.initial_guess.items()
        },
        singular_weights=singular_weights,
    )


def with_unknown_parameters(lowered: Lowered, starts: Mapping[str, float]) -> Lowered:
    """Return the problem with further unknown parameters, which have these start values.

    If there is no unknown function, the trivial equation y = 1 is added to carry the mesh.
    """
    if not starts:
        return lowered
    if not lowered.residuals:
        trivial = call("+", Unknown(TRIVIAL, tuple(map(Symbol, lowered.variables))), Number(-1.0))
        lowered = replace(
            lowered,
            unknowns=(TRIVIAL,),
            residuals=(trivial,),
            orders=(0,),
            governs=(0,),
            first_kind=(False,),
        )
    return replace(
        lowered,
        unknowns=(*lowered.unknowns, *starts),
        orders=lowered.orders + (0,) * len(starts),
        initial_guess={**lowered.initial_guess, **{name: Number(value) for name, value in starts.items()}},
        parameter_count=lowered.parameter_count + len(starts),
        causal=False,
        linear=False,
    )


def bound_tree(problem: Problem, tree: Expr) -> Expr:
    """Return `tree` with the values of the problem's parameters substituted."""
    return bind(tree, problem.parameters, problem.variables)


def lowered_formula(problem: Problem, tree: Expr, variables: tuple[str, ...]) -> Expr:
    """Return a formula of the solution as the operators evaluate it. Its free symbols are the `variables`."""

    def guarded(node: Expr) -> Expr:
        """At its start the integral for a fractional derivative is empty, but its limit need not be zero."""
        if isinstance(node, Caputo) and not (
            isinstance(node.order, Number) and node.order.value.is_integer()
        ):
            started = call(">", node.operand.args[node.axis], Number(problem.domain[node.axis][0]))
            return call("where", started, node, Number(math.nan))
        return map_children(node, guarded)

    tree = guarded(with_orders_sampled(problem, bind(tree, problem.parameters, variables)))
    tree = for_remainders(problem, tree)
    early = {node for node in walk(tree) if isinstance(node, Unknown) and node.name in problem.history}
    tree = wrapped(
        problem, _primitive(problem, tree, set(), early), anywhere=not {*variables} <= {*problem.variables}
    )
    return weighted(tree, problem.singular_weights)


def _primitive(
    problem: Problem, residual: Expr, from_the_left: set[Unknown], early: Container[Expr] | None = None
) -> Expr:
    """Return the residual with histories written as `where`, and Caputo derivatives as integrals.

    The unknowns in `from_the_left` are evaluated a few floats to the left, which gives the left limit at a
    jump. `early` holds those that may reach into their history, and by default is found by sampling.
    """
    start = problem.domain[0][0]
    early = (
        early
        if early is not None
        else {
            use.node
            for use in (uses(problem, residual, taken_only=False) if problem.history else ())
            if use.node.name in problem.history
            and np.any(use.positions[0] < start - slack(problem.domain[0]))
        }
    )

    def evaluation(node: Unknown) -> Unknown:
        if node not in from_the_left:
            return node
        step = call(
            "*", Number(-ASIDE * EPS), call("max", call("abs", node.args[0]), Number(_SMALLEST_STEPPED))
        )
        return replace(node, args=(call("+", node.args[0], step),))

    def rewrite(node: Expr) -> Expr:
        if isinstance(node, Caputo):
            return caputo_integral(node, problem.domain[node.axis][0])
        if isinstance(node, Unknown) and node in early:
            variable, past = problem.variables[0], bound_tree(problem, problem.history[node.name])
            for _ in range(node.order):
                past = derivative(past, variable)
            before = call("<", node.args[0], Number(start))
            return call("where", before, substitute(past, {variable: node.args[0]}), evaluation(node))
        return (
            evaluation(node) if isinstance(node, Unknown) else _clear_of_rounding(map_children(node, rewrite))
        )

    return simplify(rewrite(residual))


def _clear_of_rounding(node: Expr) -> Expr:
    """Move the constant threshold of a comparison with an unknown by a few floats.

    An unknown that equals the threshold up to rounding then gets the result that exact equality would give.
    """
    if not (isinstance(node, Call) and node.name in _RAISED and contains(node, Unknown)):
        return node
    moved = (
        Number(arg.value + sign * _RAISED[node.name] * _CLEARANCE * abs(arg.value))
        if isinstance(arg, Number) and math.isfinite(arg.value)
        else arg
        for sign, arg in zip((-1, 1), node.args, strict=True)
    )
    return call(node.name, *moved)


def matched(residuals: Sequence[Expr], unknowns: Sequence[str]) -> tuple[int, ...]:
    """Return the unknown that each equation is paired with, by solving a linear assignment problem.

    An equation prefers an unknown whose highest derivative it contains.
    """
    orders, across = (orders_in(call("+", *residuals), axis=axis) for axis in (0, 1))

    def merit(residual: Expr) -> list[int]:
        anywhere, outside = orders_in(residual), orders_in(residual, into_integrals=False)
        sideways = orders_in(residual, axis=1)
        return [
            (name in anywhere)
            + (name in outside)
            + 4 * (1 + orders[name]) * (anywhere[name] == orders[name])
            + sideways[name] * (sideways[name] == across[name])
            if name in anywhere
            else 0
            for name in unknowns
        ]

    merits = np.array([merit(residual) for residual in residuals])
    if np.all(merits.diagonal() == merits.max(axis=1)):
        return tuple(range(len(unknowns)))
    from scipy.optimize import linear_sum_assignment  # slow to import

    return tuple(linear_sum_assignment(merits, maximize=True)[1].tolist())
