"""Put values that were computed in NumPy into torch's graph, given how they depend on some tensors."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ldnn_cli.expression.numeric import Array
from ldnn_cli.network.functions import as_array

# A tensor that values depend on, and the map from a gradient in the values to the gradient in that tensor.
Dependence = tuple[Tensor, Callable[[Array], Array]]


class _Attached(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, values: Array, pullbacks: Sequence[Callable[[Array], Array]], *inputs: Tensor
    ) -> Tensor:
        ctx.pullbacks, ctx.inputs = pullbacks, [(each.shape, each.dtype, each.device) for each in inputs]
        return torch.tensor(values, device=inputs[0].device)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        wanted = zip(ctx.pullbacks, ctx.inputs, ctx.needs_input_grad[2:], strict=True)
        found = (
            torch.tensor(pullback(as_array(gradient)), dtype=dtype, device=device).reshape(shape)
            if needed
            else None
            for pullback, (shape, dtype, device), needed in wanted
        )
        return None, None, *found


def attached(values: Array, dependences: Sequence[Dependence]) -> Tensor:
    """Return `values` as a tensor that can be differentiated once. Gradients are computed only when asked
    for.
    """
    tensors, pullbacks = zip(*dependences, strict=True)
    found: Tensor = _Attached.apply(values, pullbacks, *tensors)  # type: ignore[no-untyped-call]
    return found


def products(gradient: Array, derivative: Array) -> Array:
    """Return the terms of a vector-Jacobian product, in torch's convention for complex values.

    A value that does not enter the loss adds nothing, even if its derivative is NaN.
    """
    return np.where(gradient == 0, 0.0, (np.conj(gradient) * derivative).real)
