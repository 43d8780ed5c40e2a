"""A problem as it was read."""

from rich.console import Console

from ldnn_cli.expression.generated_names import as_numbers
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.printing import show, show_number
from ldnn_cli.problem.kind import kind_of
from ldnn_cli.problem.model import Problem
from ldnn_cli.report.terminal import say


def print_problem(console: Console, problem: Problem, solved: bool = True, traced: str = "") -> None:
    """Numbers that were solved for are left to their own table."""
    say(console, f"{problem.name}: {kind_of(problem, traced)}", "bold")
    if problem.description:
        say(console, problem.description)
    ranges = (
        f"{name} in [{show_number(a)}, {show_number(b)}]"
        for name, (a, b) in zip(problem.variables, problem.domain, strict=True)
    )
    stated = problem.written or problem
    lines = [
        *(show(each, problem.variables) for each in (*stated.equations, *stated.conditions)),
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


def print_tables_read(console: Console, problem: Problem) -> None:
    """How many values each CSV file gave and over what ranges, which shows a column mistaken for another."""

    def span(name: str, values: Array) -> str:
        return f"{name} in [{values.min():.6g}, {values.max():.6g}]"

    lines = [
        f"{name}: {len(function.points)} samples, {span('its argument', function.points)}, "
        f"{span(name, function.values)}, joined by {function.description}"
        for name, function in problem.functions.items()
    ]
    for index, name in enumerate(problem.unknowns):
        if (data := problem.data) and (observed := data.unknown == index).any():
            spans = [
                *map(span, problem.variables, data.points[observed].T),
                span(name, data.values[observed]),
            ]
            spans += [] if data.sigma is None else [span("sigma", data.sigma[observed])]
            lines.append(f"data: {observed.sum()} observations, {', '.join(spans)}")
    for line in lines:
        say(console, "  " + line, "cyan")
