"""The linear algebra of verification: residuals, rounding and spot checks, each sent through F'^-1."""

from dataclasses import dataclass

import numpy as np
import torch

from ldnn_cli.basis.interpolation import as_tensor
from ldnn_cli.expression.numeric import Array
from ldnn_cli.operators.collocation import collocation_grids
from ldnn_cli.operators.linearised import Linearised, magnitudes, random_signs
from ldnn_cli.operators.sampler import Sampler
from ldnn_cli.operators.system import System
from ldnn_cli.verification.linearisation import Linearisation
from ldnn_cli.verification.spot_checks import Spots, weigh_spots
from ldnn_cli.verification.witnesses import Witnesses

_RANDOM_PROBES = 4
_PROBES = _RANDOM_PROBES + 3  # then two for systematic rounding, and one for the spot checks
_UNDERFLOW = 1e-295  # values below this are lost, and that is an error too if they grow again


@dataclass(frozen=True)
class LinearResponse:
    """The arrays are changes of the coefficients, (cells, unknowns, terms), or stacks of them."""

    first_step: Array
    second_step: Array
    probes: Array  # including what the finished pieces hand on
    own_probes: Array  # from this window's rounding alone
    spot: Array
    spots: Spots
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
    remaining, excess = np.zeros((2, system.size))
    remaining[~system.imposed] = left.cpu()
    excess[~system.imposed] = (
        (left.abs() - 8 * (noise[checked] + explained)).clamp(min=0).nan_to_num(0.0, 0.0).cpu()
    )
    linearisation = Linearisation(sampler, grids, system, linear, couplings)
    spots = weigh_spots(linearisation, witnesses, residual.cpu().numpy(), remaining, excess)
    if np.isnan(spots.findings).any():
        return None
    spot = linear.solve(as_tensor(spots.charge, device)[imposed])
    probes[-1] += spot
    return LinearResponse(
        first_step.cpu().numpy(),
        second_step.cpu().numpy(),
        probes.cpu().numpy(),
        own_probes.cpu().numpy(),
        spot.cpu().numpy(),
        spots,
        residual[imposed].abs().max().item(),
        overshoot,
        linearisation,
    )
