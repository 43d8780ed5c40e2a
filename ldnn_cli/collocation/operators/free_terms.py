"""Take a free term that does not settle out of the unknown, on an infinite domain.

In c y(x) + F(x) + integrals = 0, let g = -F/c grow or oscillate far out, while the kernels decay there. Then
y follows g, and the network holds v = y - g, which settles. If g is bounded it is taken out only away from
the centre, by a factor 1 - exp(-x²). Then v has the size of y, against which its error is measured.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.field import Field
from ldnn_cli.collocation.basis.formulas import values_of
from ldnn_cli.collocation.basis.mesh import cell_points
from ldnn_cli.expression.calculus import derivative, difference, partial, simplify, variation
from ldnn_cli.expression.harmonics import has_waves
from ldnn_cli.expression.numeric import Array, evaluate
from ldnn_cli.expression.tree import (
    ZERO,
    Expr,
    Integral,
    Number,
    Sampled,
    Symbol,
    Unknown,
    call,
    contains,
    map_children,
    signed_terms,
    substitute,
    walk,
)
from ldnn_cli.problem.model import Problem
from ldnn_cli.problem.poles import TYPICAL
from ldnn_cli.problem.structure import bound_residual, degree, highest_order

# Distances from the centre at which a formula shows its size near there, far out, and very far out.
_DISTANCES = np.array([[1.0], [1e3], [1e6]]) * np.linspace(0.1, 1.0, 40) ** 1.5 * 3


class FreeTerm(NamedTuple):
    """What is taken out of one unknown, and the equation that it comes from."""

    formula: Expr
    grows: bool
    equation: int
    local: Expr  # c y(x) + F(x), in terms of v
    others: Expr  # the rest of the residual


@lru_cache(maxsize=16)
def free_terms(problem: Problem) -> dict[str, FreeTerm]:
    """Return the free terms that do not settle, by their unknowns. Most problems have none."""
    (low, high), x = problem.domain[0], problem.variables[0]
    if len(problem.variables) > 1 or math.isfinite(high - low) or highest_order(problem):
        return {}
    middle = next(filter(math.isfinite, (low, high)), 0.0)
    points = middle + np.hstack(
        [side * _DISTANCES for side, end in ((-1, low), (1, high)) if math.isinf(end)]
    )
    found = {}
    for index, equation in enumerate(problem.equations):
        tree = bound_residual(problem, equation)
        terms = [term if sign > 0 else call("neg", term) for sign, term in signed_terms(tree)]
        known, local, others = (
            simplify(call("+", ZERO, ZERO, *(term for term in terms if _kind(term) == kind)))
            for kind in range(3)
        )
        evaluations = {node for node in walk(local) if isinstance(node, Unknown)}
        if len(evaluations) != 1 or (y := evaluations.pop()).args != (Symbol(x),) or degree(local) != 1:
            continue
        if not (isinstance(factor := partial(local, y), Number) and _kernels_decay(others, x, points)):
            continue
        g = simplify(call("/", known, Number(-factor.value)))
        values = np.nan_to_num(evaluate(g, {x: points}) + 0 * points, nan=0.0)
        near, far, farthest = np.abs(values).max(axis=1)
        # Even a logarithm grows by more than half. An exponential has overflowed at both distances.
        if farthest > 1.5 * min(max(near, far), 1e300):
            found[y.name] = FreeTerm(g, True, index, local, others)
        elif has_waves(g, x) and np.abs(np.diff(values[1], 2)).max() > 1e-13 * near:  # above rounding
            square = call("neg", call("**", difference(Symbol(x), Number(middle)), Number(2.0)))
            local = call("+", local, call("*", known, call("exp", square)))
            found[y.name] = FreeTerm(
                simplify(call("*", g, call("neg", call("expm1", square)))), False, index, local, others
            )
    return found


def _kind(term: Expr) -> int:
    """Return 0 for a formula, 1 for a term with an unknown and no integral, and 2 for any other."""
    return 2 if contains(term, Integral, Sampled) else int(contains(term, Unknown))


def _kernels_decay(tree: Expr, x: str, points: Array) -> bool:
    """Return whether each integral of an unknown falls off in x without oscillating, for a fixed s."""

    def at_one_point(node: Expr) -> Expr:
        if isinstance(node, Integral):
            return substitute(at_one_point(node.body), {node.variable: Number(float(points[0, 3]))})
        return Number(TYPICAL) if isinstance(node, Unknown | Sampled) else map_children(node, at_one_point)

    kernels = [at_one_point(term) for _, term in signed_terms(tree) if contains(term, Unknown)]
    sizes = (
        np.nan_to_num(np.abs(evaluate(kernel, {x: points + 0.01})) + 0 * points).max(axis=1)
        for kernel in kernels
    )
    return all(size[2] < 0.01 * size[0] for size in sizes) and not any(
        has_waves(kernel, x) for kernel in kernels
    )


def taken_out(problem: Problem) -> dict[str, Expr]:
    """Return the formula that the problem's network leaves out of each unknown, if it leaves out any."""
    return (
        {name: term.formula for name, term in free_terms(problem).items()} if problem.splits_free_term else {}
    )


def for_remainders(problem: Problem, tree: Expr, index: int | None = None) -> Expr:
    """Return a bound tree, or the residual of the equation at this index, with y = g + v put in.

    An integral that is linear in y is split, so that the part which oscillates or overflows holds no unknown.
    """
    formulas, x = taken_out(problem), problem.variables[0]
    if not formulas:
        return tree

    def free_part(node: Unknown) -> Expr:
        found = formulas.get(node.name, ZERO)
        for _ in range(node.order):
            found = derivative(found, x)
        return substitute(found, {x: node.args[0]})

    def rewritten(node: Expr) -> Expr:
        if type(node) is Integral and degree(node) == 1 and (known := variation(node, free_part)) != ZERO:
            return call("+", node, known)
        return (
            call("+", node, free_part(node)) if isinstance(node, Unknown) else map_children(node, rewritten)
        )

    own = next((term for term in free_terms(problem).values() if term.equation == index), None)
    return simplify(call("+", own.local, rewritten(own.others)) if own else rewritten(tree))


def free_values(problem: Problem, x: Array, order: int = 0) -> Array:
    """Return what the network leaves out of each unknown, or of its derivative, as (points, unknowns)."""
    found, variable = np.zeros((len(x), len(problem.unknowns))), problem.variables[0]
    for name, tree in taken_out(problem).items():
        for _ in range(order):
            tree = derivative(tree, variable)
        with np.errstate(all="ignore"):
            found[:, problem.unknowns.index(name)] = values_of(tree, {variable: Anchored(x)})
    return found


def remainder_magnifications(problem: Problem, field: Field) -> Array:
    """Return max |v| / max |y| for each unknown with a bounded free term, and at least 1."""
    points = cell_points(field.mesh, np.linspace(-1, 1, 33)[:, None])[0]
    remainders = field([points])
    whole = remainders + free_values(problem, points.total())
    ratios = np.abs(remainders).max(axis=0) / np.abs(whole).max(axis=0)
    grows = [name in free_terms(problem) and free_terms(problem)[name].grows for name in problem.unknowns]
    return np.where(grows, 1.0, np.fmax(ratios, 1.0))
