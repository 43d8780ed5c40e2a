"""Read a periodic unknown beyond the ends of its domain, by moving the argument back by whole periods."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from ldnn_cli.expression.calculus import difference, known_factor, simplify, slope, unknown_factor
from ldnn_cli.expression.harmonics import is_endless
from ldnn_cli.expression.intervals import Interval, enclosure
from ldnn_cli.expression.numeric import evaluate
from ldnn_cli.expression.tree import (
    ONE,
    ZERO,
    Expr,
    Integral,
    Number,
    Symbol,
    Unknown,
    call,
    children,
    contains,
    free_symbols,
    map_children,
    signed_terms,
    substitute,
    walk,
)
from ldnn_cli.problem.model import Problem
from ldnn_cli.problem.structure import slack, uses

_MOST_PERIODS = 500  # Each is a term of the folded kernel.
_MOST_BRANCHES = 4  # Each is evaluated at every point, so more of them cost more than `floor` does.


def wrapped(problem: Problem, tree: Expr, anywhere: bool = False) -> Expr:
    """Return a tree in which each unknown's periodic arguments stay within the domain.

    An argument that reaches only a few periods gets a branch for each. It then stays affine, so that the
    panels end at the edges of the mesh. Its reach is found by sampling, unless it may lie `anywhere`.
    """
    for axis in problem.periodic:
        low, high = ends = problem.domain[axis]
        tree = _folded(problem, axis, tree)
        reached = defaultdict[Expr, set[int]](set)
        for use in () if anywhere else uses(problem, tree, taken_only=False):
            if isinstance(use.node, Unknown) and use.node.name not in problem.history:
                least, most = (
                    np.nanmin(use.positions[axis]) + slack(ends),
                    np.nanmax(use.positions[axis]) - slack(ends),
                )
                first, last = (
                    math.floor((least - low) / (high - low)),
                    math.ceil((most - high) / (high - low)),
                )
                reached[use.node] |= (
                    {min(first, last), max(first, last)} if least < low or most > high else {0}
                )
        tree = _rewritten(axis, ends, None if anywhere else reached, tree)
    return tree


def _folded(problem: Problem, axis: int, tree: Expr) -> Expr:
    """Fold each integral to infinity onto one period T, where its kernel decays fast enough.

    If f has the period T, then ∫ k(s) f(s) ds over (-∞, x] is ∫ Σ k(s - nT) f(s) ds over [x - T, x]. The
    sum ends where interval arithmetic bounds the rest of it below rounding.
    """
    tree = map_children(tree, partial(_folded, problem, axis))
    if not (type(tree) is Integral and is_endless(tree) and contains(tree, Unknown)) or problem.history:
        return tree
    (low, high), s = problem.domain[axis], Symbol(tree.variable)
    period = high - low
    is_open = [isinstance(limit, Number) and math.isinf(limit.value) for limit in (tree.lower, tree.upper)]
    start = (
        Number(low) if all(is_open) else difference(tree.upper, Number(period)) if is_open[0] else tree.lower
    )
    # Whole periods come first, and then ranges that double, as far as floats reach.
    counts = np.append(np.arange(_MOST_PERIODS), _MOST_PERIODS * 2.0 ** np.arange(900))
    box = {name: Interval(*ends) for name, ends in zip(problem.variables, problem.domain, strict=True)}
    middle = {name: np.clip(0.37 * period + low, *ends) for name, ends in box.items()}
    terms = []
    for sign, term in signed_terms(tree.body):
        kernel, factor = known_factor(term), unknown_factor(term)
        if not (
            _is_periodic(factor, s.name, axis) and free_symbols(call("+", kernel, start)) <= {s.name, *box}
        ):
            return tree
        shifted, shifts = substitute(kernel, {s.name: call("+", start, s)}), {0.0}
        largest = np.nanmax(
            np.abs(evaluate(shifted, {**middle, s.name: period * np.linspace(0.001, 0.999, 99)}))
        )
        for side in (
            side for side, is_endless_there in zip((-1, 1), is_open, strict=True) if is_endless_there
        ):
            ends = np.sort(side * period * np.array([counts[:-1], counts[1:] - 1]), axis=0)
            bounds = enclosure(shifted, {**box, s.name: Interval(ends[0], ends[1] + period)}).largest
            with np.errstate(over="ignore"):
                rests = np.cumsum((bounds * np.diff(counts))[::-1])[::-1]
            if not rests[_MOST_PERIODS] <= 1e-17 * largest:
                return tree
            shifts |= set(side * period * counts[: np.argmax(rests <= 1e-17 * largest)])
        images = (
            substitute(kernel, {s.name: call("+", s, Number(float(shift)))}) for shift in sorted(shifts)
        )
        terms.append(call("*", call("*", Number(float(sign)), call("+", ZERO, *images)), factor))
    return simplify(Integral(call("+", ZERO, *terms), s.name, start, call("+", start, Number(period))))


def _is_periodic(tree: Expr, variable: str, axis: int) -> bool:
    """Return whether the variable occurs only as ±variable + constant in the periodic argument of
    unknowns.
    """
    if isinstance(tree, Unknown):
        slopes = [slope(arg, variable) for arg in tree.args]
        return slopes.pop(axis) in (ZERO, ONE, Number(-1.0)) and all(each == ZERO for each in slopes)
    return tree != Symbol(variable) and all(_is_periodic(each, variable, axis) for each in children(tree))


def _rewritten(
    axis: int, ends: tuple[float, float], reached: Mapping[Expr, set[int]] | None, tree: Expr
) -> Expr:
    """Move each argument back.

    An integral with one such argument is split by periods, and needs no branches.
    """
    if isinstance(tree, Unknown):
        return _moved_back(axis, ends, reached, tree)
    moved = {node: reached[node] for node in walk(tree) if reached and reached.get(node, {0}) != {0}}
    arguments, periods = {children(node)[axis] for node in moved}, set().union(*moved.values())
    if (
        type(tree) is not Integral
        or len(arguments) != 1
        or max(periods) - min(periods) >= _MOST_BRANCHES
        or contains(tree.body, Integral)
    ):
        return map_children(tree, partial(_rewritten, axis, ends, reached))
    (low, high), argument, parts = ends, arguments.pop(), []
    for period in range(min(periods), max(periods) + 1):
        body = _rewritten(axis, ends, {node: {period} for node in moved}, tree.body)
        for test, edge, is_last in ((">", low, period == min(periods)), ("<=", high, period == max(periods))):
            body = (
                body
                if is_last
                else call("*", call(test, argument, Number(edge + period * (high - low))), body)
            )
        parts.append(replace(tree, body=body))
    return simplify(call("+", ZERO, *parts))


def _moved_back(
    axis: int, ends: tuple[float, float], reached: Mapping[Expr, set[int]] | None, node: Unknown
) -> Expr:
    """Return one evaluation of an unknown, whose argument lies in these periods, counted from the domain."""
    (low, high), argument = ends, node.args[axis]

    def at(periods: Expr) -> Unknown:
        moved = difference(argument, call("*", periods, Number(high - low)))
        return replace(node, args=tuple(moved if k == axis else arg for k, arg in enumerate(node.args)))

    periods = None if reached is None else reached.get(node) or {0}
    if periods is None or max(periods) - min(periods) >= _MOST_BRANCHES:
        return at(call("floor", call("/", difference(argument, Number(low)), Number(high - low))))
    found: Expr = at(Number(float(min(periods))))
    for period in range(min(periods) + 1, max(periods) + 1):
        found = call(
            "where",
            call(">", argument, Number(low + period * (high - low))),
            at(Number(float(period))),
            found,
        )
    return found
