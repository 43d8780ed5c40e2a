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
    degrees,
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
