"""The LDNN and the chosen baselines on one problem."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from ldnn_cli.baselines.adm import run_adm
from ldnn_cli.baselines.fnn import run_fnn
from ldnn_cli.baselines.run import Run, not_applicable
from ldnn_cli.collocation.newton.context import Context
from ldnn_cli.collocation.quadrature.rule import TooLargeError
from ldnn_cli.problem.model import Problem
from ldnn_cli.problem.settings import Settings
from ldnn_cli.solver.solution import Solution
from ldnn_cli.studies.dispatch import solve


def _run_spectral(reference: Solution, settings: Settings, context: Context) -> Run:
    """Legendre collocation with Newton: the same loop on a network with no hidden layers."""
    problem = reference.problem
    return Run.of(
        solve(
            problem,
            progress=context.log.progress,
            method="spectral",
            tolerance=settings.tolerance,
            time_limit=settings.time_limit,
            seed=settings.seed,
        )
    )


BASELINES: dict[str, Callable[[Solution, Settings, Context], Run]] = {
    "fnn": run_fnn,
    "adm": run_adm,
    "spectral": _run_spectral,
}


def _beyond_the_plain_baselines(problem: Problem) -> str | None:
    reasons = {
        "It cannot find the numbers under 'solve_for'.": problem.solve_for,
        "It does not regularise.": problem.regularization,
        "It cannot follow the solution's singular points.": problem.singular_weights,
        "It cannot follow a free term that does not settle.": problem.splits_free_term,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def compare(
    problem: Problem, baselines: Sequence[str], overrides: Mapping[str, Any], progress: Callable[[str], None]
) -> tuple[Solution, list[Run]]:
    """The LDNN's solution, and a run for it and for each baseline."""
    overrides = {**overrides, "method": "ldnn"}
    problem = replace(problem, settings=problem.settings.model_copy(update={"solutions": None}))
    settings = problem.settings.overridden(overrides).with_preset()
    problem = replace(problem, expectations=())  # Methods are compared with each other here.
    reference = solve(problem, progress=lambda text: progress(f"{problem.name}, ldnn: {text}"), **overrides)
    runs = [Run.of(reference)]
    for name in baselines:
        context = Context.start(
            settings.time_limit,
            lambda text, name=name: progress(f"{problem.name}, {name}: {text}"),  # type: ignore[misc]
        )
        if name != "spectral" and (reason := _beyond_the_plain_baselines(reference.problem)):
            runs.append(not_applicable(reference, name, reason))
            continue
        try:
            runs.append(BASELINES[name](reference, settings, context))
        except TooLargeError:
            runs.append(not_applicable(reference, name, "Its quadrature would not fit in memory."))
    return reference, runs
