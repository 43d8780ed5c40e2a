"""Describe a problem as it was read: its classification, its equations and its tables."""

from dataclasses import replace

import numpy as np
from rich.console import Console

from ldnn_cli.expression.expansion import parse_formula
from ldnn_cli.expression.generated_names import as_numbers
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.printing import show, show_number
from ldnn_cli.expression.scope import Formula
from ldnn_cli.expression.tree import Caputo, Integral, Number, Symbol, Unknown, contains, free_symbols, walk
from ldnn_cli.problem.model import Problem
from ldnn_cli.problem.parameters import DEFAULT_START
from ldnn_cli.problem.poles import is_singular
from ldnn_cli.problem.structure import bound_residual, degree, highest_order, is_first_kind, order_range
from ldnn_cli.problem.unknown_parameters import is_eigenproblem
from ldnn_cli.report.terminal import say


def kind_of(problem: Problem, varying: str = "") -> str:
    """Return a classification such as "nonlinear Volterra, second kind, weakly singular".

    The parameter `varying` runs through a range, so the terms that it multiplies count even if it is now 0.
    """
    stated = problem.written or problem
    if not problem.unknowns:
        return f"equation{'s' * (len(stated.solve_for) > 1)} for {', '.join(stated.solve_for)}"
    # A start value of 0 would simplify terms away.
    typical = {name: problem.parameters[name] or DEFAULT_START for name in problem.solve_for}
    traced = {varying: problem.parameters[varying] or DEFAULT_START} if varying else {}
    problem = replace(problem, parameters={**problem.parameters, **typical, **traced})
    trees = [bound_residual(problem, equation) for equation in problem.equations]
    nodes = [node for tree in trees for node in walk(tree)]
    integrals = [node for node in nodes if isinstance(node, Integral) and contains(node, Unknown)]
    moving = {bool(free_symbols(node.lower) | free_symbols(node.upper)) for node in integrals}
    order = highest_order(problem)
    fractions = [end for n in nodes if isinstance(n, Caputo) for end in order_range(n)[1:]]
    family = "-".join(name for name, moves in (("Volterra", True), ("Fredholm", False)) if moves in moving)
    words = ["linear" if max(map(degree, trees)) <= 1 else "nonlinear", family]
    if order:
        words += ["partial"] * (len(problem.variables) > 1)
        words.append("integro-differential" if integrals else "differential")
    parts = [" ".join(filter(None, words)) + ("" if order or integrals else " functional")]
    if fractions:
        varies = any(isinstance(n, Caputo) and not isinstance(n.order, Number) for n in nodes)
        parts.append(f"fractional of order {'up to ' * varies}{max(fractions):g}")
    elif order:
        parts.append(f"order {order}")
    elif integrals:
        parts.append(
            "first kind" if all(is_first_kind(tree, problem.unknowns) for tree in trees) else "second kind"
        )
    moved = any(
        free_symbols(a) and not isinstance(a, Symbol) for n in nodes if isinstance(n, Unknown) for a in n.args
    )
    extras = {
        "weakly singular": any(is_singular(problem, node) for node in integrals if not node.principal),
        "with a principal value": any(node.principal for node in integrals),
        "with a delay or moved argument": moved or bool(problem.history),
        "complex": problem.is_complex,
        f"system of {len(stated.equations)}": len(stated.equations) > 1,
        "two variables": len(problem.variables) > 1 and not order,
        "infinite domain": not np.isfinite(problem.domain).all(),
        "eigenproblem" if is_eigenproblem(problem) else f"solved for {', '.join(stated.solve_for)}": bool(
            typical
        ),
    }
    return ", ".join(parts + [text for text, holds in extras.items() if holds])


def print_problem(console: Console, problem: Problem, solved: bool = True, traced: str = "") -> None:
    """Print a problem's kind, equations, domain and parameters.

    If it is `solved`, its unknown parameters are left to their own table. The `traced` parameter is left out.
    """
    say(console, f"{problem.name}: {kind_of(problem, traced)}", "bold")
    if problem.description:
        say(console, problem.description)
    ranges = (
        f"{name} in [{show_number(a)}, {show_number(b)}]"
        for name, (a, b) in zip(problem.variables, problem.domain, strict=True)
    )
    stated = problem.written or problem
    lines = [
        *(
            show(problem.as_written.get(each, each), problem.variables)
            for each in (*stated.equations, *stated.conditions)
        ),
        *(_definition(formula, problem) for formula in problem.scope.formulas),
        *[", ".join(ranges)] * bool(problem.unknowns),
    ]
    lines += [f"{name} = {show(tree)} before the domain" for name, tree in stated.history.items()]
    marks = {
        **dict.fromkeys(problem.fit, " (fitted)" if solved else " (start value of the fit)"),
        **dict.fromkeys(problem.solve_for, " (start value)"),
    }
    hidden = {traced, *(problem.solve_for if solved else problem.unstarted)}
    lines += [
        f"{name} = {show_number(value)}{marks.get(name, '')}"
        for name, value in as_numbers(problem.parameters).items()
        if name not in hidden
    ]
    for line in lines:
        say(console, "  " + line, "cyan")


def _definition(formula: Formula, problem: Problem) -> str:
    body = show(parse_formula(formula, problem.scope), problem.variables)
    return f"{formula.name}({', '.join(formula.arguments)}) = {body}"


def print_tables_read(console: Console, problem: Problem) -> None:
    """Print the size and the ranges of each table, which expose a mistaken column, and the
    outputs as read.
    """

    def span(name: str, values: Array) -> str:
        return f"{name} in [{values.min():.6g}, {values.max():.6g}]"

    lines = [
        f"{name}: {len(function.points)} samples, {span('its argument', function.points)}, "
        f"{span(name, function.values)}, joined by {function.description}"
        for name, function in problem.functions.items()
    ]
    lines += [
        f"{name}: {' by '.join(str(len(each.points)) for each in table.along)} samples, "
        f"{span('first argument', table.along[0].points)}, {span('second', table.along[1].points)}, "
        f"{span(name, table.along[0].values)}, joined by {table.description}"
        for name, table in problem.surfaces.items()
    ]
    lines += [
        f"output {name} = {show(each.as_written, problem.variables)}"
        for name, each in problem.outputs.items()
    ]
    lines += [f"expect {each.name} = {each.text}" for each in problem.expectations]
    for index, name in enumerate(problem.columns):
        if (data := problem.data) and (observed := data.unknown == index).any():
            spans = [
                *map(span, problem.variables, data.points[observed].T),
                span(name, data.values[observed]),
            ]
            spans += [] if data.sigma is None else [span("sigma", data.sigma[observed])]
            lines.append(f"data: {observed.sum()} observations, {', '.join(spans)}")
    for line in lines:
        say(console, "  " + line, "cyan")
