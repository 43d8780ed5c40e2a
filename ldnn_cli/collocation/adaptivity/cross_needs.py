"""What the slabs of one pass have found wanting in the pieces across, and the pieces that would supply it."""

import math
from collections.abc import Container, Iterator
from dataclasses import replace

import numpy as np

from ldnn_cli.collocation.adaptivity.planner import Cause, Stop
from ldnn_cli.collocation.adaptivity.spectrum import GOOD_START, WIDTHS, Spectrum
from ldnn_cli.collocation.adaptivity.step_size import pieces_needed
from ldnn_cli.collocation.adaptivity.subdivision import Rough
from ldnn_cli.collocation.basis.approximation import Space
from ldnn_cli.collocation.basis.field import relative, term_count
from ldnn_cli.collocation.basis.mesh import Axis, Edge, moved
from ldnn_cli.collocation.basis.pieces import Piece, axis_of, pieces_of
from ldnn_cli.collocation.estimate.estimate import Check
from ldnn_cli.collocation.estimate.half_line import Beyond
from ldnn_cli.collocation.newton.window import too_large, work
from ldnn_cli.expression.numeric import Array

WIDTHS_ACROSS = WIDTHS[2][3:]  # more pieces of fewer terms would resolve less within the same limit
_MOST_PARTS = 3  # that a piece is cut into; beyond that its coefficients tell little
# The powers of the distance that a solution typically has beside a kink in its data, and at a corner.
_POWER_AT_A_KINK, _POWER_AT_A_CORNER = 1.0, 2.0
_DIGITS_ON_A_RUNG = 0.7  # of those aimed at; the others are given, as the singular part is small
_MOST_RUNGS = 6
_WORTH_A_PASS = 20.0  # the least gain
_LOOSER = 5.0  # the factor by which an aim gives way until the pieces for it fit
_LOOSEST_AIM = 1e-3  # that sets a rung's length, which would otherwise grow without bound


class CrossNeeds:
    def __init__(self, cross: Axis) -> None:
        self.cross, self.rough = cross, dict[int, Spectrum]()  # the worst of each piece that missed
        self._sizes = np.zeros((len(cross), 0))  # the largest relative coefficient of each piece and degree
        self._cuts: Array = np.zeros(0)  # beside the features of the first slab that had any
        self.coarse: list[int] = []  # the pieces that may lack a growing mode
        self._width = 0  # of the last slab
        self.drift = 0.0  # what a half-line's last piece leaves out
        self.beyond: Beyond | None = None

    @property
    def defect(self) -> float:
        return max((own.defect for own in self.rough.values()), default=0.0)

    def note(self, rough: Rough, check: Check, yardstick: Array, drift: float, width: int) -> None:
        self._width = width
        for (_, piece), own in rough.items():
            self.rough[piece] = max(own, self.rough.get(piece, own), key=lambda each: each.defect)
        terms = term_count(check.reference, 2)
        shares = relative(np.abs(check.reference), yardstick[:, None])
        sizes = shares.reshape(len(shares), -1, terms).max(axis=1)
        self._sizes = np.maximum(np.pad(self._sizes, ((0, 0), (0, terms - self._sizes.shape[1]))), sizes)
        self._cuts = self._cuts if len(self._cuts) or not (rough or self.coarse) else check.cuts[1]
        if drift > self.drift:
            self.drift, self.beyond = drift, check.beyond

    def stop(self, cause: Cause) -> Stop:
        """At the troubled end of the worst piece, or else at its middle."""
        if not self.rough:
            return Stop(cause)
        piece, spectrum = max(self.rough.items(), key=lambda item: item[1].defect)
        ends = [sum(self.cross.edge(piece + side)) for side in (0, 1)]
        troubled = [end for end, trouble in zip(ends, spectrum.troubled_ends(), strict=True) if trouble]
        return Stop(cause, troubled[0] if troubled else sum(ends) / 2, axis=1)

    def supplied(
        self, space: Space, aim: float, landmarks: Container[Edge], spare: int, few_nodes: bool
    ) -> tuple[Axis, Space] | None:
        """The cheapest pieces and width for this aim, or the nearest that leaves room for `spare` more.

        None if that would gain too little.
        """
        # More room lets a smooth solution converge, but would only make a singular one fail more slowly.
        roomy = (
            few_nodes
            and self.defect < GOOD_START
            and not any(own.is_a_layer and any(own.troubled_ends()) for own in self.rough.values())
        )
        while True:
            choices = []
            for own in (replace(space, width=width) for width in sorted({*WIDTHS_ACROSS, space.width})):
                pieces = [
                    part
                    for index in range(len(self.cross))
                    for part in self._parts(index, own.width, aim, landmarks)
                ]
                if not too_large(own, len(pieces) + spare, roomy):
                    choices.append((axis_of(pieces), own))
            if choices:
                return min(choices, key=lambda pair: work(pair[1], len(pair[0])) / pair[1].width)
            if (aim := aim * _LOOSER) > max(self.defect / _WORTH_A_PASS, self.drift):
                return None

    def _parts(self, index: int, width: int, aim: float, landmarks: Container[Edge]) -> list[Piece]:
        piece, spectrum = pieces_of(self.cross)[index], self.rough.get(index)
        if index not in self.coarse and (spectrum is None or spectrum.defect <= aim):
            used = int(np.flatnonzero(self._sizes[index] > aim).max(initial=0)) + 1
            return piece.divided(pieces_needed(min(used, self._width), width))
        if len(cuts := self._cuts[(self._cuts > sum(piece.left)) & (self._cuts < sum(piece.right))]):
            return piece.cut((float(cut), 0.0) for cut in cuts)
        if spectrum is None or index in self.coarse:
            return piece.divided(_MOST_PARTS)
        left, right = spectrum.troubled_ends()
        ends = left and piece.left in landmarks, right and piece.right in landmarks
        if any(ends) and spectrum.is_a_layer:
            inner = (ends[0] and index > 0) or (ends[1] and index < len(self.cross) - 1)
            depth = math.log(spectrum.defect / aim) / (_POWER_AT_A_KINK if inner else _POWER_AT_A_CORNER)
            # In the logarithm of the distance, a spreading layer is analytic within pi/4 of the real line.
            rung = math.pi / 2 / math.sinh(_DIGITS_ON_A_RUNG * math.log(1 / min(aim, _LOOSEST_AIM)) / width)
            return list(graded(piece, ends, depth, rung))
        count = min(pieces_needed(spectrum.width_for(aim), width), _MOST_PARTS)
        shares = np.arange(1, count) / count
        shares = shares if left == right or piece.focus else shares**2 if left else 1 - (1 - shares) ** 2
        return piece.cut(map(piece.at, shares.tolist()))


def graded(piece: Piece, ends: tuple[bool, bool], depth: float, rung: float) -> Iterator[Piece]:
    """With even rungs of at most so many e-folds, down to this depth at the chosen ends."""
    if all(ends):
        for half, end in zip(piece.divided(2), ((True, False), (False, True)), strict=False):
            yield from graded(half, end, depth - math.log(2), rung)
    elif any(ends):
        (focus, direction), depth = (piece.left, 1) if ends[0] else (piece.right, -1), max(depth, 1.0)
        folds = np.linspace(0, min(depth, _MOST_RUNGS * rung), min(math.ceil(depth / rung), _MOST_RUNGS) + 1)
        cuts = [moved(focus, direction * piece.length * math.exp(-fold)) for fold in folds[1:].tolist()]
        yield from piece._replace(focus=focus).cut(cuts[::-direction])
    else:
        yield piece
