"""The orthogonal layer: neuron k applies the Legendre polynomial P_k to its own affine input."""

import numpy as np
import torch
from torch import Tensor, nn

from ldnn_cli.basis.legendre import differentiation, polynomials
from ldnn_cli.network.tensors import as_array, as_tensor


def legendre_values(t: Tensor, count: int) -> Tensor:
    """P_0(t) ... P_{count-1}(t) along a new last axis, by the three-term recurrence."""
    if not t.requires_grad:
        return as_tensor(polynomials(as_array(t), count), t.device).movedim(0, -1).contiguous()
    values = [torch.ones_like(t), t]
    for k in range(1, count - 1):
        values.append(((2 * k + 1) * t * values[k] - k * values[k - 1]) / (k + 1))
    return torch.stack(values[:count], dim=-1)


def legendre_each(z: Tensor) -> Tensor:
    """P_k(z[..., k]) for every k. The recurrence drops each neuron once its degree is reached."""
    before, current = torch.zeros_like(z), torch.ones_like(z)
    finished = []
    for k in range(z.shape[-1]):
        finished.append(current[..., 0])
        z, before, current = z[..., 1:], before[..., 1:], current[..., 1:]
        before, current = current, ((2 * k + 1) * z * current - k * before) / (k + 1)
    return torch.stack(finished, dim=-1)


class LegendreLayer(nn.Module):
    """One layer for each piece. In two variables neuron (j, k) is the product of one of each."""

    def __init__(self, weight: Tensor, bias: Tensor) -> None:
        super().__init__()
        self.weight = nn.Parameter(weight)  # (pieces, variables, width)
        self.bias = nn.Parameter(bias)

    def inputs(self, t: Tensor, pieces: slice = slice(None)) -> Tensor:
        """(pieces, points, variables) to each neuron's own input, (pieces, points, variables, width)."""
        return self.weight[pieces, None] * t[..., None] + self.bias[pieces, None]

    @staticmethod
    def neurons(z: Tensor) -> tuple[Tensor, Tensor]:
        """P_k(z[..., k]) and its slope for every k, far cheaper than autograd on the recurrence."""
        table = polynomials(as_array(z), z.shape[-1])
        slopes = np.einsum("j...k,jk->...k", table, differentiation(z.shape[-1], 1))
        return as_tensor(np.einsum("k...k->...k", table), z.device), as_tensor(slopes, z.device)

    @staticmethod
    def combined(values: Tensor) -> Tensor:
        """(pieces, points, variables, width) to (pieces, points, width**variables)."""
        if values.shape[2] == 1:
            return values[:, :, 0]
        return (values[:, :, 0, :, None] * values[:, :, 1, None, :]).flatten(2)

    def forward(self, t: Tensor, pieces: slice = slice(None)) -> Tensor:
        learning = torch.is_grad_enabled() and self.weight.requires_grad
        if not learning and bool((self.weight[pieces] == 1).all() and (self.bias[pieces] == 0).all()):
            # All neurons share an input, so one recurrence serves.
            return self.combined(legendre_values(t, self.weight.shape[-1]))
        return self.combined(legendre_each(self.inputs(t, pieces)))
