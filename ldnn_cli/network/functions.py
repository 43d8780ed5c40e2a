"""From NumPy to torch: arrays, and the functions of the expression language, differentiable to any order."""

import operator
from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ldnn_cli.expression.calculus import template
from ldnn_cli.expression.functions import TABLE, arguments_of
from ldnn_cli.expression.numeric import Array, numpy_function
from ldnn_cli.expression.routines import Routine
from ldnn_cli.expression.tree import Call, Expr, Number, Symbol


def as_tensor(array: Array, device: torch.device | str = "cpu") -> Tensor:
    ready = array.flags.c_contiguous and array.flags.writeable
    return torch.from_numpy(array if ready else np.array(array, order="C")).to(device)


def as_array(tensor: Tensor) -> Array:
    return tensor.numpy(force=True)


def keep(module: nn.Module, name: str, tensor: Tensor | None) -> None:
    """Register a buffer that moves with its module, but is no part of the `state_dict`: it is not learnt."""
    module.register_buffer(name, tensor, persistent=False)


def _comparison(test: Callable[[Tensor, Tensor], Tensor]) -> Callable[[Tensor, Tensor], Tensor]:
    """Return the test as 1 or 0, and NaN where an argument is. It stays in the graph, with derivative 0."""
    return lambda a, b: torch.where(a.isnan() | b.isnan(), a + b, test(a, b))


# torch's other special functions are left out: some, such as its Bessel functions, have only six digits.
_SAME_NAME = (
    "neg abs sign floor exp expm1 log log1p sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh "
    "erf erfc"
)
_NATIVE: dict[str, Callable[..., Tensor]] = {
    **{name: getattr(torch, name) for name in _SAME_NAME.split()},
    "+": lambda *terms: reduce(operator.add, terms),
    "*": torch.mul,
    "/": torch.div,
    "**": torch.pow,
    "min": torch.minimum,
    "max": torch.maximum,
    "where": lambda test, a, b: torch.where(test.isnan(), test, torch.where(test != 0, a, b)),
    "<": _comparison(torch.lt),
    "<=": _comparison(torch.le),
    ">": _comparison(torch.gt),
    ">=": _comparison(torch.ge),
    "==": _comparison(torch.eq),
    "!=": _comparison(torch.ne),
}


class _SpecialFunction(torch.autograd.Function):
    """SciPy computes the value, and the derivative is the formula in the function's row of the table.

    Only the last argument varies; any others are constant orders. The formula is evaluated by torch, so
    autograd can differentiate it again.
    """

    @staticmethod
    def forward(name: str, *args: Tensor) -> Tensor:
        with np.errstate(all="ignore"):
            value = numpy_function(name)(*map(as_array, args))
        return torch.as_tensor(np.asarray(value)).to(args[-1])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.function = inputs[0]
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        name, args = ctx.function, ctx.saved_tensors
        if isinstance(name, Routine):
            partials = (
                torch_function(name.partial(k))(*args) if needed else None
                for k, needed in enumerate(ctx.needs_input_grad[1:])
            )
            return None, *(None if rate is None else gradients[0] * rate for rate in partials)
        formula = template(TABLE[name].slope, name)
        derivative = evaluate(formula, dict(zip(arguments_of(name), args, strict=True)))
        return *[None] * len(args), gradients[0] * derivative


def torch_function(name: str) -> Callable[..., Tensor]:
    """Return the operator or the primitive function of this name."""
    return _NATIVE.get(name) or partial(_SpecialFunction.apply, name)


def evaluate(formula: Expr, arguments: Mapping[str, Tensor]) -> Tensor:
    """Evaluate a formula from the table of functions, which holds only numbers, arguments and calls."""
    if isinstance(formula, Number):
        return arguments["u"].new_tensor(formula.value)
    if isinstance(formula, Symbol):
        return arguments[formula.name]
    assert isinstance(formula, Call)
    return torch_function(formula.name)(*(evaluate(arg, arguments) for arg in formula.args))
