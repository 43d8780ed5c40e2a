"""A problem on a mesh: residual and Jacobian as functions of the Legendre coefficients."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ldnn_cli.basis.anchored import Anchored
from ldnn_cli.basis.interpolation import as_tensor
from ldnn_cli.basis.legendre import EPS, basis
from ldnn_cli.expression.numeric import Array
from ldnn_cli.operators.collocation import Grid
from ldnn_cli.operators.compiler import Compiler
from ldnn_cli.operators.nodes import Evaluation, Node, Read
from ldnn_cli.operators.sampler import Sampler


@dataclass(frozen=True)
class Couplings:
    """Each row's sensitivity to the unknowns and their derivatives, as (rows, unknowns, orders)."""

    local: Array  # at the row's own point
    elsewhere: Array  # summed over all other points
    mass: Array  # and summed there in magnitude


@dataclass(frozen=True)
class Derivatives:
    residual: Tensor
    jacobian: Tensor  # (rows, cells, unknowns, terms)
    noise: Tensor  # the rounding error to expect in each row
    local: Tensor  # each row's terms outside the integrals, whose sign a systematic error would follow
    overshoot: float  # how far the argument of a root dips below zero, relative to its largest value
    couplings: Couplings


class System:
    """The equations on `grids`, then the conditions, then continuity at the edges.

    The cells before `first` are finished: their coefficients are those of the sampler's field. With
    `track_history` the Jacobian has columns for them too. With `traced` each read keeps its place.
    """

    def __init__(
        self,
        sampler: Sampler,
        grids: Sequence[Grid],
        first: int,
        device: str,
        track_history: bool = False,
        traced: bool = False,
    ) -> None:
        lowered, field = sampler.lowered, sampler.field
        self.field, self.first, self.device = field, first, device
        self.first_column = 0 if track_history else first
        self.strength, self.check_time, self._orders = 1.0, sampler.check_time, max(lowered.orders) + 1
        self._history = as_tensor(field.coefficients[:first], device)
        compiler = Compiler(sampler, self.first_column, device, traced)
        self.blocks: list[tuple[Node, int, int]] = []
        count = 0
        for tree, grid in zip(lowered.residuals, grids, strict=True):
            size = sampler.rows_at_once(tree)
            for start in range(0, len(grid.role), size):
                rows = np.arange(start, min(start + size, len(grid.role)))
                sites = {
                    name: _column(point, rows)
                    for name, point in zip(lowered.variables, grid.points, strict=True)
                }
                self.blocks.append((compiler.compile(tree, sites, count + rows), count + start, len(rows)))
            count += len(grid.role)
        for tree in () if first else lowered.conditions:
            self.blocks.append((compiler.compile(tree, {}, np.array([count])), count, 1))
            count += 1
        self._joints = self._continuity(lowered.orders)
        self.size = count + sum(len(left) for _, _, left, _ in self._joints)
        self.positions = np.concatenate([grid.points[0].total() for grid in grids])  # of the equations' rows
        self._starts = starts = np.cumsum([0, *(len(grid.role) for grid in grids)])
        others = np.arange(starts[-1], self.size)
        self.imposed = np.concatenate([*(grid.imposed for grid in grids), np.ones(len(others), bool)])
        self.nearest = np.concatenate(
            [*(grid.nearest + at for grid, at in zip(grids, starts, strict=False)), others]
        )
        self._verifies = not self.imposed.all()  # training has no use for the integrals' couplings
        self.divergent = [row for row in compiler.divergent if self.imposed[row]]

    def rows_of(self, equation: int) -> slice:
        return slice(self._starts[equation], self._starts[equation + 1])

    def _continuity(self, orders: Sequence[int]) -> list[tuple[int, Tensor, Tensor, Tensor]]:
        """For each unknown and derivative: the pieces right of an edge, and the basis on both sides."""
        axis, joints = self.field.mesh[0], []
        right = np.arange(max(self.first, 1), len(axis))
        for unknown, highest in enumerate(orders if len(right) else ()):
            for order in range(highest):
                ends = basis(np.array([1.0, -1.0]), self.field.terms, order)
                sides = [ends[i] * (2 / axis.widths[right - 1 + i, None]) ** order for i in (0, 1)]
                joints.append((unknown, *(as_tensor(part, self.device) for part in (right, *sides))))
        return joints  # type: ignore[return-value]

    def _with_history(self, coefficients: Tensor) -> Tensor:
        return torch.cat([self._history, coefficients]) if self.first else coefficients

    def _jumps(self, full: Tensor) -> list[Tensor]:
        return [
            (after * full[right, unknown]).sum(dim=1) - (before * full[right - 1, unknown]).sum(dim=1)
            for unknown, right, before, after in self._joints
        ]

    def residual(self, coefficients: Tensor) -> Tensor:
        """The residual for the coefficients of the unfinished cells. Autograd can differentiate it."""
        full = self._with_history(coefficients)
        parts = []
        for node, _, count in self.blocks:
            self.check_time()
            parts.append(node(Evaluation(full, self.strength)).expand(count, 1)[:, 0])
        parts += self._jumps(full)
        return torch.cat(parts) if len(parts) > 1 else parts[0]

    def _taped(self, full: Tensor) -> Iterator[tuple[slice, Tensor, Evaluation, Iterator[Tensor]]]:
        """For each block its rows, values and tape, and the slopes of the reads, the roundings and the dips.

        Each quadrature node feeds one row, so one backward pass gives every entry of the Jacobian.
        """
        for node, start, count in self.blocks:
            self.check_time()
            state = Evaluation(full, self.strength, taped=True)
            with torch.enable_grad():
                values = node(state).expand(count, 1)
                inputs = [leaf for _, leaf in state.reads] + [
                    value for value, _ in (*state.rounded, *state.dips)
                ]
                slopes = (
                    torch.autograd.grad(values.sum(), inputs, materialize_grads=True)
                    if values.requires_grad
                    else ()
                )
            yield slice(start, start + count), values.detach()[:, 0], state, iter(slopes)

    def sensitivities(self, coefficients: Tensor) -> Iterator[tuple[Read, Tensor]]:
        for _, _, state, slopes in self._taped(self._with_history(coefficients)):
            for (read, _), slope in zip(state.reads, slopes, strict=False):
                yield read, slope.nan_to_num(0.0, torch.inf, -torch.inf)

    def derivatives(self, coefficients: Tensor) -> Derivatives:
        full = self._with_history(coefficients.detach())
        shown = full[self.first_column :]
        jacobian = full.new_zeros(self.size, *shown.shape)
        residual, rounding, local = full.new_zeros(3, self.size)
        couplings, overshoot = full.new_zeros(3, shown.shape[1], self._orders, self.size), 0.0
        for rows, values, state, slopes in self._taped(full):
            residual[rows] = values
            for (read, leaf), slope in zip(state.reads, slopes, strict=False):
                slope = slope.nan_to_num(0.0, torch.inf, -torch.inf)
                read.reader.accumulate(jacobian, read.rows, slope, read.unknown, self.first_column)
                own = couplings[:, read.unknown, min(read.order, self._orders - 1)]
                if read.outermost:
                    term = (slope * leaf.detach())[:, 0]
                    local[rows] += term
                    rounding[rows] += term.abs() / 2
                    if read.jitter is not None:
                        rounding[rows] += (slope * read.jitter).abs().nan_to_num(0.0)[:, 0]
                if read.local:
                    own[0, rows] += slope[:, 0]
                elif self._verifies:
                    own[1:].index_add_(1, read.rows, torch.stack([slope.sum(dim=1), slope.abs().sum(dim=1)]))
            for (_, error), slope in zip(state.rounded, slopes, strict=False):
                rounding[rows] += (slope * error).abs().nan_to_num(0.0)[:, 0]
            for (_, dip), slope in zip(state.dips, slopes, strict=False):
                overshoot = max(overshoot, (dip * (slope != 0)).max().item())
        start = sum(count for _, _, count in self.blocks)
        for (unknown, right, before, after), jump in zip(self._joints, self._jumps(full), strict=True):
            joined, columns = torch.arange(start, start + len(right)), right - self.first_column
            residual[joined], jacobian[joined, columns, unknown] = jump, after
            jacobian[joined[columns > 0], columns[columns > 0] - 1, unknown] = -before[columns > 0]
            start += len(right)
        return Derivatives(
            residual,
            jacobian,
            (rounding + term_sizes(jacobian[:, self.first - self.first_column :], coefficients)) * EPS / 2,
            local,
            overshoot,
            Couplings(*couplings.permute(0, 3, 1, 2).cpu().numpy()),
        )


def term_sizes(jacobian: Tensor, coefficients: Tensor) -> Tensor:
    """The root sum of squares of the terms that make up each row, safe from overflow."""
    unit = coefficients.abs().max().clamp(min=1e-300)
    weights = (coefficients / unit).flatten()
    parts = [torch.linalg.vector_norm(rows * weights, dim=1) for rows in jacobian.flatten(1).split(256)]
    return torch.cat(parts) * unit


def _column(point: Anchored, rows: Array) -> Anchored:
    return point.each(lambda part: part[rows, None])
