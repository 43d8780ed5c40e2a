"""The facts about one run, free of torch, so that they can be stored, sent and reported anywhere."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

FORMAT = 1


@dataclass(frozen=True)
class Errors:
    """Absolute errors against `exact`. The L2 figures are root sums of squares, as in the paper."""

    max: float | None
    l2_train: float | None
    l2_test: float | None


@dataclass(frozen=True)
class Result:
    name: str
    method: str
    status: str
    message: str = ""
    cause: str | None = None
    tolerance: float | None = None
    error_estimate: float | None = None
    residual: float | None = None
    supervised: bool = False
    points: dict[str, list[float]] = field(default_factory=dict)
    values: dict[str, list[float | None]] = field(default_factory=dict)
    exact: dict[str, list[float | None]] | None = None
    residuals: list[float | None] | None = None  # at the points, for the worst equation
    errors: Errors | None = None
    relative_error: float | None = None  # the true error, measured as the tolerance is
    stages: list[dict[str, Any]] = field(default_factory=list)
    seconds: float = 0.0
    seed: int | None = None
    pieces: int | None = None
    layers: list[int] | None = None
    weights: int | None = None
    parameters: dict[str, float] = field(default_factory=dict)
    solve_for: list[str] = field(default_factory=list)
    solutions: list[dict[str, Any]] | None = None
    fitted: dict[str, dict[str, float | None]] | None = None
    misfit: dict[str, float | None] | None = None
    variant: str | None = None
    warnings: list[str] = field(default_factory=list)

    def to_json(self) -> dict[str, Any]:
        """Strict JSON: whatever is not finite becomes null."""
        return {"format": FORMAT, **strict({**vars(self), "errors": self.errors and asdict(self.errors)})}

    @classmethod
    def from_json(cls, record: Mapping[str, Any]) -> "Result":
        known = {key: value for key, value in record.items() if key in cls.__dataclass_fields__}
        return cls(**{**known, "errors": known.get("errors") and Errors(**known["errors"])})


def strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
