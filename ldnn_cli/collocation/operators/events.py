"""Equations that are not smooth in their unknowns, and the smooth ones that Newton's method solves instead.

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
# The solution of that equation is smooth across the event, which can therefore be found as a root.

Held = tuple[tuple[Expr, float], ...]  # what changes sign at each switch, and the sign that it is given


def _holdable(integral: Integral, lowered: Lowered) -> bool:
    """Return whether the integral runs from the start of the domain to x and contains no other integral."""
    start = Number(lowered.domain[0][0])
    return (integral.lower, integral.upper) == (start, Symbol(lowered.variables[0])) and not contains(
        integral.body, Integral
    )


@lru_cache(maxsize=16)
def event_functions(lowered: Lowered) -> list[tuple[Expr, str]]:
    """Return the event functions, each with its one variable.

    An event function depends on the unknowns, and changes sign where a switch that can be held changes
    branch.
    """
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
    """Return the problem with each switch in `held` fixed on the branch of the given sign.

    An integral over the past is split at `start`, and its switches are held only from there on.
    """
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
# Extinction: the argument u of a root has come to rest at zero, where the root's derivative is infinite.
#
# The root u**p is replaced by u*(u**2 + level**2)**((p - 1)/2), which differs from it as much as a change of
# u by `level` would. It is smooth, so u = 0 becomes a stiff equilibrium. If that is unstable, it shows as a
# growing mode.

_OVERSHOOT = 3.0  # an argument this many levels below zero makes the root undefined after all
# An argument that stays this many levels below zero is being held there, since one that merely decays toward
# zero is not so steady.
_HELD_DOWN = 1e-6
Extinctions = tuple[tuple[Expr, float], ...]  # arguments of roots, each with its level


def _power(node: Expr) -> float | None:
    """Return p if the node is u**p with 0 < p < 1 and u contains an unknown, and otherwise None."""
    if not (isinstance(node, Call) and takes_root(node) and holds_unknown(node.args[0])):
        return None
    power = node.args[1].value if node.name == "**" and isinstance(node.args[1], Number) else 0.5
    return power if power < 1 else None


@lru_cache(maxsize=16)
def roots_of_unknowns(lowered: Lowered) -> list[tuple[Expr, str]]:
    """Return the arguments u of the roots u**p, p < 1, that contain unknowns and have one variable.

    Each is paired with that variable.
    """
    roots = (
        node for tree in lowered.residuals for node in walk(tree) if isinstance(node, Call) and _power(node)
    )
    arguments = dict.fromkeys(node.args[0] for node in roots if not contains(node, Integral))
    return [
        (argument, min(free_symbols(argument))) for argument in arguments if len(free_symbols(argument)) == 1
    ]


@lru_cache(maxsize=16)
def softened(lowered: Lowered, extinctions: Extinctions, share: float = 1.0) -> Lowered:
    """Return the problem with each root in `extinctions` regularised.

    u**p becomes u (u^2 + d^2)^((p - 1)/2), where d is `share` times the root's level.
    """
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
    """Return whether the argument of a regularised root goes well below zero, or stays below it.

    Only the cells from `first` on are examined.
    """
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
_FURTHER = 10.0  # multiples of the error, over which a continuous function changes visibly
_SLIVER = 1e-11  # of the longest piece; on one so short, even a crossing seems to lie on the threshold
_LEAN = 1e-9  # of a start value: above the network's rounding, and of no consequence otherwise


class _Lying(NamedTuple):
    """A cell throughout which the argument of a jump lies on its threshold, to within the error."""

    jump: Call
    within: Expr  # the equation, or the integrand
    cell: int
    change: Array  # of the coefficients, that moves it off the threshold
    value: float  # on the threshold


@lru_cache(maxsize=16)
def _jump_events(lowered: Lowered) -> list[tuple[Call, Expr]]:
    """Return each jump in one variable that depends on the unknowns, with its equation or integrand."""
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
    """Return whether an equation in one variable is discontinuous in its unknowns."""
    return bool(_jump_events(lowered))


def _on_cell(sampler: Sampler, tree: Expr, cell: int, change: Array | float = 0.0) -> Array:
    """Return `tree` at a few Gauss points of one cell, with `change` added to the coefficients."""
    mesh = sampler.mesh
    points = cell_points(mesh, gauss(_NODES)[0][:, None], cell)[0].at(np.s_[:_NODES, None])
    moved = replace(sampler, field=Field(mesh, sampler.field.coefficients + change))
    return filled(moved.value(tree, dict.fromkeys(free_symbols(tree), points)), (_NODES, 1))


def _lying(sampler: Sampler, first: int, doubt: Array) -> Iterator[_Lying]:
    """Yield each jump and cell where moving an unknown by +-`doubt` switches the jump at all sample points.

    `doubt` has the shape (cells from `first` on, unknowns).
    """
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
    """Mark the cells where an unknown lies on a threshold, but the jump has not the threshold's value.

    A cell is marked only if the equation is really discontinuous there. The difference between the two
    branches must not be much smaller on the threshold than at `_FURTHER` times `doubt` from it.
    """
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
    """Return the coefficients from `first` on, moved slightly off any threshold that they lie on.

    They move to the side on which the jump has the value that it takes on the threshold itself.
    """
    start = sampler.field.coefficients
    for jump, _, cell, change, value in _lying(sampler, first, _LEAN * np.abs(start[first:]).sum(axis=-1)):
        for sign in (1, -1):
            if (_on_cell(sampler, jump, cell, sign * change) == value).all():
                start = start + sign * change
    return start[first:]
