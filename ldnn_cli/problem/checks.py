"""Refuse what parses but cannot be solved as stated, naming the construct."""

import math
from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np

from ldnn_cli.expression.calculus import bind, has_valid_orders
from ldnn_cli.expression.functions import TABLE
from ldnn_cli.expression.generated_names import is_imaginary, whole_name
from ldnn_cli.expression.printing import show, show_number
from ldnn_cli.expression.routines import Routine
from ldnn_cli.expression.scope import with_subscript
from ldnn_cli.expression.tree import (
    COMPARISONS,
    Call,
    Caputo,
    Expr,
    Integral,
    Number,
    Sampled,
    Symbol,
    Unknown,
    call,
    calls_python,
    children,
    contains,
    free_symbols,
    map_children,
    walk,
)
from ldnn_cli.files.limits import DERIVATIVE_ORDER, PARTIAL_ORDER
from ldnn_cli.files.yaml_document import Document, KeyPath
from ldnn_cli.problem.model import Problem
from ldnn_cli.problem.poles import cauchy_unknowns, integrals_across_poles
from ldnn_cli.problem.structure import (
    Use,
    bound_residual,
    conditions_needed,
    degree,
    fixed_axis,
    is_a_time,
    order_range,
    orders_in,
    sampled_evaluations,
    sampled_side,
    slack,
    unknown_orders,
    uses,
    with_orders_sampled,
)
from ldnn_cli.problem.surfaces import SampledSurface
from ldnn_cli.problem.unknown_parameters import is_eigenproblem, is_homogeneous, seeks_one_parameter

Complaint = tuple[str, str]  # a message and its fix

# ------------------------------------------------------------------------------------------------------------
# Conditions along the edges of a domain in two variables: their form, and whether each edge has its own.


def _edge_shape_complaints(tree: Expr, problem: Problem) -> Iterator[Complaint]:
    """Complain of a condition in two variables that holds neither along an edge nor at a point."""
    (first, second), name = problem.variables, whole_name(problem.unknowns[0]) if problem.unknowns else "u"
    (left, _), (bottom, _) = (map(show_number, ends) for ends in problem.domain)
    fix = f"hold one argument at a number, as in {name}({first}, {bottom}) or {name}({left}, {second})"
    if (axis := fixed_axis(tree, problem.variables)) is None:
        if free_symbols(tree):
            yield "a condition cannot depend on both variables", fix
        return
    for evaluation in (node for node in walk(tree) if isinstance(node, Unknown)):
        if problem.variables[1 - axis] in free_symbols(evaluation.args[axis]):
            yield f"{show(evaluation, problem.variables)} does not run along an edge", fix


def _edge_condition_count(problem: Problem) -> Iterator[Complaint]:
    """Complain unless each variable has as many edge conditions as the unknowns' orders in it sum to."""
    trees = [bound_residual(problem, each, problem.solve_for) for each in problem.conditions]
    parts = 1 + problem.is_complex
    for axis, variable in enumerate(problem.variables):
        on_this_axis = [tree for tree in trees if fixed_axis(tree, problem.variables) == axis]
        orders = {whole_name(name): order for name, order in unknown_orders(problem, axis).items() if order}
        needed, given = sum(orders.values()), len(on_this_axis) / parts
        if needed == given:
            continue
        evaluations = [
            [evaluation for tree in on_this_axis for evaluation in _evaluations_at(tree, axis, end)[:1]]
            for end in problem.domain[axis]
        ]
        reason = ", ".join(f"order {order} in {name}" for name, order in orders.items()) or "no derivative"
        count = f"{needed:g} needed for {variable} ({reason}), but {given:g} given"
        if given < needed:
            side = int(not is_a_time(variable) and len(evaluations[1]) < len(evaluations[0]))
            example = _missing_condition(problem, axis, side, orders, evaluations[side])
            state, fix = "missing", f"add {needed - given:g} under 'conditions:', such as {example} = 0"
        else:
            side = int(
                bool(evaluations[1])
                if is_a_time(variable)
                else len(evaluations[1]) >= max(len(evaluations[0]), 1)
            )
            state, fix = "surplus", f"remove {given - needed:g}"
        edge = f" on the edge {variable} = {show_number(problem.domain[axis][side])}"
        yield f"a condition is {state}{edge if evaluations[side] or given < needed else ''}: {count}", fix


