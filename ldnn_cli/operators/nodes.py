"""Operator nodes: torch callables from Legendre coefficients to the values of one subexpression."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, reduce
from typing import Any

import torch
from torch import Tensor

from ldnn_cli.basis.anchored import Anchored
from ldnn_cli.basis.interpolation import Reader
from ldnn_cli.expression.calculus import outer_derivative
from ldnn_cli.expression.numeric import Array, evaluate
from ldnn_cli.expression.tree import Call, Number, Symbol

# Where an unknown touches zero its approximation overshoots. So the argument of a root counts as zero
# down to this share of its largest value, and verification checks that the error explains the dip.
_OVERSHOOT = 0.05


@dataclass
class Evaluation:
    """One pass through the nodes. With `taped`, it keeps what the Jacobian and the noise need."""

    coefficients: Tensor  # (cells, unknowns, terms)
    strength: float = 1.0  # continuation's factor on the integrals
    taped: bool = False
    reads: list[tuple["Read", Tensor]] = field(default_factory=list)
    rounded: list[tuple[Tensor, Tensor]] = field(
        default_factory=list
    )  # values and their rounding, in round-offs
    dips: list[tuple[Tensor, Tensor]] = field(default_factory=list)  # roots, and their arguments' overshoot
    _values: dict[tuple[int, int], Tensor] = field(default_factory=dict)

    def read(self, node: "Read") -> Tensor:
        key = (id(node.reader), node.unknown)
        if key not in self._values:
            self._values[key] = node.reader(self.coefficients[:, node.unknown])
        if not self.taped:
            return self._values[key]
        # Each use is a leaf of its own, so the NaN of a branch not taken spoils no other.
        leaf = self._values[key].detach().requires_grad_()
        self.reads.append((node, leaf))
        return leaf


@dataclass(frozen=True, eq=False)
class Constant:
    value: Tensor
    rounding: Tensor | None = None

    def __call__(self, state: Evaluation) -> Tensor:
        if not state.taped or self.rounding is None:
            return self.value
        leaf = self.value.detach().requires_grad_()
        state.rounded.append((leaf, self.rounding))
        return leaf


@dataclass(frozen=True, eq=False)
class Trace:
    """Where a read looks, and under an integral also the ends and the weights of its panels."""

    points: Anchored
    panel_ends: Anchored | None
    weights: Array


@dataclass(frozen=True, eq=False)
class Read:
    """An unknown or one of its derivatives."""

    reader: Reader
    unknown: int
    order: int
    rows: Tensor  # the equation's row that each line belongs to
    outermost: bool
    local: bool  # it reads at the row's own point
    trace: Trace | None = None
    jitter: Tensor | None = None  # how far the rounding of its argument moves it, in round-offs

    def __call__(self, state: Evaluation) -> Tensor:
        return state.read(self)


@dataclass(frozen=True, eq=False)
class Apply:
    name: str
    args: tuple["Node", ...]
    takes_root: bool = False

    def __call__(self, state: Evaluation) -> Tensor:
        first, *others = (arg(state) for arg in self.args)
        if not (self.takes_root and first.numel() and (first < 0).any()):
            return torch_function(self.name)(first, *others)
        dip = -first.detach() / first.detach().abs().max()
        value = torch_function(self.name)(first.masked_fill((dip > 0) & (dip <= _OVERSHOOT), 0.0), *others)
        if state.taped and value.requires_grad:
            state.dips.append((value, dip))
        return value


@dataclass(frozen=True, eq=False)
class Sum:
    """An integral: weighted sums over panels, added to the part that can no longer change."""

    body: "Node"
    weights: Tensor  # (panels, nodes)
    owners: Tensor  # (panels,)
    fixed: Tensor  # shaped as the result
    fixed_squares: Tensor | None  # squared rounding of the fixed part; None within another integral
    continued: bool

    def __call__(self, state: Evaluation) -> Tensor:
        terms = self.body(state) * self.weights
        total = self.fixed.view(-1, 1).index_add(0, self.owners, terms.sum(dim=1, keepdim=True))
        total = total if self.fixed.shape[1] == 1 else total.view_as(self.fixed)
        if state.taped and self.fixed_squares is not None and total.requires_grad:
            squares = self.fixed_squares.index_add(0, self.owners, terms.detach().square().sum(dim=1))
            state.rounded.append((total, 2 * squares.sqrt().view_as(total) + total.detach().abs()))
        return total * state.strength if self.continued and state.strength != 1 else total


Node = Constant | Read | Apply | Sum


def _comparison(test: Callable[[Tensor, Tensor], Tensor]) -> Callable[[Tensor, Tensor], Tensor]:
    return lambda a, b: test(a, b).double().masked_fill(a.isnan() | b.isnan(), torch.nan)


_OPERATORS: dict[str, Callable[..., Tensor]] = {
    "+": lambda *terms: reduce(operator.add, terms),
    "*": operator.mul,
    "/": operator.truediv,
    "**": lambda base, power: base ** (power if power.ndim else power.item()),
    "min": torch.minimum,
    "max": torch.maximum,
    "where": lambda test, a, b: torch.where(test != 0, a, b).masked_fill(test.isnan(), torch.nan),
    "sign": lambda u: torch.sign(u).masked_fill(u.isnan(), torch.nan),
    "erfcx": torch.special.erfcx,
    **{
        sign: _comparison(getattr(torch, name))
        for sign, name in {"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq", "!=": "ne"}.items()
    },
}


class _Special(torch.autograd.Function):
    """SciPy's function with the language's derivative: torch's Bessel functions have no gradient."""

    @staticmethod
    def forward(ctx: Any, name: str, *args: Tensor) -> Tensor:
        ctx.tree = Call(name, (*(Number(order.item()) for order in args[:-1]), Symbol("u")))
        ctx.values = {"u": args[-1].detach().cpu().numpy()}
        return args[-1].new_tensor(evaluate(ctx.tree, ctx.values))

    @staticmethod
    def backward(ctx: Any, *outputs: Tensor) -> tuple[Tensor | None, ...]:
        slope = outputs[0].new_tensor(evaluate(outer_derivative(ctx.tree), ctx.values))
        return *[None] * len(ctx.tree.args), outputs[0] * slope


@cache
def torch_function(name: str) -> Callable[..., Tensor]:
    if name.startswith("bessel") or name.endswith("gamma"):
        return lambda *args: _Special.apply(name, *args)  # type: ignore[no-untyped-call]
    function: Callable[..., Tensor] = _OPERATORS.get(name) or getattr(torch, name)
    return function
