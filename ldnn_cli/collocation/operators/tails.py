"""Cut off the tails of a finished solution on an infinite domain, before formulas of it are evaluated."""

import itertools
import math
from collections.abc import Mapping

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.field import Field, denoised, interpolate
from ldnn_cli.collocation.basis.legendre import inspection
from ldnn_cli.collocation.basis.mesh import Axis, cell_points, gap, moved
from ldnn_cli.collocation.operators.lowered import Lowered, centre
from ldnn_cli.expression.numeric import Array


def with_settled_tails(lowered: Lowered, field: Field, level: float) -> Field:
    """Replace each unknown by its limit from where it stays within `level` of that, relative to its size.

    Further out the network holds only its own error, which an integral to infinity would gather and a weight
    such as s² would magnify. A limit that is zero to within the same level becomes zero.
    """
    if lowered.bounded or not lowered.unknowns:
        return field
    index, middle = lowered.open_axis, centre(lowered)
    axis, samples = field.mesh[index], inspection(field.terms)[0][:, None]
    lines = [cell_points([each], samples)[0].total() for each in field.mesh]
    grid = np.meshgrid(*lines, indexing="ij")
    values = field([Anchored(part.ravel()) for part in grid]).reshape(*grid[0].shape, -1)
    values = np.moveaxis(values, index, 0).reshape(len(lines[index]), -1, values.shape[-1])
    noise = level * lowered.paired(np.abs(values).max(axis=(0, 1)))
    # For each infinite end: its direction, its last point, where each unknown settles, and whether at zero.
    tails = []
    for direction, end in zip((-1, 1), lowered.domain[index], strict=True):
        if math.isinf(end):
            outward, distances = values[::direction], direction * (lines[index][::direction] - middle)
            moving = (np.abs(outward - outward[-1]) > noise).any(axis=1)
            # The sample after the last one that moves. An unknown that never does keeps its innermost piece.
            reach = np.where(moving[:-1], distances[1:, None], 0.0).max(axis=0).clip(min=axis.widths.min())
            tails.append(
                (direction, lines[index][::direction][-1], reach, np.abs(outward[-1]).max(axis=0) <= noise)
            )

    def settled(points: list[Anchored]) -> Array:
        found = field(points)
        for direction, last, reach, vanishes in tails:
            at_the_end = [
                Anchored(np.full(each.shape, last)) if k == index else each for k, each in enumerate(points)
            ]
            beyond = direction * (points[index].total()[:, None] - middle) > reach
            found = np.where(beyond, np.where(vanishes, 0.0, field(at_the_end)), found)
        return found

    mesh = [
        *field.mesh[:index],
        _ended_at(axis, middle, {each[0]: each[2] for each in tails}),
        *field.mesh[index + 1 :],
    ]
    return Field(mesh, denoised(interpolate(settled, mesh, field.terms)))


def _ended_at(axis: Axis, middle: float, reaches: Mapping[int, Array]) -> Axis:
    """Return the axis with an edge at each of these distances from `middle`, and one short piece beyond the
    last.
    """
    cuts = [
        (middle + direction * reach, 0.0)
        for direction, each in reaches.items()
        for reach in (*each, 1.1 * each.max())
    ]
    low, high = min(cuts) if -1 in reaches else axis.edge(0), max(cuts) if 1 in reaches else axis.edge(-1)
    edges = sorted(edge for edge in {*axis.edges(), *cuts} if low <= edge <= high)
    centres = [moved(left, gap(left, right) / 2) for left, right in itertools.pairwise(edges)]
    pieces = axis.locate(Anchored(*np.array(centres).T))
    return Axis.of(edges, map(axis.singular_point, pieces))
