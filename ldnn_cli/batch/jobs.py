"""The runs of a batch: which there are, and the job that a worker gets for each."""

import glob
import hashlib
import itertools
import json
import math
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ldnn_cli.expression.numeric import Array
from ldnn_cli.files import limits
from ldnn_cli.files.errors import ProblemError, refuse
from ldnn_cli.files.reading import decode, note_input, read_bytes
from ldnn_cli.problem.loading import load
from ldnn_cli.problem.model import Problem
from ldnn_cli.problem.points import parse_number
from ldnn_cli.solver.result import Result
from ldnn_cli.version import VERSION

if TYPE_CHECKING:
    from ldnn_cli.api.solution import Solution

# ------------------------------------------------------------------------------------------------------------
# From paths and sweeps to the list of runs.


@dataclass(frozen=True)
class Planned:
    """One run before its file is read: the file, and the values of the swept parameters."""

    file: Path
    sweep: dict[str, float]


def plan(paths: Sequence[Path], sweeps: Sequence[str]) -> list[Planned]:
    """Return a run for each problem file and each point of the sweeps' grid."""
    files, grid = problem_files(paths), _grid(sweeps)
    return [Planned(file, values) for file in files for values in grid]


def note_inputs(runs: Sequence[Planned], outputs: Sequence[Path]) -> None:
    """Read every problem in advance if any of these `outputs` exists, because it may be one of their tables.

    A problem that cannot be read may not have come to open its tables. So an output whose name it
    mentions counts as one of them.
    """
    for file in dict.fromkeys(run.file for run in runs) if outputs else ():
        try:
            load(file)
        except Exception:  # its own run reports that
            with suppress(ProblemError):
                text = decode(read_bytes(file, limits.FILE_BYTES), str(file))
                for path in outputs:
                    if re.search(rf"(?<![\w.-]){re.escape(path.name)}(?![\w.-])", text):
                        note_input(path)


def expanded(paths: Sequence[str | Path]) -> list[str]:
    """Replace each glob pattern by its matches, since Windows' shells leave that to the program."""
    return [
        found
        for path in map(str, paths)
        for found in ([] if os.path.lexists(path) else sorted(glob.glob(path, recursive=True))) or [path]
    ]


def problem_files(paths: Sequence[Path]) -> list[Path]:
    """Return each problem file once. Folders are searched recursively, leaving out hidden files."""
    found: dict[str, Path] = {}
    for path in map(Path, expanded(paths)):
        files = [path]
        if os.path.isdir(path):
            files = sorted(
                file
                for file in path.rglob("*")
                if file.suffix.lower() in (".yaml", ".yml") and not file.is_dir()
                if not any(part.startswith(".") for part in file.relative_to(path).parts)
            )
            if not files:
                raise refuse("there are no .yaml or .yml files in this folder", "check the path", str(path))
        for file in files:
            found.setdefault(os.path.realpath(file), file)
    return list(found.values())


def _grid(sweeps: Sequence[str]) -> list[dict[str, float]]:
    """Return every combination of the values that the --sweep flags give."""
    usage, lines = "write --sweep k=0.1,0.2,0.5, or k=0:1:50 for 50 values from 0 to 1", {}
    for sweep in sweeps:
        name, _, text = (part.strip() for part in sweep.partition("="))
        if not (name and text) or name in lines or text.count(":") not in (0, 2):
            raise refuse(
                f"'{name}' is swept twice" if name in lines else f"cannot read '{sweep}'", usage, "--sweep"
            )
        values = [parse_number(part, "--sweep") for part in text.split(":" if ":" in text else ",")]
        if ":" in text:
            if not (values[2].is_integer() and 1 <= values[2] <= limits.SWEEP_RUNS):
                raise refuse(
                    f"the count in '{sweep}' must be a whole number from 1 to {limits.SWEEP_RUNS:,}",
                    usage,
                    "--sweep",
                )
            values = [float(f"{value:.15g}") for value in np.linspace(values[0], values[1], int(values[2]))]
        lines[name] = list(dict.fromkeys(values))
    if math.prod(map(len, lines.values())) > limits.SWEEP_RUNS:
        raise refuse(f"the grid has more than {limits.SWEEP_RUNS:,} points", "use fewer values", "--sweep")
    return [dict(zip(lines, values, strict=True)) for values in itertools.product(*lines.values())]


# ------------------------------------------------------------------------------------------------------------
# One run, complete in itself, so that a worker needs no disk to carry it out.


@dataclass(frozen=True)
class Job:
    """A problem with its settings and report points. `index` is its place among the planned runs.

    If it has the same `chain` as the job before it, it starts from that one's solution.
    """

    index: int
    problem: Problem
    overrides: Mapping[str, Any]
    points: Array | None
    chain: str | None = None

    @property
    def time_limit(self) -> float:
        return self.problem.settings.overridden(self.overrides).time_limit

    def fingerprint(self) -> str:
        """Return a hash that changes with the problem, settings, points or release, but not with comments."""
        settings = self.problem.settings.overridden(self.overrides).with_preset().model_dump(mode="json")
        source = {key: value for key, value in self.problem.source.items() if key != "solver"}
        files = {
            name: hashlib.sha256(content).hexdigest() for name, content in self.problem.attachments.items()
        }
        points = None if self.points is None else self.points.tolist()
        parts = [VERSION, sorted(source.items()), settings, files, points, *["warm"] * bool(self.chain)]
        return hashlib.sha256(json.dumps(parts).encode()).hexdigest()

    def unsolved(self, status: str, message: str, cause: str | None, seconds: float = 0.0) -> Result:
        """Return the result of this job for when it has no solution to report."""
        settings = self.problem.settings.overridden(self.overrides).with_preset()
        return Result(
            self.problem.name,
            settings.method,
            status,
            message,
            cause,
            settings.tolerance,
            seconds=seconds,
            seed=settings.seed,
        )


_latest: dict[str | None, "Solution"] = {}  # the last answer in this process, by its chain


def run_job(job: Job) -> Result:
    """Solve a job. An error in its input or a crash of the solver is returned as its result."""
    from ldnn_cli.api import solve

    try:
        solution = solve(job.problem, start=_latest.get(job.chain), strict=False, **job.overrides)
        if job.chain and solution.has_answer:
            _latest.clear()
            _latest[job.chain] = solution
        return solution.report(job.points, residuals=True)
    except ProblemError as error:
        return job.unsolved("invalid", str(error), None)
    except Exception as error:
        return job.unsolved("failed", f"The solver crashed: {type(error).__name__}: {error}", "crash")
