"""What the residual at a point that is only checked says about the error."""

from dataclasses import dataclass

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored, join
from ldnn_cli.collocation.basis.legendre import gauss
from ldnn_cli.collocation.estimate.linearisation import Linearisation
from ldnn_cli.collocation.estimate.witnesses import Witnesses
from ldnn_cli.collocation.operators.coefficients import leading_coefficient, leads_locally
from ldnn_cli.collocation.quadrature.landmarks import landmarks
from ldnn_cli.expression.numeric import Array

_CLEAR = 1e-9  # of a piece: nearer its edge, an undefined value may be 0/0 from underflow
_STANDS_OUT = 0.25  # a witness's residual over that of the nearest imposed point, if it has found a feature
_LARGEST_SHARE = 1e200
# From the shallow to the deep witness at a singular point, an error that changes by more than these
# factors goes like a logarithm or worse: first in a value, then in a slope times its distance.
_VALUE_WORSENS, _SLOPE_PERSISTS = 3.0, 0.1
_STIFF = 10.0  # the integrals beside the leading term
_NOISE_OF_A_JUMP = 16.0  # times that of a row
_UNBOUNDED = 1e3


@dataclass(frozen=True)
class Spots:
    charge: Array  # for each row: what the points nearest to it found, as a residual of its own
    findings: Array  # for each witness, the weight of what it saw and the grid did not; NaN if undefined
    singular_at: float | None  # a point toward which the error does not fall
    unbounded: bool  # and grows like a power


def weigh_spots(
    at: Linearisation, witnesses: Witnesses, residual: Array, left: Array, excess: Array, noise: Array
) -> Spots:
    """For each row, `left` is the residual after correction, and `excess` its part above rounding."""
    system, shares = at.system, np.ones(at.system.size)
    lowered, layers = at.sampler.lowered, np.zeros(system.size)
    findings, singular_at, unbounded = np.zeros(len(witnesses.cell)), None, False
    for equation, grid in enumerate(at.grids):
        if not (lowered.orders[lowered.governs[equation]] or lowered.has_partials) and leads_locally(
            lowered, equation
        ):
            # Where a stiff integral begins, it does not yet damp a residual as it does at the nearest node.
            leading, _, others = at.weighted(equation, np.ones(len(grid.role)))
            size = np.abs(leading) + others
            damping = np.nan_to_num(size[grid.nearest] / size, nan=1.0, posinf=1.0)
            shares[system.rows_of(equation)] = np.where(grid.at_an_end, np.maximum(damping, 1.0), 1.0)
            ends, jumps = _jumps(at, equation, size > _STIFF * np.abs(leading))
            rows = system.rows_of(equation).start + ends
            # As a residual at the nearest node, which the window's own integral damps.
            damping = (
                1
                / at.linear.row_weights[system.imposed.cumsum()[system.nearest[rows]] - 1]
                / np.abs(leading[ends])
            )
            layers[system.nearest[rows]] += (jumps - _NOISE_OF_A_JUMP * noise[rows]).clip(min=0) * damping
    for equation, grid in enumerate([*at.grids, *at.edge_grids] if len(findings) else ()):
        rows = np.arange(system.size)[system.rows_of(equation)][grid.witnessing]
        shares[rows] = _shares(at, equation, witnesses, rows) if grid.condition is None else 1.0
        weight = (
            excess[rows]
            * shares[rows]
            * (excess[rows] > _STANDS_OUT * np.abs(residual[system.nearest[rows]]))
        )
        findings = np.maximum(findings, weight / (weight.max() or 1.0))
        findings[np.isnan(residual[rows]) & (witnesses.clearance > _CLEAR)] = np.nan
        if not len(deep := np.flatnonzero(witnesses.deep)):
            continue
        inner, outer = (np.abs(left[rows[own]]) * shares[rows[own]] for own in (deep, deep - 1))
        local = np.abs(at.couplings.local[rows[deep], lowered.governs[equation]])
        if order := lowered.orders[lowered.governs[equation]]:
            leads = local[:, order] > witnesses.lengths[0, deep] * local[:, order - 1] / _SLOPE_PERSISTS
            bad = leads & (inner > _SLOPE_PERSISTS * outer)
        else:
            bad = inner > _VALUE_WORSENS * outer
        # An exponent has its rounding too, which counts with the residual.
        weighted = np.isin(witnesses.points[0].anchor[deep], [own.point for own in lowered.powers])
        if (bad := bad & (excess[rows[deep]] > 0) & ~weighted).any():
            singular_at = float(witnesses.points[0].anchor[deep[bad][0]])
            unbounded = not order and bool((inner > _UNBOUNDED * outer)[bad][0])
    charge, tallest = np.zeros((2, system.size))
    np.add.at(charge, system.nearest, excess * shares)
    np.maximum.at(tallest, system.nearest, excess * np.maximum(shares, 1.0))
    return Spots(np.minimum(charge, tallest) + layers, findings, singular_at, unbounded)


