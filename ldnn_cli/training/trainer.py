"""Train one window: Adam, then L-BFGS, then Gauss-Newton, with fallbacks."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from ldnn_cli.basis.field import largest, magnitudes
from ldnn_cli.basis.mesh import cell_count
from ldnn_cli.expression.numeric import Array
from ldnn_cli.network.ldnn import LDNN, joined
from ldnn_cli.operators.collocation import collocation_grids
from ldnn_cli.operators.held_switches import with_switches_held
from ldnn_cli.operators.lowered import Lowered
from ldnn_cli.operators.resting import softened
from ldnn_cli.operators.sampler import Sampler
from ldnn_cli.operators.system import System
from ldnn_cli.problem.observations import Observations
from ldnn_cli.problem.settings import Settings
from ldnn_cli.training.adam import run_adam
from ldnn_cli.training.continuation import run_continuation
from ldnn_cli.training.damped_newton import run_damped_newton
from ldnn_cli.training.descent import Descent, Loss
from ldnn_cli.training.gauss_newton import (
    NewtonStep,
    Outcome,
    State,
    newton_step,
    relative_loss,
    run_gauss_newton,
)
from ldnn_cli.training.lbfgs import run_lbfgs
from ldnn_cli.training.learner import Learner
from ldnn_cli.training.log import Log
from ldnn_cli.training.paper_loss import data_term, mean_square
from ldnn_cli.training.starts import nudged, starts
from ldnn_cli.training.window import Start, Window, fineness, training_terms

_HAND_OVER = 1e-4  # of the first loss: from here one step of Gauss-Newton does more than many of L-BFGS
_SHORTEST_STEP = 1e-4  # of a Gauss-Newton step
# Where a shorter piece is an easy way out, training gives up after this much.
_QUICK_STARTS, _QUICK_STEPS, _SHORTEST_QUICK_STEP = 2, 16, 0.06
_NEAR = 0.1  # of the unknowns
_LATER_SHARE = 20  # networks after a run's first take this fraction of its Adam and L-BFGS steps
_LEAST_SCALE = 1e-150  # whose square is still a float


@dataclass(frozen=True)
class Trained:
    network: LDNN
    state: State
    corrected: Array
    continued_to: float | None = None  # where continuation stopped short
    divergent: bool = False
    undefined_at: float | None = None
    noise: Array | None = None  # how far rounding moves each unknown
    paired: Callable[[Array], Array] = np.asarray

    @property
    def sizes(self) -> Array:
        return self.paired(largest(self.corrected, self.network.architecture.variables))

    def leading(self, cells: int) -> "Trained":
        return replace(self, network=joined([(self.network, cells)]), corrected=self.corrected[:cells])


class Trainer:
    def __init__(
        self,
        lowered: Lowered,
        settings: Settings,
        log: Log,
        supervision: Observations | None,
        start: Start | None = None,
    ) -> None:
        self._start = start
        self.lowered, self.settings, self.log, self.supervision = lowered, settings, log, supervision
        self._generator = torch.Generator().manual_seed(settings.seed)
        self._descents = 0

    def train(self, window: Window) -> Trained:
        terms, cells = training_terms(window.architecture), cell_count(window.mesh) - window.first
        network = LDNN(window.architecture, cells, self._generator)
        network = network if self.settings.device == "cpu" else network.to(self.settings.device)
        learner, candidates = (
            Learner(network, terms, self.log),
            starts(self.lowered, window, terms, self.log.deadline, self._start),
        )
        first = next(candidates)
        system = self._system(window, first, terms, terms)
        outcome, continued_to = self._best_attempt(window, learner, system, chain([first], candidates))
        divergent = bool(system.divergent)
        if outcome:
            return Trained(
                network,
                outcome.state,
                outcome.corrected,
                continued_to,
                divergent,
                noise=outcome.noise,
                paired=self.lowered.paired,
            )
        finite = np.isfinite(system.residual(learner.steer(first)))
        bad = system.positions[~finite[: len(system.positions)]]
        return Trained(network, "undefined", first, None, divergent, bad.min() if len(bad) else None)

    def _best_attempt(
        self, window: Window, learner: Learner, system: System, candidates: Iterable[Array]
    ) -> tuple[Outcome | None, float | None]:
        """The first start that leads to a solution, or else the first failure; and continuation's reach."""
        failed: tuple[Outcome, list[Tensor]] | None = None
        continued_to, singular_start = None, None
        for index, start in enumerate(candidates):
            step = newton_step(system, start, regularised=False)
            if step and step.singular:
                singular_start = start if singular_start is None else singular_start
            elif step:
                outcome = self._stages(window, learner, system, start, step, bool(window.warm and not index))
                if outcome.state != "trained" and not failed and self._may_continue(window):
                    outcome, continued_to = self._continued(learner, system, start, outcome)
                if outcome.state == "trained" or not (
                    window.thorough or (outcome.state == "undefined" and index < _QUICK_STARTS)
                ):
                    return outcome, continued_to
                failed = failed or (outcome, learner.snapshot())
            if self.log.expired or (step and self.lowered.linear):  # that is the same from any start
                break
        if failed:
            learner.restore(failed[1])
            return failed[0], continued_to
        if singular_start is not None and (step := newton_step(system, singular_start)):
            return self._stages(window, learner, system, singular_start, step, warm=False), None
        return None, None

    def _may_continue(self, window: Window) -> bool:
        """Switching the integrals on forgets the start value, which a study's start must not be."""
        lowered = self.lowered
        suits = lowered.numbers or not (self._start or lowered.linear or all(lowered.first_kind))
        return bool(window.thorough and suits)

    def _continued(
        self, learner: Learner, system: System, start: Array, failed: Outcome
    ) -> tuple[Outcome, float | None]:
        near, reached = run_continuation(system, start, self.log)
        if near is None:
            outcome = Outcome("stalled", failed.corrected) if reached else failed
            return outcome, None if system.numbers else reached
        learner.steer(near, is_a_start=True)
        steps = self.settings.gauss_newton_steps
        if not learner.network.architecture.nearly_linear:
            return run_damped_newton(learner, system, steps, self.log), None
        return run_gauss_newton(learner, system, steps, _SHORTEST_STEP, self.log), None

    def _system(self, window: Window, start: Array, terms: int, points: int) -> System:
        start = start if window.warm else nudged(start)
        field = window.field(window.past.trained if window.past else None, start, terms)
        rule = fineness(self.lowered, self.settings, terms, verifying=False)
        grids = collocation_grids(self.lowered, window.mesh, window.first, points)
        lowered = with_switches_held(
            softened(self.lowered, window.rests), window.held, sum(window.mesh[0].edge(window.first_piece))
        )
        far = window.past.far_trained if window.past else None
        return System(Sampler(lowered, field, rule, self.log.deadline), grids, window.first, far)

    def _stages(
        self, window: Window, learner: Learner, system: System, start: Array, step: NewtonStep, warm: bool
    ) -> Outcome:
        settings, own = self.settings, np.abs(start).sum(axis=-1)
        sizes = np.maximum(own, np.abs(start + step.correction).sum(axis=-1))
        if not learner.network.architecture.nearly_linear:  # a wild first step must not set the scale
            sizes = np.where(own > 0, own, sizes)
        learner.steer(start, sizes := self.lowered.paired(sizes), is_a_start=True)
        # A warm network continues one that has been through both of the first stages.
        if learner.network.architecture.hidden and not (warm and settings.gauss_newton_steps):
            share = _LATER_SHARE if self._descents and settings.gauss_newton_steps else 1
            self._descents += 1
            scale = sizes.max(axis=0).clip(min=_LEAST_SCALE)
            descent = Descent(learner.weights, self._loss(window, learner, system, start, step, scale))
            distance = min(1.0, (magnitudes(step.correction) / scale).max().item())
            rate = settings.learning_rate * (distance if settings.gauss_newton_steps else 1.0)
            run_adam(descent, -(-settings.adam_steps // share), rate, self.log)
            run_lbfgs(
                descent,
                -(-settings.lbfgs_steps // share),
                _HAND_OVER * distance**2 * bool(settings.gauss_newton_steps),
                self.log,
            )
        if not settings.gauss_newton_steps:
            return Outcome("singular" if step.singular else "trained", learner.coefficients())
        outcome = self._third_stage(window, learner, system, start, step, sizes)
        cut_short = outcome.state == "stalled" and not settings.trains_to_the_end
        return Outcome("trained", outcome.corrected) if cut_short else outcome

    def _third_stage(
        self, window: Window, learner: Learner, system: System, start: Array, step: NewtonStep, sizes: Array
    ) -> Outcome:
        steps, shortest = self.settings.gauss_newton_steps, _SHORTEST_STEP
        if not learner.network.architecture.nearly_linear:
            return run_damped_newton(learner, system, steps, self.log)
        if not window.thorough:
            steps, shortest = min(steps, _QUICK_STEPS), _SHORTEST_QUICK_STEP
        # In two variables a factorisation is most of the work, and the start's serves if little has changed.
        near = self.lowered.linear or (magnitudes(step.correction) < _NEAR * sizes.max(axis=0)).all()
        earlier = step if len(window.mesh) > 1 and near and start.any() else None
        return run_gauss_newton(learner, system, steps, shortest, self.log, earlier)

    def _loss(
        self, window: Window, learner: Learner, system: System, start: Array, step: NewtonStep, scale: Array
    ) -> Loss:
        """The residual under Gauss-Newton's weights, or with `train_points` the paper's mean square."""
        points = self.settings.train_points
        if points:
            per_variable = max(
                round(points ** (1 / len(window.mesh))), max(self.lowered.orders + self.lowered.across) + 1
            )
            system = self._system(window, start, learner.terms, per_variable)
        misfit, linear = (
            data_term(self.supervision, window, learner.terms, scale),
            step.linear.for_many_solves(),
        )

        def loss() -> tuple[float, list[Tensor]]:
            coefficients, through_network = learner.with_gradient()
            residual, through_operators = system.with_gradient(coefficients)
            if points:
                value, slope = mean_square(residual, scale.max())
            else:
                error = linear.solve(residual)
                value = relative_loss(error, scale)
                slope = linear.pull_back(2 / len(error) * (error / scale[:, None]) / scale[:, None])
            gradient = through_operators(slope)
            return value + (misfit(coefficients, gradient) if misfit else 0.0), through_network(gradient)

        return loss
