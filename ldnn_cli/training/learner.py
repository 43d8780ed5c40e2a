"""A network as the operators see it: Legendre coefficients that its weights can be steered toward."""

from collections.abc import Callable
from functools import cache, cached_property, reduce

import numpy as np
import torch
from torch import Tensor

from ldnn_cli.basis.legendre import (
    TINY,
    along_axes,
    degrees,
    gauss,
    projection,
    tensor_grid,
)
from ldnn_cli.expression.numeric import Array
from ldnn_cli.network.legendre_layer import LegendreLayer, legendre_values
from ldnn_cli.network.stacked import StackedLDNN
from ldnn_cli.network.tensors import as_array, as_tensor
from ldnn_cli.training.log import Log
from ldnn_cli.training.marquardt import Marquardt

_STEPS_TO_STEER = 40  # where the layers are not linear
_RESCALED = 4.0  # the factor between size and scale that is worth the step which a new scale needs
_NEAR_A_START = 1e-2  # a start value need be met no better, and meeting it roughens the network


@cache
def _held_features(terms: int, width: int, variables: int, device: torch.device) -> Tensor:
    """The output at the Gauss nodes of a Legendre layer whose own weights are as they began."""
    nodes = as_tensor(tensor_grid(gauss(terms)[0], variables), device)
    return LegendreLayer.combined(legendre_values(nodes[None], width))


class Learner:
    """Evaluates the network at the Gauss nodes of each piece; the operators interpolate from there."""

    def __init__(self, network: StackedLDNN, terms: int, log: Log | None = None) -> None:
        """Steering layers that are not linear takes many steps, and ends once the `log` has expired."""
        self._log = log or Log()
        self.network, self.terms, self._device = network, terms, network.scale.device
        shape, cells = network.architecture, len(network.scale)
        self._variables, self._linear = shape.variables, shape.nearly_linear
        self._nodes = as_tensor(tensor_grid(gauss(terms)[0], shape.variables), self._device).expand(
            cells, -1, -1
        )
        self._projection = as_tensor(projection(terms), self._device)
        # The coefficients that the weights control.
        self.reachable = degrees(terms, shape.variables) < (shape.width if self._linear else terms)
        self._held = _held_features(terms, shape.width, shape.variables, self._device).expand(cells, -1, -1)
        # Near linearity the Legendre layer's own weights are held, and so its output never changes.
        own = [] if self._linear else [network.legendre.weight, network.legendre.bias]
        self.weights: list[Tensor] = [*own, *(tensor for layer in network.layers for tensor in layer)]

    def _outputs(self) -> Tensor:
        """Return the network's values at the Gauss nodes, as (cells, unknowns, nodes)."""
        layer = self.network.legendre
        return self.network.dense(self._held if self._linear else layer.outputs(layer.inputs(self._nodes))).mT

    def series(self) -> Tensor:
        """Return the Legendre coefficients of the network's interpolant, with their autograd graph."""
        if self._variables == 1:
            return self._outputs() @ self._projection.mT
        square = self._outputs().unflatten(-1, (self.terms, self.terms))
        return torch.flatten(self._projection @ square @ self._projection.mT, -2)

    def coefficients(self) -> Array:
        return along_axes(projection(self.terms), as_array(self._outputs()), self._variables)

    def snapshot(self) -> list[Tensor]:
        return [tensor.detach().clone() for tensor in (*self.weights, self.network.scale)]

    def restore(self, snapshot: list[Tensor]) -> None:
        for tensor, saved in zip((*self.weights, self.network.scale), snapshot, strict=True):
            tensor.copy_(saved)

    def steer(self, target: Array, size: Array | None = None, is_a_start: bool = False) -> Array:
        """Change the weights by the least-norm step that gives these coefficients, and return the result.

        Each piece's output is scaled by its `size`, (cells, unknowns), by default that of the target,
        so that rounding is relative to the values on that piece.
        """
        size = (np.abs(target).sum(axis=-1) if size is None else size)[:, None]
        scale = as_array(self.network.scale)
        if (changed := (size > _RESCALED * scale) | (size < scale / _RESCALED)).any():
            scale = np.where(changed, size, scale)
            self.network.scale.copy_(torch.from_numpy(scale))
        inverse_scale = np.where(scale > TINY, 1 / scale, 0.0)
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
            self._fit(target, inverse_scale.mT, _NEAR_A_START * is_a_start)
        return self.coefficients()

    def _fit(self, target: Array, inverse_scale: Array, enough: float) -> None:
        def is_nearer(found: Array) -> bool:
            return bool(np.linalg.norm((target - found) * inverse_scale) < miss)

        for _ in range(_STEPS_TO_STEER):
            miss = np.linalg.norm((change := target - self.coefficients()) * inverse_scale)
            if miss <= enough or self._log.expired or not self.descend(change, inverse_scale, is_nearer):
                break

    def descend(self, change: Array, unit: Array, is_better: Callable[[Array], bool]) -> bool:
        """One step of Levenberg-Marquardt toward this change of the coefficients, if any `is_better`."""
        return self._marquardt.step(change, unit, is_better)

    @cached_property
    def _marquardt(self) -> Marquardt:
        matrix = reduce(np.kron, [projection(self.terms)] * self._variables)
        return Marquardt(self.network, self._nodes, as_tensor(matrix, self._device))
