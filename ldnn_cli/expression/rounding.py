"""Running error analysis: a bound on the rounding error of each operation, from those of its arguments.

The bounds are absolute and of first order. One is infinite where the value says nothing, and NaN where
the value is certainly undefined. An infinite value with the bound zero is certainly beyond the floats.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np

from ldnn_cli.expression.functions import TABLE
from ldnn_cli.expression.numeric import Array, numpy_function
from ldnn_cli.expression.tree import COMPARISONS, Call, Expr, children, walk

Bounded = tuple[Array, Array]  # values, and bounds on their errors

ROUND_OFF = 2.0**-53
# A value below this is taken to be lost, as a solver cannot keep its digits. So it is also that value's
# error.
UNDERFLOW = 1e-295
# These have zeros or branch points away from the origin, where their argument's rounding is all that counts.
DELICATE = ("log", "log1p", "sin", "cos", "tan", "asin", "acos", "acosh", "atanh")
# These may underflow. A product or a quotient does so only after one of them has come near it.
_DECAYING = {"**", *(name for name, row in TABLE.items() if row.slope)} - {
    *DELICATE,
    "abs",
    "sign",
    "floor",
    "sqrt",
}
_EXACT = ("neg", "abs", "sign", "floor", "min", "max", "where", *COMPARISONS)


class Step(NamedTuple):
    node: Expr
    operands: tuple[int, ...]  # the earlier steps that it takes; none for a leaf


@lru_cache(maxsize=4096)
def program(
    tree: Expr, is_leaf: Callable[[Expr], bool] | None = None, leaves: tuple[Expr, ...] = ()
) -> list[Step]:
    """Return the steps that evaluate a tree down to the given leaves, with each repeated part only once."""
    steps, places = list[Step](), dict[Expr, int]()

    def place(node: Expr) -> int:
        if node not in places:
            ends = node in leaves or (is_leaf is not None and is_leaf(node))
            steps.append(Step(node, () if ends else tuple(map(place, children(node)))))
            places[node] = len(steps) - 1
        return places[node]

    place(tree)
    return steps


@lru_cache(maxsize=4096)
def is_elementary(tree: Expr) -> bool:
    """Return whether a formula holds no special function, which is one that NumPy does not have."""
    names = (node.name for node in walk(tree) if isinstance(node, Call) and node.name in TABLE)
    return all(hasattr(np, name) for name in names)


def with_error(name: str, args: Sequence[Array], errors: Sequence[Any]) -> tuple[Array, Array]:
    """Return the value of an operator or a primitive function, and a bound on its error."""
    value = numpy_function(name)(*args)
    error = _inherited(name, args, errors, value)
    if name not in _EXACT:
        error = error + ROUND_OFF * np.abs(value)
    if name in _DECAYING and (faint := np.abs(value) < UNDERFLOW).any():
        error = error + UNDERFLOW * (faint & np.isfinite(args[-1]) & (args[-1] != 0) & (args[0] != 0))
    if not np.isfinite(np.add.reduce(error, axis=None)):
        error = _beyond_the_floats(name, args, errors, value, error)
    return value, error


def _inherited(name: str, args: Sequence[Array], errors: Sequence[Any], value: Array) -> Any:
    """Return the part of the error that the arguments' errors cause."""
    a, b, error_a, error_b = args[0], args[-1], errors[0], errors[-1]
    match name:
        case "+":  # Partial sums round too.
            return sum(errors) + (ROUND_OFF * sum(map(np.abs, args)) if len(args) > 2 else 0.0)
        case "sin" | "cos" if np.ndim(a) and np.max(error_a, initial=0.0) > 1:
            return np.where(np.abs(a) > 1e16, 0.0, error_a)  # No mesh could follow such a wave anyway.
        case "neg" | "abs" | "sin" | "cos":
            return error_a
        case "*" if np.ndim(a) == 0 and not error_a:
            return abs(a) * error_b
        case "*":
            return np.abs(a) * error_b + (np.abs(b) + error_b) * error_a
        case "/":
            return (error_a + np.abs(value) * error_b) / np.maximum(np.abs(b) - error_b, 0.0)
        case "exp" if np.max(error_a, initial=0.0) > 1:  # Far down its tail even such an error is harmless.
            return np.where(error_a > 1, np.exp(a + error_a), value * np.expm1(error_a))
        case "exp":
            return value * np.expm1(error_a)
        case "log":
            return error_a / np.maximum(np.abs(a) - error_a, 0.0)
        case "**" if np.ndim(b) == 0 and b == 2:
            return (2 * np.abs(a) + error_a) * error_a
        case "**" if np.ndim(b) == 0 < np.ndim(a):
            errors = [error_a, 0.0]  # A rounded exponent changes the power smoothly, and cancels nothing.
        case "min" | "max":
            return np.where(
                np.abs(a - b) < error_a + error_b,
                np.maximum(error_a, error_b),
                np.where(value == a, error_a, error_b),
            )
        case "where":
            return np.where(
                np.abs(a) <= error_a, np.where(error_a > 0, np.inf, error_b), errors[1] + 0 * error_a
            )
        case "sign":
            return 1.0 * (np.abs(a) < error_a) + 0 * error_a
        case "floor":
            return np.floor(a + error_a) - np.floor(a - error_a)
        case _ if name in COMPARISONS:
            return 1.0 * (np.abs(a - b) < error_a + error_b) + 0 * value
    # A difference quotient, toward zero as that is where most functions are steepest. Its step is at least
    # many round-offs, which keeps the rounding of the function itself out of it.
    function, total = numpy_function(name), 0.0
    for index in range(len(args)) if name == "**" else (len(args) - 1,):
        if np.any(error := errors[index]):
            u = args[index]
            step = np.maximum(error, 64 * ROUND_OFF * np.abs(u) + 5e-324)
            moved = function(*args[:index], u - np.copysign(step, u), *args[index + 1 :])
            total = total + np.where(error > 0, np.abs(moved - value) * (error / step), error)
    # An argument that may be zero, as far as its digits tell, says nothing of a pole there.
    return (
        np.where((error_a >= np.abs(a)) & (error_a > 0) & (b < 0), np.inf, total) if name == "**" else total
    )


