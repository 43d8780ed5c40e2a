"""A window is the set of cells that one round of the loop solves together: the next step of a march, or all
cells.
"""

from dataclasses import dataclass

import numpy as np

from ldnn_cli.collocation.basis.approximation import Space
from ldnn_cli.collocation.basis.field import Field, resized
from ldnn_cli.collocation.basis.mesh import Mesh, cells_across
from ldnn_cli.collocation.events.extinction import Extinctions
from ldnn_cli.collocation.events.switches import FrozenSwitches
from ldnn_cli.collocation.operators.far_field import FarField
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.collocation.quadrature.rule import Fineness
from ldnn_cli.expression.numeric import Array
from ldnn_cli.problem.settings import Settings

_MOST_COEFFICIENTS = 8000  # the Jacobian alone then takes 0.5 GB
_MOST_IN_A_PLANE = 5200  # of one unknown, as each row has far more quadrature nodes
_COST_A_ROW = 1.3  # the power of its rows by which a slab was measured to take longer
_SAMPLE_DETAIL = 1e-2  # of the tolerance: smaller wiggles of a sampled function are not searched for
_FEWEST_NODES = 16  # on a panel
_ESTIMATING = {"resolution": 2e-9, "depth": 230.0, "reach": 3.0}  # each unlike training's, and finer


@dataclass(frozen=True)
class Past:
    """The finished pieces of a march, as training and as the error estimate each saw them.

    The two never mix, so an error that training made early on and that has grown since shows as a
    difference between them.
    """

    trained: Array
    reference: Array
    perturbations: Array
    error: float  # the largest so far
    far_trained: FarField | None = None
    far_reference: FarField | None = None


@dataclass(frozen=True)
class Start:
    """Where a study wants a solve to begin, which picks the solution that it finds."""

    field: Field
    width: int
    persistent: bool = True  # if not, the first failure is final
    is_warm: bool = False  # It solves a nearby problem, so Gauss-Newton alone will do.


@dataclass(frozen=True)
class Window:
    """The cells to solve together, which are all those of `mesh` that `past` does not cover, and
    their basis.
    """

    mesh: Mesh
    space: Space
    past: Past | None = None
    warm: Field | None = None  # an earlier network of this run to go on from
    thorough: bool = True  # failing is costly, so try continuation and other starts
    extinctions: Extinctions = ()
    frozen: FrozenSwitches = ()  # for training only

    @property
    def first(self) -> int:
        """The number of finished cells."""
        return len(self.past.trained) if self.past else 0

    @property
    def first_piece(self) -> int:
        """The index of the first unfinished piece along the first variable."""
        return self.first // cells_across(self.mesh)

    def field(self, finished: Array | None, unfinished: Array, terms: int) -> Field:
        """Return the field on the whole mesh with these coefficients, cut or padded to `terms` terms."""
        parts = [resized(part, terms, len(self.mesh)) for part in (finished, unfinished) if part is not None]
        return Field(self.mesh, np.concatenate(parts))


def fineness(lowered: Lowered, settings: Settings, terms: int, estimating: bool) -> Fineness:
    """Return the parameters of the quadrature for the solve, or the finer and different ones for its error
    estimate.
    """
    nodes = settings.quadrature or max(terms + 4, _FEWEST_NODES)
    open_ended = not lowered.bounded
    detail = _SAMPLE_DETAIL * settings.tolerance
    if estimating:
        return Fineness(
            max(terms + 3, nodes + 3), open_ended=open_ended, detail=detail, wary=True, **_ESTIMATING
        )
    return Fineness(nodes, open_ended=open_ended, detail=detail)


def too_large(space: Space, cells: int, few_nodes: bool = False) -> bool:
    """Whether estimating the error of this many cells together would take more than about a gigabyte.

    With `few_nodes` of quadrature, two variables have as much room as one.
    """
    rows = cells * space.estimate_terms**space.variables
    return bool(
        rows * space.unknowns > _MOST_COEFFICIENTS
        or (space.variables > 1 and not few_nodes and rows > _MOST_IN_A_PLANE)
    )


def work(space: Space, cells: int) -> float:
    """About what a window in two variables costs, where the largest costs 1."""
    return float((cells * space.unknowns * space.estimate_terms**2 / _MOST_IN_A_PLANE) ** _COST_A_ROW)
