"""Conditions along the edges of a domain in two variables: their form, and whether each edge has its own."""

from collections.abc import Iterator

from ldnn_cli.expression.generated_names import whole_name
from ldnn_cli.expression.printing import show, show_number
from ldnn_cli.expression.scope import with_subscript
from ldnn_cli.expression.tree import Expr, Number, Unknown, free_symbols, walk
from ldnn_cli.problem.model import Problem
from ldnn_cli.problem.structure import bound_residual, held_axis, unknown_orders


def is_a_time(variable: str) -> bool:
    """Return whether a variable is named like time. This only decides what the file leaves unsaid."""
    return variable.lower() in ("t", "tau", "time")


def shape_complaints(tree: Expr, problem: Problem) -> Iterator[tuple[str, str]]:
    """Complain of a condition in two variables that holds neither along an edge nor at a point."""
    (first, second), name = problem.variables, whole_name(problem.unknowns[0]) if problem.unknowns else "u"
    (left, _), (bottom, _) = (map(show_number, ends) for ends in problem.domain)
    fix = f"hold one argument at a number, as in {name}({first}, {bottom}) or {name}({left}, {second})"
    if (axis := held_axis(tree, problem.variables)) is None:
        if free_symbols(tree):
            yield "a condition cannot depend on both variables", fix
        return
    for read in (node for node in walk(tree) if isinstance(node, Unknown)):
        if problem.variables[1 - axis] in free_symbols(read.args[axis]):
            yield f"{show(read, problem.variables)} does not run along an edge", fix


def edge_complaints(problem: Problem) -> Iterator[tuple[str, str]]:
    """Complain of each variable whose number of edge conditions is not the sum of the unknowns' orders in it."""
    trees = [bound_residual(problem, each, problem.solve_for) for each in problem.conditions]
    parts = 1 + problem.is_complex
    for axis, variable in enumerate(problem.variables):
        on_this_axis = [tree for tree in trees if held_axis(tree, problem.variables) == axis]
        orders = {whole_name(name): order for name, order in unknown_orders(problem, axis).items() if order}
        needed, given = sum(orders.values()), len(on_this_axis) / parts
        if needed == given:
            continue
        reads = [
            [read for tree in on_this_axis for read in _reads_at(tree, axis, end)[:1]]
            for end in problem.domain[axis]
        ]
        reason = ", ".join(f"order {order} in {name}" for name, order in orders.items()) or "no derivative"
        count = f"{needed:g} needed for {variable} ({reason}), but {given:g} given"
        if given < needed:
            side = int(not is_a_time(variable) and len(reads[1]) < len(reads[0]))
            example = _example(problem, axis, side, orders, reads[side])
            state, fix = "missing", f"add {needed - given:g} under 'conditions:', such as {example} = 0"
        else:
            side = int(bool(reads[1]) if is_a_time(variable) else len(reads[1]) >= max(len(reads[0]), 1))
            state, fix = "surplus", f"remove {given - needed:g}"
        edge = f" on the edge {variable} = {show_number(problem.domain[axis][side])}"
        yield f"a condition is {state}{edge if reads[side] or given < needed else ''}: {count}", fix


def _reads_at(tree: Expr, axis: int, end: float) -> list[Unknown]:
    return [node for node in walk(tree) if isinstance(node, Unknown) and node.args[axis] == Number(end)]


def _example(problem: Problem, axis: int, side: int, orders: dict[str, int], held: list[Unknown]) -> str:
    """Return, as text, the lowest derivative that no condition on this edge prescribes yet."""
    taken = {(whole_name(read.name), read.orders[axis]) for read in held}
    choices = sorted((order, name) for name, highest in orders.items() for order in range(highest))
    order, name = min(choices, key=lambda choice: choice[::-1] in taken)
    args = list(problem.variables)
    args[axis] = show_number(problem.domain[axis][side])
    return f"{with_subscript(name, [order], [problem.variables[axis]])}({', '.join(args)})"
