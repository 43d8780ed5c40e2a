"""Evaluating what holds no unknown, before there is a mesh."""

import math

import numpy as np

from ldnn_cli.collocation.basis.field import Field
from ldnn_cli.collocation.basis.mesh import Axis
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.collocation.operators.sampler import Sampler
from ldnn_cli.collocation.quadrature.rule import Fineness

BARE = Fineness(24)  # for the integrals of known functions
_LEAST_PART = 1e-3  # of its distance from zero, so that a finite part keeps its digits


def bare_sampler(lowered: Lowered, deadline: float = math.inf) -> Sampler:
    """A sampler for expressions that hold no unknown."""
    mesh = [
        Axis.of([(low, 0.0), (high, 0.0)]) for low, high in (finite_part(*ends) for ends in lowered.domain)
    ]
    return Sampler(lowered, Field(mesh, np.zeros((1, len(lowered.unknowns), 1))), BARE, deadline)


def finite_part(low: float, high: float, length: float = 1.0) -> tuple[float, float]:
    centre = low if math.isfinite(low) else high if math.isfinite(high) else 0.0
    length *= max(1.0, _LEAST_PART * abs(centre))
    return low if math.isfinite(low) else centre - length, high if math.isfinite(high) else centre + length
