"""The trained solution as one torch module in the user's units."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from ldnn_cli.basis.mesh import PAST_THE_EDGE, Axis, Mesh
from ldnn_cli.expression.numeric import Array
from ldnn_cli.network.stacked import StackedLDNN
from ldnn_cli.network.tensors import as_array

# Points pass through the layers in full blocks, so a value does not depend on which others come with it.
_BLOCK = 64


class PiecewiseLDNN(nn.Module):
    """(n, variables) to (n, unknowns).

    For each variable, `layouts` holds four rows over the edges: anchor, offset, the first float that
    belongs to the piece on the edge's right, and at both ends how far the answer reaches. Past an
    outer edge but within reach the value is held; beyond reach it is NaN. `foci` holds two rows over the
    pieces: the anchor and offset of each logarithmic one's focus, and NaN for the others.

    `powers` has a row for each power by which an output is multiplied: the output, the point, the side, the
    exponent, the length, and whether it levels off. Where one is infinite the value is NaN.
    """

    powers: Tensor

    def __init__(self, pieces: StackedLDNN, layouts: Sequence[Tensor], foci: Sequence[Tensor]) -> None:
        super().__init__()
        self.pieces = pieces.requires_grad_(False)
        self.register_buffer("powers", pieces.scale.new_zeros(0, 6), persistent=False)
        for index, (layout, own) in enumerate(zip(layouts, foci, strict=True)):
            self.register_buffer(f"layout{index}", layout.to(pieces.scale.device))
            self.register_buffer(f"foci{index}", own.to(pieces.scale.device))

    @classmethod
    def on(
        cls,
        pieces: StackedLDNN,
        mesh: Mesh,
        reach: Sequence[tuple[float, float]],
        closed_left: Sequence[Array],
    ) -> "PiecewiseLDNN":
        layouts = []
        for axis, ends, left in zip(mesh, reach, closed_left, strict=True):
            key = axis.positions.sort_key()
            first = np.where(
                (key.imag > 0) | (left & (key.imag == 0)), np.nextafter(key.real, np.inf), key.real
            )
            limits = np.concatenate([ends[:1], np.zeros(len(axis) - 1), ends[1:]])
            layouts.append(torch.from_numpy(np.stack([axis.anchors, axis.offsets, first, limits])))
        return cls(pieces, layouts, [torch.tensor(axis.foci) for axis in mesh])

    @property
    def layouts(self) -> list[Tensor]:
        return [self.get_buffer(f"layout{index}") for index in range(self.pieces.architecture.variables)]

    @property
    def foci(self) -> list[Tensor]:
        return [self.get_buffer(f"foci{index}") for index in range(self.pieces.architecture.variables)]

    @property
    def mesh(self) -> Mesh:
        pairs = zip(self.layouts, self.foci, strict=True)
        return [Axis(as_array(layout[0]), as_array(layout[1]), as_array(foci)) for layout, foci in pairs]

    def forward(self, x: Tensor) -> Tensor:
        x = x.to(self.pieces.scale)
        cells = torch.zeros(len(x), dtype=torch.int64, device=x.device)
        reached, local = torch.ones_like(cells, dtype=torch.bool), []
        for column, layout, foci in zip(x.unbind(1), self.layouts, self.foci, strict=True):
            anchors, offsets, firsts, limits = layout
            piece = torch.searchsorted(firsts[1:-1], column.detach().contiguous(), right=True)
            t = _coordinate(column, piece, anchors, offsets, foci)
            local.append(torch.where(t.abs() <= PAST_THE_EDGE, t, t.detach().sign()))
            cells = cells * (len(anchors) - 1) + piece
            reached &= (column >= limits[0]) & (column <= limits[-1])
        t, order = torch.stack(local, dim=1), torch.argsort(cells, stable=True)
        present, counts = cells[order].unique_consecutive(return_counts=True)
        groups = zip(present.tolist(), t[order].split(counts.tolist()), strict=True)
        parts = [self._on_piece(cell, points) for cell, points in groups]
        values = (
            torch.cat(parts)[order.argsort()] if parts else x.new_zeros(0, self.pieces.architecture.unknowns)
        )
        return (values * self.weights(x) if len(self.powers) else values).where(reached[:, None], math.nan)

    def weights(self, x: Tensor) -> Tensor:
        columns = list(x.new_ones(self.pieces.architecture.unknowns, len(x)))
        for output, point, side, exponent, length, levels_off in self.powers.tolist():
            distance = side * (x[:, 0] - point)
            factor = (distance.abs() / (length + levels_off * distance.abs())).pow(exponent)
            columns[int(output)] = columns[int(output)] * factor.where(distance >= 0, 1.0)
        found = torch.stack(columns, dim=1)
        return found.where(found.isfinite(), math.nan)

    def _on_piece(self, cell: int, t: Tensor) -> Tensor:
        own, blocks = slice(cell, cell + 1), max(2, -(-len(t) // _BLOCK))
        padded = nn.functional.pad(t, (0, 0, 0, blocks * _BLOCK - len(t)))
        features = self.pieces.legendre(padded[None], own).reshape(blocks, _BLOCK, -1)
        return self.pieces.dense(features, own).flatten(0, 1)[: len(t)]


def _coordinate(x: Tensor, piece: Tensor, anchors: Tensor, offsets: Tensor, foci: Tensor) -> Tensor:
    """`Axis.local` in torch, so that autograd gives derivatives in x."""
    t = 2 * ((x - anchors[piece]) - offsets[piece]) / (anchors.diff() + offsets.diff())[piece] - 1
    (bent,) = (~foci[0, piece].isnan()).nonzero(as_tuple=True)
    if not len(bent):
        return t
    own, (anchor, offset) = piece[bent], foci[:, piece[bent]]
    left, right = ((anchors[edge] - anchor) + (offsets[edge] - offset) for edge in (own, own + 1))
    ratio = ((x[bent] - anchor) - offset) / left
    return t.index_put((bent,), 2 * ratio.clamp(min=0).log() / (right / left).log() - 1)
