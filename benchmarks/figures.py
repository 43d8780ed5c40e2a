"""Time and memory: python -m benchmarks.figures [startup|scaling|batch|fitting|tables|coverage]..."""

import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from ldnn_cli.problem.examples import examples
from ldnn_cli.report.table import Table, as_markdown, number

LDNN = [sys.executable, "-m", "ldnn_cli"]
FIRST_OPTIMISER = "import torch; torch.optim.LBFGS([torch.zeros(1, requires_grad=True)])"
GROWTH = {"domain": [0, 5], "equation": "y(x) = a + k*int(exp(s - x)*y(s)*(1 - y(s)), s, 0, x)"}
TRUTH = {"k": 2.0, "a": 0.2}


def timed(*command: Any) -> tuple[float, int, str]:
    """Seconds, peak megabytes of the largest process, and the output."""
    with tempfile.TemporaryFile("w+") as output:
        start = time.perf_counter()
        process = subprocess.Popen(list(map(str, command)), stdout=output, stderr=subprocess.DEVNULL)
        usage = os.wait4(process.pid, 0)[2]
        seconds = time.perf_counter() - start
        output.seek(0)
        return seconds, usage.ru_maxrss // 1024, output.read()


def solved(folder: Path, source: dict[str, Any]) -> tuple[dict[str, Any], float, int]:
    (folder / "problem.yaml").write_text(json.dumps(source))
    seconds, megabytes, output = timed(*LDNN, "solve", folder / "problem.yaml", "--json")
    return json.loads(output), seconds, megabytes


def startup(folder: Path) -> Table:
    timed(*LDNN, "solve", "pendulum", "--save", folder / "model")
    commands = {
        "torch and its first optimiser, alone": [sys.executable, "-c", FIRST_OPTIMISER],
        "ldnn solve exp1": [*LDNN, "solve", "exp1"],
        "import torch": [sys.executable, "-c", "import torch"],
        "ldnn solve exp1 --method spectral": [*LDNN, "solve", "exp1", "--method", "spectral"],
        "ldnn eval": [*LDNN, "eval", folder / "model"],
        "ldnn --help": [*LDNN, "--help"],
        "a syntax error": [*LDNN, "solve", "-e", "y(x) = (1"],
        "ldnn eval, a million points to CSV": [
            *LDNN,
            "eval",
            folder / "model",
            "--points",
            10**6,
            "-o",
            folder / "y.csv",
        ],
    }
    runs = zip(*([timed(*command) for command in commands.values()] for _ in range(5)), strict=True)
    rows = [
        [name, f"{median(r[0] for r in own):.2f}", str(max(r[1] for r in own))]
        for name, own in zip(commands, runs, strict=True)
    ]
    return Table("Whole processes, medians of five", ["command", "seconds", "MB"], rows)


def _ring(count: int) -> dict[str, Any]:
    equations = [
        f"u{i}(x) = {1 + i / count} - int(exp(s - x)*u{i}(s)*u{(i + 1) % count}(s), s, 0, x)"
        for i in range(count)
    ]
    return {"equations": equations}


def scaling(folder: Path) -> Table:
    pendulum = "y(x) = 2 - int((x - s)*sin(y(s)), s, 0, x)"
    problems = {
        **{f"pendulum on [0, {end}]": {"domain": [0, end], "equation": pendulum} for end in (50, 500)},
        **{
            f"Fredholm, frequency {w}": {"equation": f"y(x) = cos({w}*x) + int(exp(-x*s)*y(s)**2, s, 0, 1)/4"}
            for w in (20, 200, 2000)
        },
        **{
            f"fractional forcing on [0, {end}]": {
                "domain": [0, end],
                "equation": "caputo(y, 0.7) = cos(5*x) - y",
                "conditions": "y(0) = 1",
            }
            for end in (60, 600)
        },
        **{f"system of {count}": _ring(count) for count in (2, 20)},
    }
    rows = []
    for name, source in problems.items():
        result, _, megabytes = solved(folder, source)
        rows.append(
            [
                name,
                result["status"],
                number(result["error_estimate"], ".0e"),
                str(result["pieces"]),
                f"{result['seconds']:.2f}",
                str(megabytes),
            ]
        )
    return Table(
        "Ten times the size", ["problem", "status", "estimate", "pieces", "seconds solving", "MB"], rows
    )


