"""Error against time beside other solvers: python -m benchmarks.peers [--plot FILE] [SOLVER...]"""

import argparse
import contextlib
import io
import time
from statistics import median
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure

from benchmarks.cases import CASES, Case
from benchmarks.solvers import SOLVERS, Solver
from ldnn_cli.report.table import Table, as_markdown

ACCURACIES = (1e-4, 1e-8)
_LONGEST = 2.0  # seconds, after which a solver is not asked for more effort


class Run(NamedTuple):
    seconds: float
    error: float


Curves = dict[tuple[str, str], list[Run]]  # by solver and case


def curve(solver: Solver, case: Case) -> list[Run]:
    runs: list[Run] = []
    for effort in solver.efforts:
        times = []
        for _ in range(solver.repeats):
            with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
                start = time.perf_counter()
                values = solver.run(case, effort)
                times.append(time.perf_counter() - start)
        if values is None:
            break
        runs.append(Run(median(times), np.nan_to_num(case.error(values), nan=np.inf)))
        if runs[-1].seconds > _LONGEST and runs[-1].error < min(ACCURACIES):
            break
    return runs


def time_to_reach(runs: list[Run], accuracy: float) -> str:
    if enough := [run.seconds for run in runs if run.error <= accuracy]:
        return f"{min(enough):.2g}"
    best = min(runs, key=lambda run: run.error, default=None)
    return f"only {best.error:.0e}, in {best.seconds:.2g}" if best else "-"


def plot(curves: Curves, solvers: list[str], path: str) -> None:
    figure = Figure(figsize=(12, 7.5), layout="constrained")
    colours = ("#0072B2", "#56B4E9", "#009E73", "#E69F00", "#D55E00", "#CC79A7")
    panels = figure.subplots(3, 4, sharex=True, sharey=True).ravel()
    for axes in panels[len(CASES) :]:
        axes.set_visible(False)
    for axes, case in zip(panels, CASES, strict=False):
        for solver, marker, colour in zip(solvers, "os^PDv", colours, strict=False):
            seconds, errors = np.reshape(curves[solver, case.name], (-1, 2)).T
            axes.loglog(seconds, errors, marker=marker, markersize=4, color=colour, label=solver)
        axes.set_title(case.name, fontsize=10)
        axes.grid(alpha=0.25)
    figure.supxlabel("seconds")
    figure.supylabel("maximum absolute error")
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside upper center", ncols=len(solvers), frameon=False
    )
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("solvers", nargs="*", default=list(SOLVERS))
    parser.add_argument("--plot")
    args = parser.parse_args()
    torch.set_num_threads(1)
    for name in args.solvers:  # imports and first calls are not timed
        least = SOLVERS[name]._replace(efforts=SOLVERS[name].efforts[:1], repeats=1)
        any(curve(least, case) for case in CASES)
    # Solvers take turns, so that a slow spell of the machine falls on all alike.
    curves = {(name, case.name): curve(SOLVERS[name], case) for case in CASES for name in args.solvers}
    for accuracy in ACCURACIES:
        rows = [
            [case.name, *(time_to_reach(curves[name, case.name], accuracy) for name in args.solvers)]
            for case in CASES
        ]
        print(as_markdown(Table(f"Seconds to an error of {accuracy:.0e}", ["problem", *args.solvers], rows)))
    if args.plot:
        plot(curves, args.solvers, args.plot)


if __name__ == "__main__":
    main()
