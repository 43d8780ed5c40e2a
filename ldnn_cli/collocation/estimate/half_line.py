"""Half-lines. The pieces reach out until the solution has settled, and it is held constant beyond.

That is checked to the largest floats. The held value leaves a residual out there, and the linearised
equation is marched over it, so that a residual counts with the length over which it acts.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.field import magnitudes, relative
from ldnn_cli.collocation.basis.legendre import EPS
from ldnn_cli.collocation.enclosure import stretches
from ldnn_cli.collocation.enclosure.ranges import Ranges
from ldnn_cli.collocation.enclosure.scan import Scan
from ldnn_cli.collocation.enclosure.suspects import can_hide
from ldnn_cli.collocation.estimate.far_kernels import (
    WORTH_REACHING,
    felt_from_beyond,
    last_fading,
    strength_on_a_line,
)
from ldnn_cli.collocation.estimate.far_modes import has_free_mode, rows_with_features, unstable_rows
from ldnn_cli.collocation.estimate.far_rows import FarRows, far_images, far_rows
from ldnn_cli.collocation.estimate.far_tail import gathered, gathering_integrals, holding
from ldnn_cli.collocation.estimate.linearisation import Linearisation
from ldnn_cli.collocation.estimate.witnesses import leaf_points
from ldnn_cli.collocation.operators.coefficients import local_coefficients, skeleton
from ldnn_cli.collocation.operators.lowered import centre
from ldnn_cli.collocation.operators.sampler import Sampler
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import ONE, Integral, call, contains, signed_terms

_DOUBLINGS = np.append(np.arange(1.0, 8), np.geomspace(8, 1000, 16))  # of the reach, at the usual far rows
_IMAGES = 6  # points of each piece that are followed out through a delay or a shift
_MOST_WITNESSES = 3000
_SAMPLE = 200  # of more witnesses than that
NEGLIGIBLE = 1e-3  # of the tolerance
DRIFT_MARGIN = 3.0  # times the change on the outer half, for all that is still to come
_STILL_MOVING = 0.02  # of the whole change, in the last step: then it has no end in sight
_OUTER_HALF = np.linspace(0.5, 1, 65)  # of the reach, on which the solution must have settled


@dataclass(frozen=True)
class Beyond:
    change: Array  # (unknowns,) what holding them constant leaves out
    reaches: tuple[float, float] = (0.0, 0.0)  # toward each end, how far from the centre it first matters
    drifts: tuple[float, float] = (0.0, 0.0)  # the change on the pieces' outer half, over what is allowed
    free_mode: bool = False  # a mode decays out there that no condition holds
    seen: bool = (
        False  # in two variables: all that lies beyond was looked at, even if the tolerance is missed
    )


def check_beyond(at: Linearisation, sampler: Sampler, defect: Array, tolerance: float) -> Beyond:
    """The costly look outward waits until the pieces have settled and their `defect` is small enough."""
    lowered, field = sampler.lowered, sampler.field
    edges = field.mesh[0].positions.total()[[0, -1]] - centre(lowered)
    open_ends = [side for side, end in enumerate(lowered.domain[0]) if math.isinf(end)]
    change, reaches, drifts = np.zeros(len(lowered.unknowns)), [0.0, 0.0], [0.0, 0.0]
    allowed, limits, distances = tolerance * at.system.scales(field.coefficients), {}, {}
    for side in open_ends:
        values = field([Anchored(centre(lowered) + edges[side] * _OUTER_HALF)])
        own, limits[side] = DRIFT_MARGIN * np.abs(values - values[-1]).max(axis=0), values[-1]
        change, drifts[side] = np.maximum(change, own), float(relative(own, allowed).max())
    if np.any(change + defect > allowed):
        return Beyond(change, drifts=(drifts[0], drifts[1]))
    for side in open_ends:
        distances[side], unsearched, restless = _far_distances(sampler, edges[side], tolerance)
        far = far_rows(sampler, edges[side], distances[side])
        changes = _far_changes(sampler, edges[side], distances[side], far, restless)
        changes[0] += np.inf if unsearched else 0.0
        if (matters := (changes > WORTH_REACHING * allowed).any(axis=1)).any():
            reaches[side] = distances[side][matters.argmax()]
        change = np.maximum(change, 2 * changes.max(axis=0))
        limits[side] = np.where(
            np.abs(limits[side]) < allowed, 0.0, limits[side] + far.change[-1:].sum(axis=0)
        )
    held_off = change
    if not (lowered.causal or any(reaches)):
        at_limits = replace(sampler, field=holding(field, centre(lowered), limits))
        for side in (side for side in open_ends if gathering_integrals(lowered, np.sign(edges[side]))):
            far = far_rows(at_limits, edges[side], distances[side])
            moved, shares = (
                gathered(at, sampler, far, limits[side]) if far.usable.any() else (0 * change, np.zeros(1))
            )
            if (matters := shares * relative(moved, allowed).max() > WORTH_REACHING).any():
                reaches[side] = distances[side][far.usable][min(matters.sum(), len(matters) - 1)]
            change = change + 2 * moved
    if not (lowered.causal or any(reaches)):
        moved, reaches = felt_from_beyond(at, edges, held_off, allowed)
        change = change + moved
    free_mode = not lowered.causal and has_free_mode(sampler, edges[open_ends])
    return Beyond(change, (reaches[0], reaches[1]), free_mode=free_mode)


def _far_changes(sampler: Sampler, reach: float, distances: Array, far: FarRows, restless: bool) -> Array:
    """At each distance from the centre, how far the unknowns have moved from their held values."""
    lowered, sizes = sampler.lowered, sampler.lowered.paired(magnitudes(sampler.field.coefficients))
    changes = np.zeros((len(distances), len(sizes)))
    if lowered.causal and sizes.any():
        changes[unstable_rows(sampler, reach, far.points, far.terms, far.usable)] = np.inf
    elif not (lowered.causal or restless):
        changes[rows_with_features(lowered, far.local, far.usable)] = np.inf
        changes[last_fading(strength_on_a_line(lowered, far, np.where(sizes > 0, sizes, 1.0)))] = np.inf
    excess, usable = (
        np.nan_to_num(np.abs(far.change) - far.blur, nan=0.0, posinf=np.inf).clip(min=0),
        distances[far.usable],
    )
    if len(usable) > 1 and (before := np.searchsorted(usable, math.sqrt(abs(reach)) * math.sqrt(usable[-1]))):
        rounding = EPS * np.where(sizes > 0, sizes, 1.0)
        excess[-1, excess[-1] * (1 - _STILL_MOVING) > excess[: before + 1].max(axis=0) + rounding] = np.inf
    changes[far.usable] += excess
    # Rows that overflow are passed over, but not those where a function has left its domain.
    changes[~far.usable & _undefined(sampler, far.points)] = np.inf
    return changes


def _far_distances(sampler: Sampler, reach: float, tolerance: float) -> tuple[Array, bool, bool]:
    """Ever sparser points, and those that the enclosures ask for.

    Then whether there were too many of these for the residual, and for the coefficients alone.
    """
    lowered, axis = sampler.lowered, sampler.mesh[0]
    (variable,), farthest = lowered.variables, math.copysign(stretches.FARTHEST * min(abs(reach), 1.0), reach)
    side = stretches.make_stretches(1, anchor=centre(lowered), start=reach, stop=farthest, logarithmic=True)
    centres = axis.points(np.arange(len(axis)), np.zeros(len(axis)))
    middles, widths = {variable: centres.at(np.s_[:, None])}, np.minimum(axis.widths_at(centres), axis.widths)
    found, exhausted = [abs(reach) * 2.0**_DOUBLINGS, far_images(sampler, reach, _IMAGES)], [False, False]
    for equation, residual in enumerate(lowered.residuals):
        for kind, tree in enumerate((residual, skeleton(residual))):
            # A derivative gathers a residual over the length that it acts on, and so may an integral.
            gathers = bool(gathering_integrals(lowered, np.sign(reach)))
            own_order = 0 if kind else lowered.orders[lowered.governs[equation]]
            order = max(own_order, gathers and not kind)
            terms = [term for _, term in signed_terms(tree) if not contains(term, Integral)]
            size = sum(np.abs(sampler.value(term, middles)) for term in terms) * widths[:, None] ** own_order
            floor = NEGLIGIBLE * tolerance * np.nanmax(size)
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
