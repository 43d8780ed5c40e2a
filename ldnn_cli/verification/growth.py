"""Growing modes of a causal equation, found however fast they are.

With its coefficients frozen at one row, the linearised equation sends exp(z*x) to S(z)*exp(z*x). The
symbol S is a sum over all that the row reads: sensitivity * z**order * exp(-z*lag). A mode that grows
faster than a given rate is a zero of det S to the right of that rate, and those are counted by how often
det S winds round the origin along the boundary.
"""

from dataclasses import dataclass

import numpy as np

from ldnn_cli.basis.anchored import Anchored
from ldnn_cli.basis.interpolation import as_tensor
from ldnn_cli.expression.numeric import Array
from ldnn_cli.operators.collocation import grid_at
from ldnn_cli.operators.lowering import Lowered
from ldnn_cli.operators.sampler import Sampler
from ldnn_cli.operators.system import System

_POINTS_A_DECADE = 4
_TILT = 1e-7  # of the boundary, away from undamped oscillations
# Without a term outside the integral, the small kinks of the kernel's model rule at high frequencies.
_FIRST_KIND_TILT, _FIRST_KIND_RANGE = 0.5, 1e3
_MOST_TURN = 1.5  # radians between two points of the boundary; a larger turn is looked at more closely
_CLOSER_LOOKS = 9
_MOST_LOOKED_AT = 40  # turns at once; only a chain of zeros along the boundary gives more
_FADED = 45.0  # a read weighted by less than exp(-this) is left out
_STEEPEST = 4.0  # the change of a kernel across one node's share, beside its value, that is still a slope
_POWERS = np.geomspace(1e-3, 300.0, 64)


@dataclass(frozen=True)
class Reads:
    """What one row of each equation reads. A quadrature node is a linear kernel from `lag` over `width`."""

    entry: Array  # equation * unknowns + unknown
    order: Array
    weight: Array
    lag: Array
    width: Array
    tilt: Array  # the change of the weight's density across the width, times the width

    def pick(self, kept: Array) -> "Reads":
        return Reads(*(part[kept] for part in vars(self).values()))

    def merged(self, below: float) -> "Reads":
        """With all that is read at a shorter lag than this taken as read at none."""
        near = self.lag + self.width < below
        kinds, kind = np.unique(np.stack([self.entry[near], self.order[near]]), axis=1, return_inverse=True)
        sums = (*kinds, np.bincount(kind.ravel(), self.weight[near]), *np.zeros((3, kinds.shape[1])))
        return Reads(*map(np.append, vars(self.pick(~near)).values(), sums))


def frozen_rows(sampler: Sampler, points: Anchored, device: str) -> list[Reads]:
    lowered, count = sampler.lowered, len(points.anchor)
    grids = [grid_at([points])] * len(lowered.residuals)
    system = System(sampler, grids, 0, device, traced=True)
    parts, places = [], []
    for read, slope in system.sensitivities(as_tensor(sampler.field.coefficients, device)):
        equation, place = np.divmod(read.rows.cpu().numpy(), count)
        if read.trace is None or equation[0] >= len(grids):
            continue
        here = points.at(place[:, None])
        weight = slope.cpu().numpy()
        lag, width, tilt = here.beyond(read.trace.points) + 0 * weight, *np.zeros((2, *weight.shape))
        if read.trace.panel_ends is not None and weight.shape[1] > 1:
            weight, lag, width, tilt = _spread(
                weight, lag, here.beyond(read.trace.panel_ends), read.trace.weights
            )
        entry = equation[:, None] * len(lowered.unknowns) + read.unknown
        columns = np.broadcast_arrays(
            entry, read.order, weight, np.maximum(lag, 0.0), width, tilt, place[:, None]
        )
        parts.append([column.ravel() for column in columns[:-1]])
        places.append(columns[-1].ravel())
    reads, owner = Reads(*map(np.concatenate, zip(*parts, strict=True))), np.concatenate(places)
    return [reads.pick((owner == row) & (reads.weight != 0)) for row in range(count)]


