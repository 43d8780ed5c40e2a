"""The collocation points of each equation, and the further test points at which its residual is checked."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ldnn_cli.collocation.basis import anchored
from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.legendre import damping_nodes, gauss, skewed_nodes, without_the_last_stage
from ldnn_cli.collocation.basis.mesh import Axis, Mesh, cells_across
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import Expr, Number, Unknown, walk
from ldnn_cli.problem.structure import ASIDE, orders_in

_IMPOSED, _END, _OFF_GRID = range(3)
# The inset of the test points under a periodic Cauchy kernel, as a fraction of a piece. Any nearer to the
# end, the rounding of the period affects the kernel.
_BESIDE_A_SEAM = 1e-3
_BESIDE_A_CORNER = 1e-12  # of a piece
_SPARE = 0.2  # an extra point lies this fraction of the way from an end to the nearest node
_INSET, _INSET_WITH_DERIVATIVES = 1e-12, 1e-7  # of a piece, at which its ends are checked
_STILL_AT_THE_END = 1e-6  # of a piece


@dataclass(frozen=True)
class Grid:
    """The points of one equation or edge condition.

    The `role` of a point says whether the equation is imposed there, or only tested: just inside an edge of a
    piece, or at an off-grid point.
    """

    points: list[Anchored]  # for each variable, flat
    role: Array
    nearest: Array  # the index of the nearest imposed point
    condition: int | None = None  # the index of the condition along an edge that the grid is for

    def tree(self, lowered: Lowered, index: int) -> Expr:
        """Return the residual that is imposed on this grid, which is the one with this `index` in
        a system.
        """
        return lowered.residuals[index] if self.condition is None else lowered.conditions[self.condition]

    @property
    def imposed(self) -> Array:
        return np.asarray(self.role == _IMPOSED)

    @property
    def at_an_end(self) -> Array:
        return np.asarray(self.role == _END)

    @property
    def off_grid_rows(self) -> Array:
        return np.asarray(self.role == _OFF_GRID)


def grid_at(points: list[Anchored], imposed: bool = False, condition: int | None = None) -> Grid:
    """Return a grid of the given points, which are test points unless `imposed`."""
    count = len(points[0].anchor)
    return Grid(points, np.full(count, _IMPOSED if imposed else _OFF_GRID), np.arange(count), condition)


def collocation_grids(
    lowered: Lowered, mesh: Mesh, first: int, terms: int, off_grid: Sequence[Anchored] | None = None
) -> list[Grid]:
    """Return a grid for each equation and then for each edge condition, on the cells from `first` on.

    If `off_grid` is given, each grid also has test points just inside every edge, followed by those points.
    """
    grids = []
    for unknown in lowered.governs:
        nodes = [nodes_along(lowered, unknown, terms), nodes_across(lowered, unknown, terms)]
        # With derivatives an end's residual may be infinite while the error is small, so look less closely.
        inset = (
            _INSET_WITH_DERIVATIVES if lowered.orders[unknown] or lowered.orders_along(1)[unknown] else _INSET
        )
        spare = lowered.spare_ends(unknown)
        grids.append(_grid(mesh, first, nodes, _BESIDE_A_SEAM if lowered.closed else inset, off_grid, spare))
    for condition, axis in enumerate(lowered.fixed_axes):
        if axis is not None and (axis or not first):
            edge_nodes = (
                nodes_along(lowered, _stands_for(lowered.part_of or lowered)[condition], terms)
                if axis
                else gauss(terms)[0]
            )
            lines: list[Array | None] = [edge_nodes, edge_nodes]
            lines[axis] = None
            grids.append(replace(_grid(mesh, first, lines, _BESIDE_A_CORNER, off_grid), condition=condition))
    return grids


def nodes_along(lowered: Lowered, unknown: int, terms: int) -> Array:
    """Return the collocation nodes in [-1, 1] along the first variable, for one unknown's equation.

    An equation of order n has n fewer nodes than `terms`, which leaves rows for continuity or for the
    conditions. The nodes are nearly Radau's for a partial differential equation that evolves or is of first
    order in this variable, Gauss-Jacobi for a first-kind Volterra equation, and otherwise Gauss-Legendre.
    """
    count = terms - lowered.smoothness[unknown]
    # Where a condition holds at symmetric nodes alone, a periodic solution can lose or gain a degree.
    if lowered.has_partials and (lowered.evolves or lowered.orders[unknown] == 1):
        return damping_nodes(count)
    if lowered.first_kind[lowered.governs.index(unknown)] and (lowered.causal or lowered.backward):
        return skewed_nodes(count) if lowered.causal else -skewed_nodes(count)[::-1]
    return gauss(count)[0]


def nodes_across(lowered: Lowered, unknown: int, terms: int) -> Array:
    """Return the collocation nodes in [-1, 1] along the second variable, for one unknown's equation.

    An evolution equation of first order in this variable gets nearly Radau nodes that lean toward the
    outflow. Symmetric nodes would pass a change from the inflow to the outflow at once.
    """
    count = terms - lowered.orders_along(1)[unknown]
    side = _inflow(lowered) if lowered.evolves and lowered.orders_along(1)[unknown] == 1 else 0
    return side * damping_nodes(count)[::side] if side else gauss(count)[0]


@lru_cache(maxsize=16)
def _inflow(lowered: Lowered) -> int:
    """Return 1 if all boundary conditions are on the lower side, -1 if all are on the upper, and else 0."""
    sides = (tree for tree, axis in zip(lowered.conditions, lowered.fixed_axes, strict=True) if axis)
    places = {
        node.args[1]
        for tree in sides
        for node in walk(tree, into_integrals=False)
        if isinstance(node, Unknown)
    }
    low, high = ({Number(end)} for end in lowered.domain[1])
    return (places == low) - (places == high)


def stable_projection(lowered: Lowered, unknown: int, order: int, terms: int) -> Array | None:
    """Return the matrix to apply to an unknown's series in the first variable before evaluation, if any.

    In an evolution equation of order n, derivatives of an `order` below n - 1 are taken from the series that
    `without_the_last_stage` gives, which keeps the time stepping stable.
    """
    staged = lowered.evolves and order < lowered.orders[unknown] - 1
    return without_the_last_stage(terms) if staged else None


@lru_cache(maxsize=16)
def _stands_for(lowered: Lowered) -> dict[int, int]:
    """Map each condition that runs along the first variable to the unknown whose nodes it uses.

    An unknown of order n in the second variable leaves rows for n conditions. If the unknowns differ in their
    order in the first variable, a linear assignment pairs each condition with an unknown that it contains.
    """
    conditions = [index for index, axis in enumerate(lowered.fixed_axes) if axis]
    rooms = [unknown for unknown, order in enumerate(lowered.orders_along(1)) for _ in range(order)]
    if len({lowered.orders[unknown] for unknown in rooms}) > 1:
        from scipy.optimize import linear_sum_assignment  # slow to import

        evaluation = [
            [lowered.unknowns[k] in orders_in(lowered.conditions[index]) for k in rooms]
            for index in conditions
        ]
        rooms = [rooms[k] for k in linear_sum_assignment(np.array(evaluation, float), maximize=True)[1]]
    return dict(zip(conditions, rooms, strict=True))


def _grid(
    mesh: Mesh,
    first: int,
    nodes: Sequence[Array | None],
    inset: float,
    off_grid: Sequence[Anchored] | None,
    spare_ends: Sequence[int] = (),
) -> Grid:
    """Return the tensor grid of the local `nodes` of each variable, on the cells from `first` on.

    A variable whose nodes are None is fixed by a condition, and gets one dummy point. Each of `spare_ends`,
    -1 or 1, adds a collocation point near that end of the domain.
    """
    along = list(zip(mesh, (first // cells_across(mesh), 0), nodes, strict=False))
    lines = [
        (axis.points(np.array([start]), np.zeros(1)), np.array([_IMPOSED]))
        if t is None
        else _line(axis, start, t, None if off_grid is None else inset)
        for axis, start, t in along
    ]
    for end, t in ((end, nodes[0]) for end in spare_ends if nodes[0] is not None):
        place = mesh[0].points(np.array([(end > 0) * (len(mesh[0]) - 1)]), end * (1 - _SPARE * (1 - t[-1:])))
        lines[0] = anchored.join([lines[0][0], place]), np.append(lines[0][1], _IMPOSED)
    # The first variable runs fastest, so that neighbouring rows share a cell and the integrals over the past.
    index = [part.ravel("F") for part in np.indices([len(role) for _, role in lines])]
    points = [line.at(picked) for (line, _), picked in zip(lines, index, strict=True)]
    role = np.maximum.reduce([role[picked] for (_, role), picked in zip(lines, index, strict=True)])
    if off_grid is None:
        return Grid([point.settled() for point in points], role, np.arange(len(role)))
    points = [anchored.join(pair).settled() for pair in zip(points, off_grid, strict=True)]
    nearest = np.zeros((len(mesh), len(points[0].anchor)), int)
    for row, point, (axis, start, local_nodes) in zip(nearest, points, along, strict=True):
        if local_nodes is not None:
            piece = np.maximum(axis.locate(point), start)
            row += (piece - start) * len(local_nodes) + np.searchsorted(
                (local_nodes[1:] + local_nodes[:-1]) / 2, axis.local(point, piece)
            )
    return Grid(
        points,
        np.append(role, np.full(len(off_grid[0].anchor), _OFF_GRID)),
        np.asarray(np.ravel_multi_index(tuple(nearest), [len(role) for _, role in lines], order="F")),
    )


def _line(axis: Axis, first: int, t: Array, inset: float | None) -> tuple[Anchored, Array]:
    """Return the points and roles along one axis: the nodes `t` of each piece, then any `inset` ends."""
    pieces = np.arange(first, len(axis))
    groups = [(axis.points(np.repeat(pieces, len(t)), np.tile(t, len(pieces))), _IMPOSED)]
    if inset:
        # An edge found as a root may be a few floats off the jump that it stands for.
        floats = ASIDE * np.spacing(np.abs(axis.anchors[np.column_stack([pieces, pieces + 1])]))
        share = floats / axis.local_widths(pieces[:, None], np.array([-1.0, 1.0]))
        ends = (
            (1 - 2 * np.where(share < _STILL_AT_THE_END, np.maximum(share, inset), inset)) * [-1, 1]
        ).ravel()
        groups.append((axis.points(np.repeat(pieces, 2), ends), _END))
    roles = [np.full(len(group.anchor), role) for group, role in groups]
    return anchored.join([group for group, _ in groups]), np.concatenate(roles)
