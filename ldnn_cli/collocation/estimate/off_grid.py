"""Off-grid test points, at which the equation is checked but not imposed.

Interval arithmetic shows where an expression may vary more than its values at the collocation points reveal.
A few test points are put into each such box, and beside singular edges. The residual that the Newton steps
leave there is charged to the nearest collocation point, with a weight for how strongly it acts on the
solution. F'^-1 then turns it into an error.
"""

from dataclasses import dataclass

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored, join
from ldnn_cli.collocation.basis.legendre import gauss, tensor_grid, widest_gap
from ldnn_cli.collocation.basis.mesh import Axis, Mesh, cell_pieces
from ldnn_cli.collocation.enclosure.scan import Scan
from ldnn_cli.collocation.enclosure.stretches import lengths, piece_stretches, place_nodes, spans
from ldnn_cli.collocation.estimate.linearisation import Linearisation
from ldnn_cli.collocation.operators.lowered import leading_coefficient, leads_locally, skeleton
from ldnn_cli.collocation.operators.sampler import Sampler
from ldnn_cli.collocation.quadrature.breakpoints import breakpoints_of
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import ONE, call, free_symbols

# ------------------------------------------------------------------------------------------------------------
# Choosing the points.

_POINTS = {1: 3, 2: 2}  # along each side of a small box, by the number of variables
_MOST = {1: 4000, 2: 1200}  # each is a row of the equations, with its integrals
_AT_THE_EDGE = 1e-11  # of a piece: a switch this near its edge is taken to be at the edge
_DEPTHS = np.array([1e-14, 1e-140])  # of a piece: the two off-grid points beside a singular edge
_NARROW = 1 / 24  # of a piece: a feature this narrow is worth cutting out
_MARGIN = 3.0  # lengths of its box, on each side of such a feature
_CUTS = {1: np.array([-1, -0.3, 0.3, 1]), 2: np.array([-1.0, 1.0])}  # in those margins
_FLOATS_FROM_THE_EDGE = 32  # the same, where those are more
_ROOM_FOR_WHOLE_CELLS = 0.75  # of the off-grid points; the rest sample the crowded cells


@dataclass(frozen=True)
class OffGridPoints:
    """The test points of a window. Each array has one entry for each point."""

    points: list[Anchored]  # for each variable
    lengths: Array  # (variables, off-grid points): the stretch that each stands for
    cell: Array  # counted from the window's first
    clearance: Array  # from the nearest edge, as a share of the piece
    deep: Array  # it lies far nearer to a singular point than the off-grid point before it
    unsearched: Array  # (cells,) where the budget ran out

    @property
    def at_an_edge(self) -> Array:
        return np.isin(self.clearance, _DEPTHS)

    def cuts(self, mesh: Mesh, first: int, charge: Array) -> list[Array]:
        """Return, for each variable, points on both sides of each cell's worst feature, if that is narrow."""
        charge = np.where(self.at_an_edge, 0.0, charge)
        order = np.lexsort((-charge, self.cell))
        worst = order[np.unique(self.cell[order], return_index=True)[1]]
        worst, found = worst[charge[worst] > 0], []
        for axis, pieces, point, length in zip(
            mesh, cell_pieces(mesh), self.points, self.lengths, strict=True
        ):
            piece, reach = pieces[self.cell[worst] + first], _MARGIN * _POINTS[len(mesh)] * length[worst]
            edges, place = axis.positions.total(), point.total()[worst]
            # At the outermost off-grid point it is a layer at the edge, which the coefficients show as well.
            around = [point.total()[self.cell == cell] for cell in self.cell[worst]]
            inside = np.array(
                [
                    neighbours.min() < at < neighbours.max()
                    for neighbours, at in zip(around, place, strict=True)
                ],
                bool,
            )
            narrow = inside & (reach < _MARGIN * _NARROW * axis.widths_at(point.at(worst)))
            steps = reach[:, None] * _CUTS[len(mesh)]
            room = (place[:, None] + 2 * steps - edges[piece, None]) / axis.widths[piece, None]
            found.append(np.unique((place[:, None] + steps)[narrow[:, None] & (room > 0) & (room < 1)]))
        return found


