"""A first mesh for a spectrum that shows the places where a mode may be confined.

Such a mode is no error in any other, so verifying those would not reveal it.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from ldnn_cli.basis.field import Field
from ldnn_cli.basis.mesh import Axis, Mesh
from ldnn_cli.expression.calculus import partial
from ldnn_cli.expression.tree import Number, Unknown, walk
from ldnn_cli.operators.coefficients import skeleton
from ldnn_cli.operators.lowered import Lowered
from ldnn_cli.operators.sampler import Sampler
from ldnn_cli.planning.subdivision import divided
from ldnn_cli.problem.settings import Settings
from ldnn_cli.studies.pencil import Pencil
from ldnn_cli.training.log import Log
from ldnn_cli.training.window import fineness
from ldnn_cli.verification.witnesses import cell_scan

_LAYER = 20.0  # e-folds of a mode on the piece that is cut out for it
_MOST_PIECES = 24  # beyond, the matrix is too large to be worth it before any mode is known


def with_features(pencil: Pencil, mesh: Mesh, terms: int, settings: Settings, log: Log) -> Mesh:
    """Cut at the layers that conditions hold, and toward infinity until no well can hide on a piece."""
    lowered = pencil.terms[0]
    if len(mesh) > 1:
        return mesh
    edges = mesh[0].anchors
    cuts = [
        cut
        for point, length in _layers(lowered)
        for cut in (point - _LAYER * length, point + _LAYER * length)
        if edges[0] < cut < edges[-1] and 2 * _LAYER * length < np.abs(edges[edges != point] - point).min()
    ]
    mesh = [Axis.of((edge, 0.0) for edge in np.union1d(edges, cuts))]
    while not lowered.bounded and len(mesh[0]) < _MOST_PIECES:
        field = Field(mesh, np.ones((len(mesh[0]), len(lowered.unknowns), 1)))
        scan = cell_scan(
            Sampler(lowered, field, fineness(lowered, settings, terms, False), log.deadline),
            0,
            terms // 2,
            outline=True,
        )
        for tree in lowered.residuals:
            scan.search(skeleton(tree))
        if not scan.cut.any():
            break
        mesh = divided(mesh, 2, scan.cut)
    return mesh


def _layers(lowered: Lowered) -> Iterator[tuple[float, float]]:
    """Where a condition ties two derivatives, and the length that their coefficients set."""
    for tree in lowered.conditions:
        reads = sorted(
            {node for node in walk(tree) if isinstance(node, Unknown)}, key=lambda read: read.order
        )
        for low, high in itertools.combinations(reads, 2):
            match low.args[0], partial(tree, low), partial(tree, high):
                case Number(point), Number(a), Number(b) if (
                    low.args == high.args and low.order < high.order and a * b
                ):
                    yield point, abs(b / a) ** (1 / (high.order - low.order))
