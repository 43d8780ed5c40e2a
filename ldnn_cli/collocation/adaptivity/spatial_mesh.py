"""The spatial mesh of a march in two variables, which is the same for all steps of one pass.

"Across" means along this mesh, and "along" means in the direction of evolution. A slab is one step in time
with all the pieces across.
"""

import math
from collections.abc import Container, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ldnn_cli.collocation.adaptivity.decay import GOOD_START, WIDTHS, Decay
from ldnn_cli.collocation.adaptivity.hp_refinement import Rough
from ldnn_cli.collocation.adaptivity.planner import Cause, Stop
from ldnn_cli.collocation.adaptivity.step_control import pieces_needed
from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.approximation import Space
from ldnn_cli.collocation.basis.broadcasting import filled
from ldnn_cli.collocation.basis.field import relative, term_count
from ldnn_cli.collocation.basis.legendre import gauss, projection
from ldnn_cli.collocation.basis.mesh import Axis, Edge, Piece, axis_of, moved, pieces_of
from ldnn_cli.collocation.estimate.estimate import Check
from ldnn_cli.collocation.estimate.infinite_domain import Beyond
from ldnn_cli.collocation.newton.window import too_large, work
from ldnn_cli.collocation.operators.corners import Incompatibility, incompatibilities
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.collocation.operators.sampler import bare_sampler
from ldnn_cli.expression.calculus import explicit
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import Integral, contains

# ------------------------------------------------------------------------------------------------------------
# Refinement between two passes.

WIDTHS_ACROSS = WIDTHS[2][3:]  # more pieces of fewer terms would resolve less within the same limit
_MOST_PARTS = 3  # that a piece is cut into; beyond that its coefficients tell little
# The powers of the distance that a solution typically has beside a kink in its data, and at a corner.
_POWER_AT_A_KINK, _POWER_AT_A_CORNER = 1.0, 2.0
_DIGITS_ON_AN_ELEMENT = 0.7  # of those aimed at; the others are given, as the singular part is small
_MOST_ELEMENTS = 6
_WORTH_A_PASS = 20.0  # the least gain
_LOOSER = 5.0  # the factor by which an aim gives way until the pieces for it fit
_LOOSEST_AIM = 1e-3  # that sets an element's length, which would otherwise grow without bound


