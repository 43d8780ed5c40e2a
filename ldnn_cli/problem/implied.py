"""Rewritings that supply what a problem lacks in conditions, because its own equations imply it.

Both are tried only where the count of conditions is short, so a file that gives them all is read as it
stands.
"""

from dataclasses import replace

from ldnn_cli.expression.calculus import bind, partial, simplify
from ldnn_cli.expression.leibniz import is_singular_on_the_diagonal, leibniz
from ldnn_cli.expression.tree import (
    ZERO,
    Equation,
    Expr,
    Integral,
    Number,
    Symbol,
    Unknown,
    call,
    map_children,
    map_unknowns,
    substitute,
    walk,
)
from ldnn_cli.files.errors import ExpressionError
from ldnn_cli.problem.model import Problem
from ldnn_cli.problem.structure import orders_in

_BESIDE_THE_START = (1e-250, 1e-200)  # There all that is bounded is constant to rounding.


def with_definitions_substituted(problem: Problem) -> Problem:
    """Replace each derivative of an unknown that an equation defines outright by that of its definition.

    Such an equation is S(x) = f, where f does not hold S. An unknown that a condition names is left as it is.
    """
    equations, here = list(problem.equations), tuple(map(Symbol, problem.variables))
    held = {name for each in problem.conditions for name in orders_in(each.residual)}
    for index in range(len(equations)):
        sides = equations[index].left, equations[index].right
        for name, value in (sides, sides[::-1]):
            is_plain = isinstance(name, Unknown) and name == Unknown(name.name, here)
            if is_plain and isinstance(name, Unknown) and name.name not in {*held, *orders_in(value)}:
                try:
                    equations = [_substituted(each, name.name, value, problem) for each in equations]
                except ExpressionError:  # Its derivative cannot be written out.
                    continue
                break
    return replace(problem, equations=tuple(equations))


def _substituted(equation: Equation, name: str, value: Expr, problem: Problem) -> Equation:
    def written_out(node: Unknown) -> Expr:
        if node.name != name or not any(node.orders):
            return node
        found = _with_fresh_variables(simplify(value))
        for variable, order in zip(problem.variables, node.orders, strict=False):
            for _ in range(order):
                found = leibniz(found, variable)
        return substitute(found, dict(zip(problem.variables, node.args, strict=True)))

    return Equation(map_unknowns(equation.left, written_out), map_unknowns(equation.right, written_out))


def _with_fresh_variables(tree: Expr) -> Expr:
    """Rename the variables of integration, as the tree may be put under an integral that has the same."""
    tree = map_children(tree, _with_fresh_variables)
    if not isinstance(tree, Integral):
        return tree
    fresh = tree.variable + "_"
    return replace(tree, variable=fresh, body=substitute(tree.body, {tree.variable: Symbol(fresh)}))


def bounded_starts(problem: Problem) -> tuple[Equation, ...]:
    """Return the initial value of each unknown whose Riemann-Liouville derivative needs it to stay bounded.

    That derivative is y(a) k(x - a) plus an integral of y′, and k is unbounded at the start a. So y(a) is the
    limit at which this term cancels the free term, which is zero unless that is unbounded too.
    """
    (variable, *others), start = problem.variables, problem.domain[0][0]
    held = {name for each in problem.conditions for name in orders_in(each.residual)}
    places = [call("+", Number(start), Number(distance)) for distance in _BESIDE_THE_START]

    def rise(tree: Expr) -> Expr:
        """Return the change of the known terms between the two places, which only an unbounded one has."""
        known = simplify(_without_integrals(map_unknowns(tree, lambda _: ZERO)))
        near, far = (substitute(known, {variable: place}) for place in places)
        return call("+", near, call("neg", far))

    found = []
    for equation in () if others else problem.equations:
        tree = equation.residual
        integrals = (node for node in walk(tree, into_integrals=False) if isinstance(node, Integral))
        singular = [each for each in integrals if is_singular_on_the_diagonal(each, variable)]
        names = {name for each in singular for name, order in orders_in(each).items() if order == 1} - held
        for node in {node for node in walk(tree, into_integrals=False) if isinstance(node, Unknown)}:
            if (
                node.name in names
                and bind(node.args[0], problem.parameters) == Number(start)
                and not node.order
            ):
                value = call("neg", call("/", rise(tree), rise(partial(tree, node))))
                number = bind(value, problem.parameters)
                is_zero = isinstance(number, Number) and abs(number.value) < 1e-14
                found.append(Equation(node, ZERO if is_zero else value))
    return tuple(found)


def _without_integrals(tree: Expr) -> Expr:
    return ZERO if isinstance(tree, Integral) else map_children(tree, _without_integrals)
