"""What lies between the points: further ones, wherever enclosures say that the grid may miss something."""

from dataclasses import dataclass

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored, join
from ldnn_cli.collocation.basis.legendre import gauss, tensor_grid, widest_gap
from ldnn_cli.collocation.basis.mesh import Axis, Mesh, cell_pieces
from ldnn_cli.collocation.enclosure.scan import Scan
from ldnn_cli.collocation.enclosure.stretches import lengths, piece_stretches, place_nodes, spans
from ldnn_cli.collocation.operators.coefficients import leading_coefficient, leads_locally, skeleton
from ldnn_cli.collocation.operators.sampler import Sampler
from ldnn_cli.collocation.quadrature.landmarks import landmarks
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import ONE, call, free_symbols

_POINTS = {1: 3, 2: 2}  # along each side of a small box, by the number of variables
_MOST = {1: 4000, 2: 1200}  # each is a row of the equations, with its integrals
_AT_THE_EDGE = 1e-11  # of a piece: a switch this near its edge is taken to be at the edge
_DEPTHS = np.array([1e-14, 1e-140])  # of a piece: the two witnesses beside a singular edge
_NARROW = 1 / 24  # of a piece: a feature this narrow is worth cutting out
_MARGIN = 3.0  # lengths of its box, on each side of such a feature
_CUTS = {1: np.array([-1, -0.3, 0.3, 1]), 2: np.array([-1.0, 1.0])}  # in those margins
_FLOATS_FROM_THE_EDGE = 32  # the same, where those are more
_ROOM_FOR_WHOLE_CELLS = 0.75  # of the witnesses; the rest sample the crowded cells


@dataclass(frozen=True)
class Witnesses:
    points: list[Anchored]  # for each variable
    lengths: Array  # (variables, witnesses): the stretch that each stands for
    cell: Array  # counted from the window's first
    clearance: Array  # from the nearest edge, as a share of the piece
    deep: Array  # it lies far nearer to a singular point than the witness before it
    unsearched: Array  # (cells,) where the budget ran out

    @property
    def at_an_edge(self) -> Array:
        return np.isin(self.clearance, _DEPTHS)

    def cuts(self, mesh: Mesh, first: int, charge: Array) -> list[Array]:
        """For each variable, points on both sides of each cell's worst feature, if that is narrow."""
        charge = np.where(self.at_an_edge, 0.0, charge)
        order = np.lexsort((-charge, self.cell))
        worst = order[np.unique(self.cell[order], return_index=True)[1]]
        worst, found = worst[charge[worst] > 0], []
        for axis, pieces, point, length in zip(
            mesh, cell_pieces(mesh), self.points, self.lengths, strict=True
        ):
            piece, reach = pieces[self.cell[worst] + first], _MARGIN * _POINTS[len(mesh)] * length[worst]
            edges, place = axis.positions.total(), point.total()[worst]
            # At the outermost witness it is a layer at the edge, which the coefficients show as well.
            around = [point.total()[self.cell == cell] for cell in self.cell[worst]]
            inside = np.array(
                [own.min() < at < own.max() for own, at in zip(around, place, strict=True)], bool
            )
            narrow = inside & (reach < _MARGIN * _NARROW * axis.widths_at(point.at(worst)))
            steps = reach[:, None] * _CUTS[len(mesh)]
            room = (place[:, None] + 2 * steps - edges[piece, None]) / axis.widths[piece, None]
            found.append(np.unique((place[:, None] + steps)[narrow[:, None] & (room > 0) & (room < 1)]))
        return found


def cell_scan(sampler: Sampler, first: int, points: int, outline: bool = False) -> Scan:
    """A scan of the cells from `first` on, each sampled at this many Gauss points along every side."""
    sides = {}
    for name, axis, pieces in zip(
        sampler.lowered.variables, sampler.mesh, cell_pieces(sampler.mesh), strict=True
    ):
        low, high = (
            Anchored(axis.anchors[own], axis.offsets[own]) for own in (pieces[first:], pieces[first:] + 1)
        )
        sides[name] = piece_stretches(pieces[first:], low, high, axis, pieces[first:])
    gaps = {name: widest_gap(points) * np.sqrt(spans(side)) for name, side in sides.items()}
    return Scan(sampler, sides, gaps, first_cut_only=outline, outline=outline)


