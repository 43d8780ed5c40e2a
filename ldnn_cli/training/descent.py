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

    def evaluate(self) -> tuple[float, Tensor]:
        """The loss and its gradient at the present weights. The loss is NaN if either is not finite."""
        with torch.enable_grad():
            loss = self._loss()
            slopes = torch.autograd.grad(loss, self._weights, materialize_grads=True)
        value, gradient = loss.item(), torch.cat([slope.reshape(-1) for slope in slopes])
        if value < self.best_loss:
            self.best_loss, self._best = value, self.vector.clone()
        return value if math.isfinite(value + gradient.sum().item()) else math.nan, gradient

    def return_to_best(self) -> None:
        self.vector.copy_(self._best)
