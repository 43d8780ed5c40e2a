"""Roots whose arguments have come to rest at zero, where their slope is infinite.

u**p is replaced by u*(u**2 + level**2)**((p - 1)/2), which differs from it as a change of u by `level` would.
It is smooth, so the rest becomes a stiff equilibrium, and one that is unstable shows as a growing mode.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from ldnn_cli.collocation.basis.legendre import inspection
from ldnn_cli.collocation.basis.mesh import cell_points
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.collocation.operators.sampler import Sampler, holds_unknown, takes_root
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

_OVERSHOOT = 3.0  # levels below zero, from which on the root is undefined as ever
_HELD_DOWN = 1e-6  # levels below zero; what only decays toward it from there is not so steady
Rests = tuple[tuple[Expr, float], ...]  # arguments of roots, each with its level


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
def softened(lowered: Lowered, rests: Rests, share: float = 1.0) -> Lowered:
    """With these roots replaced, at this share of their levels."""
    levels = dict(rests)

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

    return replace(lowered, residuals=tuple(map(soften, lowered.residuals))) if rests else lowered


def is_pushed_below_zero(sampler: Sampler, rests: Rests, first: int) -> bool:
    """Whether an argument goes well below zero, or stays below it, in the cells from `first` on."""
    for argument, level in rests:
        (points,) = cell_points(sampler.mesh, inspection(sampler.field.terms)[0][:, None], first)
        values = sampler.value(argument, {min(free_symbols(argument)): points.at(np.s_[:, None])}) / level
        late = values[len(values) // 2 :]
        if values.min() < -_OVERSHOOT or late.max() < min(late.min() / 2, -_HELD_DOWN):
            return True
    return False