def cell_scan(sampler: Sampler, first: int, points: int, outline: bool = False) -> Scan:
    """Prepare a search of the cells from `first` on, each of which is sampled at so many Gauss points along
    every side.
    """
    sides = {}
    for name, axis, pieces in zip(
        sampler.lowered.variables, sampler.mesh, cell_pieces(sampler.mesh), strict=True
    ):
        low, high = (
            Anchored(axis.anchors[edges], axis.offsets[edges])
            for edges in (pieces[first:], pieces[first:] + 1)
        )
        sides[name] = piece_stretches(pieces[first:], low, high, axis, pieces[first:])
    gaps = {name: widest_gap(points) * np.sqrt(spans(side)) for name, side in sides.items()}
    return Scan(sampler, sides, gaps, first_cut_only=outline, outline=outline)


def leaf_points(sides: dict[str, Array]) -> tuple[list[Anchored], Array, Array]:
    """Return a few Gauss points in each box, the lengths that they stand for, and the box of each."""
    count = _POINTS[len(sides)]
    t = tensor_grid(gauss(count)[0], len(sides))
    box = np.repeat(np.arange(len(next(iter(sides.values())))), len(t))
    points = []
    for side, nodes_on_side in zip(sides.values(), t.T, strict=True):
        nodes = place_nodes(side, nodes_on_side)[0].settled()
        points.append(Anchored(*(np.broadcast_to(part, (len(side), len(t))).ravel() for part in nodes[:2])))
    return points, np.array([lengths(side)[box] / count for side in sides.values()]), box


