"""The error estimate's finer system on one window, linearised at the network."""

from dataclasses import dataclass

import numpy as np

from ldnn_cli.collocation.basis.legendre import EPS
from ldnn_cli.collocation.operators.collocation import Grid
from ldnn_cli.collocation.operators.linearised import Linearised
from ldnn_cli.collocation.operators.lowered import leads_by_caputo
from ldnn_cli.collocation.operators.nodes import Couplings
from ldnn_cli.collocation.operators.sampler import Sampler
from ldnn_cli.collocation.operators.system import System
from ldnn_cli.expression.numeric import Array

_MARGIN = 2.0


@dataclass(frozen=True)
class Linearisation:
    """The finer system, its factorised Jacobian, and how strongly each row depends on each derivative of each
    unknown.
    """

    sampler: Sampler
    grids: list[Grid]  # of the equations
    edge_grids: list[Grid]  # of the conditions along edges, whose rows follow
    system: System
    linear: Linearised
    couplings: Couplings

    @property
    def first(self) -> int:
        return self.system.first

    def weighted(self, equation: int, rates: Array) -> tuple[Array, Array, Array]:
        """Return, for each row of an equation, its leading term, the other terms, and the summed size of
        those.

        The terms are those for a mode exp(rate x), so that a derivative of order k is weighted with rate^k.
        """
        lowered, couplings = self.sampler.lowered, self.couplings
        unknown, rows = lowered.governs[equation], self.system.rows_of(equation)
        powers = rates[:, None, None] ** np.arange(couplings.local.shape[-1])
        weights = self.linear.scale[:, None] * powers
        local, elsewhere, mass = (
            part[rows] * weights for part in (couplings.local, couplings.elsewhere, couplings.mass)
        )
        leading = local[:, unknown, lowered.orders[unknown]].copy()
        local[:, unknown, lowered.orders[unknown]] = 0.0
        others = np.hstack([local, elsewhere]).reshape(len(rates), -1)
        return leading, others, (np.abs(local) + mass).sum(axis=(1, 2))

    def ruled_by_leading_term(self, equation: int, rates: Array, faded: Array) -> Array:
        """Mark the rows at which the leading term outweighs all others for modes as fast as `rates`, so that
        there is no such mode.

        Where `faded` is true only growing modes count, for which the past fades from the integrals.
        """
        lowered, couplings = self.sampler.lowered, self.couplings
        unknown, rows = lowered.governs[equation], self.system.rows_of(equation)
        weights = self.linear.scale[:, None] * rates[:, None, None] ** np.arange(couplings.local.shape[-1])
        local, mass = np.abs(couplings.local[rows]), couplings.mass[rows]
        # Fading is integrated by a rule that was not made for it.
        sizes = (
            local + np.where(faded[:, None, None], np.minimum(_MARGIN * couplings.faded[rows], mass), mass)
        ) * weights
        lead = np.s_[:, unknown, lowered.orders[unknown]]
        leading = (local * weights)[lead]
        if not leads_by_caputo(lowered, equation):
            return np.asarray(sizes.sum(axis=(1, 2)) - leading < leading)
        # A power kernel of one sign has no modes, and its symbol is about as large as its faded mass.
        one_signed = np.abs(couplings.elsewhere[rows][lead]) > (1 - EPS**0.5) * mass[lead]
        others = sizes.sum(axis=(1, 2)) - sizes[lead]
        return np.asarray(one_signed & (_MARGIN * others < (couplings.faded[rows] * weights)[lead]))

    def piece_widths(self, equation: int) -> Array:
        """Return the local length of the piece at each of an equation's rows, along the first variable."""
        return self.sampler.mesh[0].widths_at(self.grids[equation].points[0])
