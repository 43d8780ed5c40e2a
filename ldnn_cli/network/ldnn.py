"""The paper's first network, as a plain torch module for one's own experiments."""

import itertools
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from ldnn_cli.files import limits
from ldnn_cli.files.errors import refuse
from ldnn_cli.network.legendre_layer import legendre_each

_DEGREE_DECAY = 0.3  # the Legendre coefficients of a smooth function fall about this fast


def initialise(
    weights: Sequence[Tensor], degrees: Tensor, scale: float = 1.0, generator: torch.Generator | None = None
) -> None:
    """Fill the matrices after the Legendre layer with random orthogonal ones, so that no direction is lost.

    The weights that leave a neuron fall geometrically with its degree, which makes the network smooth. The
    first matrix is multiplied by `scale` and the last divided by it. That keeps the size of the output, and
    a small scale brings the hidden layers nearer to their linear range.
    """
    with torch.no_grad():
        for weight in weights:
            nn.init.orthogonal_(weight, generator=generator)
        weights[0].mul_(scale * _DEGREE_DECAY**degrees)
        weights[-1].div_(scale)


class LDNN(nn.Module):
    """The Legendre deep neural network, untrained and in float64. It maps (n, variables) to (n, unknowns).

        H_1 = L(W_1 t + b_1),    H_i = tanh(W_i H_{i-1} + b_i),    y = W_M H_{M-1} + b_M

    Here t is the point mapped to [-1, 1] in each variable, and L applies the Legendre polynomial P_k to its
    component k, counted from 0. The initial weights come from torch's global random generator.

    Args:
        layers: The sizes of the input, the Legendre layer, any tanh layers and the output, such as the
            paper's [1, 10, 30, 20, 10, 1].
        domain: A finite interval (low, high) for each variable, such as `problem.domain`.
    """

    centre: Tensor
    radius: Tensor

    def __init__(self, layers: Sequence[int], domain: ArrayLike) -> None:
        super().__init__()
        low, high = torch.tensor(_checked_box(layers, domain)).T
        self.register_buffer("centre", (low + high) / 2)
        self.register_buffer("radius", (high - low) / 2)
        self.legendre, *dense = (nn.Linear(*pair, dtype=torch.float64) for pair in itertools.pairwise(layers))
        self.dense = nn.ModuleList(dense)
        initialise([layer.weight for layer in dense], torch.arange(layers[1], dtype=torch.float64))
        for layer in (self.legendre, *dense):
            nn.init.zeros_(layer.bias)
        with torch.no_grad():  # each neuron's input starts in [-1, 1], beyond which P_k grows fast
            directions = self.legendre.weight.abs_() if layers[0] == 1 else self.legendre.weight
            directions /= directions.abs().sum(dim=1, keepdim=True)

    def forward(self, x: Tensor) -> Tensor:
        if x.shape[-1:] != self.centre.shape:
            fix = f"pass the shape (n, {len(self.centre)}), as x.reshape(-1, {len(self.centre)}) gives"
            raise refuse(f"the input has the shape {tuple(x.shape)}", fix, "LDNN")
        values = legendre_each(self.legendre((x - self.centre) / self.radius))
        for index, layer in enumerate(self.dense):
            values = layer(values.tanh() if index else values)
        return values


def _checked_box(layers: Sequence[int], domain: ArrayLike) -> np.ndarray:
    if len(layers) < 3 or not all(isinstance(size, int | np.integer) and size > 0 for size in layers):
        fix = "list at least the inputs, the Legendre neurons and the outputs, as in [1, 10, 30, 20, 10, 1]"
        raise refuse(f"{list(layers)} are not the sizes of layers", fix, "LDNN")
    if layers[1] > limits.LAYER_WIDTH:
        raise refuse(
            f"{layers[1]} Legendre neurons are too many", f"use at most {limits.LAYER_WIDTH}", "LDNN"
        )
    box = np.atleast_2d(np.asarray(domain, dtype=float))
    if box.shape != (layers[0], 2) or not (np.isfinite(box).all() and (box[:, 0] < box[:, 1]).all()):
        fix = "pass a finite (low, high) for each input, such as problem.domain"
        raise refuse(f"the domain {box.tolist()} does not suit {layers[0]} input(s)", fix, "LDNN")
    return box
