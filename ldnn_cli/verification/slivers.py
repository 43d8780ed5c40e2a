"""The sliver between an edge and the point where an unknown really throws the switch that it stands for.

A derivative has the wrong side's value there. No sample falls into it, but its length follows from how far
the switch's function is from zero at the edge, and the flatter that crosses, the longer it is.
"""

from dataclasses import replace

import numpy as np

from ldnn_cli.basis.broadcasting import filled
from ldnn_cli.basis.field import Field
from ldnn_cli.basis.legendre import EPS
from ldnn_cli.expression.calculus import derivative
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import Expr, signed_terms
from ldnn_cli.operators.coefficients import leads_locally
from ldnn_cli.operators.held_switches import thrown_switches
from ldnn_cli.operators.sampler import Sampler
from ldnn_cli.operators.system import System

_INSIDE = 1 - 1e-9  # in a piece's own coordinate
_LONGEST = 1e-6  # of a piece: a switch further from an edge is for the samples to find
_MAGNIFIED = 1e4  # so that a probe shows above the rounding of what it changes


def sliver_charges(sampler: Sampler, system: System, probes: Array | None) -> Array:
    """For each row, by how much a joint may be wrong. `probes` are the errors of the finished pieces."""
    lowered, field, charges = sampler.lowered, sampler.field, np.zeros(system.size)
    axis, functions = field.mesh[0], [f for f, name in thrown_switches(lowered) if name in lowered.variables]
    right = np.arange(max(system.first, 1), len(axis))
    if not (functions and len(right) and max(lowered.orders)):
        return charges
    lengths = np.max([_lengths(sampler, function, right, probes) for function in functions], axis=0)
    for equation, unknown in enumerate(lowered.governs):
        if (order := lowered.orders[unknown]) and leads_locally(lowered, equation):
            before, after = (
                (axis.at_an_end(pieces, t, field.terms, order) * field.coefficients[pieces, unknown]).sum(
                    axis=1
                )
                for pieces, t in ((right - 1, 1.0), (right, -1.0))
            )
            charges[system.last_joint_rows(unknown)] = np.abs(after - before) * lengths
    return charges


def _lengths(sampler: Sampler, function: Expr, right: Array, probes: Array | None) -> Array:
    """At the left edge of each of these pieces, or zero if the switch is not there."""
    (variable,), field = sampler.lowered.variables, sampler.field
    points = field.mesh[0].points(right - 1, np.full(len(right), _INSIDE))

    def at(tree: Expr, sampler: Sampler = sampler) -> Array:
        return filled(sampler.value(tree, {variable: points.at(np.s_[:, None])}), (len(right), 1))[:, 0]

    value, rate = at(function), at(derivative(function, variable))
    miss = np.abs(value + rate * field.mesh[0].positions.at(right).beyond(points))
    if not (there := miss < _LONGEST * np.abs(rate) * field.mesh[0].widths[right - 1]).any():
        return np.zeros(len(right))
    doubts = [EPS * np.abs([at(term) for _, term in signed_terms(function)]).sum(axis=0)]
    for probe in () if probes is None else probes:
        moved = field.coefficients.copy()
        moved[: len(probe)] += _MAGNIFIED * probe
        doubts.append(
            np.abs(at(function, replace(sampler, field=Field(field.mesh, moved))) - value) / _MAGNIFIED
        )
    return np.where(there, (miss + np.max(doubts, axis=0)) / np.abs(rate), 0.0)
