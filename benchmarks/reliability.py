"""Count false claims on manufactured problems: python -m benchmarks.reliability [COUNT [FIRST]]"""

import json
import multiprocessing
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import ldnn_cli
from benchmarks.hostile import FAMILIES, generated
from ldnn_cli.collocation.basis.legendre import tensor_grid
from ldnn_cli.collocation.basis.mesh import cell_points
from ldnn_cli.problem.points import uniform_points
from ldnn_cli.report.table import Table, as_markdown

ROUNDING = 1e-14  # below this the formula for the exact solution is no better than the network
SECONDS = 10  # for each problem


@dataclass(frozen=True)
class Trial:
    seed: int
    kind: str
    solvable: bool
    status: str
    tolerance: float
    estimate: float
    error: float
    seconds: float
    message: str
    cause: str | None
    pieces: int | None

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def false_claim(self) -> bool:
        """An estimate given with `inaccurate` is a claim too."""
        if self.status == "inaccurate":
            return self.solvable and not self.error <= max(10 * self.estimate, ROUNDING)
        return self.converged and not self.error <= min(self.tolerance, max(10 * self.estimate, ROUNDING))


def true_error(solution: ldnn_cli.Solution) -> float:
    """On a uniform grid, in every piece, and where a very fine grid shows the exact solution to bend."""
    error = solution.result.relative_error
    if len(solution.problem.variables) == 1:
        edges, (low, high) = solution.mesh[0].positions.total(), solution.problem.domain[0]
        span = edges[-1] - edges[0] if np.isfinite(high) else 1e30
        fine = edges[0] + span * np.union1d(
            np.linspace(0, 1, 100_001), np.geomspace(1e-45 if np.isinf(high) else 1e-14, 1, 100_001)
        )
        points = np.clip(
            np.concatenate(
                [
                    cell_points(solution.mesh, np.linspace(-1, 1, 41)[:, None])[0].total(),
                    edges[-1] * np.array([2, 1e3]),
                    _telling(solution, fine),
                ]
            ),
            low,
            high,
        )[:, None]
        exact = solution.exact(points)
        known = np.isfinite(exact).any(axis=0)
        miss = np.where(np.isfinite(exact), np.abs(solution.table(points) - exact), 0.0)[:, known]
        error = max(error, (miss.max(axis=0) / np.nanmax(np.abs(exact[:, known]), axis=0)).max())
    else:
        even = uniform_points(solution.extent, 301)
        cells = cell_points(solution.mesh, tensor_grid(np.linspace(-1, 1, 15), 2))
        points = np.concatenate([even, np.stack([own.total() for own in cells], axis=1)])
        exact = solution.exact(points)
        error = max(error, np.nanmax(np.abs(solution.table(points) - exact)) / np.nanmax(np.abs(exact)))
    return float(error)


def _telling(solution: ldnn_cli.Solution, points: np.ndarray) -> np.ndarray:
    """A few of the points, those at which the exact solution bends most among them."""
    bends = np.nan_to_num(np.abs(np.diff(solution.exact(points[:, None]), 2, axis=0))).max(axis=1)
    return np.append(points[::400], points[1:-1][np.argsort(bends)[-400:]])


def trial(seed: int, family: str | None = None) -> Trial:
    source = generated(seed, family)
    measure, span = source.pop("error", None), source.pop("trace", None)
    with tempfile.TemporaryDirectory() as folder:
        for name, text in {**source.pop("files", {}), "problem.yaml": json.dumps(source)}.items():
            Path(folder, name).write_text(text, encoding="utf-8")
        problem = ldnn_cli.load(Path(folder, "problem.yaml"))
    if span:
        found = facts = ldnn_cli.trace(problem, *span, strict=False, time_limit=SECONDS)
    else:
        found = ldnn_cli.solve(problem, strict=False, time_limit=SECONDS)
        facts = found.result
    solvable = bool(measure or problem.exact)
    return Trial(
        seed,
        problem.name,
        solvable,
        facts.status,
        facts.tolerance,
        np.inf if facts.error_estimate is None else facts.error_estimate,
        (measure or true_error)(found) if solvable and facts.status != "failed" else np.inf,
        facts.seconds,
        facts.message,
        facts.cause,
        getattr(facts, "pieces", None),  # a trace has many
    )


def summary(kind: str, trials: list[Trial]) -> list[str]:
    ratios = [t.estimate / t.error for t in trials if t.converged and t.error > ROUNDING] or [np.nan]
    seconds = [t.seconds for t in trials]
    counts = (
        len(trials),
        sum(t.solvable for t in trials),
        sum(t.converged for t in trials),
        sum(t.false_claim for t in trials),
    )
    spread = [f"{ratio:.1f}" for ratio in np.percentile(ratios, [0, 50, 100])]
    return [kind, *map(str, counts), *spread, f"{np.median(seconds):.2f}", f"{max(seconds):.1f}"]


def main(count: int = 1800, first: int = 700_000) -> int:
    with multiprocessing.get_context("spawn").Pool() as pool:
        trials = pool.map(trial, range(first, first + count), chunksize=1)
    headers = [
        "kind",
        "problems",
        "solvable",
        "converged",
        "false claims",
        "least ratio",
        "median ratio",
        "largest ratio",
        "median s",
        "longest s",
    ]
    rows = [summary(kind, own) for kind in FAMILIES if (own := [t for t in trials if t.kind == kind])]
    print(
        as_markdown(
            Table("The ratio is the estimate over the true error", headers, [*rows, summary("all", trials)])
        )
    )
    for odd in trials:
        if odd.false_claim or odd.converged != odd.solvable or odd.seconds > 10:
            print(odd)
    return int(any(t.false_claim for t in trials))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
