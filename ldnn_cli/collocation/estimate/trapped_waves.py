"""A wave equation with conditions all round, and not at a start.

Some standing wave then fits between the edges exactly, or as nearly as one likes, so the problem is ill-posed
although no grid need hold that wave.
"""

import numpy as np

from ldnn_cli.collocation.estimate.linearisation import Linearisation
from ldnn_cli.expression.calculus import partial
from ldnn_cli.expression.tree import Symbol, Unknown, walk


def is_a_trapped_wave(at: Linearisation) -> bool:
    lowered = at.sampler.lowered
    for tree, unknown, grid in zip(lowered.residuals, lowered.governs, at.grids, strict=True):
        if lowered.orders[unknown] == lowered.across[unknown] == 2:
            sites = {
                name: own.at(grid.imposed).at(np.s_[:, None])
                for name, own in zip(lowered.variables, grid.points, strict=True)
            }
            own = tuple(map(Symbol, lowered.variables))
            first, mixed, second, *damping = (
                at.sampler.value(partial(tree, Unknown(lowered.unknowns[unknown], own, *orders)), sites)
                for orders in ((2, 0), (1, 1), (0, 2), (1, 0), (0, 1))
            )
            damped = any(_joins_its_ends(at, axis) and np.all(rate != 0) for axis, rate in enumerate(damping))
            if np.all(mixed**2 > 4 * first * second) and not damped:
                return True
    return False


def _joins_its_ends(at: Linearisation, axis: int) -> bool:
    """As periodic conditions do. Only then does damping keep a wave from fitting."""
    lowered = at.sampler.lowered
    own = (tree for tree, held in zip(lowered.conditions, lowered.held_axes, strict=True) if held == axis)
    return all(len({node.args[axis] for node in walk(tree) if isinstance(node, Unknown)}) > 1 for tree in own)
