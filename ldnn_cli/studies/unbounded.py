"""Solve with powers at the singular points, and mend them by what the solution shows there."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.newton.context import Context
from ldnn_cli.problem.model import Problem
from ldnn_cli.problem.points import uniform_points
from ldnn_cli.problem.powers import Power
from ldnn_cli.problem.settings import Settings
from ldnn_cli.solver.solution import Solution
from ldnn_cli.studies.power_choices import Choice, power_choices

Study = Callable[[Problem, Settings, Context], Solution]

_FAINT = 1e-2  # of the network's largest output: below, its error at the point is too large beside the power
_ABSENT = 1e-9  # and below this the power may not be there at all
_POINTS = 200
_NEAREST = 1e-200  # to a point, at which the output has its value there


def with_powers(problem: Problem, settings: Settings, context: Context, study: Study) -> Solution:
    best: Solution | None = None
    choices = power_choices(problem, settings, context)
    problem = _with_doubts(problem, choices)
    for choice in choices:
        found = [
            study(replace(problem, powers=choice) if choice or problem.powers else problem, settings, context)
        ]
        for mended in _mended(found[0]) if choice else ():
            if not (found[-1].converged or context.clock.expired):
                found.append(study(replace(problem, powers=mended), settings, context))
        best = min(filter(None, (best, *found)), key=_rank)
        if best.status != "failed" or context.clock.expired:
            break
    assert best is not None
    return replace(best, result=replace(best.result, seconds=context.clock.elapsed))


def _with_doubts(problem: Problem, choices: Sequence[Choice]) -> Problem:
    """On a half-line, whether a power at the end is free depends on what it does far out."""
    spared = [choice for choice in choices if any(power.spare and not power.exponent for power in choice)]
    free = [power for choice in spared for power in choice if power.exponent < 0]
    if np.isfinite(problem.domain).all() or problem.conditions or not free:
        return problem
    caution = (
        f"This principal value may leave a solution free that is unbounded at {problem.variables[0]} = "
        f"{free[0].point:g}. If so, the one found is one of many, and a condition picks among them."
    )
    return replace(problem, cautions=(*problem.cautions, caution))


def _rank(solution: Solution) -> tuple[bool, float]:
    return solution.status == "failed", np.inf if solution.error_estimate is None else solution.error_estimate


def _mended(solution: Solution) -> list[Choice]:
    """A faint unbounded power should level off sooner, and where one is absent the next takes over."""
    problem, powers = solution.problem, solution.problem.powers
    if solution.converged or solution.result.cause != "conditioning":
        return []
    points = uniform_points(solution.extent, _POINTS)
    outputs, values = (
        solution.lowered.moduli(own)
        for own in (solution.series([Anchored(points[:, 0])]), solution.table(points))
    )

    def levelled(power: Power, or_the_next: bool) -> Power:
        index = problem.unknowns.index(power.unknown)
        beside = Anchored(np.array([power.point]), np.array([power.side * _NEAREST]))
        there = solution.lowered.moduli(solution.series([beside]))[0, index]
        if power.exponent >= 0 or there > _FAINT * outputs[:, index].max():
            return power
        if there < _ABSENT * outputs[:, index].max() and or_the_next:
            return replace(power, exponent=power.exponent + 1)
        length = power.length * (there / np.nanmean(values[:, index])) ** (-1 / power.exponent)
        return replace(power, length=max(float(length), _NEAREST), levels_off=True)

    is_forced = (
        solution.lowered.causal
        or solution.lowered.backward
        or not (solution.lowered.cauchy or any(solution.lowered.first_kind))
    )
    mended = tuple(levelled(power, not is_forced) for power in powers)
    return [mended] * (mended != powers)
