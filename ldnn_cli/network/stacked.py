"""The solver's form of the LDNN: one network for each piece of the domain, evaluated together."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor, nn

from ldnn_cli.basis.legendre import tensor_grid
from ldnn_cli.network.ldnn import initialise
from ldnn_cli.network.legendre_layer import LegendreLayer

# Each is odd with slope 1 at 0, so that f(gain*z)/gain differs from z by the square of the gain.
ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "tanh": torch.tanh,
    "sin": torch.sin,
    "atan": torch.atan,
    "erf": lambda z: torch.erf(z * (math.sqrt(math.pi) / 2)),
    "sigmoid": lambda z: 2 * torch.tanh(z / 2),  # 4*sigmoid(z) - 2, without the cancellation
}
_NEARLY_LINEAR = 1e-4


@dataclass(frozen=True)
class Architecture:
    variables: int
    width: int  # Legendre neurons for each variable
    hidden: tuple[int, ...]  # none makes it a plain Legendre series
    unknowns: int
    activation: str = "tanh"
    gain: float = 1e-6

    @property
    def sizes(self) -> tuple[int, ...]:
        return (self.variables, self.width**self.variables, *self.hidden, self.unknowns)

    @property
    def nearly_linear(self) -> bool:
        return self.gain <= _NEARLY_LINEAR or not self.hidden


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
        activation, gain = ACTIVATIONS[self.architecture.activation], self.architecture.gain
        values = features
        for index, (weight, bias) in enumerate(self.layers):
            if index:
                values = activation(values) if gain == 1 else activation(gain * values) / gain
            if pieces is not None:
                weight, bias = weight[pieces].expand(len(values), -1, -1), bias[pieces]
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

    def parameter_count(self) -> int:
        if not self.architecture.hidden:
            return int(self.weights[0].numel())
        return sum(parameter.numel() for parameter in self.parameters())


def mixed(network: StackedLDNN, shares: Tensor) -> StackedLDNN:
    """The network whose outputs are `shares`, (new outputs, old outputs), times those of this one."""
    result = StackedLDNN(replace(network.architecture, unknowns=len(shares)), len(network.scale)).to(
        shares.device
    )
    *shared, weight, bias, scale = result.tensors()
    for target, tensor in zip(shared, network.tensors(), strict=False):
        target.copy_(tensor)
    parts = shares * network.scale
    scale.copy_(parts.abs().sum(dim=2)[:, None])
    parts = (parts / scale.mT).nan_to_num()
    weight.copy_(parts @ network.layers[-1][0])
    bias.copy_(network.layers[-1][1] @ parts.mT)
    return result


def joined(parts: Sequence[tuple[StackedLDNN, int]]) -> StackedLDNN:
    """The first so many pieces of several networks in one. Narrower ones gain neurons that nothing reads."""
    first, count = parts[0]
    if len(parts) == 1 and count == len(first.scale):
        return first
    widest = max((network.architecture for network, _ in parts), key=lambda shape: shape.width)
    result, start = StackedLDNN(widest, sum(count for _, count in parts)), 0
    for network, count in parts:
        for target, tensor in zip(result.tensors(), network.tensors(), strict=True):
            if target is result.layers[0][0] and widest.variables > 1:  # its inputs make up a square
                target, tensor = by_neuron(target), by_neuron(tensor)
            target[(slice(start, start + count), *map(slice, tensor.shape[1:]))] = tensor[:count]
        start += count
    return result.to(first.scale.device)


def by_neuron(weights: Tensor) -> Tensor:
    """A view of the weights that leave the Legendre layer in two variables, with an axis for each."""
    return weights.view(*weights.shape[:2], math.isqrt(weights.shape[2]), -1)
