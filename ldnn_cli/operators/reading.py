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

from ldnn_cli.operators.anchored import Anchored
from ldnn_cli.operators.legendre import basis
from ldnn_cli.operators.mesh import Axis, Mesh
from ldnn_cli.problem.numeric import Array

_WORTH_SHARING = 12  # lines that use one basis before it gets a matrix product of its own


def as_tensor(array: Array | float, device: str = "cpu") -> Tensor:
    return torch.from_numpy(np.require(array, requirements=["C", "W"])).to(device)


class _Lines:
    """The basis of one variable on lines that each lie within one piece."""

    def __init__(self, axis: Axis, points: Anchored, terms: int, order: int, device: str) -> None:
        count, nodes = np.broadcast_shapes(*map(np.shape, points))
        pieces = axis.locate(points.each(lambda part: part[:, part.shape[1] // 2]))
        first = inverse = np.arange(count)
        if count > 1 and nodes > 1:
            ends = points.each(
                lambda part: part[:, [0, part.shape[1] // 2, -1]] if part.shape[1] > 1 else part
            )
            marks = np.ascontiguousarray(np.column_stack([pieces, axis.local(ends, pieces[:, None])]))
            _, first, inverse = np.unique(marks.view("V32").ravel(), return_index=True, return_inverse=True)
        own = pieces[first, None]
        t = axis.local(points.each(lambda part: part[first]), own)
        # Past the last edge of a half-line the unknown keeps its last value.
        values = basis(np.clip(t, -1, 1), terms, order)
        if order:
            values *= ((2 / axis.widths[own]) ** order * (np.abs(t) < 1 + 1e-9))[..., None]
        self.pieces = pieces
        self.basis = as_tensor(values, device)
        self.distinct_pieces = as_tensor(own[:, 0], device)
        self.inverse = as_tensor(inverse, device)

    @cached_property
    def _groups(self) -> tuple[list[tuple[int, Tensor]], Tensor]:
        counts = torch.bincount(self.inverse)
        shared = counts >= _WORTH_SHARING
        alone = torch.nonzero(~shared[self.inverse])[:, 0]
        if not shared.any():
            return [], alone
        order, stops = torch.argsort(self.inverse, stable=True), counts.cumsum(0).tolist()
        starts = [0, *stops]
        return [(i, order[starts[i] : stops[i]]) for i in torch.nonzero(shared)[:, 0].tolist()], alone

    def moments(self, weights: Tensor) -> Tensor:
        """Weighted sums of the basis along each line: (lines, nodes) to (lines, terms)."""
        shared, alone = self._groups
        result = weights.new_empty(len(weights), self.basis.shape[2])
        result[alone] = (weights[alone, None] @ self.basis[self.inverse[alone]])[:, 0]
        for index, lines in shared:
            result[lines] = weights[lines] @ self.basis[index]
        return result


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

    def __call__(self, coefficients: Tensor) -> Tensor:
        """Values from one unknown's coefficients, (cells, terms**variables)."""
        line = self._axes[self._along]
        if len(self._axes) == 1:
            distinct = (line.basis @ coefficients[line.distinct_pieces, :, None])[:, :, 0]
            return distinct[line.inverse].reshape(self.shape)
        across = self._axes[1 - self._along].basis[:, 0]
        series = torch.zeros_like(across)
        for cell in self._cells.unique().tolist():
            square, here = coefficients[cell].reshape(self._terms, self._terms), self._cells == cell
            series[here] = across[here] @ (square if self._along else square.T)
        return (line.basis[line.inverse] @ series[:, :, None]).reshape(self.shape)

    def accumulate(
        self, jacobian: Tensor, rows: Tensor, sensitivity: Tensor, unknown: int, first: int
    ) -> None:
        """Add sensitivity times basis into `jacobian`, (rows, cells from `first` on, unknowns, terms)."""
        if self._pointwise:
            rows, sensitivity = rows.repeat_interleave(self.shape[1]), sensitivity.reshape(-1, 1)
        entries = self._axes[self._along].moments(sensitivity)
        if len(self._axes) == 2:
            across = self._axes[1 - self._along].basis[:, 0]
            outer, inner = (across, entries) if self._along else (entries, across)
            entries = (outer[:, :, None] * inner[:, None, :]).flatten(1)
        _, cells, unknowns, terms = jacobian.shape
        targets = (rows * cells + self._cells - first) * unknowns + unknown
        if first:
            targets, entries = targets[self._cells >= first], entries[self._cells >= first]
        jacobian.view(-1, terms).index_add_(0, targets, entries)
