"""Compatibility of the initial and boundary data of a problem in two variables.

Data that disagree at a corner, or that jump along an edge, make the solution or a derivative discontinuous.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.legendre import TINY
from ldnn_cli.collocation.operators.breakpoints import find_edges
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.collocation.operators.sampler import bare_sampler, finite_part
from ldnn_cli.expression.calculus import derivative, explicit, simplify
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import (
    Expr,
    Number,
    Unknown,
    contains,
    map_unknowns,
    signed_terms,
    substitute,
    walk,
)
from ldnn_cli.problem.structure import ASIDE

_SAMPLES = 65  # along an edge, for the size of its data
_NEAREST = 1e-30  # of the domain: a limit from one side is taken this far from the point
_MATTERS = 0.1  # of the tolerance
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Incompatibility:
    """A point at which two conditions contradict each other, or at which the data of one jump."""

    point: tuple[float, float]
    share: float  # the mismatch, relative to the size of the data
    in_values: bool  # whether the solution itself jumps there, and not just a derivative
    at_a_corner: bool = True


@lru_cache(maxsize=8)
def incompatibilities(lowered: Lowered, tolerance: float) -> list[Incompatibility]:
    """Return the worst incompatibility at each point, if it is large enough to affect the tolerance."""
    worst: dict[tuple[float, float], Incompatibility] = {}
    with np.errstate(all="ignore"):
        found = (
            [each for axis in (0, 1) for each in _along(lowered, axis, tolerance)]
            if lowered.edge_conditions
            else []
        )
    for each in sorted(found, key=lambda each: (each.in_values, each.share)):
        if each.share > max(_MATTERS * tolerance, _ROUNDING):
            worst[each.point] = each
    return sorted(worst.values(), key=lambda each: each.point)


def incompatibility_warnings(lowered: Lowered, tolerance: float) -> list[str]:
    return [
        f"The data {'disagree at the corner' if each.at_a_corner else 'jump at'} "
        + ", ".join(f"{name} = {place:g}" for name, place in zip(lowered.variables, each.point, strict=True))
        + f", by {each.share:.1g} of their size. {'The solution' if each.in_values else 'A slope'} jumps "
        "there, which limits the accuracy nearby."
        for each in incompatibilities(lowered, tolerance)
    ]


def _along(lowered: Lowered, axis: int, tolerance: float) -> Iterator[Incompatibility]:
    """Yield the mismatches of the explicit data on the edges where the variable `axis` is constant.

    The data are substituted into the conditions on the adjoining edges, whose residual at the corner is the
    mismatch. They are also compared on the two sides of each of their breakpoints.
    """
    held, running = lowered.variables[axis], lowered.variables[1 - axis]
    sides = [
        [
            tree
            for tree, fixed_axis in zip(lowered.conditions, lowered.fixed_axes, strict=True)
            if fixed_axis == k
        ]
        for k in (axis, 1 - axis)
    ]
    line = np.linspace(*finite_part(*lowered.domain[1 - axis]), _SAMPLES)
    for end in filter(math.isfinite, lowered.domain[axis]):
        data = {
            (evaluation.name, evaluation.orders[axis]): value
            for evaluation, value in filter(None, map(explicit, sides[0]))
            if evaluation.args[axis] == Number(end) and not evaluation.orders[1 - axis]
        }
        size = max((_largest(lowered, value, running, line) for value in data.values()), default=0.0)

        def point(place: float, end: float = end) -> tuple[float, float]:
            return (place, end) if axis else (end, place)

        for tree in sides[1]:
            evaluations = [node for node in walk(tree) if isinstance(node, Unknown)]
            known = _with_data(simplify(substitute(tree, {held: Number(end)})), data, axis, end, running)
            places = [
                arg.value
                for evaluation in evaluations
                if isinstance(arg := evaluation.args[1 - axis], Number)
            ]
            if not contains(known, Unknown):
                terms = [
                    sign * float(_values(lowered, term, held, np.zeros(1))[0])
                    for sign, term in signed_terms(known)
                ]
                stated = map_unknowns(tree, lambda _: Number(0.0))
                beside = _largest(
                    lowered, stated, held, np.linspace(*finite_part(*lowered.domain[axis]), _SAMPLES)
                )
                share = abs(sum(terms)) / max(size, beside, *map(abs, terms), TINY)
                place = [*places, lowered.domain[1 - axis][0]][0]
                yield Incompatibility(
                    point(place), share, not any(any(evaluation.orders) for evaluation in evaluations)
                )
        edges = find_edges(lowered, 1 - axis, tolerance) if data else np.zeros(0)
        steps = np.maximum(2 * ASIDE * np.spacing(np.abs(edges)), _NEAREST * np.ptp(line))
        for (_, order), value in data.items():
            before, after = (_values(lowered, value, running, edges + side * steps) for side in (-1, 1))
            for edge, jump in zip(edges.tolist(), np.abs(after - before).tolist(), strict=True):
                yield Incompatibility(point(edge), jump / max(size, TINY), not order, at_a_corner=False)


def _with_data(tree: Expr, data: dict[tuple[str, int], Expr], axis: int, end: float, running: str) -> Expr:
    """Replace the unknowns on the edge at `end` by their data, differentiated along the edge as needed."""

    def known(evaluation: Unknown) -> Expr:
        if (
            evaluation.args[axis] != Number(end)
            or (value := data.get((evaluation.name, evaluation.orders[axis]))) is None
        ):
            return evaluation
        for _ in range(evaluation.orders[1 - axis]):
            value = derivative(value, running)
        return substitute(value, {running: evaluation.args[1 - axis]})

    return map_unknowns(tree, known)


def _values(lowered: Lowered, tree: Expr, variable: str, points: Array) -> Array:
    found = bare_sampler(lowered).value(simplify(tree), {variable: Anchored(points[:, None])})
    return np.asarray(np.broadcast_to(found, (len(points), 1))[:, 0])


def _largest(lowered: Lowered, tree: Expr, variable: str, points: Array) -> float:
    values = _values(lowered, tree, variable, points)
    return float(np.abs(values[np.isfinite(values)]).max(initial=0.0))
