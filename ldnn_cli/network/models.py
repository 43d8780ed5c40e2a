"""How the second network reads the unknowns: from any torch model, or from a piecewise Legendre series."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.broadcasting import filled
from ldnn_cli.collocation.basis.legendre import basis
from ldnn_cli.collocation.basis.mesh import PAST_THE_EDGE, Axis, Mesh
from ldnn_cli.collocation.operators.collocation import stable_projection
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.collocation.operators.system import find_continuity_conditions
from ldnn_cli.expression.numeric import Array
from ldnn_cli.files.errors import refuse
from ldnn_cli.network.functions import as_array, as_tensor, keep

Orders = tuple[int, ...]  # of a derivative, for each variable


class Nodes(nn.Module):
    """The points at which one term of an equation reads the unknowns, such as a rule's quadrature nodes.

    They come in panels that each lie within one cell of the mesh. The rows of an equation share most of
    their panels, so each distinct panel is kept once, and `index` says where it is needed.
    """

    points: Tensor  # (panels, nodes, variables)
    local: Tensor  # the same in the coordinates of their cells, which keep the digits of a tiny distance
    pieces: Tensor  # (panels, variables): the cell of each panel, as a piece of each axis
    index: Tensor | None

    def __init__(self, mesh: Mesh, coordinates: Sequence[Anchored], in_panels: bool) -> None:
        """The coordinates broadcast to (panels, nodes). Unless `in_panels`, a row may cross an edge."""
        super().__init__()
        self.shape = np.broadcast_shapes((1, 1), *(point.shape for point in coordinates))
        running = [point.shape[1:] not in ((), (1,)) for point in coordinates]
        in_panels = in_panels and sum(running) == 1
        self.along = running.index(True) if in_panels else 0  # the variable that changes along a panel
        self.differentiated = False
        layout = self.shape if in_panels else (-1, 1)
        spread = [
            Anchored(filled(point.anchor, self.shape), *point[1:]).each(
                lambda part: filled(part, self.shape).reshape(layout)
            )
            for point in coordinates
        ]
        middle = spread[0].shape[1] // 2
        pieces = [axis.locate(point.at(np.s_[:, middle])) for axis, point in zip(mesh, spread, strict=True)]
        index = None
        if in_panels:  # a cell and three nodes tell panels apart
            three = [point.at(np.s_[:, [0, middle, -1]]) for point in spread]
            marks = np.ascontiguousarray(np.column_stack([*pieces, *map(_local, mesh, three, pieces)]))
            _, first, again = np.unique(marks.view(f"V{marks[0].nbytes}")[:, 0], True, True)
            if len(first) < len(marks):
                spread, pieces = [point.at(first) for point in spread], [piece[first] for piece in pieces]
                index = as_tensor(again)
        keep(self, "points", as_tensor(np.stack([*map(_floats, mesh, spread)], axis=-1)))
        keep(self, "local", as_tensor(np.stack([*map(_local, mesh, spread, pieces)], axis=-1)))
        keep(self, "pieces", as_tensor(np.column_stack(pieces)))
        keep(self, "index", index)

    def spread(self, values: Tensor) -> Tensor:
        """Return values at `points` in the layout of the coordinates that were given."""
        values = values if (index := self.index) is None else values.index_select(0, index)
        return values if values.shape == self.shape else values.reshape(self.shape)


def _local(axis: Axis, point: Anchored, pieces: Array) -> Array:
    """Return coordinates in [-1, 1]. All points beyond the mesh get the same one, just outside that range."""
    t = axis.local(point, pieces[:, None])
    # A condition at infinity itself holds at the last edge.
    return np.where(np.isinf(t), np.sign(t), t.clip(-PAST_THE_EDGE, PAST_THE_EDGE))


def _floats(axis: Axis, point: Anchored) -> Array:
    """Round points to floats within the domain, but not onto the singular point or jump beside them."""
    anchor, offset, _ = point.settled()
    rounded = anchor + offset
    aside = np.nextafter(anchor, np.copysign(np.inf, offset))
    return np.asarray(
        np.where((rounded == anchor) & (offset != 0), aside, rounded).clip(*axis.anchors[[0, -1]])
    )


class Model(ABC):
    """The unknowns during one evaluation of a residual."""

    @abstractmethod
    def read(self, nodes: Nodes, unknown: int, orders: Orders) -> Tensor:
        """Return a derivative of one unknown at the nodes, as (panels, nodes)."""


class CallableModel(Model):
    """Any function from (n, variables) to (n, unknowns). Autograd takes its derivatives.

    The unknown parameters in `numbers` count as further unknowns that are constant.
    """

    def __init__(self, function: Callable[[Tensor], Tensor], outputs: int, numbers: Tensor | None) -> None:
        self._function, self._outputs, self._numbers = function, outputs, numbers
        self._evaluated: dict[Nodes, tuple[Tensor, Tensor]] = {}
        self._gradients: dict[tuple[Nodes, int, Orders], Tensor] = {}

    def read(self, nodes: Nodes, unknown: int, orders: Orders) -> Tensor:
        if self._numbers is not None and unknown >= self._outputs:
            return self._numbers[unknown - self._outputs].expand(nodes.points.shape[:2])
        if nodes.differentiated and not torch.is_grad_enabled():
            with torch.inference_mode(False), torch.enable_grad():
                return self.read(nodes, unknown, orders).detach()
        if nodes not in self._evaluated:
            x = nodes.points.flatten(0, 1).clone()
            try:
                x = x.requires_grad_() if nodes.differentiated else x
            except RuntimeError:
                fix = "use backward, or torch.autograd.functional.jacobian(..., vectorize=True)"
                raise refuse("torch.func cannot transform an equation that has derivatives", fix) from None
            self._evaluated[nodes] = x, self._checked(x)
        return self._derivative(nodes, unknown, orders).reshape(nodes.points.shape[:2])

    def _derivative(self, nodes: Nodes, unknown: int, orders: Orders) -> Tensor:
        """Each value depends on its own point alone, so the gradient of their sum holds every derivative."""
        x, values = self._evaluated[nodes]
        if not any(orders):
            return values[:, unknown]
        axis = next(axis for axis, order in enumerate(orders) if order)
        lower = tuple(order - (index == axis) for index, order in enumerate(orders))
        if (key := (nodes, unknown, lower)) not in self._gradients:
            # The added zero keeps a derivative that is constant within the graph.
            total = self._derivative(nodes, unknown, lower).sum() + 0 * x.square().sum()
            (self._gradients[key],) = torch.autograd.grad(total, x, create_graph=True)
        return self._gradients[key][:, axis]

    def _checked(self, x: Tensor) -> Tensor:
        function, wanted = self._function, (len(x), self._outputs)
        weights = function.parameters() if isinstance(function, nn.Module) else ()
        for weight in (w for w in weights if w.is_floating_point() and w.dtype != x.dtype):
            raise refuse(f"the model is {weight.dtype} and the nodes are {x.dtype}", "call model.double()")
        if hasattr(function, "network") and not isinstance(function, nn.Module):
            raise refuse("a Solution computes with NumPy", "pass solution.network")
        values = function(x)
        if not isinstance(values, Tensor):
            raise refuse(f"the model returned {type(values).__name__}, not a tensor", "compute it with torch")
        shape = f"{tuple(values.shape)}{' of complex numbers' * values.is_complex()}"
        values = values[:, None] if values.ndim == 1 else values
        values = torch.view_as_real(values.resolve_conj()).flatten(1) if values.is_complex() else values
        if values.shape != wanted:
            fix = (
                f"return the shape {wanted} of real numbers: a column for each unknown, two if it is complex"
            )
            raise refuse(f"the model returned the shape {shape} for {len(x)} points", fix)
        if x.requires_grad and not values.requires_grad:
            fix = "compute it from its input with torch, without detach or NumPy; write a constant as c + 0*x"
            raise refuse("the equation has derivatives, and autograd cannot differentiate the model", fix)
        return values


class LegendreBasis:
    """The Legendre polynomials on each cell of a mesh, with their values at all the nodes read so far."""

    def __init__(self, lowered: Lowered, mesh: Mesh, terms: int, device: torch.device) -> None:
        self.lowered, self.mesh, self.terms = lowered, mesh, terms
        self._values: dict[tuple[Nodes, int, Orders], tuple[Tensor, list[Tensor]]] = {}
        self.continuity_conditions = [
            (continuity.unknown, [as_tensor(part, device) for part in continuity[1:]])
            for continuity in find_continuity_conditions(lowered, mesh, 0, terms)
        ]

    def at(self, nodes: Nodes, unknown: int, orders: Orders) -> tuple[Tensor, list[Tensor]]:
        """Return each panel's cell, and for each variable the derivatives as (panels, nodes or 1, terms)."""
        through = stable_projection(self.lowered, unknown, orders[0], self.terms)
        if (key := (nodes, through is None, orders)) not in self._values:
            local, pieces = as_array(nodes.local), as_array(nodes.pieces)
            factors = [
                self._along(axis, local[:, : None if k == nodes.along else 1, k], pieces[:, k], orders[k])
                for k, axis in enumerate(self.mesh)
            ]
            factors[0] = factors[0] if through is None else factors[0] @ through
            cells = np.asarray(np.ravel_multi_index(tuple(pieces.T), [len(axis) for axis in self.mesh]))
            device = nodes.local.device
            self._values[key] = as_tensor(cells, device), [as_tensor(factor, device) for factor in factors]
        return self._values[key]

    def _along(self, axis: Axis, local: Array, pieces: Array, order: int) -> Array:
        t, pieces = local.clip(-1, 1).ravel(), pieces.repeat(local.shape[1])
        values = basis(t, self.terms)
        if order:
            # Past the last edge of a half-line the unknown keeps its last value, so its derivatives vanish.
            inside = np.abs(local).ravel() < PAST_THE_EDGE
            values = axis.differentiated(values, pieces, order, transposed=True)
            values *= ((2 / axis.local_widths(pieces, t)) ** order * inside)[:, None]
        return values.reshape(*local.shape, self.terms)


