"""What a march is heading for: a blow-up, or the arrival of a root's argument at zero.

A power of the distance D to a point ahead has f''/f' - f'/f = 1/D, whatever the power is. So the end of the
last piece tells how far the next may go.
"""

import math

import numpy as np

from ldnn_cli.collocation.basis.broadcasting import filled
from ldnn_cli.collocation.basis.field import Field
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.collocation.operators.resting import roots_of_unknowns
from ldnn_cli.collocation.operators.sampler import Sampler
from ldnn_cli.collocation.quadrature.rule import Fineness
from ldnn_cli.expression.calculus import derivative
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import Expr

INSIDE = 1 - 1e-12  # in a piece's own coordinate, where it cannot be taken for its neighbour
_LEVEL, _LOWEST_LEVEL = 0.1, 1e-14  # of a piece's accuracy, but above rounding
_ALMOST = 1e5  # levels above zero
_BLURRED = 1e3  # levels, below which rounding may hide the distance
_ARRIVING = 3.0  # lengths of the last piece; what only decays has no point so near
_AGREEMENT = 0.25  # between the distances that two sets of derivatives give, for a power


def distance_ahead(value: Array, slope: Array, curvature: Array) -> Array:
    """D, or infinity if the point lies behind."""
    rate = curvature / slope - slope / value
    return np.where(rate > 0, 1 / rate, np.inf)


def distance_to_blow_up(field: Field) -> float:
    axis = field.mesh[0]
    ends = np.concatenate([axis.at_an_end(np.array([-1]), 1.0, field.terms, order) for order in range(4)])
    derivatives = ends @ field.coefficients[-1].T
    near, far = distance_ahead(*derivatives[:3]), distance_ahead(*derivatives[1:])
    rising = derivatives[1] * derivatives[2] > 0
    return float(far[rising & (np.abs(near / far - 1) < _AGREEMENT)].min(initial=math.inf))


class Rests:
    """Watches the arguments of roots, and softens each root whose argument has all but arrived at zero."""

    def __init__(self) -> None:
        self._largest: dict[Expr, float] = {}
        self._levels: dict[Expr, float] = {}

    def levels(self) -> tuple[tuple[Expr, float], ...]:
        return tuple(self._levels.items())

    def distance(self, lowered: Lowered, field: Field, accuracy: float) -> float:
        """From the end of `field` to the next arrival."""
        nearest, sampler = math.inf, Sampler(lowered, field, Fineness(field.terms))
        for argument, variable in roots_of_unknowns(lowered):
            t, rate = np.array([-1.0, 1.0]), derivative(argument, variable)
            # Just inside the last piece, which the edge itself need not count as.
            ends = {
                variable: field.mesh[0]
                .points(np.full(2, len(field.mesh[0]) - 1), t * INSIDE)
                .at(np.s_[:, None])
            }
            value, slope, curvature = (
                filled(sampler.value(tree, ends), (2, 1))
                for tree in (argument, rate, derivative(rate, variable))
            )
            largest = self._largest[argument] = max(self._largest.get(argument, 0.0), value.max())
            level = largest * max(_LEVEL * accuracy, _LOWEST_LEVEL)
            ahead = distance_ahead(value, slope, curvature)[1, 0]
            if slope[1, 0] < 0 and value[1, 0] > _BLURRED * self._levels.get(argument, 0.0):
                nearest = min(nearest, ahead)
                if value[1, 0] < _ALMOST * level and ahead < _ARRIVING * field.mesh[0].widths[-1]:
                    self._levels.setdefault(argument, level)
        return nearest
