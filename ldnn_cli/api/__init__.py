"""The functions through which the commands and Python programs solve."""

import os
from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

from ldnn_cli.api.solution import Solution, Tensors
from ldnn_cli.expression.generated_names import IM, as_numbers
from ldnn_cli.expression.lexer import spelled_name
from ldnn_cli.files.errors import refuse
from ldnn_cli.problem.loading import Source, load, overridden
from ldnn_cli.problem.model import Problem
from ldnn_cli.problem.python_objects import is_tensor
from ldnn_cli.problem.unknown_parameters import is_eigenproblem
from ldnn_cli.solver import solution as plain
from ldnn_cli.solver.solution import ConvergenceError

if TYPE_CHECKING:
    from torch import Tensor

    from ldnn_cli.studies.branches.branch import Trace


def _public(solution: plain.Solution, tensors: Callable[[plain.Solution], Tensors] | None = None) -> Solution:
    parts = {field.name: getattr(solution, field.name) for field in fields(plain.Solution)}
    members = tuple(_public(member, tensors) for member in solution.members)
    given = members[0].tensors if members else tensors(solution) if tensors else None
    return Solution(**{**parts, "members": members, "tensors": given})


def solve(
    problem: Problem | Source,
    *,
    parameters: Mapping[str, Any] | None = None,
    start: Solution | None = None,
    strict: bool = True,
    progress: Callable[[str], None] | None = None,
    **settings: Any,
) -> Solution:
    """Solve a problem, fitting its parameters first if it says so.

    Args:
        problem: A `Problem`, or anything that `load` takes.
        parameters: Values that replace the problem's. If one is a torch tensor, the solution's values are
            tensors too, and can be differentiated in it.
        start: An earlier solution to start from, in place of `initial_guess`. It also gives the start values
            of the parameters that are solved for or fitted, unless `parameters` does.
        strict: Whether a missed tolerance raises an error. If not, the solution's `status` tells.
        progress: It is called with a line of text now and then.
        **settings: Keywords such as `tolerance` and `seed`, which override the problem's `solver:` key.

    Raises:
        ProblemError: The input cannot be used.
        ConvergenceError: The tolerance was not met or an expected value was missed, and `strict` is true.
    """
    from ldnn_cli.studies import dispatch  # opening a saved solution needs none of the solver

    problem = problem if isinstance(problem, Problem) else load(problem)
    values, given = _numbers_and_tensors(parameters or {})
    if start is not None and not _can_start_from(start, problem):
        start = None
    if start is not None:
        found = as_numbers(start.result.parameters)
        sought = (*(problem.written or problem).solve_for, *problem.fit) * (not start.members)
        values = {**{name: found[name] for name in sought if name in found}, **values}
    solution = _public(
        dispatch.solve(overridden(problem, values), progress, start, **settings),
        (lambda each: Tensors(given, dispatch.tangents_of(each, settings))) if given else None,
    )
    if strict and not solution.result.succeeded:
        raise ConvergenceError(solution)
    return solution


def _numbers_and_tensors(parameters: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, "Tensor"]]:
    """Return the parameters with each tensor as its number, and those tensors in their real parts."""
    if not isinstance(parameters, Mapping):
        raise refuse(
            f"parameters cannot be a {type(parameters).__name__}", 'pass a dict, such as {"k": 2}', "solve"
        )
    values, tensors = dict(parameters), dict[str, "Tensor"]()
    for key, tensor in ((key, value) for key, value in parameters.items() if is_tensor(value)):
        if tensor.numel() != 1:
            raise refuse(
                f"this tensor has {tensor.numel()} elements",
                "pass one for each parameter, as in p[0]",
                f"parameters.{key}",
            )
        name, values[key] = spelled_name(key) or key, tensor.item()
        tensors |= {name: tensor.real, IM + name: tensor.imag} if tensor.is_complex() else {name: tensor}
    return values, tensors


def _can_start_from(start: object, problem: Problem) -> bool:
    """Refuse a start that is no solution of a like problem. One that has failed is passed over.

    So is one that is zero, or has a number that is. Zero often solves the equations for all parameters, and a
    loop would never leave it.
    """
    if not isinstance(start, plain.Solution):
        raise refuse(
            f"start cannot be a {type(start).__name__}",
            "pass an earlier Solution, or use 'initial_guess'",
            "solve",
        )
    stated = (each.written or each for each in (start.problem, problem))
    if len({(len(each.variables), len(each.unknowns)) for each in stated}) > 1:
        raise refuse(
            f"the start {start.problem.outline} has other unknowns or variables",
            "pass a solution of a like problem",
            "solve",
        )
    if not start.has_answer:
        return False
    found, sought = as_numbers(start.result.parameters), (start.problem.written or start.problem).solve_for
    has_a_zero = not all(found[name] for name in sought) and not is_eigenproblem(start.problem)
    return not has_a_zero and (not start.problem.unknowns or bool(start.series.coefficients.any()))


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
