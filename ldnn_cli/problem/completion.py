"""Complete a parsed problem: put it in real form, add the conditions that it implies, and check it."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ldnn_cli.expression.calculus import bind, derivative, simplify
from ldnn_cli.expression.complex_parts import ON_PARTS
from ldnn_cli.expression.lexer import spelled_name
from ldnn_cli.expression.printing import show
from ldnn_cli.expression.tree import IMAGINARY, Call, Equation, Number, Symbol, Unknown, substitute, walk
from ldnn_cli.files.limits import DERIVATIVE_ORDER
from ldnn_cli.files.yaml_document import KeyPath
from ldnn_cli.problem.checks import check_problem, count_complaints
from ldnn_cli.problem.complex_form import Paths, complex_form, mentions_the_unit, real_form
from ldnn_cli.problem.fields import Fields
from ldnn_cli.problem.implied import bounded_starts, with_definitions_substituted
from ldnn_cli.problem.model import Problem
from ldnn_cli.problem.structure import (
    bound_residual,
    conditions_needed,
    fixed_axis,
    is_a_time,
    unknown_orders,
    uses,
)


def conditions_from_history(problem: Problem) -> tuple[Equation, ...]:
    """Return the initial conditions under which each unknown, and each derivative below its highest,
    continues its history.
    """
    variable, start = problem.variables[0], Number(problem.domain[0][0])
    conditions = []
    for name, tree in problem.history.items() if len(problem.variables) == 1 else ():
        past = bind(tree, problem.parameters, problem.variables)
        for order in range(min(unknown_orders(problem)[name], DERIVATIVE_ORDER)):
            conditions.append(
                Equation(Unknown(name, (start,), (order, 0)), simplify(substitute(past, {variable: start})))
            )
            past = derivative(past, variable)
    return tuple(conditions)


def periodic_conditions(problem: Problem, axis: int) -> tuple[Equation, ...]:
    """Return the conditions that each unknown, and each derivative below its highest, is the same at both
    ends of a variable.
    """

    def read(name: str, end: float) -> Unknown:
        args = (
            Number(end) if k == axis else Symbol(variable) for k, variable in enumerate(problem.variables)
        )
        return Unknown(name, tuple(args))

    return tuple(
        Equation(*(read(name, end).differentiated(axis, order) for end in problem.domain[axis]))
        for name, highest in unknown_orders(problem, axis).items()
        for order in range(highest if np.isfinite(problem.domain[axis]).all() else 0)
    )


Periodic = Mapping[KeyPath, str]  # where 'periodic' stands, and the variable that it names, if any


def completed(
    problem: Problem,
    equations: Paths,
    conditions: Paths,
    periodic: Periodic,
    is_complex: bool,
    fields: Fields,
) -> Problem:
    """Return the problem in real form and with its implied conditions, or raise the faults that it has.

    `equations` and `conditions` say where each of them stands in the file.
    """
    started = [name for name in problem.solve_for if name in fields.written_complex]
    if is_complex or started or len(fields.imaginary) > len(fields.unreal) or mentions_the_unit(problem):
        # The numbers are all complex if the conditions suffice, and else only those with a complex start.
        forms = []
        for numbers in dict.fromkeys((problem.solve_for, (*started,))):
            form, in_parts, held = complex_form(problem, numbers, equations, conditions, fields)
            if fields.document.faults and len(numbers) > len(started):  # an order or a place is real
                fields.document.faults.clear()
                continue
            fields.document.raise_faults()
            forms.append((*_with_implied_conditions(form, held, periodic, fields), in_parts))
            if not any(count_complaints(forms[-1][0])):
                del forms[:-1]
                break
        problem, conditions, equations = forms[0]
    else:
        for path, text in fields.unreal:
            fields.complain(
                path, f"{text} is not a finite number on the real line", "correct it, or add complex: true"
            )
        problem = real_form(problem, equations, conditions, fields) if _takes_parts(problem) else problem
        fields.document.raise_faults()
        problem, conditions = _with_implied_conditions(problem, conditions, periodic, fields)
    check_problem(problem, equations, conditions, fields.document)
    fields.document.raise_faults()
    return problem


def _takes_parts(problem: Problem) -> bool:
    """Return whether any formula holds the imaginary unit, or a function such as re or conj."""
    known = (problem.history, problem.initial_guess, problem.exact, problem.definitions)
    trees = [each.residual for each in (*problem.equations, *problem.conditions)]
    nodes = (
        node
        for tree in (*trees, *(tree for by_name in known for tree in by_name.values()))
        for node in walk(tree)
    )
    return any(node == IMAGINARY or (isinstance(node, Call) and node.name in ON_PARTS) for node in nodes)


def _with_implied_conditions(
    problem: Problem, paths: Paths, periodic: Periodic, fields: Fields
) -> tuple[Problem, Paths]:
    """Return the problem with the conditions that 'periodic' or a history implies, and their paths."""
    implied: dict[Equation, KeyPath] = {}
    stated = problem.written or problem
    for path, name in periodic.items():
        axes = [axis for axis in _periodic_axes(problem, name) if np.isfinite(problem.domain[axis]).all()]
        found = [condition for axis in axes for condition in periodic_conditions(problem, axis)]
        problem = replace(problem, periodic=(*problem.periodic, *axes))
        if not (found or any(_leaves_the_domain(problem, axis) for axis in axes)):
            fix = (
                "it needs a variable with two finite ends, no other conditions there, and a derivative by it"
            )
            fix += " or an argument that passes its ends"
            fields.complain(path, "there is nothing here for 'periodic' to join", f"remove it: {fix}")
        implied |= dict.fromkeys(found, path)
    if not periodic and len(stated.conditions) == len(stated.solve_for):
        implied = dict.fromkeys(conditions_from_history(problem), ("history",))
    problem, paths = replace(problem, conditions=(*implied, *problem.conditions)), [*implied.values(), *paths]
    if len(problem.conditions) >= conditions_needed(problem):
        return problem, paths
    return _with_what_the_equations_imply(problem, paths)


def _with_what_the_equations_imply(problem: Problem, paths: Paths) -> tuple[Problem, Paths]:
    """Return a problem that is short of conditions with definitions put in and bounded starts added."""
    found = with_definitions_substituted(problem)
    starts = bounded_starts(found)
    notes = [
        *(
            f"With the definitions put in: {show(new, problem.variables)}"
            for old, new in zip(problem.equations, found.equations, strict=True)
            if old != new
        ),
        *(
            f"For a bounded solution: {show(each.left)} = {show(bind(each.right, problem.parameters))}"
            for each in starts
        ),
    ]
    as_written = {
        **problem.as_written,
        **{each: Equation(each.left, bind(each.right, problem.parameters)) for each in starts},
    }
    found = replace(
        found,
        as_written=as_written,
        conditions=(*starts, *found.conditions),
        rewritings=(*problem.rewritings, *notes),
    )
    # Otherwise the complaint should be about what the user wrote.
    is_enough = len(found.conditions) >= conditions_needed(found)
    return (found, [*[("conditions",)] * len(starts), *paths]) if is_enough else (problem, paths)


def _leaves_the_domain(problem: Problem, axis: int) -> bool:
    """Return whether an equation reads an unknown beyond the ends of one variable."""
    low, high = problem.domain[axis]
    found = (use for each in problem.equations for use in uses(problem, bound_residual(problem, each)))
    places = (use.positions[axis] for use in found if isinstance(use.node, Unknown))
    return any(((each < low) | (each > high)).any() for each in places)


def _periodic_axes(problem: Problem, name: str) -> list[int]:
    """Return the axes that 'periodic' applies to: the named one, or the only one, or else those that have no
    conditions and are not named like time.
    """
    variables = problem.variables
    if name or len(variables) == 1:
        return [axis for axis, variable in enumerate(variables) if not name or variable == spelled_name(name)]
    held = {fixed_axis(each.residual, variables) for each in problem.conditions}
    return [axis for axis, variable in enumerate(variables) if axis not in held and not is_a_time(variable)]
