"""The paper's training: Adam and then L-BFGS minimise the residual that the second network computes.

The paper's loss is the mean square of the residual r. A small r can hide a large error: in its first
experiment the inverse Jacobian F′⁻¹ amplifies by 1e4. So unless `train_points` asks for the paper's loss,
we minimise |F′⁻¹r|², which estimates the square of the error and is well conditioned near the solution.
"""

from collections.abc import Callable
from functools import partial

from ldnn_cli.basis.field import magnitudes
from ldnn_cli.expression.numeric import Array
from ldnn_cli.network.loss import Loss, Norm, mean_square, newton_norm
from ldnn_cli.network.models import LegendreBasis
from ldnn_cli.network.residual import Residual
from ldnn_cli.operators.collocation import collocation_grids
from ldnn_cli.operators.discretisation import on_grids
from ldnn_cli.operators.system import System
from ldnn_cli.problem.observations import Observations
from ldnn_cli.problem.settings import Settings
from ldnn_cli.training.adam import run_adam
from ldnn_cli.training.descent import Descent
from ldnn_cli.training.gauss_newton import NewtonStep, newton_step
from ldnn_cli.training.lbfgs import run_lbfgs
from ldnn_cli.training.learner import Learner
from ldnn_cli.training.log import Log

_HAND_OVER = 1e-4  # of the first loss: from here one step of Gauss-Newton does more than many of L-BFGS
_PLAIN_ITERATIONS = 100  # the paper's first experiment needs about so many to come near its solution
_ITERATIONS_A_ROUND, _FALL_A_ROUND = 40, 1e-6  # after either, a new Jacobian gains more than iterating does
_STALLED = 0.9  # a round that leaves this share of its loss has reached rounding, or the network's limit


def minimise_residual(
    learner: Learner,
    system: System,
    step: NewtonStep,
    scale: Array,
    data: Observations | None,
    settings: Settings,
    log: Log,
) -> None:
    """Train a network on the equations of `system`, from weights at which Newton's step is `step`.

    Each unknown is measured relative to its `scale`. `data` are known values for supervised training.
    """
    lowered, mesh, device = system.sampler.lowered, system.field.mesh, learner.network.scale.device
    grids = system.grids
    if settings.train_points:
        count = max(round(settings.train_points ** (1 / len(mesh))), max(lowered.orders + lowered.across) + 1)
        grids = collocation_grids(lowered, mesh, 0, count)
    residual = Residual(on_grids(system.sampler, grids)).to(device)
    loss = Loss(learner.series, LegendreBasis(lowered, mesh, learner.terms, device), residual, data, scale)

    def descent_on(norm: Norm) -> Descent:
        return Descent(learner.weights, partial(loss, norm))

    def weighted_by(newton: NewtonStep) -> Descent:
        return descent_on(newton_norm(newton.linear, scale, device))

    if settings.gauss_newton_steps:
        descent = descent_on(mean_square(scale)) if settings.train_points else weighted_by(step)
        distance = min(1.0, (magnitudes(step.correction) / scale).max().item())
        run_adam(descent, settings.adam_steps, settings.learning_rate * distance, log)
        run_lbfgs(descent, settings.lbfgs_steps, _HAND_OVER * distance**2, log)
        return
    # Far from the solution, F′ at the start value is a misleading weight, and no later stage would mend that.
    descent, steps = descent_on(mean_square(scale)), settings.lbfgs_steps
    run_adam(descent, settings.adam_steps, settings.learning_rate, log)
    if settings.train_points:
        run_lbfgs(descent, steps, 0.0, log)
    else:
        steps -= run_lbfgs(descent, min(steps, _PLAIN_ITERATIONS), 0.0, log)
        _reweighted_rounds(learner, system, weighted_by, steps, log)


def _reweighted_rounds(
    learner: Learner, system: System, weighted_by: Callable[[NewtonStep], Descent], steps: int, log: Log
) -> None:
    """Run L-BFGS on |F′⁻¹r|² in rounds, each with the Jacobian F′ at the weights from which it starts."""
    while steps > 0 and not log.expired and (newton := newton_step(system, learner.coefficients())):
        descent = weighted_by(newton)
        before = descent.evaluate()[0]
        steps -= run_lbfgs(descent, min(steps, _ITERATIONS_A_ROUND), _FALL_A_ROUND * before, log)
        if not descent.best_loss < _STALLED * before:
            return
