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

_ELEMENTARY: dict[str, Callable[..., Any]] = {
    "+": lambda *terms: reduce(operator.add, terms),
    "neg": np.negative,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
    "min": np.minimum,
    "max": np.maximum,
    "where": np.where,
    "<": lambda a, b: 1.0 * np.less(a, b),
    "<=": lambda a, b: 1.0 * np.less_equal(a, b),
    ">": lambda a, b: 1.0 * np.greater(a, b),
    ">=": lambda a, b: 1.0 * np.greater_equal(a, b),
    "==": lambda a, b: 1.0 * np.equal(a, b),
    "!=": lambda a, b: 1.0 * np.not_equal(a, b),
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
