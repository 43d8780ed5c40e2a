"""What the slabs of one pass have found wanting in the pieces across."""

from dataclasses import dataclass, field

import numpy as np

from ldnn_cli.basis.mesh import Axis
from ldnn_cli.expression.numeric import Array
from ldnn_cli.planning.planner import Cause, Stop
from ldnn_cli.planning.spectrum import Spectrum
from ldnn_cli.planning.subdivision import Rough
from ldnn_cli.verification.estimate import Check
from ldnn_cli.verification.half_line import Beyond


@dataclass
class CrossNeeds:
    rough: dict[tuple[int, int], Spectrum] = field(default_factory=dict)  # the worst of each piece
    cuts: Array = field(default_factory=lambda: np.zeros(0))  # of the first slab that had any
    drift: float = 0.0  # what a half-line's last piece leaves out
    beyond: Beyond | None = None

    @property
    def defect(self) -> float:
        return max((own.defect for own in self.rough.values()), default=0.0)

    def note(self, rough: Rough, check: Check, drift: float) -> None:
        for key, own in rough.items():
            self.rough[key] = max(own, self.rough.get(key, own), key=lambda each: each.defect)
        self.cuts = self.cuts if len(self.cuts) or not rough else check.cuts[1]
        if drift > self.drift:
            self.drift, self.beyond = drift, check.beyond

    def stop(self, cause: Cause, cross: Axis) -> Stop:
        """At the troubled end of the worst piece, or else at its middle."""
        if not self.rough:
            return Stop(cause)
        (_, piece), spectrum = max(self.rough.items(), key=lambda item: item[1].defect)
        ends = [sum(cross.edge(piece + side)) for side in (0, 1)]
        troubled = [end for end, trouble in zip(ends, spectrum.troubled_ends(), strict=True) if trouble]
        return Stop(cause, troubled[0] if troubled else sum(ends) / 2, axis=1)
