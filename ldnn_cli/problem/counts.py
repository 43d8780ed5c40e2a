"""Whether there are as many equations and conditions as the unknowns need."""

import math
from collections.abc import Iterator

from ldnn_cli.expression.generated_names import is_imaginary, whole_name
from ldnn_cli.problem.edge_conditions import edge_complaints
from ldnn_cli.problem.model import Problem
from ldnn_cli.problem.numbers import is_eigenproblem, is_homogeneous, seeks_one_number
from ldnn_cli.problem.poles import cauchy_unknowns, integrals_across_poles
from ldnn_cli.problem.structure import bound_residual, conditions_needed, orders_in, unknown_orders

Complaint = tuple[str, str]


def count_complaints(problem: Problem) -> Iterator[Complaint]:
    sought = problem.solve_for
    present, in_conditions = (
        {name for each in own for name in orders_in(bound_residual(problem, each, sought))}
        for own in (problem.equations, problem.conditions)
    )
    for name in sought:
        if name not in present | in_conditions | problem.shaping:
            yield f"{name} appears in no equation or condition", "check its spelling under 'solve_for:'"
    for name in problem.unknowns:
        if name not in present:
            fix = "check the equations, and any parameter that is zero"
            yield f"the unknown {name} appears in no equation", fix
    if len(problem.variables) > 1 and (on_edges := list(edge_complaints(problem))):
        yield from on_edges
    elif not is_eigenproblem(problem):
        yield from _conditions(problem)


def _conditions(problem: Problem) -> Iterator[Complaint]:
    """In a complex problem they are counted as complex ones, of which a real one is half."""
    parts, plane = 1 + problem.is_complex, len(problem.variables) > 1  # whose edges have been counted
    given = (len(problem.conditions) - plane * conditions_needed(problem)) / parts
    orders = {whole_name(name): order * (not plane) for name, order in unknown_orders(problem).items()}
    sought = [name for name in problem.solve_for if not is_imaginary(name)]
    needed, eigen = sum(orders.values()) + len(problem.solve_for) / parts, _only_zero_is_left(problem)
    # Whether a principal value needs its condition depends on the ends, which the solver looks at.
    cauchy = len(cauchy_unknowns(problem)) / parts
    if needed < given <= needed + cauchy and not eigen:
        return
    needed += cauchy * (given != needed)
    if needed == given:
        if eigen:
            message = (
                f"{needed - 1:g} homogeneous condition(s) needed for an eigenproblem, but {given:g} given"
            )
            yield message, "remove one, or give one a value that is not zero"
        return
    because = [f"order {order} in {name}" for name, order in orders.items() if order or not (sought or plane)]
    because += ["one for the principal value"] * bool(cauchy)
    if eigen := eigen and given < needed - 1:  # an eigenvalue needs none
        needed -= 1
    else:
        because += [f"one for {name}" for name in sought]
    ends = [f"{end:g}" for end in problem.domain[0] if math.isfinite(end)] or ["0"]
    point = ", ".join([ends[-1 if given else 0], *(f"{low:g}" for low, _ in problem.domain[1:])])
    example = (
        f", such as {max(orders, key=lambda name: orders[name])}({point}) = {1 - eigen}" if orders else ""
    )
    fix = (
        f"remove {given - needed:g}"
        if given > needed
        else f"add {needed - given:g} under 'conditions:'{example}"
    )
    fix += "; one on a real value counts as half" * bool(given % 1)
    if given > needed and not all(node.principal for node in integrals_across_poles(problem)):
        fix = "write pv(...) for the integral across the pole at s = x, if its principal value is meant"
    elif given > needed and cauchy:
        fix += (
            ", or add a number under 'solve_for:': a solution is bounded at both ends only for special data"
        )
    if plane and given > needed:
        fix += f"; one along an edge keeps a variable, as in u({problem.variables[0]}, 0)"
    reason = f" ({', '.join(because)})" if because else ""
    yield f"{needed:g} condition(s){' at single points' * plane} needed{reason}, but {given:g} given", fix


def _only_zero_is_left(problem: Problem) -> bool:
    trees = (
        bound_residual(problem, each, problem.solve_for) for each in (*problem.equations, *problem.conditions)
    )
    one = seeks_one_number(problem) and not problem.history
    return one and all(is_homogeneous(tree, problem.unknowns) for tree in trees)
