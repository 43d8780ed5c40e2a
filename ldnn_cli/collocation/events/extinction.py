"""Extinction, where the argument u of a root comes to rest at zero, and blow-up.

At u = 0 the derivative of u**p is infinite. So the root is replaced by u (u² + d²)^((p - 1)/2), which differs
from it as much as a change of u by the level d would. That is smooth, and u = 0 becomes a stiff equilibrium.
If the equilibrium is unstable, it shows as a growing mode.
"""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ldnn_cli.collocation.basis.broadcasting import filled
from ldnn_cli.collocation.basis.field import Field
from ldnn_cli.collocation.basis.legendre import inspection
from ldnn_cli.collocation.basis.mesh import JUST_INSIDE, cell_points
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.collocation.operators.sampler import Sampler, holds_unknown, takes_root
from ldnn_cli.collocation.quadrature.rule import Fineness
from ldnn_cli.expression.calculus import derivative
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import (
    ONE,
    Call,
    Expr,
    Integral,
    Number,
    call,
    contains,
    free_symbols,
    map_children,
    walk,
)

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
# Foreseeing an extinction or a blow-up during a march.
#
# A power of the distance D to a point ahead has f''/f' - f'/f = 1/D, whatever the power is. So the end of the
# last piece tells how far the next may go.

_LEVEL, _LOWEST_LEVEL = 0.1, 1e-14  # of a piece's accuracy, but above rounding
_ALMOST = 1e5  # levels above zero
_BLURRED = 1e3  # levels, below which rounding may hide the distance
_ARRIVING = 3.0  # lengths of the last piece; what only decays has no point so near
_AGREEMENT = 0.25  # between the distances that two sets of derivatives give, for a power


def distance_ahead(value: Array, slope: Array, curvature: Array) -> Array:
    """Return D = 1/(f''/f' - f'/f), or infinity if the point lies behind."""
    rate = curvature / slope - slope / value
    return np.where(rate > 0, 1 / rate, np.inf)


def distance_to_blow_up(field: Field) -> float:
    """Return the distance from the end of the field to a blow-up, or infinity if none is in sight.

    D is computed from f, f', f'' and again from f', f'', f'''. The two agree only if f behaves like a power.
    """
    axis = field.mesh[0]
    ends = np.concatenate([axis.at_an_end(np.array([-1]), 1.0, field.terms, order) for order in range(4)])
    derivatives = ends @ field.coefficients[-1].T
    near, far = distance_ahead(*derivatives[:3]), distance_ahead(*derivatives[1:])
    rising = derivatives[1] * derivatives[2] > 0
    return float(far[rising & (np.abs(near / far - 1) < _AGREEMENT)].min(initial=math.inf))


class ExtinctionWatch:
    """Watches the arguments of roots, and smooths each root whose argument has all but arrived at zero."""

    def __init__(self) -> None:
        self._largest: dict[Expr, float] = {}
        self._levels: dict[Expr, float] = {}

    def levels(self) -> Extinctions:
        return tuple(self._levels.items())

    def distance(self, lowered: Lowered, field: Field, accuracy: float) -> float:
        """Return the distance from the end of `field` to the next point at which such an argument
        vanishes.
        """
        nearest, sampler = math.inf, Sampler(lowered, field, Fineness(field.terms))
        for argument, variable in roots_of_unknowns(lowered):
            t, rate = np.array([-1.0, 1.0]), derivative(argument, variable)
            # Just inside the last piece, which the edge itself need not count as.
            ends = {
                variable: field.mesh[0]
                .points(np.full(2, len(field.mesh[0]) - 1), t * JUST_INSIDE)
                .at(np.s_[:, None])
            }
            value, slope, curvature = (
                filled(sampler.value(tree, ends), (2, 1))
                for tree in (argument, rate, derivative(rate, variable))
            )
            largest = self._largest[argument] = max(self._largest.get(argument, 0.0), value.max())
            level = largest * max(_LEVEL * accuracy, _LOWEST_LEVEL)
            ahead = distance_ahead(value, slope, curvature)[1, 0]
            if slope[1, 0] < 0 and value[1, 0] > _BLURRED * self._levels.get(argument, 0.0):
                nearest = min(nearest, ahead)
                if value[1, 0] < _ALMOST * level and ahead < _ARRIVING * field.mesh[0].widths[-1]:
                    self._levels.setdefault(argument, level)
        return nearest
