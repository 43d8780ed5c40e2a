"""Kernels that are still strong beyond the pieces of a half-line.

Out there the solution is below the tolerance, or within it of its held value. Such a kernel may amplify that
little without bound, or trap a mode, so the pieces must reach past it.
"""

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.field import magnitudes, relative
from ldnn_cli.collocation.estimate.far_rows import FarRows
from ldnn_cli.collocation.estimate.linearisation import Linearisation
from ldnn_cli.collocation.operators.collocation import grid_at
from ldnn_cli.collocation.operators.lowered import Lowered, centre
from ldnn_cli.collocation.operators.sampler import Sampler
from ldnn_cli.collocation.operators.slopes import Checking
from ldnn_cli.collocation.operators.system import System
from ldnn_cli.expression.numeric import Array

WORTH_REACHING = 0.1  # of what is allowed
_FARTHEST = 1e18  # reaches; further out a power in a kernel may overflow, which would look like fading
_FADING = 1e-2  # of the local terms, or of the integrals themselves if they are the stronger


def last_fading(strength: Array) -> Array:
    """The last of some rising distances at which the integrals act more strongly than further out, if any.

    `strength` is (distances, equations): their weight over that of the terms at the row's own point.
    """
    later = np.fmin.accumulate(strength[::-1])[::-1]
    return np.flatnonzero((strength - later > _FADING * np.maximum(strength, 1.0)).any(axis=1))[-1:]


def strength_on_a_line(lowered: Lowered, far: FarRows, scale: Array) -> Array:
    """Derivatives are weighed for the slowest mode that fits at each distance."""
    count, rates = lowered.function_count, 1 / np.abs(far.points.anchor - centre(lowered))
    weights = scale[:count, None] * rates[:, None, None, None] ** np.arange(far.local.shape[-1])
    local, mass = ((np.abs(part[:, :, :count]) * weights).sum(axis=3) for part in (far.local, far.mass))
    own = local[:, np.arange(count), list(lowered.governs[:count])]
    return np.where((far.usable & (rates > rates.max() / _FARTHEST))[:, None], mass.sum(axis=2) / own, np.nan)


def strength_in_a_plane(sampler: Sampler, points: list[Anchored], distances: Array, scale: Array) -> Array:
    """The same in two variables. `points` has equally many for each of the distances in turn."""
    lowered, finished, count = sampler.lowered, sampler.field.coefficients, sampler.lowered.function_count
    system = System(sampler, [grid_at(points)] * count, len(finished), checking=Checking())
    rates = [np.full(len(points[0].anchor) * count, 1 / axis.widths.sum()) for axis in sampler.mesh]
    rates[lowered.open_axis] = np.tile(1 / np.abs(points[lowered.open_axis].total() - centre(lowered)), count)
    local, mass = np.zeros((2, len(rates[0])))
    for read, slope in system.sensitivities(finished[:0]):
        if read.unknown < count:
            weights = rates[0][read.rows] ** read.order * rates[1][read.rows] ** read.across
            size = np.abs(slope).sum(axis=1) * scale[read.unknown] * weights
            (local if read.local else mass)[:] += np.bincount(read.rows, size, len(mass))
    return np.asarray((mass / local).reshape(count, len(distances), -1).max(axis=2).T)


def felt_from_beyond(
    at: Linearisation, edges: Array, change: Array, allowed: Array
) -> tuple[Array, list[float]]:
    """How far the unknowns move if their held values are off by `change`; and toward each end, out to what
    distance that matters, or zero. `edges` are the outermost ones, from the centre."""
    moved, reaches = np.zeros(len(change)), [0.0, 0.0]
    for side in np.flatnonzero(np.isinf(at.sampler.lowered.domain[at.sampler.lowered.open_axis])):
        own, reaches[side] = _felt_from(at, edges[side], change, allowed)
        moved += own
    return moved, reaches


def _felt_from(at: Linearisation, edge: float, change: Array, allowed: Array) -> tuple[Array, float]:
    lowered, charges = at.sampler.lowered, np.zeros(at.system.size)
    distances, parts = [np.zeros(0)], [np.zeros(0)]
    for read, slope in at.system.sensitivities(at.sampler.field.coefficients[at.first :]):
        if read.place is not None and not (read.order, read.across)[lowered.open_axis]:
            reach = np.broadcast_to((read.place - centre(lowered)) / edge, slope.shape)
            size = np.where(reach > 1, np.abs(slope) * change[read.unknown], 0.0)
            charges += np.bincount(read.rows, size.sum(axis=1), len(charges))
            distances.append(abs(edge) * reach[size > 0])
            parts.append(size[size > 0])
    if not charges.any():
        return 0 * change, 0.0
    moved = magnitudes(at.linear.solve(charges[at.system.imposed]))
    order = np.argsort(-(distance := np.concatenate(distances)))
    shares = np.concatenate(parts)[order].cumsum() / charges.sum()
    matters = shares * relative(moved, allowed).max() > WORTH_REACHING
    return moved, float(distance[order[matters.argmax()]]) if matters.any() else 0.0
