"""Two rewritings of nested integrals, after which the inner ones need not be computed again for
every node.
"""

import math
from dataclasses import replace

from ldnn_cli.expression.calculus import simplify, singular_factors
from ldnn_cli.expression.tree import (
    ONE,
    Call,
    Expr,
    Integral,
    Number,
    Unknown,
    call,
    contains,
    free_symbols,
    map_children,
    substitute,
    walk,
)
from ldnn_cli.problem.model import Interval


def exchanged(tree: Expr) -> Expr:
    """Move each integral whose variable no unknown depends on inside the integrals of the unknowns.

    So ∫∫ k(w, s) y(s) ds dw becomes ∫ (∫ k(w, s) dw) y(s) ds, whose inner integral holds no unknown. The
    limits of s must not depend on w. Nor may an exponent, as the new kernel would then be singular unlike any
    power.
    """
    tree = map_children(tree, exchanged)
    if not (isinstance(tree, Integral) and contains(tree.body, Unknown) and contains(tree.body, Integral)):
        return tree
    powers = (node.args[1] for node in walk(tree.body) if isinstance(node, Call) and node.name == "**")
    if any(isinstance(node, Integral) and node.principal for node in walk(tree)) or any(
        tree.variable in free_symbols(power) for power in powers
    ):
        return tree
    found = _moved_in(tree, ONE, tree.body)
    return tree if found is None else simplify(found)


def _moved_in(outer: Integral, factor: Expr, tree: Expr) -> Expr | None:
    """Return the `outer` integral of a known factor times the tree, by linearity, or None if that fails."""
    if not contains(tree, Unknown):
        return replace(outer, body=simplify(call("*", factor, tree)))
    if outer.variable not in free_symbols(tree):
        return call("*", replace(outer, body=simplify(factor)), tree)
    match tree:
        case Call("+" | "neg" as name, args):
            terms = [term for arg in args if (term := _moved_in(outer, factor, arg)) is not None]
            return Call(name, tuple(terms)) if len(terms) == len(args) else None
        case Call("*" | "/" as name, (a, b)):
            for one, other in ((a, b), (b, a))[: 1 + (name == "*")]:
                if not contains(other, Unknown):
                    return _moved_in(outer, call(name, factor, other), one)
                if outer.variable not in free_symbols(other) and (rest := _moved_in(outer, factor, one)):
                    return call(name, rest, other)
        case Integral(body, variable, lower, upper) if outer.variable not in free_symbols(
            call("+", lower, upper)
        ):
            is_taken = variable in free_symbols(call("+", factor, outer.lower, outer.upper))
            if not is_taken and (rest := _moved_in(outer, factor, body)):
                return replace(tree, body=rest)
    return None


def as_differences(tree: Expr, domain: Interval, depth: int = 0) -> Expr:
    """Write each inner integral of f(r) between two moving limits a and b as R(b) - R(a), with R′ = f.

    Each R is a running sum or a table in one variable. The difference has only an absolute accuracy, so it is
    not used under a root, a logarithm or a divisor, where a small value needs all its digits.
    """
    if isinstance(tree, Call):
        delicate = singular_factors(tree)
        return map_children(
            tree,
            lambda arg: (
                arg
                if any(each in walk(arg) for each in delicate if contains(each, Integral))
                else as_differences(arg, domain, depth)
            ),
        )
    if not isinstance(tree, Integral):
        return tree
    tree = replace(tree, body=as_differences(tree.body, domain, depth + 1))
    moves = all(free_symbols(limit) for limit in (tree.lower, tree.upper))
    if not (depth and moves and free_symbols(tree.body) <= {tree.variable}) or tree.principal:
        return tree
    if contains(tree.body, Unknown):
        # A march knows the unknowns only from the start, and there the integrand must be regular.
        calls = (node for node in walk(tree.body) if isinstance(node, Call))
        if math.isinf(domain[0]) or any(
            not contains(each, Unknown) for node in calls for each in singular_factors(node)
        ):
            return tree
        base: Expr = Number(domain[0])
    else:  # The upper limit at a point inside the domain lies where the integrand is defined.
        low = domain[0] if math.isfinite(domain[0]) else min(domain[1], 1.0) - 1
        inside = Number(low + 0.618 * min(domain[1] - low, 1.0))
        base = simplify(substitute(tree.upper, dict.fromkeys(free_symbols(tree.upper), inside)))
    return call("+", replace(tree, lower=base), call("neg", replace(tree, lower=base, upper=tree.lower)))
