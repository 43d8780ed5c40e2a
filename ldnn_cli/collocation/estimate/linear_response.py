"""The linear algebra of verification: residuals, rounding and spot checks, each sent through F'^-1."""

from dataclasses import dataclass

import numpy as np

from ldnn_cli.collocation.basis.field import magnitudes, resized
from ldnn_cli.collocation.estimate.growth import followed_rates
from ldnn_cli.collocation.estimate.linearisation import Linearisation
from ldnn_cli.collocation.estimate.slivers import find_slivers
from ldnn_cli.collocation.estimate.spot_checks import Spots, weigh_spots
from ldnn_cli.collocation.estimate.witnesses import Witnesses
from ldnn_cli.collocation.newton.window import Past
from ldnn_cli.collocation.operators.collocation import collocation_grids
from ldnn_cli.collocation.operators.linearised import Linearised, random_signs
from ldnn_cli.collocation.operators.sampler import Sampler
from ldnn_cli.collocation.operators.slopes import Checking
from ldnn_cli.collocation.operators.system import ROWS_AT_ONCE, System
from ldnn_cli.expression.numeric import Array

_RANDOM_PROBES = 4
_PROBES = _RANDOM_PROBES + 3  # then two for systematic rounding, and one for the spot checks
_OVERSHOT = 1e3
_STILL_LINEAR = 1e-7  # of the solution
_UNDERFLOW = 1e-295  # values below this are lost, and that is an error too if they grow again
_ABOVE_NOISE = 8.0  # times its rounding, from which on a residual is one


@dataclass(frozen=True)
class LinearResponse:
    """The arrays are changes of the coefficients, (cells, unknowns, terms), or stacks of them."""

    first_step: Array
    second_step: Array
    overshot: Array  # a change far beyond the first step and rounding
    way_back: Array  # Newton's step from there
    probes: Array  # including what the finished pieces hand on
    own_probes: Array  # from this window's rounding alone
    spot: Array
    spots: Spots
    residual: float
    overshoot: float
    linearisation: Linearisation


def linear_response(
    sampler: Sampler, first: int, witnesses: Witnesses, past: Past | None
) -> LinearResponse | None:
    """None if the equation cannot be evaluated or linearised."""
    lowered, field = sampler.lowered, sampler.field
    grids = collocation_grids(lowered, field.mesh, first, field.terms, witnesses.points)
    fades = lowered.causal and not lowered.has_partials
    rates = np.concatenate([followed_rates(field, grid.points[0]) for grid in grids]) if fades else None
    checking = Checking(resized(past.probes, field.terms, len(field.mesh)) if past else None, rates)
    system = System(sampler, grids, first, past.far_reference if past else None, checking)
    unfinished, imposed, sizes = field.coefficients[first:], system.imposed, magnitudes(field.coefficients)
    checked, derivatives = ~imposed, system.derivatives(unfinished)
    residual, local, overshoot, couplings = (
        derivatives.residual,
        derivatives.local[imposed],
        derivatives.overshoot,
        derivatives.couplings,
    )
    noise = derivatives.noise + _UNDERFLOW * (
        np.abs(derivatives.jacobian[..., :2]).max(axis=(1, 3)) * (sizes > 0)
    ).max(axis=1)
    handed_on = derivatives.handed_on.T if past else np.zeros((_PROBES, system.size))
    at_checks = derivatives.jacobian[checked].reshape(-1, unfinished.size)
    square = _kept_rows(derivatives.jacobian, np.flatnonzero(imposed))
    linear = Linearised(system, square, field.coefficients)
    first_step = -linear.solve(residual[imposed])
    second_residual = system.residual(unfinished + first_step)
    second_step = -linear.solve(second_residual[imposed])
    if not (linear.finite and np.isfinite(second_step).all()):
        return None

    signs = random_signs(_RANDOM_PROBES, len(local), seed=first)
    systematic = np.stack([np.ones_like(local), np.sign(local)]) / 2
    own_probes = linear.solve(np.concatenate([signs, systematic]) * noise[imposed])
    probes = -linear.solve(handed_on[:, imposed])
    probes[:-1] += own_probes
    overshot = _OVERSHOT * (first_step + own_probes[0])
    # The square of a large change would swamp a small one in another unknown.
    overshot[:, system.scales(overshot) > _STILL_LINEAR * system.scales(unfinished)] = 0.0
    way_back = -overshot if lowered.linear else -linear.solve(system.residual(unfinished + overshot)[imposed])

    # What is left at a checked point, beyond rounding, is charged to the nearest imposed one.
    explained = np.abs(probes[:-1].reshape(_PROBES - 1, -1) @ at_checks.T + handed_on[:-1, checked]).max(
        axis=0
    )
    left, excess = np.zeros((2, system.size))
    left[checked] = second_residual[checked] + at_checks @ second_step.ravel()
    excess[checked] = np.abs(left[checked]) - _ABOVE_NOISE * (noise[checked] + explained)
    excess = np.where((excess > 0) & np.isfinite(excess), excess, 0.0)
    count = lowered.function_count
    linearisation = Linearisation(sampler, grids[:count], grids[count:], system, linear, couplings)
    spots = weigh_spots(linearisation, witnesses, residual, left, excess, noise)
    if np.isnan(spots.findings).any():
        return None
    spot = linear.solve(spots.charge[imposed])
    probes[-1] += spot
    if slivers := find_slivers(sampler, system, checking.probes):
        jumps = (
            np.concatenate([signs, np.ones_like(systematic) / 2, np.zeros((1, len(local)))])
            * slivers.rounding[imposed]
        )
        jumps[-1] = slivers.misplaced[imposed]
        probes += linear.solve(jumps + (slivers.handed_on[:, imposed] if past else 0.0))
    largest = float(np.abs(residual[imposed]).max())
    return LinearResponse(
        first_step,
        second_step,
        overshot,
        way_back,
        probes,
        own_probes,
        spot,
        spots,
        largest,
        overshoot,
        linearisation,
    )


def _kept_rows(matrix: Array, rows: Array) -> Array:
    """Moved to the front of `matrix` itself, which may be most of the memory in use."""
    for start in range(0, len(rows), ROWS_AT_ONCE):
        own = rows[start : start + ROWS_AT_ONCE]
        matrix[start : start + len(own)] = matrix[own]
    return matrix[: len(rows)]
