"""Cubic B-splines as Legendre series on pieces. With no negative coefficient, one is nowhere negative."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ldnn_cli.collocation.basis.legendre import gauss, projection
from ldnn_cli.collocation.basis.mesh import Axis
from ldnn_cli.expression.numeric import Array

TERMS = 4


@dataclass(frozen=True)
class Splines:
    edges: Array

    @cached_property
    def axis(self) -> Axis:
        return Axis.of((edge, 0.0) for edge in self.edges)

    def at(self, x: Array, order: int = 0) -> Array:
        """(points, splines)"""
        from scipy.interpolate import BSpline  # slow to import

        knots = np.pad(self.edges, TERMS - 1, mode="edge")
        return np.asarray(BSpline(knots, np.eye(len(knots) - TERMS), TERMS - 1)(x, order))

    @cached_property
    def _nodes(self) -> Array:
        return np.asarray(
            (self.edges[:-1, None] + np.diff(self.edges)[:, None] * (gauss(TERMS)[0] + 1) / 2).ravel()
        )

    @cached_property
    def series(self) -> Array:
        """(pieces, terms, splines)"""
        return np.asarray(projection(TERMS) @ self.at(self._nodes).reshape(len(self.axis), TERMS, -1))

    def mean_square(self, order: int) -> Array:
        """A triangle L for which |L z|**2 is the mean square of this derivative over the domain."""
        shares = np.outer(np.diff(self.edges) / np.ptp(self.edges), gauss(TERMS)[1] / 2).ravel()
        return np.asarray(np.linalg.qr(np.sqrt(shares)[:, None] * self.at(self._nodes, order), mode="r"))
