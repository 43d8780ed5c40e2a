"""The linear algebra of verification: residuals, rounding and spot checks, each sent through F'^-1."""

from dataclasses import dataclass

import numpy as np
import torch

from ldnn_cli.basis.interpolation import as_tensor
from ldnn_cli.basis.legendre import gauss
from ldnn_cli.expression.numeric import Array
from ldnn_cli.operators.collocation import Grid, collocation_grids
from ldnn_cli.operators.linearised import Linearised, magnitudes, random_signs
from ldnn_cli.operators.sampler import Sampler
from ldnn_cli.operators.system import Derivatives, System
from ldnn_cli.verification.modes import Linearisation
from ldnn_cli.verification.witnesses import Witnesses

_RANDOM_PROBES = 4
_PROBES = _RANDOM_PROBES + 3  # then two for systematic rounding, and one for the spot checks
_UNDERFLOW = 1e-295  # values below this are lost, and that is an error too if they grow again
_CLEAR = 1e-9  # of a piece: nearer its edge, an undefined value may be 0/0 from underflow
_STANDS_OUT = (
    0.25  # a witness's residual over that of the nearest imposed point, from which on it has found a feature
)


@dataclass(frozen=True)
class LinearResponse:
    """The arrays are changes of the coefficients, (cells, unknowns, terms), or stacks of them."""

    first_step: Array
    second_step: Array
    probes: Array  # including what the finished pieces hand on
    own_probes: Array  # from this window's rounding alone
    spot: Array
    findings: Array  # for each witness, the weight of what it saw and the grid did not
    residual: float
    overshoot: float
    linearisation: Linearisation


def linear_response(
    sampler: Sampler, first: int, witnesses: Witnesses, past_probes: Array | None, device: str
) -> LinearResponse | None:
    """None if the equation cannot be evaluated or linearised."""
    lowered, field = sampler.lowered, sampler.field
    grids = collocation_grids(lowered, field.mesh, first, field.terms, witnesses.points)
    system = System(sampler, grids, first, device, track_history=True)
    own, imposed = as_tensor(field.coefficients[first:], device), as_tensor(system.imposed, device)
    checked, at = ~imposed, system.derivatives(own)
    sizes = magnitudes(as_tensor(field.coefficients, device))
    residual, local, overshoot, couplings = at.residual, at.local[imposed], at.overshoot, at.couplings
    noise = at.noise + _UNDERFLOW * (at.jacobian[:, first:, :, :2].abs().amax(dim=(1, 3)) * (sizes > 0)).amax(
        dim=1
    )
    shares = np.ones(system.size)
    for equation, grid in enumerate(grids):
        rows = np.arange(system.size)[system.rows_of(equation)][grid.witnessing]
        shares[rows] = _shares(sampler, first, equation, witnesses, at, rows, sizes.cpu().numpy())
    handed_on = own.new_zeros(_PROBES, system.size)
    if past_probes is not None:
        handed_on = as_tensor(past_probes, device).flatten(1) @ at.jacobian[:, :first].flatten(1).T
    square, at_checks = at.jacobian[imposed, first:], at.jacobian[checked, first:].flatten(1)
    del at  # its Jacobian is as large as the square one
    linear = Linearised(system, square, sizes)
    first_step = -linear.solve(residual[imposed])
    second_residual = system.residual(own + first_step)
    second_step = -linear.solve(second_residual[imposed])
    if not (linear.finite and second_step.isfinite().all()):
        return None

    signs = random_signs(_RANDOM_PROBES, len(local), seed=first).to(device)
    systematic = torch.stack([torch.ones_like(local), local.sign()]) / 2
    own_probes = linear.solve(torch.cat([signs, systematic]) * noise[imposed])
    probes = -linear.solve(handed_on[:, imposed])
    probes[:-1] += own_probes

    # What is left at a checked point, beyond rounding, is charged to the nearest imposed one.
    left = second_residual[checked] + at_checks @ second_step.flatten()
    explained = (probes[:-1].flatten(1) @ at_checks.T + handed_on[:-1, checked]).abs().amax(dim=0)
    excess, charge, tallest = np.zeros((3, system.size))
    excess[~system.imposed] = (
        (left.abs() - 8 * (noise[checked] + explained)).clamp(min=0).nan_to_num(0.0, 0.0).cpu()
    )
    np.add.at(charge, system.nearest, excess * shares)
    np.maximum.at(tallest, system.nearest, excess * np.maximum(shares, 1.0))
    spot = linear.solve(as_tensor(np.minimum(charge, tallest), device)[imposed])
    probes[-1] += spot
    findings = _findings(system, grids, witnesses, residual.cpu().numpy(), excess, shares)
    if np.isnan(findings).any():
        return None
    return LinearResponse(
        first_step.cpu().numpy(),
        second_step.cpu().numpy(),
        probes.cpu().numpy(),
        own_probes.cpu().numpy(),
        spot.cpu().numpy(),
        findings,
        residual[imposed].abs().max().item(),
        overshoot,
        Linearisation(sampler, grids, system, linear, couplings),
    )


def _shares(
    sampler: Sampler,
    first: int,
    equation: int,
    witnesses: Witnesses,
    at: Derivatives,
    rows: Array,
    sizes: Array,
) -> Array:
    """How much a residual at each witness counts, beside the same residual at an imposed point.

    A derivative integrates it, so it counts with its length, unless the equation is so stiff that even that
    length is long. A first-kind equation differentiates it, so the narrower it is the more it counts.
    """
    lowered, field = sampler.lowered, sampler.field
    unknown = lowered.governs[equation]
    if not len(rows) or len(field.mesh) > 1:
        return np.ones(len(rows))
    cell, order = witnesses.cell + first, lowered.orders[unknown]
    width = field.mesh[0].widths[cell]
    if lowered.first_kind[equation]:
        return np.asarray(np.maximum(width / field.terms / witnesses.lengths[0], 1.0))
    if not order:
        return np.ones(len(rows))
    sizes = np.where(sizes > 0, sizes, 1.0)
    lowest = at.jacobian[rows, cell, :, :order].abs().sum(dim=-1).cpu().numpy() @ sizes
    stiffness = lowest * width**order / np.abs(at.couplings.local[rows, unknown, order] * sizes[unknown])
    node = width * gauss(field.terms)[1][0] / 2
    return np.asarray(np.fmin(witnesses.lengths[0] / node * np.maximum(stiffness, 1.0), 1.0))


def _findings(
    system: System, grids: list[Grid], witnesses: Witnesses, residual: Array, excess: Array, shares: Array
) -> Array:
    """NaN where the equation is undefined at a witness that is clear of the ends."""
    findings = np.zeros(len(witnesses.cell))
    for equation, grid in enumerate(grids if len(findings) else ()):
        own, size = residual[system.rows_of(equation)], excess[system.rows_of(equation)][grid.witnessing]
        nearest = grid.nearest[grid.witnessing]
        charge = (
            size
            * shares[system.rows_of(equation)][grid.witnessing]
            * (size > _STANDS_OUT * np.abs(own[nearest]))
        )
        findings = np.maximum(findings, charge / (charge.max() or 1.0))
        findings[np.isnan(own[grid.witnessing]) & (witnesses.clearance > _CLEAR)] = np.nan
    return findings
