"""The verifying system of one window, linearised at the network."""

from dataclasses import dataclass

import numpy as np

from ldnn_cli.expression.numeric import Array
from ldnn_cli.operators.collocation import Grid
from ldnn_cli.operators.linearised import Linearised
from ldnn_cli.operators.sampler import Sampler
from ldnn_cli.operators.system import Couplings, System


@dataclass(frozen=True)
class Linearisation:
    sampler: Sampler
    grids: list[Grid]
    system: System
    linear: Linearised
    couplings: Couplings

    @property
    def first(self) -> int:
        return self.system.first

    def weighted(self, equation: int, rates: Array) -> tuple[Array, Array, Array]:
        """An equation's leading term, the others, and the size of those, for modes of these rates."""
        lowered, own = self.sampler.lowered, self.couplings
        unknown, rows = lowered.governs[equation], self.system.rows_of(equation)
        powers = rates[:, None, None] ** np.arange(own.local.shape[-1])
        weights = self.linear.scale.cpu().numpy()[:, None] * powers
        local, elsewhere, mass = (part[rows] * weights for part in (own.local, own.elsewhere, own.mass))
        leading = local[:, unknown, lowered.orders[unknown]].copy()
        local[:, unknown, lowered.orders[unknown]] = 0.0
        others = np.hstack([local, elsewhere]).reshape(len(rates), -1)
        return leading, others, (np.abs(local) + mass).sum(axis=(1, 2))

    def piece_widths(self, equation: int) -> Array:
        """For each of an equation's rows, along the first variable."""
        axis = self.sampler.mesh[0]
        return np.asarray(axis.widths[axis.locate(self.grids[equation].points[0])])
