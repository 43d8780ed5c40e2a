"""Boxes in the variables of an equation, and in those of the integrals around a part of it."""

from dataclasses import dataclass

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.enclosure.ranges import Ranges
from ldnn_cli.collocation.enclosure.stretches import (
    FARTHEST,
    halve,
    make_stretches,
    piece_stretches,
    whole_stretches,
)
from ldnn_cli.expression.intervals import hull
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import Integral, Symbol, Unknown, walk

_FAR_REACH = 1e3  # of the pieces and the box: how much of an infinite range of integration is searched


@dataclass(frozen=True)
class Boxes:
    """`row` of each stretch is the first box that it came from."""

    sides: dict[str, Array]
    blocks: dict[str, Array]  # for each integration variable, the length of its first stretch
    scale: Array  # the largest size of the expression seen in the box's ancestors
    abrupt: Array  # it was last cut for a switch or a singular point

    def __len__(self) -> int:
        return len(self.scale)

    @property
    def root(self) -> Array:
        return np.asarray(next(iter(self.sides.values()))["row"])

    def pick(self, index: Array) -> "Boxes":
        sides, blocks = (
            {name: part[index] for name, part in own.items()} for own in (self.sides, self.blocks)
        )
        return Boxes(sides, blocks, self.scale[index], self.abrupt[index])

    def halved(self, cuts: Array) -> "Boxes":
        boxes = self
        for axis, name in enumerate(self.sides):
            kept, cut = np.flatnonzero(~cuts[axis]), np.flatnonzero(cuts[axis])
            if len(cut):
                side, index = boxes.sides[name], np.concatenate([kept, cut, cut])
                boxes, cuts = boxes.pick(index), cuts[:, index]
                boxes.sides[name] = np.concatenate([side[kept], *halve(side[cut])])
        return boxes

    def under(self, integral: Integral, ranges: Ranges) -> "Boxes":
        """Each box times each piece that the integration variable passes through."""
        low, high = (
            np.broadcast_to(end, len(self))
            for end in hull(*map(ranges.narrowed, (integral.lower, integral.upper)))
        )
        read = [
            index
            for node in walk(integral.body)
            if isinstance(node, Unknown)
            for index, argument in enumerate(node.args)
            if argument == Symbol(integral.variable)
        ]
        axis = ranges.evaluator.mesh[read[0] if read else 0]
        edges = axis.positions.total()
        width, outer = edges[-1] - edges[0], ranges.plain(Symbol(next(iter(self.sides))))
        reach = np.minimum(
            _FAR_REACH * np.maximum(width, np.abs(np.array(outer) - edges[0]).max(axis=0)), FARTHEST
        )
        low, high = (
            np.where(np.isinf(low), edges[0] - reach, low),
            np.where(np.isinf(high), edges[-1] + reach, high),
        )
        cuts = np.concatenate([[-np.inf], edges if read else edges[[0, -1]], [np.inf]])
        cuts = np.clip(cuts, low[:, None], high[:, None])
        index, block = np.nonzero(np.diff(cuts) > 0)
        left, right = cuts[index, block], cuts[index, block + 1]
        side = whole_stretches(self.root[index], Anchored(left), Anchored(right))
        if read and not axis.affine:
            own = np.flatnonzero((block > 0) & (block <= len(axis)))
            side[own] = piece_stretches(
                side["row"][own], Anchored(left[own]), Anchored(right[own]), axis, block[own] - 1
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
