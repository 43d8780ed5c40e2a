"""Whether the linearised equation is resolved, and not only the solution.

On a piece that is too long for it, a growing mode is damped and an oscillating one is absent, in training
and verification alike. So the equation's own modes are excited, by a unit change in each condition and by
a smooth change in each equation, and their last coefficients must be small beside that unit.
A causal equation is let step over modes that decay: `growth.py` looks for the others.
"""

from dataclasses import dataclass

import numpy as np

from ldnn_cli.collocation.basis.field import tail
from ldnn_cli.collocation.basis.legendre import along_axes, basis, gauss
from ldnn_cli.collocation.estimate.free_start import has_free_start
from ldnn_cli.collocation.estimate.growth import outgrown
from ldnn_cli.collocation.estimate.linearisation import Linearisation
from ldnn_cli.collocation.estimate.singular_ends import SingularEnd, singular_ends
from ldnn_cli.collocation.estimate.slab_growth import slab_growth
from ldnn_cli.collocation.estimate.trapped_waves import is_a_trapped_wave
from ldnn_cli.collocation.estimate.witnesses import cell_scan
from ldnn_cli.collocation.operators.bare import finite_part
from ldnn_cli.collocation.operators.coefficients import leads_locally, skeleton
from ldnn_cli.collocation.operators.collocation import Grid
from ldnn_cli.collocation.operators.sampler import Sampler
from ldnn_cli.collocation.operators.weighting import damping_of
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import Symbol
from ldnn_cli.problem.powers import powers_of, weight
from ldnn_cli.problem.structure import is_first_kind

_LAST_TERMS = 4
_RESOLVED = 3e-2  # of the unit; an unresolved mode has a tail as large as the unit itself
_RESOLVED_IF_FAINT = 1e-4  # where integrals act on the highest degrees, a smooth change barely excites a mode
_STRONG = 0.5  # terms weaker than this beside the leading one cannot cancel it
_BEYOND_THE_POWERS = 6.0  # for modes so much faster, the terms that make an end singular are not strong
_POINTS_TO_RESOLVE = 3  # for each one that it takes to see a kernel
_ROUNDING = 1e-13  # of a mode's size


@dataclass(frozen=True)
class Modes:
    strain: Array  # (cells, unknowns): a tail over what is allowed, so that above 1 a cell must be refined
    series: Array  # (cells, unknowns, terms) of the mode that strains each the most
    hiding: Array  # (cells,) too long for a growing mode, a strong coefficient or the search for features
    free_start: bool = False  # the solution is not unique at the domain's start
    ill_posed_end: bool = False  # the conditions at a singular end, or around a wave, leave solutions
    unstable: bool = False  # ever finer ripples across grow ever faster
    coarse: Array | None = None  # of the cells that hide something, those that do so across a march

    @property
    def unresolved(self) -> Array:
        return np.asarray(self.hiding | (self.strain > 1).any(axis=1) | self.free_start)


def check_modes(at: Linearisation, unsearched: Array) -> Modes:
    lowered, coefficients = at.sampler.lowered, at.sampler.field.coefficients
    if lowered.evolves:
        growth, strain = slab_growth(at), np.zeros(at.linear.shape[:2])
        moving = bool(coefficients.any())  # nothing grows from an exact zero
        hiding = unsearched | ((growth.too_long | growth.too_coarse) & moving)
        return Modes(
            strain,
            np.zeros(at.linear.shape),
            hiding,
            unstable=growth.unbounded,
            coarse=growth.too_coarse & moving,
        )
    ends = singular_ends(at)
    held = [end for end in ends if not end.surplus]
    (strain, series), hiding = _excited(at, held), unsearched
    if not lowered.causal:
        hiding = hiding | _rough_coefficients(at, held)
    else:
        if coefficients.any():  # nothing grows from an exact zero
            hiding = hiding | outgrown(at, strain.max(axis=1) > 1)
        strain = np.zeros_like(strain)
    # Where an unknown starts at zero, a nonlinearity decides what its linearisation leaves open.
    sizes, start = (
        np.abs(coefficients[0]).sum(axis=1),
        coefficients[0] @ (-1.0) ** np.arange(coefficients.shape[-1]),
    )
    telling = lowered.linear or (np.abs(start) > _RESOLVED * sizes).all()
    starts_here = not at.first and len(lowered.variables) == 1 and np.isfinite(lowered.domain[0][0])
    local = all(leads_locally(lowered, equation) for equation in range(lowered.function_count))
    one_sided = lowered.causal or (local and not (max(lowered.orders) or lowered.cauchy))
    free = bool(telling and starts_here and one_sided and has_free_start(at))
    return Modes(strain, series, hiding, free, any(end.ill_posed for end in ends) or is_a_trapped_wave(at))


