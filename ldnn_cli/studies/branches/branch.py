"""`Trace`: a branch of solutions, with its folds."""

from dataclasses import dataclass, field
from typing import Any, Literal

from ldnn_cli.expression.numeric import Array
from ldnn_cli.problem.model import Problem
from ldnn_cli.solver.result import FORMAT, strict, with_imaginary_keys
from ldnn_cli.solver.solution import Solution

Kind = Literal["point", "fold", "possible branch point"]


@dataclass(frozen=True)
class Mark:
    """One place on a branch. No error can be estimated at a branch point, so that has no solution."""

    kind: Kind
    parameter: float
    solution: Solution | None = None


@dataclass(frozen=True, eq=False)
class Trace:
    """`marks` holds the points, the folds and the possible branch points in the order they were passed."""

    problem: Problem
    parameter: str
    marks: tuple[Mark, ...]
    status: str
    message: str  # how it ended, or what is wrong
    cause: str | None
    tolerance: float
    seconds: float
    warnings: list[str] = field(default_factory=list)

    def _solutions(self, kind: Kind) -> list[Solution]:
        return [mark.solution for mark in self.marks if mark.kind == kind and mark.solution]

    @property
    def branch(self) -> list[Solution]:
        return self._solutions("point")

    @property
    def folds(self) -> list[Solution]:
        return self._solutions("fold")

    @property
    def branch_points(self) -> list[float]:
        """The parameter's values, without an error estimate, at which another branch may cross."""
        return [mark.parameter for mark in self.marks if mark.kind == "possible branch point"]

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def error_estimate(self) -> float | None:
        estimates = [solution.error_estimate for solution in (*self.branch, *self.folds)]
        return None if None in estimates or not estimates else max(estimate or 0.0 for estimate in estimates)

    def __repr__(self) -> str:
        counts = f"{len(self.branch)} points, {len(self.folds)} fold(s)"
        return f"<Trace {self.problem.name!r} in {self.parameter}: {self.status}, {counts}>"

    def to_json(self, points: Array | None = None, count: int | None = None) -> dict[str, Any]:
        """With the values at `points`, or at `count` uniform ones along each solution's own domain."""
        entries: dict[Kind, list[dict[str, Any]]] = {"point": [], "fold": [], "possible branch point": []}
        for mark in self.marks:
            place = {} if mark.kind == "point" else {"after": len(entries["point"]) - 1}
            facts = self._entry(mark, points, count)
            entries[mark.kind].append({**facts, **place})
        record = {
            "format": FORMAT,
            "name": self.problem.name,
            "parameter": self.parameter,
            "status": self.status,
            "message": self.message,
            "cause": self.cause,
            "tolerance": self.tolerance,
            "error_estimate": self.error_estimate,
            "branch": entries["point"],
            "folds": entries["fold"],
            "branch_points": entries["possible branch point"],
            "seconds": self.seconds,
            "warnings": self.warnings,
        }
        return dict(strict(record))

    def _entry(self, mark: Mark, points: Array | None, count: int | None) -> dict[str, Any]:
        if not (solution := mark.solution):
            return {"parameters": {self.parameter: mark.parameter}}
        problem, at = solution.problem, solution.default_points(count) if points is None else points
        entry = {
            "status": solution.status,
            "error_estimate": solution.error_estimate,
            "parameters": solution.result.parameters,
            "largest": dict(
                zip((problem.written or problem).unknowns, solution.largest.tolist(), strict=True)
            ),
            "points": dict(zip(problem.variables, at.T.tolist(), strict=True)),
            "values": dict(zip(problem.columns, solution.columns(at).T.tolist(), strict=True)),
            "outputs": solution.result.outputs,
        }
        return with_imaginary_keys(entry)