def _beyond_the_floats(
    name: str, args: Sequence[Array], errors: Sequence[Any], value: Array, error: Array
) -> Array:
    """Mend the bound where it is not finite, by telling an undefined value from one that floats
    cannot have.
    """
    if name == "where":  # The branch that is not taken does not matter.
        return np.where(np.isnan(error) & ~np.isnan(value), np.inf, error)
    undefined = reduce(np.logical_or, map(np.isnan, errors))
    sure = reduce(
        np.logical_and,
        (np.isfinite(arg) & (bound <= 1e-3 * np.abs(arg)) for arg, bound in zip(args, errors, strict=True)),
    )
    if name == "/":  # A quotient by what has overflowed has underflowed.
        overflowed = np.isinf(args[1]) & (errors[1] == 0) & np.isfinite(args[0] + errors[0])
        error = np.where(overflowed, UNDERFLOW * (1 + np.abs(args[0]) + errors[0]), error)
    at_a_pole = sure & np.isinf(value) & reduce(np.logical_or, (arg == 0 for arg in args))
    error = np.where(np.isinf(value) & _has_overflowed(name, args, errors, sure), 0.0, error)
    return np.where(
        undefined | (sure & np.isnan(value)) | at_a_pole, np.nan, np.where(np.isfinite(error), error, np.inf)
    )


def _has_overflowed(name: str, args: Sequence[Array], errors: Sequence[Any], sure: Array) -> Array:
    """Mark where an infinite result is certainly beyond the floats, given where all arguments are `sure`."""
    certain = reduce(
        np.logical_and, (bound <= 1e-3 * np.abs(arg) for arg, bound in zip(args, errors, strict=True))
    )
    certain = certain & reduce(np.logical_and, map(np.isfinite, errors))
    if name in ("*", "**"):  # Neither may bring it back.
        return np.asarray(sure | (certain & (np.abs(args[0]) >= 1) & (np.abs(args[1]) >= 1)))
    return np.asarray(certain if name in ("+", "neg", "abs") else sure)
