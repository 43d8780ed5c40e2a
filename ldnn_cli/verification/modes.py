"""Whether the linearised equation is resolved, and not only the solution.

On a piece that is too long for it, a growing mode is damped and an oscillating one is absent, in training
and verification alike. So the equation's own modes are excited, by a unit change in each condition and by
a smooth change in each equation without one, and their last coefficients must be small beside that unit.
A causal equation is let step over modes that only decay or oscillate: `growth.py` looks for the others.
"""

from dataclasses import dataclass

import numpy as np

from ldnn_cli.basis.anchored import Anchored, join
from ldnn_cli.basis.field import tail
from ldnn_cli.basis.interpolation import as_tensor
from ldnn_cli.basis.legendre import along_axes, basis, gauss
from ldnn_cli.expression.numeric import Array
from ldnn_cli.operators.breakpoints import finite_part
from ldnn_cli.operators.collocation import Grid
from ldnn_cli.operators.linearised import Linearised
from ldnn_cli.operators.sampler import Sampler
from ldnn_cli.operators.system import Couplings, System
from ldnn_cli.verification.growth import free_power, frozen_rows, grows
from ldnn_cli.verification.witnesses import Witnesses, cell_scan

_LAST_TERMS = 4
_RESOLVED = 3e-2  # of the unit; an unresolved mode has a tail as large as the unit itself
_RESOLVED_IF_FAINT = 1e-4  # where integrals act on the highest degrees, a smooth change barely excites a mode
_STRONG = 0.5  # integrals weaker than this beside the other terms cannot cancel them
_POINTS_TO_RESOLVE = 3  # for each one that it takes to see a kernel
_ROUNDING = 1e-13  # of a mode's size
_GROWTH_A_TERM = 0.75  # e-folds on a piece; the series then has the growth right to a few per cent
_FASTEST = 1e17  # e-folds on a piece; beyond, the floats of its coordinate cannot tell
_FROZEN_ROWS = 3


@dataclass(frozen=True)
class Modes:
    strain: Array  # (cells, unknowns): a tail over what is allowed, so that above 1 a cell must be refined
    series: Array  # (cells, unknowns, terms) of the mode that strains each the most
    hiding: Array  # (cells,) too long for a growing mode, a strong kernel or the search for features
    free_start: bool = False  # the solution is not unique at the domain's start

    @property
    def unresolved(self) -> Array:
        return np.asarray(self.hiding | (self.strain > 1).any(axis=1) | self.free_start)


@dataclass(frozen=True)
class Linearisation:
    """The verifying system of one window, linearised at the network."""

    sampler: Sampler
    grids: list[Grid]
    system: System
    linear: Linearised
    couplings: Couplings

    @property
    def first(self) -> int:
        return self.system.first


def check_modes(at: Linearisation, witnesses: Witnesses) -> Modes:
    lowered, coefficients = at.sampler.lowered, at.sampler.field.coefficients
    strain, series, hiding = np.zeros(at.linear.shape[:2]), np.zeros(at.linear.shape), witnesses.unsearched
    if not lowered.causal:
        (strain, series), hiding = _excited(at), hiding | _rough_kernels(at)
    elif coefficients.any():  # nothing grows from an exact zero
        hiding = hiding | _outgrown(at)
    # Where an unknown starts at zero, a nonlinearity decides what its linearisation leaves open.
    sizes, start = (
        np.abs(coefficients[0]).sum(axis=1),
        coefficients[0] @ (-1.0) ** np.arange(coefficients.shape[-1]),
    )
    telling = lowered.linear or (np.abs(start) > _RESOLVED * sizes).all()
    starts_here = not at.first and len(lowered.variables) == 1 and np.isfinite(lowered.domain[0][0])
    one_sided = lowered.causal or not (max(lowered.orders) or any(lowered.first_kind))
    return Modes(strain, series, hiding, bool(telling and starts_here and one_sided and _has_free_start(at)))


