"""A first mesh for a spectrum that shows the places where a mode may be confined.

Such a mode is no error in any other, so verifying those would not reveal it.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from ldnn_cli.collocation.adaptivity.subdivision import divided
from ldnn_cli.collocation.basis.field import Field
from ldnn_cli.collocation.basis.mesh import Axis, Mesh, cell_count
from ldnn_cli.collocation.estimate.witnesses import cell_scan
from ldnn_cli.collocation.newton.context import Context
from ldnn_cli.collocation.newton.window import fineness
from ldnn_cli.collocation.operators.coefficients import skeleton
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.collocation.operators.sampler import Sampler
from ldnn_cli.expression.calculus import partial
from ldnn_cli.expression.tree import Number, Unknown, walk
from ldnn_cli.problem.settings import Settings
from ldnn_cli.studies.eigenproblems.pencil import Pencil

_LAYER = 20.0  # e-folds of a mode on the piece that is cut out for it
_LENIENCE = 2  # times a piece's terms, for the points that a feature must slip between
_MOST_PIECES = 24  # beyond, the matrix is too large to be worth it before any mode is known


def with_features(pencil: Pencil, mesh: Mesh, terms: int, settings: Settings, context: Context) -> Mesh:
    """Cut at the layers that conditions hold, and until no well or peak can hide on a piece."""
    lowered = pencil.terms[0]
    mesh = _cut_at_layers(lowered, mesh) if len(mesh) == 1 else mesh
    # Verification refines a finite domain wherever its first mode shows a feature, so less is asked here.
    points = _LENIENCE * terms if lowered.bounded else terms // 2
    while cell_count(mesh) < _MOST_PIECES:
        field = Field(mesh, np.ones((cell_count(mesh), len(lowered.unknowns), 1)))
        sampler = Sampler(lowered, field, fineness(lowered, settings, terms, False), context.clock.deadline)
        scan = cell_scan(sampler, 0, points, outline=True)
        for tree in (tree for term in pencil.terms for tree in term.residuals):
            scan.search(skeleton(tree))
        if not scan.cut.any():
            break
        mesh = divided(mesh, 2, scan.cut)
    return mesh


def _cut_at_layers(lowered: Lowered, mesh: Mesh) -> Mesh:
    edges = mesh[0].anchors
    cuts = [
        cut
        for point, length in _layers(lowered)
        for cut in (point - _LAYER * length, point + _LAYER * length)
        if edges[0] < cut < edges[-1] and 2 * _LAYER * length < np.abs(edges[edges != point] - point).min()
    ]
    return [Axis.of((edge, 0.0) for edge in np.union1d(edges, cuts))]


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
