"""A solution as a torch module, for users who go on computing with it in PyTorch."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from ldnn_cli.collocation.basis.mesh import PAST_THE_EDGE
from ldnn_cli.expression.tree import Expr
from ldnn_cli.network.functions import evaluate, keep
from ldnn_cli.network.ldnn import StackedLDNN
from ldnn_cli.network.piecewise import PiecewiseNetwork
from ldnn_cli.problem.model import SingularWeight


class PiecewiseLDNN(nn.Module):
    """The same function as a `PiecewiseNetwork`, from (n, variables) to (n, unknowns).

    `powers` has a row for each power by which an output is multiplied: the output, the point, the side, the
    exponent, the length, and whether it levels off. Where one is infinite the value is NaN. `free_terms` are
    formulas in u that are added to the outputs.
    """

    powers: Tensor

    def __init__(
        self,
        function: PiecewiseNetwork,
        powers: Sequence[Sequence[SingularWeight]],
        free_terms: Sequence[Expr] = (),
    ) -> None:
        super().__init__()
        self.free_terms = free_terms
        rows = [
            [output, power.point, power.side, power.exponent, power.length, power.levels_off]
            for output, factors in enumerate(powers)
            for power in factors
            if power.exponent
        ]
        with torch.inference_mode(False):  # or autograd could not take its derivatives
            self.pieces = StackedLDNN.holding(function.weights)
            keep(self, "powers", torch.tensor(rows, dtype=torch.float64).reshape(-1, 6))
            for index, (layout, foci) in enumerate(
                zip(function.layouts, function.singular_points, strict=True)
            ):
                self.register_buffer(f"layout{index}", torch.tensor(layout))
                self.register_buffer(f"foci{index}", torch.tensor(np.array(foci)))

    @property
    def layouts(self) -> list[Tensor]:
        return [self.get_buffer(f"layout{index}") for index in range(self.pieces.architecture.variables)]

    @property
    def foci(self) -> list[Tensor]:
        return [self.get_buffer(f"foci{index}") for index in range(self.pieces.architecture.variables)]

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
        if self.free_terms:
            values = values + torch.stack(
                [evaluate(tree, {"u": x[:, 0]}).expand(len(x)) for tree in self.free_terms], 1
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
        one = slice(cell, cell + 1)
        return self.pieces.dense(self.pieces.legendre(t[None], one), one)[0]


def _coordinate(x: Tensor, piece: Tensor, anchors: Tensor, offsets: Tensor, foci: Tensor) -> Tensor:
    """`Axis.local` in torch, so that autograd gives derivatives in x."""
    t = 2 * ((x - anchors[piece]) - offsets[piece]) / (anchors.diff() + offsets.diff())[piece] - 1
    (bent,) = (~foci[0, piece].isnan()).nonzero(as_tuple=True)
    if not len(bent):
        return t
    bent_pieces, (anchor, offset) = piece[bent], foci[:, piece[bent]]
    left, right = (
        (anchors[edge] - anchor) + (offsets[edge] - offset) for edge in (bent_pieces, bent_pieces + 1)
    )
    ratio = ((x[bent] - anchor) - offset) / left
    return t.index_put((bent,), 2 * ratio.clamp(min=0).log() / (right / left).log() - 1)
