"""The functions through which the commands and Python programs solve, and the `Solution` that they get."""

import os
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ldnn_cli.problem.loading import Source, load
from ldnn_cli.problem.model import Problem
from ldnn_cli.solver import solution as plain
from ldnn_cli.solver.solution import ConvergenceError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ldnn_cli.studies.branches.branch import Trace


class Solution(plain.Solution):
    """The solver's solution, which here can also draw itself."""

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        panels: str | Sequence[str] = (),
        derivative: int = 0,
    ) -> "Figure":
        """Return the figure of `--plot`.

        Args:
            path: A .png, .svg or .pdf file to write it to as well.
            panels: Any of "solution", "error" and "loss". The default is all three.
            derivative: The order of the derivative to draw, in one variable.
        """
        from ldnn_cli.report.plots.solution_figure import figure_of  # matplotlib is slow to import

        self.check_derivative(derivative)
        return figure_of(self, None if path is None else Path(path), panels, derivative)


def _public(solution: plain.Solution) -> Solution:
    parts = {field.name: getattr(solution, field.name) for field in fields(solution)}
    return replace(Solution(**parts), members=tuple(map(_public, solution.members)))


def solve(
    problem: Problem | Source,
    *,
    strict: bool = True,
    progress: Callable[[str], None] | None = None,
    **settings: Any,
) -> Solution:
    """Solve a problem, fitting its parameters first if it says so.

    Args:
        problem: A `Problem`, or anything that `load` takes.
        strict: Whether a missed tolerance raises an error. If not, the solution's `status` tells.
        progress: It is called with a line of text now and then.
        **settings: Keywords such as `tolerance` and `seed`, which override the problem's `solver:` key.

    Raises:
        ProblemError: The input cannot be used.
        ConvergenceError: The tolerance was not met, and `strict` is true.
    """
    from ldnn_cli.studies import dispatch  # opening a saved solution needs none of the solver

    problem = problem if isinstance(problem, Problem) else load(problem)
    solution = _public(dispatch.solve(problem, progress, **settings))
    if strict and not solution.result.succeeded:
        raise ConvergenceError(solution)
    return solution


def trace(
    problem: Problem | Source,
    parameter: str,
    first: float,
    last: float,
    *,
    strict: bool = True,
    progress: Callable[[str], None] | None = None,
    **settings: Any,
) -> "Trace":
    """Follow a branch of solutions round its folds by pseudo-arclength continuation.

    Args:
        problem: A `Problem`, or anything that `load` takes.
        parameter: The name of the parameter that varies.
        first: Its value at the start.
        last: The value toward which it moves. The branch ends where it leaves the range between the two.
        strict: If it is false, a branch that ends early or misses the tolerance is returned as far as it got.
        progress: It is called with a line of text now and then.
        **settings: As for `solve`. The time limit is for the whole branch.
    """
    from ldnn_cli.studies import dispatch

    problem = problem if isinstance(problem, Problem) else load(problem)
    found, solution = dispatch.trace(problem, parameter, first, last, progress, **settings)
    if strict and not found.converged:
        verdict = replace(solution.result, status=found.status, message=found.message, cause=found.cause)
        raise ConvergenceError(_public(replace(solution, result=verdict)))
    marks = [replace(mark, solution=mark.solution and _public(mark.solution)) for mark in found.marks]
    return replace(found, marks=tuple(marks))


def load_solution(path: str | os.PathLike[str]) -> Solution:
    """Read what `Solution.save` wrote. Raises `ProblemError` if the file is foreign, damaged or too new."""
    return _public(plain.load_solution(path))
