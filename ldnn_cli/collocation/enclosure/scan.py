"""Halve boxes until a few samples in each would see all that an expression does there."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ldnn_cli.collocation.basis.legendre import EPS
from ldnn_cli.collocation.enclosure.boxes import Boxes
from ldnn_cli.collocation.enclosure.evaluator import Evaluator, Sites, take
from ldnn_cli.collocation.enclosure.ranges import Ranges
from ldnn_cli.collocation.enclosure.ridges import Ridges
from ldnn_cli.collocation.enclosure.stretches import (
    NEAREST,
    lengths,
    spans,
)
from ldnn_cli.collocation.enclosure.suspects import can_hide, find_suspects
from ldnn_cli.expression.calculus import at_limits
from ldnn_cli.expression.intervals import hull
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import (
    Expr,
    Integral,
    Number,
    Symbol,
    Unknown,
    contains,
    free_symbols,
    signed_terms,
    walk,
)

LEAF_GAP = 0.25  # between the samples of a box that the scan made, as a share of it
_QUADRATURE_GAP = 0.06
_MOST_BOXES = 150_000  # that one scan may add
_FINEST_SWITCH = 1e-12  # of the first box: a switch is placed no better than this, so it is not sought closer
_OUTLINE = 1e-3  # of the largest size in any box
_NOISE, _NUDGE = 16 * EPS, 1e-8  # of an unknown, and a change that is large enough to show its effect
_FAINT = 1e-24  # of that size: a box that holds less is not searched as if it stood alone
_SHORTEST = 1e10 * NEAREST  # box, whose samples are still normal floats


@dataclass
class Scan:
    """A search of the boxes `sides`, whose samples leave `gaps` of each side, at the points `sites`.

    An effect matters if it is above the rounding of the expression's own size. On a half-line it must
    instead be above `floor`, when multiplied by the distance from the anchor to the power `order`.
    With `outline` only a kernel's larger, smooth features count, and no ridge that merely slides.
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
        if can_hide(tree):
            self._refine(tree, self._first, ())
        self.search_integrals(tree)

    def search_integrals(self, tree: Expr) -> None:
        for part, around in _integrands(tree, ()):
            if can_hide(part) and free_symbols(part) & {*self.sides, *(each.variable for each in around)}:
                boxes = self._first
                for integral in around:
                    boxes = boxes.under(integral, self._ranges(boxes))
                self._refine(part, boxes, around)

    def leaves(self) -> tuple[dict[str, Array], Array]:
        """The smaller boxes that need samples, and which of them were made only for an abrupt change."""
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
        mass = np.zeros(len(self.cut))  # for each first box, the most that one of its parts has held
        while len(boxes):
            self.evaluator.check_time()
            boxes = self._inside_the_limits(boxes, around)
            cuts, boxes = self._cuts(tree, boxes, around, mass)
            open_ = np.asarray(cuts.any(axis=0))
            self.cut[boxes.root[cuts[: len(self.sides)].any(axis=0)]] = True
            if self.first_cut_only:
                open_ &= ~self.cut[boxes.root]
            self._allowance -= int((2 ** cuts[:, open_].sum(axis=0)).sum())
            if self._allowance < 0:
                self.exhausted[boxes.root[open_]] = True
                open_[:] = False
            done = ~open_ & self._was_cut(boxes).any(axis=0)
            if done.any() and not self.first_cut_only:
                self._leaves.append(boxes.pick(done))
            boxes = boxes.pick(open_).halved(cuts[:, open_])

    def _was_cut(self, boxes: Boxes) -> Array:
        """(sides, boxes)"""
        pairs = [(boxes.sides[name], side[boxes.root]) for name, side in self.sides.items()]
        return np.array(
            [(own["start"] != first["start"]) | (own["stop"] != first["stop"]) for own, first in pairs]
        )

    def _inside_the_limits(self, boxes: Boxes, around: tuple[Integral, ...]) -> Boxes:
        for integral in around:
            if free_symbols(integral.lower) or free_symbols(integral.upper):
                ranges = self._ranges(boxes)
                limits = hull(ranges.narrowed(integral.lower), ranges.narrowed(integral.upper))
                own = ranges.plain(Symbol(integral.variable))
                boxes = boxes.pick((own.low <= limits.high) & (own.high >= limits.low))
        return boxes

    def _cuts(
        self, tree: Expr, boxes: Boxes, around: tuple[Integral, ...], mass: Array
    ) -> tuple[Array, Boxes]:
        """(sides, boxes): the directions in which to halve each box. And the boxes, with what was learnt."""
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
        suspects = find_suspects(ranges, tree, gaps)
        if not suspects:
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
        suspects = [
            replace(each, steep=each.steep & (each.effect * volume > negligible)) for each in suspects
        ]
        if not around and any(contains(each.argument, Unknown) for each in suspects):
            noise = _noise_at_the_centre(ranges, tree)
            suspects = [
                replace(each, steep=each.steep & (each.effect > noise * contains(each.argument, Unknown)))
                for each in suspects
            ]
        divisible, distinct = self._divisible(boxes)
        suspects = [
            replace(each, steep=each.steep & ((distinct & (not self.outline)) | ~each.abrupt))
            for each in suspects
        ]
        suspects = [each for each in suspects if each.steep.any()]
        if around:
            cuts = Ridges(ranges, gaps, boxes.blocks).cuts(suspects, follow=not self.outline)
        elif suspects:
            cuts = np.any([each.steep for each in suspects], axis=0)
        smooth = np.any([each.steep.any(axis=0) & ~each.abrupt for each in suspects], axis=0)
        return cuts & divisible, replace(
            boxes, scale=scale, abrupt=np.where(cuts.any(axis=0), ~smooth, boxes.abrupt)
        )

    def _divisible(self, boxes: Boxes) -> tuple[Array, Array]:
        """(sides, boxes): whether halves would differ as floats, and by more than a switch is known to."""
        own = np.array([lengths(side) for side in boxes.sides.values()])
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
        return own > np.maximum(4 * EPS * place, _SHORTEST), own > _FINEST_SWITCH * first


def _size_at_the_centre(ranges: Ranges, tree: Expr, around: tuple[Integral, ...]) -> Array:
    """The summed size of the terms, leaving out integrals, which are costly, unless there is nothing else."""
    sites, value = {**ranges.sites, **ranges.centres()}, ranges.evaluator.value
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
    """What the rounding of the unknowns does to the local terms. It follows their size on the whole piece."""
    sites = {**ranges.sites, **ranges.centres()}
    terms = [
        term for _, term in signed_terms(tree) if contains(term, Unknown) and not contains(term, Integral)
    ]
    nudged, total = ranges.evaluator.nudged(_NUDGE), np.zeros((len(ranges), 1))
    for term in terms:
        total = total + np.abs(nudged.value(term, sites) - ranges.evaluator.value(term, sites))
    return np.asarray(np.where(np.isfinite(total), total, 0.0)[:, 0] * (_NOISE / _NUDGE))


def _integrands(tree: Expr, around: tuple[Integral, ...]) -> Iterator[tuple[Expr, tuple[Integral, ...]]]:
    """Every integrand, and its values along its limits, each with the integrals that it stands under."""
    for node in walk(tree, into_integrals=False):
        if isinstance(node, Integral):
            yield node.body, (*around, node)
            yield from _integrands(node.body, (*around, node))
            for edge in dict.fromkeys([*at_limits(node.body, node), node.lower, node.upper]):
                if all(math.isfinite(part.value) for part in walk(edge) if isinstance(part, Number)):
                    yield edge, around
                    yield from _integrands(edge, around)
