"""The sliver between an edge and the point where an unknown really throws the switch that it stands for.

A derivative has the wrong side's value there. No sample falls into it, but its length follows from how far
the switch's function is from zero at the edge, and the flatter that crosses, the longer it is.
"""

from dataclasses import dataclass, replace

import numpy as np

from ldnn_cli.collocation.basis.broadcasting import filled
from ldnn_cli.collocation.basis.field import Field, denoised
from ldnn_cli.collocation.basis.legendre import EPS
from ldnn_cli.collocation.operators.coefficients import leads_locally
from ldnn_cli.collocation.operators.held_switches import thrown_switches
from ldnn_cli.collocation.operators.sampler import Sampler
from ldnn_cli.collocation.operators.system import System
from ldnn_cli.expression.calculus import derivative
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import Expr, signed_terms

_INSIDE = 1 - 1e-9  # in a piece's own coordinate
_LONGEST = 1e-6  # of a piece: a switch further from an edge is for the samples to find
_IN_DOUBT = 10.0  # times its error: so near to zero, the function may have crossed it
_ROUNDINGS = 3.0  # of the function's terms; two of them for the clearance that lowering gives a threshold
_MAGNIFIED = 1e4  # so that a probe shows above the rounding of what it changes


@dataclass(frozen=True)
class Slivers:
    """Jumps that the true solution makes at the joints, for each row of the system."""

    misplaced: Array
    rounding: Array  # of unknown sign
    handed_on: Array  # (probes, rows): as the errors of the finished pieces move the switch


def find_slivers(sampler: Sampler, system: System, probes: Array | None) -> Slivers | None:
    lowered, field, axis = sampler.lowered, sampler.field, sampler.mesh[0]
    functions = [function for function, name in thrown_switches(lowered) if name in lowered.variables]
    right = np.arange(max(system.first, 1), len(axis))
    if not (functions and len(right) and max(lowered.orders)):
        return None
    each = np.array([_delays(sampler, function, right, probes) for function in functions])
    delays = np.take_along_axis(each, np.abs(each).argmax(axis=0)[None], axis=0)[0]
    jumps = np.zeros((len(delays), system.size))
    for equation, unknown in enumerate(lowered.governs):
        if (order := lowered.orders[unknown]) and leads_locally(lowered, equation):
            series = denoised(field.coefficients[:, unknown])
            before, after = (
                (axis.at_an_end(pieces, t, field.terms, order) * series[pieces]).sum(axis=1)
                for pieces, t in ((right - 1, 1.0), (right, -1.0))
            )
            jumps[:, system.last_joint_rows(unknown)] = (before - after) * delays
    return Slivers(jumps[0], jumps[1], jumps[2:]) if jumps.any() else None


def _delays(sampler: Sampler, function: Expr, right: Array, probes: Array | None) -> Array:
    """How far a switch lies beyond the left edge of each of these pieces, or zero if it is elsewhere.

    Further rows hold the rounding of that, and its change under each probe.
    """
    (variable,), field, widths = sampler.lowered.variables, sampler.field, sampler.mesh[0].widths[right - 1]
    points = field.mesh[0].points(right - 1, np.full(len(right), _INSIDE))

    def at(tree: Expr, sampler: Sampler = sampler) -> Array:
        return filled(sampler.value(tree, {variable: points.at(np.s_[:, None])}), (len(right), 1))[:, 0]

    value, rate = at(function), at(derivative(function, variable))
    misses = [
        value + rate * field.mesh[0].positions.at(right).beyond(points),
        _ROUNDINGS * EPS * np.abs([at(term) for _, term in signed_terms(function)]).sum(axis=0),
    ]
    for probe in () if probes is None else probes:
        moved = field.coefficients.copy()
        moved[: len(probe)] += _MAGNIFIED * probe
        misses.append((at(function, replace(sampler, field=Field(field.mesh, moved))) - value) / _MAGNIFIED)
    there = np.abs(misses[0]) < np.maximum(
        _LONGEST * np.abs(rate) * widths, _IN_DOUBT * np.abs(misses[1:]).max(axis=0)
    )
    extent = field.mesh[0].widths.sum()
    return np.where(there, np.nan_to_num(-np.array(misses) / rate).clip(-extent, extent), 0.0)
