"""The two terms of the paper's loss: mean squares of the residual, and of the misfit to known values."""

from collections.abc import Callable

import numpy as np

from ldnn_cli.basis.anchored import Anchored
from ldnn_cli.basis.interpolation import Reader
from ldnn_cli.expression.numeric import Array
from ldnn_cli.problem.observations import Observations
from ldnn_cli.training.window import Window


def data_term(
    data: Observations | None, window: Window, terms: int, scale: Array
) -> Callable[[Array, Array], float] | None:
    """The paper's data term, over the observations in the window. It adds its slope to a gradient."""
    if data is None:
        return None
    mesh = [window.mesh[0].part(window.first_piece, len(window.mesh[0])), *window.mesh[1:]]
    inside = (data.points[:, 0] >= mesh[0].anchors[0]) & (data.points[:, 0] <= mesh[0].anchors[-1])
    if not inside.any():
        return None
    reader = Reader(mesh, [Anchored(column[:, None]) for column in data.points[inside].T], terms)
    unknown, values = data.unknown[inside], data.values[inside]

    def misfit(coefficients: Array, gradient: Array) -> float:
        predicted = np.hstack([reader(series) for series in coefficients.swapaxes(0, 1)])
        value, slope = mean_square(predicted[np.arange(len(values)), unknown] - values, scale[unknown])
        for index in range(len(scale)):
            reader.pull_back(gradient[:, index], slope * (unknown == index), 0)
        return value

    return misfit


def mean_square(values: Array, scale: Array | float) -> tuple[float, Array]:
    """Of `values` over `scale`, and its slope in each value."""
    return float(np.square(values / scale).mean()), 2 / len(values) * (values / scale) / scale
