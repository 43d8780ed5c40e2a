"""A trained LDNN as NumPy arrays, with its forward pass. Evaluating a solution therefore needs no torch.

There is one network for each cell of the mesh, and the first axis of every array counts the cells.
Derivatives are taken by Taylor-mode automatic differentiation: truncated Taylor series pass through the
layers in place of numbers.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np

from ldnn_cli.collocation.basis.approximation import Approximation, LegendreSeries, Space
from ldnn_cli.collocation.basis.field import resized
from ldnn_cli.collocation.basis.legendre import differentiation, polynomials, tensor_grid
from ldnn_cli.expression.calculus import derivative, template
from ldnn_cli.expression.numeric import Array, evaluate
from ldnn_cli.expression.tree import Expr

# Each is odd with slope 1 at 0, so that f(gain*z)/gain differs from z by the square of the gain.
ACTIVATIONS = {
    "tanh": "tanh(u)",
    "sin": "sin(u)",
    "atan": "atan(u)",
    "erf": "erf(u*(sqrt(pi)/2))",
    "sigmoid": "2*tanh(u/2)",  # 4*sigmoid(u) - 2, without the cancellation
}
_NEARLY_LINEAR = 1e-4  # up to this gain the network is a polynomial to within 1e-8 of its size


@cache
def activation_formula(name: str, order: int = 0) -> Expr:
    """Return a derivative of an activation function as a tree in the symbol u."""
    return (
        derivative(activation_formula(name, order - 1), "u") if order else template(ACTIVATIONS[name], "sin")
    )


@dataclass(frozen=True)
class Architecture:
    variables: int
    width: int  # Legendre neurons for each variable
    hidden: tuple[int, ...]  # none makes it a plain Legendre series
    unknowns: int
    activation: str = "tanh"
    gain: float = 1e-6

    @property
    def sizes(self) -> tuple[int, ...]:
        return (self.variables, self.width**self.variables, *self.hidden, self.unknowns)

    @property
    def space(self) -> Space:
        return Space(
            self.variables, self.width, self.unknowns, self.gain <= _NEARLY_LINEAR or not self.hidden
        )


class Taylor:
    """Arithmetic on Taylor series that are cut off at these orders in each variable.

    A series is an array whose first axis counts the monomials, the constant one first.
    """

    def __init__(self, orders: Sequence[int]) -> None:
        self.orders, self.monomials = orders, list(np.ndindex(*(order + 1 for order in orders)))
        places = {powers: index for index, powers in enumerate(self.monomials)}
        sums = ((i, j, tuple(np.add(a, b))) for a, i in places.items() for b, j in places.items())
        self._products = [(i, j, places[total]) for i, j, total in sums if total in places]

    def of_one_variable(self, axis: int, derivatives: Sequence[Array]) -> Array:
        """Return the series of a function of one variable from its derivatives, the value first."""
        series = np.zeros((len(self.monomials), *derivatives[0].shape))
        for index, powers in enumerate(self.monomials):
            if sum(powers) == powers[axis]:
                series[index] = derivatives[powers[axis]] / math.factorial(powers[axis])
        return series

    def product(self, a: Array, b: Array) -> Array:
        result = np.zeros(np.broadcast_shapes(a.shape, b.shape))
        for i, j, total in self._products:
            result[total] += a[i] * b[j]
        return result

    def composed(self, function: Callable[[Array, int], Array], series: Array) -> Array:
        """Return the series of f(series) by Horner's rule. `function(u, k)` is the k-th derivative of f."""
        highest = sum(self.orders)
        if not highest:
            return function(series[0], 0)[None]
        increment, result = np.concatenate([0 * series[:1], series[1:]]), None
        for order in range(highest, -1, -1):
            term = function(series[0], order) / math.factorial(order)
            result = (
                np.zeros((len(series), *term.shape)) if result is None else self.product(result, increment)
            )
            result[0] = term
        assert result is not None
        return result

    def highest_derivative(self, series: Array) -> Array:
        return np.asarray(series[-1] * math.prod(map(math.factorial, self.orders)))


