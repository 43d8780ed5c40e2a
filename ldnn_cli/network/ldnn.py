"""The paper's first network: a Legendre layer, followed by ordinary dense layers."""

import itertools
from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from ldnn_cli.collocation.basis.legendre import gauss, polynomials, tensor_grid
from ldnn_cli.files import limits
from ldnn_cli.files.errors import refuse
from ldnn_cli.network.functions import as_array, as_tensor, evaluate
from ldnn_cli.network.weights import Architecture, Weights, activation_formula

# ------------------------------------------------------------------------------------------------------------
# The orthogonal layer: neuron k applies the Legendre polynomial P_k to its own affine input.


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


# ------------------------------------------------------------------------------------------------------------
# The paper's first network, as a plain torch module for one's own experiments.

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


# ------------------------------------------------------------------------------------------------------------
# The solver's form of the LDNN: one network for each piece of the domain, evaluated together.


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
        values, last = features, len(self.layers) - 1
        # Unless they are traced, both factors of f(gain z)/gain go into the matrix products. That spares
        # autograd a third of its steps.
        folded = gain if trace is None else 1.0
        for index, (weight, bias) in enumerate(self.layers):
            if index:
                values = (
                    evaluate(formula, {"u": values})
                    if gain == folded
                    else evaluate(formula, {"u": gain * values}) / gain
                )
            if pieces is not None:
                weight, bias = weight[pieces], bias[pieces]
            before, after = folded if index else 1.0, folded if index < last else 1.0
            inputs, values = values, torch.baddbmm(bias, values, weight.mT, beta=after, alpha=after / before)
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
