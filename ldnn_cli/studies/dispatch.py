"""`solve` picks the study that a problem asks for, and `trace` follows a branch.

Each study is imported when it is asked for, which keeps the start of a plain solve short.
"""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from ldnn_cli.collocation.adaptivity.decay import WIDTHS
from ldnn_cli.collocation.basis.field import Field, magnitudes, relative, resized, tail
from ldnn_cli.collocation.basis.stretch import stretched
from ldnn_cli.collocation.newton.context import Context
from ldnn_cli.collocation.newton.window import Start
from ldnn_cli.collocation.operators.free_terms import free_terms
from ldnn_cli.collocation.operators.lowering import lower
from ldnn_cli.files.errors import refuse
from ldnn_cli.problem.model import Problem
from ldnn_cli.problem.python_objects import check_callables_are_there
from ldnn_cli.problem.settings import Settings
from ldnn_cli.problem.traceable import ready_to_trace
from ldnn_cli.problem.unknown_parameters import is_eigenproblem
from ldnn_cli.solver.architecture import ready_to_train
from ldnn_cli.solver.derived import Tangent
from ldnn_cli.solver.known_errors import with_known_errors
from ldnn_cli.solver.loop import solve_once
from ldnn_cli.solver.outputs import with_expectations_checked, with_output_values
from ldnn_cli.solver.solution import Solution
from ldnn_cli.solver.verdict import worst_of
from ldnn_cli.studies.branches.branch import Trace
from ldnn_cli.studies.interpolation import with_interpolation_effect
from ldnn_cli.studies.singular_weights.choice import weight_choices, with_singular_weights


def solve(
    problem: Problem,
    progress: Callable[[str], None] | None = None,
    start: Solution | None = None,
    **settings: Any,
) -> Solution:
    """Return the best answer that was found, whatever its status. The keywords override the settings."""
    check_callables_are_there(
        (each.residual for each in (*problem.equations, *problem.conditions)), problem.name
    )
    chosen = problem.settings.overridden(settings).with_preset()
    with ready_to_train(chosen):
        context = Context.start(chosen.time_limit, progress)
        solution = with_known_errors(_solved(problem, chosen, context, start), chosen, context)
        warnings = list(dict.fromkeys([*problem.cautions, *solution.result.warnings]))
        solution = replace(solution, result=replace(solution.result, warnings=warnings))
        solution = with_output_values(solution, _deadline_for_outputs(context))
        solution = with_interpolation_effect(solution, chosen, context, _solved)
        return with_expectations_checked(solution, problem.expectations, _deadline_for_outputs(context))


def tangents_of(solution: Solution, settings: Mapping[str, Any]) -> Callable[[str], Tangent | None]:
    """Return a function that gives the tangent of a solution in a parameter, and remembers it."""
    from ldnn_cli.studies.sensitivities import Sensitivities

    chosen = (
        solution.problem.settings.overridden(settings).with_preset().model_copy(update={"solutions": None})
    )

    def solve_nearby(problem: Problem) -> Solution | None:
        found = _solved(problem, chosen, Context.start(chosen.time_limit), solution)
        return found if found.result.is_an_answer else None

    sensitivities = Sensitivities(solution, chosen, solve_nearby)

    @cache
    def found(name: str) -> Tangent | None:
        with ready_to_train(chosen):
            return sensitivities.tangent(name)

    return found


def _deadline_for_outputs(context: Context) -> float:
    """Return when to give up on outputs. An answer that came at the time limit still gets half a second."""
    return max(context.clock.deadline, time.perf_counter() + 0.5)


def _solved(
    problem: Problem, settings: Settings, context: Context, earlier: Solution | None = None
) -> Solution:
    """Run the study with each choice of singular weights in turn. Most problems need none, and run once.

    If the start from an `earlier` solution fails, the study begins again from its usual start.
    """
    found = with_singular_weights(problem, settings, context, partial(_study, earlier=earlier))
    return (
        _solved(problem, settings, context)
        if earlier and found.status == "failed" and not context.clock.expired
        else found
    )


