"""The form of a problem that the operators evaluate, and the coefficients of its leading terms."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ldnn_cli.collocation.operators.fractional import CAPUTO_VARIABLE
from ldnn_cli.expression.calculus import at_limits, known_factor, partial, simplify
from ldnn_cli.expression.generated_names import is_imaginary, origin
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import (
    ONE,
    ZERO,
    Call,
    Expr,
    Integral,
    Number,
    Symbol,
    Unknown,
    call,
    contains,
    free_symbols,
    walk,
)
from ldnn_cli.problem.model import Interval, SingularWeight
from ldnn_cli.problem.samples import SampledFunction
from ldnn_cli.problem.structure import fixed_axis, orders_in


class EvolutionDirection(NamedTuple):
    """The time-like variable of a problem in two variables, and whether it rises (1) or falls (-1)."""

    axis: int = 0
    direction: int = 1


@dataclass(frozen=True, eq=False)
class Lowered:
    """A problem reduced to residual expressions and the structure that the discretisation needs.

    Parameters have been substituted, and histories and Caputo derivatives written out. It holds nothing of
    the `exact` solution.
    """

    variables: tuple[str, ...]
    unknowns: tuple[str, ...]
    domain: tuple[Interval, ...]
    residuals: tuple[Expr, ...]
    conditions: tuple[Expr, ...]
    functions: Mapping[str, SampledFunction]
    initial_guess: Mapping[str, Expr]
    breakpoints: tuple[tuple[float, ...], ...]
    orders: tuple[int, ...]  # the highest derivative of each unknown
    governs: tuple[int, ...]  # for each equation, the unknown that it is paired with
    first_kind: tuple[bool, ...]  # for each equation
    causal: bool
    linear: bool
    lone_points: tuple[float, ...] = ()  # evaluated points at which a jump equals neither one-sided limit
    parameter_count: int = (
        0  # the last so many unknowns are parameters, each with a condition and no equation
    )
    edges_known: bool = False  # the breakpoints are all that there is to find
    backward: bool = False  # a first-kind equation that is causal from the right
    cauchy: frozenset[str] = frozenset()  # the unknowns whose highest derivative has a principal value
    singular_weights: tuple[
        SingularWeight, ...
    ] = ()  # singular weights: each unknown here is the user's divided by them
    evolution: EvolutionDirection | None = None  # along which a problem in two variables is causal
    evolves: bool = False  # whether the variables are arranged so that it evolves up the first
    part_of: "Lowered | None" = None  # the problem whose rows it shares, if it has only some of the terms

    @cached_property
    def _highest_orders(self) -> tuple[tuple[int, ...], ...]:
        second = orders_in(call("+", ZERO, *(self.part_of or self).residuals), axis=1)
        return self.orders, tuple(second.get(name, 0) for name in self.unknowns)

    def orders_along(self, axis: int) -> tuple[int, ...]:
        """Return the highest derivative of each unknown in one variable. `orders` is that for the first."""
        return self._highest_orders[axis]

    @property
    def highest_order(self) -> int:
        """The highest derivative of any unknown in any one variable."""
        return max(map(max, self._highest_orders))

    @property
    def has_partials(self) -> bool:
        """Whether the problem has two variables and contains a derivative."""
        return len(self.variables) > 1 and self.highest_order > 0

    @cached_property
    def fixed_axes(self) -> list[int | None]:
        """For each condition, the variable that is constant along its edge, or None if it has no edge."""
        return [fixed_axis(tree, self.variables) for tree in (self.part_of or self).conditions]

    @property
    def edge_conditions(self) -> list[Expr]:
        return [tree for tree, axis in zip(self.conditions, self.fixed_axes, strict=True) if axis is not None]

    @property
    def point_conditions(self) -> list[Expr]:
        """The conditions that are one row each, as they do not hold along an edge."""
        return [tree for tree, axis in zip(self.conditions, self.fixed_axes, strict=True) if axis is None]

    @property
    def open_axis(self) -> int:
        """The variable that has an infinite end, if any has."""
        return int(np.isinf(self.domain).any(axis=1).argmax())

    @cached_property
    def smoothness(self) -> list[int]:
        """For each unknown, how many derivatives in the first variable are continuous, counting order 0.

        An unknown under a principal value has one more, since that integral is unbounded at a jump.
        """
        pairs = zip(self.unknowns, self.orders, strict=True)
        return [order + (origin(name) in self.cauchy) for name, order in pairs]

    @property
    def closed(self) -> bool:
        """Whether a periodic Cauchy kernel joins the two ends of the domain."""
        return any(power.is_a_seam for power in self.singular_weights)

    def spare_ends(self, unknown: int) -> list[int]:
        """Return the ends, -1 or 1, at which the unknown's equation gets an extra collocation point."""
        name = origin(self.unknowns[unknown])
        return [-power.side for power in self.singular_weights if power.spare and power.unknown == name]

    @property
    def needed_conditions(self) -> int:
        """The number of conditions that the unknown functions need."""
        spare = sum(len(self.spare_ends(index)) for index in range(len(self.unknowns)))
        return sum(self.smoothness) + sum(self.orders_along(1)) - spare

    @property
    def function_count(self) -> int:
        return len(self.residuals)

    @cached_property
    def partners(self) -> Array:
        """For each unknown, the index of the other part of its complex value, or its own if it is real."""
        imaginary = np.array([is_imaginary(name) for name in self.unknowns], int)
        return np.asarray(np.arange(len(imaginary)) - imaginary + np.roll(imaginary, -1))

    def paired(self, sizes: Array) -> Array:
        """Give both parts of each complex unknown the larger of their `sizes`, as either may vanish.

        The unknowns run along the last axis.
        """
        return np.asarray(np.maximum(sizes, sizes[..., self.partners]))

    def moduli(self, parts: Array) -> Array:
        """Return the modulus of each unknown along the last axis, for both parts of a complex one."""
        is_complex = self.partners != np.arange(len(self.partners))
        return np.asarray(np.hypot(parts, np.where(is_complex, parts[..., self.partners], 0.0)))

    @cached_property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.domain).all())


