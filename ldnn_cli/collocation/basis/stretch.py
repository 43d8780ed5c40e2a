"""The affine map from one domain to another, for points, expressions and fields."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ldnn_cli.collocation.basis.field import Field
from ldnn_cli.collocation.basis.mesh import Axis
from ldnn_cli.expression.calculus import simplify
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import Expr, Number, call
from ldnn_cli.problem.model import Interval


class Stretch(NamedTuple):
    """The affine map between two intervals, exact at their ends."""

    old: Interval
    new: Interval

    @property
    def ratio(self) -> float:
        length = self.old[1] - self.old[0]
        return (self.new[1] - self.new[0]) / length if math.isfinite(length) else 1.0

    @property
    def _origins(self) -> tuple[float, float]:
        return next(
            (pair for pair in zip(self.old, self.new, strict=True) if math.isfinite(pair[0])), (0.0, 0.0)
        )

    def numbers(self, x: Array) -> Array:
        old, new = self._origins
        return np.where(x == self.old[1], self.new[1], new + (x - old) * self.ratio)

    def tree(self, x: Expr) -> Expr:
        if isinstance(x, Number):
            return Number(float(self.numbers(np.array(x.value))))
        old, new = self._origins
        return simplify(call("+", Number(new), call("*", Number(self.ratio), call("+", x, Number(-old)))))


def stretched(field: Field, old: Sequence[Interval], new: Sequence[Interval]) -> Field:
    """Map a field affinely from one domain to another."""
    mesh = [
        Axis(
            stretch.numbers(axis.anchors),
            axis.offsets * stretch.ratio,
            np.array([stretch.numbers(axis.singular_points[0]), axis.singular_points[1] * stretch.ratio]),
        )
        for axis, stretch in zip(field.mesh, map(Stretch, old, new), strict=True)
    ]
    return field if tuple(old) == tuple(new) else Field(mesh, field.coefficients)
