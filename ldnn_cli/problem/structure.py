"""The structure of a problem: its orders, linearity and causality, and where it evaluates its unknowns."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ldnn_cli.expression.calculus import bind, derivative, slope
from ldnn_cli.expression.generated_names import temporary
from ldnn_cli.expression.numeric import Array, evaluate
from ldnn_cli.expression.tree import (
    JUMPS,
    ZERO,
    Call,
    Caputo,
    Equation,
    Expr,
    Integral,
    Number,
    Sampled,
    Symbol,
    Unknown,
    children,
    contains,
    free_symbols,
    map_children,
    substitute,
    walk,
)
from ldnn_cli.problem.model import Interval, Problem

_FAR = 1e12  # stands for infinity when an interval is sampled
_ROUNDING = 1e-14  # the relative rounding error allowed in an argument


@dataclass(frozen=True)
class Use:
    """One occurrence of an unknown or a sampled function, with its arguments at sample points of its
    equation.
    """

    node: Unknown | Sampled
    positions: tuple[Array, ...]  # its arguments
    variables: tuple[Array, ...]  # the equation's own variables at the same samples


def bound_residual(problem: Problem, equation: Equation, free: tuple[str, ...] = ()) -> Expr:
    """Return an equation's residual with the parameters' values put in. The `free` parameters become
    unknowns.
    """
    return _bound_residual(problem, equation, free)  # the cache would tell an omitted `free` from ()


@lru_cache(maxsize=64)
def _bound_residual(problem: Problem, equation: Equation, free: tuple[str, ...]) -> Expr:
    tree = equation.residual
    while free and (defined := free_symbols(tree) & problem.definitions.keys() - {*free, *problem.solve_for}):
        tree = substitute(tree, {name: problem.definitions[name] for name in defined})
    tree = (
        substitute(tree, {name: parameter_as_unknown(name, problem.domain) for name in free})
        if free
        else tree
    )
    return with_orders_sampled(problem, bind(tree, problem.parameters, problem.variables))


def with_orders_sampled(problem: Problem, tree: Expr) -> Expr:
    """Return a bound tree in which each Caputo derivative of a varying order knows that order's range."""
    name = temporary("order")

    def as_argument(node: Expr) -> Expr:
        return Sampled(name, node.order) if isinstance(node, Caputo) else map_children(node, as_argument)

    def sampled(node: Expr) -> Expr:
        if not isinstance(node, Caputo) or isinstance(node.order, Number):
            return map_children(node, sampled)
        found = (use for use in uses(problem, as_argument(tree)) if use.node == Sampled(name, node.order))
        orders = np.concatenate([use.positions[0] for use in found] or [np.full(1, math.nan)])
        return replace(node, reach=(float(orders.min()), float(orders.max())))

    return sampled(tree) if contains(tree, Caputo) else tree


def order_range(node: Caputo) -> tuple[float, float]:
    """Return the least and the greatest order of a Caputo derivative, which are NaN if they are not known."""
    return (node.order.value,) * 2 if isinstance(node.order, Number) else node.reach


def parameter_as_unknown(name: str, domain: Sequence[Interval]) -> Unknown:
    """Return the node for an unknown parameter, which is a constant function evaluated at one fixed point."""
    return Unknown(name, tuple(Number(next(filter(math.isfinite, ends), 0.0)) for ends in domain))


def orders_in(tree: Expr, into_integrals: bool = True, axis: int = 0) -> dict[str, int]:
    """Return each unknown's highest order of derivative along an axis, rounding fractional ones up."""
    orders: dict[str, int] = {}
    for node in walk(tree, into_integrals):
        if isinstance(node, Caputo) and math.isfinite(greatest := order_range(node)[1]):
            node = node.operand.differentiated(node.axis, math.ceil(greatest))
        if isinstance(node, Unknown):
            orders[node.name] = max(orders.get(node.name, 0), node.orders[axis])
    return orders


def unknown_orders(problem: Problem, axis: int = 0) -> dict[str, int]:
    """Return the order of each unknown's highest derivative along an axis, over all the equations."""
    found = [
        orders_in(bound_residual(problem, each, free), axis=axis)
        for each in problem.equations
        for free in {(), problem.solve_for}  # a start value may switch a term off, or be a fractional order
    ]
    return {name: max(orders.get(name, 0) for orders in found) for name in problem.unknowns}


def highest_order(problem: Problem) -> int:
    return max((order for axis in (0, 1) for order in unknown_orders(problem, axis).values()), default=0)


def conditions_needed(problem: Problem) -> int:
    """Return the number of conditions that the derivatives need, which is the sum of the unknowns' orders."""
    return sum(order for axis in (0, 1) for order in unknown_orders(problem, axis).values())


