"""Whether the linearised equation is resolved, and not only the solution.

On a piece that is too long for it, a growing mode is damped and an oscillating one is absent, in training and
in the error estimate alike. So the equation's own modes are excited, by a unit change in each condition and
by a smooth change in each equation, and their last coefficients must be small beside that unit. A causal
equation is let step over modes that decay: `symbol.outgrown` looks for the others.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import Polynomial

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.field import tail
from ldnn_cli.collocation.basis.legendre import along_axes, basis, gauss
from ldnn_cli.collocation.estimate.linearisation import Linearisation
from ldnn_cli.collocation.estimate.off_grid import cell_scan
from ldnn_cli.collocation.estimate.slab_growth import slab_growth
from ldnn_cli.collocation.estimate.symbol import Evaluations, frozen_rows, outgrown, turning
from ldnn_cli.collocation.operators.collocation import Grid
from ldnn_cli.collocation.operators.lowered import Lowered, leads_locally, skeleton
from ldnn_cli.collocation.operators.sampler import Sampler, finite_part
from ldnn_cli.collocation.operators.singular_weights import damping_of, weight, weights_on
from ldnn_cli.expression.calculus import partial
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import Number, Symbol, Unknown, map_unknowns, walk
from ldnn_cli.problem.structure import is_first_kind

# ------------------------------------------------------------------------------------------------------------
# Whether a power of the distance can be added to the solution at the domain's start.

_DEGENERATE = 0.1  # the other terms beside the leading one, at the very start
_POWERS = np.geomspace(1e-3, 300.0, 64)
_LARGEST_COMPLEX_POWER = 20.0  # that a quadrature panel still integrates
_NEAR_THE_START = np.array([1e-10, 1e-6])  # in the first piece's coordinate; a free power shows at both
_NOT_AHEAD = 1 + 1e-9  # of the row's distance, allowing for rounding
_UP, _ROUND = 8, 2  # units of the path up the imaginary axis, and then round to the real one


def has_free_start(at: Linearisation) -> bool:
    """Whether the leading term is so weak at the start that a power of x can be added at will."""
    lowered, axis = at.sampler.lowered, at.sampler.mesh[0]
    start, degenerate = Anchored(*axis.edge(0)), False
    for equation, grid in enumerate(at.grids):
        leading, _, size = at.weighted(equation, 1 / grid.points[0].beyond(start))
        end = grid.at_an_end.argmax()
        degenerate |= size[end] > _DEGENERATE * abs(leading[end])
    if not degenerate:
        return False
    points = axis.points(np.zeros(2, int), _NEAR_THE_START - 1)
    frozen = zip(frozen_rows(at.sampler, points), points.beyond(start), strict=True)
    # The quadrature follows complex powers only roughly, which will not do where an integral leads.
    local = all(leads_locally(lowered, equation) for equation in range(len(at.grids)))
    return all(
        _has_free_power(evaluations, distance, max(lowered.orders), local) for evaluations, distance in frozen
    )


def _has_free_power(evaluations: Evaluations, distance: float, order: int, complex_too: bool) -> bool:
    """Whether some (x - start)**p solves the equation frozen at this distance from the start.

    Powers up to order - 1 are held by the conditions. Any with a larger real part is free.
    """
    held, place = max(order - 1, 0), 1 - (evaluations.lag + evaluations.width / 2) / distance
    evaluations, place = evaluations.pick(near := (place > 0) & (place < _NOT_AHEAD)), place[near]

    def phases(p: Array) -> Array:
        p = held + p[:, None]
        factors = [np.where(evaluations.order > k, (p - k) / distance, 1.0) for k in range(max(order, 1))]
        return evaluations.determinants(
            evaluations.weight * np.prod(factors, axis=0) * place ** (p - evaluations.order)
        )

    def half_circle(along: Array) -> Array:
        radius = _LARGEST_COMPLEX_POWER * np.minimum(along / _UP, 1.0) ** 2
        return phases(
            _POWERS[0] + 1j * radius * np.exp(-0.5j * np.pi / _ROUND * np.maximum(along - _UP, 0.0))
        )

    signs = phases(_POWERS)
    if (signs[1:] * signs[:-1] < 0).any():
        return True
    return complex_too and abs(turning(half_circle, _UP + _ROUND) or 0.0) > np.pi / 2


# ------------------------------------------------------------------------------------------------------------
# Ends at which a differential equation is singular, as a radial one is at the centre.
#
# There the solutions behave like powers of the distance, the roots of the indicial polynomial. A condition
# such as y'(0) = 0 only shuts out the singular powers. No solution answers a change in it, and none need.

_INSIDE = 1e-10  # of a piece: how near the end the coefficients are read
_SAME_POWER = 1e-3  # a double root moves by the square root of what is left of the regular terms
_NEGLIGIBLE = 1e-4  # beside the leading term
_NO_LENGTH = 1e-4  # of the longest piece
_BESIDE_THE_TIP = (100.0, 3000.0)  # of its length
_STEADY = 10.0  # times its change between two such points; even the power 0.1 stays below 4
_DISCERNIBLE = 1e-8  # of a condition's terms


@dataclass(frozen=True)
class SingularEnd:
    point: Anchored
    conditions: list[int]
    steepest: float  # the largest of the powers in magnitude
    surplus: int  # of the solutions that the conditions leave, over those at a regular end
    contradicted: bool  # a condition asks for another value than the equation sets

    @property
    def ill_posed(self) -> bool:
        return self.surplus > 0 or self.contradicted


def singular_ends(at: Linearisation) -> list[SingularEnd]:
    """Return the ends at which the equation has a regular singular point, with the exponents of Frobenius'
    method there.

    An end is left out unless each singular equation can be judged by itself.
    """
    lowered, axis = at.sampler.lowered, at.sampler.mesh[0]
    if lowered.causal or len(lowered.variables) > 1 or not max(lowered.orders):
        return []
    ends = []
    for side, end in zip((0, -1), lowered.domain[0], strict=True):
        edge, inward = Anchored(*axis.edge(side)), -1.0 if side else 1.0
        if not (np.isfinite(end) and _is_degenerate(at, edge) and (held := _conditions_at(lowered, end))):
            continue
        point = axis.points(np.array([side % len(axis)]), np.array([inward * (_INSIDE - 1)]))
        (evaluations,) = frozen_rows(at.sampler, point)
        found = [_powers(lowered, evaluations, k, point.beyond(edge).item()) for k in range(len(at.grids))]
        if len(powers := [roots for roots in found if roots is not None]) < len(found):
            continue
        rows, surpluses, contradicted = list[int](), [], False
        for unknown, exponents in zip(lowered.governs, powers, strict=True):
            order, mine = lowered.orders[unknown], held.get(lowered.unknowns[unknown], {})
            if mine and not np.allclose(np.sort(exponents), np.arange(order), atol=_SAME_POWER):
                rows += mine
                surpluses.append(_left_by(exponents, [*mine.values()]) - order + len(mine))
                contradicted |= any(
                    _leaps(at, row, side) for row, k in mine.items() if not _has(exponents, k)
                )
        if rows:
            steepest = max(float(np.abs(exponents).max(initial=0.0)) for exponents in powers)
            ends.append(SingularEnd(edge, rows, steepest, max(surpluses) or min(surpluses), contradicted))
    return ends


def _is_degenerate(at: Linearisation, edge: Anchored) -> bool:
    """Return whether the lower derivatives keep up with the leading one, however near the edge."""
    for equation, grid in enumerate(at.grids):
        distances = np.abs(grid.points[0].beyond(edge))
        leading, _, size = at.weighted(equation, 1 / distances)
        nearest = np.where(grid.at_an_end, distances, np.inf).argmin()
        if size[nearest] > _SAME_POWER * abs(leading[nearest]):
            return True
    return False


def _leaps(at: Linearisation, condition: int, side: int) -> bool:
    """Whether a condition holds only on a tip of no length, and misses by a steady amount beside it."""
    lowered, axis = at.sampler.lowered, at.sampler.mesh[0]
    tip, longest, (anchor, offset) = axis.widths[side], axis.widths.max(), axis.edge(side)
    if tip > _NO_LENGTH * longest:
        return False
    pairs = np.append(tip * np.array(_BESIDE_THE_TIP), np.geomspace(tip, longest, 4)[1:3])
    points = Anchored(np.full((len(pairs), 1), anchor), offset + pairs[:, None] * (-1 if side else 1))
    variable = lowered.variables[0]
    tree = map_unknowns(
        lowered.conditions[condition], lambda evaluation: replace(evaluation, args=(Symbol(variable),))
    )
    misses, rounding = at.sampler.with_rounding(tree, {variable: points})
    near, far = misses.reshape(2, 2).T
    steady = np.abs(far) > _STEADY * np.abs(far - near)
    return bool((steady & (np.abs(far) > _DISCERNIBLE * np.max(rounding))).any())


def _has(powers: Array, whole: int) -> bool:
    return bool((np.abs(powers - whole) < _SAME_POWER).any())


def _conditions_at(lowered: Lowered, end: float) -> dict[str, dict[int, int]]:
    """Return, for each unknown, the conditions at this end that hold nothing else, with the highest
    derivative in each.
    """
    found: dict[str, dict[int, int]] = {}
    functions = lowered.unknowns[: lowered.function_count]
    for index, tree in enumerate(lowered.conditions):
        evaluations = [node for node in walk(tree) if isinstance(node, Unknown) and node.name in functions]
        if len({evaluation.name for evaluation in evaluations}) == 1 and all(
            evaluation.args == (Number(end),) for evaluation in evaluations
        ):
            found.setdefault(evaluations[0].name, {})[index] = max(
                evaluation.order for evaluation in evaluations
            )
    return found


def _powers(lowered: Lowered, evaluations: Evaluations, equation: int, distance: float) -> Array | None:
    """Return the roots of an equation's indicial polynomial, or None unless its own unknown at the point
    outweighs all else in it.
    """
    unknown = lowered.governs[equation]
    evaluations = evaluations.pick(evaluations.entry // evaluations.unknowns == equation)
    local = (
        (evaluations.entry % evaluations.unknowns == unknown)
        & (evaluations.lag == 0)
        & (evaluations.width == 0)
    )
    terms = evaluations.weight * np.where(evaluations.lag == 0, distance, 1.0) ** -evaluations.order.astype(
        float
    )
    weights = np.bincount(evaluations.order[local], terms[local], lowered.orders[unknown] + 1)
    if not np.abs(terms[~local]).sum() < _NEGLIGIBLE * abs(weights[-1]) < np.inf:
        return None if lowered.orders[unknown] else np.zeros(0)
    indicial = Polynomial([0.0])
    for order in reversed(range(len(weights))):
        indicial = indicial * Polynomial([-order, 1.0]) + weights[order] / weights[-1]
    return np.asarray(indicial.roots())


def _left_by(powers: Array, orders: list[int]) -> int:
    """Count the powers that the conditions on these derivatives allow."""
    whole = [k for k in range(max(orders)) if k not in orders and _has(powers, k)]
    return int((powers.real > max(orders) + _SAME_POWER).sum()) + len(whole)


# ------------------------------------------------------------------------------------------------------------
# A wave equation with conditions all round, and not at a start.
#
# Some standing wave then fits between the edges exactly, or as nearly as one likes, so the problem is ill-
# posed although no grid need hold that wave.


def is_a_trapped_wave(at: Linearisation) -> bool:
    lowered = at.sampler.lowered
    for tree, unknown, grid in zip(lowered.residuals, lowered.governs, at.grids, strict=True):
        if lowered.orders[unknown] == lowered.orders_along(1)[unknown] == 2:
            sites = {
                name: point.at(grid.imposed).at(np.s_[:, None])
                for name, point in zip(lowered.variables, grid.points, strict=True)
            }
            variables = tuple(map(Symbol, lowered.variables))
            first, mixed, second, *damping = (
                at.sampler.value(partial(tree, Unknown(lowered.unknowns[unknown], variables, orders)), sites)
                for orders in ((2, 0), (1, 1), (0, 2), (1, 0), (0, 1))
            )
            damped = any(_joins_its_ends(at, axis) and np.all(rate != 0) for axis, rate in enumerate(damping))
            if np.all(mixed**2 > 4 * first * second) and not damped:
                return True
    return False


def _joins_its_ends(at: Linearisation, axis: int) -> bool:
    """As periodic conditions do. Only then does damping keep a wave from fitting."""
    lowered = at.sampler.lowered
    along_it = (
        tree for tree, held in zip(lowered.conditions, lowered.fixed_axes, strict=True) if held == axis
    )
    return all(
        len({node.args[axis] for node in walk(tree) if isinstance(node, Unknown)}) > 1 for tree in along_it
    )


# ------------------------------------------------------------------------------------------------------------
# The check itself.

_LAST_TERMS = 4
_RESOLVED = 3e-2  # of the unit; an unresolved mode has a tail as large as the unit itself
_RESOLVED_IF_FAINT = 1e-4  # where integrals act on the highest degrees, a smooth change barely excites a mode
_STRONG = 0.5  # terms weaker than this beside the leading one cannot cancel it
_BEYOND_THE_POWERS = 6.0  # for modes so much faster, the terms that make an end singular are not strong
_POINTS_TO_RESOLVE = 3  # for each one that it takes to see a kernel
_ROUNDING = 1e-13  # of a mode's size


@dataclass(frozen=True)
class Modes:
    """How well the cells resolve the solutions of the linearised equation, and any sign that the problem is
    ill-posed.
    """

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
    """Test the resolution of the linearised equation.

    The `unsearched` cells count as unresolved in any case.
    """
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
    """Solve the linearised equation for a unit change in each condition and for a smooth change in each
    equation.

    Returns:
        For each cell and unknown, the largest tail of a response over what is allowed, and that response.
    """
    lowered, system, field = at.sampler.lowered, at.system, at.sampler.field
    scale, variables = at.linear.scale, len(field.mesh)
    weights = at.linear.row_weights
    # After the first step of a march there are no conditions, and continuity with the past takes their place.
    # Conditions along edges are left out, as a change in one of their rows would be a spike.
    count = lowered.parameter_count + (0 if lowered.has_partials else lowered.needed_conditions)
    rows = system.among_imposed(system.condition_rows).start + np.arange(count)
    if lowered.cauchy and not (
        max(lowered.orders) or any(power.exponent for power in lowered.singular_weights)
    ):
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
            weights_on(lowered.singular_weights, name)
            if lowered.smoothness[unknown] > lowered.orders[unknown]
            else []
        )
        may_be_unbounded = (
            lowered.smoothness[unknown] == 1 > lowered.orders[unknown] and lowered.bounded and not powers
        )
        if lowered.first_kind[equation] or may_be_unbounded:
            continue
        equation_rows, change = system.among_imposed(system.rows_of(equation)), np.zeros(len(weights))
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
            # Toward infinity a coefficient may die away, and one mean for all would there be far too strong.
            cell = field.mesh[0].locate(grid.points[0].at(grid.imposed)) * (not lowered.bounded)
            local = np.minimum(np.bincount(cell, np.abs(local)) / np.bincount(cell), np.abs(local).mean())[
                cell
            ]
        if not (lowered.causal or lowered.smoothness[unknown] or lowered.orders_along(1)[unknown]):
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
    """Reorder values from (cells, nodes) to the order of the rows, in which each variable runs through all
    its pieces.
    """
    if len(pieces) == 1:
        return values.ravel()
    return values.reshape(*pieces, terms, terms).transpose(1, 3, 0, 2).ravel()


def _smooth_function(sampler: Sampler, grid: Grid) -> Array:
    """Return a smooth function on the grid that is of size 1, has no symmetry, and levels off toward
    infinity.
    """
    values = np.ones(len(grid.imposed))
    for ends, point in zip(sampler.lowered.domain, grid.points, strict=True):
        low, high = finite_part(*ends)
        share = (point.total() - low) / (high - low)
        values += np.sin(2 * np.pi * share + 1 if sampler.lowered.closed else np.arctan(share)) / len(
            grid.points
        )
    return values


def _rough_coefficients(at: Linearisation, ends: list[SingularEnd]) -> Array:
    """Mark the cells on which a coefficient or a kernel is both strong and too steep for the grid."""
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
