"""The paper's second network: an equation's residual as a torch module.

Each term of the equation becomes one operation node. For y(x) = g(x) + ∫ K(x, s) φ(y(s)) ds they compute

    r(x_i) = y(x_i) - g(x_i) - Σ_j w_ij K(x_i, s_ij) φ(y(s_ij))

at the collocation points x_i. The quadrature nodes s_ij, the weights w_ij K(x_i, s_ij) and the values g(x_i)
are buffers. They are computed once, by the sampler, whose arithmetic keeps x - s exact beside a singular
point. Only y comes from the model, and torch computes everything that depends on it.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from ldnn_cli.collocation.basis.legendre import gauss, projection
from ldnn_cli.collocation.basis.mesh import cell_points
from ldnn_cli.collocation.enclosure.evaluator import Sites, take
from ldnn_cli.collocation.operators.discretisation import Discretisation, for_any_model
from ldnn_cli.collocation.operators.kernel_matrices import kernel_matrix, linear_terms, suits_matrices
from ldnn_cli.collocation.operators.nodes import OVERSHOOT, KernelMatrix
from ldnn_cli.collocation.operators.sampler import (
    Sampler,
    flattened,
    has_affine_arguments,
    holds_unknown,
    takes_root,
)
from ldnn_cli.collocation.quadrature.rule import Rule, TooLargeError
from ldnn_cli.collocation.quadrature.running import find_gaps
from ldnn_cli.expression.calculus import unknown_factor
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import JUMPS, ZERO, Call, Expr, Integral, Number, Unknown, call
from ldnn_cli.files.errors import refuse
from ldnn_cli.network.functions import as_array, as_tensor, keep, torch_function
from ldnn_cli.network.models import CallableModel, Model, Nodes, Orders
from ldnn_cli.problem.loading import Source, load
from ldnn_cli.problem.model import Problem

_MOST_NODES = 50_000_000  # their weights alone take 0.4 GB, and autograd keeps several such arrays


class Known(nn.Module):
    """A term that holds no unknown, such as g(x)."""

    values: Tensor

    def __init__(self, values: Array) -> None:
        super().__init__()
        keep(self, "values", as_tensor(np.asarray(values, dtype=float)))

    def forward(self, model: Model) -> Tensor:
        return self.values


class Evaluation(nn.Module):
    """An unknown, or one of its derivatives, at fixed nodes."""

    def __init__(self, nodes: Nodes, unknown: int, orders: Orders, conditional: bool) -> None:
        """A `conditional` one stands under `where` or under a step function."""
        super().__init__()
        self.nodes, self.unknown, self.orders, self.conditional = nodes, unknown, orders, conditional
        nodes.differentiated |= any(orders)

    def forward(self, model: Model) -> Tensor:
        values = self.nodes.spread(model.read(self.nodes, self.unknown, self.orders))
        if self.conditional and values.requires_grad:
            # Where a branch is undefined and not taken, backpropagation computes 0 times NaN.
            values.register_hook(lambda slope: slope if slope is None else slope.where(~slope.isnan(), 0.0))
        return values


class Operation(nn.Module):
    """An arithmetic operation or a function, such as the nonlinearity φ."""

    def __init__(self, call: Call, arguments: Sequence[nn.Module]) -> None:
        super().__init__()
        self.name, self.arguments, self.takes_root = call.name, nn.ModuleList(arguments), takes_root(call)
        # torch's power is several times faster when the exponent is a Python number.
        last = call.args[-1]
        self.exponent = last.value if call.name == "**" and isinstance(last, Number) else None

    def forward(self, model: Model) -> Tensor:
        first, *others = (argument(model) for argument in self.arguments)
        if self.takes_root:
            first = first.where((first >= 0) | (first < -OVERSHOOT * first.abs().max()), 0.0)
        return torch_function(self.name)(first, *(others if self.exponent is None else [self.exponent]))

    def extra_repr(self) -> str:
        return self.name


class Quadrature(nn.Module):
    """An integral for each of many points, as a weighted sum over the nodes of its Gauss-Legendre panels."""

    weights: Tensor  # (panels, nodes), times the known factor of the integrand
    owners: Tensor  # (panels,): the integral that each panel belongs to

    def __init__(self, integrand: nn.Module, rule: Rule, shape: tuple[int, ...]) -> None:
        super().__init__()
        self.integrand, self.shape = integrand, shape
        self.is_one_to_one = shape[1] == 1 and np.array_equal(
            rule.row, np.arange(shape[0])
        )  # a panel for each
        keep(self, "weights", as_tensor(rule.weights * rule.kernel))
        keep(self, "owners", as_tensor(rule.row.astype(np.int64)))

    def forward(self, model: Model) -> Tensor:
        panels: Tensor = (self.weights * self.integrand(model)).sum(dim=1, keepdim=self.is_one_to_one)
        if self.is_one_to_one:
            return panels
        return (
            panels.new_zeros(self.shape[0] * self.shape[1]).index_add(0, self.owners, panels).view(self.shape)
        )


class ProductRule(nn.Module):
    """A linear integral of a piecewise polynomial, by product integration at the Gauss nodes of
    each piece.
    """

    weights: Tensor  # (rows, pieces times nodes): the integral of the kernel times each Lagrange polynomial

    def __init__(self, unknown: Evaluation, weights: Tensor, sign: int) -> None:
        super().__init__()
        self.unknown, self.sign = unknown, sign
        keep(self, "weights", weights)

    def forward(self, model: Model) -> Tensor:
        values: Tensor = self.unknown(model)
        return self.weights @ (self.sign * values.reshape(-1, 1))


class RunningSum(nn.Module):
    """An inner integral that depends only on its upper limit, summed over the gaps between those limits."""

    last: Tensor  # for each upper limit, the gap that ends there

    def __init__(self, gaps: nn.Module, last: Array) -> None:
        super().__init__()
        self.gaps = gaps
        keep(self, "last", as_tensor(last))

    def forward(self, model: Model) -> Tensor:
        parts: Tensor = self.gaps(model)
        return parts.flatten().cumsum(dim=0)[self.last]


class _Translator:
    """Turns expression trees at given points into operation nodes."""

    def __init__(self, sampler: Sampler, polynomial: bool) -> None:
        """With `polynomial`, the model will be a Legendre series on the sampler's mesh."""
        self.sampler, self.node_count, self.divergent = sampler, 0, False
        self._by_products, self._weights = (
            polynomial and suits_matrices(sampler),
            dict[KernelMatrix, Tensor](),
        )

    def term(self, tree: Expr, sites: Sites, shared: dict[Expr, Nodes], conditional: bool) -> nn.Module:
        """Terms at the same sites that read the same arguments share their nodes, through `shared`."""
        sampler = self.sampler
        if not holds_unknown(tree):
            return Known(sampler.value(tree, sites))
        if isinstance(tree, Integral):
            return self._integral(tree, sites, conditional)
        if isinstance(tree, Unknown):
            if (place := Unknown("", tree.args)) not in shared:
                coordinates = [sampler.exact(arg, sites) for arg in tree.args]
                shared[place] = Nodes(sampler.mesh, coordinates, has_affine_arguments(tree, sites))
            unknown = sampler.lowered.unknowns.index(tree.name)
            return Evaluation(shared[place], unknown, tree.orders[: len(tree.args)], conditional)
        assert isinstance(tree, Call)
        conditional |= tree.name in ("where", *JUMPS)
        return Operation(tree, [self.term(arg, sites, shared, conditional) for arg in tree.args])

    def _integral(self, integral: Integral, sites: Sites, conditional: bool) -> nn.Module:
        owners, shape = flattened(sites)
        count = shape[0] * shape[1]
        nested = not sites.keys() <= set(self.sampler.lowered.variables)
        if nested and (gaps := find_gaps(integral, owners, count, self.sampler)):
            rule = self.sampler.rule(gaps.integral, gaps.sites, len(gaps), over_gaps=True)
            parts = self._sum(integral, rule, gaps.sites, (len(gaps), 1), conditional)
            return RunningSum(parts, gaps.last.reshape(shape))
        if (
            self._by_products
            and not nested
            and (found := self._products(integral, owners, count, conditional))
        ):
            return found
        return self._sum(integral, self.sampler.rule(integral, owners, count), owners, shape, conditional)

    def _products(self, integral: Integral, owners: Sites, count: int, conditional: bool) -> nn.Module | None:
        """Return a large linear integral as product rules, or None if it is not of that kind."""
        sampler, terms, rules = self.sampler, self.sampler.field.terms, list[nn.Module]()
        for sign, name, kernel in linear_terms(integral):
            if (matrix := kernel_matrix(kernel, owners, count, sampler)) is None:
                return None
            if matrix not in self._weights:
                self._weights[matrix] = as_tensor((matrix.entries @ projection(terms)).reshape(count, -1))
            (points,) = cell_points(sampler.mesh, gauss(terms)[0][:, None])
            nodes = Nodes(sampler.mesh, [points.each(lambda part: part.reshape(-1, terms))], True)
            unknown = Evaluation(nodes, sampler.lowered.unknowns.index(name), (0,), conditional)
            rules.append(ProductRule(unknown, self._weights[matrix], sign))
        return Operation(call("+", ZERO), rules) if rules else None

    def _sum(
        self, integral: Integral, rule: Rule, owners: Sites, shape: tuple[int, ...], conditional: bool
    ) -> nn.Module:
        self.node_count += rule.weights.size
        self.divergent |= bool(rule.divergent.any())
        if self.node_count > _MOST_NODES:
            raise TooLargeError
        if not rule.weights.size:
            return Known(np.zeros(shape))
        inside = {**take(owners, rule.row), integral.variable: rule.nodes}
        return Quadrature(self.term(unknown_factor(integral.body), inside, {}, conditional), rule, shape)