def _spread(weight: Array, lag: Array, ends: Array, shares: Array) -> tuple[Array, ...]:
    """Nodes as adjoining stretches, so that an exponential far too fast for the rule is still integrated."""
    shares = np.abs(shares) / np.abs(shares).sum(axis=1, keepdims=True)
    rising, width = ends[:, :1] < ends[:, 1:], shares * np.ptp(ends, axis=1, keepdims=True)
    before = np.where(rising, width.cumsum(axis=1), width[:, ::-1].cumsum(axis=1)[:, ::-1]) - width
    density = weight / width
    secants = np.diff(density) / np.diff(lag)
    left, right = np.hstack([secants[:, :1], secants]), np.hstack([secants, secants[:, -1:]])
    tilt = np.nan_to_num(
        np.where(np.abs(left - right) < np.abs(left + right) / 4, (left + right) / 2, 0.0) * width**2
    )
    tilt = np.where(np.abs(tilt) < _STEEPEST * np.abs(weight), tilt, 0.0)
    start = ends.min(axis=1, keepdims=True) + before
    return weight + np.nan_to_num(tilt * (0.5 - (lag - start) / width)), start, width, tilt


def _determinants(reads: Reads, terms: Array, unknowns: int) -> Array:
    """The sign, or for complex terms the phase, of the determinant that each row of `terms` adds up to."""
    matrices = terms @ (reads.entry[:, None] == np.arange(unknowns**2))
    return np.asarray(np.linalg.slogdet(matrices.reshape(-1, unknowns, unknowns))[0])


def _phases(reads: Reads, z: Array, unknowns: int) -> Array:
    u = z[:, None] * reads.width
    small = np.abs(u) < 1e-3
    faded = np.exp(-u)
    mean = np.where(small, 1 - u / 2, (1 - faded) / u)
    moment = np.where(small, -u / 12, (mean - (1 + faded) / 2) / u)
    terms = (reads.weight * mean + reads.tilt * moment) * np.exp(-z[:, None] * reads.lag)
    return _determinants(reads, terms * z[:, None] ** reads.order if reads.order.any() else terms, unknowns)


def grows(reads: Reads, slowest: float, shortest: float, lowered: Lowered) -> bool:
    """Whether some mode grows at a rate above `slowest`, on a scale longer than `shortest`."""
    unknowns, tilt, fastest = len(lowered.unknowns), _TILT, 1 / shortest
    if any(lowered.first_kind):
        tilt, fastest = _FIRST_KIND_TILT, min(fastest, _FIRST_KIND_RANGE * slowest)
    reads = reads.pick(slowest * (reads.lag - reads.lag.min(initial=np.inf)) < _FADED)
    reads = reads.merged(below=1e-3 / fastest)
    decades = np.log10(fastest / slowest)

    def boundary(along: Array) -> Array:
        """Up from the real axis, and from `decades` on back down to it along a circle."""
        frequency = slowest * (10 ** np.minimum(along, decades) - 1)
        corner = slowest + frequency * (tilt + 1j)
        return np.asarray(corner * np.exp(-1j * np.angle(corner) * np.maximum(along - decades, 0.0)))

    along = np.linspace(0, decades + 1, int(_POINTS_A_DECADE * (decades + 1)))
    phases = _phases(reads, boundary(along), unknowns)
    for _ in range(_CLOSER_LOOKS):
        turns = np.angle(phases[1:] * phases[:-1].conj())
        sudden = np.flatnonzero(np.abs(turns) > _MOST_TURN)
        if not len(sudden):
            return bool(abs(turns.sum()) > np.pi / 2)
        if len(sudden) > _MOST_LOOKED_AT:
            break
        between = np.linspace(along[sudden], along[sudden + 1], 9)[1:-1].T.ravel()
        at = np.repeat(sudden + 1, 7)
        along, phases = (
            np.insert(along, at, between),
            np.insert(phases, at, _phases(reads, boundary(between), unknowns)),
        )
    return True


def free_power(reads: Reads, distance: float, order: int, unknowns: int) -> float | None:
    """The least p for which (x - start)**p solves the equation frozen at this distance from the start.

    Powers up to order - 1 are held by the conditions. A higher one can be added to any solution.
    """
    place = 1 - (reads.lag + reads.width / 2) / distance
    reads, place = reads.pick(place > 0), place[place > 0]
    p = (max(order - 1, 0) + _POWERS)[:, None]
    falling = np.prod(
        [np.where(reads.order > k, (p - k) / distance, 1.0) for k in range(max(order, 1))], axis=0
    )
    signs = _determinants(reads, reads.weight * falling * place ** (p - reads.order), unknowns)
    changes = np.flatnonzero(signs[1:] * signs[:-1] < 0)
    return float(_POWERS[changes[0]]) if len(changes) else None
