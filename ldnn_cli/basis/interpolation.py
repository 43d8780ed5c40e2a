"""Interpolation: the fixed linear map from an unknown's Legendre coefficients to its values at points.

Points come as (lines, nodes). In one variable a line is a quadrature panel; in two, one variable
runs along it and the other stands still. Rows of an equation share most of their panels, so the
basis is kept once for each distinct line.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ldnn_cli.basis.anchored import Anchored
from ldnn_cli.basis.legendre import differentiation, polynomials
from ldnn_cli.basis.mesh import Axis, Mesh
from ldnn_cli.expression.numeric import Array

_WORTH_SHARING = 12  # lines that use one basis before it gets a matrix product of its own
_PAST_THE_EDGE = 1 + 1e-9  # in a piece's own coordinate
_TOO_FEW_TO_SHARE = 2000  # points; below this the bookkeeping costs more than it saves


def as_tensor(array: Array | float, device: str = "cpu") -> Tensor:
    ready = isinstance(array, np.ndarray) and array.flags.c_contiguous and array.flags.writeable
    tensor = torch.from_numpy(array if ready else np.array(array, order="C"))
    return tensor if device == "cpu" else tensor.to(device)


class _Lines:
    """The basis of one variable on lines that each lie within one piece."""

    def __init__(self, axis: Axis, points: Anchored, terms: int, order: int, device: str) -> None:
        count, nodes = np.broadcast_shapes(*map(np.shape, points))
        pieces = axis.locate(points.each(lambda part: part[:, part.shape[1] // 2]))
        distinct, inverse = np.arange(count), None
        if count >= _WORTH_SHARING and nodes > 1:
            columns = [0, nodes // 2, -1]
            ends = points.each(lambda part: part[:, columns] if part.shape[1] > 1 else part)
            # All lines past the last edge read the same held value.
            local = np.clip(axis.local(ends, pieces[:, None]), -_PAST_THE_EDGE, _PAST_THE_EDGE)
            marks = np.ascontiguousarray(np.column_stack([pieces, local]))
            _, first, again = np.unique(marks.view("V32").ravel(), return_index=True, return_inverse=True)
            if len(first) < 0.9 * count and count * nodes > _TOO_FEW_TO_SHARE:
                distinct, inverse = first, again
        own = pieces[distinct]
        t = axis.local(points.each(lambda part: part[distinct]), own[:, None])
        self.pieces = pieces
        self._t, self._terms, self._device = np.clip(t, -1, 1), terms, device
        self.basis_bytes, self.keeps_basis = 8 * terms * t.size, True
        self._basis: Tensor | None = None
        self._inverse = None if inverse is None else as_tensor(inverse, device)
        self._own = int(own[0]) if len(own) and (own == own[0]).all() else as_tensor(own, device)
        self._derivative = None
        if order:
            # Past the last edge of a half-line the unknown keeps its last value. A condition on a
            # derivative at infinity itself holds at that edge.
            inside = (np.abs(middle := t[:, [nodes // 2]]) < _PAST_THE_EDGE) | np.isinf(middle)
            factor = (2 / axis.widths[own, None]) ** order * inside
            factor = factor if inverse is None else factor[inverse]
            self._derivative = as_tensor(differentiation(terms, order), device), as_tensor(factor, device)

    def basis(self) -> Tensor:
        """(terms, distinct lines, nodes)"""
        basis = (
            as_tensor(polynomials(self._t, self._terms), self._device) if self._basis is None else self._basis
        )
        self._basis = basis if self.keeps_basis else None
        return basis

    def values(self, coefficients: Tensor) -> Tensor:
        """From (pieces, terms) to (lines, nodes)."""
        series, basis = coefficients[self._own], self.basis()
        if self._derivative:
            series = series @ self._derivative[0].T
        if series.ndim == 1:
            values = (series @ basis.flatten(1)).view(basis.shape[1:])
        else:
            values = (basis * series.T[:, :, None]).sum(dim=0)
        if self._inverse is not None:
            values = values.index_select(0, self._inverse)
        return values * self._derivative[1] if self._derivative else values

    def expand(self, series: Tensor) -> Tensor:
        """From a series for each line, (lines, terms), to (lines, nodes)."""
        (shared, alone), basis = self._groups, self.basis()
        result = series.new_empty(len(series), basis.shape[2])
        result[alone] = (self._each(basis, alone) * series[alone].T[:, :, None]).sum(dim=0)
        for index, lines in shared:
            result[lines] = series[lines] @ basis[:, index]
        return result

    def moments(self, weights: Tensor) -> Tensor:
        """Weighted sums of the basis along each line: (lines, nodes) to (lines, terms)."""
        (shared, alone), basis = self._groups, self.basis()
        result = weights.new_empty(len(weights), len(basis))
        result[alone] = (self._each(basis, alone) * weights[alone]).sum(dim=2).T
        for index, lines in shared:
            result[lines] = weights[lines] @ basis[:, index].T
        return result @ self._derivative[0] * self._derivative[1] if self._derivative else result

    @cached_property
    def _groups(self) -> tuple[list[tuple[int, Tensor]], Tensor | slice]:
        """Each much used basis with its lines, and then the other lines."""
        if self._inverse is None:
            return [], slice(None)
        counts = torch.bincount(self._inverse)
        shared = counts >= _WORTH_SHARING
        alone = torch.nonzero(~shared[self._inverse])[:, 0]
        lines = torch.argsort(self._inverse, stable=True).split(counts.tolist())
        groups = [(index, lines[index]) for index in torch.nonzero(shared)[:, 0].tolist()]
        return groups, alone

    def _each(self, basis: Tensor, lines: Tensor | slice) -> Tensor:
        return basis if self._inverse is None else basis[:, self._inverse[lines]]


class Reader:
    def __init__(
        self,
        mesh: Mesh,
        points: Sequence[Anchored],
        terms: int,
        order: int = 0,
        in_lines: bool = False,
        device: str = "cpu",
    ) -> None:
        """`in_lines` promises that no line crosses an edge; otherwise each point is located by itself."""
        shapes = [np.broadcast_shapes(*map(np.shape, point)) for point in points]
        self.shape = np.broadcast_shapes(*shapes) or (1, 1)
        running = [len(shape) == 2 and shape[1] > 1 for shape in shapes]
        self._pointwise = not (in_lines and sum(running) == 1)
        self._along = 0 if self._pointwise else running.index(True)

        def lines(k: int) -> _Lines:
            def spread(part: Array) -> Array:
                if self._pointwise:
                    return np.broadcast_to(part, self.shape).reshape(-1, 1)
                return np.broadcast_to(part, (self.shape[0], np.shape(part)[1] if np.ndim(part) else 1))

            point = points[k].each(spread)._replace(anchor=spread(points[k].anchor))
            return _Lines(mesh[k], point, terms, order, device)

        self._axes = [lines(k) for k in range(len(mesh))]
        self._terms = terms
        cells = np.ravel_multi_index([axis.pieces for axis in self._axes], [len(axis) for axis in mesh])
        self._cells = as_tensor(cells, device)

    def keep_within(self, room: float) -> int:
        """The bytes kept for the basis. One that needs more than `room` is computed at each use."""
        line = self._axes[self._along]
        line.keeps_basis = line.basis_bytes <= room
        return line.basis_bytes * line.keeps_basis

    def __call__(self, coefficients: Tensor) -> Tensor:
        """Values from one unknown's coefficients, (cells, terms**variables)."""
        line = self._axes[self._along]
        if len(self._axes) == 1:
            values = line.values(coefficients)
            return values.view(self.shape) if self._pointwise else values
        across = self._axes[1 - self._along].basis()[:, :, 0].T.contiguous()
        series = across.new_zeros(across.shape)
        for cell in self._cells.unique().tolist():
            square, here = coefficients[cell].reshape(self._terms, self._terms), self._cells == cell
            series[here] = across[here] @ (square if self._along else square.T)
        return line.expand(series).view(self.shape)

    def accumulate(
        self, jacobian: Tensor, rows: Tensor, sensitivity: Tensor, unknown: int, first: int
    ) -> None:
        """Add sensitivity times basis into `jacobian`, (rows, cells from `first` on, unknowns, terms)."""
        if self._pointwise:
            rows, sensitivity = rows.repeat_interleave(self.shape[1]), sensitivity.reshape(-1, 1)
        entries = self._axes[self._along].moments(sensitivity)
        _, cells, unknowns, terms = jacobian.shape
        targets = (rows * cells + self._cells - first) * unknowns + unknown
        if len(self._axes) == 2:
            across = self._axes[1 - self._along].basis()[:, :, 0].T
            targets, entries = _outer_sums(
                targets, *((across, entries) if self._along else (entries, across))
            )
        elif first:
            targets, entries = targets[self._cells >= first], entries[self._cells >= first]
        jacobian.view(-1, terms).index_add_(0, targets, entries)


def _outer_sums(targets: Tensor, left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """Outer products of the rows of `left` and `right`, summed by target, as matrix products."""
    order = torch.argsort(targets, stable=True)
    distinct, group, counts = targets[order].unique_consecutive(return_inverse=True, return_counts=True)
    place = torch.arange(len(order), device=order.device) - (counts.cumsum(0) - counts)[group]
    padded = left.new_zeros(2, len(distinct), int(counts.max()) if len(counts) else 0, left.shape[1])
    padded[0, group, place], padded[1, group, place] = left[order], right[order]
    return distinct, (padded[0].mT @ padded[1]).flatten(1)
