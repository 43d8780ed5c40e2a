"""The search for narrow features, by interval arithmetic and bisection.

Boxes are halved until a few samples in each would resolve the expression there.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.legendre import EPS
from ldnn_cli.collocation.enclosure.evaluator import Evaluator, Sites, take
from ldnn_cli.collocation.enclosure.ranges import Ranges
from ldnn_cli.collocation.enclosure.stretches import (
    FARTHEST,
    NEAREST,
    halve,
    lengths,
    make_stretches,
    piece_stretches,
    spans,
    whole_stretches,
)
from ldnn_cli.collocation.enclosure.unresolved_terms import UnresolvedTerm, can_hide, find_unresolved_terms
from ldnn_cli.expression.calculus import at_limits
from ldnn_cli.expression.harmonics import fourier_terms
from ldnn_cli.expression.intervals import Interval, enclose, hull
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import (
    Call,
    Expr,
    Integral,
    Number,
    Symbol,
    Unknown,
    children,
    contains,
    free_symbols,
    has_nested_integrals,
    signed_terms,
    walk,
)

# ------------------------------------------------------------------------------------------------------------
# Boxes in the variables of an equation, and in those of the integrals around a part of it.

# An infinite range of integration is searched out to this many times the size of the mesh, or the box's
# distance from its start if that is larger.
_FAR_REACH = 1e3


@dataclass(frozen=True)
class Boxes:
    """A set of boxes, with an array of stretches for each variable.

    The `row` of each stretch is the index of the initial box that it descends from.
    """

    sides: dict[str, Array]
    blocks: dict[str, Array]  # for each integration variable, the length of its first stretch
    scale: Array  # the largest size of the expression seen in the box's ancestors
    abrupt: Array  # it was last cut for a switch or a singular point

    def __len__(self) -> int:
        return len(self.scale)

    @property
    def root(self) -> Array:
        """The index of the initial box that each box descends from."""
        return np.asarray(next(iter(self.sides.values()))["row"])

    def pick(self, index: Array) -> "Boxes":
        sides, blocks = (
            {name: part[index] for name, part in columns.items()} for columns in (self.sides, self.blocks)
        )
        return Boxes(sides, blocks, self.scale[index], self.abrupt[index])

    def halved(self, cuts: Array) -> "Boxes":
        """Return the boxes after halving each along the sides that `cuts` (sides, boxes) marks."""
        boxes = self
        for axis, name in enumerate(self.sides):
            kept, cut = np.flatnonzero(~cuts[axis]), np.flatnonzero(cuts[axis])
            if len(cut):
                side, index = boxes.sides[name], np.concatenate([kept, cut, cut])
                boxes, cuts = boxes.pick(index), cuts[:, index]
                boxes.sides[name] = np.concatenate([side[kept], *halve(side[cut])])
        return boxes

    def under(self, integral: Integral, ranges: Ranges) -> "Boxes":
        """Return the product of each box with each piece that the integration variable passes through.

        A long range beyond the mesh becomes one logarithmic stretch.
        """
        low, high = (
            np.broadcast_to(end, len(self))
            for end in hull(*map(ranges.narrowed, (integral.lower, integral.upper)))
        )
        evaluation = [
            index
            for node in walk(integral.body)
            if isinstance(node, Unknown)
            for index, argument in enumerate(node.args)
            if argument == Symbol(integral.variable)
        ]
        axis = ranges.evaluator.mesh[evaluation[0] if evaluation else 0]
        edges = axis.positions.total()
        width, outer = edges[-1] - edges[0], ranges.plain(Symbol(next(iter(self.sides))))
        reach = np.minimum(
            _FAR_REACH * np.maximum(width, np.abs(np.array(outer) - edges[0]).max(axis=0)), FARTHEST
        )
        low, high = (
            np.where(np.isinf(low), edges[0] - reach, low),
            np.where(np.isinf(high), edges[-1] + reach, high),
        )
        cuts = np.concatenate([[-np.inf], edges if evaluation else edges[[0, -1]], [np.inf]])
        cuts = np.clip(cuts, low[:, None], high[:, None])
        index, block = np.nonzero(np.diff(cuts) > 0)
        left, right = cuts[index, block], cuts[index, block + 1]
        side = whole_stretches(self.root[index], Anchored(left), Anchored(right))
        if evaluation and not axis.affine:
            in_mesh = np.flatnonzero((block > 0) & (block <= len(axis)))
            side[in_mesh] = piece_stretches(
                side["row"][in_mesh],
                Anchored(left[in_mesh]),
                Anchored(right[in_mesh]),
                axis,
                block[in_mesh] - 1,
            )
        for direction, beyond, near, far in (
            (1, left >= edges[-1], left, right),
            (-1, right <= edges[0], right, left),
        ):
            beyond &= right - left > _FAR_REACH * width / 2
            anchor = edges[0] if direction > 0 else edges[-1]
            side[beyond] = make_stretches(
                beyond.sum(),
                row=side["row"][beyond],
                anchor=anchor,
                start=near[beyond] - anchor,
                stop=far[beyond] - anchor,
                logarithmic=True,
            )
        boxes = self.pick(index)
        boxes.sides[integral.variable], boxes.blocks[integral.variable] = side, right - left
        return boxes


# ------------------------------------------------------------------------------------------------------------
# Possibly unresolved terms under an integral, and whether integrating smooths them out.
#
# A kernel such as exp(-1e8*(x - s)**2) is steep in x, and yet its integral is not: the ridge only slides
# along s. It shows in x where it crosses something else: a piece of the unknown, another ridge, or a limit.

_VISITS = 2.0  # the number of rows that should see a ridge in each piece that it passes


@dataclass(frozen=True)
class Ridges:
    """The choice of cuts for an integrand, whose steep features are ridges in the (x, s) plane."""

    ranges: Ranges
    gaps: Mapping[str, Array]
    blocks: Mapping[str, Array]  # for each integration variable, the length of the piece that a box is in

    def cuts(self, unresolved_terms: list[UnresolvedTerm], follow: bool) -> Array:
        """Return the sides along which to halve each box, as (sides, boxes).

        A box is cut where a term is steep in an outer variable and does not merely slide along an integration
        variable, and where two ridges may cross. With `follow`, it is also cut where a ridge moves more than
        half a piece from one row to the next.
        """
        inner = np.array([name in self.blocks for name in self.ranges.sides])
        cuts = np.zeros((len(inner), len(self.ranges)), bool)
        if not any(unresolved_term.steep[~inner].any() for unresolved_term in unresolved_terms):
            return cuts
        travels = [self._travel(unresolved_term.argument) for unresolved_term in unresolved_terms]
        blocks = np.array(list(self.blocks.values()))
        for unresolved_term, travel in zip(unresolved_terms, travels, strict=True):
            steep, slides = unresolved_term.steep[~inner].any(axis=0), np.isfinite(travel).all(axis=(0, 1))
            if steep.any():
                steep &= ~self._on_the_diagonal(unresolved_term)
            cuts |= (
                unresolved_term.steep
                & steep
                & ~slides
                & (unresolved_term.change_per_gap >= unresolved_term.change_per_gap.max(axis=0) / 2)
            )
            skips = steep & slides & (_VISITS * np.abs(travel).max(axis=0) > blocks).any(axis=0)
            cuts[~inner] |= unresolved_term.steep[~inner] & skips & follow
        steps = np.array([self.gaps[name] * lengths(self.ranges.sides[name]) for name in self.blocks])
        for (one, way), (other, other_way) in combinations(zip(unresolved_terms, travels, strict=True), 2):
            apart = np.abs(way - other_way).max(axis=0)
            crossing = (one.steep[inner] & other.steep[inner] & (apart > steps) & np.isfinite(apart)).any(
                axis=0
            )
            cuts |= (one.steep | other.steep) & crossing
        return cuts

    def _travel(self, node: Expr) -> Array:
        """Bound how far the level sets of `node` move along the integration variables from row to row.

        The lower and upper bounds have the shape (2, integration variables, boxes). They are infinite where
        the change is no such shift.
        """
        moving = self.ranges.moving(node)
        inner = [name for name in moving if name in self.blocks]
        travel = np.zeros((2, len(self.blocks), len(self.ranges)))
        if len(inner) == len(moving):
            return travel
        if not inner or isinstance(node, Integral):
            return travel + np.inf
        parts = [child for child in children(node) if self.ranges.moving(child)]
        shares = [{*self.ranges.moving(part)} & {*inner} for part in parts]
        if all(shares) and sum(map(len, shares)) == len(inner):  # each part slides along its own variable
            return np.asarray(sum(map(self._travel, parts)))
        options = [self._slide(node, name) for name in inner]
        if isinstance(node, Call) and node.name in ("*", "/"):  # a factor that never vanishes only scales
            for part, other in (node.args, node.args[::-1]):
                options.append(np.where(self.ranges.plain(other).holds(0.0), np.inf, self._travel(part)))
        costs = np.nan_to_num(np.abs(options).max(axis=1) / np.array(list(self.blocks.values())), nan=np.inf)
        best = costs.max(axis=1).argmin(axis=0)
        return np.asarray(np.take_along_axis(np.array(options), best[None, None, None], axis=0)[0])

    def _slide(self, node: Expr, along: str) -> Array:
        """Return `_travel` for a shift along one variable s, as (du/dx) dx / (du/ds) for the `node` u."""
        ranges, change = self.ranges, Interval(0.0, 0.0)
        for name in ranges.moving(node):
            if name not in self.blocks:
                step = self.gaps[name] * lengths(ranges.sides[name])
                change = enclose("+", change, enclose("*", ranges.slope(node, name), Interval(step, step)))
        rate = ranges.slope(node, along)
        travel = np.zeros((2, len(self.blocks), len(ranges)))
        travel[:, list(self.blocks).index(along)] = np.where(
            rate.holds(0.0), np.inf, enclose("/", change, rate)
        )
        return travel

    def _on_the_diagonal(self, unresolved_term: UnresolvedTerm) -> Array:
        """Mark the boxes in which the term is a switch or a singularity at s = x.

        It needs no cuts, as it maps each piece of the unknown to the same place in x, where the mesh is
        equally fine.
        """
        ranges, found = self.ranges, np.zeros(len(self.ranges), bool)
        moving = ranges.moving(unresolved_term.argument)
        outer, inner = ([name for name in moving if (name in self.blocks) == side] for side in (False, True))
        if len(outer) == len(inner) == 1:
            sites = ranges.points((outer[0],), 3)
            values = ranges.evaluator.value(unresolved_term.argument, {**sites, inner[0]: sites[outer[0]]})
            found = (unresolved_term.abrupt & ~(np.abs(values) > 0).any(axis=-1)) | np.isinf(values).all(
                axis=-1
            )
        return np.asarray(found)


# ------------------------------------------------------------------------------------------------------------
# The bisection.

LEAF_GAP = 0.25  # between the samples of a box that the scan made, as a share of it
_QUADRATURE_GAP = 0.06
_MOST_BOXES = 150_000  # that one scan may add
_FINEST_SWITCH = 1e-12  # of the first box: a switch is placed no better than this, so it is not sought closer
_OUTLINE = 1e-3  # of the largest size in any box
_NOISE, _NUDGE = 16 * EPS, 1e-8  # an unknown's relative rounding, and a step large enough to show its effect
_FAINT = 1e-24  # of the largest size; a box that holds less is judged against this and not against itself
_SHORTEST = 1e10 * NEAREST  # the shortest box, whose samples are still normal floats


@dataclass
class Scan:
    """A search of the boxes `sides` for features that their samples may miss, with the `sites` fixed.

    `gaps` holds the widest gap between samples as a fraction of each side. A feature matters if its effect
    exceeds the rounding error of the expression. On a half-line the effect, times the distance from the
    anchor to the power `order`, must instead exceed `floor`. With `outline`, only a kernel's larger, smooth
    features count, and no ridge that merely slides. With `first_cut_only`, the search of a box stops once it
    is known to need a cut. The results are `cut`, `exhausted` and `leaves`.
    """

    evaluator: Evaluator
    sides: Mapping[str, Array]
    gaps: Mapping[str, Array | float]
    sites: Sites = field(default_factory=dict)
    floor: float = 0.0
    order: int = 0
    first_cut_only: bool = False
    outline: bool = False

    def __post_init__(self) -> None:
        count = len(next(iter(self.sides.values())))
        sides = {name: side.copy() for name, side in self.sides.items()}
        for side in sides.values():
            side["row"] = np.arange(count)
        self._first = Boxes(sides, {}, np.zeros(count), np.zeros(count, bool))
        self._allowance = _MOST_BOXES
        self._leaves: list[Boxes] = []
        self.cut = np.zeros(count, bool)  # the boxes that need more samples
        self.exhausted = np.zeros(count, bool)  # and those for which the budget ran out

    def search(self, tree: Expr) -> None:
        """Search the expression itself, and then its integrals."""
        if can_hide(tree):
            self._refine(tree, self._first, ())
        self.search_integrals(tree)

    def search_integrals(self, tree: Expr) -> None:
        """Search each integrand over the boxes times its range of integration, and along its limits."""
        for part, around in _integrands(tree, ()):
            if can_hide(part) and free_symbols(part) & {*self.sides, *(each.variable for each in around)}:
                boxes = self._first
                for integral in around:
                    boxes = boxes.under(integral, self._ranges(boxes))
                self._refine(part, boxes, around)

    def leaves(self) -> tuple[dict[str, Array], Array]:
        """Return the smaller boxes that need samples, and which were made only for an abrupt change."""
        if not self._leaves:
            return {name: side[:0] for name, side in self.sides.items()}, np.zeros(0, bool)
        sides = {name: np.concatenate([boxes.sides[name] for boxes in self._leaves]) for name in self.sides}
        keys = np.column_stack(
            [side[key] for side in sides.values() for key in ("anchor", "offset", "start", "stop")]
        )
        distinct = np.unique(keys, axis=0, return_index=True)[1]
        abrupt = np.concatenate([boxes.abrupt for boxes in self._leaves])
        return {name: side[distinct] for name, side in sides.items()}, abrupt[distinct]

    def _ranges(self, boxes: Boxes) -> Ranges:
        return Ranges(self.evaluator, boxes.sides, take(self.sites, boxes.root))

    def _refine(self, tree: Expr, boxes: Boxes, around: tuple[Integral, ...]) -> None:
        """Halve the boxes until `tree`, which stands under the integrals `around`, is resolved on each.

        Boxes that remain unresolved when the budget runs out are marked in `exhausted`.
        """
        mass = np.zeros(len(self.cut))  # for each first box, the most that one of its parts has held
        # A box that needs samples of a double integral costs as much as hundreds of others.
        cost = 300 if has_nested_integrals(tree) else 1
        while len(boxes):
            self.evaluator.check_time()
            boxes = self._inside_the_limits(boxes, around)
            cuts, boxes = self._cuts(tree, boxes, around, mass)
            open_ = np.asarray(cuts.any(axis=0))
            self.cut[boxes.root[cuts[: len(self.sides)].any(axis=0)]] = True
            if self.first_cut_only:
                open_ &= ~self.cut[boxes.root]
            self._allowance -= cost * int((2 ** cuts[:, open_].sum(axis=0)).sum())
            if self._allowance < 0:
                self.exhausted[boxes.root[open_]] = True
                open_[:] = False
            done = ~open_ & self._was_cut(boxes).any(axis=0)
            if done.any() and not self.first_cut_only:
                self._leaves.append(boxes.pick(done))
            boxes = boxes.pick(open_).halved(cuts[:, open_])

    def _was_cut(self, boxes: Boxes) -> Array:
        """Return whether each outer side differs from that of its initial box, as (sides, boxes)."""
        pairs = [(boxes.sides[name], side[boxes.root]) for name, side in self.sides.items()]
        return np.array(
            [
                (current["start"] != first["start"]) | (current["stop"] != first["stop"])
                for current, first in pairs
            ]
        )

    def _inside_the_limits(self, boxes: Boxes, around: tuple[Integral, ...]) -> Boxes:
        """Drop the boxes that lie wholly outside the variable limits of an enclosing integral."""
        for integral in around:
            if free_symbols(integral.lower) or free_symbols(integral.upper):
                ranges = self._ranges(boxes)
                limits = hull(ranges.narrowed(integral.lower), ranges.narrowed(integral.upper))
                variable_range = ranges.plain(Symbol(integral.variable))
                boxes = boxes.pick((variable_range.low <= limits.high) & (variable_range.high >= limits.low))
        return boxes

    def _cuts(
        self, tree: Expr, boxes: Boxes, around: tuple[Integral, ...], mass: Array
    ) -> tuple[Array, Boxes]:
        """Return the sides to halve, as (sides, boxes), and the boxes with `scale` and `abrupt` updated.

        Terms whose effect is negligible, or is within the rounding of the unknowns, cause no cut. `mass` is
        updated in place.
        """
        cuts = np.zeros((len(boxes.sides), len(boxes)), bool)
        if not len(boxes):
            return cuts, boxes
        ranges, root = self._ranges(boxes), boxes.root
        gaps = {name: _QUADRATURE_GAP * np.sqrt(spans(boxes.sides[name])) for name in boxes.blocks}
        for name, was_cut in zip(self.sides, self._was_cut(boxes), strict=True):
            given = np.broadcast_to(self.gaps[name], len(self.cut))[root]
            gaps[name] = np.where(
                was_cut,
                np.maximum(given / np.sqrt(spans(self.sides[name]))[root], LEAF_GAP)
                * spans(boxes.sides[name]),
                given,
            )
        unresolved_terms = find_unresolved_terms(ranges, tree, gaps)
        if not unresolved_terms:
            return cuts, boxes
        volume = np.prod([lengths(boxes.sides[name]) for name in boxes.blocks], axis=0)
        share = np.prod(
            [lengths(boxes.sides[name]) / lengths(side)[root] for name, side in self.sides.items()], axis=0
        )
        size = volume * _size_at_the_centre(ranges, tree, around)
        np.maximum.at(mass, root, size * (1.0 if self.floor else share))
        scale = np.maximum(np.maximum(boxes.scale, size), mass[root])
        negligible = _OUTLINE * scale.max() if self.outline else EPS * np.maximum(scale, _FAINT * mass.max())
        if self.floor and not (around or self.order):
            negligible = self.floor
        elif self.floor and not around:
            ((name, side),) = boxes.sides.items()
            distance = np.abs(side["anchor"] - self.sides[name]["anchor"][root] + side["stop"])
            negligible = self.floor / distance**self.order
        unresolved_terms = [
            replace(each, steep=each.steep & (each.effect * volume > negligible)) for each in unresolved_terms
        ]
        if not around and any(contains(each.argument, Unknown) for each in unresolved_terms):
            noise = _noise_at_the_centre(ranges, tree)
            unresolved_terms = [
                replace(each, steep=each.steep & (each.effect > noise * contains(each.argument, Unknown)))
                for each in unresolved_terms
            ]
        divisible, distinct = self._divisible(boxes)
        unresolved_terms = [
            replace(each, steep=each.steep & ((distinct & (not self.outline)) | ~each.abrupt))
            for each in unresolved_terms
        ]
        unresolved_terms = [each for each in unresolved_terms if each.steep.any()]
        if around:
            cuts = Ridges(ranges, gaps, boxes.blocks).cuts(unresolved_terms, follow=not self.outline)
        elif unresolved_terms:
            cuts = np.any([each.steep for each in unresolved_terms], axis=0)
        smooth = np.any([each.steep.any(axis=0) & ~each.abrupt for each in unresolved_terms], axis=0)
        return cuts & divisible, replace(
            boxes, scale=scale, abrupt=np.where(cuts.any(axis=0), ~smooth, boxes.abrupt)
        )

    def _divisible(self, boxes: Boxes) -> tuple[Array, Array]:
        """Return two masks (sides, boxes) of the sides that are long enough to halve.

        The first says that the halves would differ as floats. The second says that the side is longer than
        the accuracy to which a switch is located.
        """
        widths = np.array([lengths(side) for side in boxes.sides.values()])
        place = np.array(
            [np.abs(side["anchor"] + side["offset"] + side["start"]) for side in boxes.sides.values()]
        )
        first = np.array(
            [*(lengths(side)[boxes.root] for side in self.sides.values()), *boxes.blocks.values()]
        )
        first = np.where(
            [side["logarithmic"][boxes.root] for side in self.sides.values()]
            + [np.zeros(len(boxes), bool)] * len(boxes.blocks),
            place,
            first,
        )
        return widths > np.maximum(4 * EPS * place, _SHORTEST), widths > _FINEST_SWITCH * first


def _size_at_the_centre(ranges: Ranges, tree: Expr, around: tuple[Integral, ...]) -> Array:
    """Return the sum of the terms' magnitudes at each box's centre, or 0 if that is outside the limits.

    Integrals are costly, and are left out unless there is no other term.
    """
    centres = {name: point.settled() for name, point in ranges.centres().items()}
    sites, value = {**ranges.sites, **centres}, ranges.evaluator.value
    terms = [term for _, term in signed_terms(tree)]
    terms = [term for term in terms if not contains(term, Integral)] or terms
    size = sum(np.abs(value(term, sites)) for term in terms) + np.zeros((len(ranges), 1))
    for integral in around:
        here, lower, upper = (
            value(part, sites) for part in (Symbol(integral.variable), integral.lower, integral.upper)
        )
        size = np.where((here > lower) == (here < upper), size, 0.0)
    return np.asarray(np.where(np.isfinite(size), size, 0.0)[:, 0])


def _noise_at_the_centre(ranges: Ranges, tree: Expr) -> Array:
    """Return the effect of the unknowns' rounding on the terms without integrals, at each box's centre.

    That rounding is relative to the unknown's size on the whole piece. Its effect is found by a finite
    difference.
    """
    sites = {**ranges.sites, **ranges.centres()}
    terms = [
        term for _, term in signed_terms(tree) if contains(term, Unknown) and not contains(term, Integral)
    ]
    nudged, total = ranges.evaluator.nudged(_NUDGE), np.zeros((len(ranges), 1))
    for term in terms:
        total = total + np.abs(nudged.value(term, sites) - ranges.evaluator.value(term, sites))
    return np.asarray(np.where(np.isfinite(total), total, 0.0)[:, 0] * (_NOISE / _NUDGE))


def _integrands(tree: Expr, around: tuple[Integral, ...]) -> Iterator[tuple[Expr, tuple[Integral, ...]]]:
    """Yield each integrand, its restrictions to the limits, and the limits, with the enclosing integrals."""
    for node in walk(tree, into_integrals=False):
        if isinstance(node, Integral) and (terms := fourier_terms(node)):  # Its waves are integrated exactly.
            yield from ((amplitude, (*around, node)) for amplitude, _ in terms)
        elif isinstance(node, Integral):
            yield node.body, (*around, node)
            yield from _integrands(node.body, (*around, node))
            for edge in dict.fromkeys([*at_limits(node.body, node), node.lower, node.upper]):
                if all(math.isfinite(part.value) for part in walk(edge) if isinstance(part, Number)):
                    yield edge, around
                    yield from _integrands(edge, around)
