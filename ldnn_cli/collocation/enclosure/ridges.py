"""Suspects under an integral, and whether integrating smooths them out.

A kernel such as exp(-1e8*(x - s)**2) is steep in x, and yet its integral is not: the ridge only slides
along s. It shows in x where it crosses something else: a piece of the unknown, another ridge, or a limit.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ldnn_cli.collocation.enclosure.ranges import Ranges
from ldnn_cli.collocation.enclosure.stretches import lengths
from ldnn_cli.collocation.enclosure.suspects import Suspect
from ldnn_cli.expression.intervals import Interval, enclose
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import Call, Expr, Integral, children

_VISITS = 2.0  # rows from which a ridge should be seen in each piece that it passes


@dataclass(frozen=True)
class Ridges:
    ranges: Ranges
    gaps: Mapping[str, Array]
    blocks: Mapping[str, Array]  # for each integration variable, the length of the piece that a box is in

    def cuts(self, suspects: list[Suspect], follow: bool) -> Array:
        """(sides, boxes): the directions in which to halve each box, also to `follow` ridges over pieces."""
        inner = np.array([name in self.blocks for name in self.ranges.sides])
        cuts = np.zeros((len(inner), len(self.ranges)), bool)
        if not any(suspect.steep[~inner].any() for suspect in suspects):
            return cuts
        travels = [self._travel(suspect.argument) for suspect in suspects]
        blocks = np.array(list(self.blocks.values()))
        for suspect, travel in zip(suspects, travels, strict=True):
            steep, slides = suspect.steep[~inner].any(axis=0), np.isfinite(travel).all(axis=(0, 1))
            if steep.any():
                steep &= ~self._on_the_diagonal(suspect)
            cuts |= suspect.steep & steep & ~slides & (suspect.pace >= suspect.pace.max(axis=0) / 2)
            skips = steep & slides & (_VISITS * np.abs(travel).max(axis=0) > blocks).any(axis=0)
            cuts[~inner] |= suspect.steep[~inner] & skips & follow
        steps = np.array([self.gaps[name] * lengths(self.ranges.sides[name]) for name in self.blocks])
        for (one, way), (other, other_way) in combinations(zip(suspects, travels, strict=True), 2):
            apart = np.abs(way - other_way).max(axis=0)
            crossing = (one.steep[inner] & other.steep[inner] & (apart > steps) & np.isfinite(apart)).any(
                axis=0
            )
            cuts |= (one.steep | other.steep) & crossing
        return cuts

    def _travel(self, node: Expr) -> Array:
        """(2, integration variables, boxes): bounds on how far its level sets slide from row to row."""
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

    def _on_the_diagonal(self, suspect: Suspect) -> Array:
        """A switch or singularity at s = x shows each piece at its own place, where the mesh is as fine."""
        ranges, found = self.ranges, np.zeros(len(self.ranges), bool)
        moving = ranges.moving(suspect.argument)
        outer, inner = ([name for name in moving if (name in self.blocks) == side] for side in (False, True))
        if len(outer) == len(inner) == 1:
            sites = ranges.points((outer[0],), 3)
            values = ranges.evaluator.value(suspect.argument, {**sites, inner[0]: sites[outer[0]]})
            found = (suspect.abrupt & ~(np.abs(values) > 0).any(axis=-1)) | np.isinf(values).all(axis=-1)
        return np.asarray(found)
