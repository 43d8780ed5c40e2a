"""What Adam and L-BFGS share: a loss on some weights, and a memory of the best weights seen."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor


class Descent:
    """Gathers the weights in one vector, which the optimisers update at a fraction of the cost."""

    def __init__(self, weights: Sequence[Tensor], loss: Callable[[], Tensor]) -> None:
        self._weights, self._loss = weights, loss
        self.vector = torch.nn.utils.parameters_to_vector(weights).detach()
        torch.nn.utils.vector_to_parameters(self.vector, weights)  # each weight is now a view of the vector
        self.best_loss, self._best = math.inf, self.vector.clone()
        self._best_gradient: Tensor | None = None

    def evaluate(self) -> tuple[float, Tensor]:
        """Return the loss and its gradient by autograd. The loss is NaN if either is not finite."""
        if self._best_gradient is not None and torch.equal(self.vector, self._best):
            return self.best_loss, self._best_gradient
        with torch.enable_grad():
            loss = self._loss()
        slopes = torch.autograd.grad(loss, self._weights)
        value, gradient = loss.item(), torch.cat([slope.reshape(-1) for slope in slopes])
        finite = math.isfinite(value + gradient.sum().item())
        if value < self.best_loss:
            self.best_loss, self._best = value, self.vector.clone()
            self._best_gradient = gradient if finite else None
        return value if finite else math.nan, gradient

    def return_to_best(self) -> None:
        self.vector.copy_(self._best)
