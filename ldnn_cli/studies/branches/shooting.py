"""A start for an equation with unknown numbers: its solution where they are given."""

from dataclasses import replace

import numpy as np

from ldnn_cli.collocation.newton.context import Context
from ldnn_cli.collocation.newton.gauss_newton import newton_step
from ldnn_cli.collocation.newton.window import Start
from ldnn_cli.collocation.operators.lowering import lower
from ldnn_cli.collocation.quadrature.rule import TooLargeError
from ldnn_cli.expression.tree import Equation, Integral, Number, Unknown, contains, walk
from ldnn_cli.files.errors import ProblemError
from ldnn_cli.problem.loading import with_parameters
from ldnn_cli.problem.model import Problem
from ldnn_cli.problem.poles import cauchy_unknowns
from ldnn_cli.problem.settings import Settings
from ldnn_cli.problem.structure import bound_residual, held_axis
from ldnn_cli.solver.single_solve import run
from ldnn_cli.studies.discrete import system_at
from ldnn_cli.studies.numbers import Task, rough, with_values

_MOST_SHOTS = 12
_ON_TARGET = 1e-5  # of each number's unit, which is about what the rough solves can tell
_LONGEST = 0.5  # of its size or unit, for one step


def at_the_start_values(problem: Problem, settings: Settings, context: Context) -> Start | None:
    """With as many conditions as the derivatives need. None if that has no solution but zero."""

    def oddness(condition: Equation) -> tuple[bool, ...]:
        """Conditions along edges or at the left end are kept first, then those at the right."""
        tree = bound_residual(problem, condition)
        places = {node.args[0] for node in walk(tree) if isinstance(node, Unknown)}
        low, high = map(Number, problem.domain[0])
        at_a_point = held_axis(tree, problem.variables) is None
        return at_a_point, contains(tree, Integral) or not places, not places <= {low, high}, places != {low}

    if not problem.unknowns or cauchy_unknowns(problem):
        return None
    kept = sorted(problem.conditions, key=oddness)[: len(problem.conditions) - len(problem.solve_for)]
    fixed = replace(problem, conditions=tuple(kept))
    solved = run(fixed, lower(fixed), rough(settings), context)
    if solved.verdict.status == "failed" or not solved.field.coefficients.any():
        return None
    values = [problem.parameters[name] for name in problem.solve_for]
    return Start(with_values(solved.field, values), solved.width)


def aimed(task: Task, settings: Settings, context: Context) -> tuple[Task, Start | None]:
    """With the numbers that move something brought near by Newton's method, and a solve for each step.

    Far from its own point, the secant in an order would not even be a well-posed equation.
    """
    start, last = at_the_start_values(task.problem, settings, context), np.inf
    units = np.array([task.unit(name) for name in task.names])
    for _ in range(_MOST_SHOTS if task.moving else 0):
        if start is None or context.clock.expired:
            break
        try:
            system = system_at(task.lowered(settings.tolerance), start.field, settings, context)
            if (
                step := newton_step(system, start.field.coefficients, regularised=False)
            ) is None or step.singular:
                break
            here, change = (own[0, -len(units) :, 0] for own in (start.field.coefficients, step.correction))
            length = np.abs(change / np.maximum(np.abs(here), units)).max()
            if not _ON_TARGET < length < max(last, _LONGEST) * 2:
                break
            values = here + change * min(1.0, _LONGEST / length)
            problem = with_parameters(task.problem, dict(zip(task.names, values.tolist(), strict=True)))
        except (ProblemError, TimeoutError, TooLargeError):
            break
        if (following := at_the_start_values(problem, settings, context)) is None:
            break
        task, start, last = replace(task, problem=problem), following, length
    return task, start
