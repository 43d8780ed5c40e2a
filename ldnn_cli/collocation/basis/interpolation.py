"""The linear map from an unknown's Legendre coefficients to its values at fixed points, and its transpose.

Points have the shape (lines, nodes). In one variable a line is a quadrature panel. In two, one variable runs
along the line and the other is constant on it. The rows of an equation share most of their panels, so the
basis is stored once for each distinct line. That basis is Chebyshev's, which is cheaper to tabulate, and
`PointEvaluator` converts the coefficients to it.
"""

from collections.abc import Callable, Sequence
from functools import cache, cached_property, reduce

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.broadcasting import filled, summed_by
from ldnn_cli.collocation.basis.legendre import differentiation
from ldnn_cli.collocation.basis.mesh import PAST_THE_EDGE, Axis, Mesh, cell_pieces
from ldnn_cli.expression.numeric import Array

# ------------------------------------------------------------------------------------------------------------
# Chebyshev polynomials, through which Legendre series are evaluated at many points at half the cost.

_POINTS_AT_ONCE = 4096  # so that their table stays in the processor's cache


def chebyshev(t: Array, terms: int) -> Array:
    """Return T_0(t), ..., T_{terms-1}(t) along a new first axis.

    Each step doubles the degree reached, by T_{m+k} = 2 T_m T_k - T_{m-k}.
    """
    table, flat = np.empty((terms, t.size)), t.ravel()
    for start in range(0, t.size, _POINTS_AT_ONCE):
        block, known = table[:, start : start + _POINTS_AT_ONCE], 1
        block[0], block[1:2] = 1.0, flat[start : start + _POINTS_AT_ONCE]
        while known < terms - 1:
            count = min(known, terms - 1 - known)
            new = block[known + 1 : known + count + 1]
            np.multiply(block[1 : count + 1], 2 * block[known], out=new)
            new -= block[known - count : known][::-1]
            known += count
    return table.reshape(terms, *t.shape)


@cache
def from_legendre(terms: int, order: int = 0) -> Array:
    """Return the matrix from a Legendre series to the Chebyshev series of its `order`-th derivative.

    P_n(cos a) is the sum over k of c_k c_{n-k} cos((n - 2k) a), where c_k = binomial(2k, k)/4**k.
    """
    steps = np.arange(1, terms, dtype=np.longdouble)
    central, matrix = np.append(1, np.cumprod(1 - 1 / (2 * steps))), np.zeros((terms, terms), np.longdouble)
    for n in range(terms):
        np.add.at(matrix[:, n], np.abs(n - 2 * np.arange(n + 1)), central[: n + 1] * central[n::-1])
    return np.asarray(matrix @ differentiation(terms, order), dtype=float)


# ------------------------------------------------------------------------------------------------------------
# The Chebyshev basis of one variable on many lines of points, kept once for each distinct line.

_WORTH_SHARING = 12  # a basis that so many lines share is applied to them in one matrix product
# The largest table of the basis that is built whole, and the size of the parts in which a larger one is
# built.
MOST_BYTES, _BYTES_AT_ONCE = 64_000_000, 2_000_000
_TOO_FEW_TO_SHARE = 2000  # points; below this the bookkeeping costs more than it saves
_MOSTLY_DISTINCT = 0.9  # if this fraction of the lines is distinct, sharing a basis saves nothing


