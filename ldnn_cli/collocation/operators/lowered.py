"""A problem as the operators evaluate it. It holds nothing of `exact`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ldnn_cli.expression.generated_names import is_imaginary, origin, temporary
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import (
    ZERO,
    Expr,
    call,
)
from ldnn_cli.problem.model import Interval
from ldnn_cli.problem.powers import Power, powers_of
from ldnn_cli.problem.samples import SampledFunction
from ldnn_cli.problem.structure import (
    held_axis,
    orders_in,
)

CAPUTO_VARIABLE = temporary("s")


class Course(NamedTuple):
    axis: int = 0
    direction: int = 1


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
    numbers: int = 0  # the last so many unknowns are constants, each with a condition and no equation
    edges_known: bool = False  # the breakpoints are all that there is to find
    backward: bool = False  # a first-kind equation that is causal from the right
    cauchy: frozenset[str] = frozenset()  # the unknowns whose highest derivative has a principal value
    powers: tuple[Power, ...] = ()  # each unknown here is the user's over these
    course: Course | None = None  # along which a problem in two variables is causal
    evolves: bool = False  # it has been turned so that this is the first variable, rising
    part_of: "Lowered | None" = None  # the problem whose rows it shares, if it has only some of the terms

    @cached_property
    def across(self) -> tuple[int, ...]:
        """The highest derivative of each unknown by the second variable."""
        found = orders_in(call("+", ZERO, *(self.part_of or self).residuals), axis=1)
        return tuple(found.get(name, 0) for name in self.unknowns)

    def orders_along(self, axis: int) -> tuple[int, ...]:
        return self.across if axis else self.orders

    @property
    def has_partials(self) -> bool:
        return len(self.variables) > 1 and max(self.orders + self.across) > 0

    @cached_property
    def held_axes(self) -> list[int | None]:
        """For each condition along an edge, the variable that stands still."""
        return [held_axis(tree, self.variables) for tree in (self.part_of or self).conditions]

    @property
    def edge_conditions(self) -> list[Expr]:
        return [tree for tree, axis in zip(self.conditions, self.held_axes, strict=True) if axis is not None]

    @property
    def open_axis(self) -> int:
        """The variable that has an infinite end, if any has."""
        return int(np.isinf(self.domain).any(axis=1).argmax())

    @cached_property
    def smoothness(self) -> list[int]:
        """How many of each unknown's derivatives, from order 0, are continuous. A pole cannot bear a jump."""
        pairs = zip(self.unknowns, self.orders, strict=True)
        return [order + (origin(name) in self.cauchy) for name, order in pairs]

    @property
    def closed(self) -> bool:
        return any(power.is_a_seam for power in self.powers)

    def spare_ends(self, unknown: int) -> list[int]:
        return [-own.side for own in powers_of(self.powers, self.unknowns[unknown]) if own.spare]

    @property
    def held_count(self) -> int:
        """The conditions that the unknown functions need."""
        spare = sum(len(self.spare_ends(index)) for index in range(len(self.unknowns)))
        return sum(self.smoothness) + sum(self.across) - spare

    @property
    def function_count(self) -> int:
        return len(self.residuals)

    @cached_property
    def partners(self) -> Array:
        """For each unknown the other part of its complex value, or else itself."""
        imaginary = np.array([is_imaginary(name) for name in self.unknowns], int)
        return np.asarray(np.arange(len(imaginary)) - imaginary + np.roll(imaginary, -1))

    def paired(self, sizes: Array) -> Array:
        """Along a last axis of unknowns. Either part of a complex one may vanish, so they share a size."""
        return np.asarray(np.maximum(sizes, sizes[..., self.partners]))

    def moduli(self, parts: Array) -> Array:
        is_complex = self.partners != np.arange(len(self.partners))
        return np.asarray(np.hypot(parts, np.where(is_complex, parts[..., self.partners], 0.0)))

    @cached_property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.domain).all())


def centre(lowered: Lowered) -> float:
    """The point from which distances toward infinity are measured."""
    return next((end for end in lowered.domain[lowered.open_axis] if math.isfinite(end)), 0.0)
