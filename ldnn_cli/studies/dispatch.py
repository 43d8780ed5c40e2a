"""`solve` picks the study that a problem asks for, and `trace` follows a branch.

Each study is imported when it is asked for, which keeps the start of a plain solve short.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from ldnn_cli.collocation.newton.context import Context
from ldnn_cli.files.errors import refuse
from ldnn_cli.problem.model import Problem
from ldnn_cli.problem.settings import Settings
from ldnn_cli.problem.traceable import ready_to_trace
from ldnn_cli.problem.unknown_parameters import is_eigenproblem
from ldnn_cli.solver.architecture import ready_to_train
from ldnn_cli.solver.known_errors import with_known_errors
from ldnn_cli.solver.loop import solve_once
from ldnn_cli.solver.solution import Solution
from ldnn_cli.solver.verdict import worst_of
from ldnn_cli.studies.branches.branch import Trace
from ldnn_cli.studies.interpolation import with_interpolation_effect
from ldnn_cli.studies.singular_weights.choice import weight_choices, with_singular_weights


def solve(problem: Problem, progress: Callable[[str], None] | None = None, **settings: Any) -> Solution:
    """Return the best answer that was found, whatever its status. The keywords override the settings."""
    chosen = problem.settings.overridden(settings).with_preset()
    with ready_to_train(chosen):
        context = Context.start(chosen.time_limit, progress)
        solution = with_known_errors(_solved(problem, chosen, context), chosen, context)
        return with_interpolation_effect(solution, chosen, context, _solved)


def _solved(problem: Problem, settings: Settings, context: Context) -> Solution:
    """Run the study with each choice of singular weights in turn. Most problems need none, and run once."""
    return with_singular_weights(problem, settings, context, _study)


def _study(problem: Problem, settings: Settings, context: Context) -> Solution:
    """Run what the problem asks for: regularisation, a fit, a search for modes or solutions, or else one
    solve.
    """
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
        return fit_parameters(problem, settings, context)
    if not (problem.solve_for or settings.solutions):
        return solve_once(problem, settings, context)
    from ldnn_cli.studies.branches.several import find_solutions
    from ldnn_cli.studies.eigenproblems.modes import find_modes

    find = find_modes if is_eigenproblem(problem) else find_solutions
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
        return trace_branch(problem, name, float(last), chosen, context)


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
