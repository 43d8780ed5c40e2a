"""Detect singularities of a kernel by sampling it near the diagonal s = x and near the limits."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ldnn_cli.expression.calculus import bind
from ldnn_cli.expression.numeric import Array, evaluate
from ldnn_cli.expression.tree import (
    ONE,
    Call,
    Caputo,
    Expr,
    Integral,
    Number,
    Sampled,
    Symbol,
    Unknown,
    free_symbols,
    map_children,
    walk,
)
from ldnn_cli.problem.model import Problem
from ldnn_cli.problem.structure import bound_residual, unknown_orders

TYPICAL = 0.37  # a value for an unknown at which no nonlinearity is special
_GROWING = 1.05  # the least growth from one gap to the next that is singular; a logarithm grows by 1.3


def _approaches(problem: Problem, integral: Integral) -> Iterator[tuple[bool, Array, Array]]:
    """Yield, for each side of a limit or of the diagonal, whether it is the diagonal, three gaps from it, and
    the kernel there.
    """

    stand_ins: dict[Expr, Number] = {}  # They differ, or else y' - y would vanish.

    def kernel(node: Expr) -> Expr:
        if isinstance(node, Unknown | Sampled | Caputo):
            which = replace(node, args=()) if isinstance(node, Unknown) else node
            return stand_ins.setdefault(which, Number(TYPICAL / (1 + len(stand_ins) / 7)))
        return ONE if isinstance(node, Integral) else map_children(node, kernel)

    inner = {}
    for name, (low, high) in zip(problem.variables, problem.domain, strict=True):
        low = low if math.isfinite(low) else min(high, 1.0) - 1
        # No breakpoint is likely to lie at this fraction of the interval.
        inner[name] = low + 0.618 * (min(high, low + 1) - low)
    values = {**dict.fromkeys(free_symbols(integral), inner[problem.variables[0]]), **inner}
    ends = [float(evaluate(end, values)) for end in (integral.lower, integral.upper)]
    for point in filter(math.isfinite, {*ends, *inner.values()}):
        for side in (-1, 1):
            # The gaps are relative to the point's distance from the origin, which needs a floor near zero.
            scale = max(abs(point), min(1e-3, abs(ends[1] - ends[0])))
            near = point + side * scale * np.array([1e-7, 1e-10, 1e-13])
            if min(ends) < near[0] < max(ends):
                found = _accurate(kernel(integral.body), values, integral.variable, near)
                yield point not in ends, near - point, found


def _accurate(tree: Expr, values: Mapping[str, float], variable: str, points: Array) -> Array:
    """Return a kernel at a few points. One that is long enough to be 0/0 is folded as a constant would be, in
    higher precision where floats cancel.
    """
    found = evaluate(tree, {**values, variable: points}) * np.ones(len(points))
    if sum(isinstance(node, Call) and node.name == "+" for node in walk(tree)) < 2:
        return np.asarray(found)
    folded = (bind(tree, {**values, variable: point}) for point in points.tolist())
    return np.array(
        [each.value if isinstance(each, Number) else plain for each, plain in zip(folded, found, strict=True)]
    )


def is_singular(problem: Problem, integral: Integral) -> bool:
    """Return whether the kernel keeps growing as s nears the diagonal or a limit."""
    sizes = (np.abs(kernel) for *_, kernel in _approaches(problem, integral))
    return any(size[2] > _GROWING * size[1] > _GROWING**2 * size[0] > 0 for size in sizes)


def has_moving_pole(problem: Problem, integral: Integral) -> bool:
    """Return whether the kernel has a simple pole at s = x, inside the range of integration."""
    residues = [(gaps * kernel)[:2] for diagonal, gaps, kernel in _approaches(problem, integral) if diagonal]
    # At a simple pole, (s - x) times the kernel tends to the same residue from both sides.
    return len(residues) == 2 and bool(np.ptp(residues) < 0.01 * np.abs(residues).min())


def integrals_across_poles(problem: Problem) -> list[Integral]:
    """Return the outermost integrals of the equations whose kernel has a simple pole at s = x."""
    trees = (bound_residual(problem, each) for each in problem.equations)
    nodes = (node for tree in trees for node in walk(tree, into_integrals=False))
    return [node for node in nodes if isinstance(node, Integral) and has_moving_pole(problem, node)]


@lru_cache(maxsize=16)
def cauchy_unknowns(problem: Problem) -> frozenset[str]:
    """Return the unknowns whose highest derivative has a principal value at s = x. Each may need one more
    condition.
    """
    if not any(
        isinstance(node, Integral) and node.principal
        for each in problem.equations
        for node in walk(each.residual)
    ):
        return frozenset()
    orders = unknown_orders(problem)
    return frozenset(
        evaluation.name
        for integral in integrals_across_poles(problem)
        for evaluation in (walk(integral.body) if integral.principal else ())
        if isinstance(evaluation, Unknown)
        and evaluation.args == (Symbol(integral.variable),)
        and evaluation.order == orders[evaluation.name]
    )
