"""`solve`: the door through which the commands and Python programs come in."""

from collections.abc import Callable
from typing import Any

from ldnn_cli.problem.loading import Source, load
from ldnn_cli.problem.model import Problem
from ldnn_cli.solver.isolation import check_device, isolated
from ldnn_cli.solver.single_solve import solve_once, with_known_errors
from ldnn_cli.solver.solution import ConvergenceError, Solution
from ldnn_cli.studies.fitting import fit_parameters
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
        run = fit_parameters if problem.fit else solve_once
        log = Log(chosen.time_limit, progress)
        solution = with_known_errors(run(problem, chosen, log), chosen, log)
    if strict and not solution.converged:
        raise ConvergenceError(solution)
    return solution
