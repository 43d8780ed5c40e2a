"""The orthogonal layer: neuron k applies the Legendre polynomial P_k to its own affine input."""

from functools import cache

import numpy as np
import torch
from torch import Tensor, nn

from ldnn_cli.collocation.basis.legendre import gauss, polynomials
from ldnn_cli.network.tensors import as_array, as_tensor


def legendre_values(t: Tensor, count: int) -> Tensor:
    """Return P_0(t), ..., P_{count-1}(t) along a new last axis, by the three-term recurrence."""
    if not t.requires_grad:
        return as_tensor(polynomials(as_array(t), count), t.device).movedim(0, -1).contiguous()
    values = [torch.ones_like(t), t]
    for k in range(1, count - 1):
        values.append(((2 * k + 1) * t * values[k] - k * values[k - 1]) / (k + 1))
    return torch.stack(values[:count], dim=-1)


@cache
def _linear_factors(count: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return the matrices a and b for which P_k(z) is the product over j of a[k, j] z + b[k, j]."""
    slopes, offsets = np.zeros((count, count)), np.ones((count, count))
    for degree in range(1, count):
        roots = gauss(degree)[0]
        slopes[degree, :degree], offsets[degree, :degree] = 1 / (1 - roots), -roots / (1 - roots)
    with torch.inference_mode(False):  # a tensor that is kept must serve autograd later
        return as_tensor(slopes, device), as_tensor(offsets, device)


def legendre_each(z: Tensor) -> Tensor:
    """Return P_k(z[..., k]) for every k, as the product of (z - r)/(1 - r) over the roots r of P_k.

    Every neuron has its own input, so the recurrence would share no work between them, and autograd would
    record ten operations for each degree. The product takes two in all.
    """
    slopes, offsets = (part.to(z.dtype) for part in _linear_factors(z.shape[-1], z.device))
    return torch.addcmul(offsets, slopes, z[..., None]).prod(dim=-1)


class LegendreLayer(nn.Module):
    """One layer for each piece. In two variables neuron (j, k) is the product of one of each."""

    activation = staticmethod(legendre_each)

    def __init__(self, weight: Tensor, bias: Tensor) -> None:
        super().__init__()
        self.weight = nn.Parameter(weight)  # (pieces, variables, width)
        self.bias = nn.Parameter(bias)

    def inputs(self, t: Tensor, pieces: slice = slice(None)) -> Tensor:
        """(pieces, points, variables) to each neuron's own input, (pieces, points, variables, width)."""
        return torch.addcmul(self.bias[pieces, None], self.weight[pieces, None], t[..., None])

    def outputs(self, z: Tensor) -> Tensor:
        """Return the layer's output, (pieces, points, width**variables), for the neurons' `inputs`."""
        return self.combined(self.activation(z))

    @staticmethod
    def combined(values: Tensor) -> Tensor:
        """(pieces, points, variables, width) to (pieces, points, width**variables)."""
        if values.shape[2] == 1:
            return values.squeeze(2)
        return (values[:, :, 0, :, None] * values[:, :, 1, None, :]).flatten(2)

    def forward(self, t: Tensor, pieces: slice = slice(None)) -> Tensor:
        learning = torch.is_grad_enabled() and self.weight.requires_grad
        if not learning and bool((self.weight[pieces] == 1).all() and (self.bias[pieces] == 0).all()):
            # All neurons share an input, so one recurrence serves.
            return self.combined(legendre_values(t, self.weight.shape[-1]))
        return self.outputs(self.inputs(t, pieces))
