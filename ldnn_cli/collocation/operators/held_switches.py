"""An equation with the switches that its unknowns throw held on one side.

Its solution is smooth across the point where a switch is due, so that point can be found as a root.
"""

from dataclasses import replace
from functools import lru_cache

from ldnn_cli.collocation.enclosure.ranges import switch_function
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.collocation.operators.sampler import holds_unknown
from ldnn_cli.expression.calculus import simplify
from ldnn_cli.expression.tree import (
    COMPARISONS,
    ZERO,
    Call,
    Expr,
    Integral,
    Number,
    Symbol,
    call,
    contains,
    free_symbols,
    map_children,
    walk,
)

Held = tuple[tuple[Expr, float], ...]  # what changes sign at each switch, and the sign that it is given


def _holdable(integral: Integral, lowered: Lowered) -> bool:
    start = Number(lowered.domain[0][0])
    return (integral.lower, integral.upper) == (start, Symbol(lowered.variables[0])) and not contains(
        integral.body, Integral
    )


@lru_cache(maxsize=16)
def thrown_switches(lowered: Lowered) -> list[tuple[Expr, str]]:
    """What changes sign at each switch that can be held, with its one variable."""
    found = []
    for tree in lowered.residuals if len(lowered.variables) == 1 else ():
        outer = list(walk(tree, into_integrals=False))
        integrals = [node for node in outer if isinstance(node, Integral) and _holdable(node, lowered)]
        for nodes, variable in (
            (outer, lowered.variables[0]),
            *((walk(node.body), node.variable) for node in integrals),
        ):
            two_sided = (node for node in nodes if not (isinstance(node, Call) and node.name == "floor"))
            functions = filter(None, map(switch_function, two_sided))
            found += [
                (f, variable)
                for f in functions
                if holds_unknown(f) and free_symbols(f) == {variable} and not contains(f, Integral)
            ]
    return list(dict.fromkeys(found))


@lru_cache(maxsize=16)
def with_switches_held(lowered: Lowered, held: Held, start: float) -> Lowered:
    """From `start` on."""
    signs = dict(held)

    def hold(node: Expr) -> Expr:
        if isinstance(node, Integral):
            if not _holdable(node, lowered) or (body := hold(node.body)) == node.body:
                return node
            ahead = replace(node, body=simplify(body), lower=Number(start))
            return (
                ahead if node.lower == Number(start) else call("+", replace(node, upper=Number(start)), ahead)
            )
        function, node = switch_function(node), map_children(node, hold)
        if function not in signs or not isinstance(node, Call) or node.name == "floor":
            return node
        sign = Number(signs[function])
        if node.name in ("min", "max"):
            return node.args[(sign.value > 0) == (node.name == "min")]
        if node.name in COMPARISONS:
            return call(node.name, sign, ZERO)
        return call("*", sign, node.args[0]) if node.name == "abs" else sign

    return (
        replace(lowered, residuals=tuple(simplify(hold(tree)) for tree in lowered.residuals))
        if held
        else lowered
    )
