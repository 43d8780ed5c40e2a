"""What a regularised solution keeps beside its network, for its band and its figure."""

from dataclasses import dataclass

import numpy as np

from ldnn_cli.expression.numeric import Array


@dataclass(frozen=True)
class Smoothed:
    points: list[float]
    band: list[list[float]]  # for each unknown, its half-width at those
    samples: list[float]
    data: list[list[float]]  # for each equation, at those
    fit: list[list[float]]
    curve: list[list[float]]  # the misfit and the penalised size, by falling weight
    chosen: list[float]  # and at the weight that was taken

    def band_at(self, points: Array) -> Array:
        """(points, unknowns)"""
        return np.stack([np.interp(points[:, 0], self.points, own) for own in self.band], axis=1)
