"""The error estimate.

A small residual at the training points proves nothing, so the network is judged where it was not
trained: on more, and other, points, with a finer quadrature. There the correction F'^-1 r is the
error, to first order. Three things that it cannot see are added to it:

- rounding, by sending errors of the size expected in each row through F'^-1;
- what lies between the points, by the residual just inside every edge and at the witnesses;
- the slowly falling tail of a singular solution, which a finer grid misses almost as badly.

All of this trusts F', so there is no estimate unless that is resolved too.
"""

from dataclasses import dataclass, replace

import numpy as np

from ldnn_cli.collocation.basis.approximation import Approximation
from ldnn_cli.collocation.basis.field import denoised, largest, levelled, tail, term_count
from ldnn_cli.collocation.basis.legendre import (
    EPS,
    along_axes,
    degrees,
    inspection,
)
from ldnn_cli.collocation.basis.mesh import cell_pieces
from ldnn_cli.collocation.estimate.half_line import Beyond, check_beyond
from ldnn_cli.collocation.estimate.linear_response import LinearResponse, linear_response
from ldnn_cli.collocation.estimate.modes import Modes, check_modes
from ldnn_cli.collocation.estimate.open_edge import check_open_edge
from ldnn_cli.collocation.estimate.pumping import pumping
from ldnn_cli.collocation.estimate.spot_checks import Spots
from ldnn_cli.collocation.estimate.witnesses import find_witnesses
from ldnn_cli.collocation.newton.window import Window, fineness
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.collocation.operators.resting import is_pushed_below_zero, softened
from ldnn_cli.collocation.operators.sampler import Sampler
from ldnn_cli.collocation.operators.thresholds import on_the_wrong_side, throws_jumps
from ldnn_cli.expression.numeric import Array
from ldnn_cli.problem.settings import Settings

_SAFETY = 2.0
_ABOVE_NOISE = 4.0  # times the rounding in a tail, from which on it is a defect
_CLEAR_OF_NOISE = 10.0  # times that again, for a tail whose fall can be extrapolated
_FIRST_KIND_TAIL = 3  # the spot checks see a singular end directly, except in a first-kind equation
_IDLE_STEP, _IDLE_SHARE = 30.0, 1e-13  # a step within so many roundings and this share need not shrink
_LEAST_RISE = 0.02  # of what the linearised equation predicts; even a square root keeps 0.03
_EXPLICABLE = 10.0  # times the error, by which an unknown may miss a threshold, or a root's zero
_SPOTS_DOMINATE = 100.0  # times the tail: then they show better where the defect sits
_SLOW_FALL = 0.02  # from half the width to the width; a faster fall is geometric, and adds nothing
_LEAST_POWER = 0.1  # that a slow tail is extrapolated with
_SHARE_OF_A_REST = 0.25  # of its level in training, so that what the level does shows as an error


@dataclass(frozen=True)
class Check:
    """Sizes and errors are absolute, as (cells, unknowns)."""

    series: Array  # the network's own coefficients on the finer grid
    reference: Array  # and those corrected
    probes: Array  # responses to rounding and, last, to the spot checks
    size: Array
    error: Array
    rounding: Array  # the part of the error that no refinement removes
    own_rounding: Array  # the same without what the past hands on
    defect: Array  # what a wider network or smaller pieces would remove, as far as it stands above noise
    symptom: Array  # series whose high degrees show where the defect sits
    cuts: list[Array]  # for each variable, points beside features that the grid missed
    spots: Spots
    modes: Modes
    beyond: Beyond
    residual: float
    divergent: bool

    @property
    def unsettled(self) -> Array:
        """(unknowns,) what ending a half-line here leaves out."""
        return self.beyond.change


