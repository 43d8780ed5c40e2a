"""The third stage where the layers are not linear: Gauss-Newton with Levenberg and Marquardt's damping.

The weights can no longer follow a whole correction F'^-1 r, so each iteration takes one damped step toward
it, and must lower it.
"""

from ldnn_cli.basis.field import magnitudes
from ldnn_cli.expression.numeric import Array
from ldnn_cli.operators.system import System
from ldnn_cli.training.gauss_newton import Outcome, State, newton_step, relative_loss, scale_of
from ldnn_cli.training.learner import Learner
from ldnn_cli.training.log import Log

_ITERATIONS_A_STEP = 12  # that each step of the setting allows, as one of them does far less
_STALE = 1e-2  # of the unknowns, by which they may move before F' is taken anew
_CLOSE = 1e-3  # verification says how close
_AT_ROUNDING, _ROUNDINGS = 1e-13, 10.0  # of the unknowns, and times what rounding moves them by
_PATIENCE = 60  # iterations in which the correction must halve


def run_damped_newton(learner: Learner, system: System, steps: int, log: Log) -> Outcome:
    coefficients = linearised_at = system.tidied(learner.coefficients())
    if (step := newton_step(system, coefficients)) is None:
        return Outcome("undefined", coefficients)
    correction = following = step.correction
    scale, sizes = scale_of(system, coefficients, correction), list[float]()

    def is_better(trial: Array) -> bool:
        nonlocal following
        assert step is not None
        following = -step.linear.solve(system.residual(system.tidied(trial)))
        return relative_loss(following, scale) < stage.loss

    with log.stage("gauss-newton", relative_loss(correction, scale)) as stage:
        while True:
            sizes.append((magnitudes(correction) / scale).max())
            settled = sizes[-1] < max(_AT_ROUNDING, _ROUNDINGS * (step.noise / scale).max())
            stalled = len(sizes) > _PATIENCE and sizes[-1] > sizes[-_PATIENCE] / 2
            if settled or stalled or len(sizes) > _ITERATIONS_A_STEP * steps or log.expired:
                break
            if moved := learner.descend(correction, 1 / scale[:, None], is_better):
                coefficients, correction = system.tidied(learner.coefficients()), following
                log.step(stage, relative_loss(correction, scale))
            elif linearised_at is coefficients:
                break
            if not moved or (magnitudes(coefficients - linearised_at) > _STALE * scale).any():
                if (step := newton_step(system, linearised_at := coefficients)) is None:
                    return Outcome("undefined", coefficients)
                correction = step.correction
                scale = scale_of(system, coefficients, correction)
            stage.loss = relative_loss(correction, scale)
    state: State = "singular" if step.singular else "trained" if settled or sizes[-1] < _CLOSE else "stalled"
    return Outcome(state, coefficients + correction, step.noise)