def _jumps(at: Linearisation, equation: int, stiff: Array) -> tuple[Array, Array]:
    """The rows just after an edge, and by how much the residual jumps there.

    Integrals are continuous, so that is an error of the solution itself, however stiffly they damp it later.
    """
    lowered, axis, grid = at.sampler.lowered, at.sampler.mesh[0], at.grids[equation]
    tree, variable = lowered.residuals[equation], lowered.variables[0]
    rows, pieces = np.flatnonzero(grid.at_an_end)[::2], np.arange(at.first, len(axis))
    switched = any(mark.kind == "switch" for mark in landmarks(tree, variable))
    if not (
        lowered.causal
        and not lowered.evolves
        and switched
        and (kept := (pieces > 0) & stiff[grid.nearest[rows]]).any()
    ):
        return rows[:0], np.zeros(0)
    rows, pieces, after = rows[kept], pieces[kept], grid.points[0].at(rows[kept])
    edges = axis.positions.at(pieces)
    before = Anchored(
        edges.anchor, edges.offset - np.minimum(after.beyond(edges), axis.widths[pieces - 1] / 2)
    ).settled()
    values = at.sampler.value(tree, {variable: join([before, after]).settled().at(np.s_[:, None])}).reshape(
        2, -1
    )
    return rows, np.nan_to_num(np.abs(values[1] - values[0]))


def _shares(at: Linearisation, equation: int, witnesses: Witnesses, rows: Array) -> Array:
    """How much a residual at each witness counts, beside the same residual at the nearest imposed point.

    It counts for more where the leading coefficient is smaller. A derivative integrates it, so it counts
    with its length, unless the equation is so stiff that even that length is long. A first-kind equation
    differentiates it, so the narrower it is the more it counts.
    """
    sampler, grid = at.sampler, at.grids[equation]
    lowered, field, nearest = sampler.lowered, sampler.field, at.system.nearest[rows]
    sites = {
        name: point.at(np.s_[:, None]) for name, point in zip(lowered.variables, grid.points, strict=True)
    }
    leading = np.abs(sampler.value(leading_coefficient(lowered, equation), sites)) + np.zeros(
        (len(grid.role), 1)
    )
    weaker = (leading[grid.nearest] / leading)[grid.witnessing, 0]
    weaker = np.clip(np.nan_to_num(weaker, nan=1.0), 1.0, _LARGEST_SHARE)
    unknown, length = lowered.governs[equation], witnesses.lengths[0]
    width, order = at.piece_widths(equation)[grid.witnessing], lowered.orders[unknown]
    if lowered.first_kind[equation] and len(field.mesh) == 1:
        mass = at.couplings.mass.sum(axis=2) @ at.linear.scale
        shorter = np.clip(np.nan_to_num(mass[nearest] / mass[rows], nan=1.0), 1.0, _LARGEST_SHARE)
        narrower = weaker * np.maximum(width / field.terms / length, 1.0)
        for power in lowered.powers:  # toward its point the integral is larger than its length suggests
            distance = np.abs(witnesses.points[0].beyond(Anchored(np.array(power.point))))
            narrower = np.minimum(narrower, weaker * shorter * np.maximum(distance / length, 1.0))
        return np.asarray(np.where(witnesses.at_an_edge, shorter, narrower))
    if len(field.mesh) > 1 or not (order and leads_locally(lowered, equation)):
        return np.asarray(weaker)
    node_length = width * gauss(field.terms)[1][0] / 2
    rates = node_length[:, None] ** -np.arange(at.couplings.local.shape[-1], dtype=float)
    scale = at.linear.scale
    at_node = ((np.abs(at.couplings.local[nearest]) + at.couplings.mass[nearest]) * rates[:, None]).sum(
        axis=2
    ) @ scale
    rates[:, 1:] *= (node_length / length)[:, None]
    at_witness = (np.abs(at.couplings.local[rows, unknown]) * rates).sum(axis=1) * scale[unknown]
    return np.asarray(np.fmin(at_node / at_witness, weaker))
