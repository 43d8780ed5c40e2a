"""The one solver loop: train, verify, refine."""

from ldnn_cli.basis.mesh import cell_count
from ldnn_cli.files.errors import refuse
from ldnn_cli.network.ldnn import Architecture
from ldnn_cli.operators.breakpoints import find_features
from ldnn_cli.operators.compiler import TooLargeError
from ldnn_cli.operators.lowering import Lowered
from ldnn_cli.planning.all_at_once import AllAtOnce
from ldnn_cli.planning.marching import Marching
from ldnn_cli.planning.planner import Candidate, Planner, Stop
from ldnn_cli.problem.settings import Settings
from ldnn_cli.problem.tables import Observations
from ldnn_cli.training.log import Log
from ldnn_cli.training.trainer import Trainer
from ldnn_cli.training.window import Window
from ldnn_cli.verification.estimate import verify


def iterate(
    lowered: Lowered, settings: Settings, shape: Architecture, log: Log, supervision: Observations | None
) -> tuple[Candidate, Stop | None]:
    """The best answer, and what kept it from being better."""
    features = [find_features(lowered, axis, settings.tolerance) for axis in range(len(lowered.variables))]
    peaks = [feature.peaks for feature in features]
    planner: Planner
    if lowered.causal and settings.adapt and settings.trains_to_the_end:
        planner = Marching(lowered, settings, shape, features[0])
    else:
        planner = AllAtOnce(lowered, settings, shape, features)
    trainer, log.has_answer = Trainer(lowered, settings, log, supervision), False
    while (window := planner.window) is not None:
        if log.has_answer and log.expired:
            break
        log.tell(_describe(lowered, window))
        try:
            trained = trainer.train(window)
            worth_checking = trained.state == "trained" or (trained.state == "stalled" and log.expired)
            check = (
                verify(lowered, settings, window, trained.network, peaks, log.deadline)
                if worth_checking
                else None
            )
        except TimeoutError:
            break
        except TooLargeError:
            if log.has_answer:
                return planner.candidate(), Stop("size")
            raise refuse(
                "the quadrature would not fit in memory", "use fewer nodes, points or nested integrals"
            ) from None
        planner.review(trained, check)
        log.has_answer = True
    unfinished = planner.window or planner.stop
    return planner.candidate(), Stop("time-limit") if unfinished and log.expired else planner.stop


def _describe(lowered: Lowered, window: Window) -> str:
    neurons = f"{window.architecture.sizes[1]} Legendre neurons"
    if window.first:
        end = sum(window.mesh[0].edge(-1))
        return f"piece {window.first + 1}, up to {lowered.variables[0]} = {end:.6g}, {neurons}"
    return f"training {cell_count(window.mesh)} piece(s) of {neurons}"