class Lines:
    """The Chebyshev basis of one variable at points (lines, nodes), where each line lies within one piece.

    Lines that agree in their piece and in their first, middle and last node share one table. For a
    derivative, `factor` holds (dt/dx)^order, which the caller applies.
    """

    def __init__(self, axis: Axis, points: Anchored, terms: int, order: int) -> None:
        count, nodes = points.shape
        self.pieces = pieces = axis.locate(points.each(lambda part: part[:, part.shape[1] // 2]))
        self._inverse: Array | None = None
        if count >= _WORTH_SHARING and nodes > 1 and count * nodes > _TOO_FEW_TO_SHARE:
            columns = [0, nodes // 2, -1]
            ends = points.each(lambda part: part[:, columns] if part.shape[1] > 1 else part)
            # All lines past the last edge read the same continued value.
            local = np.clip(axis.local(ends, pieces[:, None]), -PAST_THE_EDGE, PAST_THE_EDGE)
            marks = np.ascontiguousarray(np.column_stack([pieces, local]))
            _, first, again = np.unique(marks.view("V32").ravel(), return_index=True, return_inverse=True)
            if len(first) < _MOSTLY_DISTINCT * count and 8 * terms * nodes * len(first) <= MOST_BYTES:
                points, pieces, self._inverse = points.at(first), pieces[first], again
        t = axis.local(points, pieces[:, None])
        self._distinct_pieces, self._terms, self._t = pieces, terms, np.minimum(np.maximum(t, -1.0), 1.0)
        self.factor: Array | None = None  # from a derivative in t to one in x, (lines, 1 or nodes)
        if order:
            # Past the last edge of a half-line the unknown keeps its last value. A condition on a
            # derivative at infinity itself holds at that edge.
            middle = np.abs(t[:, nodes // 2, None])
            inside = (middle < PAST_THE_EDGE) | np.isinf(middle)
            factor = (2 / axis.local_widths(pieces[:, None], self._t)) ** order * inside
            self.factor = factor if self._inverse is None else factor[self._inverse]
        self._only_piece = int(pieces[0]) if len(pieces) and (pieces == pieces[0]).all() else None
        self.basis_bytes, self.keeps_basis = 8 * terms * t.size, True
        self._basis: Array | None = None

    def basis(self) -> Array:
        """Return the table of T_k(t), as (terms, distinct lines, nodes). It is cached if `keeps_basis`."""
        basis = chebyshev(self._t, self._terms) if self._basis is None else self._basis
        self._basis = basis if self.keeps_basis else None
        return basis

    def _by_parts(self, use: Callable[[Array, slice], Array]) -> Array:
        """Return use(basis, lines) over all distinct lines, building a large basis a part at a time."""
        if self.basis_bytes <= MOST_BYTES:
            return use(self.basis(), slice(None))
        step = len(self._t) * _BYTES_AT_ONCE // self.basis_bytes + 1
        parts = (slice(start, start + step) for start in range(0, len(self._t), step))
        return np.concatenate([use(chebyshev(self._t[part], self._terms), part) for part in parts])

    def values(self, coefficients: Array, first: int) -> Array:
        """Evaluate a Chebyshev series for each piece, (pieces from `first` on, terms), as (lines, nodes)."""

        def use(basis: Array, part: slice) -> Array:
            if self._only_piece is None:
                return _combined(coefficients[self._distinct_pieces[part] - first], basis)
            return np.asarray(coefficients[0] @ basis.reshape(len(basis), -1)).reshape(basis.shape[1:])

        values = self._by_parts(use)
        return values if self._inverse is None else values[self._inverse]

    def expand(self, series: Array) -> Array:
        """Evaluate a Chebyshev series for each line, (lines, terms), as (lines, nodes)."""
        if self._inverse is None:
            return self._by_parts(lambda basis, part: _combined(series[part], basis))
        basis, result = self.basis(), np.empty((len(series), self._t.shape[1]))
        for distinct, lines in self._groups:
            result[lines] = (
                series[lines] @ basis[:, distinct]
                if isinstance(distinct, int)
                else _combined(series[lines], basis[:, distinct])
            )
        return result

    def moments(self, weights: Array) -> Array:
        """Return sum_j w_j T_k(t_j) along each line, from `weights` (lines, nodes) to (lines, terms).

        This is the transpose of `expand`.
        """
        if self._inverse is None:
            return self._by_parts(lambda basis, part: _weighed(weights[part], basis))
        basis, result = self.basis(), np.empty((len(weights), self._terms))
        for distinct, lines in self._groups:
            result[lines] = (
                weights[lines] @ basis[:, distinct].T
                if isinstance(distinct, int)
                else _weighed(weights[lines], basis[:, distinct])
            )
        return result

    @cached_property
    def _groups(self) -> list[tuple[int | Array, Array]]:
        """Pairs of an index into the distinct lines and the lines that use it.

        Each widely shared basis has a pair with a single index. The last pair has an array of indices, for
        all remaining lines.
        """
        assert self._inverse is not None
        counts = np.bincount(self._inverse)
        shared, order, stops = counts >= _WORTH_SHARING, np.argsort(self._inverse), counts.cumsum()
        alone = np.flatnonzero(~shared[self._inverse])
        groups = [(k, order[stops[k] - counts[k] : stops[k]]) for k in np.flatnonzero(shared).tolist()]
        return [*groups, (self._inverse[alone], alone)]


def _weighed(weights: Array, basis: Array) -> Array:
    """Contract `weights` (lines, nodes) with `basis` (terms, lines, nodes) to (lines, terms)."""
    return np.asarray((basis.swapaxes(0, 1) @ weights[..., None])[..., 0])


def _combined(series: Array, basis: Array) -> Array:
    """Contract `series` (lines, terms) with `basis` (terms, lines, nodes) to (lines, nodes)."""
    return np.asarray((series[:, None] @ basis.swapaxes(0, 1))[:, 0])


# ------------------------------------------------------------------------------------------------------------
# The map from coefficients to values.


class PointEvaluator:
    """The linear map from one unknown's coefficients to its derivative of given `orders` at fixed points.

    A call applies the map, and `accumulate` applies its transpose to build rows of a Jacobian.
    """

    def __init__(
        self,
        mesh: Mesh,
        points: Sequence[Anchored],
        terms: int,
        orders: Sequence[int] = (0, 0),
        in_lines: bool = False,
        through: Array | None = None,
    ) -> None:
        """Locate the `points`, which hold one array for each variable.

        With `in_lines` the caller promises that no line crosses an edge of the mesh; otherwise each point is
        located separately. In two variables the matrix `through`, if given, is applied to the series in the
        first variable before it is evaluated.
        """
        shapes = [point.shape for point in points]
        self.shape = (np.broadcast_shapes(*shapes) if len(shapes) > 1 else shapes[0]) or (1, 1)
        running = [len(shape) == 2 and shape[1] > 1 for shape in shapes]
        self._pointwise = not (in_lines and sum(running) == 1)
        along = 0 if self._pointwise else running.index(True)

        def spread(part: Array) -> Array:
            if self._pointwise:
                return filled(part, self.shape).reshape(-1, 1)
            return filled(part, (self.shape[0], part.shape[1] if getattr(part, "ndim", 0) else 1))

        axes = [
            Lines(axis, Anchored(spread(point.anchor), *point.each(spread)[1:]), terms, order)
            for axis, point, order in zip(mesh, points, orders, strict=False)
        ]
        self._line, self._across = axes[along], axes[1 - along] if len(axes) == 2 else None
        self._terms, self._along, self._orders = terms, along, orders
        self._mesh, self._through = mesh, through
        factors = [lines.factor for lines in axes if lines.factor is not None]
        self._factor = reduce(np.multiply, factors) if factors else None
        self._cells = axes[0].pieces * len(mesh[1]) + axes[1].pieces if self._across else axes[0].pieces

    @property
    def running_axis(self) -> int | None:
        """The variable that runs along each line within one piece, or None if the points are
        located singly.
        """
        return None if self._pointwise else self._along

    @cached_property
    def _reached(self) -> slice:
        """The smallest range of cells that contains all the points."""
        return slice(int(self._cells.min()), int(self._cells.max()) + 1) if len(self._cells) else slice(0, 1)

    def keep_within(self, room: float) -> int:
        """Cache the basis only if it needs at most `room` bytes, and return the bytes that it then takes.

        A basis that is not cached is computed at each use.
        """
        self._line.keeps_basis = self._line.basis_bytes <= min(room, MOST_BYTES)
        return self._line.basis_bytes * self._line.keeps_basis

    def _converted(self, series: Array, cells: Array | slice, transposed: bool = False) -> Array:
        """Convert Legendre series on these cells to the Chebyshev series of the wanted derivative.

        The factor (dt/dx)^order is left out. With `transposed`, which is for one variable, the transpose of
        this map is applied.
        """
        if self._across:
            return self._converted_in_a_plane(series, cells)
        axis, order = self._mesh[0], self._orders[0]
        if order < 2 or axis.affine:
            matrix = from_legendre(self._terms, order)
            return np.asarray(series @ (matrix if transposed else matrix.T))
        if transposed:
            return axis.differentiated(series @ from_legendre(self._terms), cells, order, transposed)
        return np.asarray(axis.differentiated(series, cells, order) @ from_legendre(self._terms).T)

    def _conversions(self, cells: Array | slice) -> tuple[Array, Array]:
        """Return the matrices A and B of `_converted` for the two variables, stacked if the cells differ in
        them.
        """
        terms, matrices = self._terms, []
        for axis, pieces, order in zip(self._mesh, cell_pieces(self._mesh), self._orders, strict=True):
            if order < 2 or axis.affine:
                matrices.append(from_legendre(terms, order))
            else:
                units = np.tile(np.eye(terms)[:, None], (1, len(axis), 1))
                each = axis.differentiated(units, slice(None), order) @ from_legendre(terms).T
                matrices.append(each.transpose(1, 2, 0)[pieces[cells]])
        return matrices[0] if self._through is None else matrices[0] @ self._through, matrices[1]

    def _converted_in_a_plane(self, series: Array, cells: Array | slice) -> Array:
        """Do the work of `_converted` in two variables, as A C B^T for each square C of coefficients."""
        terms, (first, second) = self._terms, self._conversions(cells)
        square, second = series.reshape(*series.shape[:-1], terms, terms), second.mT
        half = (
            (square.reshape(-1, terms) @ second).reshape(square.shape)
            if second.ndim == 2
            else square @ second
        )
        return np.asarray((first @ half).reshape(series.shape))

    def _by_line(self, sensitivity: Array) -> Array:
        """Return the sensitivities as (lines, nodes), multiplied by (dt/dx)^order."""
        sensitivity = sensitivity.reshape(-1, 1) if self._pointwise else sensitivity
        return sensitivity if self._factor is None else sensitivity * self._factor

    def __call__(self, coefficients: Array) -> Array:
        """Return the values at the points, from one unknown's coefficients (cells, terms**variables)."""
        coefficients = self._converted(coefficients[self._reached], self._reached)
        if self._across is None:
            values = self._line.values(coefficients, self._reached.start)
        else:
            across = self._across.basis()[:, :, 0].T
            series = np.empty(across.shape)
            for cell, here in self._by_cell:
                square = coefficients[cell - self._reached.start].reshape(self._terms, self._terms)
                series[here] = across[here] @ (square if self._along else square.T)
            values = self._line.expand(series)
        return (values if self._factor is None else values * self._factor).reshape(self.shape)

    @cached_property
    def _by_cell(self) -> list[tuple[int, Array | slice]]:
        """Each cell that contains points, with the indices of its lines."""
        order = np.argsort(self._cells, kind="stable")
        cells, starts = np.unique(self._cells[order], return_index=True)
        groups: Sequence[Array | slice] = np.split(order, starts[1:]) if len(cells) > 1 else [slice(None)]
        return list(zip(cells.tolist(), groups, strict=False))

    def _factors(self, moments: Array) -> tuple[Array, Array]:
        """Return each line's weights for the terms of the first variable and for those of the second.

        Their outer product is the line's derivative with respect to its cell's Chebyshev coefficients.
        """
        assert self._across is not None
        across = self._across.basis()[:, :, 0].T
        return (across, moments) if self._along else (moments, across)

    def accumulate(
        self,
        jacobian: Array,
        rows: Array,
        sensitivity: Array,
        unknown: int,
        first: int,
        changes: Array | None = None,
    ) -> Array | float:
        """Add sum_j sensitivity_j d(value_j)/dc, over the nodes j of each line, to its row of `jacobian`.

        The Jacobian has the shape (rows, cells from `first` on, unknowns, terms), and `rows` gives the row of
        each line. `changes` are perturbations of the coefficients of the cells before `first`.

        Returns:
            The first-order change of each row under each of `changes`, as (rows, changes), or 0.0 if there
            are none or no point lies in those cells.
        """
        count, cells, unknowns, terms = jacobian.shape
        rows = np.repeat(rows, self.shape[1]) if self._pointwise else rows
        targets, moments = rows * cells + self._cells - first, self._line.moments(self._by_line(sensitivity))
        free = self._cells >= first if first else slice(None)
        if self._across:  # Converting the two factors costs far less than converting their product.
            left, right = (
                factor[free] @ matrix
                if matrix.ndim == 2
                else _times_own(factor[free], matrix, self._cells[free])
                for factor, matrix in zip(self._factors(moments), self._conversions(slice(None)), strict=True)
            )
            targets, entries = _outer_sums(targets[free], left, right)
        else:
            targets, entries = summed_by(targets[free], moments[free])
            entries = self._converted(entries, targets % cells + first, transposed=True)
        jacobian.reshape(-1, terms)[targets * unknowns + unknown] += entries
        if changes is None or self._reached.start >= first:
            return 0.0
        finished = slice(self._reached.start, first)
        moved = self._moved(self._converted(changes[:, finished, unknown], finished), moments, first)
        return np.array([np.bincount(rows, change, count) for change in moved]).T

    def _moved(self, series: Array, moments: Array, first: int) -> Array:
        """Return each line's weighted sum under changes of the cells before `first`, as (changes, lines).

        `series` holds the changes as Chebyshev series, on those of the cells that the points reach.
        """
        moved, start = np.zeros((len(series), len(moments))), self._reached.start
        if self._across is None:
            past = self._cells < first
            moved[:, past] = np.einsum("clt,lt->cl", series[:, self._cells[past] - start], moments[past])
            return moved
        left, right = self._factors(moments)
        for cell, here in (pair for pair in self._by_cell if pair[0] < first):
            squares = series[:, cell - start].reshape(-1, self._terms, self._terms)
            moved[:, here] = np.einsum("clt,lt->cl", left[here] @ squares, right[here])
        return moved


def _times_own(rows: Array, matrices: Array, cells: Array) -> Array:
    """Return each row times the matrix of its cell."""
    found = np.empty_like(rows)
    for cell in np.unique(cells):
        found[cells == cell] = rows[cells == cell] @ matrices[cell]
    return found


def _outer_sums(targets: Array, left: Array, right: Array) -> tuple[Array, Array]:
    """Return the distinct targets, and for each the sum of the outer products left[i] right[i]^T.

    The rows of each target are padded to one length, so that all sums form one batched matrix product.
    """
    if (targets[1:] > targets[:-1]).all():
        return targets, (left[:, :, None] * right[:, None]).reshape(len(left), left.shape[1] ** 2)
    order = np.argsort(targets, kind="stable")
    distinct, starts, group = np.unique(targets[order], return_index=True, return_inverse=True)
    place = np.arange(len(order)) - starts[group]
    padded = np.zeros((2, len(distinct), place.max(initial=0) + 1, left.shape[1]))
    padded[0, group, place], padded[1, group, place] = left[order], right[order]
    return distinct, (padded[0].mT @ padded[1]).reshape(len(distinct), left.shape[1] ** 2)
