"""Adam and L-BFGS from torch, on a loss whose gradient autograd gives."""

import inspect
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.optim.adam import adam

from ldnn_cli.collocation.newton.context import Context, Stage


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


_USUAL: dict[str, Any] = {
    "beta1": 0.9,
    "beta2": 0.999,
    "weight_decay": 0.0,
    "amsgrad": False,
    "maximize": False,
    "foreach": False,
}
_FLOOR = 1e-8  # Adam's usual epsilon


def run_adam(descent: Descent, steps: int, rate: float, context: Context) -> None:
    """Take `steps` steps at a rate that falls along a half cosine, and keep the best weights."""
    if not steps:
        return
    loss, gradient = descent.evaluate()
    means, squares, count = [torch.zeros_like(gradient)], [torch.zeros_like(gradient)], [torch.zeros(())]
    floor = _FLOOR * math.sqrt(loss) if loss > 0 else 0.0  # in proportion to the gradient, which may be tiny
    with context.log.stage("adam", loss) as stage:
        for step in range(steps):
            if not loss > 0 or context.clock.expired:
                break
            now = rate * (1 + math.cos(math.pi * step / steps)) / 2
            # The functional form, because the class imports torch._dynamo, which takes over a second.
            adam([descent.vector], [gradient], means, squares, [], count, lr=now, eps=floor, **_USUAL)
            loss, gradient = descent.evaluate()
            context.log.step(stage, loss)
        descent.return_to_best()
        stage.loss = descent.best_loss


_ROUND = 250  # iterations between two looks at the progress
_STALLED = 0.995  # a round must bring the loss below this share of what it was
_FIRST_EVALUATIONS = 25
_HISTORY = 60
# torch drops a curvature pair when y.s < 1e-10, whatever the loss's size, so the loss is scaled up.
_SCALED_LOSS = 1e30
_LEAST_LOSS = 1e-270  # below, that factor would overflow
# torch's line search gives up on an interval shorter than 1e-9, so it sees the weights' change in this unit.
_WEIGHT_UNIT = 1e-8


class _Lbfgs(torch.optim.LBFGS):
    def add_param_group(self, param_group: dict[str, Any]) -> None:
        # Its decorator only matters under torch.compile, and spends over a second importing torch._dynamo.
        inspect.unwrap(torch.optim.Optimizer.add_param_group)(self, param_group)


class _StopError(Exception):
    """Leaves the optimiser's own loop, whose line search cannot handle a loss that is not finite."""


def run_lbfgs(descent: Descent, steps: int, enough: float, context: Context) -> int:
    """Iterate `steps` times, or until the loss stalls or falls below `enough`, and keep the best weights.

    Returns the number of iterations that were taken.
    """
    if not steps:
        return 0
    initial = descent.best_loss if math.isfinite(descent.best_loss) else descent.evaluate()[0]
    with context.log.stage("lbfgs", initial) as stage:
        last = stage.steps + steps
        with suppress(_StopError):
            # A stall is often only a stale memory of the curvature, which a fresh start clears.
            while stage.steps < last and _LEAST_LOSS < (before := descent.best_loss) < math.inf:
                _until_stalled(descent, last, enough, stage, context)
                descent.return_to_best()
                if descent.best_loss > _STALLED * before:
                    break
        descent.return_to_best()
        stage.loss = descent.best_loss
    return steps - (last - stage.steps)


def _until_stalled(descent: Descent, last: int, enough: float, stage: Stage, context: Context) -> None:
    start, change = descent.vector.clone(), torch.zeros_like(descent.vector)
    optimiser = _Lbfgs(
        [change], history_size=_HISTORY, tolerance_grad=0, tolerance_change=0, line_search_fn="strong_wolfe"
    )
    state, first, factor = optimiser.state[change], stage.steps, _SCALED_LOSS / descent.best_loss

    def closure() -> float:
        torch.add(start, change, alpha=_WEIGHT_UNIT, out=descent.vector)
        loss, gradient = descent.evaluate()
        if (new := first + state["n_iter"] - stage.steps) > 0:
            context.log.step(stage, descent.best_loss, new)
        if not loss > enough or context.clock.expired:
            raise _StopError
        change.grad = gradient * (factor * _WEIGHT_UNIT)
        return loss * factor

    # torch's first trial step is lr*g/max(1, |g|₁). The step 2*loss*g/|g|² would bring a square to zero.
    loss, gradient = descent.evaluate()
    gradient = gradient * (factor * _WEIGHT_UNIT)
    length = 2 * loss * factor / (gradient.square().sum().item() or math.inf)
    rate = length * max(1.0, gradient.abs().sum().item())
    optimiser.param_groups[0].update(lr=rate, max_iter=1, max_eval=_FIRST_EVALUATIONS)
    optimiser.step(closure)  # type: ignore[no-untyped-call]
    while stage.steps < last:
        before, count = descent.best_loss, min(_ROUND, last - stage.steps)
        optimiser.param_groups[0].update(lr=1.0, max_iter=count, max_eval=2 * count + 5)
        optimiser.step(closure)  # type: ignore[no-untyped-call]
        if descent.best_loss > _STALLED * before:
            return
