"""Ends at which a differential equation is singular, as a radial one is at the centre.

There the solutions behave like powers of the distance, the roots of the indicial polynomial. A condition such
as y'(0) = 0 only shuts out the singular powers. No solution answers a change in it, and none need.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import Polynomial

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.estimate.linearisation import Linearisation
from ldnn_cli.collocation.estimate.symbol import Reads, frozen_rows
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import Number, Symbol, Unknown, map_reads, walk

_INSIDE = 1e-10  # of a piece: how near the end the coefficients are read
_SAME_POWER = 1e-3  # a double root moves by the square root of what is left of the regular terms
_NEGLIGIBLE = 1e-4  # beside the leading term
_NO_LENGTH = 1e-4  # of the longest piece
_BESIDE_THE_TIP = (100.0, 3000.0)  # of its length
_STEADY = 10.0  # times its change between two such points; even the power 0.1 stays below 4
_DISCERNIBLE = 1e-8  # of a condition's terms


@dataclass(frozen=True)
class SingularEnd:
    point: Anchored
    conditions: list[int]
    steepest: float  # the largest of the powers in magnitude
    surplus: int  # of the solutions that the conditions leave, over those at a regular end
    contradicted: bool  # a condition asks for another value than the equation sets

    @property
    def ill_posed(self) -> bool:
        return self.surplus > 0 or self.contradicted


def singular_ends(at: Linearisation) -> list[SingularEnd]:
    """Those at which every singular equation can be judged by itself."""
    lowered, axis = at.sampler.lowered, at.sampler.mesh[0]
    if lowered.causal or len(lowered.variables) > 1 or not max(lowered.orders):
        return []
    ends = []
    for side, end in zip((0, -1), lowered.domain[0], strict=True):
        edge, inward = Anchored(*axis.edge(side)), -1.0 if side else 1.0
        if not (np.isfinite(end) and _is_degenerate(at, edge) and (held := _conditions_at(lowered, end))):
            continue
        point = axis.points(np.array([side % len(axis)]), np.array([inward * (_INSIDE - 1)]))
        (reads,) = frozen_rows(at.sampler, point)
        found = [_powers(lowered, reads, k, point.beyond(edge).item()) for k in range(len(at.grids))]
        if len(powers := [own for own in found if own is not None]) < len(found):
            continue
        rows, surpluses, contradicted = list[int](), [], False
        for unknown, own in zip(lowered.governs, powers, strict=True):
            order, mine = lowered.orders[unknown], held.get(lowered.unknowns[unknown], {})
            if mine and not np.allclose(np.sort(own), np.arange(order), atol=_SAME_POWER):
                rows += mine
                surpluses.append(_left_by(own, [*mine.values()]) - order + len(mine))
                contradicted |= any(_leaps(at, row, side) for row, k in mine.items() if not _has(own, k))
        if rows:
            steepest = max(float(np.abs(own).max(initial=0.0)) for own in powers)
            ends.append(SingularEnd(edge, rows, steepest, max(surpluses) or min(surpluses), contradicted))
    return ends


def _is_degenerate(at: Linearisation, edge: Anchored) -> bool:
    for equation, grid in enumerate(at.grids):
        distances = np.abs(grid.points[0].beyond(edge))
        leading, _, size = at.weighted(equation, 1 / distances)
        nearest = np.where(grid.at_an_end, distances, np.inf).argmin()
        if size[nearest] > _SAME_POWER * abs(leading[nearest]):
            return True
    return False


def _leaps(at: Linearisation, condition: int, side: int) -> bool:
    """Whether a condition holds only on a tip of no length, and misses by a steady amount beside it."""
    lowered, axis = at.sampler.lowered, at.sampler.mesh[0]
    tip, longest, (anchor, offset) = axis.widths[side], axis.widths.max(), axis.edge(side)
    if tip > _NO_LENGTH * longest:
        return False
    pairs = np.append(tip * np.array(_BESIDE_THE_TIP), np.geomspace(tip, longest, 4)[1:3])
    points = Anchored(np.full((len(pairs), 1), anchor), offset + pairs[:, None] * (-1 if side else 1))
    variable = lowered.variables[0]
    tree = map_reads(lowered.conditions[condition], lambda read: replace(read, args=(Symbol(variable),)))
    misses, rounding = at.sampler.with_rounding(tree, {variable: points})
    near, far = misses.reshape(2, 2).T
    steady = np.abs(far) > _STEADY * np.abs(far - near)
    return bool((steady & (np.abs(far) > _DISCERNIBLE * np.max(rounding))).any())


def _has(powers: Array, whole: int) -> bool:
    return bool((np.abs(powers - whole) < _SAME_POWER).any())


def _conditions_at(lowered: Lowered, end: float) -> dict[str, dict[int, int]]:
    """For each unknown, the conditions that read nothing else, and the highest derivative in each."""
    found: dict[str, dict[int, int]] = {}
    functions = lowered.unknowns[: lowered.function_count]
    for index, tree in enumerate(lowered.conditions):
        reads = [node for node in walk(tree) if isinstance(node, Unknown) and node.name in functions]
        if len({read.name for read in reads}) == 1 and all(read.args == (Number(end),) for read in reads):
            found.setdefault(reads[0].name, {})[index] = max(read.order for read in reads)
    return found


def _powers(lowered: Lowered, reads: Reads, equation: int, distance: float) -> Array | None:
    """None unless the equation's own unknown, read on the spot, outweighs all else that it reads."""
    unknown = lowered.governs[equation]
    reads = reads.pick(reads.entry // reads.unknowns == equation)
    own = (reads.entry % reads.unknowns == unknown) & (reads.lag == 0) & (reads.width == 0)
    terms = reads.weight * np.where(reads.lag == 0, distance, 1.0) ** -reads.order.astype(float)
    weights = np.bincount(reads.order[own], terms[own], lowered.orders[unknown] + 1)
    if not np.abs(terms[~own]).sum() < _NEGLIGIBLE * abs(weights[-1]) < np.inf:
        return None if lowered.orders[unknown] else np.zeros(0)
    indicial = Polynomial([0.0])
    for order in reversed(range(len(weights))):
        indicial = indicial * Polynomial([-order, 1.0]) + weights[order] / weights[-1]
    return np.asarray(indicial.roots())


def _left_by(powers: Array, orders: list[int]) -> int:
    """How many of these powers the conditions on these derivatives let stand."""
    whole = [k for k in range(max(orders)) if k not in orders and _has(powers, k)]
    return int((powers.real > max(orders) + _SAME_POWER).sum()) + len(whole)
