"""Tikhonov's least-squares problem for one matrix, and the rules that choose its weight.

It minimises mean((A z - b)**2) + weight**2 * |L z|**2, also under z >= 0.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ldnn_cli.expression.numeric import Array

_WEIGHTS = np.logspace(1, -13, 43)  # times the ratio of the two matrices' norms
_CAUTION = 1.4  # on the degrees of freedom; plain cross-validation often smooths far too little
_SIGNIFICANT = 6.0  # a gain in chi-squared that less smoothing must bring, as chance seldom does
_HALVINGS = 8  # of a step between those weights
_DRAWS = 60  # which give a standard deviation to 10%
_FLOOR = 1e-10  # of the largest coefficient: above the network's rounding, so that no value is negative
_STEPS_A_ROW = 100  # of the bounded search; SciPy's own limit is too low for nearly singular matrices


@dataclass(frozen=True)
class Fit:
    """The minimiser z for one weight. `freedom` is the trace of its influence matrix."""

    weight: float
    z: Array
    misfit: float  # root mean square
    size: float  # |L z|
    response: Array  # of z to the rotated data, with the bounds that are met held
    freedom: float


@dataclass(frozen=True, eq=False)
class Tikhonov:
    """The least-squares problem after a QR factorisation of (A, b), whose size then does not grow with the
    samples.
    """

    matrix: Array
    data: Array
    count: int  # of the samples
    penalty: Array
    nonnegative: bool
    check_time: Callable[[], None]

    @classmethod
    def of(
        cls, matrix: Array, data: Array, penalty: Array, nonnegative: bool, check_time: Callable[[], None]
    ) -> "Tikhonov":
        triangle = np.asarray(np.linalg.qr(np.column_stack([matrix, data]), mode="r")) / math.sqrt(len(data))
        return cls(triangle[:, :-1], triangle[:, -1], len(data), penalty, nonnegative, check_time)

    def stacked(self, weight: float) -> tuple[Array, Array]:
        """Return the matrix and the right-hand side of the equivalent plain least-squares problem."""
        return np.vstack([self.matrix, weight * self.penalty]), np.pad(self.data, (0, len(self.penalty)))

    def step(self, weight: float, z: Array) -> Array:
        """Return the Gauss-Newton step from these coefficients, which leads to the minimiser."""
        matrix, data = self.stacked(weight)
        if not self.nonnegative:
            return np.asarray(np.linalg.lstsq(matrix, data - matrix @ z, rcond=None)[0])
        found = self._bounded(matrix, data)
        return np.asarray(np.maximum(found, _FLOOR * found.max()) - z)

    @staticmethod
    def _bounded(matrix: Array, data: Array) -> Array:
        """Solve a least-squares problem under z >= 0, by SciPy's active-set method."""
        from scipy.optimize import nnls  # slow to import

        sizes = np.abs(matrix).max(), np.abs(data).max() or 1.0
        return np.asarray(
            nnls(matrix / sizes[0], data / sizes[1], maxiter=_STEPS_A_ROW * len(data))[0]
            * sizes[1]
            / sizes[0]
        )

    def fit(self, weight: float) -> Fit:
        """Return the minimiser for this weight."""
        self.check_time()
        matrix, data = self.stacked(weight)
        free = self._bounded(matrix, data) > 0 if self.nonnegative else np.ones(matrix.shape[1], bool)
        q, r = np.linalg.qr(matrix[:, free])
        q, response = q[: len(self.data)], np.zeros((len(free), len(self.data)))
        response[free] = np.linalg.solve(r, q.T)
        z = response @ self.data
        misfit, size = (
            float(np.hypot.reduce(vector)) for vector in (self.matrix @ z - self.data, self.penalty @ z)
        )
        return Fit(weight, z, misfit, size, response, float(np.square(q).sum()))

    @cached_property
    def curve(self) -> list[Fit]:
        """The fits along the L-curve, by falling weight."""
        unit = np.linalg.norm(self.matrix, 2) / np.linalg.svd(self.penalty, compute_uv=False)[-3]
        return [self.fit(weight) for weight in unit * _WEIGHTS]

    def scatter(self, fit: Fit, noise: float) -> Array:
        """Return columns whose squares add up to the variance of z. With bounds they come from fits to
        redrawn noise.
        """
        if not self.nonnegative:
            return fit.response * noise / math.sqrt(self.count)
        (matrix, data), random, draws = self.stacked(fit.weight), np.random.default_rng(0), []
        for _ in range(_DRAWS):
            self.check_time()
            data[: len(self.data)] = self.data + random.normal(
                0, noise / math.sqrt(self.count), len(self.data)
            )
            draws.append(self._bounded(matrix, data))
        return np.asarray((draws - np.mean(draws, axis=0)).T / math.sqrt(_DRAWS - 1))

    def noise_left(self, fit: Fit) -> float:
        """Estimate the noise from a fit's misfit, allowing for its degrees of freedom."""
        return fit.misfit * math.sqrt(self.count / max(self.count - fit.freedom, 1.0))

    @cached_property
    def cross_validated(self) -> Fit:
        """The fit that generalised cross-validation chooses, by the score misfit/(1 - 1.4 freedom/samples).

        The largest weight whose score is not significantly above the least is taken. Bounds hide how freely a
        spiky fit follows the noise, so its freedom is counted without them.
        """
        unbounded = replace(self, nonnegative=False).curve if self.nonnegative else self.curve
        left = 1 - _CAUTION * np.array([fit.freedom for fit in unbounded]) / self.count
        scores = np.where(left > 0, np.array([fit.misfit for fit in self.curve]) / left, np.inf)
        return self.curve[int((scores <= scores.min() * math.sqrt(1 + _SIGNIFICANT / self.count)).argmax())]

    def by_discrepancy(self, noise: float) -> Fit | None:
        """Return the fit whose misfit is the noise, by Morozov's discrepancy principle, or None if that would
        smooth less than cross-validation.
        """
        low = self.cross_validated
        if low.misfit > noise:
            return None
        above = [fit for fit in self.curve if fit.misfit > noise and fit.weight > low.weight]
        if not above:
            return self.curve[0]
        high = above[-1]
        low = self.curve[[fit.weight for fit in self.curve].index(high.weight) + 1]
        for _ in range(_HALVINGS):
            middle = self.fit(math.sqrt(low.weight * high.weight))
            low, high = (middle, high) if middle.misfit <= noise else (low, middle)
        return low
