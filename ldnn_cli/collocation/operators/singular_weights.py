"""Singular weights. An unknown that is unbounded at a point is written as y = w v, with a known power w.

The smooth factor v is what the network approximates. `studies.singular_weights` chooses the weights.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from ldnn_cli.collocation.basis.field import Field, peak
from ldnn_cli.collocation.basis.legendre import gauss
from ldnn_cli.collocation.operators.lowered import Lowered, centre
from ldnn_cli.expression.calculus import derivative, simplify
from ldnn_cli.expression.generated_names import origin, temporary, whole_name
from ldnn_cli.expression.numeric import Array, evaluate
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
    map_children,
    substitute,
)
from ldnn_cli.problem.model import Problem, SingularWeight


def factor_of(power: SingularWeight, x: Expr) -> Expr:
    """Return one weight as an expression in `x`."""
    distance = call("+", *((x, Number(-power.point)), (Number(power.point), call("neg", x)))[power.side < 0])
    unit = call("+", distance, Number(power.length)) if power.levels_off else Number(power.length)
    factor = call("**", call("/", distance, unit), Number(power.exponent))
    return call("where", call(">", distance, ZERO), factor, ONE) if power.inner else factor


def weight(singular_weights: Sequence[SingularWeight], x: Expr) -> Expr:
    """Return the product w of these weights, as an expression in `x`."""
    factors = [factor_of(power, x) for power in singular_weights if power.exponent]
    return reduce(lambda a, b: call("*", a, b), factors) if factors else ONE


def weights_on(singular_weights: Sequence[SingularWeight], name: str) -> list[SingularWeight]:
    """Return the weights on one unknown. An auxiliary unknown has those of the one that it comes from."""
    return [power for power in singular_weights if power.unknown == origin(name)]


# ------------------------------------------------------------------------------------------------------------
# The equations for the smooth factor v.

_PLACE = Symbol(temporary("place"))


def weighted(tree: Expr, singular_weights: Sequence[SingularWeight]) -> Expr:
    """Return `tree` with w v substituted for each unknown y, and derivatives expanded by the product rule."""

    def rewritten(node: Expr) -> Expr:
        match node:
            case Call("**", (Unknown(name, (place,), (0, _)) as evaluation, Number(power))) if (
                power.is_integer()
            ):
                raised = [
                    replace(each, exponent=power * each.exponent)
                    for each in weights_on(singular_weights, name)
                ]
                return call("*", weight(raised, place), call("**", evaluation, Number(power)))
            case Unknown(name, (place,), (order, _)) if (
                factor := weight(weights_on(singular_weights, name), _PLACE)
            ) != ONE:
                product: Expr = call("*", factor, Unknown(name, (_PLACE,)))
                for _ in range(order):
                    product = derivative(product, _PLACE.name)
                return substitute(product, {_PLACE.name: place})
        return map_children(node, rewritten)

    return simplify(rewritten(tree))


def weighted_equation(
    tree: Expr, x: Expr, singular_weights: Sequence[SingularWeight], unknown: str, order: int
) -> Expr:
    """Return the equation for v, divided by the growth of the `order`-th derivative of the weight.

    With that scaling the residual measures the error of v equally well at any distance from a singular point.
    """
    damping = damping_of(weights_on(singular_weights, unknown), order, x)

    def damped(node: Expr) -> Expr:
        """Return the weighted `node` times the damping factor.

        Powers that cancel are left out, because interval arithmetic would not see the cancellation.
        """
        match node:
            case Unknown(name, args, (0, _)) if args == (x,) and damping == damping_of(
                weights_on(singular_weights, name), 0, x
            ):
                return call(
                    "*",
                    weight([power for power in weights_on(singular_weights, name) if power.exponent > 0], x),
                    node,
                )
            case Integral(body) if contains(body, Unknown):  # quadrature weighs its rows against each other
                return replace(node, body=call("*", damping, weighted(body, singular_weights)))
            case Call("+" | "neg" as name, args):
                return Call(name, tuple(map(damped, args)))
            case Call("*" | "/" as name, (first, other)) if contains(first, Unknown):
                return call(name, damped(first), weighted(other, singular_weights))
            case Call("*", (other, last)) if contains(last, Unknown):
                return call("*", other, damped(last))
        return call("*", damping, weighted(node, singular_weights))

    return simplify(damped(tree))


def damping_of(singular_weights: Sequence[SingularWeight], order: int, x: Expr) -> Expr:
    """Return the product of d^(order - q) over the weights d^q with q nonzero and below `order`."""
    return weight(
        [
            replace(power, exponent=order - power.exponent)
            for power in singular_weights
            if order > power.exponent != 0
        ],
        x,
    )


# ------------------------------------------------------------------------------------------------------------
# The effect of the weights on the values and the errors of y = w v.

_NODES = 96  # on each piece
_SHOWN = 10.0  # lengths of a half-line, over which the mean is taken


def _weight(singular_weights: Sequence[SingularWeight], x: Array) -> Array:
    return np.asarray(evaluate(weight(singular_weights, Symbol("x")), {"x": x}) + np.zeros(x.shape))


def weights_at(lowered: Lowered, x: Array) -> Array:
    """Return each unknown's weight at the points `x`, as (points, unknowns)."""
    return np.stack(
        [_weight(weights_on(lowered.singular_weights, name), x) for name in lowered.unknowns], axis=1
    )


