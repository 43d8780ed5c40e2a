"""A network as the operators see it: Legendre coefficients that its weights can be steered toward."""

from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from torch import Tensor

from ldnn_cli.basis.legendre import (
    along_axes,
    basis,
    degrees,
    differentiation,
    gauss,
    polynomials,
    projection,
    tensor_grid,
)
from ldnn_cli.expression.numeric import Array
from ldnn_cli.network.ldnn import LDNN
from ldnn_cli.network.legendre_layer import LegendreLayer, legendre_values
from ldnn_cli.network.tensors import as_array, as_tensor

_DAMPED_STEPS = 12


@cache
def _held_features(terms: int, width: int, variables: int, device: torch.device) -> Tensor:
    """The output at the Gauss nodes of a Legendre layer whose own weights are as they began."""
    nodes = as_tensor(tensor_grid(gauss(terms)[0], variables), device)
    return LegendreLayer.combined(legendre_values(nodes[None], width))


class Learner:
    """Evaluates the network at the Gauss nodes of each piece; the operators interpolate from there."""

    def __init__(self, network: LDNN, terms: int) -> None:
        self.network, self.terms, self._device = network, terms, network.scale.device
        shape, cells = network.architecture, len(network.scale)
        self._variables, self._linear = shape.variables, shape.nearly_linear
        self._nodes = as_tensor(tensor_grid(gauss(terms)[0], shape.variables), self._device).expand(
            cells, -1, -1
        )
        # The coefficients that the weights control.
        self.reachable = degrees(terms, shape.variables) < (shape.width if self._linear else terms)
        self._dense = [tensor for layer in network.layers for tensor in layer]
        # Near linearity the Legendre layer's own weights are held, and so its output never changes.
        self._own = [] if self._linear else [network.legendre.weight, network.legendre.bias]
        self._held = _held_features(terms, shape.width, shape.variables, self._device).expand(cells, -1, -1)
        self.weights: list[Tensor] = [*self._own, *self._dense]

    def _features(self) -> Tensor:
        """The layer's output with its slope in closed form, far cheaper than autograd on the recurrence."""
        if self._linear:
            return self._held
        z = self.network.legendre.inputs(self._nodes)
        table = polynomials(as_array(z), z.shape[-1])
        slopes = np.einsum("j...k,jk->...k", table, differentiation(z.shape[-1], 1))
        value, slope = (as_tensor(part, self._device) for part in (np.einsum("k...k->...k", table), slopes))
        return LegendreLayer.combined(value + slope * (z - z.detach()))

    def _series(self, values: Tensor) -> Array:
        return along_axes(projection(self.terms), as_array(values).mT, self._variables)

    def coefficients(self) -> Array:
        return self._series(self.network.dense(self._features()))

    def with_gradient(self) -> tuple[Array, Callable[[Array], list[Tensor]]]:
        """The coefficients, and the map from a loss's slope in them to its slope in each of the weights."""
        trace: list[tuple[Tensor, Tensor]] = []
        with torch.set_grad_enabled(not self._linear):
            features = self._features()

        def pull_back(slope: Array) -> list[Tensor]:
            at_nodes = along_axes(projection(self.terms).T, slope, self._variables).mT
            sums = self.network.pull_back(trace, as_tensor(at_nodes, self._device))
            slopes = (
                list(torch.autograd.grad(features, self._own, sums[0] @ self._dense[0])) if self._own else []
            )
            for (inputs, _), own in zip(trace, sums, strict=True):
                slopes += [torch.bmm(own.mT, inputs), own.sum(dim=1)]
            return slopes

        return self._series(self.network.dense(features, trace=trace)), pull_back

    def snapshot(self) -> list[Tensor]:
        return [tensor.detach().clone() for tensor in (*self.weights, self.network.scale)]

    def restore(self, snapshot: list[Tensor]) -> None:
        for tensor, saved in zip((*self.weights, self.network.scale), snapshot, strict=True):
            tensor.copy_(saved)

    def steer(self, target: Array, size: Array | None = None) -> Array:
        """Change the weights by the least-norm step that gives these coefficients, and return the result.

        Each piece's output is scaled by its `size`, (cells, unknowns), by default that of the target,
        so that rounding is relative to the values on that piece.
        """
        size = (np.abs(target).sum(axis=-1) if size is None else size)[:, None]
        scale = as_array(self.network.scale)
        if (changed := (size > 4 * scale) | (size < scale / 4)).any():
            scale = np.where(changed, size, scale)
            self.network.scale.copy_(torch.from_numpy(scale))
        inverse_scale = np.where(scale > 1e-300, 1 / scale, 0.0)
        if self._linear:
            # The output is A W h for features h, with A the product of the later layers. Only W moves.
            change = (target - self.coefficients())[..., self.reachable] * inverse_scale.mT
            first, *later = (weight for weight, _ in self.network.layers)
            if later:
                product = as_array(later[0])
                for weight in later[1:]:
                    product = as_array(weight) @ product
                change = product.mT @ np.linalg.solve(product @ product.mT, change)
            first += as_tensor(change, self._device)
        else:
            values = along_axes(basis(gauss(self.terms)[0], self.terms), target, self._variables).mT
            self._damped_fit(as_tensor(values, self._device), as_tensor(inverse_scale, self._device))
        return self.coefficients()

    def _damped_fit(self, target: Tensor, inverse_scale: Tensor) -> None:
        """Levenberg-Marquardt in all dense weights, for a gain at which the layers are not linear."""
        features, damping = self._features(), 1e-3
        for _ in range(_DAMPED_STEPS):
            trace: list[tuple[Tensor, Tensor]] = []
            miss = ((target - self.network.dense(features, trace=trace)) * inverse_scale).flatten(1)
            left, singular, right = torch.linalg.svd(
                self._weight_jacobian(trace, inverse_scale), full_matrices=False
            )
            before = self.snapshot()
            while damping < 1e3:
                filtered = (miss[:, None] @ left) * (singular / (singular**2 + damping**2))[:, None]
                steps = (filtered @ right)[:, 0].split([tensor[0].numel() for tensor in self._dense], dim=1)
                for tensor, step in zip(self._dense, steps, strict=True):
                    tensor += step.view_as(tensor)
                if ((target - self.network.dense(features)) * inverse_scale).norm() < miss.norm():
                    break
                self.restore(before)
                damping *= 10
            else:
                return
            damping /= 10

    def _weight_jacobian(self, trace: list[tuple[Tensor, Tensor]], inverse_scale: Tensor) -> Tensor:
        """(cells, nodes * unknowns, dense weights). A node's output depends on no other node's sums."""
        outputs = trace[-1][1]
        units = torch.eye(outputs.shape[-1]).to(outputs)
        slopes = [self.network.pull_back(trace, (unit * inverse_scale).expand_as(outputs)) for unit in units]
        columns = []
        for index, (inputs, _) in enumerate(trace):
            slope = torch.stack([each[index] for each in slopes], dim=2)
            columns += [(slope[..., None] * inputs[:, :, None, None]).flatten(3), slope]
        return torch.cat(columns, dim=3).flatten(1, 2)
