"""Train one window: Adam, then L-BFGS, then Gauss-Newton, with fallbacks."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from ldnn_cli.basis.anchored import Anchored
from ldnn_cli.basis.field import ripple
from ldnn_cli.basis.interpolation import Reader, as_tensor
from ldnn_cli.basis.mesh import Axis, cell_count
from ldnn_cli.expression.numeric import Array
from ldnn_cli.network.ldnn import LDNN
from ldnn_cli.operators.collocation import collocation_grids
from ldnn_cli.operators.linearised import magnitudes
from ldnn_cli.operators.lowering import Lowered
from ldnn_cli.operators.sampler import Sampler
from ldnn_cli.operators.system import System
from ldnn_cli.problem.settings import Settings
from ldnn_cli.problem.tables import Observations
from ldnn_cli.training.adam import run_adam
from ldnn_cli.training.continuation import run_continuation
from ldnn_cli.training.descent import Descent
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
from ldnn_cli.training.starts import starts
from ldnn_cli.training.window import Window, fineness, training_terms

_HAND_OVER = 1e-10  # of the first loss: from here one step of Gauss-Newton does more than many of L-BFGS
_LATER_SHARE = 10  # networks after a run's first take this fraction of its Adam and L-BFGS steps


@dataclass(frozen=True)
class Trained:
    network: LDNN
    state: State
    corrected: Array
    continued_to: float | None = None  # where continuation stopped short
    divergent: bool = False
    undefined_at: float | None = None


class Trainer:
    def __init__(
        self, lowered: Lowered, settings: Settings, log: Log, supervision: Observations | None
    ) -> None:
        self.lowered, self.settings, self.log, self.supervision = lowered, settings, log, supervision
        self._generator = torch.Generator().manual_seed(settings.seed)
        self._descents = 0

    def train(self, window: Window) -> Trained:
        terms, cells = training_terms(window.architecture), cell_count(window.mesh) - window.first
        network = LDNN(window.architecture, cells, self._generator).to(self.settings.device)
        learner, candidates = Learner(network, terms), starts(self.lowered, window, terms, self.log.deadline)
        first = next(candidates)
        system = self._system(window, first, terms, terms)
        outcome, continued_to = self._best_attempt(window, learner, system, chain([first], candidates))
        divergent = bool(system.divergent)
        if outcome:
            return Trained(network, outcome.state, outcome.corrected.cpu().numpy(), continued_to, divergent)
        finite = system.residual(learner.steer(as_tensor(first, system.device))).isfinite().cpu().numpy()
        bad = system.positions[~finite[: len(system.positions)]]
        return Trained(network, "undefined", first, None, divergent, bad.min() if len(bad) else None)

    def _best_attempt(
        self, window: Window, learner: Learner, system: System, candidates: Iterable[Array]
    ) -> tuple[Outcome | None, float | None]:
        """The first start that leads to a solution, or else the first failure; and continuation's reach."""
        failed: tuple[Outcome, list[Tensor]] | None = None
        continued_to, singular_start = None, None
        for index, start in enumerate(candidates):
            step = newton_step(system, as_tensor(start, system.device), regularised=False)
            if step and step.singular:
                singular_start = start if singular_start is None else singular_start
            elif step:
                outcome = self._stages(window, learner, system, start, step, bool(window.warm and not index))
                may_continue = window.thorough and not (
                    failed or self.lowered.linear or all(self.lowered.first_kind)
                )
                if outcome.state != "trained" and may_continue:
                    learner.steer(as_tensor(start, system.device))
                    steps = self.settings.gauss_newton_steps
                    outcome, continued_to = run_continuation(learner, system, steps, self.log)
                if outcome.state == "trained" or not window.thorough:
                    return outcome, continued_to
                failed = failed or (outcome, learner.snapshot())
            if self.log.expired or (
                step and self.lowered.linear
            ):  # a linear equation is the same from any start
                break
        if failed:
            learner.restore(failed[1])
            return failed[0], continued_to
        if singular_start is not None and (
            step := newton_step(system, as_tensor(singular_start, system.device))
        ):
            return self._stages(window, learner, system, singular_start, step, warm=False), None
        return None, None

    def _system(self, window: Window, start: Array, terms: int, points: int) -> System:
        if not window.warm:
            # Quadrature follows the integrand at the start value. A nudge keeps that from being zero.
            size = np.abs(start).sum(axis=-1, keepdims=True)
            start = start + np.where(size > 0, 1e-6 * size, 1e-3) * ripple(start.shape[-1])
        field = window.field(window.past.trained if window.past else None, start, terms)
        rule = fineness(self.lowered, self.settings, terms, verifying=False)
        grids = collocation_grids(self.lowered, window.mesh, window.first, points)
        return System(
            Sampler(self.lowered, field, rule, self.log.deadline), grids, window.first, self.settings.device
        )

    def _stages(
        self, window: Window, learner: Learner, system: System, start: Array, step: NewtonStep, warm: bool
    ) -> Outcome:
        settings, target = self.settings, as_tensor(start, self.settings.device)
        sizes = torch.maximum(target.abs().sum(dim=-1), (target + step.correction).abs().sum(dim=-1))
        if not learner.network.architecture.nearly_linear:  # a wild first step must not set the scale
            sizes = torch.where(target.any(dim=-1), target.abs().sum(dim=-1), sizes)
        learner.steer(target, sizes)
        # A warm network continues one that has been through both of the first stages.
        if learner.network.architecture.hidden and not (warm and settings.gauss_newton_steps):
            share = _LATER_SHARE if self._descents and settings.gauss_newton_steps else 1
            self._descents += 1
            scale = sizes.amax(dim=0).clamp(min=1e-150)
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
        shortest = 1e-4 if window.thorough else 0.06
        outcome = run_gauss_newton(learner, system, settings.gauss_newton_steps, shortest, self.log)
        cut_short = outcome.state == "stalled" and not settings.trains_to_the_end
        return Outcome("trained", outcome.corrected) if cut_short else outcome

    def _loss(
        self, window: Window, learner: Learner, system: System, start: Array, step: NewtonStep, scale: Tensor
    ) -> Callable[[], Tensor]:
        """The residual under Gauss-Newton's weights, or with `train_points` the paper's mean square."""
        points = self.settings.train_points
        if points:
            per_variable = max(round(points ** (1 / len(window.mesh))), max(self.lowered.orders) + 1)
            system = self._system(window, start, learner.terms, per_variable)
        misfit = self._misfit(window, learner.terms, scale)

        def loss() -> Tensor:
            coefficients = learner.coefficients()
            residual = system.residual(coefficients)
            value = (
                (residual / scale.max()).square().mean()
                if points
                else relative_loss(step.linear.solve(residual), scale)
            )
            return value + misfit(coefficients) if misfit else value

        return loss

    def _misfit(self, window: Window, terms: int, scale: Tensor) -> Callable[[Tensor], Tensor] | None:
        """The paper's data term, over the observations that fall in the window."""
        data, device = self.supervision, self.settings.device
        if data is None:
            return None
        mesh = [Axis.of(window.mesh[0].edges()[window.first :]), *window.mesh[1:]]
        inside = (data.points[:, 0] >= mesh[0].anchors[0]) & (data.points[:, 0] <= mesh[0].anchors[-1])
        if not inside.any():
            return None
        reader = Reader(
            mesh, [Anchored(column[:, None]) for column in data.points[inside].T], terms, device=device
        )
        unknown, values = (
            as_tensor(data.unknown[inside, None], device),
            as_tensor(data.values[inside, None], device),
        )

        def misfit(coefficients: Tensor) -> Tensor:
            predicted = torch.cat([reader(series) for series in coefficients.unbind(1)], dim=1).gather(
                1, unknown
            )
            return ((predicted - values) / scale[unknown]).square().mean()

        return misfit
