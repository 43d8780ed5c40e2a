"""The linear algebra of verification: residuals, rounding and spot checks, each sent through F'^-1."""

from dataclasses import dataclass

import torch

from ldnn_cli.basis.interpolation import as_tensor
from ldnn_cli.expression.numeric import Array
from ldnn_cli.operators.collocation import FAR, IMPOSED, SPOT
from ldnn_cli.operators.linearised import Linearised, magnitudes, random_signs
from ldnn_cli.operators.system import System

_RANDOM_PROBES = 4
_PROBES = _RANDOM_PROBES + 3  # then two for systematic rounding, and one for the spot checks


@dataclass(frozen=True)
class LinearResponse:
    """Each is a change of the coefficients, (cells, unknowns, terms), or a stack of them."""

    first_step: Array
    second_step: Array
    probes: Array  # including what the finished pieces hand on
    own_probes: Array  # from this window's rounding alone
    spot: Array
    far: Array
    residual: float
    overshoot: float


def linear_response(system: System, coefficients: Array, past_probes: Array | None) -> LinearResponse | None:
    """None if the equation cannot be evaluated or linearised."""
    device, first = system.device, system.first
    own, role = as_tensor(coefficients, device), as_tensor(system.role, device)
    imposed, checked = role == IMPOSED, role != IMPOSED
    at = system.derivatives(own)
    residual, noise, local, overshoot = at.residual[imposed], at.noise, at.local[imposed], at.overshoot
    handed_on = own.new_zeros(_PROBES, system.size)
    if past_probes is not None:
        handed_on = as_tensor(past_probes, device).flatten(1) @ at.jacobian[:, :first].flatten(1).T
    square, at_checks = at.jacobian[imposed, first:], at.jacobian[checked, first:].flatten(1)
    del at  # its Jacobian is as large as the square one
    linear = Linearised(system, square, magnitudes(as_tensor(system.field.coefficients, device)))
    first_step = -linear.solve(residual)
    second_residual = system.residual(own + first_step)
    second_step = -linear.solve(second_residual[imposed])
    if not (linear.finite and second_step.isfinite().all()):
        return None

    signs = random_signs(_RANDOM_PROBES, len(residual), seed=first).to(device)
    systematic = torch.stack([torch.ones_like(local), local.sign()]) / 2
    own_probes = linear.solve(torch.cat([signs, systematic]) * noise[imposed])
    probes = -linear.solve(handed_on[:, imposed])
    probes[:-1] += own_probes

    # What is left at a checked point, beyond rounding, is charged to the nearest imposed one.
    left = second_residual[checked] + at_checks @ second_step.flatten()
    explained = (probes[:-1].flatten(1) @ at_checks.T + handed_on[:-1, checked]).abs().amax(dim=0)
    excess = (left.abs() - 8 * (noise[checked] + explained)).clamp(min=0).nan_to_num(0.0, 0.0)
    nearest, nothing = as_tensor(system.nearest, device)[checked], own.new_zeros(system.size)
    spot, far = (
        linear.solve(nothing.scatter_reduce(0, nearest, excess * (role[checked] == kind), "amax")[imposed])
        for kind in (SPOT, FAR)
    )
    probes[-1] += spot
    series = {
        "first_step": first_step,
        "second_step": second_step,
        "probes": probes,
        "own_probes": own_probes,
        "spot": spot,
        "far": far,
    }
    arrays = {name: part.cpu().numpy() for name, part in series.items()}
    return LinearResponse(**arrays, residual=residual.abs().max().item(), overshoot=overshoot)
