"""The linearised equation beyond the last piece of a half-line, which must have settled too."""

import math

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.legendre import EPS
from ldnn_cli.collocation.estimate.growth import decaying_modes, extreme_rows, grows
from ldnn_cli.collocation.estimate.symbol import frozen_rows
from ldnn_cli.collocation.operators.lowered import Lowered, centre
from ldnn_cli.collocation.operators.sampler import Sampler
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import Number, Unknown, walk

_FROZEN_ROWS = 6  # spread over the far points, besides those where a coefficient is extreme
_LONGEST = 1e12  # reaches: a slower rate than this is rounding
# The slowest growth looked for, as a power of x. A kernel cut off at the start blurs the slower ones.
_SLOWEST_POWER, _SLOWEST_POWER_WITH_MEMORY = 0.02, 2.0
_FEATURE = 1e-2  # of the coefficients' size: a bump this high may trap a mode
_LIMIT_DISTANCES = (1e3, 1e9)  # reaches, at which the coefficients are taken for their limits
_SCATTERED = 1e-3  # of a kernel's mass: with more than this far from the diagonal, it is no convolution


def _terms(lowered: Lowered, equation: int, couplings: Array) -> tuple[Array, Array]:
    """An equation's leading coefficient and all of them, from (points, equations, unknowns, orders)."""
    unknown = lowered.governs[equation]
    return couplings[:, equation, unknown, lowered.orders[unknown]], couplings[:, equation].reshape(
        len(couplings), -1
    )


def unstable_rows(sampler: Sampler, reach: float, points: Anchored, couplings: Array, usable: Array) -> Array:
    """Far points at which a mode grows, so that the solution may leave its held value however near it is."""
    lowered, distances = sampler.lowered, points.anchor - centre(sampler.lowered)
    near = np.flatnonzero(usable & (distances < _LONGEST * reach))
    chosen = near[:: 1 + len(near) // _FROZEN_ROWS]
    for equation in range(len(lowered.residuals) * bool(usable.any())):
        leading, others = _terms(lowered, equation, couplings)
        leading = leading if lowered.orders[lowered.governs[equation]] else np.ones(len(leading))
        chosen = np.union1d(chosen, extreme_rows(leading, others, usable))
    shortest = EPS * sampler.mesh[0].widths.min()
    for row, reads in zip(
        chosen, frozen_rows(sampler, points.at(chosen)) if len(chosen) else (), strict=True
    ):
        power = _SLOWEST_POWER_WITH_MEMORY if reads.width.any() else _SLOWEST_POWER
        slowest = power / min(distances[row], _LONGEST * reach)
        if np.isfinite(reads.weight).all() and grows(reads, slowest, shortest, lowered):
            return np.array([row])
    return chosen[:0]


def rows_with_features(lowered: Lowered, local: Array, usable: Array) -> Array:
    """Far points at which a coefficient has a bump. The pieces must reach past it, as it may trap a mode."""
    rows, found = np.flatnonzero(usable), np.zeros(0, int)
    for equation in range(len(lowered.residuals) * bool(len(rows))):
        leading, own = _terms(lowered, equation, local[rows])
        ratios = np.nan_to_num(own / leading[:, None])
        # Beside the leading coefficient only those of its own order have a size that means anything.
        order = lowered.orders[lowered.governs[equation]]
        same = np.resize(np.arange(local.shape[-1]) == order, ratios.shape[1])
        sizes = np.maximum(np.abs(ratios).max(axis=0), same)
        for signed in (ratios, -ratios):
            before, after = np.minimum.accumulate(signed), np.minimum.accumulate(signed[::-1])[::-1]
            found = np.append(
                found, rows[(signed - np.maximum(before, after) > _FEATURE * sizes).any(axis=1)]
            )
    return np.sort(found)[-1:]


def has_free_mode(sampler: Sampler, reaches: Array) -> bool:
    """Whether more modes decay toward infinity than the conditions at finite points can hold.

    A condition at infinity says nothing about those, although at the last edge it seems to.
    """
    # Coefficients that grow make the modes of a differential equation too fast to count further out.
    factors = _LIMIT_DISTANCES[: 1 if any(sampler.lowered.orders) else None]
    return any(_has_free_mode_at(sampler, factor * reaches) for factor in factors)


def _has_free_mode_at(sampler: Sampler, distances: Array) -> bool:
    lowered = sampler.lowered
    order, shortest = sum(lowered.orders), EPS * sampler.mesh[0].widths.min()
    if any(lowered.first_kind):
        return False
    decaying = 0
    for reads, distance in zip(
        frozen_rows(sampler, Anchored(centre(lowered) + distances)), distances, strict=True
    ):
        near, mass = np.abs(reads.lag) < abs(distance) / 4, np.abs(reads.weight)
        if not mass[~near].sum() <= _SCATTERED * mass.sum() < np.inf:
            return False
        decaying += decaying_modes(
            reads.pick(near), np.sign(distance), _SLOWEST_POWER / abs(distance), shortest, order
        )
    at_infinity = sum(
        all(
            isinstance(node.args[0], Number) and math.isinf(node.args[0].value)
            for node in walk(condition)
            if isinstance(node, Unknown) and node.name in lowered.unknowns[: lowered.function_count]
        )
        for condition in lowered.conditions
    )
    return bool(decaying > order * len(distances) - at_infinity)
