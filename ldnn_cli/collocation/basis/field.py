"""The unknowns as piecewise Legendre series, which is the form in which the operators see a network.

Coefficients have the shape (cells, unknowns, terms**variables). In two variables the last axis is a flattened
square, in which the degree in the second variable runs fastest.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.interpolation import PointEvaluator
from ldnn_cli.collocation.basis.legendre import (
    EPS,
    TINY,
    along_axes,
    basis,
    degrees,
    differentiation,
    gauss,
    inspection,
    projection,
    tensor_grid,
)
from ldnn_cli.collocation.basis.mesh import Mesh, cell_points
from ldnn_cli.expression.numeric import Array

_NOISE = 8 * EPS  # projecting rounded values leaves this fraction of a series' mean in every term


def term_count(coefficients: Array, dimensions: int) -> int:
    """Return the number of terms in each variable of series that are flattened along the last axis."""
    return math.isqrt(coefficients.shape[-1]) if dimensions == 2 else int(coefficients.shape[-1])


def resized(coefficients: Array, terms: int, dimensions: int) -> Array:
    """Return the series truncated, or padded with zeros, to `terms` in each variable."""
    old, lead = term_count(coefficients, dimensions), coefficients.shape[:-1]
    if old == terms:
        return coefficients
    kept: tuple[Any, ...] = (..., *[slice(min(old, terms))] * dimensions)
    result = np.zeros(lead + (terms,) * dimensions)
    result[kept] = coefficients.reshape(lead + (old,) * dimensions)[kept]
    return result.reshape(*lead, terms**dimensions)


@cache
def ripple(length: int) -> Array:
    """Return the coefficients 0.3^k for k <= 4, cut or padded to `length`.

    They give a generic smooth function of size about 1, with no derivative up to the fourth identically zero.
    """
    return np.pad(0.3 ** np.arange(5), (0, length))[:length]


def relative(amount: Array, scale: Array) -> Array:
    """Return amount / scale, with 0 / 0 = 0 and the scale kept above `TINY`."""
    return np.where(amount == 0, 0.0, amount / np.maximum(scale, TINY))


def magnitudes(coefficients: Array) -> Array:
    """Return the largest sum of |c_k| over the cells, which bounds each unknown because |P_k| <= 1.

    The shape (..., cells, unknowns, terms) becomes (..., unknowns).
    """
    return np.asarray(np.abs(coefficients).sum(axis=-1).max(axis=-2))


def as_complex(coefficients: Array) -> Array:
    """Return complex series from (..., unknowns, terms), in which real and imaginary parts alternate."""
    return np.asarray(coefficients[..., ::2, :] + 1j * coefficients[..., 1::2, :])


def in_parts(coefficients: Array) -> Array:
    """Return complex series as alternating real and imaginary parts. This inverts `as_complex`."""
    parts = np.stack([coefficients.real, coefficients.imag], axis=-2)
    return parts.reshape(*coefficients.shape[:-2], -1, coefficients.shape[-1])


def denoised(series: Array) -> Array:
    """Return the series with zero for each coefficient below `_NOISE` times the constant term.

    Such terms come from the rounding of the values, and would swamp the derivative on a very short piece.
    """
    return np.where(np.abs(series) < _NOISE * np.abs(series[..., :1]), 0.0, series)


def levelled(coefficients: Array, numbers: int) -> Array:
    """Return the coefficients with each of the last `numbers` unknowns replaced by a constant.

    Those are the unknown parameters, and the constant is the mean of their constant terms over the cells. The
    map is an orthogonal projection, and so is its own transpose.
    """
    if not numbers:
        return coefficients
    result = coefficients.copy()
    result[:, -numbers:] = 0.0
    result[:, -numbers:, 0] = coefficients[:, -numbers:, 0].mean(axis=0)
    return result


def largest(coefficients: Array, dimensions: int) -> Array:
    """Return the largest magnitude of each series on the grid of `inspection`."""
    values = along_axes(inspection(term_count(coefficients, dimensions))[1], coefficients, dimensions)
    return np.asarray(np.abs(values).max(axis=-1))


def tail(series: Array, width: int, variables: int) -> Array:
    """Return the sum of |c_k| over the terms whose degree in some variable is at least `width`."""
    return np.asarray(
        np.abs(series[..., degrees(term_count(series, variables), variables) >= width]).sum(axis=-1)
    )


def interpolate(function: Callable[[list[Anchored]], Array], mesh: Mesh, terms: int, first: int = 0) -> Array:
    """Return the Legendre coefficients of the interpolant of `function` at each cell's Gauss points.

    The function maps points to values of shape (points, unknowns). The result has the shape (cells from
    `first` on, unknowns, terms**variables).
    """
    t = tensor_grid(gauss(terms)[0], len(mesh))
    values = function(cell_points(mesh, t, first))
    return along_axes(
        projection(terms), values.reshape(-1, len(t), values.shape[-1]).swapaxes(1, 2), len(mesh)
    )


@dataclass(frozen=True, eq=False)
class Field:
    """A mesh, with a Legendre series for each unknown on each of its cells."""

    mesh: Mesh
    coefficients: Array  # (cells, unknowns, terms**variables)

    @property
    def terms(self) -> int:
        return term_count(self.coefficients, len(self.mesh))

    def read(
        self, unknown: int, points: Sequence[Anchored], orders: Sequence[int], in_lines: bool = False
    ) -> Array:
        """Return the derivative of these `orders` of one unknown at the points. `PointEvaluator` has the
        details.
        """
        evaluator = PointEvaluator(self.mesh, points, self.terms, orders, in_lines)
        return evaluator(self.coefficients[:, unknown])

    def __call__(self, points: Sequence[Anchored]) -> Array:
        """Return every unknown at a flat list of points, as (points, unknowns)."""
        evaluator = PointEvaluator(
            self.mesh, [point.each(lambda part: part[:, None]) for point in points], self.terms
        )
        return np.hstack([evaluator(series) for series in self.coefficients.swapaxes(0, 1)])


def shifted(field: Field, amounts: Array) -> Field:
    """Return the field with a constant added to each unknown."""
    constant = np.arange(field.coefficients.shape[-1]) == 0
    return Field(field.mesh, field.coefficients + amounts[:, None] * constant)


# ------------------------------------------------------------------------------------------------------------
# The value of largest modulus of a field, to rounding level.

# A weight on the values, as a function of the piece and the local coordinate.
Factor = Callable[[Array, Array], Array]

_SAMPLES_A_TERM = 3
# Samples above this fraction of the largest one are refined, but no more than this many of them.
_PROMISING, _MOST = 0.85, 600
# The steps of the pattern search, and the factor by which each shrinks the stencil. A function is flat at its
# maximum, so half the digits of the position give all the digits of the value.
_ZOOMS, _ZOOM = 26, 0.5
_TIE = 1e-6


def peak(field: Field, is_complex: bool, factor: Factor | None = None) -> complex:
    """Return the value of largest modulus of the field times `factor`, by which to normalise it.

    If several peaks are equally tall to within `_TIE`, the first one gives the sign or the phase.
    """
    series = field.coefficients
    peaks = _peaks(as_complex(series) if is_complex else series, len(field.mesh), field.terms, factor)
    first = peaks[(np.abs(peaks) >= (1 - _TIE) * np.abs(peaks).max()).argmax()].item()
    return complex(first and first / abs(first) * np.abs(peaks[(peaks / first).real > 0]).max(initial=0.0))


def _peaks(coefficients: Array, variables: int, terms: int, factor: Factor | None) -> Array:
    """Return the values at the candidates for the largest modulus, in the order of cells and positions.

    Each series is sampled at Chebyshev points, and the largest samples are refined by a pattern search whose
    stencil is halved at each step.
    """
    series, t = (
        coefficients.reshape(-1, terms**variables),
        -np.cos(np.linspace(0, np.pi, _SAMPLES_A_TERM * terms)),
    )
    samples = np.abs(along_axes(basis(t, terms), series, variables))
    if factor:
        samples = samples * factor(np.arange(len(series))[:, None] * len(coefficients) // len(series), t)
    # A constant modulus has no peak, so take the first point.
    elif samples.min() > (1 - _TIE) * samples.max():
        return np.asarray(along_axes(basis(t[:1], terms), series[:1], variables)[0])
    chosen = np.flatnonzero(samples >= _PROMISING * samples.max())
    chosen = np.sort(chosen[np.argsort(-samples.ravel()[chosen])[:_MOST]])
    if not len(chosen):
        return np.array([np.nan])
    rows, nodes = np.divmod(chosen, samples.shape[1])
    points, reach = tensor_grid(t, variables)[nodes], np.diff(t).max()
    steps = tensor_grid(np.array([0.0, -1.0, 1.0, -0.5, 0.5]), variables)
    for _ in range(_ZOOMS):
        around = np.clip(points[:, None] + reach * steps, -1, 1)
        values = _values(series[rows], around, terms)
        values = (
            values * factor(rows[:, None] * len(coefficients) // len(series), around[..., 0])
            if factor
            else values
        )
        best = np.arange(len(rows)), np.abs(values).argmax(axis=1)
        points, peaks, reach = around[best], values[best], reach * _ZOOM
    return (
        _polished(series[rows], points, terms)
        if np.iscomplexobj(peaks) and variables == 1 and not factor
        else peaks
    )


def _polished(series: Array, points: Array, terms: int) -> Array:
    """Return the values of complex series after one Newton step on d|y|^2/dt = 0 from `points`.

    Unlike the modulus, the phase is not stationary at a peak, so it needs the position to full accuracy.
    """
    y, slope, bend = (
        _values(series @ differentiation(terms, order).T if order else series, points[:, None], terms)
        for order in range(3)
    )
    step = -(y.conj() * slope).real / (np.abs(slope) ** 2 + (y.conj() * bend).real)
    inside = (np.abs(step) < _TIE) & (np.abs(points + step) < 1)
    return np.asarray(y + slope * np.where(inside, step, 0.0))[:, 0]


def _values(series: Array, points: Array, terms: int) -> Array:
    """Return each series at its points, from `points` (series, points, variables) to (series, points)."""
    tables = [
        basis(coordinate.ravel(), terms).reshape(*coordinate.shape, terms)
        for coordinate in np.moveaxis(points, -1, 0)
    ]
    if len(tables) == 1:
        return np.asarray(np.einsum("spk,sk->sp", tables[0], series))
    return np.asarray(((tables[0] @ series.reshape(-1, terms, terms)) * tables[1]).sum(axis=-1))
