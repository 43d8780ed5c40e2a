"""Half-lines. The pieces reach out until the solution has settled, and it is held constant beyond."""

import math

import numpy as np

from ldnn_cli.basis.anchored import Anchored
from ldnn_cli.basis.field import Field
from ldnn_cli.expression.numeric import Array
from ldnn_cli.operators.lowering import Lowered

FARTHEST = 1e40


def centre(lowered: Lowered) -> float:
    return next((end for end in lowered.domain[0] if math.isfinite(end)), 0.0)


def _reaches(lowered: Lowered, field: Field) -> list[float]:
    """From the centre to the last edge, toward each infinite end."""
    edges = field.mesh[0].positions.total()[[0, -1]]
    return [
        edge - centre(lowered) for edge, end in zip(edges, lowered.domain[0], strict=True) if math.isinf(end)
    ]


def drift(lowered: Lowered, field: Field) -> Array:
    """For each unknown, a bound on its change beyond the last edge: thrice that over the outer half."""
    change = np.zeros(len(lowered.unknowns))
    for reach in _reaches(lowered, field):
        values = field([Anchored(centre(lowered) + reach * np.linspace(0.5, 1, 65))])
        change = np.maximum(change, 3 * np.abs(values - values[-1]).max(axis=0))
    return change


def far_points(lowered: Lowered, field: Field) -> Array:
    """Where the held value must still satisfy the equation, lest something happen later."""
    return np.ravel([centre(lowered) + reach * 2.0 ** np.arange(1, 9) for reach in _reaches(lowered, field)])
