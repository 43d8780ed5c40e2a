"""Chebyshev polynomials, through which Legendre series are evaluated at many points at half the cost."""

from functools import cache

import numpy as np

from ldnn_cli.collocation.basis.legendre import differentiation
from ldnn_cli.expression.numeric import Array

_POINTS_AT_ONCE = 4096  # so that their table stays in the processor's cache


def chebyshev(t: Array, terms: int) -> Array:
    """T_0 ... T_{terms-1} along a new first axis, doubling the degree by T_{m+k} = 2 T_m T_k - T_{m-k}."""
    table, flat = np.empty((terms, t.size)), t.ravel()
    for start in range(0, t.size, _POINTS_AT_ONCE):
        own, known = table[:, start : start + _POINTS_AT_ONCE], 1
        own[0], own[1:2] = 1.0, flat[start : start + _POINTS_AT_ONCE]
        while known < terms - 1:
            count = min(known, terms - 1 - known)
            new = own[known + 1 : known + count + 1]
            np.multiply(own[1 : count + 1], 2 * own[known], out=new)
            new -= own[known - count : known][::-1]
            known += count
    return table.reshape(terms, *t.shape)


@cache
def from_legendre(terms: int, order: int = 0) -> Array:
    """The matrix from a Legendre series to the Chebyshev series of its `order`-th derivative.

    P_n(cos a) is the sum over k of c_k c_{n-k} cos((n - 2k) a), where c_k = binomial(2k, k)/4**k.
    """
    steps = np.arange(1, terms, dtype=np.longdouble)
    central, matrix = np.append(1, np.cumprod(1 - 1 / (2 * steps))), np.zeros((terms, terms), np.longdouble)
    for n in range(terms):
        np.add.at(matrix[:, n], np.abs(n - 2 * np.arange(n + 1)), central[: n + 1] * central[n::-1])
    return np.asarray(matrix @ differentiation(terms, order), dtype=float)