class Residual(nn.Module):
    """The residual of a problem's equations and conditions, as a differentiable function of a model.

    Args:
        problem: A `Problem` on a finite domain, or anything that `load` takes.
        points: The collocation points as an array (n, variables), or the number of Gauss points along each
            variable between two breakpoints. The default is 50 in one variable and 12 in two.
        quadrature: The Gauss-Legendre nodes on each panel. The default is 32 in one variable and 16 in two.

    Attributes:
        points: The collocation points, (n, variables).
        numbers: The parameters under `solve_for` and then `fit`, as one `torch.nn.Parameter` that is to be
            trained with the model, or None if there are none.

    Raises:
        ProblemError: The problem is not supported, or an integral diverges.
    """

    collocation_points: Tensor

    def __init__(
        self,
        problem: Problem | Source | Discretisation,
        points: int | ArrayLike | None = None,
        quadrature: int | None = None,
    ) -> None:
        super().__init__()
        if isinstance(problem, Discretisation):  # the solver brings its own mesh, points and rules
            self._build(problem)
            return
        problem = replace(problem, singular_weights=()) if isinstance(problem, Problem) else load(problem)
        points = as_array(points) if isinstance(points, Tensor) else points
        try:
            with np.errstate(all="ignore"), torch.inference_mode(False):
                divergent = self._build(for_any_model(problem, points, quadrature))
        except TooLargeError:
            fix = "ask for fewer points or a smaller quadrature"
            raise refuse("the quadrature nodes would not fit in memory", fix, problem.name) from None
        if divergent:
            fix = "check the kernel; across a simple pole, write pv(...) in place of int(...)"
            raise refuse("an integral diverges for smooth unknowns", fix, problem.name)

    def _build(self, discretisation: Discretisation) -> bool:
        """Translate every row, and return whether an integral diverges."""
        sampler, numbers = discretisation.sampler, discretisation.numbers
        translator, self.blocks, self.sizes = (
            _Translator(sampler, discretisation.polynomial),
            nn.ModuleList(),
            list[int](),
        )
        for tree, sites in discretisation.rows:
            # Rules are built for a block of rows at a time, which bounds the memory that building takes.
            count, step = flattened(sites)[1][0], sampler.rows_at_once(tree)
            for start in range(0, count, step):
                block = take(sites, slice(start, start + step))
                self.blocks.append(translator.term(tree, block, {}, conditional=False))
                self.sizes.append(min(step, count - start))
        columns = [point.total() for point in discretisation.rows[0][1].values()]
        keep(self, "collocation_points", as_tensor(np.hstack(columns) if columns else np.zeros((0, 1))))
        self.outputs = len(sampler.lowered.unknowns) - len(numbers)
        self.numbers = nn.Parameter(as_tensor(np.array([*numbers.values()], float))) if numbers else None
        return translator.divergent

    @property
    def points(self) -> Tensor:
        """They cannot be replaced, because the quadrature was built for them."""
        return self.collocation_points

    def forward(self, model: Callable[[Tensor], Tensor] | Model) -> Tensor:
        """Return left side minus right side: each equation at all its points, and then the conditions.

        `model` maps points (n, variables) to values (n, unknowns), each row by itself.
        """
        model = model if isinstance(model, Model) else CallableModel(model, self.outputs, self.numbers)
        rows = zip(self.blocks, self.sizes, strict=True)
        parts = [
            part if (part := block(model)).shape == (size, 1) else part.expand(size, 1)
            for block, size in rows
        ]
        column: Tensor = torch.cat(parts) if len(parts) > 1 else parts[0]
        return column.squeeze(1)
