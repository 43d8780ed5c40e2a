"""The facts about one run, free of torch, so that they can be stored, sent and reported anywhere."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from ldnn_cli.expression.generated_names import IM, RE, is_imaginary, put_together, taken_apart

FORMAT = 1
_IMAGINARY_KEYS = {
    "values": "imaginary",
    "parameters": "imaginary_parameters",
    "exact": "imaginary_exact",
    "band": "imaginary_band",
}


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
    covariance: list[list[float | None]] | None = None  # of the fitted parameters, in their order
    correlation: list[list[float | None]] | None = None
    misfit: dict[str, float | None] | None = None
    regularization: dict[str, Any] | None = None
    band: dict[str, list[float]] | None = None  # at the points, for a regularised or a fitted solution
    interpolation: dict[str, Any] | None = None  # of the sampled functions, and its effect
    outputs: dict[str, dict[str, Any]] | None = None  # those that are numbers; columns are among the values
    expect: list[dict[str, Any]] | None = None
    variant: str | None = None
    warnings: list[str] = field(default_factory=list)

    @property
    def succeeded(self) -> bool:
        return self.status in ("converged", "regularized")

    @property
    def is_an_answer(self) -> bool:
        return self.succeeded or self.status == "inaccurate"

    def to_json(self) -> dict[str, Any]:
        """Strict JSON: whatever is not finite becomes null."""
        record = with_imaginary_keys({**vars(self), "errors": self.errors and asdict(self.errors)})
        record["solve_for"] = [name for name in self.solve_for if not is_imaginary(name)]
        record["solutions"] = self.solutions and list(map(with_imaginary_keys, self.solutions))
        return {"format": FORMAT, **strict(record)}

    @classmethod
    def from_json(cls, record: Mapping[str, Any]) -> "Result":
        record = _in_parts(record)
        if "imaginary" in record:
            sought = dict.fromkeys(record["solve_for"], 0.0)
            record["solve_for"] = list(put_together(sought, record["imaginary_parameters"], ""))
            record["solutions"] = record["solutions"] and list(map(_in_parts, record["solutions"]))
        known = {key: value for key, value in record.items() if key in cls.__dataclass_fields__}
        return cls(**{**known, "errors": known.get("errors") and Errors(**known["errors"])})


def output_columns(outputs: Mapping[str, Mapping[str, Any]] | None) -> dict[str, float]:
    """Return the outputs that are numbers as the constant columns of a table, with NaN for what
    is missing.
    """
    columns: dict[str, float | None] = {}
    for name, entry in (outputs or {}).items():
        headings = {"value": RE * ("imaginary" in entry) + name, "imaginary": IM + name}
        columns |= {
            headings.get(key, f"{name}_{key}"): entry[key]
            for key in ("value", "imaginary", "error_estimate", "standard_error")
            if key in entry
        }
    return {heading: math.nan if value is None else value for heading, value in columns.items()}


def with_imaginary_keys(record: Mapping[str, Any]) -> dict[str, Any]:
    """The imaginary parts of a complex result go under keys of their own."""
    found, keys = dict(record), [key for key in _IMAGINARY_KEYS if record.get(key) is not None]
    if any(is_imaginary(name) for key in keys for name in record[key]):
        for key in keys:
            found[key], found[_IMAGINARY_KEYS[key]] = taken_apart(record[key])
    return found


def _in_parts(record: Mapping[str, Any]) -> dict[str, Any]:
    joined = {
        key: put_together(record[key], record[other], "" if key == "parameters" else RE)
        for key, other in _IMAGINARY_KEYS.items()
        if record.get(other)
    }
    return {**record, **joined}


def strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
