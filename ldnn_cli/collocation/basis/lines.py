"""The Chebyshev basis of one variable on many lines of points, kept once for each distinct line."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.chebyshev import chebyshev
from ldnn_cli.collocation.basis.mesh import PAST_THE_EDGE, Axis
from ldnn_cli.expression.numeric import Array

_WORTH_SHARING = 12  # lines that use one basis before it gets a matrix product of its own
MOST_BYTES, _BYTES_AT_ONCE = 64_000_000, 2_000_000  # of a basis that is held whole, and of a part of another
_TOO_FEW_TO_SHARE = 2000  # points; below this the bookkeeping costs more than it saves
_MOSTLY_DISTINCT = 0.9  # of the lines; then sharing a basis saves nothing


class Lines:
    """The basis of one variable on lines that each lie within one piece."""

    def __init__(self, axis: Axis, points: Anchored, terms: int, order: int) -> None:
        count, nodes = points.shape
        self.pieces = own = axis.locate(points.each(lambda part: part[:, part.shape[1] // 2]))
        self._inverse: Array | None = None
        if count >= _WORTH_SHARING and nodes > 1 and count * nodes > _TOO_FEW_TO_SHARE:
            columns = [0, nodes // 2, -1]
            ends = points.each(lambda part: part[:, columns] if part.shape[1] > 1 else part)
            # All lines past the last edge read the same held value.
            local = np.clip(axis.local(ends, own[:, None]), -PAST_THE_EDGE, PAST_THE_EDGE)
            marks = np.ascontiguousarray(np.column_stack([own, local]))
            _, first, again = np.unique(marks.view("V32").ravel(), return_index=True, return_inverse=True)
            if len(first) < _MOSTLY_DISTINCT * count and 8 * terms * nodes * len(first) <= MOST_BYTES:
                points, own, self._inverse = points.at(first), own[first], again
        t = axis.local(points, own[:, None])
        self._own, self._terms, self._t = own, terms, np.minimum(np.maximum(t, -1.0), 1.0)
        self.factor: Array | None = None  # from a derivative in t to one in x, (lines, 1 or nodes)
        if order:
            # Past the last edge of a half-line the unknown keeps its last value. A condition on a
            # derivative at infinity itself holds at that edge.
            middle = np.abs(t[:, nodes // 2, None])
            inside = (middle < PAST_THE_EDGE) | np.isinf(middle)
            factor = (2 / axis.local_widths(own[:, None], self._t)) ** order * inside
            self.factor = factor if self._inverse is None else factor[self._inverse]
        self._only_piece = int(own[0]) if len(own) and (own == own[0]).all() else None
        self.basis_bytes, self.keeps_basis = 8 * terms * t.size, True
        self._basis: Array | None = None

    def basis(self) -> Array:
        """(terms, distinct lines, nodes)"""
        basis = chebyshev(self._t, self._terms) if self._basis is None else self._basis
        self._basis = basis if self.keeps_basis else None
        return basis

    def _by_parts(self, use: Callable[[Array, slice], Array]) -> Array:
        """What `use` makes of the distinct lines' basis, which is built in parts if it is large."""
        if self.basis_bytes <= MOST_BYTES:
            return use(self.basis(), slice(None))
        step = len(self._t) * _BYTES_AT_ONCE // self.basis_bytes + 1
        parts = (slice(start, start + step) for start in range(0, len(self._t), step))
        return np.concatenate([use(chebyshev(self._t[part], self._terms), part) for part in parts])

    def values(self, coefficients: Array, first: int) -> Array:
        """From (pieces from `first` on, terms) to (lines, nodes)."""

        def use(basis: Array, part: slice) -> Array:
            if self._only_piece is None:
                return _combined(coefficients[self._own[part] - first], basis)
            return np.asarray(coefficients[0] @ basis.reshape(len(basis), -1)).reshape(basis.shape[1:])

        values = self._by_parts(use)
        return values if self._inverse is None else values[self._inverse]

    def expand(self, series: Array) -> Array:
        """From a series for each line, (lines, terms), to (lines, nodes)."""
        if self._inverse is None:
            return self._by_parts(lambda basis, part: _combined(series[part], basis))
        basis, result = self.basis(), np.empty((len(series), self._t.shape[1]))
        for own, lines in self._groups:
            result[lines] = (
                series[lines] @ basis[:, own]
                if isinstance(own, int)
                else _combined(series[lines], basis[:, own])
            )
        return result

    def moments(self, weights: Array) -> Array:
        """Weighted sums of the basis along each line: (lines, nodes) to (lines, terms)."""
        if self._inverse is None:
            return self._by_parts(lambda basis, part: _weighed(weights[part], basis))
        basis, result = self.basis(), np.empty((len(weights), self._terms))
        for own, lines in self._groups:
            result[lines] = (
                weights[lines] @ basis[:, own].T
                if isinstance(own, int)
                else _weighed(weights[lines], basis[:, own])
            )
        return result

    @cached_property
    def _groups(self) -> list[tuple[int | Array, Array]]:
        """Each much used basis with its lines, and then the bases of the other lines with those."""
        assert self._inverse is not None
        counts = np.bincount(self._inverse)
        shared, order, stops = counts >= _WORTH_SHARING, np.argsort(self._inverse), counts.cumsum()
        alone = np.flatnonzero(~shared[self._inverse])
        groups = [(k, order[stops[k] - counts[k] : stops[k]]) for k in np.flatnonzero(shared).tolist()]
        return [*groups, (self._inverse[alone], alone)]


def _weighed(weights: Array, basis: Array) -> Array:
    """(lines, nodes) and (terms, lines, nodes) to (lines, terms)."""
    return np.asarray((basis.swapaxes(0, 1) @ weights[..., None])[..., 0])


def _combined(series: Array, basis: Array) -> Array:
    """(lines, terms) and (terms, lines, nodes) to (lines, nodes)."""
    return np.asarray((series[:, None] @ basis.swapaxes(0, 1))[:, 0])
