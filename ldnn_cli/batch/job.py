"""One run, complete in itself: a worker needs no disk to carry it out."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ldnn_cli.expression.numeric import Array
from ldnn_cli.files.errors import ProblemError
from ldnn_cli.problem.model import Problem
from ldnn_cli.solver.result import Result
from ldnn_cli.version import VERSION


@dataclass(frozen=True)
class Job:
    index: int
    problem: Problem
    overrides: Mapping[str, Any]
    points: Array | None

    @property
    def time_limit(self) -> float:
        return self.problem.settings.overridden(self.overrides).time_limit

    def fingerprint(self) -> str:
        """Changes with anything that could change the result, and not with comments or layout."""
        settings = self.problem.settings.overridden(self.overrides).with_preset().model_dump(mode="json")
        source = {key: value for key, value in self.problem.source.items() if key != "solver"}
        files = {
            name: hashlib.sha256(content).hexdigest() for name, content in self.problem.attachments.items()
        }
        points = None if self.points is None else self.points.tolist()
        return hashlib.sha256(
            json.dumps([VERSION, sorted(source.items()), settings, files, points]).encode()
        ).hexdigest()

    def unsolved(self, status: str, message: str, cause: str | None, seconds: float = 0.0) -> Result:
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


def run_job(job: Job) -> Result:
    from ldnn_cli.studies.dispatch import solve  # only a worker pays for torch

    try:
        return solve(job.problem, **job.overrides).report(job.points, residuals=True)
    except ProblemError as error:
        return job.unsolved("invalid", str(error), None)
    except Exception as error:
        return job.unsolved("failed", f"The solver crashed: {type(error).__name__}: {error}", "crash")
