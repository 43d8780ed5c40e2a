"""Whether a piece of a march will do, given what has been tried on it. Every rule is a pure function."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ldnn_cli.collocation.adaptivity.diagnosis import is_hopeless
from ldnn_cli.collocation.adaptivity.gauge import Attempt
from ldnn_cli.collocation.adaptivity.planner import Cause
from ldnn_cli.expression.numeric import Array

_USABLE_DEFECT = 1e-3  # a piece that cannot be improved is accepted up to this
_NOISE_SHRINKAGE, _LOUDEST_NOISE = 1e-3, 1e-5  # a defect below that which outlasts this shrinking is noise
_THOROUGH_AFTER = (3, 6)  # failures in a row, after which other starts and continuation are tried
_MOST_FAILURES = 9  # by then the piece has shrunk by 1e-77
_MOST_DIVERGENT = 2  # an integral diverges on a short piece as on a long one

Ruling = Literal["hiding", "untrusted", "hopeless", "missed", "noise", "rounded", "rounded anyway", "good"]


@dataclass(frozen=True)
class Retries:
    """What has been tried since the last piece was finished."""

    failures: int = 0
    first_miss: Attempt | None = None
    rounding: float = math.inf  # of the last attempt that had too much
    troubled: bool = False  # then pieces are tried one at a time, and the next grows little

    @property
    def thorough(self) -> bool:
        return self.failures in _THOROUGH_AFTER

    def is_patient(self, cause: Cause) -> bool:
        return self.failures <= (_MOST_DIVERGENT if cause == "divergent" else _MOST_FAILURES)

    def after_miss(self, attempt: Attempt) -> "Retries":
        return replace(self, first_miss=self.first_miss or attempt)

    def first_size(self, attempt: Attempt, reached: Array) -> Array:
        return np.asarray(np.maximum((self.first_miss or attempt).size, reached))


def ruling(attempt: Attempt, retries: Retries, unit: float, on_a_ladder: bool) -> Ruling:
    """`unit` is the length beside which a piece may be hopelessly short."""
    defect, length, first = attempt.spectrum.defect, attempt.piece.length, retries.first_miss or attempt
    if attempt.hiding:
        return "hiding"
    if not attempt.trusted and attempt.own_defect < _USABLE_DEFECT:
        return "untrusted"
    if is_hopeless(length / unit, defect, first.spectrum.defect):
        return "hopeless"
    if defect > attempt.target:
        shrunk = length < _NOISE_SHRINKAGE * first.piece.length and not on_a_ladder
        return "noise" if shrunk and first.spectrum.defect / 2 < defect < _LOUDEST_NOISE else "missed"
    # Within a piece rounding follows the largest value, and swamps small ones that may yet grow.
    if attempt.rounding > attempt.allowed_rounding:
        helps = attempt.rounding < retries.rounding / 2 or attempt.hands_on_noise
        return "rounded" if helps else "rounded anyway"
    return "good"


def is_usable(attempt: Attempt) -> bool:
    """Of a piece that missed its target and cannot be improved."""
    return attempt.spectrum.defect <= _USABLE_DEFECT