def _start_from(earlier: Solution, problem: Problem) -> Start | None:
    """Return an earlier solution on this problem's domain, or None if its singular weights are too unlike."""
    places = (
        [(each.unknown, each.side) for each in one.singular_weights] for one in (earlier.problem, problem)
    )
    if (
        next(places) != next(places)
        or len(earlier.problem.unknowns) != len(problem.unknowns)
        or not problem.unknowns
        or earlier.problem.splits_free_term
    ):
        return None
    field = Field(
        earlier.mesh, resized(earlier.series.coefficients, earlier.space.training_terms, len(earlier.mesh))
    )
    stretches = not lower(problem).causal and np.array_equal(
        *np.isinf([earlier.problem.domain, problem.domain])
    )
    field = stretched(field, earlier.problem.domain, problem.domain) if stretches else field
    width, variables = earlier.space.width, len(earlier.mesh)
    narrower = max((each for each in WIDTHS[variables][1:] if each < width), default=width)
    spare = relative(tail(field.coefficients, narrower, variables), magnitudes(field.coefficients)).max()
    # Otherwise the widest network of a sweep would serve for all the rest. The margin keeps it from swinging.
    width = narrower if spare < (earlier.result.tolerance or 0.0) / 300 else width
    return Start(field, width, is_warm=earlier.space.polynomial)


def _study(problem: Problem, settings: Settings, context: Context, earlier: Solution | None) -> Solution:
    """Run what the problem asks for: regularisation, a fit, a search for modes or solutions, or else one
    solve.
    """
    start = _start_from(earlier, problem) if earlier else None
    if problem.regularization:
        from ldnn_cli.studies.regularization.regularized import regularized

        return regularized(problem, settings, context)
    if problem.fit:
        from ldnn_cli.studies.fitting.fit import fit_parameters

        if (settings.solutions or 1) > 1:
            raise refuse(
                "a fit follows one solution",
                "drop --solutions, and pick it with 'initial_guess'",
                problem.name,
            )
        return fit_parameters(problem, settings, context, start)
    if not (problem.solve_for or settings.solutions):
        if free_terms(problem) and not (
            problem.singular_weights or settings.supervised or settings.preset == "paper"
        ):
            found = solve_once(replace(problem, splits_free_term=True), settings, context)
            if found.status != "failed" or context.clock.expired:
                return found
        return solve_once(
            replace(problem, splits_free_term=False) if problem.splits_free_term else problem,
            settings,
            context,
            start,
        )
    from ldnn_cli.studies.branches.several import find_solutions
    from ldnn_cli.studies.eigenproblems.modes import find_modes

    find = find_modes if is_eigenproblem(problem) else partial(find_solutions, given=start)
    return _gathered(
        *find(problem, settings.solutions or 1, settings, context), bool(settings.solutions), context
    )


def trace(
    problem: Problem,
    parameter: str,
    first: float,
    last: float,
    progress: Callable[[str], None] | None,
    **settings: Any,
) -> tuple[Trace, Solution]:
    """Return the branch as far as it could be followed, and the last solution that was tried."""
    from ldnn_cli.studies.branches.tracing import trace_branch

    problem, name = ready_to_trace(problem, parameter, first, last)
    chosen = problem.settings.overridden(settings).with_preset()
    with ready_to_train(chosen):
        context = Context.start(chosen.time_limit, progress)
        problem = replace(problem, singular_weights=weight_choices(problem, chosen, context)[0])
        found, solution = trace_branch(problem, name, float(last), chosen, context)
        deadline = _deadline_for_outputs(context)
        marks = [
            replace(mark, solution=mark.solution and with_output_values(mark.solution, deadline))
            for mark in found.marks
        ]
        notes = (
            note
            for mark in marks
            if mark.solution
            for note in mark.solution.result.warnings
            if note.startswith("The output ")
        )
        return replace(found, marks=tuple(marks), warnings=[*found.warnings, *dict.fromkeys(notes)]), solution


def _gathered(
    solutions: Sequence[Solution], notes: Sequence[str], listed: bool, context: Context
) -> Solution:
    """Return the first solution, with the worst status and estimate of all.

    If `listed`, it holds the others.
    """
    results = [solution.result for solution in solutions]
    worst = results[place := worst_of(results)]
    estimates = [result.error_estimate for result in results]
    result = replace(
        results[0],
        status=worst.status,
        cause=worst.cause,
        message=f"Solution {place + 1}: " * bool(worst.message and len(results) > 1) + worst.message,
        error_estimate=None if None in estimates else max(estimate or 0.0 for estimate in estimates),
        stages=context.log.summary,
        seconds=context.clock.elapsed,
        warnings=list(dict.fromkeys([*(warning for each in results for warning in each.warnings), *notes])),
    )
    return replace(solutions[0], result=result, members=tuple(solutions) if listed else ())
