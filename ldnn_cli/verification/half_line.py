"""Half-lines. The pieces reach out until the solution has settled, and it is held constant beyond.

That is checked to the largest floats. The held value leaves a residual out there, and the linearised
equation is marched over it, so that a residual counts with the length over which it acts.
"""

import math
from dataclasses import dataclass

import numpy as np

from ldnn_cli.basis.anchored import Anchored
from ldnn_cli.basis.field import relative
from ldnn_cli.basis.legendre import EPS
from ldnn_cli.enclosure import stretches
from ldnn_cli.enclosure.ranges import Ranges
from ldnn_cli.enclosure.scan import Scan
from ldnn_cli.enclosure.suspects import can_hide
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import ONE, Integral, call, contains, signed_terms
from ldnn_cli.operators.coefficients import local_coefficients, skeleton
from ldnn_cli.operators.collocation import grid_at
from ldnn_cli.operators.lowering import centre
from ldnn_cli.operators.sampler import Sampler
from ldnn_cli.operators.slopes import Checking
from ldnn_cli.operators.system import System
from ldnn_cli.verification.far_modes import has_free_mode, rows_with_features, unstable_rows
from ldnn_cli.verification.witnesses import leaf_points

_DOUBLINGS = np.append(np.arange(1.0, 8), np.geomspace(8, 1000, 16))  # of the reach, at the usual far rows
_MOST_WITNESSES = 3000
_SAMPLE = 200  # of more witnesses than that
_NEGLIGIBLE = 1e-3  # of the tolerance
_STILL_MOVING = 0.02  # of the whole change, in the last step: then it has no end in sight


@dataclass(frozen=True)
class Beyond:
    change: Array  # (unknowns,) what holding them constant leaves out
    reaches: tuple[float, float] = (0.0, 0.0)  # toward each end, how far from the centre it first matters
    drifts: tuple[float, float] = (
        0.0,
        0.0,
    )  # toward each end, the change on the last half of the pieces over what is allowed
    free_mode: bool = False  # a mode decays out there that no condition holds


def check_beyond(sampler: Sampler, defect: Array, tolerance: float) -> Beyond:
    """The costly look outward waits until the pieces have settled and their `defect` is small enough."""
    lowered, field = sampler.lowered, sampler.field
    edges = field.mesh[0].positions.total()[[0, -1]] - centre(lowered)
    open_ends = [side for side, end in enumerate(lowered.domain[0]) if math.isinf(end)]
    change, reaches, drifts = np.zeros(len(lowered.unknowns)), [0.0, 0.0], [0.0, 0.0]
    allowed = tolerance * np.abs(field.coefficients).sum(axis=-1).max(axis=0)
    for side in open_ends:
        values = field([Anchored(centre(lowered) + edges[side] * np.linspace(0.5, 1, 65))])
        own = 3 * np.abs(values - values[-1]).max(axis=0)
        change, drifts[side] = np.maximum(change, own), float(relative(own, allowed).max())
    if np.any(change + defect > allowed):
        return Beyond(change, drifts=(drifts[0], drifts[1]))
    for side in open_ends:
        distances, changes = _far_changes(sampler, edges[side], tolerance)
        if (matters := (changes > allowed / 10).any(axis=1)).any():
            reaches[side] = distances[matters.argmax()]
        change = np.maximum(change, 2 * changes.max(axis=0))
    free_mode = not lowered.causal and has_free_mode(sampler, edges[open_ends])
    return Beyond(change, (reaches[0], reaches[1]), free_mode=free_mode)


def _far_changes(sampler: Sampler, reach: float, tolerance: float) -> tuple[Array, Array]:
    """Distances from the centre, and at each how far the unknowns have moved from their held values."""
    lowered, field = sampler.lowered, sampler.field
    count, cell = len(lowered.unknowns), -1 if reach > 0 else 0
    distances, unsearched, restless = _far_distances(sampler, reach, tolerance)
    points = Anchored(centre(lowered) + np.sign(reach) * distances)
    system = System(sampler, [grid_at([points])] * count, 0, checking=Checking())
    at = system.derivatives(field.coefficients)

    def by_point(rows: Array) -> Array:
        return rows[: count * len(distances)].reshape(count, len(distances), *rows.shape[1:]).swapaxes(0, 1)

    residual, noise = by_point(at.residual), by_point(at.noise)
    terms = by_point(at.couplings.local + at.couplings.elsewhere)
    # Rows that overflow are passed over, but not those where a function has left its domain.
    usable = np.isfinite(residual + noise).all(axis=1) & np.isfinite(terms).all(axis=(1, 2, 3))
    changes = np.zeros((len(distances), count))
    if lowered.causal and field.coefficients.any():
        changes[unstable_rows(sampler, reach, points, terms, usable)] = np.inf
    elif not (lowered.causal or restless):
        changes[rows_with_features(lowered, by_point(at.couplings.local), usable)] = np.inf
    terms[..., 0] = by_point(at.jacobian[:, cell, :, 0])
    changes[usable] += _marched(
        sampler, reach, distances[usable], residual[usable], noise[usable], terms[usable]
    )
    changes[~usable & _undefined(sampler, points)] = np.inf
    changes[0] += np.inf if unsearched else 0.0
    return distances, changes


