"""Power series in one parameter with arrays as coefficients, each computed when first asked for.

The k-th coefficient of f(y0 + y1 t + y2 t^2 + ...) is the Adomian polynomial A_k of f.
"""

from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np

from ldnn_cli.expression.calculus import outer_derivative
from ldnn_cli.expression.numeric import numpy_function
from ldnn_cli.expression.tree import JUMPS, Call, Expr, Number, Symbol

_HIGHEST_PRODUCT = 16  # power that is multiplied out


class Series:
    def __init__(self, coefficient: Callable[[int], Any], constant: bool = False) -> None:
        self._coefficient, self._known = coefficient, list[Any]()
        self.constant = constant

    @classmethod
    def of(cls, *coefficients: Any) -> "Series":
        return cls(
            lambda k: coefficients[k] if k < len(coefficients) else np.float64(0.0), len(coefficients) == 1
        )

    def __getitem__(self, k: int) -> Any:
        while len(self._known) <= k:
            self._known.append(self._coefficient(len(self._known)))
        return self._known[k]


def _product(a: Series, b: Series) -> Series:
    if a.constant or b.constant:
        factor, other = (a, b) if a.constant else (b, a)
        return Series(lambda k: factor[0] * other[k])
    return Series(lambda k: sum(a[j] * b[k - j] for j in range(k + 1)))


def _quotient(a: Series, b: Series) -> Series:
    if b.constant:
        return Series(lambda k: a[k] / b[0])
    q: Series = Series(lambda k: (a[k] - sum(q[j] * b[k - j] for j in range(k))) / b[0])
    return q


def _power(a: Series, b: Series) -> Series:
    if not b.constant:
        return apply("exp", _product(b, apply("log", a)))
    p = b[0]
    if np.ndim(p) == 0 and float(p).is_integer() and 1 <= p <= _HIGHEST_PRODUCT:  # right at a zero base too
        return reduce(_product, [a] * int(p))
    w: Series = Series(
        lambda k: (
            sum((p * j - (k - j)) * a[j] * w[k - j] for j in range(1, k + 1)) / (k * a[0]) if k else a[0] ** p
        )
    )
    return w


def _function(node: Call, u: Series, known: dict[Expr, Series]) -> Series:
    """f(u) from (f(u))' = f'(u) u'. `known` lets f' refer back to f, as with exp, or sin and cos."""

    def coefficient(k: int) -> Any:
        if not k:
            return numpy_function(node.name)(
                *(order.value for order in node.args[:-1] if isinstance(order, Number)), u[0]
            )
        slope = expand(outer_derivative(node), {"u": u}, known)
        return sum(j * u[j] * slope[k - j] for j in range(1, k + 1)) / k

    known[node] = Series(coefficient)
    return known[node]


def apply(name: str, *args: Series) -> Series:
    """A function of the expression language. A switch stays as the leading coefficients set it."""
    first, last = args[0], args[-1]
    if all(arg.constant for arg in args) or name in JUMPS:
        return Series.of(numpy_function(name)(*(arg[0] for arg in args)))
    match name:
        case "+" | "neg":
            return Series(lambda k: numpy_function(name)(*(arg[k] for arg in args)))
        case "*":
            return _product(first, last)
        case "/":
            return _quotient(first, last)
        case "**":
            return _power(first, last)
        case "abs":
            return Series(lambda k: np.where(first[0] < 0, -first[k], first[k]))
        case "where":
            return Series(lambda k: np.where(first[0] != 0, args[1][k], last[k]))
        case "min" | "max":
            return apply("where", apply("<" if name == "min" else ">", first, last), first, last)
    return _function(Call(name, (*(Number(float(order[0])) for order in args[:-1]), Symbol("u"))), last, {})


def expand(tree: Expr, symbols: Mapping[str, Series], known: dict[Expr, Series]) -> Series:
    """The series of a tree of numbers, symbols and functions. Anything else gives NaN."""
    if tree not in known:
        match tree:
            case Number(value):
                known[tree] = Series.of(np.float64(value))
            case Symbol(name):
                known[tree] = symbols[name]
            case Call(name, args):
                known[tree] = apply(name, *(expand(arg, symbols, known) for arg in args))
            case _:
                known[tree] = Series.of(np.float64(np.nan))
    return known[tree]