def is_a_time(variable: str) -> bool:
    """Return whether a variable is named like time. This only decides what the file leaves unsaid."""
    return variable.lower() in ("t", "tau", "time")


def fixed_axis(condition: Expr, variables: Sequence[str]) -> int | None:
    """Return the axis of the variable that is fixed in a condition along an edge; None for any other
    condition.
    """
    running = [axis for axis, name in enumerate(variables) if name in free_symbols(condition)]
    return 1 - running[0] if len(variables) > 1 and len(running) == 1 else None


def sampled_evaluations(problem: Problem) -> list[Sampled]:
    """Return the evaluations of sampled functions outside all integrals that depend on the variable."""
    trees = (bound_residual(problem, each) for each in problem.equations)
    nodes = (node for tree in trees for node in walk(tree, into_integrals=False))
    return [node for node in nodes if isinstance(node, Sampled) and free_symbols(node)]


def sampled_side(problem: Problem) -> tuple[Sampled, Array] | None:
    """Return the sampled function that gives a regularised equation its data, and the x of each sample.

    That is the first one outside the integrals whose argument is affine in x. Return None if there is none.
    """
    for evaluation in (
        sampled_evaluations(problem) if problem.regularization and len(problem.variables) == 1 else ()
    ):
        if isinstance(rate := slope(evaluation.arg, problem.variables[0]), Number) and rate.value:
            shift = evaluate(evaluation.arg, {problem.variables[0]: np.zeros(1)})
            return evaluation, np.sort((problem.functions[evaluation.name].points - shift) / rate.value)
    return None


def uses(problem: Problem, tree: Expr, taken_only: bool = True) -> Iterator[Use]:
    """Yield every evaluation of an unknown or a sampled function in a tree whose parameters are bound.

    With `taken_only`, sample points at which a `where` switches the evaluation off are left out.
    """
    count = {1: 201, 2: 15}[len(problem.variables)]
    grids = np.meshgrid(*(sample_interval(*interval, count) for interval in problem.domain))
    if contains(tree, Unknown) and (samples := sampled_side(problem)):
        grids = (samples[1][np.linspace(0, len(samples[1]) - 1, count).astype(int)],)

    def visit(node: Expr, values: Mapping[str, Array]) -> Iterator[Use]:
        size = len(values[problem.variables[0]])

        def at(part: Expr) -> Array:
            return np.broadcast_to(evaluate(part, values), size)

        def only(mask: Array) -> dict[str, Array]:
            return {name: value[mask] for name, value in values.items()}

        def known(test: Expr) -> bool:
            return taken_only and not contains(test, Unknown, Sampled, Integral)

        match node:
            case Integral(body, variable, lower, upper):
                samples = 33 if size < 500 else 5  # each nested integral multiplies the number of points
                inside = {name: np.repeat(value, samples) for name, value in values.items()}
                inside[variable] = sample_interval(at(lower), at(upper), samples).ravel()
                yield from visit(body, inside)
            case Call("where", (test, chosen, otherwise)) if known(test):
                yield from visit(chosen, only(at(test) != 0))
                yield from visit(otherwise, only(at(test) == 0))
            case Call("*", (Call("where", (test, _, Number(0))) as factor, other)) if known(test):
                yield from visit(factor, values)
                yield from visit(other, only(at(test) != 0))
            case _:
                if isinstance(node, Unknown | Sampled) and size:
                    here = tuple(values[name] for name in problem.variables)
                    yield Use(node, tuple(map(at, children(node))), here)
                for child in children(node):
                    yield from visit(child, values)

    yield from visit(tree, {name: grid.ravel() for name, grid in zip(problem.variables, grids, strict=True)})


def sample_interval(low: float | Array, high: float | Array, count: int) -> Array:
    """Return `count` points from `low` to `high` along a new last axis, crowded at `low` if `high` is
    infinite.
    """
    start, stop = (np.where(np.isnan(end), 0.0, end)[..., None] for end in (low, high))
    start, stop = (np.where(np.isinf(end), np.copysign(_FAR, end), end) for end in (start, stop))
    # The eighth power spreads the samples over the decades of a half-line.
    even = np.arange(count) / (count - 1)
    share = np.where(np.isinf(high)[..., None], even**8, even)
    points = start * (1 - share) + stop * share
    return np.asarray(np.clip(points, np.minimum(start, stop), np.maximum(start, stop)))


def slack(interval: Interval) -> float:
    """Return how far rounding may carry an argument beyond an interval."""
    return _ROUNDING * max([abs(end) for end in interval if math.isfinite(end)] or [0.0])