def _evaluations_at(tree: Expr, axis: int, end: float) -> list[Unknown]:
    return [node for node in walk(tree) if isinstance(node, Unknown) and node.args[axis] == Number(end)]


def _missing_condition(
    problem: Problem, axis: int, side: int, orders: dict[str, int], held: list[Unknown]
) -> str:
    """Return, as text, the lowest derivative that no condition on this edge prescribes yet."""
    taken = {(whole_name(evaluation.name), evaluation.orders[axis]) for evaluation in held}
    choices = sorted((order, name) for name, highest in orders.items() for order in range(highest))
    order, name = min(choices, key=lambda choice: choice[::-1] in taken)
    args = list(problem.variables)
    args[axis] = show_number(problem.domain[axis][side])
    return f"{with_subscript(name, [order], [problem.variables[axis]])}({', '.join(args)})"


# ------------------------------------------------------------------------------------------------------------
# Whether there are as many equations and conditions as the unknowns need.


def count_complaints(problem: Problem) -> Iterator[Complaint]:
    """Complain of each unknown that appears nowhere, and of a wrong number of conditions."""
    sought = problem.solve_for
    present, in_conditions = (
        {name for each in group for name in orders_in(bound_residual(problem, each, sought))}
        for group in (problem.equations, problem.conditions)
    )
    for name in sought:
        if name not in present | in_conditions | problem.shaping:
            yield f"{name} appears in no equation or condition", "check its spelling under 'solve_for:'"
    for name in problem.unknowns:
        if name not in present:
            fix = "check the equations, and any parameter that is zero"
            yield f"the unknown {name} appears in no equation", fix
    if len(problem.variables) > 1 and (on_edges := list(_edge_condition_count(problem))):
        yield from on_edges
    elif not is_eigenproblem(problem):
        yield from _point_condition_count(problem)


def _point_condition_count(problem: Problem) -> Iterator[Complaint]:
    """Compare the number of point conditions with the number needed.

    One is needed for each order of derivative (in one variable) and for each unknown parameter, and one may
    be needed for each principal value. A complex problem counts complex conditions, so a real one counts as
    half.
    """
    parts, plane = 1 + problem.is_complex, len(problem.variables) > 1  # whose edges have been counted
    given = (len(problem.conditions) - plane * conditions_needed(problem)) / parts
    orders = {whole_name(name): order * (not plane) for name, order in unknown_orders(problem).items()}
    sought = [name for name in problem.solve_for if not is_imaginary(name)]
    needed, eigen = (
        sum(orders.values()) + len(problem.solve_for) / parts,
        _is_homogeneous_with_one_parameter(problem),
    )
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


def _is_homogeneous_with_one_parameter(problem: Problem) -> bool:
    """Return whether one parameter is sought and all equations and conditions are homogeneous, with no
    history.
    """
    trees = (
        bound_residual(problem, each, problem.solve_for) for each in (*problem.equations, *problem.conditions)
    )
    one = seeks_one_parameter(problem) and not problem.history
    return one and all(is_homogeneous(tree, problem.unknowns) for tree in trees)


# ------------------------------------------------------------------------------------------------------------
# All other checks.

_SMOOTHED_ORDER = 2  # a regularised solution is a cubic spline


