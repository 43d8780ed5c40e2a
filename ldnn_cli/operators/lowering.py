"""A `Problem` reduced to what the operators evaluate. It holds nothing of `exact`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from ldnn_cli.basis.legendre import EPS
from ldnn_cli.expression.calculus import bind, derivative, simplify
from ldnn_cli.expression.tree import (
    Caputo,
    Equation,
    Expr,
    Integral,
    Number,
    Symbol,
    Unknown,
    call,
    map_children,
    substitute,
)
from ldnn_cli.problem.model import Interval, Problem
from ldnn_cli.problem.pinned import ASIDE, pinned_reads
from ldnn_cli.problem.structure import (
    bound_residual,
    degree,
    is_causal,
    is_first_kind,
    orders_in,
    slack,
    unknown_orders,
    uses,
)
from ldnn_cli.problem.tables import SampledFunction

CAPUTO_VARIABLE = "%s"  # no user can spell it


@dataclass(frozen=True, eq=False)
class Lowered:
    variables: tuple[str, ...]
    unknowns: tuple[str, ...]
    domain: tuple[Interval, ...]
    residuals: tuple[Expr, ...]
    conditions: tuple[Expr, ...]
    functions: Mapping[str, SampledFunction]
    initial_guess: Mapping[str, Expr]
    breakpoints: tuple[tuple[float, ...], ...]
    orders: tuple[int, ...]  # the highest derivative of each unknown
    governs: tuple[int, ...]  # for each equation, the unknown it stands for
    first_kind: tuple[bool, ...]  # for each equation
    causal: bool
    linear: bool
    lone_points: tuple[float, ...] = ()  # that are read, and where a jump has neither of its limits

    @cached_property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.domain).all())


@lru_cache(maxsize=2)
def lower(problem: Problem) -> Lowered:
    orders = unknown_orders(problem)
    bound = [bound_residual(problem, equation) for equation in problem.equations]
    governs = _match(bound, problem.unknowns, orders)
    from_the_left, lone_points = pinned_reads(problem)
    return Lowered(
        variables=problem.variables,
        unknowns=problem.unknowns,
        domain=problem.domain,
        residuals=tuple(_primitive(problem, equation, from_the_left) for equation in problem.equations),
        conditions=tuple(_primitive(problem, condition, from_the_left) for condition in problem.conditions),
        functions=problem.functions,
        initial_guess={name: bound_tree(problem, tree) for name, tree in problem.initial_guess.items()},
        breakpoints=problem.breakpoints,
        orders=tuple(orders.values()),
        governs=governs,
        first_kind=tuple(map(is_first_kind, bound)),
        causal=is_causal(problem),
        linear=max(map(degree, bound)) <= 1,
        lone_points=lone_points,
    )


def centre(lowered: Lowered) -> float:
    """The point from which distances toward infinity are measured."""
    return next((end for end in lowered.domain[0] if math.isfinite(end)), 0.0)


def bound_tree(problem: Problem, tree: Expr) -> Expr:
    return bind(tree, problem.parameters, problem.variables)


def _primitive(problem: Problem, equation: Equation, from_the_left: set[Unknown]) -> Expr:
    """The residual with history and Caputo derivatives written as `where` and integrals."""
    residual, start = bound_residual(problem, equation), problem.domain[0][0]
    early = {
        use.node
        for use in (uses(problem, residual, taken_only=False) if problem.history else ())
        if use.node.name in problem.history and np.any(use.positions[0] < start - slack(problem.domain[0]))
    }

    def read(node: Unknown) -> Unknown:
        if node not in from_the_left:
            return node
        step = call("*", Number(-ASIDE * EPS), call("max", call("abs", node.args[0]), Number(1e-280)))
        return replace(node, args=(call("+", node.args[0], step),))

    def rewrite(node: Expr) -> Expr:
        if isinstance(node, Caputo):
            return _caputo(node, start)
        if isinstance(node, Unknown) and node in early:
            variable, past = problem.variables[0], bound_tree(problem, problem.history[node.name])
            for _ in range(node.order):
                past = derivative(past, variable)
            before = call("<", node.args[0], Number(start))
            return call("where", before, substitute(past, {variable: node.args[0]}), read(node))
        return read(node) if isinstance(node, Unknown) else map_children(node, rewrite)

    return simplify(rewrite(residual))


def _caputo(node: Caputo, start: float) -> Expr:
    assert isinstance(node.order, Number)
    order, name, (x,) = node.order.value, node.operand.name, node.operand.args
    whole, s = math.ceil(order), Symbol(CAPUTO_VARIABLE)
    if whole == order:
        return Unknown(name, (x,), whole)
    kernel = call("**", call("+", x, call("neg", s)), Number(whole - order - 1))
    integral = Integral(call("*", kernel, Unknown(name, (s,), whole)), s.name, Number(start), x)
    return call("/", integral, Number(math.gamma(whole - order)))


def _match(residuals: list[Expr], unknowns: tuple[str, ...], orders: Mapping[str, int]) -> tuple[int, ...]:
    """Pair each equation with an unknown, preferring the one whose highest derivative it holds."""

    def merit(residual: Expr) -> list[int]:
        anywhere, outside = orders_in(residual), orders_in(residual, into_integrals=False)
        return [
            (name in anywhere)
            + (name in outside)
            + 4 * (1 + orders[name]) * (anywhere.get(name) == orders[name])
            for name in unknowns
        ]

    merits = np.array([merit(residual) for residual in residuals])
    if np.all(merits.diagonal() == merits.max(axis=1)):
        return tuple(range(len(unknowns)))
    from scipy.optimize import linear_sum_assignment  # slow to import

    return tuple(linear_sum_assignment(merits, maximize=True)[1].tolist())