def _excited(at: Linearisation) -> tuple[Array, Array]:
    lowered, system, field = at.sampler.lowered, at.system, at.sampler.field
    scale, variables = at.linear.scale.cpu().numpy(), len(field.mesh)
    weights, sizes = at.linear.row_weights.cpu().numpy(), [int(grid.imposed.sum()) for grid in at.grids]
    starts = np.cumsum([0, *sizes])
    # The conditions are the rows that follow the equations.
    rows = starts[-1] + np.arange(sum(lowered.orders))
    changes, allowed = (
        [np.where(np.arange(len(weights)) == row, 1 / weights, 0.0) for row in rows],
        [_RESOLVED] * len(rows),
    )

    def respond(change: Array) -> Array:
        return np.asarray(at.linear.solve(as_tensor(change, system.device)).cpu().numpy() / scale[:, None])

    for equation, (grid, unknown) in enumerate(zip(at.grids, lowered.governs, strict=True)):
        if lowered.orders[unknown] or lowered.first_kind[equation]:
            continue
        own, change = slice(starts[equation], starts[equation + 1]), np.zeros(len(weights))
        local = at.couplings.local[system.rows_of(equation)][grid.imposed, unknown, 0] * scale[unknown]
        change[own] = local * (ripple := np.resize([1.0, -1.0, -1.0, 1.0], len(local)))
        values = along_axes(basis(gauss(field.terms)[0], field.terms), respond(change)[:, unknown], variables)
        faint = (
            np.abs(_in_grid_order(values, [len(axis) for axis in field.mesh], field.terms) - ripple).mean()
            > _STRONG / 2
        )
        change[own] = local * _smooth_function(at.sampler, grid)[grid.imposed]
        changes.append(change)
        allowed.append(_RESOLVED_IF_FAINT if faint else _RESOLVED)
    if not changes:
        return np.zeros(at.linear.shape[:2]), np.zeros(at.linear.shape)
    series = respond(np.array(changes))
    limits = np.maximum(allowed, _ROUNDING * np.abs(series).sum(axis=-1).max(axis=(1, 2)))
    strains = tail(series, field.terms - _LAST_TERMS // variables, variables) / limits[:, None, None]
    worst = strains.argmax(axis=0)[None, ..., None]
    return strains.max(axis=0), np.take_along_axis(series, worst, axis=0)[0]


def _in_grid_order(values: Array, pieces: list[int], terms: int) -> Array:
    """From (cells, nodes) to the order of the rows, in which each variable runs through all its pieces."""
    if len(pieces) == 1:
        return values.ravel()
    return values.reshape(*pieces, terms, terms).transpose(0, 2, 1, 3).ravel()


def _smooth_function(sampler: Sampler, grid: Grid) -> Array:
    """Of size 1, with no symmetry, and level toward infinity."""
    values = np.ones(len(grid.imposed))
    for ends, point in zip(sampler.lowered.domain, grid.points, strict=True):
        low, high = finite_part(*ends)
        values += np.sin(np.arctan((point.total() - low) / (high - low))) / len(grid.points)
    return values


def _weighted(at: Linearisation, equation: int, rate: float) -> list[Array]:
    """An equation's couplings times the unknowns' sizes, for a mode with this rate on each piece."""
    axis, couplings = at.sampler.mesh[0], at.couplings
    rates = rate / axis.widths[axis.locate(at.grids[equation].points[0])]
    weights = at.linear.scale.cpu().numpy()[:, None] * rates[:, None, None] ** np.arange(
        couplings.local.shape[-1]
    )
    return [
        part[at.system.rows_of(equation)] * weights
        for part in (couplings.local, couplings.elsewhere, couplings.mass)
    ]


def _rough_kernels(at: Linearisation) -> Array:
    """The cells on which a kernel is both strong and too steep for the grid, so that it may hide a mode."""
    lowered, field = at.sampler.lowered, at.sampler.field
    rough = np.zeros(at.linear.shape[0], bool)
    for equation, tree in enumerate(lowered.residuals):
        local, _, mass = (np.abs(part).sum(axis=(1, 2)) for part in _weighted(at, equation, field.terms))
        points = at.grids[equation].points
        pieces = [axis.locate(point) for axis, point in zip(field.mesh, points, strict=True)]
        cells = np.ravel_multi_index(pieces, [len(axis) for axis in field.mesh])
        strong = np.bincount(cells, mass > _STRONG * local, len(rough)) > 0
        if strong.any() and not lowered.first_kind[equation]:
            # An unknown that is zero would hide its kernel.
            scan = cell_scan(
                at.sampler.off_zero(), 0, field.terms // _POINTS_TO_RESOLVE, first_cut_only=True, outline=True
            )
            scan.search_integrals(tree)
            rough |= strong & (scan.cut | scan.exhausted)
    return rough


def _outgrown(at: Linearisation) -> Array:
    """For each cell of a causal problem, whether a mode grows faster than it can follow."""
    lowered, axis = at.sampler.lowered, at.sampler.mesh[0]
    pieces, growth, chosen = np.arange(at.first, len(axis)), _GROWTH_A_TERM * at.sampler.field.terms, []
    for equation, (grid, unknown) in enumerate(zip(at.grids, lowered.governs, strict=True)):
        local, integral, mass = _weighted(at, equation, growth)
        leading = local[:, unknown, lowered.orders[unknown]]
        others = np.abs(local).sum(axis=(1, 2)) + mass.sum(axis=(1, 2)) - np.abs(leading)
        if (others < np.abs(leading)).all():  # then the leading term rules at every faster rate too
            continue
        # The rows where each term is at its extremes beside the leading one, witnesses among them.
        ratios = np.nan_to_num(np.hstack([local, integral]).reshape(len(leading), -1) / leading[:, None])
        ratios = np.where(grid.at_an_end[:, None], np.nan, ratios[:, np.ptp(ratios, axis=0) > 0])
        extremes = np.union1d(np.nanargmax(ratios, axis=0), np.nanargmin(ratios, axis=0))
        chosen.append(grid.points[0].at(extremes))
    if not chosen:
        return np.zeros(len(pieces), bool)
    spaced = axis.points(np.repeat(pieces, _FROZEN_ROWS), np.tile(gauss(_FROZEN_ROWS)[0], len(pieces)))
    points = join([*chosen, spaced])
    piece, found = axis.locate(points), np.zeros(len(axis), bool)
    # A power of the distance from the start grows on every scale, and is for `_has_free_start` to judge.
    spans = np.minimum(axis.widths[piece], points.beyond(Anchored(*axis.edge(0))))
    for reads, own, span in zip(frozen_rows(at.sampler, points, at.system.device), piece, spans, strict=True):
        found[own] = found[own] or grows(reads, growth / span, span / _FASTEST, lowered)
    return found[at.first :]


def _has_free_start(at: Linearisation) -> bool:
    """Whether the leading coefficient vanishes at the start so that a power of x can be added at will."""
    lowered, axis, order = at.sampler.lowered, at.sampler.mesh[0], max(at.sampler.lowered.orders)
    degenerate = False
    for equation, (grid, unknown) in enumerate(zip(at.grids, lowered.governs, strict=True)):
        rows = at.system.rows_of(equation)
        sizes = np.abs(at.couplings.local[rows]).sum(axis=(1, 2)) + np.abs(at.couplings.mass[rows]).sum(
            axis=(1, 2)
        )
        leading = np.abs(at.couplings.local[rows, unknown, lowered.orders[unknown]])
        end = int(grid.at_an_end.argmax())
        degenerate |= (
            lowered.first_kind[equation]
            or min(leading[end] / leading[0], leading[end] / sizes[end]) < _RESOLVED
        )
    if not degenerate:
        return False
    points = axis.points(np.zeros(2, int), np.array([1e-9, 1e-6]) - 1)
    distances = points.beyond(Anchored(*axis.edge(0)))
    frozen = zip(frozen_rows(at.sampler, points, at.system.device), distances, strict=True)
    near, far = (free_power(reads, distance, order, len(lowered.unknowns)) for reads, distance in frozen)
    return bool(near and far and near / 2 < far < 2 * near)  # a power that moves is an exponential
