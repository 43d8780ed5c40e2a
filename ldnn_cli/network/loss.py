"""The losses that Adam and L-BFGS minimise. Both are sums of squares of the second network's output."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.operators.linearised import Linearised
from ldnn_cli.expression.numeric import Array
from ldnn_cli.network.functions import as_tensor
from ldnn_cli.network.models import Interpolant, LegendreBasis, Nodes
from ldnn_cli.network.residual import Residual
from ldnn_cli.problem.observations import Observations

_SMALL = 200  # rows, up to which one product with the inverse costs less than the calls of a solve
Norm = Callable[[Tensor], Tensor]  # from a residual to the square of its size


def mean_square(scale: Array) -> Norm:
    """Return the paper's measure of a residual: its mean square, relative to the largest unknown."""
    unit = float(scale.max())
    return lambda residual: (residual / unit).square().mean()


def newton_norm(linear: Linearised, scale: Array, device: torch.device) -> Norm:
    """Return r ↦ |F′⁻¹r|², with each unknown relative to its `scale`, averaged over the cells.

    F′⁻¹r is Newton's correction of the Legendre coefficients, and so estimates their error. The Jacobian F′
    is a constant here, of which `linear` holds the LU factors or else the pseudo-inverse.
    """
    rows, columns = (as_tensor(part, device) for part in linear.scalings(scale))
    if linear.pseudo_inverse is not None or len(rows) <= _SMALL:
        inverse = columns[:, None] * as_tensor(linear.inverse_times(np.eye(len(rows))), device) * rows
        return lambda residual: torch.dot(correction := torch.mv(inverse, residual), correction)
    # LAPACK counts the pivots from 1, as torch does, and SciPy from 0.
    factors, pivots = (torch.from_numpy(part).to(device) for part in (linear.factors, linear.pivots + 1))

    def norm(residual: Tensor) -> Tensor:
        correction: Tensor = torch.linalg.lu_solve(factors, pivots, (rows * residual)[:, None])
        return (columns * correction.squeeze(1)).square().sum()

    return norm


class Loss:
    """A norm of the residual, plus the misfit to known values if there are any. With `mean_square` it is the
    paper's cost function.

    `series` gives the network's Legendre coefficients as a function of its weights.
    """

    def __init__(
        self,
        series: Callable[[], Tensor],
        basis: LegendreBasis,
        residual: Residual,
        data: Observations | None,
        scale: Array,
    ) -> None:
        self._series, self._basis, self._residual = series, basis, residual
        self._misfit = data and _misfit(data, basis, scale, residual.points.device)

    def __call__(self, norm: Norm) -> Tensor:
        network = Interpolant(self._basis, self._series())
        residual, jumps = self._residual(network), network.jumps()
        loss = norm(torch.cat([residual, *jumps]) if jumps else residual)
        return loss + self._misfit(network) if self._misfit else loss


def _misfit(
    data: Observations, basis: LegendreBasis, scale: Array, device: torch.device
) -> Callable[[Interpolant], Tensor] | None:
    """Return the paper's data term: the mean square of the relative misfit at the points on the mesh."""
    low, high = basis.mesh[0].anchors[[0, -1]]
    inside = (data.points[:, 0] >= low) & (data.points[:, 0] <= high)
    if not inside.any():
        return None
    groups = []
    for unknown in np.unique(data.unknown[inside]).tolist():
        chosen = inside & (data.unknown == unknown)
        nodes = Nodes(basis.mesh, [Anchored(column[:, None]) for column in data.points[chosen].T], False)
        groups.append((nodes.to(device), unknown, as_tensor(data.values[chosen, None], device)))

    def misfit(network: Interpolant) -> Tensor:
        errors = [
            (network.read(nodes, unknown, (0,) * len(basis.mesh)) - values) / scale[unknown]
            for nodes, unknown, values in groups
        ]
        return torch.cat(errors).square().mean()

    return misfit
