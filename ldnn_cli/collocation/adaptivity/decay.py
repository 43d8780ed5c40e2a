"""The smoothness indicator of hp-adaptivity: what the decay of a piece's Legendre coefficients shows.

The coefficients of an analytic function fall geometrically, and the rate tells how many terms a tolerance
needs. Those of (1 - t)^p fall like k^-(2p + 1) with one sign, and those of (1 + t)^p with alternating signs.
So a slow fall shows a singularity, its rate the exponent, and the signs show the end at which it lies.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ldnn_cli.collocation.basis.field import relative, tail, term_count
from ldnn_cli.collocation.basis.legendre import TINY
from ldnn_cli.collocation.basis.mesh import FALL_ON_AN_ELEMENT
from ldnn_cli.collocation.newton.gauss_newton import Trained
from ldnn_cli.expression.numeric import Array

WIDTHS = {1: (8, 16, 24, 32, 48), 2: (6, 10, 14, 18, 22, 26, 32)}  # by the number of variables
MIDDLING_WIDTH = {1: 24, 2: 14}  # at which many pieces do best, as cost grows with the total squared
TELLING_TRUNCATION = 0.3  # an attempt with less shows the solution's size and where its trouble is
_SINGULAR_FALL = 1e3  # coefficients that fall by more than this have no singular point beside them
_SMOOTH_FALL = 10.0  # those of a jump or a narrow feature fall by less
GOOD_START = 1e-2  # an attempt with a smaller truncation indicator is a better start than any guess
_ABOVE_NOISE, _PLAINEST_TRUNCATION = 20.0, 1e-13  # training knows its rounding only roughly
_SLOWEST_RATE = 1e-3  # e-folds a term, which stands for none
# Of the coefficients' summed size: so much must follow the signs of one end, and so much for the other too.
_ONE_SIDED, _SHARED = 0.9, 0.4
_FLAT_FALL, _LARGEST_LAYER = 100.0, 0.1
_ALIASED_TERMS = 2  # below the width
_AGREEING = 0.55  # cos(2a) for trouble at the angle a, so within a twentieth of the piece from an end
_LEAST_POWER = 0.05
_DEPTH_MARGIN = 1.5  # the power is only estimated, and on a graded mesh depth is cheap


@dataclass(frozen=True)
class Decay:
    """The Legendre coefficients of one unknown along one variable of one piece.

    The approximation has the first `width` of them. `truncation` is the relative size of the others.
    """

    series: Array
    width: int
    truncation: float
    aliased: bool = False  # its last terms also answer for a corner, and have no telling signs
    starts_roughly: bool = False  # whatever they say

    @classmethod
    def along(cls, series: Array, axis: int, variables: int, width: int, truncation: float) -> "Decay":
        """Take the decay along one variable. In two, the line with the largest tail is taken, with this
        variable's share of the truncation indicator.
        """
        if variables == 2:
            lines = np.moveaxis(series.reshape([term_count(series, 2)] * 2), axis, -1)
            tails = np.abs(lines[:, width:]).sum(axis=1)
            other = np.abs(lines[width:]).sum()
            series, truncation = (
                lines[tails.argmax()],
                truncation * min(1.0, 2 * tails.sum() / (tails.sum() + other + TINY)),
            )
        return cls(series, width, truncation, variables == 2)

    @cached_property
    def fall(self) -> float:
        """The factor by which coefficients shrink from half the width to the width."""
        envelope = np.maximum.accumulate(np.abs(self.series[::-1]))[::-1] + TINY
        return float(max(envelope[self.width // 2] / envelope[self.width], 1.0))

    @property
    def is_a_layer(self) -> bool:
        """Whether the coefficients are small and yet hardly fall, as beside a singular point."""
        return self.fall < _FLAT_FALL and self.truncation < _LARGEST_LAYER

    def width_for(self, target: float) -> float:
        """Return the number of terms at which the truncation indicator would meet the target, if the
        geometric decay continues.
        """
        if self.truncation <= target:
            return self.width
        rate = math.log(self.fall) / (self.width - self.width // 2)
        return self.width + math.log(self.truncation / target) / max(rate, _SLOWEST_RATE)

    def troubled_ends(self) -> tuple[bool, bool]:
        """Return whether there seems to be a singularity at the left end and at the right one.

        One at the right end gives coefficients of one sign, and one at the left gives alternating signs.
        """
        if self.fall > _SINGULAR_FALL or self.starts_roughly:
            return self.starts_roughly, False
        if self.aliased and self.width >= MIDDLING_WIDTH[2]:
            return self._ends_by_neighbours()
        degrees = np.arange(self.width // 2, min(self.width + 3, len(self.series)))
        levelled = self.series[degrees] * self.fall ** ((degrees - degrees[0]) / (self.width - degrees[0]))
        total = np.abs(levelled).sum() + TINY
        left, right = abs(levelled @ (-1.0) ** degrees) / total, abs(levelled.sum()) / total
        return (left > _SHARED, right > _SHARED) if max(left, right) > _ONE_SIDED else (False, False)

    def _ends_by_neighbours(self) -> tuple[bool, bool]:
        """Find the singular ends from the correlation of each coefficient with the next two, which a slow
        change of sign does not spoil.
        """
        terms = self.series[self.width // 2 - 2 : self.width - _ALIASED_TERMS]
        terms = terms / np.sqrt(np.convolve(terms**2, np.ones(3), "same") + TINY)
        first, second = (
            float(terms[:-lag] @ terms[lag:] / (terms[lag:] @ terms[lag:] + TINY)) for lag in (1, 2)
        )
        return (first < _SHARED, first > -_SHARED) if second > _AGREEING else (False, False)

    def depth(self, target: float, slopes: int = 0) -> float:
        """The e-folds by which a piece at a singular end must shrink to meet the target.

        Coefficients of x**p fall like k**-(2p + 1), which gives p. If the piece hands on so many
        `slopes`, their errors shrink by a power that is so much lower.
        """
        power = max((math.log2(self.fall) - 1) / 2 - slopes, _LEAST_POWER)
        return _DEPTH_MARGIN * math.log(min(self.truncation, 1.0) / target) / power


def plain_misses(trained: Trained, sizes: Array, targets: Array, is_dear: bool = False) -> dict[int, Decay]:
    """Return the cells that miss their targets so plainly that they need no error estimate.

    The collocation grid has a few more points than the approximation has terms. The last Newton correction
    fills the further terms, and their size indicates the truncation error. Coefficients that hardly fall may
    be due to a feature, which the estimate would locate. That is forgone if the estimate `is_dear`.
    """
    space = trained.approximation.space
    if space.variables > 1 or not space.polynomial or trained.noise is None:
        return {}
    tails = tail(trained.corrected, space.width, 1)
    truncations = relative(np.where(tails > _ABOVE_NOISE * trained.noise, tails, 0.0), sizes)
    found = {}
    for cell in np.flatnonzero(truncations.max(axis=1) > np.maximum(targets, _PLAINEST_TRUNCATION)).tolist():
        decay = Decay(
            trained.corrected[cell, truncations[cell].argmax()], space.width, truncations[cell].max()
        )
        if is_dear or decay.fall > _SMOOTH_FALL or any(decay.troubled_ends()):
            found[cell] = decay
    return found


def width_for_grading(width: int, target: float) -> int:
    """Return the number of terms with which the elements of a graded mesh meet the target."""
    return max(width, min(math.ceil(math.log(1 / target, FALL_ON_AN_ELEMENT)), WIDTHS[1][-2]))


def wider(width: int, needed: float, variables: int) -> int:
    """Return the first standard width above this one that meets the need, or else the widest."""
    return max(
        width, next((w for w in WIDTHS[variables] if w > width and w >= needed), WIDTHS[variables][-1])
    )
