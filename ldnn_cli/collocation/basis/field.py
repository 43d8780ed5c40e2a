"""The unknowns as piecewise Legendre series: the form in which the operators see a network."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.interpolation import Reader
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

_NOISE = 8 * EPS  # of a series' mean, which projecting its rounded values leaves in every term


def term_count(coefficients: Array, dimensions: int) -> int:
    return math.isqrt(coefficients.shape[-1]) if dimensions == 2 else int(coefficients.shape[-1])


def resized(coefficients: Array, terms: int, dimensions: int) -> Array:
    """Series cut off, or padded with zeros, to `terms` in each variable."""
    old, lead = term_count(coefficients, dimensions), coefficients.shape[:-1]
    if old == terms:
        return coefficients
    kept: tuple[Any, ...] = (..., *[slice(min(old, terms))] * dimensions)
    result = np.zeros(lead + (terms,) * dimensions)
    result[kept] = coefficients.reshape(lead + (old,) * dimensions)[kept]
    return result.reshape(*lead, terms**dimensions)


@cache
def ripple(length: int) -> Array:
    """A series of size 1 in which no derivative up to the fourth vanishes."""
    return np.pad(0.3 ** np.arange(5), (0, length))[:length]


def relative(amount: Array, scale: Array) -> Array:
    """`amount` over `scale`, where nothing of nothing is nothing."""
    return np.where(amount == 0, 0.0, amount / np.maximum(scale, TINY))


def magnitudes(coefficients: Array) -> Array:
    """A bound on each unknown over all cells, from (..., cells, unknowns, terms)."""
    return np.asarray(np.abs(coefficients).sum(axis=-1).max(axis=-2))


def as_complex(coefficients: Array) -> Array:
    """From (..., unknowns, terms) in which each real part is followed by its imaginary one."""
    return np.asarray(coefficients[..., ::2, :] + 1j * coefficients[..., 1::2, :])


def in_parts(coefficients: Array) -> Array:
    parts = np.stack([coefficients.real, coefficients.imag], axis=-2)
    return parts.reshape(*coefficients.shape[:-2], -1, coefficients.shape[-1])


def denoised(series: Array) -> Array:
    """Without the terms that are only the rounding of the values, and would swamp a slope on a tiny piece."""
    return np.where(np.abs(series) < _NOISE * np.abs(series[..., :1]), 0.0, series)


def levelled(coefficients: Array, numbers: int) -> Array:
    """With the last so many unknowns replaced by their means. This map is its own transpose."""
    if not numbers:
        return coefficients
    result = coefficients.copy()
    result[:, -numbers:] = 0.0
    result[:, -numbers:, 0] = coefficients[:, -numbers:, 0].mean(axis=0)
    return result


def largest(coefficients: Array, dimensions: int) -> Array:
    """The largest magnitude of each series."""
    values = along_axes(inspection(term_count(coefficients, dimensions))[1], coefficients, dimensions)
    return np.asarray(np.abs(values).max(axis=-1))


def tail(series: Array, width: int, variables: int) -> Array:
    """The summed size of the terms that a network of this width lacks."""
    return np.asarray(
        np.abs(series[..., degrees(term_count(series, variables), variables) >= width]).sum(axis=-1)
    )


def interpolate(function: Callable[[list[Anchored]], Array], mesh: Mesh, terms: int, first: int = 0) -> Array:
    """Coefficients (cells, unknowns, terms) of a function from points to (points, unknowns)."""
    t = tensor_grid(gauss(terms)[0], len(mesh))
    values = function(cell_points(mesh, t, first))
    return along_axes(
        projection(terms), values.reshape(-1, len(t), values.shape[-1]).swapaxes(1, 2), len(mesh)
    )


@dataclass(frozen=True, eq=False)
class Field:
    mesh: Mesh
    coefficients: Array  # (cells, unknowns, terms**variables)

    @property
    def terms(self) -> int:
        return term_count(self.coefficients, len(self.mesh))

    def read(
        self, unknown: int, points: Sequence[Anchored], orders: Sequence[int], in_lines: bool = False
    ) -> Array:
        reader = Reader(self.mesh, points, self.terms, orders, in_lines)
        return reader(self.coefficients[:, unknown])

    def __call__(self, points: Sequence[Anchored]) -> Array:
        """Every unknown at a flat list of points, as (points, unknowns)."""
        reader = Reader(self.mesh, [point.each(lambda part: part[:, None]) for point in points], self.terms)
        return np.hstack([reader(series) for series in self.coefficients.swapaxes(0, 1)])


# ------------------------------------------------------------------------------------------------------------
# The largest value of a field, to rounding.

Factor = Callable[[Array, Array], Array]  # on the values of a field, by piece and local coordinate

_SAMPLES_A_TERM = 3
_PROMISING, _MOST = 0.85, 600  # of the largest sample; and how many such are followed
_ZOOMS, _ZOOM = 26, 0.5  # the value is flat at a peak, so half the digits of its place will do
_TIE = 1e-6


def peak(field: Field, is_complex: bool, factor: Factor | None = None) -> complex:
    """What to divide by for a largest value of 1. Of peaks that are equally tall, the first counts."""
    series = field.coefficients
    peaks = _peaks(as_complex(series) if is_complex else series, len(field.mesh), field.terms, factor)
    first = peaks[(np.abs(peaks) >= (1 - _TIE) * np.abs(peaks).max()).argmax()].item()
    return complex(first and first / abs(first) * np.abs(peaks[(peaks / first).real > 0]).max(initial=0.0))


def _peaks(coefficients: Array, variables: int, terms: int, factor: Factor | None) -> Array:
    series, t = (
        coefficients.reshape(-1, terms**variables),
        -np.cos(np.linspace(0, np.pi, _SAMPLES_A_TERM * terms)),
    )
    samples = np.abs(along_axes(basis(t, terms), series, variables))
    if factor:
        samples = samples * factor(np.arange(len(series))[:, None] * len(coefficients) // len(series), t)
    elif samples.min() > (1 - _TIE) * samples.max():  # a level modulus has no place of its own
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
    """The phase is not flat at a peak, so one step of Newton's method gives the place all its digits."""
    y, slope, bend = (
        _values(series @ differentiation(terms, order).T if order else series, points[:, None], terms)
        for order in range(3)
    )
    step = -(y.conj() * slope).real / (np.abs(slope) ** 2 + (y.conj() * bend).real)
    inside = (np.abs(step) < _TIE) & (np.abs(points + step) < 1)
    return np.asarray(y + slope * np.where(inside, step, 0.0))[:, 0]


def _values(series: Array, points: Array, terms: int) -> Array:
    """Each series at its own points, (series, points, variables)."""
    tables = [basis(own.ravel(), terms).reshape(*own.shape, terms) for own in np.moveaxis(points, -1, 0)]
    if len(tables) == 1:
        return np.asarray(np.einsum("spk,sk->sp", tables[0], series))
    return np.asarray(((tables[0] @ series.reshape(-1, terms, terms)) * tables[1]).sum(axis=-1))
