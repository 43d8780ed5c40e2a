"""Error and time beside other solvers: python -m benchmarks.peers [--seeds N] [--plot FILE] [SOLVER...]"""

import argparse
import contextlib
import io
import time

import numpy as np
import torch
from matplotlib.figure import Figure

from benchmarks.cases import CASES, Case
from benchmarks.solvers import SOLVERS
from ldnn_cli.report.table import Table, as_markdown

Measures = dict[tuple[str, str], tuple[float, float]]  # by solver and case: error and seconds


def measure(solver: str, case: Case, seed: int) -> tuple[float, float] | None:
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        start = time.perf_counter()
        values = SOLVERS[solver](case, seed)
        seconds = time.perf_counter() - start
    return None if values is None else (np.nan_to_num(case.error(values), nan=np.inf), seconds)


def plot(measures: Measures, solvers: list[str], path: str) -> None:
    figure = Figure(figsize=(11, 5.4), layout="constrained")
    colours = ("#0072B2", "#56B4E9", "#D55E00", "#009E73", "#CC79A7")
    for axes, case in zip(figure.subplots(2, 4, sharex=True, sharey=True).flat, CASES, strict=True):
        for solver, marker, colour in zip(solvers, "osD^v", colours, strict=False):
            error, seconds = measures.get((solver, case.name), (np.nan, np.nan))
            axes.loglog(seconds, error, marker, color=colour, label=solver)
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
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--plot")
    args = parser.parse_args()
    torch.set_num_threads(1)
    for solver in args.solvers:  # imports and first calls are not timed
        measure(solver, CASES[4], 0)
    measures: Measures = {}
    for case in CASES:
        # Solvers take turns, so that a slow spell of the machine falls on all alike.
        runs = [[measure(solver, case, seed) for solver in args.solvers] for seed in range(args.seeds)]
        for solver, own in zip(args.solvers, zip(*runs, strict=True), strict=True):
            if own[0]:
                measures[solver, case.name] = tuple(np.median(own, axis=0))
    rows = [
        [
            case.name,
            *(
                "{:.0e} in {:.3g} s".format(*measures[s, case.name])
                if (s, case.name) in measures
                else "cannot state it"
                for s in args.solvers
            ),
        ]
        for case in CASES
    ]
    print(
        as_markdown(
            Table(
                f"Maximum absolute error and time, medians over {args.seeds} seeds",
                ["problem", *args.solvers],
                rows,
            )
        )
    )
    if args.plot:
        plot(measures, args.solvers, args.plot)


if __name__ == "__main__":
    main()
