"""How a solution moves with one parameter, whatever that parameter's units and present value.

By the implicit function theorem dy/dp = -F'^-1 dF/dp, so one factorisation of F' serves all parameters. dF/dp
is a central difference. Its step is found by its effect on y, since a value of 0 or 1e-13 says nothing of the
scale on which the parameter acts.

That needs the nearby problem to have the same discretisation. Where it has not, because the parameter moves
the domain, a breakpoint or a singular weight, the nearby problem is solved instead.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ldnn_cli.collocation.basis.field import Field, magnitudes, peak, relative, resized
from ldnn_cli.collocation.basis.legendre import EPS
from ldnn_cli.collocation.basis.mesh import cell_count
from ldnn_cli.collocation.events.thresholds import has_jump_events
from ldnn_cli.collocation.newton.gauss_newton import newton_step
from ldnn_cli.collocation.newton.window import fineness, too_large
from ldnn_cli.collocation.operators.breakpoints import find_edges
from ldnn_cli.collocation.operators.collocation import collocation_grids
from ldnn_cli.collocation.operators.linearised import Linearised
from ldnn_cli.collocation.operators.lowering import lower
from ldnn_cli.collocation.operators.sampler import Sampler
from ldnn_cli.collocation.operators.system import System
from ldnn_cli.collocation.quadrature.rule import TooLargeError
from ldnn_cli.expression.generated_names import as_numbers, whole_name
from ldnn_cli.expression.numeric import Array
from ldnn_cli.files.errors import ProblemError
from ldnn_cli.problem.loading import at_values, stepped
from ldnn_cli.problem.model import Problem
from ldnn_cli.problem.settings import Settings
from ldnn_cli.problem.unknown_parameters import is_eigenproblem, scaling_conditions
from ldnn_cli.solver.derived import State, Tangent
from ldnn_cli.solver.solution import Solution
from ldnn_cli.studies.eigenproblems.eigenspace import Normalisation
from ldnn_cli.studies.unknown_parameters import Task, with_values

_FIRST_STEP = 1e-5  # of the value, which balances the truncation of a central difference against rounding
_TELLING = 1e5  # times the noise, for an effect with five good digits
_LARGEST_EFFECT = 1e-2  # of the solution, up to which it is near enough to linear


class _Effect(NamedTuple):
    """The solution after a step in one parameter."""

    step: float
    state: State
    share: float  # the largest change anywhere, relative to what changes


class Sensitivities:
    """The tangents of one solution. `solve` solves a nearby problem, or returns None if it cannot."""

    def __init__(
        self, solution: Solution, settings: Settings, solve: Callable[[Problem], Solution | None]
    ) -> None:
        self._solution, self._problem, self._settings, self._solve = (
            solution,
            solution.problem,
            settings,
            solve,
        )
        self._terms, self._is_a_mode = solution.space.training_terms, is_eigenproblem(solution.problem)

    def tangent(self, name: str, watched: Callable[[State], Array] | None = None) -> Tangent | None:
        """Return the tangent in one parameter, or None if no step can be taken.

        The step is adjusted until its effect is well above the noise and still nearly linear. `watched` is a
        quantity whose change counts as an effect too. A tangent that changes it by mere noise is made flat.
        """
        centre, linear = self._solution.state, self._is_linearisable(name)
        # A fit or a choice of regularisation stops its own search at about 1e-9.
        searched = self._problem.regularization or (self._problem.fit and name not in self._problem.fit)
        noise = EPS if linear else max(self._solution.error_estimate or 0.0, 1e-9 if searched else EPS)
        usual = watched(centre) if watched else np.zeros(1)

        def change_seen(state: State) -> float:
            return (
                float(relative(np.abs(watched(state) - usual).max(), np.abs(usual).max())) if watched else 0.0
            )

        def moved(step: float) -> _Effect | None:
            if (nearby := self._nearby(name, step)) is None:
                return None
            found = self._linearised(nearby) if linear else self._solved(nearby)
            return found and _Effect(step, found[0], max(found[1], change_seen(found[0])))

        first = step = _FIRST_STEP * (abs(self._problem.parameters[name]) or 1.0)
        # The cap leaves room between the two limits for noisy solves.
        digits = _TELLING * (1e3 if linear and not watched else 1.0)  # A gradient should have eight.
        telling, flat = min(digits * noise, _LARGEST_EFFECT / 100), None
        for _ in range(12):  # Steps of up to 1e8 then cover the floats' useful range.
            sides = [effect for signed in (-step, step) if (effect := moved(signed))]
            share = max((effect.share for effect in sides), default=np.inf)
            if telling <= share <= _LARGEST_EFFECT:
                break
            flat = flat or (_between(sides, centre) if share < telling else None)
            # No further than need be: a small signal on a large baseline soon stops being linear.
            aim = 3 * telling if share < telling else np.sqrt(telling * _LARGEST_EFFECT)
            step *= np.clip(aim / share if share else np.inf, 1e-8, 1e8)
        else:
            return flat if watched is None or flat is None else Tangent(centre, centre, 1.0)
        is_real = not watched or max(change_seen(effect.state) for effect in sides) > 100 * noise
        if step > first:
            # An effect that only sets in far away is no derivative here. Half the step must have about half
            # of it, and even a square root misses that by only 0.29.
            full = max(sides, key=lambda effect: effect.share)
            half = moved(full.step / 2)
            is_real &= half is not None and abs(full.share / 2 - half.share) <= 0.4 * half.share
        return _between(sides, centre) if is_real else Tangent(centre, centre, 1.0)

    def _nearby(self, name: str, step: float) -> Problem | None:
        """Return the problem after a step, or None if that leaves what is allowed."""
        value, (low, high) = (
            self._problem.parameters[name] + step,
            self._problem.bounds.get(name, (-np.inf, np.inf)),
        )
        both_parts = {
            part: old
            for part, old in self._problem.parameters.items()
            if whole_name(part) == whole_name(name)
        }
        with suppress(ProblemError):
            if low <= value <= high:
                return stepped(self._problem, {**both_parts, name: value})
        return None

    def _is_linearisable(self, name: str) -> bool:
        """Return whether the linearised equation on the solution's own mesh shows the parameter's effect."""
        problem, lowered, mesh = self._problem, self._solution.lowered, self._solution.mesh
        if (
            problem.regularization
            or (problem.fit and name not in problem.fit)
            or problem.singular_weights
            or problem.splits_free_term
        ):
            return False
        if (
            Task(problem, problem.solve_for).moving
            or has_jump_events(lowered)
            or (self._is_a_mode and problem.is_complex)
        ):
            return False
        # The slabs of a march together are too many for one matrix.
        if too_large(self._solution.space, cell_count(mesh)) or (
            lowered.evolution and (lowered.has_partials or cell_count(mesh) > 1)
        ):
            return False
        step = _FIRST_STEP * (abs(problem.parameters[name]) or 1.0)
        nearby = self._nearby(name, step) or self._nearby(name, -step)
        if nearby is None or nearby.domain != problem.domain:
            return False
        edges = (
            [find_edges(each, axis, self._settings.tolerance).tolist() for axis in range(len(mesh))]
            for each in (lowered, lower(nearby))
        )
        return next(edges) == next(edges) and self._linearisation is not None

    @cached_property
    def _field(self) -> Field:
        """The solution in the basis of training, followed by the parameters that were solved for."""
        mesh, found = (
            self._solution.whole_state.field.mesh,
            [self._problem.parameters[name] for name in self._problem.solve_for],
        )
        series = resized(self._solution.series.coefficients, self._terms, len(mesh))
        if not self._problem.unknowns:  # Lowering adds the trivial unknown 1.
            series = np.eye(1, series.shape[-1]) * np.ones((len(series), 1, 1))
        return with_values(Field(mesh, series), found)

    def _system(self, problem: Problem) -> System:
        lowered, field = lower(problem, problem.solve_for), self._field
        if self._is_a_mode and not scaling_conditions(problem):
            fixing = Normalisation.of(
                field.coefficients[None, :, : lowered.function_count], field.mesh, problem.domain
            )
            lowered = replace(lowered, conditions=(*lowered.conditions, *fixing.conditions(0, lowered)[0]))
        grids = collocation_grids(lower(self._problem, problem.solve_for), field.mesh, 0, self._terms)
        return System(
            Sampler(lowered, field, fineness(lowered, self._settings, self._terms, False)), grids, 0
        )

    @cached_property
    def _linearisation(self) -> tuple[Linearised, Array, Array] | None:
        """The factorised F', the coefficients after a Newton step, and the residual there."""
        with suppress(TooLargeError):
            system = self._system(self._problem)
            if (step := newton_step(system, self._field.coefficients)) and not step.singular:
                corrected = (
                    self._field.coefficients + step.correction
                )  # On tiny pieces, derivatives need its digits.
                return step.linear, corrected, system.residual(corrected)
        return None

    def _linearised(self, nearby: Problem) -> tuple[State, float] | None:
        """Return the state y - F'^-1 (F(y; p + h) - F(y; p)), and the relative size of that change."""
        assert self._linearisation is not None
        (linear, corrected, residual), centre = self._linearisation, self._solution.whole_state.field
        if lower(nearby).orders != self._solution.lowered.orders:
            return None
        change = -linear.solve(self._system(nearby).residual(corrected) - residual)
        if not np.isfinite(share := float((magnitudes(change) / linear.scale).max())):
            return None
        found = dict(zip(nearby.solve_for[::-1], change[0, ::-1, 0].tolist(), strict=False))
        nearby = at_values(nearby, {name: nearby.parameters[name] + step for name, step in found.items()})
        series = centre.coefficients + resized(
            change[:, : len(nearby.unknowns)], centre.terms, len(centre.mesh)
        )
        if self._is_a_mode and not scaling_conditions(nearby):
            series = series / abs(peak(Field(centre.mesh, series), is_complex=False))
        return self._solution.settled(State(nearby, Field(centre.mesh, series))), share

    def _solved(self, nearby: Problem) -> tuple[State, float] | None:
        """Return the solution of the nearby problem, and the relative size of its difference from
        this one.
        """
        if (other := self._solve(nearby)) is None:
            return None
        points, shares = self._solution.default_points(), [0.0]
        if self._problem.unknowns:
            before, after = (
                self._solution.table(points),
                other.table(np.clip(points, *np.array(other.problem.domain).T)),
            )
            difference, size = (
                np.fmax.reduce(np.abs(part), axis=0, initial=0.0) for part in (after - before, before)
            )
            shares += relative(difference, self._solution.lowered.paired(size)).tolist()
        for name in self._problem.solve_for:
            value = as_numbers(self._problem.parameters)[whole_name(name)]
            shares.append(
                abs(other.problem.parameters[name] - self._problem.parameters[name]) / (abs(value) or 1.0)
            )
        return other.state, max(shares)


def _between(sides: list[_Effect], centre: State) -> Tangent:
    """Return the tangent through both sides, or through the centre if only one of them could be had."""
    before, after = sorted([*sides, _Effect(0.0, centre, 0.0)][:2], key=lambda effect: effect.step)
    return Tangent(before.state, after.state, after.step - before.step)