def check_problem(
    problem: Problem, equations: Sequence[KeyPath], conditions: Sequence[KeyPath], document: Document
) -> None:
    """Record in the document every reason why the problem cannot be solved as stated.

    `equations` and `conditions` say where each of them stands in the file.
    """
    located = [
        *zip(equations, problem.equations, strict=True),
        *zip(conditions, problem.conditions, strict=True),
    ]
    for path, equation in located:
        tree = bound_residual(problem, equation)
        complaints = list(_unsupported_constructs(problem, tree)) or list(_outside_domain(problem, tree))
        if not contains(bound_residual(problem, equation, problem.solve_for), Unknown):
            complaints = [
                ("no unknown is left in this equation", "check it, and any parameter that is zero"),
                *complaints,
            ]
        if path[0] == "conditions":
            complaints += _condition_complaints(problem, tree)
        for complaint in complaints:
            document.complain(path, *complaint)
    for key in ("exact", "initial_guess", "history"):
        for tree in getattr(problem, key).values():
            for complaint in _known_function_complaints(
                problem, key, bind(tree, problem.parameters, problem.variables)
            ):
                document.complain((key,), *complaint)
    if np.isinf(problem.domain).any(axis=1).sum() > 1:
        document.complain(
            ("domain",),
            "a domain that is infinite in both variables is not supported",
            "give one of them two ends",
        )
    if problem.history and (len(problem.variables) > 1 or math.isinf(problem.domain[0][0])):
        document.complain(
            ("history",), "a history needs one variable and a finite left end", "remove it", key=True
        )
    if problem.regularization:
        for complaint in _regularization_complaints(problem):
            document.complain(("regularize",), *complaint, key=True)
    elif not document.faults:
        for complaint in count_complaints(problem):
            document.complain(
                conditions[0][:1] if conditions else (*equations, ("solve_for",))[0], *complaint
            )


def _regularization_complaints(problem: Problem) -> Iterator[Complaint]:
    """Yield a complaint for each feature of the problem that cannot be combined with `regularize`."""
    if len(problem.variables) > 1 or not np.isfinite(problem.domain).all():
        yield (
            "'regularize' needs one variable and a finite domain",
            "end the domain where the solution has died away",
        )
    if problem.solve_for or problem.fit or problem.conditions:
        yield "'regularize' takes no conditions, and no numbers to solve for or fit", "remove those"
    elif any(degree(bound_residual(problem, each)) > 1 for each in problem.equations):
        yield (
            "'regularize' needs a linear equation",
            "take the nonlinear function of the unknown for the unknown",
        )
    if (
        len(problem.variables) == 1
        and (evaluations := sampled_evaluations(problem))
        and not sampled_side(problem)
    ):
        yield (
            f"'regularize' cannot tell at which points {show(evaluations[0])} is sampled",
            "give the samples against the variable itself, or a multiple of it",
        )
    if max(unknown_orders(problem).values(), default=0) > _SMOOTHED_ORDER:
        yield (
            f"'regularize' takes derivatives up to order {_SMOOTHED_ORDER}",
            "take the derivative for the unknown",
        )
    if problem.is_complex and problem.regularization and problem.regularization.nonnegative:
        yield "a complex unknown cannot be nonnegative", "fit the real or the imaginary part of the equation"


def output_complaints(problem: Problem, tree: Expr) -> Iterator[Complaint]:
    """Yield the reasons why a formula of the solution cannot be evaluated.

    A column may leave the domain at some of its points, as a daily total does before the first day is over.
    """
    complaints = list(
        _unsupported_constructs(problem, with_orders_sampled(problem, tree), after_solving=True)
    )
    yield from complaints
    if not (complaints or free_symbols(tree) or problem.solve_for or problem.fit):
        yield from _outside_domain(problem, tree)


