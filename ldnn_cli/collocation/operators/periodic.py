"""Read a periodic unknown beyond the ends of its domain, by moving the argument back by whole periods."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from ldnn_cli.expression.calculus import difference, simplify
from ldnn_cli.expression.tree import (
    ZERO,
    Expr,
    Integral,
    Number,
    Unknown,
    call,
    children,
    contains,
    map_children,
    walk,
)
from ldnn_cli.problem.model import Interval, Problem
from ldnn_cli.problem.structure import slack, uses

_MOST_BRANCHES = 4  # Each is evaluated at every point, so more of them cost more than `floor` does.


def wrapped(problem: Problem, tree: Expr, anywhere: bool = False) -> Expr:
    """Return a tree in which each unknown's periodic arguments stay within the domain.

    An argument that reaches only a few periods gets a branch for each. It then stays affine, so that the
    panels end at the edges of the mesh. Its reach is found by sampling, unless it may lie `anywhere`.
    """
    for axis in problem.periodic:
        low, high = ends = problem.domain[axis]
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


def _rewritten(axis: int, ends: Interval, reached: Mapping[Expr, set[int]] | None, tree: Expr) -> Expr:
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


def _moved_back(axis: int, ends: Interval, reached: Mapping[Expr, set[int]] | None, node: Unknown) -> Expr:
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
