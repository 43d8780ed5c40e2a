"""Where the next piece of a march should end."""

import math
from collections.abc import Iterable
from dataclasses import replace

from ldnn_cli.basis.mesh import Edge, gap, moved
from ldnn_cli.planning.refinement import SINGULAR_FALL, Spectrum, graded_cuts, separated


class Stepper:
    """Keeps the edges still to be met, and a length for pieces between them."""

    def __init__(self, start: float, edges: Iterable[float], step: float) -> None:
        self.start = self.here = (start, 0.0)
        self.step = step
        # Each edge comes with whether grading sized the piece that ends there.
        self._ahead = [((float(point), 0.0), False) for point in edges]
        self._landmarks = {self.start, *(edge for edge, _ in self._ahead)}
        self._suspected: set[Edge] = set()
        self._graded_misses: list[
            tuple[float, float]
        ] = []  # length and defect, since the last finished piece

    @property
    def finished(self) -> bool:
        return not self._ahead

    def next_edge(self) -> Edge:
        edge, graded = self._ahead[0]
        room = gap(self.here, edge)
        if graded or room <= 1.2 * self.step:
            return edge
        return (separated(self.here, [moved(self.here, min(self.step, room / 2))], edge) or [edge])[0]

    def is_graded(self, right: Edge) -> bool:
        return self._ahead[0] == (right, True)

    def advance(self, right: Edge, step: float) -> None:
        """Move on to `right`, with this length in mind for the next piece."""
        self.here, self.step, self._graded_misses = right, step, []
        if self.is_graded(right) and right in self._landmarks:
            self.step = gap(self.start, right)  # the far side of a singular point is graded afresh
        if self._ahead[0][0] == right:
            self._ahead.pop(0)

    def shorten(self, right: Edge, share: float, keep_end: bool = False) -> bool:
        """Try again with this share of the piece. False if rounding allows none so short.

        With `keep_end` the piece's end stays an edge, which closes in on a rough spot by bisection.
        """
        step = gap(self.here, right) * share
        if step < 1e-13 * gap(self.start, self.here) or not separated(
            self.here, [moved(self.here, step)], right
        ):
            return False
        self.step, self._ahead[0] = step, (self._ahead[0][0], False)
        if keep_end and self._ahead[0][0] != right:
            self._ahead.insert(0, (right, False))
        return True

    def cut(self, right: Edge, cuts: list[Edge]) -> None:
        self.step, self._ahead[0] = gap(self.here, right), (self._ahead[0][0], False)
        self._ahead[:0] = [(edge, False) for edge in cuts]
        self._landmarks.update(cuts)

    def grade(self, right: Edge, spectrum: Spectrum, target: float, width: int) -> bool:
        """Plan pieces that shrink toward an end of this one, if a singular point sits there."""
        at_left, at_right = spectrum.troubled_ends()
        # One just beyond the piece looks the same as one at its edge, so only landmarks count.
        at_left = at_left and self.here in self._landmarks
        # The march will come to the right end again, so that waits for a second sign of trouble.
        at_right, suspect = at_right and right in self._suspected, at_right and right in self._landmarks
        if suspect:
            self._suspected.add(right)
        if spectrum.fall > SINGULAR_FALL or not (at_left or at_right):
            return False
        length = gap(self.here, right)
        if self._graded_misses and length < self._graded_misses[-1][0]:
            before, defect = self._graded_misses[-1]
            spectrum = replace(
                spectrum, power=max(math.log(spectrum.defect / defect) / math.log(length / before), 0.05)
            )
        self._graded_misses.append((length, spectrum.defect))
        most = min(3 ** len(self._graded_misses), 20)
        cuts = graded_cuts(self.here, right, (at_left, at_right), spectrum.grading(target, width, most))
        if cuts:
            self.step, self._ahead[0] = length, (self._ahead[0][0], at_right)
            self._ahead[:0] = [(edge, True) for edge in cuts]
        return bool(cuts)
