"""A problem on a mesh: residual and Jacobian as functions of the Legendre coefficients."""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.broadcasting import filled
from ldnn_cli.collocation.basis.field import denoised, levelled, magnitudes
from ldnn_cli.collocation.basis.legendre import EPS, TINY, basis
from ldnn_cli.collocation.basis.mesh import Mesh, cell_pieces, cells_across
from ldnn_cli.collocation.operators.collocation import Grid, nodes_along, stable_projection
from ldnn_cli.collocation.operators.compiler import Compiler
from ldnn_cli.collocation.operators.far_field import FarField
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.collocation.operators.nodes import (
    Checking,
    Couplings,
    Evaluation,
    ForwardPass,
    JacobianAssembly,
    Node,
    defined,
)
from ldnn_cli.collocation.operators.sampler import BLOCK_NODES, Sampler
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import Integral, call, contains

# ------------------------------------------------------------------------------------------------------------
# Continuity from cell to cell, of each unknown and of its derivatives below the highest.


class ContinuityCondition(NamedTuple):
    """Rows of the form after . c[right] - before . c[left], for one unknown's coefficients c.

    `left` and `right` hold the two neighbouring cells of each row.
    """

    unknown: int
    left: Array
    right: Array
    before: Array  # (rows, terms)
    after: Array

    def jumps(self, coefficients: Array) -> Array:
        """Return the residuals of these rows, for the coefficients of all cells."""
        series = coefficients[:, self.unknown]
        return np.asarray(
            (self.after * series[self.right]).sum(axis=1) - (self.before * series[self.left]).sum(axis=1)
        )


