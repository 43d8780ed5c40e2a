"""The solver's form of the LDNN: one network for each piece of the domain, evaluated together."""

import numpy as np
import torch
from torch import Tensor, nn

from ldnn_cli.collocation.basis.legendre import tensor_grid
from ldnn_cli.network.functions import evaluate
from ldnn_cli.network.ldnn import initialise
from ldnn_cli.network.legendre_layer import LegendreLayer
from ldnn_cli.network.tensors import as_array, as_tensor
from ldnn_cli.network.weights import Architecture, Weights, activation_formula


class StackedLDNN(nn.Module):
    """Every tensor's first axis counts the pieces. Inputs are each piece's own coordinates in [-1, 1]."""

    scale: Tensor

    def __init__(
        self,
        architecture: Architecture,
        pieces: int,
        generator: torch.Generator | None = None,
        initial_scale: float = 1.0,
    ) -> None:
        """Without a generator the dense weights are zero, to be filled by the caller."""
        super().__init__()
        self.architecture = architecture
        ones = torch.ones(pieces, architecture.variables, architecture.width, dtype=torch.float64)
        self.legendre = LegendreLayer(ones, torch.zeros_like(ones))
        sizes = architecture.sizes[1:]
        shapes = list(zip(sizes[1:], sizes, strict=False))
        weights = [torch.zeros(shape, dtype=torch.float64) for shape in shapes]
        if generator is not None:
            degrees = tensor_grid(np.arange(architecture.width), architecture.variables).sum(axis=1)
            initialise(weights, torch.tensor(degrees, dtype=torch.float64), initial_scale, generator)
        self.weights = nn.ParameterList(weight.repeat(pieces, 1, 1) for weight in weights)
        self.biases = nn.ParameterList(ones.new_zeros(pieces, 1, rows) for rows, _ in shapes)
        self.register_buffer("scale", ones.new_ones(pieces, 1, architecture.unknowns))
        self.layers: list[tuple[Tensor, Tensor]] = list(zip(self.weights, self.biases, strict=True))

    def dense(
        self, features: Tensor, pieces: slice | None = None, trace: list[tuple[Tensor, Tensor]] | None = None
    ) -> Tensor:
        """The layers after the Legendre one. `trace` receives each layer's input and affine output."""
        formula, gain = activation_formula(self.architecture.activation), self.architecture.gain
        values = features
        for index, (weight, bias) in enumerate(self.layers):
            if index:
                values = (
                    evaluate(formula, {"u": values})
                    if gain == 1
                    else evaluate(formula, {"u": gain * values}) / gain
                )
            if pieces is not None:
                weight, bias = weight[pieces], bias[pieces]
            inputs, values = values, torch.baddbmm(bias, values, weight.mT)
            if trace is not None:
                trace.append((inputs, values))
        return values * (self.scale if pieces is None else self.scale[pieces])

    def forward(self, t: Tensor) -> Tensor:
        """(points, variables) to (pieces, points, unknowns)."""
        return self.dense(self.legendre(t.expand(len(self.scale), -1, -1)))

    def tensors(self) -> list[Tensor]:
        return [
            self.legendre.weight,
            self.legendre.bias,
            *(t for layer in self.layers for t in layer),
            self.scale,
        ]

    def frozen(self) -> Weights:
        return Weights.from_arrays(self.architecture, [as_array(tensor).copy() for tensor in self.tensors()])

    @classmethod
    def holding(cls, weights: Weights) -> "StackedLDNN":
        network = cls(weights.architecture, weights.cells).requires_grad_(False)
        for tensor, array in zip(network.tensors(), weights.arrays(), strict=True):
            tensor.copy_(as_tensor(array))
        return network
