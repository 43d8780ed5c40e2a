"""What a verified piece of a march is measured against, and its measures."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ldnn_cli.collocation.adaptivity.care import Care
from ldnn_cli.collocation.adaptivity.diagnosis import LARGEST_VALUE
from ldnn_cli.collocation.adaptivity.spectrum import TELLING_DEFECT, Spectrum
from ldnn_cli.collocation.adaptivity.step_size import terms_used
from ldnn_cli.collocation.basis.field import relative
from ldnn_cli.collocation.basis.legendre import inspection
from ldnn_cli.collocation.basis.pieces import Piece
from ldnn_cli.collocation.estimate.estimate import Check
from ldnn_cli.expression.numeric import Array

_FEATURE_SHARE = 0.03  # of a spot check's response, which overstates a feature's height at worst
_STEADY_RISE = 10.0  # across one piece; then more such pieces are likely to follow
_NOISE = 0.01  # of a value
_HANDED_ON = 1 / 3  # the last part of a piece, whose size is what it hands on


@dataclass(frozen=True)
class Attempt:
    """Defects and rounding are relative."""

    piece: Piece
    spectrum: Spectrum  # of the worst unknown
    target: float
    size: Array
    own_defect: float = 0.0  # beside the sizes that have been met, and not those that are only expected
    trusted: bool = True
    hiding: bool = False
    rounding: float = 0.0
    allowed_rounding: float = math.inf
    hands_on_noise: bool = False  # its small values are all rounding, so that a gain would not show yet
    rise: float | None = None  # the factor by which it outgrew all before it, if that is steady growth
    terms_used: int = 1


@dataclass(frozen=True)
class Gauge:
    care: Care
    length: float  # of the domain
    reached: Array  # each unknown's largest magnitude so far
    expected: Array  # and that from rough looks ahead
    # Floors that shorter pieces have failed to lower.
    noise: float = 0.0
    tolerated_rounding: float = 0.0
    floor: float = 0.0  # what the present slab misses by in any case, along the other variable

    @property
    def largest(self) -> Array:
        return np.asarray(np.maximum(self.reached, self.expected))

    def yardstick(self, size: Array) -> Array:
        return self.care.yardstick(size, self.largest)

    def target(self, on_a_ladder: bool = False, last: bool = False) -> float:
        return max(self.care.target(on_a_ladder, last), self.noise, self.floor)

    def expecting(self, size: Array) -> "Gauge":
        return replace(self, expected=np.maximum(self.expected, size))

    def informed_by(self, check: Check, cell: int) -> "Gauge":
        """With what a check shows of the solution's size, even if it missed."""
        sizes = check.size.max(axis=0)
        if np.isfinite(check.error[cell]).all() and relative(check.defect, sizes).max() < TELLING_DEFECT:
            return self.expecting(sizes)
        if len(check.cuts[0]) and not check.modes.hiding[cell]:
            return self.expecting(_FEATURE_SHARE * np.abs(check.probes[-1, cell]).max(axis=-1))
        return self

    def measure(self, piece: Piece, check: Check, cell: int, width: int, target: float) -> Attempt:
        size, series = check.size[cell], check.reference[cell]
        yardstick, met = self.yardstick(size), np.maximum(size, self.reached)
        defects = relative(check.defect[cell], yardstick)
        rise = float(size.max() / self.reached.max()) if self.reached.any() else 1.0
        growing = rise > _STEADY_RISE
        beside = met if growing else yardstick  # rounding grows along with the solution
        allowed = self.care.allowed_rounding(piece.length / self.length if growing else 1.0)
        if self.care.keeps_small_values:
            values = series @ inspection(series.shape[-1])[1].T
            beside = np.abs(values[:, -math.ceil(_HANDED_ON * values.shape[1]) :]).max(axis=1)
            if (beside < size / 2).all() and relative(check.own_rounding[cell], size).min() > allowed:
                allowed = math.inf  # it comes from the larger values of the past, and no piece escapes those
        rounding = float(relative(check.own_rounding[cell], np.maximum(beside, 1 / LARGEST_VALUE)).max())
        return Attempt(
            piece,
            Spectrum(check.symptom[cell, defects.argmax()], width, defects.max()),
            target,
            size,
            own_defect=float(relative(check.defect[cell], met).max()),
            trusted=bool(np.isfinite(check.error[cell]).all()),
            hiding=bool(check.modes.hiding[cell]),
            rounding=rounding,
            allowed_rounding=max(allowed, self.tolerated_rounding),
            hands_on_noise=rounding > _NOISE and bool((beside < size / 2).any()),
            rise=rise if growing else None,
            terms_used=terms_used(series, self.target() * yardstick),
        )
