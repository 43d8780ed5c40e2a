"""The interface between the numerical core and the functions that approximate the unknowns.

An approximation states its degree and gives its values on each cell. A Legendre series and an LDNN both do
so. The core works with the Legendre coefficients of their interpolants, and never sees a network's weights.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ldnn_cli.collocation.basis.field import resized
from ldnn_cli.collocation.basis.legendre import along_axes, basis, gauss, projection
from ldnn_cli.expression.numeric import Array

# The least terms for a nonlinear network, by the number of variables. With 44, a smooth network is resolved
# to rounding level.
_NONLINEAR_TERMS = {1: 44, 2: 14}
_FURTHER_TERMS = {1: 8, 2: 3}  # the least number of terms that the error estimate's grid adds


@dataclass(frozen=True)
class Space:
    """The approximation space on one cell: polynomials of degree below `width` in each variable.

    If it is not `polynomial`, the approximation is a nonlinear function of those, and has all degrees.
    """

    variables: int
    width: int
    unknowns: int
    polynomial: bool = True

    @property
    def training_terms(self) -> int:
        """The Gauss points along each variable at which the equation is solved.

        There are a few more than the width, and the terms that they add show the truncation error.
        """
        if not self.polynomial:
            return max(self.width * 3 // 2, _NONLINEAR_TERMS[self.variables])
        return self.width + 4 // self.variables + (self.width < 3)

    @property
    def estimate_terms(self) -> int:
        """The Gauss points along each variable of the finer grid on which the error is estimated."""
        half = (self.width // 2 - 1) * (self.variables == 1)
        return self.training_terms + max(_FURTHER_TERMS[self.variables], half)


class Approximation(ABC):
    """The unknowns on consecutive cells, each as a function of its cell's local coordinates in [-1, 1]."""

    @property
    @abstractmethod
    def space(self) -> Space: ...

    @abstractmethod
    def on_grid(self, t: Array) -> Array:
        """Return the values on the tensor grid of the points `t`, as (cells, unknowns, points)."""

    @abstractmethod
    def leading(self, cells: int) -> Self:
        """Return the same functions on the first so many cells."""

    @classmethod
    @abstractmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Return the functions on the cells of all these parts in turn, in the widest of their spaces."""

    def series(self, terms: int) -> Array:
        """Return the Legendre coefficients of the interpolant at so many Gauss points in each variable."""
        return along_axes(projection(terms), self.on_grid(gauss(terms)[0]), self.space.variables)


@dataclass(frozen=True, eq=False)
class LegendreSeries(Approximation):
    """A Legendre series on each cell."""

    _space: Space
    coefficients: Array  # (cells, unknowns, width**variables)

    @property
    def space(self) -> Space:
        return self._space

    def on_grid(self, t: Array) -> Array:
        return along_axes(basis(t, self.space.width), self.coefficients, self.space.variables)

    def leading(self, cells: int) -> Self:
        return replace(self, coefficients=self.coefficients[:cells])

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        widest = max((part.space for part in parts), key=lambda space: space.width)
        return cls(
            widest,
            np.concatenate([resized(part.coefficients, widest.width, widest.variables) for part in parts]),
        )
