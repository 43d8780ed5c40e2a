"""The second stage: torch's L-BFGS."""

import inspect
import math
from contextlib import suppress
from typing import Any

import torch

from ldnn_cli.training.descent import Descent
from ldnn_cli.training.log import Log

_ROUND = 250  # iterations between two looks at the progress
_STALLED = 0.995  # a round must bring the loss below this share of what it was
_HISTORY = 50
# torch drops a curvature pair when y.s < 1e-10, whatever the loss's size, so the loss is scaled up.
_SCALED_LOSS = 1e12


class _Lbfgs(torch.optim.LBFGS):
    def add_param_group(self, param_group: dict[str, Any]) -> None:
        # Its decorator only matters under torch.compile, and imports torch._dynamo, which takes over a second.
        inspect.unwrap(torch.optim.Optimizer.add_param_group)(self, param_group)


class _StopError(Exception):
    """Leaves the optimiser's own loop, whose line search cannot handle a loss that is not finite."""


def run_lbfgs(descent: Descent, steps: int, enough: float, log: Log) -> None:
    """Iterate `steps` times, or until the loss stalls or falls below `enough`, and keep the best weights."""
    if not steps:
        return
    initial = descent.best_loss if math.isfinite(descent.best_loss) else descent.evaluate()[0]
    optimiser = _Lbfgs(
        [descent.vector],
        history_size=_HISTORY,
        tolerance_grad=0,
        tolerance_change=0,
        line_search_fn="strong_wolfe",
    )
    state, counted = optimiser.state[descent.vector], 0

    def closure() -> float:
        nonlocal counted
        loss, gradient = descent.evaluate()
        if state["n_iter"] > counted:
            log.step(stage, descent.best_loss, state["n_iter"] - counted)
            counted = state["n_iter"]
        if not loss > enough or log.expired:
            raise _StopError
        descent.vector.grad = gradient * (_SCALED_LOSS / initial)
        return loss * (_SCALED_LOSS / initial)

    with log.stage("lbfgs", initial) as stage:
        with suppress(_StopError):
            for done in range(0, steps if 1e-280 < initial < math.inf else 0, _ROUND):
                before, count = descent.best_loss, min(_ROUND, steps - done)
                optimiser.param_groups[0].update(max_iter=count, max_eval=2 * count + 5)
                optimiser.step(closure)
                if descent.best_loss > _STALLED * before:
                    break
        descent.return_to_best()
        stage.loss = descent.best_loss