def batch(folder: Path) -> Table:
    rows = []
    for count, jobs in ((20, 2), (200, 2), (200, 1)):
        (folder / str(count)).mkdir(exist_ok=True)
        for index in range(count):
            (folder / str(count) / f"{index}.yaml").write_text(
                f"equation: y(x) = 1 - {(index + 1) / count}*int(y(s)^2, s, 0, x)"
            )
        seconds, megabytes, _ = timed(*LDNN, "batch", folder / str(count), "--jobs", jobs)
        rows.append([str(count), str(jobs), f"{seconds:.1f}", str(megabytes)])
    return Table("Batches of small problems", ["problems", "workers", "seconds", "MB, largest process"], rows)


def sweep(folder: Path) -> Table:
    command = (*LDNN, "batch", examples()["love"], "--sweep", "d=0.5:1:100", "--jobs", 1, "--json")
    rows = []
    for name, flags in (("each from scratch", ()), ("--warm", ("--warm",))):
        seconds, _, output = timed(*command, *flags)
        solving = sum(result["seconds"] for result in json.loads(output)["results"])
        rows.append([name, f"{solving:.1f}", f"{seconds:.1f}"])
    return Table("Love's equation for 100 distances", ["start", "seconds solving", "seconds in all"], rows)


def _observed(folder: Path, count: int, noise: float, seed: int = 0) -> dict[str, Any]:
    """A problem to fit. Its data comes from the equivalent logistic equation, solved in closed form."""
    k, a = TRUTH.values()
    high, low = sorted(np.roots([-k, k - 1, a]), reverse=True)
    x = np.linspace(0, 5, count)
    ratio = (a - high) / (a - low) * np.exp(-k * (high - low) * x)
    y = (high - low * ratio) / (1 - ratio) + np.random.default_rng(seed).normal(0, noise, count)
    np.savetxt(path := folder / f"data{seed}.csv", np.column_stack([x, y]), delimiter=",")
    return {**GROWTH, "parameters": {"k": 1, "a": 0.5}, "data": str(path), "fit": list(TRUTH)}


def fitting(folder: Path) -> Table:
    rows = []
    for count, noise in ((40, 0.0), (100_000, 0.01)):
        result, seconds, megabytes = solved(folder, _observed(folder, count, noise))
        error = max(abs(result["fitted"][name]["value"] - value) for name, value in TRUTH.items())
        rows.append(
            [
                str(count),
                f"{noise:g}",
                f"{error:.0e}",
                f"{result['seconds']:.1f}",
                f"{seconds:.1f}",
                str(megabytes),
            ]
        )
    return Table(
        "Fitting two parameters",
        ["rows", "noise", "parameter error", "seconds solving", "seconds in all", "MB"],
        rows,
    )


def tables(folder: Path) -> Table:
    rows = []
    for count in (40, 10**6):
        (folder / "problem.yaml").write_text(json.dumps(source := _observed(folder, count, 0.01)))
        seconds, megabytes, _ = timed(*LDNN, "check", folder / "problem.yaml")
        rows.append(
            [str(count), f"{Path(source['data']).stat().st_size / 1e6:.0f}", f"{seconds:.1f}", str(megabytes)]
        )
    return Table("ldnn check on a CSV file", ["rows", "MB of text", "seconds", "MB"], rows)


def _covered(folder: Path, seed: int) -> list[bool]:
    from scipy.stats import t

    import ldnn_cli

    fitted = ldnn_cli.solve(_observed(folder, 40, 0.01, seed)).fitted
    return [
        abs(fitted[name]["value"] - value) <= t.ppf(0.975, 38) * fitted[name]["standard_error"]
        for name, value in TRUTH.items()
    ]


def coverage(folder: Path) -> Table:
    with multiprocessing.get_context("spawn").Pool() as pool:
        covered = np.sum(pool.starmap(_covered, [(folder, seed) for seed in range(100)]), axis=0)
    rows = [[name, str(count)] for name, count in zip(TRUTH, covered, strict=True)]
    return Table("95% intervals over 100 noisy data sets of 40 rows", ["parameter", "cover the truth"], rows)


if __name__ == "__main__":
    MEASURES = {
        measure.__name__: measure for measure in (startup, scaling, batch, sweep, fitting, tables, coverage)
    }
    for name in sys.argv[1:] or MEASURES:
        with tempfile.TemporaryDirectory() as scratch:
            print(as_markdown(MEASURES[name](Path(scratch))), flush=True)
