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
from ldnn_cli.network.stacked import StackedLDNN, joined
from ldnn_cli.operators.collocation import collocation_grids
from ldnn_cli.operators.held_switches import with_switches_held
from ldnn_cli.operators.lowered import Lowered
from ldnn_cli.operators.resting import softened
from ldnn_cli.operators.sampler import Sampler
from ldnn_cli.operators.system import System
from ldnn_cli.problem.observations import Observations
from ldnn_cli.problem.settings import Settings
from ldnn_cli.training.continuation import run_continuation
from ldnn_cli.training.damped_newton import run_damped_newton
from ldnn_cli.training.gauss_newton import (
    NewtonStep,
    Outcome,
    State,
    newton_step,
    run_gauss_newton,
)
from ldnn_cli.training.learner import Learner
from ldnn_cli.training.log import Log
from ldnn_cli.training.minimisation import minimise_residual
from ldnn_cli.training.starts import nudged, starts
from ldnn_cli.training.window import Start, Window, fineness, training_terms

_SHORTEST_STEP = 1e-4  # of a Gauss-Newton step
# Where a shorter piece is an easy way out, training gives up after this much.
_QUICK_STARTS, _QUICK_STEPS, _SHORTEST_QUICK_STEP = 2, 16, 0.06
_NEAR = 0.1  # of the unknowns
_LEAST_SCALE = 1e-150  # whose square is still a float


@dataclass(frozen=True)
class Trained:
    network: StackedLDNN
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

    def train(self, window: Window) -> Trained:
        terms, cells = training_terms(window.architecture), cell_count(window.mesh) - window.first
        network = StackedLDNN(window.architecture, cells, self._generator, self.settings.initial_scale)
        network = network if self.settings.device == "cpu" else network.to(self.settings.device)
        learner, candidates = (
            Learner(network, terms, self.log),
            starts(self.lowered, window, terms, self.log.deadline, self._start),
        )
        first = next(candidates)
        system = self._system(window, first, terms)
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
                outcome = self._stages(window, learner, system, start, step)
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
            return self._stages(window, learner, system, singular_start, step), None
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

    def _system(self, window: Window, start: Array, terms: int) -> System:
        start = start if window.warm else nudged(start)
        field = window.field(window.past.trained if window.past else None, start, terms)
        rule = fineness(self.lowered, self.settings, terms, verifying=False)
        grids = collocation_grids(self.lowered, window.mesh, window.first, terms)
        lowered = with_switches_held(
            softened(self.lowered, window.rests), window.held, sum(window.mesh[0].edge(window.first_piece))
        )
        far = window.past.far_trained if window.past else None
        return System(Sampler(lowered, field, rule, self.log.deadline), grids, window.first, far)

    def _stages(
        self, window: Window, learner: Learner, system: System, start: Array, step: NewtonStep
    ) -> Outcome:
        settings, own = self.settings, np.abs(start).sum(axis=-1)
        sizes = np.maximum(own, np.abs(start + step.correction).sum(axis=-1))
        if not learner.network.architecture.nearly_linear:  # a wild first step must not set the scale
            sizes = np.where(own > 0, own, sizes)
        learner.steer(start, sizes := self.lowered.paired(sizes), is_a_start=True)
        # The later networks of a run go straight to Gauss-Newton, if there is that stage.
        is_first = not (self.log.stages or window.past)
        if learner.network.architecture.hidden and (is_first or not settings.gauss_newton_steps):
            scale = sizes.max(axis=0).clip(min=_LEAST_SCALE)
            minimise_residual(learner, system, step, scale, self.supervision, settings, self.log)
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