class SpatialRefinement:
    """What the slabs of one pass have found lacking in the spatial mesh, and the mesh that would
    supply it.
    """

    def __init__(self, spatial_mesh: Axis) -> None:
        # The worst of each piece that missed.
        self.spatial_mesh, self.rough = spatial_mesh, dict[int, Decay]()
        # The largest relative coefficient of each piece and degree.
        self._sizes = np.zeros((len(spatial_mesh), 0))
        self._cuts: Array = np.zeros(0)  # beside the features of the first slab that had any
        self.coarse: list[int] = []  # the pieces that may lack a growing mode
        self._width = 0  # of the last slab
        self.drift = 0.0  # what a half-line's last piece leaves out
        self.beyond: Beyond | None = None

    @property
    def truncation(self) -> float:
        """The largest spatial truncation indicator of any slab."""
        return max((decay.truncation for decay in self.rough.values()), default=0.0)

    def note(self, rough: Rough, check: Check, error_scale: Array, drift: float, width: int) -> None:
        """Record the pieces of a slab that missed the aim, its coefficients, and what truncating a half-line
        left out.
        """
        self._width = width
        for (_, piece), decay in rough.items():
            self.rough[piece] = max(decay, self.rough.get(piece, decay), key=lambda each: each.truncation)
        terms = term_count(check.reference, 2)
        shares = relative(np.abs(check.reference), error_scale[:, None])
        sizes = shares.reshape(len(shares), -1, terms).max(axis=1)
        self._sizes = np.maximum(np.pad(self._sizes, ((0, 0), (0, terms - self._sizes.shape[1]))), sizes)
        self._cuts = self._cuts if len(self._cuts) or not (rough or self.coarse) else check.cuts[1]
        if drift > self.drift:
            self.drift, self.beyond = drift, check.beyond

    def stop(self, cause: Cause) -> Stop:
        """Return a stop at the singular end of the worst piece, or else at its middle."""
        if not self.rough:
            return Stop(cause)
        piece, decay = max(self.rough.items(), key=lambda item: item[1].truncation)
        ends = [sum(self.spatial_mesh.edge(piece + side)) for side in (0, 1)]
        troubled = [end for end, trouble in zip(ends, decay.troubled_ends(), strict=True) if trouble]
        return Stop(cause, troubled[0] if troubled else sum(ends) / 2, axis=1)

    def supplied(
        self, space: Space, aim: float, breakpoints: Container[Edge], spare: int, few_nodes: bool
    ) -> tuple[Axis, Space] | None:
        """The cheapest pieces and width for this aim, or the nearest that leaves room for `spare` more.

        None if that would gain too little.
        """
        # More room lets a smooth solution converge, but would only make a singular one fail more slowly.
        roomy = (
            few_nodes
            and self.truncation < GOOD_START
            and not any(decay.is_a_layer and any(decay.troubled_ends()) for decay in self.rough.values())
        )
        while True:
            choices = []
            for wider in (replace(space, width=width) for width in sorted({*WIDTHS_ACROSS, space.width})):
                pieces = [
                    part
                    for index in range(len(self.spatial_mesh))
                    for part in self._parts(index, wider.width, aim, breakpoints)
                ]
                if not too_large(wider, len(pieces) + spare, roomy):
                    choices.append((axis_of(pieces), wider))
            if choices:
                return min(choices, key=lambda pair: work(pair[1], len(pair[0])) / pair[1].width)
            if (aim := aim * _LOOSER) > max(self.truncation / _WORTH_A_PASS, self.drift):
                return None

    def _parts(self, index: int, width: int, aim: float, breakpoints: Container[Edge]) -> list[Piece]:
        """Return the pieces of this width that should replace one piece to meet the aim."""
        piece, decay = pieces_of(self.spatial_mesh)[index], self.rough.get(index)
        if index not in self.coarse and (decay is None or decay.truncation <= aim):
            used = int(np.flatnonzero(self._sizes[index] > aim).max(initial=0)) + 1
            return piece.divided(pieces_needed(min(used, self._width), width))
        if len(cuts := self._cuts[(self._cuts > sum(piece.left)) & (self._cuts < sum(piece.right))]):
            return piece.cut((float(cut), 0.0) for cut in cuts)
        if decay is None or index in self.coarse:
            return piece.divided(_MOST_PARTS)
        left, right = decay.troubled_ends()
        ends = left and piece.left in breakpoints, right and piece.right in breakpoints
        if any(ends) and decay.is_a_layer:
            inner = (ends[0] and index > 0) or (ends[1] and index < len(self.spatial_mesh) - 1)
            depth = math.log(decay.truncation / aim) / (_POWER_AT_A_KINK if inner else _POWER_AT_A_CORNER)
            # In the logarithm of the distance, a spreading layer is analytic within pi/4 of the real line.
            element = (
                math.pi / 2 / math.sinh(_DIGITS_ON_AN_ELEMENT * math.log(1 / min(aim, _LOOSEST_AIM)) / width)
            )
            return list(graded(piece, ends, depth, element))
        count = min(pieces_needed(decay.width_for(aim), width), _MOST_PARTS)
        shares = np.arange(1, count) / count
        shares = (
            shares if left == right or piece.singular_point else shares**2 if left else 1 - (1 - shares) ** 2
        )
        return piece.cut(map(piece.at, shares.tolist()))


def graded(piece: Piece, ends: tuple[bool, bool], depth: float, element: float) -> Iterator[Piece]:
    """Grade a piece geometrically toward the chosen ends, down to `depth` e-folds, with elements of at most
    `element` e-folds.
    """
    if all(ends):
        for half, end in zip(piece.divided(2), ((True, False), (False, True)), strict=False):
            yield from graded(half, end, depth - math.log(2), element)
    elif any(ends):
        (singular_point, direction), depth = (
            (piece.left, 1) if ends[0] else (piece.right, -1),
            max(depth, 1.0),
        )
        folds = np.linspace(
            0, min(depth, _MOST_ELEMENTS * element), min(math.ceil(depth / element), _MOST_ELEMENTS) + 1
        )
        cuts = [
            moved(singular_point, direction * piece.length * math.exp(-fold)) for fold in folds[1:].tolist()
        ]
        yield from piece._replace(singular_point=singular_point).cut(cuts[::-direction])
    else:
        yield piece


