"""How much a solution depends on the interpolation of its sampled functions."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ldnn_cli.collocation.basis.field import relative
from ldnn_cli.collocation.newton.context import Context
from ldnn_cli.files.errors import ProblemError
from ldnn_cli.problem.formulas import function_name
from ldnn_cli.problem.loading import restated
from ldnn_cli.problem.model import Problem
from ldnn_cli.problem.settings import Settings
from ldnn_cli.solver.solution import Solution

_COMPARED_POINTS = {1: 2001, 2: 61}  # along each variable
# The second solve aims at this share of the difference between the interpolants. That gives a digit or two
# of the effect, and spares it a piece of the domain for every sample.
_RESOLUTION, _LOOSEST_TOLERANCE = 0.01, 1e-3
_EFFORT, _LEAST_SECONDS = 3.0, 10.0  # it may take so many times as long as the first, or else so long


def with_interpolation_effect(
    solution: Solution,
    settings: Settings,
    context: Context,
    solve: Callable[[Problem, Settings, Context], Solution],
) -> Solution:
    """Solve again with another interpolant through the same samples, and report the relative difference."""
    problem, result = solution.problem, solution.result
    if not (_tables(problem) and result.is_an_answer) or problem.regularization:
        return solution
    effect, note = None, "How much the answer depends on the interpolation could not be measured."
    seconds = min(
        max(_EFFORT * context.clock.elapsed, _LEAST_SECONDS), settings.time_limit - context.clock.elapsed
    )
    with suppress(ProblemError):  # the other interpolant may lack a derivative that the equation needs
        other = _with_other_interpolants(problem)
        distance = max(table.distance(_tables(other)[name]) for name, table in _tables(problem).items())
        tolerance = max(settings.tolerance, min(_RESOLUTION * distance, _LOOSEST_TOLERANCE))
        rough = Settings(method="spectral", tolerance=tolerance, solutions=settings.solutions)
        context.log.tell("solving again with another interpolation")
        second = solve(other, rough, Context.start(seconds, context.log.progress)) if seconds > 0 else None
        if second and second.result.is_an_answer:
            doubt = (result.error_estimate or 0.0) + (second.error_estimate or 0.0)
            effect = change if (change := _change(solution, second)) > doubt else change + doubt
            methods = " and ".join(
                dict.fromkeys(function.description for function in _tables(other).values())
            )
            amount = f"about {effect:.0e}" if change > doubt else f"at most about {effect:.0e}"
            note = f"With {methods} instead, the answer changes by {amount} of its size."
    facts = {
        "methods": {name: function.description for name, function in _tables(problem).items()},
        "effect": effect,
    }
    result = replace(
        result, interpolation=facts, warnings=[*result.warnings, note], seconds=context.clock.elapsed
    )
    return replace(solution, result=result)


def _with_other_interpolants(problem: Problem) -> Problem:
    """The choice is made in the problem's source, from which a fit or a search reads it again."""
    entries = dict(problem.source["functions"])
    for key, entry in entries.items():
        if function := _tables(problem).get(function_name(key)):
            stated = {"file": entry} if isinstance(entry, str) else entry
            entries[key] = {key: stated[key] for key in ("file", "sheet") if key in stated}
            entries[key] |= function.alternative()
    return restated(problem, {**problem.source, "functions": entries})


def _tables(problem: Problem) -> dict[str, Any]:
    """Return the interpolants of the tables in one argument and in two, by name."""
    return {**problem.functions, **problem.surfaces}


def _change(solution: Solution, second: Solution) -> float:
    """Return the largest relative change of an unknown function, or of a parameter that was found."""
    problem, changes = solution.problem, [0.0]
    if problem.unknowns:
        # The domain itself may have changed, if it ends at a number that was solved for.
        points = solution.default_points(_COMPARED_POINTS[len(problem.variables)])
        values, others = solution.table(points), second.table(points)
        difference, size = (np.fmax.reduce(np.abs(part), axis=0) for part in (values - others, values))
        changes += relative(difference, solution.lowered.paired(size)).tolist()
    for name in (*(problem.written or problem).solve_for, *problem.fit):
        first, other = solution.parameters[name], second.parameters[name]
        changes.append(abs(first - other) / (max(abs(first), abs(other)) or math.inf))
    return float(np.nanmax(changes))
