"""When Gauss-Newton fails from the start value: switch the integrals on little by little."""

from ldnn_cli.operators.system import System
from ldnn_cli.training.gauss_newton import Outcome, run_gauss_newton
from ldnn_cli.training.learner import Learner
from ldnn_cli.training.log import Log

_SMALLEST_STRIDE = 2e-3
_MOST_STRIDES = 80


def run_continuation(learner: Learner, system: System, steps: int, log: Log) -> tuple[Outcome, float]:
    """Follow the solution as a factor on the integrals goes from 0 to 1. Returns how far it got."""
    reached, stride = 0.0, 0.125
    try:
        system.strength = 0.0
        outcome = run_gauss_newton(learner, system, steps, 1e-4, log)
        if outcome.state != "trained":
            return outcome, 0.0
        for _ in range(_MOST_STRIDES):
            if reached == 1 or stride < _SMALLEST_STRIDE * max(reached, 1e-6) or log.expired:
                break
            before, system.strength = learner.snapshot(), min(1.0, reached + stride)
            attempt = run_gauss_newton(learner, system, min(steps, 12), 0.5, log)
            if attempt.state == "trained":
                outcome, reached, stride = attempt, system.strength, 2 * stride
            else:
                learner.restore(before)
                stride /= 4
    finally:
        system.strength = 1.0
    return outcome if reached == 1 else Outcome("stalled", outcome.corrected), reached