@dataclass(frozen=True, eq=False)
class Weights(Approximation):
    architecture: Architecture
    legendre_weight: Array  # (cells, variables, width), as is the bias
    legendre_bias: Array
    matrices: tuple[Array, ...]  # of the later layers, each (cells, outputs, inputs)
    biases: tuple[Array, ...]  # each (cells, 1, outputs)
    scale: Array  # (cells, 1, unknowns): the factor on the output

    @classmethod
    def zeros(cls, architecture: Architecture, cells: int) -> "Weights":
        """Return networks whose output is zero, and whose Legendre neurons all have the input t itself."""
        ones, sizes = np.ones((cells, architecture.variables, architecture.width)), architecture.sizes[1:]
        matrices = tuple(np.zeros((cells, *shape)) for shape in zip(sizes[1:], sizes, strict=False))
        biases = tuple(np.zeros((cells, 1, size)) for size in sizes[1:])
        return cls(architecture, ones, 0 * ones, matrices, biases, np.ones((cells, 1, sizes[-1])))

    @classmethod
    def of(cls, approximation: Approximation) -> "Weights":
        """Return a series as the network that has no hidden layers, and a network as it is."""
        if isinstance(approximation, Weights):
            return approximation
        assert isinstance(approximation, LegendreSeries)
        space, series = approximation.space, approximation.coefficients
        empty = cls.zeros(Architecture(space.variables, space.width, (), space.unknowns), len(series))
        return replace(empty, matrices=(series,))

    @classmethod
    def from_arrays(cls, architecture: Architecture, arrays: Sequence[Array]) -> Self:
        weight, bias, *layers, scale = arrays
        return cls(architecture, weight, bias, tuple(layers[::2]), tuple(layers[1::2]), scale)

    def arrays(self) -> list[Array]:
        layers = (array for layer in zip(self.matrices, self.biases, strict=True) for array in layer)
        return [self.legendre_weight, self.legendre_bias, *layers, self.scale]

    @property
    def space(self) -> Space:
        return self.architecture.space

    @property
    def cells(self) -> int:
        return len(self.scale)

    @property
    def parameter_count(self) -> int:
        """A plain series has only its coefficients."""
        trained = self.arrays()[:-1] if self.architecture.hidden else self.matrices
        return sum(array.size for array in trained)

    def forward(self, coordinates: Sequence[Array], taylor: Taylor) -> Array:
        """Pass the Taylor series of each variable's coordinate through the layers.

        The coordinates are (monomials, cells or any number if there is one cell, points), and the result has
        a further axis for the unknowns.
        """
        name, gain = self.architecture.activation, self.architecture.gain

        def activation(z: Array, order: int) -> Array:
            return np.asarray(evaluate(activation_formula(name, order), {"u": gain * z}) * gain**order / gain)

        values, *others = (self._legendre(axis, t, taylor) for axis, t in enumerate(coordinates))
        for other in others:  # neuron (j, k) is the product of one neuron of each variable
            values = taylor.product(values[..., None], other[..., None, :]).reshape(*values.shape[:-1], -1)
        for index, (matrix, bias) in enumerate(zip(self.matrices, self.biases, strict=True)):
            values = (taylor.composed(activation, values) if index else values) @ matrix.mT
            values[0] += bias
        return np.asarray(values * self.scale)

    def _legendre(self, axis: int, t: Array, taylor: Taylor) -> Array:
        """Return the series of P_k(w_k t + b_k) for each neuron k of one variable, along a last axis."""
        weight, bias, width = (
            self.legendre_weight[:, None, axis],
            self.legendre_bias[:, None, axis],
            self.architecture.width,
        )

        def on_one_input(z: Array, order: int) -> Array:
            values = np.ascontiguousarray(np.moveaxis(polynomials(z[..., 0], width), 0, -1))
            return np.asarray(values @ differentiation(width, order) if order else values)

        def each_on_its_input(z: Array, order: int) -> Array:
            return np.asarray(
                np.einsum("j...k,jk->...k", polynomials(z, width), differentiation(width, order))
            )

        if (weight == 1).all() and not bias.any():  # as at a small gain, where they are not trained
            return taylor.composed(on_one_input, t[..., None])
        inputs = t[..., None] * weight
        inputs[0] += bias
        return taylor.composed(each_on_its_input, inputs)

    def on_grid(self, t: Array) -> Array:
        points = tensor_grid(t, self.architecture.variables)
        values = self.forward([column[None, None] for column in points.T], Taylor([0] * points.shape[1]))
        return np.asarray(values[0].mT)

    def at_cells(self, cells: slice | Array) -> Self:
        return self.from_arrays(self.architecture, [array[cells] for array in self.arrays()])

    def leading(self, cells: int) -> Self:
        return self.at_cells(slice(cells))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        widest = max((part.architecture for part in parts), key=lambda architecture: architecture.width)
        arrays = zip(*(part._widened(widest).arrays() for part in parts), strict=True)
        return cls.from_arrays(widest, list(map(np.concatenate, arrays)))

    def _widened(self, wider: Architecture) -> Self:
        """Add Legendre neurons that nothing reads."""
        if wider.width == self.architecture.width:
            return self
        more = (0, 0), (0, 0), (0, wider.width - self.architecture.width)
        return replace(
            self,
            architecture=wider,
            legendre_weight=np.pad(self.legendre_weight, more, constant_values=1.0),
            legendre_bias=np.pad(self.legendre_bias, more),
            matrices=(resized(self.matrices[0], wider.width, wider.variables), *self.matrices[1:]),
        )

    def mixed(self, shares: Array) -> Self:
        """Return the network whose outputs are `shares`, (new outputs, old outputs), times those
        of this one.
        """
        parts = shares * self.scale
        scale = np.abs(parts).sum(axis=2)[:, None]
        parts = np.nan_to_num(parts / scale.mT)
        return replace(
            self,
            architecture=replace(self.architecture, unknowns=len(shares)),
            matrices=(*self.matrices[:-1], parts @ self.matrices[-1]),
            biases=(*self.biases[:-1], self.biases[-1] @ parts.mT),
            scale=scale,
        )

    def mirrored(self) -> Self:
        """In two variables, replace the first coordinate t by -t, using P_k(b - w t) = (-1)^k
        P_k(w t - b).
        """
        signs = (-1.0) ** np.arange(self.architecture.width)[:, None]
        return replace(
            self._with_square(lambda square: square * signs), legendre_bias=self.legendre_bias * [[-1], [1]]
        )

    def transposed(self) -> Self:
        """In two variables, exchange the two coordinates."""
        swapped = self._with_square(lambda square: square.mT)
        return replace(
            swapped, legendre_weight=self.legendre_weight[:, ::-1], legendre_bias=self.legendre_bias[:, ::-1]
        )

    def _with_square(self, change: Callable[[Array], Array]) -> Self:
        """Change the weights that leave the Legendre layer, seen with an axis for each of the two
        variables.
        """
        first, width = self.matrices[0], self.architecture.width
        square = change(first.reshape(*first.shape[:2], width, width))
        return replace(self, matrices=(square.reshape(first.shape), *self.matrices[1:]))
