"""`solve` and `trace`: the doors through which the commands and Python programs come in."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ldnn_cli.files.errors import refuse
from ldnn_cli.problem.loading import Source, load
from ldnn_cli.problem.model import Problem
from ldnn_cli.problem.numbers import is_eigenproblem
from ldnn_cli.problem.settings import Settings
from ldnn_cli.problem.traceable import ready_to_trace
from ldnn_cli.solver.gathering import gathered
from ldnn_cli.solver.isolation import check_device, isolated
from ldnn_cli.solver.known_errors import with_known_errors
from ldnn_cli.solver.single_solve import solve_once
from ldnn_cli.solver.solution import ConvergenceError, Solution
from ldnn_cli.studies.branch import Trace
from ldnn_cli.studies.fitting import fit_parameters
from ldnn_cli.studies.interpolation import with_interpolation_effect
from ldnn_cli.studies.modes import find_modes
from ldnn_cli.studies.power_choices import power_choices
from ldnn_cli.studies.regularized import regularized
from ldnn_cli.studies.several import find_solutions
from ldnn_cli.studies.tracing import trace_branch
from ldnn_cli.studies.unbounded import with_powers
from ldnn_cli.training.log import Log


def solve(
    problem: Problem | Source,
    *,
    strict: bool = True,
    progress: Callable[[str], None] | None = None,
    **settings: Any,
) -> Solution:
    """Solve a problem, fitting its parameters first if it says so.

    Keywords such as `tolerance` and `seed` override the problem's `solver:` key. `progress` is
    called with a line of text now and then. Raises `ProblemError` for bad input, and
    `ConvergenceError` if the tolerance is not met, unless `strict` is false.
    """
    problem = problem if isinstance(problem, Problem) else load(problem)
    chosen = problem.settings.overridden(settings).with_preset()
    check_device(chosen.device)
    with isolated():
        log = Log(chosen.time_limit, progress)
        solution = with_known_errors(_solved(problem, chosen, log), chosen, log)
        solution = with_interpolation_effect(solution, chosen, log, _solved)
    if strict and not solution.result.succeeded:
        raise ConvergenceError(solution)
    return solution


def _solved(problem: Problem, settings: Settings, log: Log) -> Solution:
    return with_powers(problem, settings, log, _study)


def _study(problem: Problem, settings: Settings, log: Log) -> Solution:
    if problem.regularization:
        return regularized(problem, settings, log)
    if problem.fit:
        if (settings.solutions or 1) > 1:
            raise refuse(
                "a fit follows one solution",
                "drop --solutions, and pick it with 'initial_guess'",
                problem.name,
            )
        return fit_parameters(problem, settings, log)
    if not (problem.solve_for or settings.solutions):
        return solve_once(problem, settings, log)
    find = find_modes if is_eigenproblem(problem) else find_solutions
    return gathered(*find(problem, settings.solutions or 1, settings, log), bool(settings.solutions), log)


def trace(
    problem: Problem | Source,
    parameter: str,
    first: float,
    last: float,
    *,
    strict: bool = True,
    progress: Callable[[str], None] | None = None,
    **settings: Any,
) -> Trace:
    """Follow the solution from `parameter` = `first` toward `last`, round folds, until it leaves that range.

    The keywords are those of `solve`, and the time limit is for the whole branch. With `strict` false, a
    branch that ends early or misses the tolerance is returned as far as it got.
    """
    problem = problem if isinstance(problem, Problem) else load(problem)
    problem, name = ready_to_trace(problem, parameter, first, last)
    chosen = problem.settings.overridden(settings).with_preset()
    check_device(chosen.device)
    with isolated():
        log = Log(chosen.time_limit, progress)
        problem = replace(problem, powers=power_choices(problem, chosen, log)[0])
        found, solution = trace_branch(problem, name, float(last), chosen, log)
    if strict and not found.converged:
        verdict = replace(solution.result, status=found.status, message=found.message, cause=found.cause)
        raise ConvergenceError(replace(solution, result=verdict))
    return found