def _far_distances(sampler: Sampler, reach: float, tolerance: float) -> tuple[Array, bool, bool]:
    """Ever sparser points, and those that the enclosures ask for.

    Then whether there were too many of these for the residual, and for the coefficients alone.
    """
    lowered, axis = sampler.lowered, sampler.mesh[0]
    (variable,), farthest = lowered.variables, math.copysign(stretches.FARTHEST * min(abs(reach), 1.0), reach)
    side = stretches.make_stretches(1, anchor=centre(lowered), start=reach, stop=farthest, logarithmic=True)
    centres = axis.points(np.arange(len(axis)), np.zeros(len(axis)))
    middles, widths = {variable: centres.at(np.s_[:, None])}, np.minimum(axis.widths_at(centres), axis.widths)
    found, exhausted = [abs(reach) * 2.0**_DOUBLINGS], [False, False]
    for equation, residual in enumerate(lowered.residuals):
        for kind, tree in enumerate((residual, skeleton(residual))):
            order = 0 if kind else lowered.orders[lowered.governs[equation]]
            terms = [term for _, term in signed_terms(tree) if not contains(term, Integral)]
            size = sum(np.abs(sampler.value(term, middles)) for term in terms) * widths[:, None] ** order
            floor = _NEGLIGIBLE * tolerance * np.nanmax(size)
            search = Scan(sampler, {variable: side}, {variable: 1.0}, floor=floor, order=order)
            search.search(tree)
            # A low polynomial hides nothing from even samples, but between these it may change sign twice.
            for coefficient in local_coefficients(residual) if kind else ():
                if not can_hide(coefficient):
                    search.search(call("/", ONE, coefficient))
            own = np.sort(np.abs(leaf_points(search.leaves()[0])[0][0].total() - centre(lowered)))
            too_many = bool(search.exhausted.any()) or len(own) > _MOST_WITNESSES
            exhausted[kind] |= too_many
            found.append(own[:: 1 + len(own) // _SAMPLE] if too_many else own)
    distances = np.unique(np.concatenate(found))
    return distances[(distances > abs(reach)) & (distances <= stretches.FARTHEST)], exhausted[0], exhausted[1]


def _marched(
    sampler: Sampler, reach: float, distances: Array, residual: Array, noise: Array, terms: Array
) -> Array:
    """The response to the residual, beyond that to its rounding, by implicit Euler steps in log x.

    `terms` is (points, equations, unknowns, orders). Only a causal equation carries its slopes outward:
    in any other, a condition at infinity holds them.
    """
    lowered, field = sampler.lowered, sampler.field
    count, orders = len(lowered.unknowns), terms.shape[-1]
    sizes = np.abs(field.coefficients).sum(axis=-1).max(axis=0)
    sizes = np.where(sizes > 0, sizes, 1.0)
    state = np.zeros((orders, count, 3))  # the change and its derivatives
    for order in range(1, orders if lowered.causal else 0):
        end = field.mesh[0].at_an_end(np.array([-1]), 1.0, field.terms, order)[0]
        state[order, :, 0] = field.coefficients[-1] @ end
        state[order, :, 1:] = (EPS * np.abs(field.coefficients[-1]).sum(axis=1) * np.abs(end).max())[:, None]
    forcings = np.stack([residual, noise, noise * (-1.0) ** np.arange(count)], axis=-1)
    steps = np.sign(reach) * distances * np.diff(np.log(np.append(abs(reach), distances)))
    rates = (1 / steps[:, None]) ** np.arange(orders)
    matrices = np.einsum("peuk,pk->peu", terms, rates) * sizes
    largest = np.maximum(np.abs(matrices).max(axis=2, keepdims=True), np.finfo(float).tiny)
    inverses = sizes[:, None] * np.linalg.pinv(matrices / largest, rcond=30 * EPS)
    changes = np.zeros((len(distances), count, 3))
    for index, step in enumerate(steps):
        carried = np.zeros_like(state)
        for order in range(1, orders):
            carried[order] = (carried[order - 1] + state[order - 1]) / step
        right = np.einsum("euk,kuc->ec", terms[index], carried) - forcings[index]
        changes[index] = inverses[index] @ (right / largest[index])
        state = changes[index] * rates[index][:, None, None] - carried
        state[1:] *= lowered.causal
    excess = np.abs(changes[..., 0]) - 8 * np.abs(changes[..., 1:]).max(axis=-1)
    excess = np.nan_to_num(excess, nan=0.0, posinf=np.inf).clip(min=0)
    if len(distances) > 1 and (
        before := np.searchsorted(distances, math.sqrt(abs(reach)) * math.sqrt(distances[-1]))
    ):
        excess[-1, excess[-1] * (1 - _STILL_MOVING) > excess[: before + 1].max(axis=0) + EPS * sizes] = np.inf
    return np.asarray(excess)


def _undefined(sampler: Sampler, points: Anchored) -> Array:
    """Intervals take zero times an overflow for zero, and so are NaN only outside a function's domain."""
    lowered = sampler.lowered
    ranges = Ranges(
        sampler,
        {lowered.variables[0]: stretches.make_stretches(len(points.anchor), anchor=points.anchor)},
        {},
    )
    found = np.zeros(len(ranges), bool)
    for tree in lowered.residuals:
        for _, term in signed_terms(tree):
            found |= not contains(term, Integral) and np.isnan(ranges.plain(term).low)
    return found