def weighted_peak(field: Field, is_complex: bool, singular_weights: Sequence[SingularWeight]) -> complex:
    """Return the `peak` of w v, or that of v alone if the weight is unbounded."""
    if not singular_weights or min(power.exponent for power in singular_weights) < 0:
        return peak(field, is_complex)
    return peak(
        field,
        is_complex,
        lambda pieces, t: _weight(singular_weights, field.mesh[0].points(pieces, t).total()),
    )


def magnifications(lowered: Lowered, field: Field) -> Array:
    """Return, for each unknown, the factor that turns a relative error of v into one of y = w v.

    It is the largest value of w max|v| / size. The size is max|y| for a bounded unknown, and otherwise the
    larger of |y(x)| and the mean of |y|.
    """
    axis, (nodes, shares) = field.mesh[0], gauss(_NODES)
    inside = np.nextafter(1.0, 0.0)
    t, shares = np.concatenate([[-inside], nodes, [inside]]), np.pad(shares, 1)
    pieces, t = np.repeat(np.arange(len(axis)), len(t)), np.tile(t, len(axis))
    points = axis.points(pieces, t)
    outputs, x = lowered.moduli(field([points])), points.total()
    for (
        power
    ) in lowered.singular_weights:  # a point that was rounded onto a singular point is moved back to its side
        side = np.sign(points.beyond(points._replace(anchor=power.point, offset=0.0)))
        x = np.where(x == power.point, np.nextafter(power.point, side * np.inf), x)
    weights = weights_at(lowered, x)
    lengths = np.tile(shares, len(axis)) * axis.local_widths(pieces, t)
    lengths = lengths if lowered.bounded else lengths * (np.abs(x - centre(lowered)) < _SHOWN)
    values = outputs * weights
    unbounded = [
        any(each.exponent < 0 for each in weights_on(lowered.singular_weights, name))
        for name in lowered.unknowns
    ]
    sizes = np.where(unbounded, np.maximum(values, lengths @ values / lengths.sum()), values.max(axis=0))
    return np.asarray(
        np.nan_to_num((weights * outputs.max(axis=0) / sizes).max(axis=0), nan=1.0, posinf=np.inf)
    )


def exponent_errors(lowered: Lowered) -> Array:
    """Return each unknown's relative error from the uncertainty of its weights' exponents.

    An error e in a negative exponent changes d^q by the fraction e |log d|, which is taken one float away
    from the singular point.
    """

    def error(power: SingularWeight) -> float:
        e_folds = np.log(power.length) - np.log(np.spacing(abs(power.point)))
        return float(power.doubt * (e_folds if power.exponent < 0 else 1.0))

    return np.array(
        [sum(map(error, weights_on(lowered.singular_weights, name))) for name in lowered.unknowns]
    )


def unbounded_warnings(problem: Problem) -> list[str]:
    (variable, *_), found = problem.variables, []
    for power in (power for power in problem.singular_weights if power.exponent < 0):
        name = whole_name(power.unknown)
        found.append(
            f"{name} is unbounded at {variable} = {power.point:.10g}, like the power {power.exponent:.10g} "
            "of the distance, and has no value there. Its error is relative to the larger of "
            f"|{name}| and the mean of that."
        )
    return list(dict.fromkeys(found))
