"""The interface between the solver's loop and the two kinds of hp-adaptivity.

A planner chooses the pieces and the number of Legendre terms. `march.Marching` does so step by step, and
`hp_refinement.GlobalRefinement` for the whole domain at once. At the end it hands back its best approximation
and the reason why it stopped. Only `solver.verdict` turns those into a status.
"""

from dataclasses import dataclass
from typing import Literal, Protocol

from ldnn_cli.collocation.basis.approximation import Approximation
from ldnn_cli.collocation.basis.mesh import Mesh
from ldnn_cli.collocation.estimate.estimate import Check
from ldnn_cli.collocation.newton.gauss_newton import Trained
from ldnn_cli.collocation.newton.window import Window
from ldnn_cli.collocation.operators.lowered import EvolutionDirection
from ldnn_cli.expression.numeric import Array

Cause = Literal[
    "blow-up",
    "conditioning",
    "dead-end",
    "discord",
    "divergent",
    "ill-posed",
    "no-eigenvalue",
    "no-solution",
    "overflow",
    "singular",
    "size",
    "stuck",
    "time-limit",
    "training",
    "unbounded",
    "undefined",
    "unidentifiable",
    "unexpected",
    "unfitted",
    "unresolved",
    "unsettled",
    "unstable",
]
AT_A_SINGULAR_POINT: tuple[Cause, ...] = ("unbounded", "unresolved")  # no other pieces would cure these
# An estimate may be a few times too small. Beyond this, the size that it refers to may be all error.
USELESS = 0.05
_FORWARD = EvolutionDirection()


@dataclass(frozen=True)
class Stop:
    """The reason why a planner gave up, and the place that is to blame."""

    cause: Cause
    where: float | None = None  # a point of the domain; for no-solution, how far continuation got
    final: bool = False  # other pieces could only hide it
    axis: int = 0  # the variable of `where`


@dataclass(frozen=True)
class Candidate:
    """The best approximation that a planner has so far, with its estimated error."""

    approximation: Approximation
    mesh: Mesh
    errors: Array | None  # relative, for each unknown; None where there is no estimate
    residual: float | None
    complete: bool = True  # False if a march stopped short of the domain's end
    trained: bool = True  # False if training never began, so that its values mean nothing
    seen_beyond: bool = False  # its estimate covers a half-line to the end, whatever its size
    evolution: EvolutionDirection = _FORWARD  # of its march
    later: tuple[float, float] | None = None  # a point early in that, and the estimate from there on

    @property
    def end(self) -> float:
        """The point that its march has reached."""
        return sum(self.mesh[self.evolution.axis].edge(-1 if self.evolution.direction > 0 else 0))

    @property
    def estimate(self) -> float:
        """The largest relative error of any unknown, which is infinite unless the whole domain has an
        estimate.
        """
        return float("inf") if self.errors is None or not self.complete else float(self.errors.max())


class Planner(Protocol):
    """A strategy of hp-adaptivity. The loop solves on `window` and reports back, until `window` is None."""

    window: Window | None
    stop: Stop | None

    def preview(self, trained: Trained) -> Trained | None:
        """Look at a solution before its error is estimated, which costs more than the solve.

        Returns:
            The part of it that deserves an estimate, with `window` cut down to match. None if its own
            coefficients already show that it misses the tolerance; `window` is then the next attempt.
        """

    def review(self, trained: Trained, check: Check | None) -> None:
        """Take in the error estimate, and set `window` to the next attempt, or to None with `stop` as the
        reason.
        """

    def candidate(self) -> Candidate:
        """Return the best approximation so far."""


def without_estimate(trained: Trained, mesh: Mesh, complete: bool = True) -> Candidate:
    """Return a candidate for an approximation whose error is unknown."""
    return Candidate(
        trained.approximation,
        mesh,
        None,
        None,
        complete,
        trained.state != "undefined" and not trained.divergent,
    )


def failure(trained: Trained, check: Check | None) -> Stop | None:
    """Return the reason why an attempt gave nothing that could be refined, or None if it did."""
    if check.divergent if check else trained.divergent:
        return Stop("divergent")
    if trained.state == "stalled":  # only a branch that was followed to its end is evidence
        return Stop("no-solution", trained.continued_to) if trained.continued_to else Stop("stuck")
    if check and check.modes.unstable:
        return Stop("unstable", final=True)
    if check and check.modes.ill_posed_end:
        return Stop("singular", final=True)
    if trained.state == "singular" or (check and (check.modes.free_start or check.beyond.free_mode)):
        return Stop("singular")
    if check and check.off_grid_residuals.singular_at is not None:
        return Stop(
            "unbounded" if check.off_grid_residuals.unbounded else "unresolved",
            check.off_grid_residuals.singular_at,
        )
    return None if check else Stop("undefined", trained.undefined_at)
