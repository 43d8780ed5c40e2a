"""Count false claims on manufactured problems: python -m benchmarks.reliability [COUNT [FIRST]]"""

import multiprocessing
import sys
from dataclasses import dataclass

import numpy as np

import ldnn_cli
from benchmarks.manufactured import KINDS, manufactured
from ldnn_cli.report.table import Table, as_markdown

ROUNDING = 1e-14  # below this the formula for the exact solution is no better than the network


@dataclass(frozen=True)
class Trial:
    seed: int
    kind: str
    converged: bool
    tolerance: float
    estimate: float
    error: float
    seconds: float
    message: str

    @property
    def false_claim(self) -> bool:
        return self.converged and not self.error <= min(self.tolerance, max(10 * self.estimate, ROUNDING))


def true_error(solution: ldnn_cli.Solution) -> float:
    """On a uniform grid, at and between the edges of all pieces, and far out on a half-line."""
    error = solution.result.relative_error
    if len(solution.problem.variables) == 1:
        edges = solution.network.mesh[0].positions.total()
        points = np.linspace(edges[:-1], edges[1:], 41).ravel()
        points = np.clip(np.append(points, edges[-1] * np.array([2, 1e3])), *solution.problem.domain[0])[
            :, None
        ]
        exact = solution.exact(points)
        error = max(
            error, (np.abs(solution.table(points) - exact).max(axis=0) / np.abs(exact).max(axis=0)).max()
        )
    return float(error)


def trial(seed: int) -> Trial:
    solution = ldnn_cli.solve(manufactured(seed), strict=False, time_limit=60)
    result = solution.result
    estimate = np.inf if result.error_estimate is None else result.error_estimate
    return Trial(
        seed,
        result.name,
        solution.converged,
        result.tolerance,
        estimate,
        true_error(solution),
        result.seconds,
        result.message,
    )


def summary(kind: str, trials: list[Trial]) -> list[str]:
    ratios = [t.estimate / t.error for t in trials if t.converged and t.error > ROUNDING] or [np.nan]
    seconds = [t.seconds for t in trials]
    counts = (len(trials), sum(t.converged for t in trials), sum(t.false_claim for t in trials))
    spread = [f"{ratio:.1f}" for ratio in np.percentile(ratios, [0, 50, 100])]
    return [kind, *map(str, counts), *spread, f"{np.median(seconds):.2f}", f"{max(seconds):.1f}"]


def main(count: int = 520, first: int = 0) -> int:
    with multiprocessing.get_context("spawn").Pool() as pool:
        trials = pool.map(trial, range(first, first + count), chunksize=1)
    headers = [
        "kind",
        "problems",
        "converged",
        "false claims",
        "least ratio",
        "median ratio",
        "largest ratio",
        "median s",
        "longest s",
    ]
    rows = [summary(kind, own) for kind in KINDS if (own := [t for t in trials if t.kind == kind])]
    print(
        as_markdown(
            Table("The ratio is the estimate over the true error", headers, [*rows, summary("all", trials)])
        )
    )
    for odd in trials:
        if odd.false_claim or not odd.converged or odd.seconds > 10:
            print(odd)
    return int(any(t.false_claim for t in trials))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
