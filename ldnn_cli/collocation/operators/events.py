"""Equations that are not smooth in their unknowns, and the smooth ones that Newton's method solves in their
place.

`adaptivity.events` finds the points at which such an equation switches.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ldnn_cli.collocation.basis.broadcasting import filled
from ldnn_cli.collocation.basis.field import Field
from ldnn_cli.collocation.basis.legendre import gauss, inspection
from ldnn_cli.collocation.basis.mesh import cell_points
from ldnn_cli.collocation.enclosure.ranges import switch_function
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.collocation.operators.sampler import Sampler, holds_unknown, takes_root
from ldnn_cli.expression.calculus import difference, simplify, unknown_factor
from ldnn_cli.expression.numeric import Array, numpy_function
from ldnn_cli.expression.tree import (
    COMPARISONS,
    JUMPS,
    ONE,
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

# ------------------------------------------------------------------------------------------------------------
# An event is a point at which an unknown makes `where`, `abs`, `min` or the like switch. Up to the event, the
# equation is solved with each of those held on one branch.
#
# Its solution is smooth across the point where a switch is due, so that point can be found as a root.

Held = tuple[tuple[Expr, float], ...]  # what changes sign at each switch, and the sign that it is given


def _holdable(integral: Integral, lowered: Lowered) -> bool:
    start = Number(lowered.domain[0][0])
    return (integral.lower, integral.upper) == (start, Symbol(lowered.variables[0])) and not contains(
        integral.body, Integral
    )


@lru_cache(maxsize=16)
def event_functions(lowered: Lowered) -> list[tuple[Expr, str]]:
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


# ------------------------------------------------------------------------------------------------------------
# Roots whose arguments have come to rest at zero, where their slope is infinite.
#
# u**p is replaced by u*(u**2 + level**2)**((p - 1)/2), which differs from it as a change of u by `level`
# would. It is smooth, so the rest becomes a stiff equilibrium, and one that is unstable shows as a growing
# mode.

_OVERSHOOT = 3.0  # levels below zero, from which on the root is undefined as ever
_HELD_DOWN = 1e-6  # levels below zero; what only decays toward it from there is not so steady
Extinctions = tuple[tuple[Expr, float], ...]  # arguments of roots, each with its level


def _power(node: Expr) -> float | None:
    """Of a root of the unknowns whose slope is infinite at zero."""
    if not (isinstance(node, Call) and takes_root(node) and holds_unknown(node.args[0])):
        return None
    power = node.args[1].value if node.name == "**" and isinstance(node.args[1], Number) else 0.5
    return power if power < 1 else None


@lru_cache(maxsize=16)
def roots_of_unknowns(lowered: Lowered) -> list[tuple[Expr, str]]:
    """Their arguments, if functions of one variable, each with that variable."""
    roots = (
        node for tree in lowered.residuals for node in walk(tree) if isinstance(node, Call) and _power(node)
    )
    arguments = dict.fromkeys(node.args[0] for node in roots if not contains(node, Integral))
    return [
        (argument, min(free_symbols(argument))) for argument in arguments if len(free_symbols(argument)) == 1
    ]


@lru_cache(maxsize=16)
def softened(lowered: Lowered, extinctions: Extinctions, share: float = 1.0) -> Lowered:
    """With these roots replaced, at this share of their levels."""
    levels = dict(extinctions)

    signs = {
        node
        for tree in lowered.residuals
        for node in walk(tree)
        if isinstance(node, Call) and node.name == "sign"
    }

    def soft(u: Expr, level: float, power: float, odd: bool) -> Expr:
        scaled = call("/", u, Number(share * level))
        even = call("**", call("+", ONE, call("**", scaled, Number(2.0))), Number((power - odd) / 2))
        return call("*", Number((share * level) ** power), call("*", scaled, even) if odd else even)

    def soften(node: Expr) -> Expr:
        match node:
            case Call("sign", (u,)) if call("abs", u) in levels:
                return soft(u, levels[call("abs", u)], 0.0, odd=True)
            case Call(_, (argument, *_)) if (power := _power(node)) and argument in levels:
                # sign(u)*|u|**p is softened as a whole, so that no switch is left at zero.
                if (
                    isinstance(argument, Call)
                    and argument.name == "abs"
                    and call("sign", *argument.args) in signs
                ):
                    return soft(argument.args[0], levels[argument], power, odd=False)
                return soft(argument, levels[argument], power, odd=True)
        return map_children(node, soften)

    return replace(lowered, residuals=tuple(map(soften, lowered.residuals))) if extinctions else lowered


def is_pushed_below_zero(sampler: Sampler, extinctions: Extinctions, first: int) -> bool:
    """Whether an argument goes well below zero, or stays below it, in the cells from `first` on."""
    for argument, level in extinctions:
        (points,) = cell_points(sampler.mesh, inspection(sampler.field.terms)[0][:, None], first)
        values = sampler.value(argument, {min(free_symbols(argument)): points.at(np.s_[:, None])}) / level
        late = values[len(values) // 2 :]
        if values.min() < -_OVERSHOOT or late.max() < min(late.min() / 2, -_HELD_DOWN):
            return True
    return False


# ------------------------------------------------------------------------------------------------------------
# An unknown that lies on the threshold of a jump all along a piece, as y = 1 does in floor(y).
#
# Rounding would pick a side there, whereas the equation has the value that the jump takes on its threshold.

_NODES = 5
_BUMP = np.array([1.0, 0.3])  # a series that raises both the value and the slope
_FURTHER = 10.0  # doubts, over which what is continuous changes manifestly
_SLIVER = 1e-11  # of the longest piece: on so short a one, even what crosses a threshold lies on it
_LEAN = 1e-9  # of a start value: above the network's rounding, and of no consequence otherwise


class _Lying(NamedTuple):
    jump: Call
    within: Expr  # the equation, or the integrand
    cell: int
    change: Array  # of the coefficients, that moves it off the threshold
    value: float  # on the threshold


@lru_cache(maxsize=16)
def _jump_events(lowered: Lowered) -> list[tuple[Call, Expr]]:
    if len(lowered.variables) > 1:
        return []
    integrals = [node for tree in lowered.residuals for node in walk(tree) if isinstance(node, Integral)]
    return [
        (node, part)
        for part in (*lowered.residuals, *(unknown_factor(integral.body) for integral in integrals))
        for node in walk(part, into_integrals=False)
        if isinstance(node, Call)
        and node.name in JUMPS
        and holds_unknown(node)
        and len(free_symbols(node)) == 1
    ]


def has_jump_events(lowered: Lowered) -> bool:
    return bool(_jump_events(lowered))


def _on_cell(sampler: Sampler, tree: Expr, cell: int, change: Array | float = 0.0) -> Array:
    mesh = sampler.mesh
    points = cell_points(mesh, gauss(_NODES)[0][:, None], cell)[0].at(np.s_[:_NODES, None])
    moved = replace(sampler, field=Field(mesh, sampler.field.coefficients + change))
    return filled(moved.value(tree, dict.fromkeys(free_symbols(tree), points)), (_NODES, 1))


def _lying(sampler: Sampler, first: int, doubt: Array) -> Iterator[_Lying]:
    """`doubt` is (cells from `first` on, unknowns)."""
    for jump, within in _jump_events(sampler.lowered):
        widths = sampler.mesh[0].widths
        telling = (doubt > 0) & np.isfinite(doubt) & (widths[first:, None] > _SLIVER * widths.max())
        for cell, unknown in np.argwhere(telling).tolist():
            change = np.zeros_like(sampler.field.coefficients)
            change[first + cell, unknown, : len(_BUMP)] = doubt[cell, unknown] * _BUMP
            sides = np.array([_on_cell(sampler, jump, first + cell, sign * change) for sign in (1, -1)])
            if (sides[0] != sides[1]).all():
                at_zero = numpy_function(jump.name)(*np.zeros(len(jump.args)))
                value = sides.max() if jump.name == "floor" else at_zero
                yield _Lying(jump, within, first + cell, change, float(value))


def _with_value(tree: Expr, jump: Call, value: float) -> Expr:
    return Number(value) if tree == jump else map_children(tree, lambda part: _with_value(part, jump, value))


def on_the_wrong_side(sampler: Sampler, first: int, doubt: Array) -> Array:
    """The cells on which a side has been taken that the equation does not have, and it makes a difference."""
    wrong = np.zeros(len(doubt), bool)
    for jump, within, cell, change, value in _lying(sampler, first, doubt):
        for taken in set(_on_cell(sampler, jump, cell).ravel().tolist()) - {value}:
            step = difference(_with_value(within, jump, taken), _with_value(within, jump, value))
            here, *further = (
                np.abs(_on_cell(sampler, step, cell, shift * change)).max()
                for shift in (0, _FURTHER, -_FURTHER)
            )
            wrong[cell - first] |= 2 * here > max(further)
    return wrong


def leaning(sampler: Sampler, first: int) -> Array:
    """The coefficients from `first` on, moved a little to the side that a threshold itself belongs to."""
    start = sampler.field.coefficients
    for jump, _, cell, change, value in _lying(sampler, first, _LEAN * np.abs(start[first:]).sum(axis=-1)):
        for sign in (1, -1):
            if (_on_cell(sampler, jump, cell, sign * change) == value).all():
                start = start + sign * change
    return start[first:]
