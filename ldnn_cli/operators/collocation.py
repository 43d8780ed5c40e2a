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

IMPOSED, SPOT, FAR = range(3)


@dataclass(frozen=True)
class Checks:
    """Where to look beyond the collocation points, besides just inside each edge."""

    peaks: Sequence[Array]  # for each variable
    far: Array  # points past the last piece of a half-line


@dataclass(frozen=True)
class Grid:
    points: list[Anchored]  # for each variable, flat
    role: Array  # IMPOSED, SPOT or FAR
    nearest: Array  # the index of the nearest imposed point


def collocation_grids(
    lowered: Lowered, mesh: Mesh, first: int, terms: int, checks: Checks | None = None
) -> list[Grid]:
    """A grid for each equation, over the pieces from `first` on."""
    return [_grid(lowered, index, mesh, first, terms, checks) for index in range(len(lowered.residuals))]


def _grid(lowered: Lowered, equation: int, mesh: Mesh, first: int, terms: int, checks: Checks | None) -> Grid:
    """An equation of order n gives up n points on each piece, to continuity or to the conditions."""
    order, first_kind = lowered.orders[lowered.governs[equation]], lowered.first_kind[equation]
    t = skewed_nodes(terms - order) if first_kind and lowered.causal else gauss(terms - order)[0]
    # With derivatives an end's residual may be infinite while the error is small, so look less closely.
    inset = 1e-7 if order else 1e-12
    lines = [_line(axis, first, t, inset, checks, k) for k, axis in enumerate(mesh)]
    index = [part.ravel() for part in np.indices([len(line.role) for line in lines])]
    nearest = [line.nearest[own] for line, own in zip(lines, index, strict=True)]
    return Grid(
        [
            Anchored(line.points[0].anchor[own], line.points[0].offset[own]).settled()
            for line, own in zip(lines, index, strict=True)
        ],
        np.maximum.reduce([line.role[own] for line, own in zip(lines, index, strict=True)]),
        np.ravel_multi_index(nearest, [len(line.role) for line in lines]),
    )


def _line(axis: Axis, first: int, t: Array, inset: float, checks: Checks | None, variable: int) -> Grid:
    pieces = np.arange(first, len(axis))
    groups = [(axis.points(np.repeat(pieces, len(t)), np.tile(t, len(pieces))), IMPOSED)]
    if checks:
        # An edge found as a root may be a few floats off the jump that it stands for.
        floats = 8 * np.spacing(np.abs(axis.anchors[np.column_stack([pieces, pieces + 1])]))
        share = floats / axis.widths[pieces, None]
        ends = ((1 - 2 * np.where(share < 1e-6, np.maximum(share, inset), inset)) * [-1, 1]).ravel()
        peaks, edges = checks.peaks[variable], axis.positions.total()
        peaks = peaks[(peaks > edges[first]) & (peaks < edges[-1])]
        peaks = peaks[~np.isclose(peaks[:, None], edges[first:], rtol=1e-13, atol=0).any(axis=1)]
        groups += [
            (axis.points(np.repeat(pieces, 2), ends), SPOT),
            (Anchored(peaks), SPOT),
            (Anchored(checks.far), FAR),
        ]
    points = anchored.join([group for group, _ in groups])
    role = np.concatenate([np.full(len(group.anchor), role) for group, role in groups])
    piece = axis.locate(points)
    node = np.abs(np.clip(axis.local(points, piece), -1, 1)[:, None] - t).argmin(axis=1)
    return Grid([points], role, np.maximum(piece - first, 0) * len(t) + node)
