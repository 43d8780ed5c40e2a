"""The points at which an equation is imposed, and the further ones at which it is only checked."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ldnn_cli.basis import anchored
from ldnn_cli.basis.anchored import Anchored
from ldnn_cli.basis.legendre import gauss, skewed_nodes
from ldnn_cli.basis.mesh import Axis, Mesh
from ldnn_cli.expression.numeric import Array
from ldnn_cli.operators.lowering import Lowered

_IMPOSED, _END, _WITNESS = range(3)
_BESIDE_A_SEAM = 1e-3  # of a piece; nearer, a periodic pole feels that the period is rounded
_SPARE = 0.2  # of the way from an end to its nearest Gauss point


@dataclass(frozen=True)
class Grid:
    points: list[Anchored]  # for each variable, flat
    role: Array
    nearest: Array  # the index of the nearest imposed point

    @property
    def imposed(self) -> Array:
        return np.asarray(self.role == _IMPOSED)

    @property
    def at_an_end(self) -> Array:
        return np.asarray(self.role == _END)

    @property
    def witnessing(self) -> Array:
        return np.asarray(self.role == _WITNESS)


def grid_at(points: list[Anchored], imposed: bool = False) -> Grid:
    """By default, points that are only looked at."""
    count = len(points[0].anchor)
    return Grid(points, np.full(count, _IMPOSED if imposed else _WITNESS), np.arange(count))


def collocation_grids(
    lowered: Lowered, mesh: Mesh, first: int, terms: int, witnesses: Sequence[Anchored] | None = None
) -> list[Grid]:
    """A grid for each equation, over the pieces from `first` on.

    With `witnesses`, it also has points just inside every edge, and then those.
    """
    return [_grid(lowered, index, mesh, first, terms, witnesses) for index in range(len(lowered.residuals))]


def _grid(
    lowered: Lowered, equation: int, mesh: Mesh, first: int, terms: int, witnesses: Sequence[Anchored] | None
) -> Grid:
    """An equation of order n gives up n points on each piece, to continuity or to the conditions."""
    unknown = lowered.governs[equation]
    order, count = lowered.orders[unknown], terms - lowered.smoothness[unknown]
    t = gauss(count)[0]
    if lowered.first_kind[equation] and (lowered.causal or lowered.backward):
        t = skewed_nodes(count) if lowered.causal else -skewed_nodes(count)[::-1]
    # With derivatives an end's residual may be infinite while the error is small, so look less closely.
    inset = None if witnesses is None else 1e-7 if order else 1e-12
    if inset and lowered.closed:
        inset = _BESIDE_A_SEAM
    lines = [_line(axis, first, t, inset) for axis in mesh]
    for end in lowered.spare_ends(unknown):
        place = mesh[0].points(np.array([(end > 0) * (len(mesh[0]) - 1)]), end * (1 - _SPARE * (1 - t[-1:])))
        lines[0] = anchored.join([lines[0][0], place]), np.append(lines[0][1], _IMPOSED)
    index = [part.ravel() for part in np.indices([len(role) for _, role in lines])]
    points = [line.at(own) for (line, _), own in zip(lines, index, strict=True)]
    role = np.maximum.reduce([role[own] for (_, role), own in zip(lines, index, strict=True)])
    if witnesses is None:
        return Grid([point.settled() for point in points], role, np.arange(len(role)))
    points = [anchored.join(pair).settled() for pair in zip(points, witnesses, strict=True)]
    nearest = []
    for axis, point in zip(mesh, points, strict=True):
        piece = np.maximum(axis.locate(point), first)
        nearest.append(
            (piece - first) * len(t) + np.searchsorted((t[1:] + t[:-1]) / 2, axis.local(point, piece))
        )
    return Grid(
        points,
        np.append(role, np.full(len(witnesses[0].anchor), _WITNESS)),
        np.ravel_multi_index(nearest, [len(role) for _, role in lines]),
    )


def _line(axis: Axis, first: int, t: Array, inset: float | None) -> tuple[Anchored, Array]:
    pieces = np.arange(first, len(axis))
    groups = [(axis.points(np.repeat(pieces, len(t)), np.tile(t, len(pieces))), _IMPOSED)]
    if inset:
        # An edge found as a root may be a few floats off the jump that it stands for.
        floats = 8 * np.spacing(np.abs(axis.anchors[np.column_stack([pieces, pieces + 1])]))
        share = floats / axis.local_widths(pieces[:, None], np.array([-1.0, 1.0]))
        ends = ((1 - 2 * np.where(share < 1e-6, np.maximum(share, inset), inset)) * [-1, 1]).ravel()
        groups.append((axis.points(np.repeat(pieces, 2), ends), _END))
    roles = [np.full(len(group.anchor), role) for group, role in groups]
    return anchored.join([group for group, _ in groups]), np.concatenate(roles)
