"""The language's functions on NumPy arrays."""

import operator
from collections.abc import Callable, Mapping
from functools import cache, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ldnn_cli.expression.functions import CONSTANTS
from ldnn_cli.expression.tree import Call, Expr, Number, Symbol

Array = NDArray[Any]


def _comparison(test: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, test(a, b))


def _polygamma(order: Any, u: Any) -> Any:
    """SciPy steps from a negative argument up to zero one by one, so those are reflected instead."""
    from scipy.special import polygamma  # slow to import

    far_left = (np.asarray(u) < 0) & (np.asarray(order) > 0)
    if not far_left.any():
        return polygamma(order, u)
    left = np.where(far_left, u, -0.5)
    fraction, sign = left - np.floor(left), (-1.0) ** order
    reflected = polygamma(order, fraction) - sign * (
        polygamma(order, 1 - fraction) - polygamma(order, 1 - left)
    )
    return np.where(far_left, reflected, polygamma(order, np.where(far_left, 1.0, u)))


_ELEMENTARY: dict[str, Callable[..., Any]] = {
    "+": lambda *terms: reduce(operator.add, terms),
    "neg": np.negative,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
    "min": np.minimum,
    "max": np.maximum,
    "where": lambda test, a, b: np.where(np.isnan(test), np.nan, np.where(test, a, b)),
    "<": _comparison(np.less),
    "<=": _comparison(np.less_equal),
    ">": _comparison(np.greater),
    ">=": _comparison(np.greater_equal),
    "==": _comparison(np.equal),
    "!=": _comparison(np.not_equal),
    "polygamma": _polygamma,
}


@cache
def numpy_function(name: str) -> Callable[..., Any]:
    found: Callable[..., Any] | None = _ELEMENTARY.get(name) or getattr(np, name, None)
    if found is None:
        from scipy import special  # slow to import, and few equations need it

        found = getattr(special, name.removeprefix("bessel"))
    return found


def evaluate(node: Expr, values: Mapping[str, Any]) -> Array:
    """An expression of numbers, symbols and primitive functions; anything else is NaN."""
    match node:
        case Number(value):
            return np.asarray(value)
        case Symbol(name):
            return np.asarray(values[name] if name in values else CONSTANTS[name], dtype=float)
        case Call(name, args):
            with np.errstate(all="ignore"):
                return np.asarray(numpy_function(name)(*(evaluate(arg, values) for arg in args)))
    return np.asarray(np.nan)