def verify(
    lowered: Lowered,
    settings: Settings,
    window: Window,
    approximation: Approximation,
    deadline: float = np.inf,
) -> Check | None:
    """None if the equation cannot be evaluated or linearised on the finer grid."""
    space, past = window.space, window.past
    terms, variables = space.estimate_terms, space.variables
    series, lowered = approximation.series(terms), softened(lowered, window.rests, _SHARE_OF_A_REST)
    series = levelled(denoised(series) if max(lowered.orders) > 1 else series, lowered.numbers)
    finished = past.reference if past else None
    field = window.field(finished, series, terms)
    sampler = Sampler(lowered, field, fineness(lowered, settings, terms, verifying=True), deadline)
    witnesses = find_witnesses(sampler, window.first, terms)
    response = linear_response(sampler, window.first, witnesses, past)
    if response is None:
        return None
    probes, own_probes, spot = response.probes, response.own_probes, response.spot
    reference = series + response.first_step + response.second_step
    inspected, values = inspection(terms)
    predicted = approximation.on_grid(inspected)
    predicted[:, lowered.function_count :] = series[:, lowered.function_count :, :1]
    size = lowered.paired(np.abs(predicted).max(axis=-1))
    seen = np.abs(predicted - along_axes(values, reference, variables)).max(axis=-1)
    # The rounding of a logarithmic coordinate moves a point by as many round-offs as the piece is bent.
    bends = sum(
        np.abs(axis.bends[pieces[window.first :]])
        for axis, pieces in zip(window.mesh, cell_pieces(window.mesh), strict=True)
    )
    jitter = EPS * (2 * size + np.reshape(bends, (-1, 1)) * np.abs(series[..., 1:]).sum(axis=-1))
    rounding = largest(probes[:-1], variables).max(axis=0) + jitter
    noise = _ABOVE_NOISE * tail(own_probes, space.width, variables).max(axis=0) + 2 * jitter
    missing, spotted = (tail(series, space.width, variables) for series in (reference, spot))
    defect = np.where(missing > noise, missing, 0.0) + np.where(spotted > noise, spotted, 0.0)
    error = _SAFETY * (seen + largest(probes[-1], variables)) + rounding
    slow = _slow_tail(reference, space.width, variables) * (
        _FIRST_KIND_TAIL if any(lowered.first_kind) else 1
    )
    error += np.where(missing > _CLEAR_OF_NOISE * noise, slow, 0.0)
    error = lowered.moduli(error + (pumping(lowered, settings.tolerance) - 1) * defect)
    # Newton's steps must shrink, or F'^-1 r says nothing about the distance to a solution.
    first, second = (
        lowered.paired(largest(step, variables).max(axis=0))
        for step in (response.first_step, response.second_step)
    )
    idle = _IDLE_STEP * rounding.max(axis=0) + _IDLE_SHARE * size.max(axis=0)
    error[:, second > np.maximum(first / 2, idle)] = np.inf
    if not window.rests and _is_beside_a_pole(response, size.max(axis=0), variables, throws_jumps(lowered)):
        return None
    undecided = on_the_wrong_side(sampler, window.first, _EXPLICABLE * error)
    modes = check_modes(response.linearisation, witnesses.unsearched | undecided)
    error[modes.unresolved | (response.spots.singular_at is not None)] = np.inf
    explicable = _EXPLICABLE * max(error.max(), past.error if past else 0.0)
    if response.overshoot * largest(field.coefficients, variables).max() > explicable:
        return None
    corrected = replace(sampler, field=window.field(finished, reference, terms))
    if is_pushed_below_zero(corrected, window.rests, window.first):
        return None
    beyond = Beyond(np.zeros(space.unknowns))
    if not lowered.bounded:
        beyond = (check_beyond if variables == 1 else check_open_edge)(
            response.linearisation, corrected, np.minimum(_SAFETY * defect, error), settings.tolerance
        )
    return Check(
        series=series,
        reference=reference,
        probes=probes,
        size=size,
        error=error,
        rounding=rounding,
        own_rounding=largest(own_probes, variables).max(axis=0),
        defect=defect,
        symptom=np.where((_SPOTS_DOMINATE * missing >= spotted)[..., None], reference, spot),
        cuts=witnesses.cuts(window.mesh, window.first, response.spots.findings),
        spots=response.spots,
        modes=modes,
        beyond=beyond,
        residual=response.residual,
        divergent=bool(response.linearisation.system.divergent),
    )


def _is_beside_a_pole(found: LinearResponse, size: Array, variables: int, jumps: bool) -> bool:
    """There Newton's steps are tiny too, as the slope is vast. But a little further on it no longer holds."""
    change, back, miss = (
        largest(step, variables).max(axis=0)
        for step in (found.overshot, found.way_back, found.overshot + found.way_back)
    )
    telling = EPS * size < _LEAST_RISE * change
    wrong = back < _LEAST_RISE * change if jumps else miss > (1 - _LEAST_RISE) * change
    return bool((telling & wrong).any())


def _slow_tail(series: Array, width: int, variables: int) -> Array:
    """Where coefficients fall like a power of the degree, those never computed add up to about this."""
    own = degrees(term_count(series, variables), variables)
    middle, last = (
        np.abs(series[..., (own == k) | (own == k + 1)]).max(axis=-1) for k in (width // 2, width)
    )
    power = np.maximum((np.log2(middle / last) - 1) / 2, _LEAST_POWER)  # x**p gives k**-(2p + 1)
    return np.where(last > _SLOW_FALL * middle, width * last / power, 0.0)
