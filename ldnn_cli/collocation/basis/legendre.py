"""Gauss-Legendre rules, collocation nodes and Legendre series on [-1, 1], accurate to rounding level."""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from ldnn_cli.expression.numeric import Array

EPS = 2.0**-52
_THETA = 0.999
TINY = 1e-300  # keeps a divisor from vanishing, and its inverse finite
# Larger rules serve only as training points, and NumPy would take seconds to compute them.
_MOST_POLISHED = 600
_SKEW = -0.9, 1.5  # the exponents of Jacobi's weight at the right end and at the left


@cache
def gauss(count: int) -> tuple[Array, Array]:
    """Return the nodes and weights of the Gauss-Legendre rule with `count` points.

    NumPy's weights are off by tens of ulps. So its nodes are refined by Newton's method in extended
    precision, and the weights are recomputed as 2 / ((1 - t^2) P_n'(t)^2).
    """
    if count > _MOST_POLISHED:
        from scipy.special import roots_legendre  # slow to import

        nodes, weights = roots_legendre(count)
        return nodes, weights
    t = legendre.leggauss(count)[0].astype(np.longdouble)
    for _ in range(2):
        *_, before, last = legendre.legvander(t, count).T
        slope = count * (before - t * last) / (1 - t * t)
        t = t - last / slope
    return t.astype(float), (2 / ((1 - t * t) * slope**2)).astype(float)


@cache
def widest_gap(count: int) -> float:
    """Return the largest distance between neighbouring Gauss nodes, as a fraction of the interval."""
    return float(np.diff(gauss(count)[0]).max(initial=0.0)) / 2


@cache
def skewed_nodes(count: int) -> Array:
    """Return the Gauss-Jacobi nodes for the weight (1 - t)^-0.9 (1 + t)^1.5, which lean to the right.

    Collocation of a first-kind Volterra equation passes each piece's error on to the next with the factor
    prod((1 - t)/(1 + t)). It is 1 for symmetric nodes and far below 1 for these.
    """
    from scipy.special import roots_jacobi  # slow to import

    return np.asarray(roots_jacobi(count, *_SKEW)[0])


@cache
def damping_nodes(count: int) -> Array:
    """Return the zeros of P_n - theta P_{n-1}, with n = `count` and theta just below 1.

    They are almost the right Radau nodes (theta = 1), but the last lies inside the piece. Collocation there
    is A-stable, and damps a very stiff mode by the factor (1 - theta)/(1 + theta) across a piece.
    """
    series = _damping_polynomial(count)
    t = np.sort(legendre.legroots(series).real)
    return np.asarray(t - legendre.legval(t, series) / legendre.legval(t, legendre.legder(series)))


def _damping_polynomial(count: int) -> Array:
    """Return the Legendre coefficients of P_n - theta P_{n-1}, with n = `count`."""
    return np.append(np.zeros(count - 1), [-_THETA, 1.0])


@cache
def without_the_last_stage(terms: int) -> Array:
    """Return the matrix that lowers the degree of a series by one.

    It keeps the value at -1, and the derivative at the `terms` - 2 damping nodes. Collocating u'' = f(u) as
    it stands lets fast waves grow from piece to piece. With u lowered in this way within f, it is collocation
    of the system u' = v, v' = f(u), which damps them.
    """
    invisible = legendre.legint(_damping_polynomial(terms - 2), lbnd=-1)
    return np.asarray(np.eye(terms) - np.outer(invisible / invisible[-1], np.eye(terms)[-1]))


@cache
def projection(count: int) -> Array:
    """Return the matrix from values at the Gauss nodes to the Legendre coefficients of their interpolant.

    This is the discrete Legendre transform c_k = (k + 1/2) sum_j w_j P_k(t_j) f(t_j).
    """
    t, weights = gauss(count)
    values = legendre.legvander(t.astype(np.longdouble), count - 1)
    inverse = (np.arange(count)[:, None] + 0.5) * values.T * weights
    # One Newton-Schulz step makes it the inverse for the nodes as they are rounded.
    return np.asarray(2 * inverse - inverse @ (values @ inverse), dtype=float)


@cache
def differentiation(terms: int, order: int) -> Array:
    """Return the square matrix from Legendre coefficients to those of the `order`-th derivative."""
    matrix = np.zeros((terms, terms))
    if order < terms:
        matrix[: terms - order] = legendre.legder(np.eye(terms), order)
    return matrix


def polynomials(t: Array, terms: int) -> Array:
    """Return P_0(t), ..., P_{terms-1}(t) along a new first axis, by the three-term recurrence.

    The arithmetic is done in place, because much of the run time is spent here.
    """
    values, older = np.empty((terms, *t.shape)), np.empty(t.shape)
    values[0], values[1:2] = 1.0, t
    for k in range(1, terms - 1):
        new = values[k + 1]
        np.multiply(t, values[k], out=new)
        np.subtract(new, values[k - 1], out=older)
        older *= k / (k + 1)
        new += older
    return values


def basis(t: Array, terms: int, order: int = 0) -> Array:
    """Return the `order`-th derivatives of P_0, ..., P_{terms-1} at `t`, as (points, terms)."""
    values = np.ascontiguousarray(polynomials(t, terms).T)
    return np.asarray(values @ differentiation(terms, order) if order else values)


@cache
def inspection(terms: int) -> tuple[Array, Array]:
    """Return 2 terms + 1 Chebyshev-Lobatto points, and the Legendre basis at them.

    They include both ends, and are dense enough to estimate the maximum of a series with so many terms.
    """
    t = -np.cos(np.linspace(0, np.pi, 2 * terms + 1))
    return t, basis(t, terms)


@cache
def degrees(terms: int, dimensions: int) -> Array:
    """Return the highest degree in any one variable, for each term of a flattened series."""
    return np.asarray(tensor_grid(np.arange(terms), dimensions).max(axis=1))


def along_axes(matrix: Array, flat: Array, dimensions: int) -> Array:
    """Apply `matrix` along each variable of a last axis that holds a flattened tensor grid."""
    if dimensions == 1:
        return np.asarray(flat @ matrix.T)
    square = flat.reshape(*flat.shape[:-1], matrix.shape[1], matrix.shape[1])
    product: Array = matrix @ square @ matrix.T
    return product.reshape(*flat.shape[:-1], len(matrix) ** 2)


def tensor_grid(t: Array, dimensions: int) -> Array:
    """Return all combinations of the points `t`, as (points, dimensions), the last variable fastest."""
    if dimensions == 1:
        return t[:, None]
    return np.stack([axis.ravel() for axis in np.meshgrid(*[t] * dimensions, indexing="ij")], axis=-1)
