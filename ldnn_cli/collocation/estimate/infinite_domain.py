"""The error of truncating an infinite domain. The mesh ends where the solution has settled, and beyond it the
solution is continued as a constant along that variable.

The same steps are taken toward each infinite end, in one variable and in two:

1. The solution must have settled on the outer half of the mesh. 2. The residual of the constant continuation
is turned into a change of the solution, at ever larger distances. 3. That change feeds back into the mesh
through the integrals that reach out there.

The equation beyond the mesh is a `Continuation`. In one variable it is solved point by point (`half_line`),
and in two line by line (`half_strip`).
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.field import magnitudes, relative
from ldnn_cli.collocation.basis.legendre import gauss
from ldnn_cli.collocation.basis.mesh import cell_points
from ldnn_cli.collocation.estimate.linearisation import Linearisation
from ldnn_cli.collocation.operators.lowered import centre
from ldnn_cli.collocation.operators.sampler import Sampler
from ldnn_cli.collocation.quadrature.breakpoints import arguments_of_functions, find_roots
from ldnn_cli.expression.calculus import difference
from ldnn_cli.expression.generated_names import temporary
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import Symbol, free_symbols

WORTH_REACHING = 0.1  # A smaller share of the allowed error does not make the mesh reach further.
NEGLIGIBLE = 1e-3  # A feature with a smaller share of the tolerance is not searched for.
_FADING = 1e-2  # of the local terms, or of the integrals themselves if they are the stronger
_SOURCE = temporary("p")  # a point that is read
_FARTHEST_IMAGE = 1e15  # reaches; beyond, the floats cannot hold an image of the pieces


@dataclass(frozen=True)
class Beyond:
    """The error of truncating a half-line, and how much further the mesh should reach."""

    change: Array  # (unknowns,) what holding them constant leaves out
    reaches: tuple[float, float] = (0.0, 0.0)  # toward each end, how far from the centre it first matters
    drifts: tuple[float, float] = (0.0, 0.0)  # the change on the pieces' outer half, over what is allowed
    free_mode: bool = False  # a mode decays out there that no condition holds
    # In two variables: all that lies beyond was looked at, even if the tolerance is missed.
    seen: bool = False


class Continuation(ABC):
    """The equation beyond the mesh, with the solution continued as a constant along the infinite variable.

    `at` is the linearisation of the error estimate, and `sampler` has the corrected solution.
    """

    def __init__(self, at: Linearisation, sampler: Sampler, tolerance: float) -> None:
        self.at, self.sampler, self.tolerance, self.lowered = at, sampler, tolerance, sampler.lowered
        self.axis, self.centre = self.lowered.open_axis, centre(self.lowered)
        self.edges = sampler.mesh[self.axis].positions.total()[[0, -1]] - self.centre  # the two outermost
        self.open_ends = [side for side, end in enumerate(self.lowered.domain[self.axis]) if math.isinf(end)]
        self.scale = at.system.scales(sampler.field.coefficients)

    @property
    def allowed(self) -> Array:
        """The absolute error that each unknown may have."""
        return self.tolerance * self.scale

    @abstractmethod
    def values(self, places: Array) -> Array:
        """Return the unknowns, in the last axis, at these places along the infinite variable."""

    @abstractmethod
    def settled(self, drift: Array) -> tuple[Array, bool]:
        """Return the error that this drift on the outer half implies, and whether to look further out."""

    @abstractmethod
    def changes(self, side: int) -> tuple[Array, Array]:
        """Return distances toward one end, and how far each unknown differs there from its constant value."""

    @abstractmethod
    def with_feedback(self, change: Array, reaches: list[float]) -> Beyond:
        """Complete the estimate with the effect on the mesh of an error `change` beyond it."""


def truncation_error(beyond: Continuation) -> Beyond:
    """Estimate the error of truncating the infinite variable, and how much further the mesh should reach."""
    change, drifts, reaches = np.zeros(len(beyond.scale)), [0.0, 0.0], [0.0, 0.0]
    for side in beyond.open_ends:
        outer = beyond.values(beyond.centre + beyond.edges[side] * np.linspace(0.5, 1, 65))
        # The change on the outer half is tripled, to allow for all that is still to come.
        moved = 3 * np.abs(outer - outer[-1]).reshape(-1, len(change)).max(axis=0)
        change, drifts[side] = np.maximum(change, moved), float(relative(moved, beyond.allowed).max())
    change, settled = beyond.settled(change)
    if not settled:  # The look outward is costly, and waits until then.
        return Beyond(change, drifts=(drifts[0], drifts[1]))
    for side in beyond.open_ends:
        distances, changes = beyond.changes(side)
        if (matters := (changes > WORTH_REACHING * beyond.allowed).any(axis=1)).any():
            reaches[side] = np.abs(distances[matters]).min()
        change = np.maximum(change, 2 * changes.max(axis=0))
    return beyond.with_feedback(change, reaches)


def far_images(sampler: Sampler, reach: float, count: int) -> Array:
    """Return the distances beyond `reach` at which a delayed or shifted argument falls on `count` points of
    each piece.
    """
    lowered, middle = sampler.lowered, centre(sampler.lowered)
    variable, axis = lowered.variables[lowered.open_axis], sampler.mesh[lowered.open_axis]
    sources = cell_points([axis], gauss(count)[0][:, None])[0].total()
    sites, found = {_SOURCE: Anchored(sources[:, None])}, [np.zeros(0)]
    ends = sorted((middle + reach, middle + _FARTHEST_IMAGE * reach))
    low, high = (Anchored(np.full((len(sources), 1), end)) for end in ends)
    for tree in (*lowered.residuals, *lowered.edge_conditions):
        for argument, owner in arguments_of_functions(tree, variable):
            if (
                owner == lowered.open_axis
                and argument != Symbol(variable)
                and free_symbols(argument) == {variable}
            ):
                roots = find_roots(difference(argument, Symbol(_SOURCE)), variable, sites, low, high, sampler)
                found.append(roots.total().ravel())
    places = np.unique(np.concatenate(found))
    return np.asarray(np.abs(places[(places > ends[0]) & (places < ends[1])] - middle))


def last_fading(strength: Array) -> Array:
    """Return the index of the last of some rising distances at which the integrals act more strongly than
    further out, if any.

    `strength`, of shape (distances, equations), is their weight over that of the terms at the row's own
    point.
    """
    later = np.fmin.accumulate(strength[::-1])[::-1]
    return np.flatnonzero((strength - later > _FADING * np.maximum(strength, 1.0)).any(axis=1))[-1:]


def feedback_from_beyond(
    at: Linearisation, edges: Array, change: Array, allowed: Array
) -> tuple[Array, list[float]]:
    """Return how far the unknowns move if their constant values beyond the mesh are off by `change`.

    The second value is, toward each end, the distance out to which that matters, or zero. `edges` are the
    outermost ones, measured from the centre.
    """
    moved, reaches = np.zeros(len(change)), [0.0, 0.0]
    for side in np.flatnonzero(np.isinf(at.sampler.lowered.domain[at.sampler.lowered.open_axis])):
        from_this_side, reaches[side] = _feedback_from(at, edges[side], change, allowed)
        moved += from_this_side
    return moved, reaches


def _feedback_from(at: Linearisation, edge: float, change: Array, allowed: Array) -> tuple[Array, float]:
    lowered, charges = at.sampler.lowered, np.zeros(at.system.size)
    distances, parts = [np.zeros(0)], [np.zeros(0)]
    for evaluation, adjoint in at.system.sensitivities(at.sampler.field.coefficients[at.first :]):
        if evaluation.place is not None and not evaluation.orders[lowered.open_axis]:
            reach = np.broadcast_to((evaluation.place - centre(lowered)) / edge, adjoint.shape)
            size = np.where(reach > 1, np.abs(adjoint) * change[evaluation.unknown], 0.0)
            charges += np.bincount(evaluation.rows, size.sum(axis=1), len(charges))
            distances.append(abs(edge) * reach[size > 0])
            parts.append(size[size > 0])
    if not charges.any():
        return 0 * change, 0.0
    moved = magnitudes(at.linear.solve(charges[at.system.imposed]))
    order = np.argsort(-(distance := np.concatenate(distances)))
    shares = np.concatenate(parts)[order].cumsum() / charges.sum()
    matters = shares * relative(moved, allowed).max() > WORTH_REACHING
    return moved, float(distance[order[matters.argmax()]]) if matters.any() else 0.0