def _unsupported_constructs(problem: Problem, tree: Expr, after_solving: bool = False) -> Iterator[Complaint]:
    """Yield a complaint for each constant that is not finite and each operator that is not supported."""
    for node in walk(tree):
        if _computes_with_infinity(node):
            yield (
                "a constant here overflows, or is infinite",
                "keep constants within 1e308, and look for a division by zero",
            )
        if isinstance(node, Number) and math.isnan(node.value):
            yield (
                "a constant here is not a real number",
                "look for a root or logarithm of a negative number, 0/0, or a function outside its range; "
                "if complex values are meant, add complex: true",
            )
        yield from _invalid_orders(node)
        if isinstance(node, Integral):
            if node.principal and len(problem.variables) > 1:
                yield "a principal value in two variables is not supported", "use one variable"
            if any(
                contains(limit, Unknown, Integral) and not after_solving for limit in (node.lower, node.upper)
            ):
                yield (
                    "a limit that holds an unknown or an integral is not supported",
                    "use functions of the variable",
                )
        elif isinstance(node, Unknown | Sampled):
            arguments = node.args if isinstance(node, Unknown) else (node.arg,)
            if any(contains(argument, Integral) and not after_solving for argument in arguments):
                yield (
                    f"an integral in the argument of {node.name} is not supported",
                    "use functions of the variable",
                )
        if isinstance(node, Unknown) and len(problem.variables) > 1:
            yield from _unsupported_partial(node, problem.variables)
        elif isinstance(node, Caputo):
            (least, greatest), most = (
                order_range(node),
                PARTIAL_ORDER if len(problem.variables) > 1 else DERIVATIVE_ORDER,
            )
            if not (least >= 0 and 0 < greatest <= most):
                fix = f"use an order between 0 and {most} that depends on no unknown"
                yield f"caputo of order {show(node.order)} is not supported", fix
            if math.isinf(problem.domain[node.axis][0]):
                yield "caputo needs a finite left end to start from", "use a domain such as [0, inf]"


def _unsupported_partial(evaluation: Unknown, variables: Sequence[str]) -> Iterator[Complaint]:
    """Complain of a partial derivative whose order is too high or whose arguments are swapped."""
    if max(evaluation.orders) > PARTIAL_ORDER:
        yield (
            f"{show(evaluation, variables)} is above order {PARTIAL_ORDER} in one variable",
            "give a lower derivative a name and an equation of its own",
        )
    if any(evaluation.orders) and evaluation.args == tuple(map(Symbol, variables[::-1])):
        yield (
            f"{show(evaluation, variables)} has its arguments in another order than the domain",
            f"list {variables[1]} first under 'domain:'",
        )


def _invalid_orders(node: Expr) -> Iterator[Complaint]:
    """Complain of a special function whose orders or parameters are not valid constants."""
    if isinstance(node, Call) and not has_valid_orders(node):
        row = TABLE[node.name]
        whole = f", with {row.accepts}" * bool(row.accepts) + ", where n is a whole number" * row.whole
        if node.name in ("_ellipf", "_ellipe"):
            node = Call("ellipkinc" if node.name == "_ellipf" else "ellipeinc", node.args[::-1])
        yield f"{show(node)} is not supported", f"use constants for its orders and parameters{whole}"


def _computes_with_infinity(node: Expr) -> bool:
    """Return whether an infinite constant is an operand of arithmetic, or an integrand.

    Infinity is allowed as a limit, as the point of a condition, and in a comparison, min, max or where.
    """
    computing = isinstance(node, Call) and node.name not in (*COMPARISONS, "min", "max", "where")
    operands = children(node) if computing else (node.body,) if isinstance(node, Integral) else ()
    infinite = [each for each in operands if isinstance(each, Number) and math.isinf(each.value)]
    if (
        isinstance(node, Call)
        and node.name in ("*", "/")
        and free_symbols(node)
        and not contains(node, Unknown)
    ):
        return any(each.out_of_range is None for each in infinite)  # A factor may bring the others back.
    return bool(infinite)


