"""Solve the collocation equations on one window, from one start value after another until one succeeds."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import chain

import numpy as np

from ldnn_cli.collocation.basis.field import magnitudes
from ldnn_cli.collocation.basis.mesh import cell_count
from ldnn_cli.collocation.events.extinction import softened
from ldnn_cli.collocation.events.switches import with_switches_frozen
from ldnn_cli.collocation.newton.context import Context
from ldnn_cli.collocation.newton.continuation import run_continuation
from ldnn_cli.collocation.newton.gauss_newton import (
    NewtonStep,
    Trained,
    Trainer,
    Trainers,
    newton_step,
)
from ldnn_cli.collocation.newton.starts import nudged, starts
from ldnn_cli.collocation.newton.window import Start, Window, fineness
from ldnn_cli.collocation.operators.collocation import collocation_grids
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.collocation.operators.sampler import Sampler
from ldnn_cli.collocation.operators.system import System
from ldnn_cli.expression.numeric import Array
from ldnn_cli.problem.settings import Settings

_SHORTEST_STEP = 1e-4  # of a Gauss-Newton step
# Where a shorter piece is an easy way out, training gives up after this much.
_QUICK_STARTS, _QUICK_STEPS, _SHORTEST_QUICK_STEP = 2, 16, 0.06
_NEAR = 0.1  # of the unknowns
_LARGE = 1000  # rows
_LEAST_SCALE = 1e-150  # whose square is still a float


class WindowSolver:
    """Solves the collocation equations of a window with a new trainer, which is an LDNN or a plain series."""

    def __init__(
        self,
        lowered: Lowered,
        settings: Settings,
        context: Context,
        trainers: Trainers,
        start: Start | None = None,
    ) -> None:
        self.lowered, self.settings, self.context = lowered, settings, context
        self._trainers, self._start = trainers, start

    def solve(self, window: Window) -> Trained:
        """Build the system, with a quadrature adapted to the first start value, and solve it."""
        trainer = self._trainers(window.space, cell_count(window.mesh) - window.first)
        terms = trainer.terms
        candidates = starts(self.lowered, window, terms, self.context.clock.deadline, self._start)
        first = next(candidates)
        system = self._system(window, first, terms)
        divergent = bool(system.divergent)
        if outcome := self._best_attempt(window, trainer, system, chain([first], candidates)):
            return replace(outcome, divergent=divergent)
        finite = np.isfinite(system.residual(trainer.fit(first)))
        bad = system.positions[~finite[: len(system.positions)]]
        where = bad.min() if len(bad) else None
        return Trained(trainer.result(), "undefined", first, divergent=divergent, undefined_at=where)

    def _best_attempt(
        self, window: Window, trainer: Trainer, system: System, candidates: Iterable[Array]
    ) -> Trained | None:
        """Return the first outcome that is a solution, or else the first failure.

        A start at which the Jacobian is singular is kept for last, as the equation may be regular elsewhere.
        """
        failed: Trained | None = None
        singular_start = None
        for index, start in enumerate(candidates):
            step = newton_step(system, start, regularised=False)
            if step and step.singular:
                singular_start = start if singular_start is None else singular_start
            elif step:
                outcome = self._stages(window, trainer, system, start, step)
                if outcome.state != "trained" and not failed and self._may_continue(window):
                    outcome = self._continued(trainer, system, start, outcome)
                if outcome.state == "trained" or not (
                    window.thorough or (outcome.state == "undefined" and index < _QUICK_STARTS)
                ):
                    return outcome
                failed = failed or outcome
            if self.context.clock.expired or (
                step and self.lowered.linear
            ):  # that is the same from any start
                break
        if not failed and singular_start is not None and (step := newton_step(system, singular_start)):
            return self._stages(window, trainer, system, singular_start, step)
        return failed

    def _may_continue(self, window: Window) -> bool:
        """Return whether a homotopy may be tried. It forgets the start value, so it must not follow one that
        a study chose.
        """
        lowered = self.lowered
        suits = lowered.parameter_count or not (self._start or lowered.linear or all(lowered.first_kind))
        return bool(window.thorough and suits)

    def _continued(self, trainer: Trainer, system: System, start: Array, failed: Trained) -> Trained:
        """Reach the equation by a homotopy after Gauss-Newton has failed, and finish with Gauss-Newton."""
        near, reached = run_continuation(system, start, self.context)
        if near is None:
            outcome = replace(failed, state="stalled", noise=None) if reached else failed
            return replace(outcome, continued_to=None if system.parameter_count else reached)
        trainer.fit(near, is_a_start=True)
        return trainer.gauss_newton(system, self.settings.gauss_newton_steps, _SHORTEST_STEP)

    def _system(self, window: Window, start: Array, terms: int) -> System:
        """Discretise the equations on the window."""
        start = start if window.warm else nudged(start)
        field = window.field(window.past.trained if window.past else None, start, terms)
        rule = fineness(self.lowered, self.settings, terms, estimating=False)
        grids = collocation_grids(self.lowered, window.mesh, window.first, terms)
        lowered = with_switches_frozen(
            softened(self.lowered, window.extinctions),
            window.frozen,
            sum(window.mesh[0].edge(window.first_piece)),
        )
        far = window.past.far_trained if window.past else None
        return System(Sampler(lowered, field, rule, self.context.clock.deadline), grids, window.first, far)

    def _stages(
        self, window: Window, trainer: Trainer, system: System, start: Array, step: NewtonStep
    ) -> Trained:
        """Fit the trainer to the start value, run Adam and L-BFGS if it is the first of the run, and then
        Gauss-Newton.
        """
        settings, start_sizes = self.settings, np.abs(start).sum(axis=-1)
        sizes = np.maximum(start_sizes, np.abs(start + step.correction).sum(axis=-1))
        if not trainer.space.polynomial:  # a wild first step must not set the scale
            sizes = np.where(start_sizes > 0, start_sizes, sizes)
        trainer.fit(start, sizes := self.lowered.paired(sizes), is_a_start=True)
        # The later networks of a run and warm starts go straight to Gauss-Newton, if there is that stage.
        is_first = not (self.context.log.stages or window.past or (self._start and self._start.is_warm))
        if is_first or not settings.gauss_newton_steps:
            scale = sizes.max(axis=0).clip(min=_LEAST_SCALE)
            trainer.minimise_residual(system, step, scale)
        if not settings.gauss_newton_steps:
            return Trained(
                trainer.result(), "singular" if step.singular else "trained", trainer.coefficients()
            )
        outcome = self._third_stage(window, trainer, system, start, step, sizes)
        cut_short = outcome.state == "stalled" and not settings.trains_to_the_end
        return replace(outcome, state="trained", noise=None) if cut_short else outcome

    def _third_stage(
        self, window: Window, trainer: Trainer, system: System, start: Array, step: NewtonStep, sizes: Array
    ) -> Trained:
        """Run Gauss-Newton, with little patience where a shorter step of a march is an easy way out."""
        steps, shortest = self.settings.gauss_newton_steps, _SHORTEST_STEP
        if not window.thorough:
            steps, shortest = min(steps, _QUICK_STEPS), _SHORTEST_QUICK_STEP
        # The start's Jacobian serves if little has changed. A large one is most of the work, and is always
        # tried.
        near = self.lowered.linear or (magnitudes(step.correction) < _NEAR * sizes.max(axis=0)).all()
        earlier = step if (near or system.size > _LARGE) and start.any() else None
        return trainer.gauss_newton(system, steps, shortest, earlier)
