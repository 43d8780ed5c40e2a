"""Roots whose arguments have come to rest at zero, where their slope is infinite.

u**p is replaced by u*(u**2 + level**2)**((p - 1)/2), which differs from it as a change of u by `level` would.
It is smooth, so the rest becomes a stiff equilibrium, and one that is unstable shows as a growing mode.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from ldnn_cli.basis.legendre import inspection
from ldnn_cli.basis.mesh import cell_points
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
from ldnn_cli.operators.lowering import Lowered
from ldnn_cli.operators.sampler import Sampler, holds_unknown, takes_root

_OVERSHOOT = 3.0  # levels below zero, from which on the root is undefined as ever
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

    def soften(node: Expr) -> Expr:
        if not (isinstance(node, Call) and (power := _power(node)) and node.args[0] in levels):
            return map_children(node, soften)
        level = share * levels[node.args[0]]
        scaled = call("/", node.args[0], Number(level))
        damping = call("**", call("+", ONE, call("**", scaled, Number(2.0))), Number((power - 1) / 2))
        return call("*", Number(level**power), call("*", scaled, damping))

    return replace(lowered, residuals=tuple(map(soften, lowered.residuals))) if rests else lowered


def passes_through_zero(sampler: Sampler, rests: Rests, first: int) -> bool:
    """Whether an argument that should have come to rest goes on, in a cell from `first` on."""
    for argument, level in rests:
        (points,) = cell_points(sampler.mesh, inspection(sampler.field.terms)[0][:, None], first)
        if (
            sampler.value(argument, {min(free_symbols(argument)): points.at(np.s_[:, None])}).min()
            < -_OVERSHOOT * level
        ):
            return True
    return False
