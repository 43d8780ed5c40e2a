"""What kind of equation a problem is: its orders, and where it reads its unknowns."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ldnn_cli.expression.calculus import bind, slope
from ldnn_cli.expression.numeric import Array, evaluate
from ldnn_cli.expression.tree import (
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
    substitute,
    walk,
)
from ldnn_cli.problem.model import Interval, Problem

_FAR = 1e12  # stands for infinity when an interval is sampled
_SAMPLES = {1: 201, 2: 15}  # along each variable, by their number
_INNER_SAMPLES, _FEW_INNER_SAMPLES, _MANY = 33, 5, 500  # under an integral; fewer for so many points
_CROWDING = 8  # the power that spreads samples over a half-line's decades
_ROUNDING = 1e-14  # of an argument


@dataclass(frozen=True)
class Use:
    """One use of an unknown or a sampled function, seen at sample points of its equation."""

    node: Unknown | Sampled
    positions: tuple[Array, ...]  # its arguments
    variables: tuple[Array, ...]  # the equation's own variables at the same samples


def bound_residual(problem: Problem, equation: Equation, free: tuple[str, ...] = ()) -> Expr:
    """With the values of the parameters. The `free` ones are unknowns instead."""
    return _bound_residual(problem, equation, free)  # the cache would tell an omitted `free` from ()


@lru_cache(maxsize=64)
def _bound_residual(problem: Problem, equation: Equation, free: tuple[str, ...]) -> Expr:
    tree = equation.residual
    while free and (defined := free_symbols(tree) & problem.definitions.keys() - {*free, *problem.solve_for}):
        tree = substitute(tree, {name: problem.definitions[name] for name in defined})
    tree = substitute(tree, {name: number_read(name, problem.domain) for name in free}) if free else tree
    return bind(tree, problem.parameters, problem.variables)


def number_read(name: str, domain: Sequence[Interval]) -> Unknown:
    """An unknown number is a constant function, read at one fixed point."""
    return Unknown(name, tuple(Number(next(filter(math.isfinite, ends), 0.0)) for ends in domain))


def orders_in(tree: Expr, into_integrals: bool = True, axis: int = 0) -> dict[str, int]:
    """The highest derivative of each unknown in a bound tree; a fractional one is rounded up."""
    orders: dict[str, int] = {}
    for node in walk(tree, into_integrals):
        if isinstance(node, Caputo) and isinstance(node.order, Number) and math.isfinite(node.order.value):
            node = node.operand.differentiated(node.axis, math.ceil(node.order.value))
        if isinstance(node, Unknown):
            orders[node.name] = max(orders.get(node.name, 0), node.orders[axis])
    return orders


def unknown_orders(problem: Problem, axis: int = 0) -> dict[str, int]:
    found = [
        orders_in(bound_residual(problem, each, free), axis=axis)
        for each in problem.equations
        for free in {(), problem.solve_for}  # a start value may switch a term off, or be a fractional order
    ]
    return {name: max(orders.get(name, 0) for orders in found) for name in problem.unknowns}


def highest_order(problem: Problem) -> int:
    return max((order for axis in (0, 1) for order in unknown_orders(problem, axis).values()), default=0)


def conditions_needed(problem: Problem) -> int:
    """For the derivatives."""
    return sum(order for axis in (0, 1) for order in unknown_orders(problem, axis).values())


def held_axis(condition: Expr, variables: Sequence[str]) -> int | None:
    """For a condition along an edge, the variable that stands still. None for one between numbers."""
    running = [axis for axis, name in enumerate(variables) if name in free_symbols(condition)]
    return 1 - running[0] if len(variables) > 1 and len(running) == 1 else None


def sampled_reads(problem: Problem) -> list[Sampled]:
    """Those outside the integrals that move with the variable."""
    trees = (bound_residual(problem, each) for each in problem.equations)
    nodes = (node for tree in trees for node in walk(tree, into_integrals=False))
    return [node for node in nodes if isinstance(node, Sampled) and free_symbols(node)]


def sampled_side(problem: Problem) -> tuple[Sampled, Array] | None:
    """Of a regularised equation: the read at whose samples it is imposed, and the variable's values there."""
    for read in sampled_reads(problem) if problem.regularization and len(problem.variables) == 1 else ():
        if isinstance(rate := slope(read.arg, problem.variables[0]), Number) and rate.value:
            shift = evaluate(read.arg, {problem.variables[0]: np.zeros(1)})
            return read, np.sort((problem.functions[read.name].points - shift) / rate.value)
    return None


def uses(problem: Problem, tree: Expr, taken_only: bool = True) -> Iterator[Use]:
    """Every read that a bound tree makes, by default leaving out what a `where` switches off."""
    count = _SAMPLES[len(problem.variables)]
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
                samples = _INNER_SAMPLES if size < _MANY else _FEW_INNER_SAMPLES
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
    """`count` points from `low` to `high` along a new last axis, crowded at the finite end of a half-line."""
    start, stop = (
        np.nan_to_num(np.asarray(end, dtype=float), nan=0, posinf=_FAR, neginf=-_FAR)[..., None]
        for end in (low, high)
    )
    share = np.linspace(0, 1, count) ** np.where(np.isinf(high), _CROWDING, 1)[..., None]
    points = start * (1 - share) + stop * share
    return np.asarray(np.clip(points, np.minimum(start, stop), np.maximum(start, stop)))


def slack(interval: Interval) -> float:
    """How far rounding may carry an argument beyond an interval."""
    return _ROUNDING * max([abs(end) for end in interval if math.isfinite(end)] or [0.0])


def is_causal(problem: Problem, direction: int = 1, axis: int = 0) -> bool:
    """Whether the solution up to x never depends on what lies beyond x, so it can be built from the left.

    With the direction -1, from the right.
    """
    start = problem.domain[axis][direction < 0]
    if start == -math.inf or (math.isinf(start) and len(problem.variables) > 1):
        return False
    for index, equation in enumerate((*problem.equations, *problem.conditions)):
        tree = bound_residual(problem, equation)
        held = held_axis(tree, problem.variables)
        runs = index < len(problem.equations) or held == 1 - axis
        if not runs and held is None and len(problem.variables) > 1:  # it is for an unknown number
            continue
        for use in (use for use in uses(problem, tree, taken_only=False) if isinstance(use.node, Unknown)):
            read, here = use.positions[axis], use.variables[axis]
            behind = (
                direction * (read - here) <= _ROUNDING * np.abs(here)
                if runs
                else direction * read <= direction * start
            )
            if not np.all(behind):
                return False
    return True


def degree(tree: Expr) -> float:
    """The degree of a tree as a polynomial in the unknowns; infinite if it is none."""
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
    """Whether they appear only under integrals."""
    return not orders_in(residual, into_integrals=False).keys() & {*unknowns}


def reads_its_own_point(residual: Expr, problem: Problem) -> bool:
    """Also under an integral, where y(x) is as good as a term outside it."""
    variables = tuple(map(Symbol, problem.variables))
    return any(isinstance(node, Unknown) and node.args == variables for node in walk(residual))