def find_off_grid_points(sampler: Sampler, first: int, terms: int) -> OffGridPoints:
    """Search the equations, their coefficients alone, and the reciprocal of the leading one for narrow
    features.

    The coefficients are searched by themselves because they matter however small the solution is. If there
    are too many points, the most crowded cells are only sampled, and are marked as unsearched.
    """
    lowered, mesh = sampler.lowered, sampler.mesh
    scan = cell_scan(sampler, first, terms - lowered.highest_order)
    for equation, tree in enumerate(lowered.residuals):
        for target in (tree, skeleton(tree), call("/", ONE, leading_coefficient(lowered, equation))):
            scan.search(target)
    for tree, held in zip(lowered.conditions, lowered.fixed_axes, strict=True):
        if held or (held == 0 and not first):
            scan.search(tree)
    sides, abrupt = scan.leaves()
    points, lengths_, box = leaf_points(sides)
    cell, kept = sides[lowered.variables[0]]["row"][box], np.ones(len(box), bool)
    clearance = np.ones(len(box))
    for axis, pieces, point in zip(mesh, cell_pieces(mesh), points, strict=True):
        piece = pieces[cell + first]
        near = np.maximum(
            _AT_THE_EDGE, _FLOATS_FROM_THE_EDGE * np.spacing(np.abs(point.anchor)) / axis.widths_at(point)
        )
        to_an_edge = (1 - np.abs(axis.local(point, piece))) / 2
        kept, clearance = kept & ~(abrupt[box] & (to_an_edge < near)), np.minimum(clearance, to_an_edge)
    counts = np.bincount(cell[kept], minlength=len(scan.cut))
    unsearched, index = scan.exhausted, np.flatnonzero(kept)
    if len(index) > (most := _MOST[len(mesh)]):
        fewest_first = np.argsort(counts)
        unsearched[fewest_first[counts[fewest_first].cumsum() > _ROOM_FOR_WHOLE_CELLS * most]] = True
        crowded = unsearched[cell[index]]
        index = np.append(index[~crowded], index[crowded][:: 1 + 4 * crowded.sum() // most])
    found = OffGridPoints(
        [point.at(index) for point in points],
        lengths_[:, index],
        cell[index],
        clearance[index],
        np.zeros(len(index), bool),
        unsearched,
    )
    return _with_singular_edges(_with_lone_points(found, sampler, first), sampler, first)


def _with_lone_points(found: OffGridPoints, sampler: Sampler, first: int) -> OffGridPoints:
    """Add the points at which a coefficient has an isolated value, if the equation evaluates an unknown
    there.
    """
    if not sampler.lowered.lone_points:
        return found
    axis, points = sampler.mesh[0], np.array(sampler.lowered.lone_points)
    points = points[(points >= sum(axis.edge(first))) & (points <= sum(axis.edge(-1)))]
    if not len(points):
        return found
    pieces = np.maximum(axis.locate(Anchored(points)), first)
    return OffGridPoints(
        [join([found.points[0], Anchored(points)])],
        np.append(found.lengths, axis.widths[pieces] * _DEPTHS[0])[None],
        np.append(found.cell, pieces - first),
        np.append(found.clearance, np.full(len(points), _DEPTHS[0])),
        np.append(found.deep, np.zeros(len(points), bool)),
        found.unsearched,
    )


def _with_singular_edges(found: OffGridPoints, sampler: Sampler, first: int) -> OffGridPoints:
    """Add two points very near each singular edge. The search ignores a power or a logarithm there, and these
    show whether it is too strong.
    """
    lowered, axis, variable = sampler.lowered, sampler.mesh[0], sampler.lowered.variables[0]
    equations = range(len(lowered.residuals))
    if len(sampler.mesh) > 1:
        return found
    if lowered.causal and any(lowered.first_kind) and not first:
        # The shorter the integral, the more a residual means, so the data must agree to the very start.
        return _with_depths(found, axis, first, np.zeros(1, int), np.zeros(1, int), paired=False)
    if lowered.cauchy or not all(leads_locally(lowered, equation) for equation in equations):
        return found
    marks = [
        mark
        for tree in lowered.residuals
        for mark in breakpoints_of(tree, variable)
        if mark.kind == "singular"
    ]
    functions = [
        *(mark.function for mark in marks),
        *(leading_coefficient(lowered, each) for each in equations),
    ]
    pieces, side = np.divmod(np.arange(2 * first, 2 * len(axis)), 2)
    edges, singular = axis.anchors[pieces + side], np.zeros(len(pieces), bool)
    for function in (function for function in functions if free_symbols(function) == {variable}):
        singular |= (
            sampler.value(function, {variable: Anchored(edges[:, None], 0.0, np.zeros((1, 1)))})[:, 0] == 0
        )
    singular &= axis.offsets[pieces + side] == 0
    return _with_depths(found, axis, first, pieces[singular], side[singular], paired=True)


def _with_depths(
    found: OffGridPoints, axis: Axis, first: int, pieces: Array, sides: Array, paired: bool
) -> OffGridPoints:
    """Add a point at each depth beside these sides of these pieces. If `paired`, the two residuals will be
    compared.
    """
    pieces, sides, depths = (
        np.repeat(pieces, len(_DEPTHS)),
        np.repeat(sides, len(_DEPTHS)),
        np.tile(_DEPTHS, len(pieces)),
    )
    distances = axis.widths[pieces] * depths
    return OffGridPoints(
        [
            join(
                [
                    found.points[0],
                    Anchored(axis.anchors[pieces + sides], distances * (1 - 2 * sides)).settled(),
                ]
            )
        ],
        np.append(found.lengths, distances)[None],
        np.append(found.cell, pieces - first),
        np.append(found.clearance, depths),
        np.append(found.deep, (depths == _DEPTHS[-1]) & paired),
        found.unsearched,
    )


# ------------------------------------------------------------------------------------------------------------
# Weighing their residuals.

_CLEAR = 1e-9  # of a piece: nearer its edge, an undefined value may be 0/0 from underflow
# An off-grid point's residual over that of the nearest imposed point, if it has found a feature.
_STANDS_OUT = 0.25
_LARGEST_SHARE = 1e200
# From the shallow to the deep off-grid point at a singular point, an error that changes by more than these
# factors goes like a logarithm or worse: first in a value, then in a slope times its distance.
_VALUE_WORSENS, _SLOPE_PERSISTS = 3.0, 0.1
_STIFF = 10.0  # the integrals beside the leading term
_NOISE_OF_A_JUMP = 16.0  # times that of a row
_UNBOUNDED = 1e3


@dataclass(frozen=True)
class OffGridResiduals:
    """What the residuals at the test points have shown."""

    charge: Array  # for each row: what the points nearest to it found, as a residual of its own
    findings: (
        Array  # for each off-grid point, the weight of what it saw and the grid did not; NaN if undefined
    )
    singular_at: float | None  # a point toward which the error does not fall
    unbounded: bool  # and grows like a power


def weigh_off_grid_residuals(
    at: Linearisation, off_grid: OffGridPoints, residual: Array, left: Array, excess: Array, noise: Array
) -> OffGridResiduals:
    """Charge the residual at each test point to the nearest collocation point, and look for singular edges.

    For each row, `residual` is the residual before the Newton steps and `left` that after them. `excess` is
    the part of `left` above rounding, and `noise` the rounding error of the row.
    """
    system, shares = at.system, np.ones(at.system.size)
    lowered, layers = at.sampler.lowered, np.zeros(system.size)
    findings, singular_at, unbounded = np.zeros(len(off_grid.cell)), None, False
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
        rows = np.arange(system.size)[system.rows_of(equation)][grid.off_grid_rows]
        shares[rows] = _shares(at, equation, off_grid, rows) if grid.condition is None else 1.0
        weight = (
            excess[rows]
            * shares[rows]
            * (excess[rows] > _STANDS_OUT * np.abs(residual[system.nearest[rows]]))
        )
        findings = np.maximum(findings, weight / (weight.max() or 1.0))
        findings[np.isnan(residual[rows]) & (off_grid.clearance > _CLEAR)] = np.nan
        if not len(deep := np.flatnonzero(off_grid.deep)):
            continue
        inner, outer = (np.abs(left[rows[index]]) * shares[rows[index]] for index in (deep, deep - 1))
        local = np.abs(at.couplings.local[rows[deep], lowered.governs[equation]])
        if order := lowered.orders[lowered.governs[equation]]:
            leads = local[:, order] > off_grid.lengths[0, deep] * local[:, order - 1] / _SLOPE_PERSISTS
            bad = leads & (inner > _SLOPE_PERSISTS * outer)
        else:
            bad = inner > _VALUE_WORSENS * outer
        # An exponent has its rounding too, which counts with the residual.
        weighted = np.isin(
            off_grid.points[0].anchor[deep], [power.point for power in lowered.singular_weights]
        )
        if (bad := bad & (excess[rows[deep]] > 0) & ~weighted).any():
            singular_at = float(off_grid.points[0].anchor[deep[bad][0]])
            # A power that is unbounded is not small so far in, though the outer residual may be smaller
            # still.
            least = np.maximum(_UNBOUNDED * outer, 1e-6 * at.linear.scale[lowered.governs[equation]])
            unbounded = not order and bool((inner > least)[bad][0])
    charge, tallest = np.zeros((2, system.size))
    np.add.at(charge, system.nearest, excess * shares)
    np.maximum.at(tallest, system.nearest, excess * np.maximum(shares, 1.0))
    return OffGridResiduals(np.minimum(charge, tallest) + layers, findings, singular_at, unbounded)


def _jumps(at: Linearisation, equation: int, stiff: Array) -> tuple[Array, Array]:
    """The rows just after an edge, and by how much the residual jumps there.

    Integrals are continuous, so that is an error of the solution itself, however stiffly they damp it later.
    """
    lowered, axis, grid = at.sampler.lowered, at.sampler.mesh[0], at.grids[equation]
    tree, variable = lowered.residuals[equation], lowered.variables[0]
    rows, pieces = np.flatnonzero(grid.at_an_end)[::2], np.arange(at.first, len(axis))
    switched = any(mark.kind == "switch" for mark in breakpoints_of(tree, variable))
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


def _shares(at: Linearisation, equation: int, off_grid: OffGridPoints, rows: Array) -> Array:
    """How much a residual at each off-grid point counts, beside the same residual at the nearest imposed
    point.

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
    weaker = (leading[grid.nearest] / leading)[grid.off_grid_rows, 0]
    weaker = np.clip(np.nan_to_num(weaker, nan=1.0), 1.0, _LARGEST_SHARE)
    unknown, length = lowered.governs[equation], off_grid.lengths[0]
    width, order = at.piece_widths(equation)[grid.off_grid_rows], lowered.orders[unknown]
    if lowered.first_kind[equation] and len(field.mesh) == 1:
        mass = at.couplings.mass.sum(axis=2) @ at.linear.scale
        shorter = np.clip(np.nan_to_num(mass[nearest] / mass[rows], nan=1.0), 1.0, _LARGEST_SHARE)
        narrower = weaker * np.maximum(width / field.terms / length, 1.0)
        for (
            power
        ) in lowered.singular_weights:  # toward its point the integral is larger than its length suggests
            distance = np.abs(off_grid.points[0].beyond(Anchored(np.array(power.point))))
            narrower = np.minimum(narrower, weaker * shorter * np.maximum(distance / length, 1.0))
        return np.asarray(np.where(off_grid.at_an_edge, shorter, narrower))
    if len(field.mesh) > 1 or not (order and leads_locally(lowered, equation)):
        return np.asarray(weaker)
    node_length = width * gauss(field.terms)[1][0] / 2
    rates = node_length[:, None] ** -np.arange(at.couplings.local.shape[-1], dtype=float)
    scale = at.linear.scale
    at_node = ((np.abs(at.couplings.local[nearest]) + at.couplings.mass[nearest]) * rates[:, None]).sum(
        axis=2
    ) @ scale
    rates[:, 1:] *= (node_length / length)[:, None]
    at_the_point = (np.abs(at.couplings.local[rows, unknown]) * rates).sum(axis=1) * scale[unknown]
    return np.asarray(np.fmin(at_node / at_the_point, weaker))
