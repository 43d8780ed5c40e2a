"""Continuity from cell to cell, of each unknown and of its derivatives below the highest."""

from typing import NamedTuple

import numpy as np

from ldnn_cli.collocation.basis.legendre import basis
from ldnn_cli.collocation.basis.mesh import Mesh, cell_pieces, cells_across
from ldnn_cli.collocation.operators.collocation import nodes_along, stable_reading
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.expression.numeric import Array


class Joint(NamedTuple):
    """Rows that each take a weighted sum of one cell's coefficients from that of its neighbour's."""

    unknown: int
    left: Array
    right: Array
    before: Array  # (rows, terms)
    after: Array

    def jumps(self, coefficients: Array) -> Array:
        own = coefficients[:, self.unknown]
        return np.asarray(
            (self.after * own[self.right]).sum(axis=1) - (self.before * own[self.left]).sum(axis=1)
        )


def find_joints(lowered: Lowered, mesh: Mesh, first: int, terms: int) -> list[Joint]:
    """Those of the cells from `first` on. Along an edge they hold where a condition there would."""
    joints = []
    for index, (axis, pieces) in enumerate(zip(mesh, cell_pieces(mesh), strict=True)):
        right = first + np.flatnonzero(pieces[first:])
        left = right - (1 if index else cells_across(mesh))
        for unknown, highest in enumerate(lowered.across if index else lowered.smoothness):
            for order in range(highest if len(right) else 0):
                sides = [
                    axis.at_an_end(pieces[cells], t, terms, order)
                    for cells, t in ((left, 1.0), (right, -1.0))
                ]
                if index:
                    values = basis(nodes_along(lowered, unknown, terms), terms)
                    through = stable_reading(lowered, unknown, 0, terms)
                    values = values if through is None else values @ through
                    sides = [np.einsum("ni,cj->cnij", values, own).reshape(-1, terms**2) for own in sides]
                elif len(mesh) > 1:
                    sides = [
                        np.einsum("ci,nj->cnij", own, np.eye(terms)).reshape(-1, terms**2) for own in sides
                    ]
                cells = (np.repeat(own, len(sides[0]) // len(right)) for own in (left, right))
                joints.append(Joint(unknown, *cells, *sides))
    return joints
