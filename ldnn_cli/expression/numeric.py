"""The language's functions on NumPy arrays."""

import operator
from collections.abc import Callable, Mapping
from functools import cache, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ldnn_cli.expression.functions import CONSTANTS, TABLE
from ldnn_cli.expression.routines import Routine
from ldnn_cli.expression.tree import Call, Expr, Number, Symbol

Array = NDArray[Any]


def _comparison(test: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, test(a, b))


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
}


def numpy_function(name: str) -> Callable[..., Any]:
    """Return the function of arrays that computes an operator, a primitive function or a routine."""
    return name.function if isinstance(name, Routine) else _built_in(name)


@cache
def _built_in(name: str) -> Callable[..., Any]:
    """Return the routine that computes an operator or a primitive function on arrays."""
    routine = TABLE[name].routine if name in TABLE else ""
    found: Callable[..., Any] | None = _ELEMENTARY.get(name) or (None if routine else getattr(np, name, None))
    if found is None:
        import scipy.special  # slow to import, and few equations need it

        from ldnn_cli.expression import special

        found = getattr(special, routine or name, None) or getattr(scipy.special, routine or name)
    return found


def evaluate(node: Expr, values: Mapping[str, Any]) -> Array:
    """Evaluate a tree of numbers, symbols and primitive functions on arrays. Any other node gives NaN."""
    match node:
        case Number(value):
            return np.asarray(value)
        case Symbol(name):
            return np.asarray(values[name] if name in values else CONSTANTS[name], dtype=float)
        case Call(name, args):
            with np.errstate(all="ignore"):
                return np.asarray(numpy_function(name)(*(evaluate(arg, values) for arg in args)))
    return np.asarray(np.nan)
