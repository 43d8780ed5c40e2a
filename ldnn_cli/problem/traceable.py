"""Check that a problem allows continuation in one parameter, before the solver is imported."""

import math

from ldnn_cli.expression.lexer import spelled_name
from ldnn_cli.files.errors import refuse
from ldnn_cli.problem.loading import with_parameters
from ldnn_cli.problem.model import Problem
from ldnn_cli.problem.unknown_parameters import scaling_conditions


def ready_to_trace(problem: Problem, parameter: str, first: float, last: float) -> tuple[Problem, str]:
    """Return the problem at the start of the range, and the parameter's name in it; or raise a
    `ProblemError`.
    """
    name = spelled_name(parameter) or parameter
    if not (math.isfinite(first) and math.isfinite(last)) or first == last:
        raise refuse(
            f"the range of {name} needs two different finite ends", f"write {name}=0:4", problem.name
        )
    if name in problem.solve_for:
        fix = "take it out of 'solve_for' with its condition, or trace another parameter"
        raise refuse(f"'{name}' is solved for, so it cannot be traced", fix, problem.name)
    if problem.regularization:
        raise refuse("a regularised solution has no branch", "use ldnn batch --sweep", problem.name)
    if problem.fit:
        raise refuse(
            "a trace does not fit parameters", "drop 'fit', and write the fitted values", problem.name
        )
    problem = with_parameters(problem, {name: float(first)})
    if scaling_conditions(problem) == []:
        fix = f"add a condition that scales it, such as {problem.unknowns[0]}(0.3) = 1"
        raise refuse("the size of the mode is free, so it has no branch", fix, problem.name)
    return problem, name
