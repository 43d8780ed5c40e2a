"""The first stage: Adam."""

import math
from typing import Any

import torch
from torch.optim.adam import adam

from ldnn_cli.training.descent import Descent
from ldnn_cli.training.log import Log

_USUAL: dict[str, Any] = {
    "beta1": 0.9,
    "beta2": 0.999,
    "weight_decay": 0.0,
    "amsgrad": False,
    "maximize": False,
    "foreach": False,
}
_FLOOR = 1e-8  # Adam's usual epsilon


def run_adam(descent: Descent, steps: int, rate: float, log: Log) -> None:
    """Take `steps` steps at a rate that falls along a half cosine, and keep the best weights."""
    if not steps:
        return
    loss, gradient = descent.evaluate()
    means, squares, count = [torch.zeros_like(gradient)], [torch.zeros_like(gradient)], [torch.zeros(())]
    floor = _FLOOR * math.sqrt(loss) if loss > 0 else 0.0  # in proportion to the gradient, which may be tiny
    with log.stage("adam", loss) as stage:
        for step in range(steps):
            if not loss > 0 or log.expired:
                break
            now = rate * (1 + math.cos(math.pi * step / steps)) / 2
            # The functional form, because the class imports torch._dynamo, which takes over a second.
            adam([descent.vector], [gradient], means, squares, [], count, lr=now, eps=floor, **_USUAL)
            loss, gradient = descent.evaluate()
            log.step(stage, loss)
        descent.return_to_best()
        stage.loss = descent.best_loss