def find_continuity_conditions(
    lowered: Lowered, mesh: Mesh, first: int, terms: int
) -> list[ContinuityCondition]:
    """Return the conditions that join each cell from `first` on to its predecessor in each variable.

    In two variables, a jump across an edge of the first variable must vanish coefficient by coefficient. One
    across an edge of the second must vanish at the collocation nodes, as a boundary condition there would.
    """
    continuity_conditions = []
    for index, (axis, pieces) in enumerate(zip(mesh, cell_pieces(mesh), strict=True)):
        right = first + np.flatnonzero(pieces[first:])
        left = right - (1 if index else cells_across(mesh))
        for unknown, highest in enumerate(lowered.orders_along(1) if index else lowered.smoothness):
            for order in range(highest if len(right) else 0):
                sides = [
                    axis.at_an_end(pieces[cells], t, terms, order)
                    for cells, t in ((left, 1.0), (right, -1.0))
                ]
                if index:
                    values = basis(nodes_along(lowered, unknown, terms), terms)
                    through = stable_projection(lowered, unknown, 0, terms)
                    values = values if through is None else values @ through
                    sides = [np.einsum("ni,cj->cnij", values, side).reshape(-1, terms**2) for side in sides]
                elif len(mesh) > 1:
                    sides = [
                        np.einsum("ci,nj->cnij", side, np.eye(terms)).reshape(-1, terms**2) for side in sides
                    ]
                cells = (np.repeat(side, len(sides[0]) // len(right)) for side in (left, right))
                continuity_conditions.append(ContinuityCondition(unknown, *cells, *sides))
    return continuity_conditions


# ------------------------------------------------------------------------------------------------------------
# The whole system.

_LARGEST_BLOCK = 4  # times the rows of the first block, which is sized for a kernel that is nowhere zero
ROWS_AT_ONCE = 256  # of a Jacobian, where a copy of the whole would double the memory


@dataclass(frozen=True)
class Derivatives:
    """The residual F(c) and the Jacobian F'(c), with the by-products that the error estimate needs.

    `handed_on` is the change of each row under each perturbation of the finished cells.
    """

    residual: Array
    jacobian: Array  # (rows, cells, unknowns, terms)
    handed_on: Array  # (rows, perturbations)
    noise: Array  # the rounding error to expect in each row
    local: Array  # each row's terms outside the integrals, whose sign a systematic error would follow
    negative_root_depth: (
        float  # how far the argument of a root dips below zero, relative to its largest value
    )
    couplings: Couplings


class System:
    """The discrete equations F(c) = 0 for the Legendre coefficients c of the unfinished cells.

    The rows are, in this order:

    - those of each grid, `rows_of(index)`: the equations, and then the conditions along edges;
    - `condition_rows`: one for each of the other conditions;
    - `continuity_rows`: the jumps of the unknowns and their derivatives from cell to cell.

    The cells before `first` are finished, and their coefficients are those of the sampler's field. The
    distant ones enter through `far`. With `traced`, each evaluation of an unknown records its position.
    """

    def __init__(
        self,
        sampler: Sampler,
        grids: Sequence[Grid],
        first: int,
        far: FarField | None = None,
        checking: Checking | None = None,
        traced: bool = False,
    ) -> None:
        lowered, field = sampler.lowered, sampler.field
        self.sampler, self.grids = sampler, grids
        self.field, self.first, self._checking = field, first, checking
        self.check_time, self._orders = sampler.check_time, max(lowered.orders) + 1
        self._integral_factor = 1.0
        self.causal, self.carries_derivatives = lowered.causal, max(lowered.orders) > 1
        self.integrates_to_infinity = not (
            lowered.bounded or lowered.causal or lowered.open_axis
        ) and contains(call("+", *lowered.residuals, *lowered.conditions), Integral)
        # The longest length scale on which the solution is expected to vary.
        self.unit = math.inf if lowered.bounded or lowered.open_axis else 1.0
        self.parameter_count, self._paired = lowered.parameter_count, lowered.paired
        self._history = field.coefficients[:first]
        compiler = Compiler(sampler, first, far, checking, traced)
        self.blocks: list[tuple[Node, slice]] = []  # each compiled expression with the rows that it gives
        count = 0
        for index, grid in enumerate(grids):
            tree = grid.tree(lowered, index)
            size = sampler.rows_at_once(tree, far.pieces_met(tree, len(field.mesh[0])) if far else None)
            start, most = 0, _LARGEST_BLOCK * size
            while start < len(grid.role):
                rows, before = np.arange(start, min(start + size, len(grid.role))), compiler.nodes
                sites = {
                    name: _column(point, rows)
                    for name, point in zip(lowered.variables, grid.points, strict=True)
                }
                node = compiler.compile(tree, sites, count + rows)
                self.blocks.append((node, slice(count + start, count + start + len(rows))))
                fitting = BLOCK_NODES * len(rows) // max(compiler.nodes - before, 1)
                start, size = start + len(rows), min(max(fitting, size), most)
            count += len(grid.role)
        at_points = [] if first else lowered.point_conditions
        self.condition_rows = slice(count, count + len(at_points))
        for row, tree in enumerate(at_points, count):
            self.blocks.append((compiler.compile(tree, {}, np.array([row])), slice(row, row + 1)))
        self.nodes = compiler.nodes  # the number of quadrature nodes
        self._continuity_conditions = find_continuity_conditions(lowered, field.mesh, first, field.terms)
        self.size = self.condition_rows.stop + sum(
            len(continuity.right) for continuity in self._continuity_conditions
        )
        self.continuity_rows = slice(self.condition_rows.stop, self.size)
        self.positions = np.concatenate([grid.points[0].total() for grid in grids])  # of the equations' rows
        self._starts = starts = np.cumsum([0, *(len(grid.role) for grid in grids)])
        others = np.arange(starts[-1], self.size)
        self.imposed = np.concatenate([*(grid.imposed for grid in grids), np.ones(len(others), bool)])
        self.nearest = np.concatenate(
            [*(grid.nearest + at for grid, at in zip(grids, starts, strict=False)), others]
        )
        self.divergent = [row for row in compiler.divergent if self.imposed[row]]

    def with_integrals_times(self, factor: float) -> "System":
        """Return the system in which the integrals of the unknowns are multiplied by `factor`."""
        scaled = copy.copy(self)
        scaled._integral_factor = factor
        return scaled

    def scales(self, coefficients: Array) -> Array:
        """Return a bound on each unknown's magnitude, against which its errors are measured."""
        return self._paired(magnitudes(coefficients))

    def rows_of(self, equation: int) -> slice:
        """Return the rows of the grid with this index."""
        return slice(self._starts[equation], self._starts[equation + 1])

    def among_imposed(self, rows: slice) -> slice:
        """Return the place of these rows in the square system, which lacks those that are only checked."""
        return slice(*(int(self.imposed[:end].sum()) for end in (rows.start, rows.stop)))

    def _with_history(self, coefficients: Array) -> Array:
        return (
            np.concatenate([self._history, coefficients])
            if self.first
            else levelled(coefficients, self.parameter_count)
        )

    def tidied(self, coefficients: Array) -> Array:
        """Return the coefficients with unknown parameters made constant, and without rounding noise.

        The noise is removed only from order 2 on, where it would spoil the derivatives on tiny pieces.
        """
        return levelled(
            denoised(coefficients) if self.carries_derivatives else coefficients, self.parameter_count
        )

    def _jumps(self, full: Array) -> list[Array]:
        return [continuity.jumps(full) for continuity in self._continuity_conditions]

    def _evaluated(
        self, full: Array, with_rounding: bool = False
    ) -> Iterator[tuple[Node, slice, Array, ForwardPass]]:
        """Evaluate the blocks in turn, and yield each one's node, rows, values and tape."""
        for node, rows in self.blocks:
            self.check_time()
            state = ForwardPass(full, self._integral_factor, with_rounding)
            yield node, rows, filled(node(state), (rows.stop - rows.start, 1))[:, 0], state

    def residual(self, coefficients: Array) -> Array:
        """Return F(c) for the coefficients c of the unfinished cells."""
        full = self._with_history(coefficients)
        return np.concatenate([*(values for _, _, values, _ in self._evaluated(full)), *self._jumps(full)])

    def _continuity_blocks(self) -> Iterator[tuple[Array, ContinuityCondition]]:
        start = self.continuity_rows.start
        for continuity in self._continuity_conditions:
            yield np.arange(start, start + len(continuity.right)), continuity
            start += len(continuity.right)

    def last_continuity_rows(self, unknown: int) -> Array:
        """Return the rows that join the highest continuous derivative of an unknown."""
        return [rows for rows, continuity in self._continuity_blocks() if continuity.unknown == unknown][-1]

    def sensitivities(self, coefficients: Array) -> Iterator[tuple[Evaluation, Array]]:
        """Yield each evaluation of an unknown, with the rows' derivatives with respect to its values."""
        for node, _, values, state in self._evaluated(self._with_history(coefficients)):
            node.vjp(state, np.ones((len(values), 1)))
            yield from state.evaluations

    def derivatives(self, coefficients: Array) -> Derivatives:
        """Return F(c), F'(c) and each row's rounding error, by a forward and a reverse pass."""
        full = self._with_history(coefficients)
        assembly = JacobianAssembly(
            self.size, coefficients.shape, self.first, self._orders, self._checking, self.check_time
        )
        jacobian, (residual, rounding, local), negative_root_depth = (
            assembly.jacobian,
            np.zeros((3, self.size)),
            0.0,
        )
        for node, rows, values, state in self._evaluated(full, with_rounding=True):
            node.vjp(state, np.ones((len(values), 1)))
            assembly.add(state)
            residual[rows], rounding[rows] = values, np.ravel(state.rounding)
            negative_root_depth = max(negative_root_depth, state.negative_root_depth)
            for evaluation, adjoint in (
                (evaluation, adjoint) for evaluation, adjoint in state.evaluations if evaluation.outermost
            ):
                term = (adjoint * evaluation(state))[:, 0]
                local[rows] += term
                rounding[rows] += np.abs(term) / 2
                if evaluation.jitter is not None:
                    rounding[rows] += defined(np.abs(adjoint * evaluation.jitter))[:, 0]
        for joined, continuity in self._continuity_blocks():
            (unknown, left, right, before, after), free = continuity, continuity.left >= self.first
            residual[joined], jacobian[joined, right - self.first, unknown] = continuity.jumps(full), after
            jacobian[joined[free], left[free] - self.first, unknown] = -before[free]
            if self._checking and self._checking.perturbations is not None:
                moved = self._checking.perturbations[:, left[~free], unknown]
                assembly.handed_on[joined[~free]] -= np.einsum("prt,rt->rp", moved, before[~free])
        noise = (rounding + term_sizes(jacobian, coefficients)) * EPS / 2
        return Derivatives(
            residual, jacobian, assembly.handed_on, noise, local, negative_root_depth, assembly.couplings
        )


def term_sizes(jacobian: Array, coefficients: Array) -> Array:
    """Return sqrt(sum_j (J_ij c_j)^2) for each row i, with c scaled to guard against overflow."""
    unit = max(np.abs(coefficients).max(), TINY)
    parts = []
    for start in range(0, len(jacobian), ROWS_AT_ONCE):
        terms = (jacobian[start : start + ROWS_AT_ONCE] * (coefficients / unit)).reshape(
            -1, coefficients.size
        )
        parts.append(np.sqrt(np.einsum("ij,ij->i", terms, terms)))
    return np.asarray(np.concatenate(parts) * unit)


def _column(point: Anchored, rows: Array) -> Anchored:
    return point.each(lambda part: part[rows, None])
