"""How accurate each piece of a march must be, and how much more so in a further pass."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ldnn_cli.collocation.adaptivity.diagnosis import LARGEST_VALUE
from ldnn_cli.collocation.adaptivity.planner import Cause
from ldnn_cli.expression.numeric import Array

# Of the tolerance, for a piece's defect. Most may grow on the way. That of a ladder's rung is too narrow to
# carry far, and that of the last piece has no way to go.
_AIM, _AIM_ON_A_LADDER, _AIM_AT_THE_END = 1e-2, 3e-2, 0.1
_TIGHTEST_AIM = 1e-15
# Of the tolerance, for a piece's rounding: between the first two, so that that of all adds up to the third.
_ROUNDING_OF_MANY, _ROUNDING_OF_ONE, _ROUNDING_OF_ALL = 1 / 300, 1 / 30, 1 / 3
_ROUNDING_OF_SMALL_VALUES = 0.1  # times that
_LEAST_ROUNDING = 1e-14
MOSTLY = 20  # an error this many times its rounding has another cause
_FAR_ROUNDING = 15  # times that of a full integral: the few large terms of a far field do not average out
_MOST_PASSES = 4
_MARGIN = 1e-2  # of the tolerance, at which a further pass aims
_STRONGEST_TIGHTENING = 1e-12
_LEAST_POWER = 0.2  # of the aim, by which the error is taken to fall


@dataclass(frozen=True)
class Care:
    tolerance: float
    tightening: float = 1.0
    keeps_small_values: bool = False  # measure each piece against its own size, as small values grow again
    compresses: bool = True  # the distant past

    def target(self, on_a_ladder: bool = False, last: bool = False) -> float:
        aim = _AIM_AT_THE_END if last else _AIM_ON_A_LADDER if on_a_ladder else _AIM
        return self.tolerance * aim * self.tightening

    def yardstick(self, own_size: Array, largest_size: Array) -> Array:
        """The size that a piece's defect is measured against."""
        return np.asarray(
            np.maximum(own_size, 1 / LARGEST_VALUE if self.keeps_small_values else largest_size)
        )

    def allowed_rounding(self, share_of_growth: float) -> float:
        """For a piece that is one of many alike, and makes up this share of them."""
        share = min(max(_ROUNDING_OF_ALL * share_of_growth, _ROUNDING_OF_MANY), _ROUNDING_OF_ONE)
        share = _ROUNDING_OF_ONE * _ROUNDING_OF_SMALL_VALUES if self.keeps_small_values else share
        return max(self.tolerance * share, _LEAST_ROUNDING)


class Pass(NamedTuple):
    care: Care
    estimate: float
    rounding: float
    dips: bool
    compressed: bool = False


def after_swamping(care: Care, dips: bool, by_rounding: bool) -> Care | Cause:
    """The care for a new pass when errors have swamped the solution, or the cause if none would help."""
    if dips and not care.keeps_small_values:
        return replace(care, keeps_small_values=True)
    if by_rounding:
        return "conditioning"
    if care.target() <= _TIGHTEST_AIM:
        return "unresolved"
    return replace(care, tightening=care.tightening * _TIGHTEST_AIM / 2 / care.target())


def after_passes(passes: Sequence[Pass]) -> Care | Cause:
    """The same when the last of these passes reached the end, but early errors grew past the tolerance."""
    care, estimate, rounding, dips, compressed = passes[-1]
    if dips and not care.keeps_small_values:
        return replace(care, keeps_small_values=True)
    if compressed and rounding > estimate / MOSTLY and estimate < _FAR_ROUNDING * care.tolerance:
        return replace(care, compresses=False)
    earlier = [each for each in passes[:-1] if replace(each.care, tightening=care.tightening) == care]
    if rounding > estimate / MOSTLY and (rounding > care.tolerance or earlier):
        return "conditioning"
    if len(earlier) + 1 >= _MOST_PASSES or (earlier and estimate > earlier[-1].estimate / 2):
        return "unresolved"
    power = 1.0  # the estimate falls like some power of the aim, and two passes show which
    if earlier:
        fall = math.log(earlier[-1].estimate / estimate) / math.log(
            earlier[-1].care.tightening / care.tightening
        )
        power = min(max(fall, _LEAST_POWER), 1.0)
    needed = max(_MARGIN * care.tolerance / estimate, _STRONGEST_TIGHTENING)
    return replace(care, tightening=care.tightening * needed ** (1 / power))
