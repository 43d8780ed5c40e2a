"""The linear algebra of the error estimate. F' is factorised once, and then solved with several right-hand
sides.

These are the residual before and after the first Newton step, random and systematic rounding errors, the
errors that earlier steps of a march hand on, and the residuals at the off-grid test points.
"""

from dataclasses import dataclass

import numpy as np

from ldnn_cli.collocation.basis.field import magnitudes, resized
from ldnn_cli.collocation.estimate.linearisation import Linearisation
from ldnn_cli.collocation.estimate.off_grid import OffGridPoints, OffGridResiduals, weigh_off_grid_residuals
from ldnn_cli.collocation.estimate.symbol import followed_rates
from ldnn_cli.collocation.events.switches import find_slivers
from ldnn_cli.collocation.newton.window import Past
from ldnn_cli.collocation.operators.collocation import collocation_grids
from ldnn_cli.collocation.operators.linearised import Linearised, random_signs
from ldnn_cli.collocation.operators.nodes import Checking
from ldnn_cli.collocation.operators.sampler import Sampler
from ldnn_cli.collocation.operators.system import ROWS_AT_ONCE, System
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.rounding import UNDERFLOW

_RANDOM_PERTURBATIONS = 4
# Then two for systematic rounding, and one for the off-grid test points.
_PERTURBATIONS = _RANDOM_PERTURBATIONS + 3
_DISPLACEMENT = 1e3
_STILL_LINEAR = 1e-7  # of the solution
_ABOVE_NOISE = 8.0  # times its rounding, from which on a residual is one


@dataclass(frozen=True)
class LinearResponse:
    """The arrays are changes of the coefficients, (cells, unknowns, terms), or stacks of them."""

    first_step: Array
    second_step: Array
    displacement: Array  # a change far beyond the first step and rounding
    way_back: Array  # Newton's step from there
    perturbations: Array  # including what the finished pieces hand on
    local_perturbations: Array  # from this window's rounding alone
    off_grid_response: Array
    off_grid_residuals: OffGridResiduals
    residual: float
    negative_root_depth: float
    linearisation: Linearisation


def linear_response(
    sampler: Sampler, first: int, off_grid: OffGridPoints, past: Past | None
) -> LinearResponse | None:
    """Factorise F' on the finer grid, and return its responses, or None if the equation cannot be linearised.

    Rounding is modelled by an error of the expected size in every row: four times with random signs, once
    with equal signs, and once with the signs of the row's own terms.
    """
    lowered, field = sampler.lowered, sampler.field
    grids = collocation_grids(lowered, field.mesh, first, field.terms, off_grid.points)
    fades = lowered.causal and not lowered.has_partials
    rates = np.concatenate([followed_rates(field, grid.points[0]) for grid in grids]) if fades else None
    checking = Checking(resized(past.perturbations, field.terms, len(field.mesh)) if past else None, rates)
    system = System(sampler, grids, first, past.far_reference if past else None, checking)
    unfinished, imposed, sizes = field.coefficients[first:], system.imposed, magnitudes(field.coefficients)
    checked, derivatives = ~imposed, system.derivatives(unfinished)
    residual, local, negative_root_depth, couplings = (
        derivatives.residual,
        derivatives.local[imposed],
        derivatives.negative_root_depth,
        derivatives.couplings,
    )
    # What has underflowed is an error too, if it grows again.
    noise = derivatives.noise + UNDERFLOW * (
        np.abs(derivatives.jacobian[..., :2]).max(axis=(1, 3)) * (sizes > 0)
    ).max(axis=1)
    handed_on = derivatives.handed_on.T if past else np.zeros((_PERTURBATIONS, system.size))
    at_checks = derivatives.jacobian[checked].reshape(-1, unfinished.size)
    square = _kept_rows(derivatives.jacobian, np.flatnonzero(imposed))
    linear = Linearised(system, square, field.coefficients)
    first_step = -linear.solve(residual[imposed])
    second_residual = system.residual(unfinished + first_step)
    second_step = -linear.solve(second_residual[imposed])
    if not (linear.finite and np.isfinite(second_step).all()):
        return None

    signs = random_signs(_RANDOM_PERTURBATIONS, len(local), seed=first)
    systematic = np.stack([np.ones_like(local), np.sign(local)]) / 2
    local_perturbations = linear.solve(np.concatenate([signs, systematic]) * noise[imposed])
    perturbations = -linear.solve(handed_on[:, imposed])
    perturbations[:-1] += local_perturbations
    displacement = _DISPLACEMENT * (first_step + local_perturbations[0])
    # The square of a large change would swamp a small one in another unknown.
    displacement[:, system.scales(displacement) > _STILL_LINEAR * system.scales(unfinished)] = 0.0
    way_back = (
        -displacement
        if lowered.linear
        else -linear.solve(system.residual(unfinished + displacement)[imposed])
    )

    # What is left at a checked point, beyond rounding, is charged to the nearest imposed one.
    explained = np.abs(
        perturbations[:-1].reshape(_PERTURBATIONS - 1, -1) @ at_checks.T + handed_on[:-1, checked]
    ).max(axis=0)
    left, excess = np.zeros((2, system.size))
    left[checked] = second_residual[checked] + at_checks @ second_step.ravel()
    excess[checked] = np.abs(left[checked]) - _ABOVE_NOISE * (noise[checked] + explained)
    excess = np.where((excess > 0) & np.isfinite(excess), excess, 0.0)
    count = lowered.function_count
    linearisation = Linearisation(sampler, grids[:count], grids[count:], system, linear, couplings)
    off_grid_residuals = weigh_off_grid_residuals(linearisation, off_grid, residual, left, excess, noise)
    if np.isnan(off_grid_residuals.findings).any():
        return None
    off_grid_response = linear.solve(off_grid_residuals.charge[imposed])
    perturbations[-1] += off_grid_response
    if slivers := find_slivers(sampler, system, checking.perturbations):
        jumps = (
            np.concatenate([signs, np.ones_like(systematic) / 2, np.zeros((1, len(local)))])
            * slivers.rounding[imposed]
        )
        jumps[-1] = slivers.misplaced[imposed]
        perturbations += linear.solve(jumps + (slivers.handed_on[:, imposed] if past else 0.0))
    largest = float(np.abs(residual[imposed]).max())
    return LinearResponse(
        first_step,
        second_step,
        displacement,
        way_back,
        perturbations,
        local_perturbations,
        off_grid_response,
        off_grid_residuals,
        largest,
        negative_root_depth,
        linearisation,
    )


def _kept_rows(matrix: Array, rows: Array) -> Array:
    """Return these rows of the matrix, moved to its front in place, as it may be most of the
    memory in use.
    """
    for start in range(0, len(rows), ROWS_AT_ONCE):
        block = rows[start : start + ROWS_AT_ONCE]
        matrix[start : start + len(block)] = matrix[block]
    return matrix[: len(rows)]
