"""A solution as a function on the problem's domain: a mesh, and a trained network on each of its cells."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ldnn_cli.collocation.basis.mesh import PAST_THE_EDGE, Axis, Mesh
from ldnn_cli.collocation.operators.singular_weights import weight
from ldnn_cli.expression.calculus import derivative
from ldnn_cli.expression.numeric import Array, evaluate
from ldnn_cli.expression.tree import Symbol
from ldnn_cli.network.weights import Taylor, Weights
from ldnn_cli.problem.model import SingularWeight

# Points pass through the layers in full blocks, so that a value does not depend on which others come with it.
_BLOCK = 64


@dataclass(frozen=True, eq=False)
class PiecewiseNetwork:
    """For each variable, `layouts` holds four rows over the edges, and `singular_points` two over the
    subintervals.

    The rows of a layout are each edge's anchor and offset, the first float that belongs to the subinterval on
    its right, and at both ends how far the solution reaches. Past an outer edge but within that reach the
    value is held constant, and beyond it the value is NaN. The singular points are the anchor and the offset
    of the point from which a logarithmic subinterval measures distance, and NaN for the others.
    """

    weights: Weights
    layouts: Sequence[Array]
    singular_points: Sequence[Array]

    @classmethod
    def on(
        cls, weights: Weights, mesh: Mesh, reach: Sequence[tuple[float, float]], closed_left: Sequence[Array]
    ) -> "PiecewiseNetwork":
        """`closed_left` says for each edge whether it belongs to the subinterval on its left."""
        layouts = []
        for axis, ends, left in zip(mesh, reach, closed_left, strict=True):
            key = axis.positions.sort_key()
            first = np.where(
                (key.imag > 0) | (left & (key.imag == 0)), np.nextafter(key.real, np.inf), key.real
            )
            limits = np.concatenate([ends[:1], np.zeros(len(axis) - 1), ends[1:]])
            layouts.append(np.stack([axis.anchors, axis.offsets, first, limits]))
        return cls(weights, layouts, [axis.singular_points for axis in mesh])

    @cached_property
    def mesh(self) -> Mesh:
        return [
            Axis(layout[0], layout[1], singular_points)
            for layout, singular_points in zip(self.layouts, self.singular_points, strict=True)
        ]

    def reach(self, axis: int) -> tuple[float, float]:
        return float(self.layouts[axis][3, 0]), float(self.layouts[axis][3, -1])

    def reaches(self, points: Array) -> Array:
        """Mark the points, of shape (n, variables), at which there is a value."""
        low, high = np.array([self.reach(axis) for axis in range(len(self.layouts))]).T
        return np.asarray(((points >= low) & (points <= high)).all(axis=1))

    def __call__(
        self, points: Array, orders: Sequence[int], singular_weights: Sequence[Sequence[SingularWeight]]
    ) -> Array:
        """Return a derivative of every unknown at (points, variables), as (points, unknowns).

        Each output of the networks is multiplied by its `singular_weights`. Where one is infinite the value
        is NaN.
        """
        taylor, cells = Taylor(orders), np.zeros(len(points), int)
        reached, coordinates = self.reaches(points), []
        for index, (x, axis, layout) in enumerate(zip(points.T, self.mesh, self.layouts, strict=True)):
            pieces = np.searchsorted(layout[2, 1:-1], x, side="right")
            coordinates.append(taylor.of_one_variable(index, _coordinate(axis, x, pieces, orders[index])))
            cells = cells * len(axis) + pieces
        series = np.empty((len(taylor.monomials), len(points), self.weights.architecture.unknowns))
        order = np.argsort(cells, kind="stable")
        present, starts = np.unique(cells[order], return_index=True)
        for cell, here in zip(present.tolist(), np.split(order, starts[1:]), strict=False):
            filling = (0, 0), (0, -len(here) % _BLOCK)
            blocks = [np.pad(t[:, here], filling).reshape(len(t), -1, _BLOCK) for t in coordinates]
            outputs = self.weights.at_cells(slice(cell, cell + 1)).forward(blocks, taylor)
            series[:, here] = outputs.reshape(len(series), blocks[0][0].size, series.shape[-1])[
                :, : len(here)
            ]
        for unknown, factors in enumerate(singular_weights):
            if any(power.exponent for power in factors):
                factor = taylor.of_one_variable(0, _weight_derivatives(factors, points[:, 0], orders[0]))
                series[..., unknown] = taylor.product(series[..., unknown], factor)
        return np.where(reached[:, None], taylor.highest_derivative(series), np.nan)


def _coordinate(axis: Axis, x: Array, pieces: Array, order: int) -> list[Array]:
    """Return the coordinate t in [-1, 1] of each point within its subinterval, and its derivatives in x."""
    t = 2 * ((x - axis.anchors[pieces]) - axis.offsets[pieces]) / axis.widths[pieces] - 1
    derivatives = [2 / axis.widths[pieces] * (k == 1) for k in range(1, order + 1)]
    if not axis.affine:  # there t = log(distance/first distance)/bend - 1
        bent, bends = axis.logarithmic[pieces], axis.bends[pieces]
        distance = (x - axis.singular_points[0, pieces]) - axis.singular_points[1, pieces]
        t = np.where(bent, np.log(np.maximum(distance / axis.reaches[0, pieces], 0.0)) / bends - 1, t)
        derivatives = [
            np.where(bent, -math.factorial(k - 1) / (bends * (-distance) ** k), affine)
            for k, affine in enumerate(derivatives, 1)
        ]
    inside = np.abs(t) <= PAST_THE_EDGE
    return [np.where(inside, t, np.sign(t)), *(np.where(inside, rate, 0.0) for rate in derivatives)]


def _weight_derivatives(singular_weights: Sequence[SingularWeight], x: Array, order: int) -> list[Array]:
    tree, derivatives = weight(singular_weights, Symbol("x")), []
    for _ in range(order + 1):
        values = evaluate(tree, {"x": x}) + np.zeros(len(x))
        derivatives.append(np.where(np.isfinite(values), values, np.nan))
        tree = derivative(tree, "x")
    return derivatives
