"""A coefficient that oscillates in time can pump a wave, which no frozen equation shows.

However faint such a wave starts it may come to matter, so nearly all that floats hold must be resolved.
"""

from functools import lru_cache

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.broadcasting import filled
from ldnn_cli.collocation.basis.legendre import gauss
from ldnn_cli.collocation.operators.bare import bare_sampler, finite_part
from ldnn_cli.collocation.operators.coefficients import local_coefficients
from ldnn_cli.collocation.operators.lowered import Lowered

_TIMES, _PLACES = 1000, 5
_TURNS = 6  # of a coefficient; fewer cannot pump much
_FLAT = 1e-6  # of its steepest, where rounding may turn it
_FAINTEST = 3e-13  # of the solution
_HORIZON = 100.0  # that is looked at, on a half-line


def pumping(lowered: Lowered, tolerance: float) -> float:
    """The factor by which what is not resolved is taken to grow."""
    has_waves = (
        lowered.evolves and max(lowered.across) and (max(lowered.orders) > 1 or lowered.function_count > 1)
    )
    return max(tolerance / _FAINTEST, 1.0) if has_waves and _oscillates(lowered) else 1.0


@lru_cache(maxsize=8)
def _oscillates(lowered: Lowered) -> bool:
    (start, end), (low, high) = finite_part(*lowered.domain[0], _HORIZON), finite_part(*lowered.domain[1])
    times = start + (end - start) * np.linspace(0, 1, _TIMES)[None] ** 2
    places = low + (high - low) * (gauss(_PLACES)[0][:, None] + 1) / 2
    sampler, sites = (
        bare_sampler(lowered),
        dict(zip(lowered.variables, map(Anchored, (times, places)), strict=True)),
    )
    for factor in (factor for tree in lowered.residuals for factor in local_coefficients(tree)):
        for line in np.diff(filled(sampler.value(factor, sites), (_PLACES, _TIMES))):
            if np.count_nonzero(np.diff(np.sign(line[np.abs(line) > _FLAT * np.abs(line).max()]))) >= _TURNS:
                return True
    return False