@dataclass(frozen=True)
class Interpolant(Model):
    """A piecewise network as the Legendre series that interpolates it at the Gauss points of each cell.

    The solver trains through it, because a rule has hundreds of times as many nodes as a series has terms.
    """

    basis: LegendreBasis
    coefficients: Tensor  # (cells, unknowns, terms**variables)

    def read(self, nodes: Nodes, unknown: int, orders: Orders) -> Tensor:
        if unknown >= self.basis.lowered.function_count:  # an unknown parameter is the mean of its output
            return self.coefficients[:, unknown, 0].mean().expand(nodes.points.shape[:2])
        cells, factors = self.basis.at(nodes, unknown, orders)
        if len(self.coefficients) == len(factors) == 1:  # The commonest case gets the fewest steps.
            return factors[0] @ self._rows[unknown]
        series = self.coefficients.select(1, unknown)
        series = series.squeeze(0) if len(series) == 1 else series.index_select(0, cells)
        if len(factors) == 2:  # first sum over the variable that stands still along a panel
            square = series.unflatten(-1, (self.basis.terms, -1))
            series = (factors[1 - nodes.along] @ (square if nodes.along else square.mT)).squeeze(1)
        return (factors[nodes.along] @ series.unsqueeze(-1)).squeeze(-1)

    @cached_property
    def _rows(self) -> tuple[Tensor, ...]:
        """Each unknown's series on the only cell."""
        return (
            self.coefficients.flatten(0, 1).unbind()
            if self.coefficients.shape[1] > 1
            else (self.coefficients.flatten(),)
        )

    def jumps(self) -> list[Tensor]:
        """Return the residuals of the continuity conditions between cells."""
        return [
            (after * self.coefficients[right, unknown] - before * self.coefficients[left, unknown]).sum(dim=1)
            for unknown, (left, right, before, after) in self.basis.continuity_conditions
        ]
