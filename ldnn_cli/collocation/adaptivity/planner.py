"""What a planner is asked, and what it hands back: its best candidate, and why it stopped."""

from dataclasses import dataclass
from typing import Literal, Protocol

from ldnn_cli.collocation.basis.approximation import Approximation
from ldnn_cli.collocation.basis.mesh import Mesh
from ldnn_cli.collocation.estimate.estimate import Check
from ldnn_cli.collocation.newton.window import Window
from ldnn_cli.collocation.newton.window_solver import Trained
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
    cause: Cause
    where: float | None = None  # a point of the domain; for no-solution, how far continuation got
    final: bool = False  # other pieces could only hide it
    axis: int = 0  # the variable of `where`


@dataclass(frozen=True)
class Candidate:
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
        """How far its march got."""
        return sum(self.mesh[self.evolution.axis].edge(-1 if self.evolution.direction > 0 else 0))

    @property
    def estimate(self) -> float:
        return float("inf") if self.errors is None or not self.complete else float(self.errors.max())


class Planner(Protocol):
    """Chooses the pieces and widths. `window` is None once there is nothing more to try."""

    window: Window | None
    stop: Stop | None

    def preview(self, trained: Trained) -> Trained | None:
        """What is worth verifying, with `window` cut down to match. None if it has moved on instead."""

    def review(self, trained: Trained, check: Check | None) -> None: ...
    def candidate(self) -> Candidate: ...


def without_estimate(trained: Trained, mesh: Mesh, complete: bool = True) -> Candidate:
    return Candidate(
        trained.approximation,
        mesh,
        None,
        None,
        complete,
        trained.state != "undefined" and not trained.divergent,
    )


def failure(trained: Trained, check: Check | None) -> Stop | None:
    """Why an attempt gave nothing to refine, if so."""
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
