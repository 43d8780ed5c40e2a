"""The part of an infinite domain that is worth showing."""

import math
from collections.abc import Callable

import numpy as np

from ldnn_cli.collocation.basis.mesh import Mesh, cell_points
from ldnn_cli.collocation.operators.lowered import Lowered, centre
from ldnn_cli.expression.numeric import Array
from ldnn_cli.problem.model import Interval

_SAMPLES = np.linspace(-1, 1, 17)[:, None]  # on each piece
_VISIBLE = 3e-3  # of a curve's range, which is about a line's width


def visible_part(lowered: Lowered, mesh: Mesh, solution: Callable[[Array], Array]) -> list[Interval]:
    """Out to a round number beyond which the solution no longer changes visibly."""
    axis, middle = lowered.open_axis, centre(lowered)
    lines = [cell_points([own], _SAMPLES)[0].total() for own in mesh]
    points, grid = lines[axis], np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
    values = solution(grid.reshape(-1, len(mesh)))
    values = np.moveaxis(values.reshape(*grid.shape[:-1], -1), axis, 0).reshape(
        len(points), -1, values.shape[1]
    )
    visible = _VISIBLE * lowered.paired(np.ptp(values, axis=0).max(axis=0))

    def end(limit: float, direction: int) -> float:
        moving = points[(np.abs(values - values[min(0, -direction)]) > visible).any(axis=(1, 2))]
        reach = float((direction * (moving - middle)).max(initial=0.0)) or 1.0
        unit = 10.0 ** math.floor(math.log10(reach))
        return limit if math.isfinite(limit) else middle + direction * unit * math.ceil(reach / unit)

    return [(end(low, -1), end(high, 1)) for low, high in lowered.domain]
