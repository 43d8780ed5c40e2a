"""Singular weights. An unknown that is unbounded at a point is written as y = w v, with a known power w.

The smooth factor v is what the network approximates. `studies.singular_weights` chooses the weights.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ldnn_cli.collocation.basis.field import Field, peak
from ldnn_cli.collocation.basis.legendre import gauss
from ldnn_cli.collocation.operators.lowered import Lowered, centre
from ldnn_cli.expression.calculus import derivative, simplify
from ldnn_cli.expression.generated_names import temporary, whole_name
from ldnn_cli.expression.numeric import Array, evaluate
from ldnn_cli.expression.tree import (
    ONE,
    Call,
    Expr,
    Integral,
    Number,
    Symbol,
    Unknown,
    call,
    contains,
    map_children,
    substitute,
)
from ldnn_cli.problem.model import Problem
from ldnn_cli.problem.powers import Power, powers_of, weight

# ------------------------------------------------------------------------------------------------------------
# Equations for the network's own output v, where an unknown is a known weight times v.

_PLACE = Symbol(temporary("place"))


def weighted(tree: Expr, powers: Sequence[Power]) -> Expr:
    def rewritten(node: Expr) -> Expr:
        match node:
            case Call("**", (Unknown(name, (place,), (0, _)) as read, Number(power))) if power.is_integer():
                raised = [replace(own, exponent=power * own.exponent) for own in powers_of(powers, name)]
                return call("*", weight(raised, place), call("**", read, Number(power)))
            case Unknown(name, (place,), (order, _)) if (
                factor := weight(powers_of(powers, name), _PLACE)
            ) != ONE:
                product: Expr = call("*", factor, Unknown(name, (_PLACE,)))
                for _ in range(order):
                    product = derivative(product, _PLACE.name)
                return substitute(product, {_PLACE.name: place})
        return map_children(node, rewritten)

    return simplify(rewritten(tree))


def weighted_equation(tree: Expr, x: Expr, powers: Sequence[Power], unknown: str, order: int) -> Expr:
    """Divided by the growth of this derivative of its unknown, so that a residual measures v anywhere."""
    damping = damping_of(powers_of(powers, unknown), order, x)

    def damped(node: Expr) -> Expr:
        """Where the powers cancel they are left out, since intervals would not see that."""
        match node:
            case Unknown(name, args, (0, _)) if args == (x,) and damping == damping_of(
                powers_of(powers, name), 0, x
            ):
                return call(
                    "*", weight([own for own in powers_of(powers, name) if own.exponent > 0], x), node
                )
            case Integral(body) if contains(body, Unknown):  # quadrature weighs its rows against each other
                return replace(node, body=call("*", damping, weighted(body, powers)))
            case Call("+" | "neg" as name, args):
                return Call(name, tuple(map(damped, args)))
            case Call("*" | "/" as name, (first, other)) if contains(first, Unknown):
                return call(name, damped(first), weighted(other, powers))
            case Call("*", (other, last)) if contains(last, Unknown):
                return call("*", other, damped(last))
        return call("*", damping, weighted(node, powers))

    return simplify(damped(tree))


def damping_of(powers: Sequence[Power], order: int, x: Expr) -> Expr:
    return weight(
        [replace(own, exponent=order - own.exponent) for own in powers if order > own.exponent != 0], x
    )


# ------------------------------------------------------------------------------------------------------------
# What the powers on a network's output mean for its values and its errors.

_NODES = 96  # on each piece
_SHOWN = 10.0  # lengths of a half-line, over which the mean is taken


def _weight(powers: Sequence[Power], x: Array) -> Array:
    return np.asarray(evaluate(weight(powers, Symbol("x")), {"x": x}) + np.zeros(x.shape))


def weights_at(lowered: Lowered, x: Array) -> Array:
    """(points, unknowns)"""
    return np.stack([_weight(powers_of(lowered.powers, name), x) for name in lowered.unknowns], axis=1)


def weighted_peak(field: Field, is_complex: bool, powers: Sequence[Power]) -> complex:
    """An unbounded unknown has none, and gets that of the network's output."""
    if not powers or min(power.exponent for power in powers) < 0:
        return peak(field, is_complex)
    return peak(field, is_complex, lambda pieces, t: _weight(powers, field.mesh[0].points(pieces, t).total()))


def magnifications(lowered: Lowered, field: Field) -> Array:
    """For each unknown, its relative error over that of the network's output."""
    axis, (nodes, shares) = field.mesh[0], gauss(_NODES)
    inside = np.nextafter(1.0, 0.0)
    t, shares = np.concatenate([[-inside], nodes, [inside]]), np.pad(shares, 1)
    pieces, t = np.repeat(np.arange(len(axis)), len(t)), np.tile(t, len(axis))
    points = axis.points(pieces, t)
    outputs, x = lowered.moduli(field([points])), points.total()
    for power in lowered.powers:  # a point that has been rounded onto a power's own keeps its side
        side = np.sign(points.beyond(points._replace(anchor=power.point, offset=0.0)))
        x = np.where(x == power.point, np.nextafter(power.point, side * np.inf), x)
    weights = weights_at(lowered, x)
    lengths = np.tile(shares, len(axis)) * axis.local_widths(pieces, t)
    lengths = lengths if lowered.bounded else lengths * (np.abs(x - centre(lowered)) < _SHOWN)
    values = outputs * weights
    unbounded = [
        any(own.exponent < 0 for own in powers_of(lowered.powers, name)) for name in lowered.unknowns
    ]
    sizes = np.where(unbounded, np.maximum(values, lengths @ values / lengths.sum()), values.max(axis=0))
    return np.asarray(
        np.nan_to_num((weights * outputs.max(axis=0) / sizes).max(axis=0), nan=1.0, posinf=np.inf)
    )


def exponent_errors(lowered: Lowered) -> Array:
    """For each unknown, the relative error that an exponent's doubt makes one float from its point."""

    def error(power: Power) -> float:
        e_folds = np.log(power.length) - np.log(np.spacing(abs(power.point)))
        return float(power.doubt * (e_folds if power.exponent < 0 else 1.0))

    return np.array([sum(map(error, powers_of(lowered.powers, name))) for name in lowered.unknowns])


def unbounded_warnings(problem: Problem) -> list[str]:
    (variable, *_), found = problem.variables, []
    for power in (power for power in problem.powers if power.exponent < 0):
        name = whole_name(power.unknown)
        found.append(
            f"{name} is unbounded at {variable} = {power.point:.10g}, like the power {power.exponent:.10g} "
            "of the distance, and has no value there. Its error is relative to the larger of "
            f"|{name}| and the mean of that."
        )
    return list(dict.fromkeys(found))
