"""The interface through which enclosures and quadrature evaluate a problem at its current approximation."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.broadcasting import filled
from ldnn_cli.collocation.basis.formulas import Harmless
from ldnn_cli.collocation.basis.mesh import Mesh
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import Expr, Sampled, Unknown

# Each variable's values. Arrays are (rows, 1), or (rows, nodes) for the innermost one.
Sites = Mapping[str, Anchored]


@dataclass(frozen=True)
class Piecewise:
    """An unknown or a sampled function as pieces on which it is smooth, each with bounds on its values."""

    mesh: Mesh
    low: Array  # an axis for each variable
    high: Array
    waves: Array  # on each piece, an estimate of its steepest slope times the piece's length, over its range


class Evaluator(Protocol):
    """The evaluation of expressions at given sites, as `operators.sampler.Sampler` implements it."""

    @property
    def mesh(self) -> Mesh: ...
    def value(self, tree: Expr, sites: Sites) -> Array: ...
    def exact(self, tree: Expr, sites: Sites) -> Anchored: ...
    def with_rounding(
        self, tree: Expr, sites: Sites, harmless: Harmless | None = None
    ) -> tuple[Array, Array]: ...
    def knots(self, owner: int | str) -> Anchored: ...
    def singular_points(self, owner: int | str) -> Anchored | None: ...
    def nudged(self, share: float) -> "Evaluator": ...
    def smoothed(self) -> "Evaluator": ...
    def piecewise(self, node: Unknown | Sampled) -> Piecewise: ...
    def check_time(self) -> None: ...


def take(sites: Sites, rows: Array | slice) -> dict[str, Anchored]:
    """Return the given rows of each variable's values."""
    return {name: point.each(lambda part: part[rows]) for name, point in sites.items()}


def spread(point: Anchored, rows: int) -> Anchored:
    """Return the point settled, with its anchor and any array offset broadcast to (rows, k)."""
    point = point.settled()
    shape = (rows, (point.shape or (1,))[-1])
    return Anchored(filled(point.anchor, shape), point.offset).each(lambda part: filled(part, shape))