def centre(lowered: Lowered) -> float:
    """Return the point from which distances toward infinity are measured: the finite end, or else 0."""
    return next((end for end in lowered.domain[lowered.open_axis] if math.isfinite(end)), 0.0)


# ------------------------------------------------------------------------------------------------------------
# The known functions that multiply the unknowns, which matter however small the solution is.


@lru_cache(maxsize=256)
def skeleton(tree: Expr) -> Expr:
    """Return the known coefficients of the unknowns in `tree`, combined in one expression.

    Each unknown is replaced by 1, and free terms, signs and nonlinear functions are dropped.
    """
    if isinstance(tree, Integral):
        return replace(tree, body=skeleton(tree.body))
    if not isinstance(tree, Call):
        return ONE
    parts = [skeleton(arg) if contains(arg, Unknown) else None for arg in tree.args]
    if tree.name in ("*", "/"):
        name = "*" if parts[1] else tree.name
        return simplify(call(name, *(part or arg for part, arg in zip(parts, tree.args, strict=True))))
    if tree.name == "where" and not parts[0]:
        return call("where", tree.args[0], parts[1] or ZERO, parts[2] or ZERO)
    return simplify(call("+", ZERO, *filter(None, parts)))


def leading_derivative(lowered: Lowered, equation: int) -> Unknown:
    """Return the highest derivative of the unknown paired with an equation, at the collocation point.

    If the equation contains a mixed derivative of that order in the first variable, the highest such is
    taken.
    """
    unknown = lowered.governs[equation]
    evaluation = Unknown(
        lowered.unknowns[unknown], tuple(map(Symbol, lowered.variables)), (lowered.orders[unknown], 0)
    )
    mixed = (
        evaluation.differentiated(1, across) for across in range(lowered.orders_along(1)[unknown], 0, -1)
    )
    return next(
        (
            candidate
            for candidate in mixed
            if candidate in walk(lowered.residuals[equation], into_integrals=False)
        ),
        evaluation,
    )


@lru_cache(maxsize=64)
def leads_locally(lowered: Lowered, equation: int) -> bool:
    """Return whether the equation's highest derivative occurs outside its integrals."""
    return leading_derivative(lowered, equation) in walk(lowered.residuals[equation], into_integrals=False)


@lru_cache(maxsize=64)
def leads_by_caputo(lowered: Lowered, equation: int) -> bool:
    """Return whether the equation's highest derivative occurs only within Caputo derivatives."""
    lead = leading_derivative(lowered, equation)
    evaluations = {node for node in walk(lowered.residuals[equation]) if isinstance(node, Unknown)}
    places = {node.args[0] for node in evaluations if (node.name, node.order) == (lead.name, lead.order)}
    return places == {Symbol(CAPUTO_VARIABLE)}


@lru_cache(maxsize=64)
def leading_coefficient(lowered: Lowered, equation: int) -> Expr:
    """Return the known factor of the equation's leading term, or 1 if none can be used.

    If that term is an integral, the factor includes the kernel at the variable upper limit.
    """
    tree, evaluation = lowered.residuals[equation], leading_derivative(lowered, equation)
    if leads_locally(lowered, equation):
        return _factor_of(evaluation, tree)
    for node in walk(tree, into_integrals=False):
        if isinstance(node, Integral) and free_symbols(node.upper) and contains(node, Unknown):
            diagonal = at_limits(known_factor(node.body), node)[-1]
            return simplify(call("*", _factor_of(node, tree), _usable(diagonal)))
    return ONE


def local_coefficients(tree: Expr) -> list[Expr]:
    """Return the non-constant known factors of the unknowns and derivatives outside the integrals."""
    evaluations = dict.fromkeys(
        node for node in walk(tree, into_integrals=False) if isinstance(node, Unknown)
    )
    return [factor for evaluation in evaluations if (factor := _factor_of(evaluation, tree)) != ONE]


def _factor_of(term: Expr, tree: Expr) -> Expr:
    return _usable(known_factor(partial(tree, term)))


def _usable(factor: Expr) -> Expr:
    """Return `factor` if it is not constant and contains only finite numbers, and otherwise 1."""
    finite = all(math.isfinite(node.value) for node in walk(factor) if isinstance(node, Number))
    return factor if finite and free_symbols(factor) else ONE