def leaf_points(sides: dict[str, Array]) -> tuple[list[Anchored], Array, Array]:
    """A few points in each box, the lengths that they stand for, and the box of each."""
    count = _POINTS[len(sides)]
    t = tensor_grid(gauss(count)[0], len(sides))
    box = np.repeat(np.arange(len(next(iter(sides.values())))), len(t))
    points = []
    for side, own in zip(sides.values(), t.T, strict=True):
        nodes = place_nodes(side, own)[0].settled()
        points.append(Anchored(*(np.broadcast_to(part, (len(side), len(t))).ravel() for part in nodes[:2])))
    return points, np.array([lengths(side)[box] / count for side in sides.values()]), box


def find_witnesses(sampler: Sampler, first: int, terms: int) -> Witnesses:
    lowered, mesh = sampler.lowered, sampler.mesh
    scan = cell_scan(sampler, first, terms - max(lowered.orders + lowered.across))
    for equation, tree in enumerate(lowered.residuals):
        for target in (tree, skeleton(tree), call("/", ONE, leading_coefficient(lowered, equation))):
            scan.search(target)
    for tree, held in zip(lowered.conditions, lowered.held_axes, strict=True):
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
        own = (1 - np.abs(axis.local(point, piece))) / 2
        kept, clearance = kept & ~(abrupt[box] & (own < near)), np.minimum(clearance, own)
    counts = np.bincount(cell[kept], minlength=len(scan.cut))
    unsearched, index = scan.exhausted, np.flatnonzero(kept)
    if len(index) > (most := _MOST[len(mesh)]):
        fewest_first = np.argsort(counts)
        unsearched[fewest_first[counts[fewest_first].cumsum() > _ROOM_FOR_WHOLE_CELLS * most]] = True
        crowded = unsearched[cell[index]]
        index = np.append(index[~crowded], index[crowded][:: 1 + 4 * crowded.sum() // most])
    found = Witnesses(
        [point.at(index) for point in points],
        lengths_[:, index],
        cell[index],
        clearance[index],
        np.zeros(len(index), bool),
        unsearched,
    )
    return _with_singular_edges(_with_lone_points(found, sampler, first), sampler, first)


def _with_lone_points(found: Witnesses, sampler: Sampler, first: int) -> Witnesses:
    """A value that differs at one point counts if the equation reads it."""
    if not sampler.lowered.lone_points:
        return found
    axis, points = sampler.mesh[0], np.array(sampler.lowered.lone_points)
    points = points[(points >= sum(axis.edge(first))) & (points <= sum(axis.edge(-1)))]
    if not len(points):
        return found
    pieces = np.maximum(axis.locate(Anchored(points)), first)
    return Witnesses(
        [join([found.points[0], Anchored(points)])],
        np.append(found.lengths, axis.widths[pieces] * _DEPTHS[0])[None],
        np.append(found.cell, pieces - first),
        np.append(found.clearance, np.full(len(points), _DEPTHS[0])),
        np.append(found.deep, np.zeros(len(points), bool)),
        found.unsearched,
    )


def _with_singular_edges(found: Witnesses, sampler: Sampler, first: int) -> Witnesses:
    """The scan lets a power or a logarithm at an edge be, so two depths show whether it is too strong."""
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
        mark for tree in lowered.residuals for mark in landmarks(tree, variable) if mark.kind == "singular"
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
    found: Witnesses, axis: Axis, first: int, pieces: Array, sides: Array, paired: bool
) -> Witnesses:
    """With witnesses at each depth beside these sides of these pieces, to be compared if `paired`."""
    pieces, sides, depths = (
        np.repeat(pieces, len(_DEPTHS)),
        np.repeat(sides, len(_DEPTHS)),
        np.tile(_DEPTHS, len(pieces)),
    )
    distances = axis.widths[pieces] * depths
    return Witnesses(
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
