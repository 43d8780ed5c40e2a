"""The conditions that a history and the word 'periodic' stand for."""

import numpy as np

from ldnn_cli.expression.calculus import bind, derivative, simplify
from ldnn_cli.expression.tree import (
    Equation,
    Number,
    Symbol,
    Unknown,
    substitute,
)
from ldnn_cli.files.limits import DERIVATIVE_ORDER
from ldnn_cli.problem.model import Problem
from ldnn_cli.problem.structure import unknown_orders


def conditions_from_history(problem: Problem) -> tuple[Equation, ...]:
    """That each unknown with a history starts where that ends, for a file that states no conditions."""
    variable, start = problem.variables[0], Number(problem.domain[0][0])
    conditions = []
    for name, tree in problem.history.items() if len(problem.variables) == 1 else ():
        past = bind(tree, problem.parameters, problem.variables)
        for order in range(min(unknown_orders(problem)[name], DERIVATIVE_ORDER)):
            conditions.append(
                Equation(Unknown(name, (start,), order), simplify(substitute(past, {variable: start})))
            )
            past = derivative(past, variable)
    return tuple(conditions)


def periodic_conditions(problem: Problem, axis: int) -> tuple[Equation, ...]:
    """That each unknown, and each derivative below its highest, is the same at both ends of a variable."""

    def read(name: str, end: float) -> Unknown:
        args = (Number(end) if k == axis else Symbol(own) for k, own in enumerate(problem.variables))
        return Unknown(name, tuple(args))

    return tuple(
        Equation(*(read(name, end).differentiated(axis, order) for end in problem.domain[axis]))
        for name, highest in unknown_orders(problem, axis).items()
        for order in range(highest if np.isfinite(problem.domain[axis]).all() else 0)
    )