def is_causal(problem: Problem, direction: int = 1, axis: int = 0) -> bool:
    """Return whether the solution up to x never depends on values beyond x, so that it can be found by
    marching.

    The direction is 1 for a march from the left and -1 for one from the right. The test is by sampling.
    """
    start = problem.domain[axis][direction < 0]
    if axis in problem.periodic or start == -math.inf or (math.isinf(start) and len(problem.variables) > 1):
        return False
    for index, equation in enumerate((*problem.equations, *problem.conditions)):
        tree = bound_residual(problem, equation)
        held = fixed_axis(tree, problem.variables)
        runs = index < len(problem.equations) or held == 1 - axis
        if not runs and held is None and len(problem.variables) > 1:  # it is for an unknown number
            continue
        for use in (use for use in uses(problem, tree, taken_only=False) if isinstance(use.node, Unknown)):
            evaluation, here = use.positions[axis], use.variables[axis]
            behind = (
                direction * (evaluation - here) <= _ROUNDING * np.abs(here)
                if runs
                else direction * evaluation <= direction * start
            )
            if not np.all(behind):
                return False
    return True


def degree(tree: Expr) -> float:
    """Return the degree of a tree in the unknowns, by its sums and products. Any other function of an
    unknown, a power included, gives infinity.
    """
    if not contains(tree, Unknown):
        return 0
    match tree:
        case Integral(body):
            return degree(body)
        case Call("+" | "neg", args):
            return max(map(degree, args))
        case Call("*", args):
            return sum(map(degree, args))
        case Call("/", (top, bottom)) if not contains(bottom, Unknown):
            return degree(top)
        case Call("where", (test, *branches)) if not contains(test, Unknown):
            return max(map(degree, branches))
        case Call():
            return math.inf
    return 1


def is_first_kind(residual: Expr, unknowns: Sequence[str]) -> bool:
    """Return whether the unknowns appear only under integrals."""
    return not orders_in(residual, into_integrals=False).keys() & {*unknowns}


def evaluates_its_own_point(residual: Expr, problem: Problem) -> bool:
    """Return whether an unknown is evaluated at x itself. That counts under an integral too, as it factors
    out.
    """
    variables = tuple(map(Symbol, problem.variables))
    return any(isinstance(node, Unknown) and node.args == variables for node in walk(residual))


# ------------------------------------------------------------------------------------------------------------
# Unknowns that are evaluated exactly at a jump of their equation.

ASIDE = 8  # floats from a jump, which its rounding does not reach
SMALLEST_PLACE = 1e-290  # beside zero, so that the floats aside are normal ones


def evaluations_at_jumps(problem: Problem) -> tuple[set[Unknown], tuple[float, ...]]:
    """Find where an unknown is evaluated exactly at a jump of its equation, as y(1) is beside ceil(x).

    Return the evaluations that need the limit from the left, and the points at which the equation differs
    from its limit on the side that is taken.
    """
    trees = [bound_residual(problem, each) for each in (*problem.equations, *problem.conditions)]
    jumps = [node for tree in trees for node in walk(tree) if _is_known_jump(node, problem.variables)]
    from_the_left, lone = set[Unknown](), set[float]()
    for use in (use for tree in trees for use in uses(problem, tree)) if jumps else ():
        if isinstance(use.node, Unknown) and _is_piecewise_constant(use.node.args[0]):
            points, (low, high) = np.unique(use.positions[0]), problem.domain[0]
            points = points[(points >= low) & (points <= high)]
            left, right = _one_sided_continuity(jumps, problem.variables[0], points)
            left, right = np.where(points == low, right, left), np.where(points == high, left, right)
            if (left & ~right).any() and not (right & ~left).any():
                from_the_left.add(use.node)
            lone.update(points[~(left if use.node in from_the_left else right)].tolist())
    return from_the_left, tuple(sorted(lone))


def _is_known_jump(node: Expr, variables: tuple[str, ...]) -> bool:
    """Return whether a node is a discontinuous function of the only variable and of nothing else."""
    is_jump = isinstance(node, Call) and node.name in JUMPS and len(variables) == 1
    return is_jump and free_symbols(node) == {*variables} and not contains(node, Unknown, Sampled, Integral)


def _is_piecewise_constant(argument: Expr) -> bool:
    """Return whether an argument is piecewise constant."""
    return all(derivative(argument, name) == ZERO for name in free_symbols(argument))


def _one_sided_continuity(jumps: list[Expr], variable: str, points: Array) -> tuple[Array, Array]:
    """Return, for each point, whether all the jumps are left-continuous, and whether right-continuous."""
    around = points + ASIDE * np.spacing(np.maximum(np.abs(points), SMALLEST_PLACE)) * np.array(
        [[-1], [0], [1]]
    )
    before, at, after = np.stack([evaluate(jump, {variable: around}) for jump in jumps], axis=1)
    return (before == at).all(axis=0), (after == at).all(axis=0)
