"""The damped Gauss-Newton method, for a Legendre series or for a network that is close to one.

With r the residual and F′ its Jacobian in the Legendre coefficients, the correction is d = -F′⁻¹r. A series
adds d to its coefficients, and this is Newton's method. A network takes the least change of its first dense
layer that adds d to them. There are a few more collocation points than the approximation has terms. So only
the leading coefficients of d are driven to zero, and the others indicate the truncation error.

The step is halved until |F′⁻¹r| falls, which is Deuflhard's natural monotonicity test. F′⁻¹r estimates the
error, so the step is not misled by an equation whose small residuals hide large errors.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, TypeVar

import numpy as np

from ldnn_cli.collocation.basis.approximation import Approximation, LegendreSeries, Space
from ldnn_cli.collocation.basis.field import largest, magnitudes
from ldnn_cli.collocation.basis.legendre import EPS, degrees
from ldnn_cli.collocation.basis.mesh import cells_across
from ldnn_cli.collocation.newton.context import Context
from ldnn_cli.collocation.operators.linearised import Linearised
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.collocation.operators.system import System
from ldnn_cli.expression.numeric import Array

T = TypeVar("T")
State = Literal["trained", "stalled", "singular", "undefined"]

_REUSE = 3e-3  # while steps shrink by this factor, the factorised Jacobian serves again
_ALL_NOISE = 1e6  # times its rounding
_UNDERFLOWING = 1e-283  # below, an unknown's last digits are lost
_SETTLED_NOISES, _SETTLED_SHARE = 30.0, 1e-12  # a correction within either is as small as it need be
_BELOW_THE_WIDTH = 1e-3  # of what the width leaves out; there is no point in going further
_VANISHED = 1e-40  # an unknown that has shrunk by this factor is heading for zero
_AT_ROUNDING = 8 * EPS  # of the unknowns


@dataclass(frozen=True)
class Trained:
    """The outcome of a solve on one window.

    The iteration has converged ("trained"), stopped making progress ("stalled"), met a singular Jacobian, or
    met NaN ("undefined").
    """

    approximation: Approximation
    state: State
    # The network's coefficients plus the last correction, which holds what the weights cannot:
    # higher degrees, and the digits of a derivative below the rounding of the values.
    corrected: Array
    noise: Array | None = None  # how far rounding moves each unknown
    continued_to: float | None = None  # how far a homotopy got that stopped short
    divergent: bool = False  # an integral diverges
    undefined_at: float | None = None  # the first point at which the residual is not finite

    def sizes(self, lowered: Lowered) -> Array:
        """Return the largest magnitude of each unknown on each cell."""
        return lowered.paired(largest(self.corrected, self.approximation.space.variables))

    def leading(self, cells: int) -> "Trained":
        """Return the outcome on the first so many cells."""
        return replace(
            self, approximation=self.approximation.leading(cells), corrected=self.corrected[:cells]
        )


@dataclass(frozen=True)
class NewtonStep:
    """The factorised Jacobian F′ at an iterate, and the correction -F′⁻¹r."""

    linear: Linearised
    correction: Array
    noise: Array  # how far rounding moves each unknown
    singular: bool


def newton_step(system: System, coefficients: Array, regularised: bool = True) -> NewtonStep | None:
    """Linearise the system and solve for Newton's correction. Return None if the residual or F′ is not
    finite.

    If F′ is numerically singular and `regularised` is true, the correction is that of a regularised F′.
    """
    derivatives = system.derivatives(coefficients)
    known = np.concatenate([system.field.coefficients[: system.first], coefficients])
    linear = Linearised(system, derivatives.jacobian, known)
    if not (linear.finite and np.isfinite(derivatives.residual).all()):
        return None
    error, noise, singular = linear.examine(derivatives.residual, derivatives.noise)
    if singular and regularised:
        linear.regularise()
        error, noise, _ = linear.examine(derivatives.residual, derivatives.noise)
    usable = np.isfinite(error).all() or (singular and not regularised)
    return NewtonStep(linear, -error, noise, singular) if usable else None


def undamped_newton(
    start: T,
    step: Callable[[T], tuple[T, float] | None],
    tolerance: float,
    most: int,
    contraction: float = np.inf,
) -> tuple[T, bool]:
    """Iterate a Newton-type method without a line search. Return the last iterate, and whether it has
    converged.

    Args:
        start: The first iterate.
        step: Gives the next iterate and the relative size of the step, or None if no step can be taken.
        tolerance: The size of a step below which the iteration has converged.
        most: The largest number of steps.
        contraction: The iteration is given up unless each step is smaller than this times the one before.
    """
    point, last = start, np.inf
    for _ in range(most):
        if (taken := step(point)) is None:
            break
        point, size = taken
        if size < tolerance:
            return point, True
        if contraction < np.inf and not size < contraction * last:
            break
        last = size
    return point, False


def scale_of(system: System, coefficients: Array, correction: Array) -> Array:
    """Return the size against which each unknown is measured: the larger of those before and after the
    correction.
    """
    sizes = np.maximum(system.scales(coefficients), system.scales(coefficients + correction))
    return np.asarray(sizes.clip(min=_UNDERFLOWING))


def relative_loss(correction: Array, scale: Array) -> float:
    """Return the sum of squares of a correction's coefficients, relative to the unknowns and averaged over
    cells.
    """
    return float(np.square(correction / scale[:, None]).sum()) / len(correction)


class Trainer(ABC):
    """The unknowns on some cells while they are being solved for: a Legendre series, or an LDNN."""

    stage_name: str  # under which `gauss_newton` appears in a result

    def __init__(self, space: Space, context: Context) -> None:
        self.space, self.terms, self.context = space, space.training_terms, context
        # Which of the coefficients can be changed. The others only measure the truncation error.
        self.reachable = degrees(self.terms, space.variables) < (
            space.width if space.polynomial else self.terms
        )

    @abstractmethod
    def coefficients(self) -> Array:
        """Return the present Legendre coefficients, as (cells, unknowns, terms)."""

    @abstractmethod
    def fit(self, target: Array, size: Array | None = None, is_a_start: bool = False) -> Array:
        """Come as near to these coefficients as possible, and return those that were reached.

        `size`, (cells, unknowns), is how large the unknowns are expected to become; by default the target's.
        """

    @abstractmethod
    def checkpoint(self) -> Callable[[], None]:
        """Return a function that restores the present state."""

    @abstractmethod
    def result(self) -> Approximation:
        """Return the present approximation."""

    @abstractmethod
    def minimise_residual(self, system: System, step: NewtonStep, scale: Array) -> None:
        """Run any first-order optimisers on `system`, whose Newton step is now `step`.

        Each unknown is measured relative to its `scale`.
        """

    @abstractmethod
    def minimise_misfit(self, reduction: Array, matrix: Array, data: Array) -> None:
        """Run any first-order optimisers on |matrix z - data|², where z is `reduction` times each unknown's
        series.
        """

    def gauss_newton(
        self, system: System, steps: int, shortest: float, earlier: NewtonStep | None = None
    ) -> Trained:
        """Take up to `steps` damped steps, and give up when one would be cut below `shortest` of its length.

        A step of length a along the correction d is accepted if the simplified correction, which uses the
        same Jacobian at the new point, is at most (1 - a/4)|d|. The Jacobian is kept while the corrections
        shrink fast, and that of an `earlier` step is tried first. The iteration ends when the correction is
        at the level of rounding, or far below the truncation error.
        """
        coefficients = system.tidied(self.coefficients())
        step, fresh, length = earlier or newton_step(system, coefficients), earlier is None, 1.0
        if step is None:
            return Trained(self.result(), "undefined", coefficients)
        correction = step.correction if fresh else -step.linear.solve(system.residual(coefficients))
        first_size = magnitudes(coefficients)

        def sizes(change: Array) -> Array:
            return magnitudes(change * self.reachable)

        with self.context.log.stage(self.stage_name, float("nan")) as stage:
            for count in range(steps + 1):
                scale = scale_of(system, coefficients, correction)
                # An unknown that is all noise must not hide the progress of the others.
                scale = np.maximum(scale, np.minimum(_ALL_NOISE * step.noise, scale.max()))
                size, stage.loss = (
                    (sizes(correction) / scale).max().item(),
                    relative_loss(correction * self.reachable, scale),
                )
                if not count:
                    stage.initial_loss = stage.loss
                # A march may keep its first piece and drop the others.
                kept = correction[: cells_across(system.field.mesh)] if system.causal else correction
                out_of_reach = (magnitudes(kept * ~self.reachable) / scale).max().item()
                floor = np.maximum(_SETTLED_NOISES * step.noise, max(_SETTLED_SHARE, out_of_reach) * scale)
                settled = bool((sizes(correction) <= floor).all())
                if (
                    size <= max(_AT_ROUNDING, _BELOW_THE_WIDTH * out_of_reach)
                    or count == steps
                    or self.context.clock.expired
                ):
                    break
                undo, length = self.checkpoint(), min(1.0, 4 * length)
                while length >= (1.0 if settled or not fresh else shortest):
                    target = coefficients + length * correction
                    trial = system.tidied(
                        self.fit(target * (magnitudes(target) > _VANISHED * first_size)[:, None])
                    )
                    following = -step.linear.solve(system.residual(trial))
                    remaining = (sizes(following) / scale).max().item()
                    if remaining <= (1 - length / 4) * size:
                        break
                    undo()
                    length /= 2
                else:
                    if settled or fresh:
                        break
                    trial, following, remaining, length = coefficients, correction, size, 1.0
                coefficients, correction = trial, following
                self.context.log.step(stage, relative_loss(following * self.reachable, scale))
                if fresh := remaining > _REUSE * size and not settled:
                    if (step := newton_step(system, coefficients)) is None:
                        return Trained(self.result(), "undefined", coefficients)
                    correction = step.correction
        return Trained(
            self.result(),
            "singular" if step.singular else "trained" if settled else "stalled",
            coefficients + correction,
            step.noise,
        )


Trainers = Callable[[Space, int], Trainer]  # gives a new one for a space and a number of cells


class SeriesTrainer(Trainer):
    """Classical spectral collocation: the Legendre coefficients are the unknowns of Newton's method."""

    stage_name = "newton"

    def __init__(self, space: Space, cells: int, context: Context) -> None:
        super().__init__(space, context)
        self._coefficients = np.zeros((cells, space.unknowns, len(self.reachable)))

    def coefficients(self) -> Array:
        return self._coefficients

    def fit(self, target: Array, size: Array | None = None, is_a_start: bool = False) -> Array:
        self._coefficients = np.where(self.reachable, target, 0.0)
        return self._coefficients

    def checkpoint(self) -> Callable[[], None]:
        return partial(setattr, self, "_coefficients", self._coefficients)

    def result(self) -> LegendreSeries:
        return LegendreSeries(self.space, self._coefficients[..., self.reachable])

    def minimise_residual(self, system: System, step: NewtonStep, scale: Array) -> None:
        """A series has no first-order stage."""

    def minimise_misfit(self, reduction: Array, matrix: Array, data: Array) -> None:
        """A series has no first-order stage."""
