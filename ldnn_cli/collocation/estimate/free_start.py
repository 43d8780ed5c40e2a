"""Whether a power of the distance can be added to the solution at the domain's start."""

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.estimate.linearisation import Linearisation
from ldnn_cli.collocation.estimate.symbol import Reads, frozen_rows, turning
from ldnn_cli.collocation.operators.coefficients import leads_locally
from ldnn_cli.expression.numeric import Array

_DEGENERATE = 0.1  # the other terms beside the leading one, at the very start
_POWERS = np.geomspace(1e-3, 300.0, 64)
_LARGEST_COMPLEX_POWER = 20.0  # that a quadrature panel still integrates
_NEAR_THE_START = np.array([1e-10, 1e-6])  # in the first piece's coordinate; a free power shows at both
_NOT_AHEAD = 1 + 1e-9  # of the row's distance, allowing for rounding
_UP, _ROUND = 8, 2  # units of the path up the imaginary axis, and then round to the real one


def has_free_start(at: Linearisation) -> bool:
    """Whether the leading term is so weak at the start that a power of x can be added at will."""
    lowered, axis = at.sampler.lowered, at.sampler.mesh[0]
    start, degenerate = Anchored(*axis.edge(0)), False
    for equation, grid in enumerate(at.grids):
        leading, _, size = at.weighted(equation, 1 / grid.points[0].beyond(start))
        end = grid.at_an_end.argmax()
        degenerate |= size[end] > _DEGENERATE * abs(leading[end])
    if not degenerate:
        return False
    points = axis.points(np.zeros(2, int), _NEAR_THE_START - 1)
    frozen = zip(frozen_rows(at.sampler, points), points.beyond(start), strict=True)
    # The quadrature follows complex powers only roughly, which will not do where an integral leads.
    local = all(leads_locally(lowered, equation) for equation in range(len(at.grids)))
    return all(_has_free_power(reads, distance, max(lowered.orders), local) for reads, distance in frozen)


def _has_free_power(reads: Reads, distance: float, order: int, complex_too: bool) -> bool:
    """Whether some (x - start)**p solves the equation frozen at this distance from the start.

    Powers up to order - 1 are held by the conditions. Any with a larger real part is free.
    """
    held, place = max(order - 1, 0), 1 - (reads.lag + reads.width / 2) / distance
    reads, place = reads.pick(near := (place > 0) & (place < _NOT_AHEAD)), place[near]

    def phases(p: Array) -> Array:
        p = held + p[:, None]
        factors = [np.where(reads.order > k, (p - k) / distance, 1.0) for k in range(max(order, 1))]
        return reads.determinants(reads.weight * np.prod(factors, axis=0) * place ** (p - reads.order))

    def half_circle(along: Array) -> Array:
        radius = _LARGEST_COMPLEX_POWER * np.minimum(along / _UP, 1.0) ** 2
        return phases(
            _POWERS[0] + 1j * radius * np.exp(-0.5j * np.pi / _ROUND * np.maximum(along - _UP, 0.0))
        )

    signs = phases(_POWERS)
    if (signs[1:] * signs[:-1] < 0).any():
        return True
    return complex_too and abs(turning(half_circle, _UP + _ROUND) or 0.0) > np.pi / 2