def _outside_domain(problem: Problem, tree: Expr) -> Iterator[Complaint]:
    """Complain where an unknown or a sampled function is evaluated outside its domain or samples."""
    for use in uses(problem, _tables_by_argument(tree) if problem.surfaces else tree):
        if isinstance(use.node, Sampled):
            yield from _outside_samples(problem, use)
            continue
        name = use.node.name
        for axis, (positions, interval) in enumerate(zip(use.positions, problem.domain, strict=True)):
            if axis in problem.periodic and name not in problem.history:
                continue
            where = f"{show(use.node, problem.variables)} reads {name}"
            domain = f"its domain [{interval[0]:g}, {interval[1]:g}]"
            if np.any(positions > interval[1] + slack(interval)):
                yield (
                    f"{where} beyond the end of {domain}",
                    "widen the domain, or change the argument or the limits",
                )
            if np.any(positions < interval[0] - slack(interval)) and name not in problem.history:
                fix = "add a 'history:' expression for the earlier values, or " * (
                    len(problem.variables) == 1
                )
                fix += "change the domain or the limits"
                yield f"{where} before the start of {domain}", fix


def _tables_by_argument(tree: Expr) -> Expr:
    """Replace each table in two arguments by its samples along both, whose ranges can be checked."""
    tree = map_children(tree, _tables_by_argument)
    if isinstance(tree, Call) and isinstance(routine := tree.name, Routine) and routine.function.is_tabulated:
        orders = cast("SampledSurface", routine.function).orders
        return call(
            "+", *(Sampled(routine.argument_name(k), arg, orders[k]) for k, arg in enumerate(tree.args))
        )
    return tree


def _outside_samples(problem: Problem, use: Use) -> Iterator[Complaint]:
    """Complain where a sampled function is extrapolated, or its interpolant is not smooth enough."""
    function = problem.sampled_axes[use.node.name]
    low, high = function.points[0], function.points[-1]
    # A file may have rounded the ends of its samples.
    positions, margin = use.positions[0], 1e-12 * (high - low) + slack((low, high))
    if np.any(positions < low - margin) or np.any(positions > high + margin):
        needed = f"[{np.nanmin(positions):g}, {np.nanmax(positions):g}]"
        yield (
            f"{show(use.node)} is used outside its samples [{low:g}, {high:g}]",
            f"give samples over {needed}",
        )
    if use.node.order > function.smoothness:
        yield (
            f"{show(use.node)} needs a smoother spline than {function.description}",
            "give it a higher 'degree', or sample the derivative itself",
        )


def _condition_complaints(problem: Problem, tree: Expr) -> Iterator[Complaint]:
    """Yield the complaints that apply to a condition but not to an equation."""
    if len(problem.variables) > 1:
        yield from _edge_shape_complaints(tree, problem)
    elif free_symbols(tree):
        yield "a condition cannot depend on the variable", "read the unknown at a point, as in y(0) = 1"
    if contains(tree, Caputo):
        yield "caputo in a condition is not supported", "state the condition on y or y'"
    for axis in range(len(problem.variables)):
        orders = unknown_orders(problem, axis)
        for name, order in orders_in(tree, axis=axis).items():
            if order > orders[name] > 0:
                yield f"this derivative of {name} is higher than any in the equation", "use lower derivatives"


def _known_function_complaints(problem: Problem, key: str, tree: Expr) -> Iterator[Complaint]:
    """Yield the complaints about a formula under `exact`, `initial_guess` or `history`."""
    if complaints := [complaint for node in walk(tree) for complaint in _invalid_orders(node)]:
        yield from complaints
    elif key == "history" and contains(tree, Integral):
        yield "an integral in the history is not supported", "write it in closed form"
    elif key == "history" and calls_python(tree) and _differentiates_its_history(problem):
        yield (
            "this equation needs a derivative of the history, which a callable does not have",
            "give the history as a formula or as samples",
        )
    elif key != "history":
        for use in uses(problem, _tables_by_argument(tree)):
            yield from _outside_samples(problem, use)


def _differentiates_its_history(problem: Problem) -> bool:
    """Return whether a derivative is evaluated at a moved argument, or continued from the history."""
    nodes = (node for each in problem.equations for node in walk(each.residual) if isinstance(node, Unknown))
    return any(node.order > (node.args == (Symbol(problem.variables[0]),)) for node in nodes)