def _excited(at: Linearisation, ends: list[SingularEnd]) -> tuple[Array, Array]:
    lowered, system, field = at.sampler.lowered, at.system, at.sampler.field
    scale, variables = at.linear.scale, len(field.mesh)
    weights, sizes = at.linear.row_weights, [int(grid.imposed.sum()) for grid in at.grids]
    starts = np.cumsum([0, *sizes])
    # The conditions, or in a march the joints with the past, are the rows that follow the equations.
    rows = starts[-1] + np.arange(lowered.held_count + lowered.numbers)
    if lowered.has_partials:  # a change in one row along an edge would be a spike
        rows = sum(grid.imposed.sum() for grid in at.edge_grids) + rows[: lowered.numbers]
    if lowered.cauchy and not (max(lowered.orders) or any(power.exponent for power in lowered.powers)):
        rows = rows[:0]  # the answer to any change would be unbounded
    rows = np.delete(rows, [condition for end in ends for condition in end.conditions])
    changes, allowed = (
        [np.where(np.arange(len(weights)) == row, 1 / weights, 0.0) for row in rows],
        [_RESOLVED] * len(rows),
    )

    def respond(change: Array) -> Array:
        return np.asarray(at.linear.solve(change) / scale[:, None])

    for equation, (grid, unknown) in enumerate(zip(at.grids, lowered.governs, strict=True)):
        name = lowered.unknowns[unknown]
        powers = (
            powers_of(lowered.powers, name) if lowered.smoothness[unknown] > lowered.orders[unknown] else []
        )
        may_be_unbounded = (
            lowered.smoothness[unknown] == 1 > lowered.orders[unknown] and lowered.bounded and not powers
        )
        if lowered.first_kind[equation] or may_be_unbounded:
            continue
        equation_rows, change = slice(starts[equation], starts[equation + 1]), np.zeros(len(weights))
        local = at.couplings.local[system.rows_of(equation)][grid.imposed, unknown, 0] * scale[unknown]
        faint = False
        if powers and lowered.orders[unknown]:  # fading toward the ends, as the pole's coefficient may
            local = np.abs(local)
        elif powers:  # smooth in the equation as it was written
            x, sites = Symbol(lowered.variables[0]), {lowered.variables[0]: grid.points[0].at(grid.imposed)}
            factor, damping = (
                at.sampler.value(tree, sites) for tree in (weight(powers, x), damping_of(powers, 0, x))
            )
            local = np.median(np.abs(local) / factor / damping) * damping * np.ones(len(local))
        elif (
            lowered.orders[unknown] and not lowered.causal
        ):  # or a constant would answer it, and excite nothing
            local = np.full(len(local), np.abs(local).mean())
        if not (lowered.causal or lowered.smoothness[unknown] or lowered.across[unknown]):
            change[equation_rows] = local * (ripple := np.resize([1.0, -1.0, -1.0, 1.0], len(local)))
            values = along_axes(
                basis(gauss(field.terms)[0], field.terms), respond(change)[:, unknown], variables
            )
            values = _in_grid_order(values, [len(axis) for axis in field.mesh], field.terms)
            faint = np.abs(values - ripple).mean() > _STRONG / 2
        change[equation_rows] = local * _smooth_function(at.sampler, grid)[grid.imposed]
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
    return values.reshape(*pieces, terms, terms).transpose(1, 3, 0, 2).ravel()


def _smooth_function(sampler: Sampler, grid: Grid) -> Array:
    """Of size 1, with no symmetry, and level toward infinity."""
    values = np.ones(len(grid.imposed))
    for ends, point in zip(sampler.lowered.domain, grid.points, strict=True):
        low, high = finite_part(*ends)
        share = (point.total() - low) / (high - low)
        values += np.sin(2 * np.pi * share + 1 if sampler.lowered.closed else np.arctan(share)) / len(
            grid.points
        )
    return values


def _rough_coefficients(at: Linearisation, ends: list[SingularEnd]) -> Array:
    """The cells on which a coefficient or a kernel is both strong and too steep for the grid."""
    lowered, field = at.sampler.lowered, at.sampler.field
    rough = np.zeros(at.linear.shape[0], bool)
    for equation, (tree, grid) in enumerate(zip(lowered.residuals, at.grids, strict=True)):
        rates = field.terms / at.piece_widths(equation)
        for end in ends:
            distances = np.abs(grid.points[0].beyond(end.point))
            rates = np.maximum(rates, _BEYOND_THE_POWERS * (1 + end.steepest) / distances)
        leading, _, size = at.weighted(equation, rates)
        pieces = [axis.locate(point) for axis, point in zip(field.mesh, grid.points, strict=True)]
        cells = np.ravel_multi_index(pieces, [len(axis) for axis in field.mesh])
        strong = np.bincount(cells, size > _STRONG * np.abs(leading), len(rough)) > 0
        if strong.any() and not is_first_kind(tree, lowered.unknowns[: lowered.function_count]):
            scan = cell_scan(at.sampler, 0, field.terms // _POINTS_TO_RESOLVE, outline=True)
            scan.search(skeleton(tree))
            rough |= strong & (scan.cut | scan.exhausted)
    return rough