# ------------------------------------------------------------------------------------------------------------
# The first mesh, which resolves the initial values.

_SAMPLES = 200  # on a piece
_SHARES = 0.85 ** np.arange(40)  # of what is left, which are tried for the next piece
_ROUNDING = 1e-12  # of the values, in the sum of so many coefficients
_ELEMENTS_AT_A_JUMP, _ELEMENT_SPAN = 3, 1.7  # e-folds


def for_the_initial_values(
    lowered: Lowered, spatial_mesh: Axis, breakpoints: Array, space: Space, aim: float
) -> tuple[Axis, Space]:
    """Return the cheapest mesh and width that resolve the initial values, or the given ones if those will do
    or none does.

    Pieces are chosen greedily from the left, each as long as its Legendre tail allows.
    """
    stated = (
        explicit(tree) for tree, held in zip(lowered.conditions, lowered.fixed_axes, strict=True) if held == 0
    )
    trees, sampler = (
        [value for _, value in filter(None, stated) if not contains(value, Integral)],
        bare_sampler(lowered),
    )
    edges, t = np.union1d(spatial_mesh.positions.total()[[0, -1]], breakpoints), gauss(_SAMPLES)[0]

    def series(lefts: Array, rights: Array) -> Array:
        """(values, pieces, degrees), in magnitude."""
        points = lefts[:, None] + (rights - lefts)[:, None] * (t + 1) / 2
        values = [
            filled(sampler.value(tree, {lowered.variables[1]: Anchored(points)}), points.shape)
            for tree in trees
        ]
        return np.asarray(np.abs(np.array(values) @ projection(_SAMPLES).T))

    def cuts(trial: Space) -> list[float] | None:
        found = [edges[0]]
        for edge in edges[1:]:
            while found[-1] < edge and not too_large(trial, len(found)):
                rights = edge - (edge - found[-1]) * (1 - _SHARES)
                misses = series(np.full(len(rights), found[-1]), rights)[..., trial.width :].sum(axis=-1)
                if not (fine := (misses <= allowed).all(axis=0)).any():
                    return None
                found.append(rights[fine.argmax()])
        return found if found[-1] == edges[-1] else None

    if not trees:
        return spatial_mesh, space
    allowed = max(aim, _ROUNDING) * series(edges[:-1], edges[1:]).sum(axis=-1).max(axis=1, keepdims=True)
    spaces = (replace(space, width=width) for width in WIDTHS_ACROSS if width >= space.width)
    choices = [(found, trial) for trial in spaces if (found := cuts(trial))]
    if not choices or min(len(found) for found, _ in choices) == len(edges) == len(spatial_mesh) + 1:
        return spatial_mesh, space
    found, space = min(choices, key=lambda pair: work(pair[1], len(pair[0]) - 1) / pair[1].width)
    return Axis.of((float(point), 0.0) for point in found), space


def initial_jumps(lowered: Lowered, tolerance: float) -> list[Incompatibility]:
    """Return the places at which the initial values jump, or disagree with a boundary value."""
    return [
        found
        for found in incompatibilities(lowered, tolerance)
        if found.in_values and found.point[0] == lowered.domain[0][0]
    ]


def toward_the_jumps(
    jumps: Sequence[Incompatibility], spatial_mesh: Axis, space: Space
) -> tuple[Axis, Space]:
    """Grade the mesh toward each jump, as deeply as the size of a slab allows."""
    places, wide = (
        {(jump.point[1], 0.0) for jump in jumps},
        replace(space, width=max(space.width, WIDTHS_ACROSS[0])),
    )
    for elements in range(_ELEMENTS_AT_A_JUMP if jumps else 0, 0, -1):
        pieces = [
            part
            for piece in pieces_of(spatial_mesh)
            for part in graded(
                piece, (piece.left in places, piece.right in places), elements * _ELEMENT_SPAN, _ELEMENT_SPAN
            )
        ]
        if not too_large(wide, len(pieces)):
            return axis_of(pieces), wide
    return spatial_mesh, space
