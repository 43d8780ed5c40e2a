"""Unknowns and sampled functions as smooth pieces, enclosed by their coefficients."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ldnn_cli.collocation.basis.field import Field
from ldnn_cli.collocation.basis.legendre import basis, degrees, gauss, projection
from ldnn_cli.collocation.basis.mesh import Axis, cell_pieces
from ldnn_cli.collocation.enclosure.evaluator import Piecewise
from ldnn_cli.expression.numeric import Array
from ldnn_cli.problem.samples import SampledFunction

_SMOOTH_TERMS = 6  # a stretch of samples is smooth if a polynomial of this many terms follows it


def _from_series(mesh: list[Axis], series: Array, waves_of: Array, slack: Array | float = 0.0) -> Piecewise:
    """No Legendre polynomial exceeds 1, and that of degree k has about k waves."""
    sizes, shape = np.abs(series[:, 1:]), [len(axis) for axis in mesh]
    spread = sizes.sum(axis=1)
    waves = np.where(spread > 0, sizes @ waves_of[1:] / spread, 1.0)
    low, high = series[:, 0] - spread - slack, series[:, 0] + spread + slack
    return Piecewise(mesh, low.reshape(shape), high.reshape(shape), waves.reshape(shape))


def of_unknown(field: Field, unknown: int, orders: Sequence[int]) -> Piecewise:
    mesh, terms, series = field.mesh, field.terms, field.coefficients[:, unknown]
    along = [each for each in zip(range(2), mesh, cell_pieces(mesh), orders, strict=False) if each[-1]]
    for index, axis, pieces, order in along:
        lines = np.moveaxis(series.reshape(-1, *[terms] * len(mesh)), (0, 1 + index), (-2, -1))
        series = np.moveaxis(axis.differentiated(lines, pieces, order), (-2, -1), (0, 1 + index)).reshape(
            series.shape
        )
    found = _from_series(list(mesh), series, degrees(terms, len(mesh)))
    for _, axis, pieces, order in along:
        pieces = pieces.reshape(found.low.shape)
        rates = [(2 / axis.local_widths(pieces, np.array(t))) ** order for t in (-1.0, 1.0)]
        low, high = np.min(found.low * rates, axis=0), np.max(found.high * rates, axis=0)
        found = Piecewise(found.mesh, low, high, found.waves + order * np.abs(axis.bends[pieces]))
    return found


@lru_cache(maxsize=16)
def of_samples(function: SampledFunction, order: int, detail: float) -> Piecewise:
    """Stretches between samples, halved until each is smooth to `detail` of the function's size."""
    points = function.points
    checked = np.append(np.column_stack([points[:-1], points[:-1] + np.diff(points) / 2]), points[-1])
    wanted, t = function(checked, order), gauss(_SMOOTH_TERMS)[0]
    allowed, cuts = detail * np.abs(wanted).max(), np.array([0, len(points) - 1])
    while True:
        left, width = points[cuts[:-1]], np.diff(points[cuts])
        series = function(left[:, None] + width[:, None] * (t + 1) / 2, order) @ projection(len(t)).T
        own = np.minimum(np.searchsorted(2 * cuts, np.arange(len(checked)), side="right"), len(left)) - 1
        fitted = (basis(2 * (checked - left[own]) / width[own] - 1, len(t)) * series[own]).sum(axis=1)
        misses = np.maximum.reduceat(np.abs(fitted - wanted), 2 * cuts[:-1])
        rough = (misses > allowed) & (np.diff(cuts) > 1)
        if not rough.any():
            axis = Axis.of((point, 0.0) for point in points[cuts])
            return _from_series([axis], series, np.arange(len(t)), 2 * misses)
        cuts = np.union1d(cuts, (cuts[:-1] + cuts[1:])[rough] // 2)
