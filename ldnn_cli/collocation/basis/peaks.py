"""The largest value of a field, to rounding."""

from collections.abc import Callable

import numpy as np

from ldnn_cli.collocation.basis.field import Field, as_complex
from ldnn_cli.collocation.basis.legendre import along_axes, basis, differentiation, tensor_grid
from ldnn_cli.expression.numeric import Array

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
