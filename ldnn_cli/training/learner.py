"""A network as the operators see it: Legendre coefficients that its weights can be steered toward."""

import numpy as np
import torch
from torch import Tensor

from ldnn_cli.basis.interpolation import as_tensor
from ldnn_cli.basis.legendre import (
    along_axes,
    basis,
    differentiation,
    gauss,
    polynomials,
    projection,
    tensor_grid,
)
from ldnn_cli.network.ldnn import LDNN

_DAMPED_STEPS = 12


class Learner:
    """Evaluates the network at the Gauss nodes of each piece; the operators interpolate from there."""

    def __init__(self, network: LDNN, terms: int) -> None:
        self.network, self.terms = network, terms
        shape, device = network.architecture, str(network.scale.device)
        self._variables, self._linear = shape.variables, shape.nearly_linear
        t = tensor_grid(gauss(terms)[0], shape.variables)
        self._nodes = as_tensor(t, device).expand(len(network.scale), -1, -1)
        self._projection = as_tensor(projection(terms), device)
        degrees = tensor_grid(np.arange(terms), shape.variables).max(axis=1)
        # The coefficients that the weights control.
        self.reachable = as_tensor(degrees < (shape.width if self._linear else terms), device)
        # Near linearity the Legendre layer's own weights are held, and so its output never changes.
        network.legendre.requires_grad_(not self._linear)
        self._features = (
            network.legendre(self._nodes[:1]).expand(len(self._nodes), -1, -1) if self._linear else None
        )
        self.weights: list[Tensor] = [weight for weight in network.parameters() if weight.requires_grad]

    def _values(self, trace: list[tuple[Tensor, Tensor]] | None = None) -> Tensor:
        return self.network.dense(self._legendre() if self._features is None else self._features, trace=trace)

    def _legendre(self) -> Tensor:
        """The layer's output with its slope in closed form, far cheaper than autograd on the recurrence."""
        layer = self.network.legendre
        z = layer.inputs(self._nodes)
        width, fixed = z.shape[-1], z.detach()
        table = polynomials(fixed.cpu().numpy(), width)
        slopes = np.einsum("j...k,jk->...k", table, differentiation(width, 1))
        value, slope = (as_tensor(part).to(z.device) for part in (np.einsum("k...k->...k", table), slopes))
        return layer.combined(value + slope * (z - fixed))

    def coefficients(self) -> Tensor:
        return along_axes(self._projection, self._values().mT, self._variables)

    def snapshot(self) -> list[Tensor]:
        return [tensor.detach().clone() for tensor in (*self.weights, self.network.scale)]

    def restore(self, snapshot: list[Tensor]) -> None:
        for tensor, saved in zip((*self.weights, self.network.scale), snapshot, strict=True):
            tensor.copy_(saved)

    def steer(self, target: Tensor, size: Tensor | None = None) -> Tensor:
        """Change the weights by the least-norm step that gives these coefficients, and return the result.

        Each piece's output is scaled by its `size`, (cells, unknowns), by default that of the target,
        so that rounding is relative to the values on that piece.
        """
        size = (target.abs().sum(dim=-1) if size is None else size)[:, None]
        scale = self.network.scale
        scale.copy_(torch.where((size > 4 * scale) | (size < scale / 4), size, scale))
        inverse_scale = torch.where(scale > 1e-300, 1 / scale, 0.0)
        if self._linear:
            # The output is A W h for features h, with A the product of the later layers. Only W moves.
            change = (target - self.coefficients())[..., self.reachable] * inverse_scale.mT
            first, *later = (weight for weight, _ in self.network.layers)
            if later:
                product = later[0]
                for weight in later[1:]:
                    product = weight @ product
                change = product.mT @ torch.linalg.solve_ex(product @ product.mT, change)[0]
            first += change
        else:
            to_values = as_tensor(basis(gauss(self.terms)[0], self.terms)).to(target.device)
            self._damped_fit(along_axes(to_values, target, self._variables).mT, inverse_scale)
        return self.coefficients()

    def _damped_fit(self, target: Tensor, inverse_scale: Tensor) -> None:
        """Levenberg-Marquardt in all dense weights, for a gain at which the layers are not linear."""
        dense = [tensor for layer in self.network.layers for tensor in layer]
        damping = 1e-3
        for _ in range(_DAMPED_STEPS):
            miss = ((target - self._values()) * inverse_scale).flatten(1)
            left, singular, right = torch.linalg.svd(
                self._weight_jacobian(inverse_scale), full_matrices=False
            )
            before = self.snapshot()
            while damping < 1e3:
                filtered = (miss[:, None] @ left) * (singular / (singular**2 + damping**2))[:, None]
                steps = (filtered @ right)[:, 0].split([tensor[0].numel() for tensor in dense], dim=1)
                for tensor, step in zip(dense, steps, strict=True):
                    tensor += step.view_as(tensor)
                if ((target - self._values()) * inverse_scale).norm() < miss.norm():
                    break
                self.restore(before)
                damping *= 10
            else:
                return
            damping /= 10

    def _weight_jacobian(self, inverse_scale: Tensor) -> Tensor:
        """(cells, nodes * unknowns, dense weights). A node's output depends on no other node's sums."""
        trace: list[tuple[Tensor, Tensor]] = []
        with torch.enable_grad():
            outputs = [output.sum() for output in (self._values(trace) * inverse_scale).unbind(-1)]
            slopes = [
                torch.autograd.grad(output, [sums for _, sums in trace], retain_graph=True)
                for output in outputs
            ]
        columns = []
        for index, (inputs, _) in enumerate(trace):
            slope = torch.stack([each[index] for each in slopes], dim=2)
            columns += [(slope[..., None] * inputs[:, :, None, None]).flatten(3), slope]
        return torch.cat(columns, dim=3).flatten(1, 2)
