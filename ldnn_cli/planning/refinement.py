"""Reading a piece's Legendre coefficients: is it worth widening, and if not, where to cut it."""

import math
from dataclasses import dataclass

import numpy as np

from ldnn_cli.basis.field import Field, term_count
from ldnn_cli.basis.mesh import Edge, gap, moved
from ldnn_cli.expression.numeric import Array
from ldnn_cli.operators.breakpoints import switches
from ldnn_cli.operators.lowering import Lowered
from ldnn_cli.planning.planner import Stop

WIDTHS = {1: (8, 16, 24, 32), 2: (6, 10, 14, 18, 22, 26, 32)}  # by the number of variables
NARROWEST = 1e-140  # keeps powers of the distances within range
SINGULAR_FALL = 1e3  # coefficients that fall by more than this have no singular point beside them
_BRIEF = 1e-2  # of a piece
_UNBOUNDED_GROWTH = 10.0


@dataclass(frozen=True)
class Spectrum:
    """One unknown's coefficients along one variable of one piece."""

    series: Array
    width: int
    defect: float
    power: float = 0.0  # of the piece's length, by which the defect has been seen to shrink

    @classmethod
    def along(cls, series: Array, axis: int, variables: int, width: int, defect: float) -> "Spectrum":
        if variables == 2:
            lines = np.moveaxis(series.reshape([term_count(series, 2)] * 2), axis, -1)
            tails = np.abs(lines[:, width:]).sum(axis=1)
            other = np.abs(lines[width:]).sum()
            series, defect = (
                lines[tails.argmax()],
                defect * min(1.0, 2 * tails.sum() / (tails.sum() + other + 1e-300)),
            )
        return cls(series, width, defect)

    @property
    def fall(self) -> float:
        """The factor by which coefficients shrink from half the width to the width."""
        envelope = np.maximum.accumulate(np.abs(self.series[::-1]))[::-1] + 1e-300
        return float(max(envelope[self.width // 2] / envelope[self.width], 1.0))

    def width_for(self, target: float) -> float:
        """The width at which the defect would meet the target, if the fall goes on as it is."""
        if self.defect <= target:
            return self.width
        rate = math.log(self.fall) / (self.width - self.width // 2)
        return self.width + math.log(self.defect / target) / max(rate, 1e-3)

    def troubled_ends(self) -> tuple[bool, bool]:
        """Trouble at the right end gives coefficients of one sign, at the left alternating ones."""
        degrees = np.arange(self.width // 2, min(self.width + 3, len(self.series)))
        levelled = self.series[degrees] * self.fall ** ((degrees - degrees[0]) / (self.width - degrees[0]))
        total = np.abs(levelled).sum() + 1e-300
        left, right = abs(levelled @ (-1.0) ** degrees) / total, abs(levelled.sum()) / total
        return (left > 0.4, right > 0.4) if max(left, right) > 0.9 else (False, False)

    def grading(self, target: float, width: int, most: int) -> list[float]:
        """Distances from a troubled end, as shares of the piece, at which to cut it.

        Coefficients of x**p fall like k**-(2p + 1), which gives p, and so how the defect shrinks with
        the piece. The smaller the function is there, the larger the ratio that one piece can span.
        """
        power = self.power or max((math.log2(self.fall) - 1) / 2, 0.05)
        excess, share, shares = min(self.defect, 1.0) / target, 1.0, list[float]()
        while len(shares) < most and (not shares or excess * share**power > 0.3):
            rho = math.exp(math.log(max(20 * excess * share**power, 30.0)) / width)
            share /= min(max(((rho + 1) / (rho - 1)) ** 2, 3.0), 50.0)
            shares.append(share)
        return shares


def wider(width: int, needed: float, variables: int) -> int:
    """The first standard width that meets the need, or the widest."""
    return max(
        width, next((w for w in WIDTHS[variables] if w > width and w >= needed), WIDTHS[variables][-1])
    )


def graded_cuts(left: Edge, right: Edge, ends: tuple[bool, bool], shares: list[float]) -> list[Edge]:
    """Cuts at these shares of the piece from each of the chosen ends, in order."""
    length = gap(left, right)
    cuts = [moved(left, share * length) for share in reversed(shares) if ends[0]]
    cuts += [moved(right, -share * length) for share in shares if ends[1]]
    return separated(left, cuts, right)


def is_hopeless(share_of_domain: float, defect: float) -> bool:
    """Whether a piece has shrunk so far, to so little effect, that there is no point in going on."""
    return (share_of_domain < 1e-15 and defect > 0.1) or (share_of_domain < 1e-30 and defect > 1e-3)


def at_a_point(first_size: Array, size: Array, where: float) -> Stop:
    """Why ever smaller pieces did not help: the solution is unbounded only if it grew as they shrank."""
    return Stop("unbounded" if (size > _UNBOUNDED_GROWTH * first_size).any() else "unresolved", where)


def separated(left: Edge, cuts: list[Edge], right: Edge) -> list[Edge]:
    """The cuts that stand clear of the rounding of their neighbours."""

    def apart(a: Edge, b: Edge) -> bool:
        rounding = max(abs(a[1]), abs(b[1])) if a[0] == b[0] else max(abs(a[0]), abs(b[0]))
        return gap(a, b) > max(1e-13 * rounding, NARROWEST)

    kept = [left]
    for cut in cuts:
        if apart(kept[-1], cut) and apart(cut, right):
            kept.append(cut)
    return kept[1:]


def known_cuts(
    lowered: Lowered, field: Field, axis: int, piece: int, found: Array, roughly_right: bool
) -> list[Edge]:
    """Cuts where the equation itself points: at a switch, or else beside a feature that was `found`."""
    left, right = field.mesh[axis].edge(piece), field.mesh[axis].edge(piece + 1)
    points = switches(lowered, field, piece) if roughly_right else np.zeros(0)
    if not len(points):
        points = found[(found > sum(left)) & (found < sum(right))]
    return separated(left, [(float(point), 0.0) for point in points], right)


def brief_switches(lowered: Lowered, field: Field, piece: int) -> list[Edge]:
    """Where a switch is thrown and at once thrown back. However brief, that may bar the unknown's way."""
    axis, points = field.mesh[0], switches(lowered, field, piece)
    brief = np.flatnonzero(np.diff(points) < _BRIEF * axis.widths[piece])[:1]
    return separated(
        axis.edge(piece), [(float(points[k]), 0.0) for k in (*brief, *brief + 1)], axis.edge(piece + 1)
    )


def relative(amount: Array, scale: Array) -> Array:
    """`amount` over `scale`, where nothing of nothing is nothing."""
    return np.where(amount == 0, 0.0, amount / np.maximum(scale, 1e-300))
