"""The keys of a problem file and the shape of their values."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, WithJsonSchema

from ldnn_cli.expression.dialects.definitions import split_definitions
from ldnn_cli.files.errors import Fault, did_you_mean
from ldnn_cli.files.yaml_document import Document, KeyPath
from ldnn_cli.problem.settings import Settings, explain

Formula = Annotated[str, WithJsonSchema({"type": ["string", "number"]})]
Formulas = Formula | list[Formula]
ByUnknown = Formula | dict[str, Formula]


class _Keys(BaseModel):
    model_config = ConfigDict(extra="forbid", defer_build=True)


class Term(_Keys):
    """xi times the integral of kernel(x, s) nonlinearity(s, y(s)) over s."""

    xi: Formula = Field("1", description="A constant factor")
    kernel: Formula = Field("1", description="An expression in x and s")
    nonlinearity: Formula = Field("y", description="An expression in s and y")


class TableFile(_Keys):
    """A table of numbers."""

    file: str = Field(description="A CSV file or a workbook")
    sheet: Formula | None = Field(None, description="The name of a workbook's sheet")


class Samples(TableFile):
    """A function given by samples."""

    degree: Annotated[str, WithJsonSchema({"enum": [1, 3, 5]})] = Field("5", description="1, 3 or 5")
    interpolation: Annotated[str, WithJsonSchema({"enum": ["auto", "spline", "pchip"]})] = Field(
        "auto", description="A spline, or monotone cubics; auto takes those where a spline leaves the data"
    )
    axis: Annotated[str, WithJsonSchema({"enum": ["auto", "linear", "log"]})] = Field(
        "auto", description="Whether to interpolate in the variable or in its logarithm"
    )


class InPython(_Keys):
    """A Python callable, of which a saved model keeps only this."""

    python: str = Field(description="The number of its arguments")
    complex: bool = False


class Smoothing(_Keys):
    """Tikhonov's regularisation."""

    noise: Formula | None = Field(None, description="The standard deviation of the noise in the known side")
    nonnegative: bool = Field(False, description="True to keep the solution from being negative")
    order: Annotated[str, WithJsonSchema({"enum": [0, 1, 2]})] = Field(
        "0", description="The derivative to keep small"
    )
    weight: Formula | None = Field(None, description="The weight of the penalty, if it is not to be chosen")


class ProblemFile(_Keys):
    """An integral equation for ldnn."""

    name: Formula | None = Field(None, description="A name; by default the file's")
    description: Formula = Field("", description="A line of text")
    domain: list[Formula] | dict[str, list[Formula]] = Field(
        ["0", "1"], description="[a, b], or {x: [a, b], t: [c, d]}"
    )
    parameters: dict[str, Formula] = Field({}, description="A mapping such as {k: 0.1}")
    g: Formula | None = Field(None, description="The free term of the short form, an expression in x")
    volterra: Term | list[Term] = Field(
        [], description="A term with xi, kernel, nonlinearity, or a list of them"
    )
    fredholm: Term | list[Term] = Field(
        [], description="A term with xi, kernel, nonlinearity, or a list of them"
    )
    equation: Formulas = Field([], description="An equation as written on paper")
    equations: Formulas = Field([], description="A list of equations, one for each unknown")
    unknowns: Formulas = Field([], description="A list of the unknowns' names")
    conditions: Formulas = Field([], description="A list of conditions such as y(0) = 1")
    solve_for: Formulas = Field([], description="A list of the numbers to find with the solution")
    complex: Annotated[bool, WithJsonSchema({"type": "boolean"})] = Field(
        False, description="True for complex unknowns, also where nothing else is complex"
    )
    history: ByUnknown | None = Field(None, description="An expression for the values before the domain")
    breakpoints: Formulas | dict[str, Formulas] = Field(
        [], description="A list of points to split the domain at"
    )
    initial_guess: ByUnknown | None = Field(None, description="An expression, or a mapping by unknown")
    exact: ByUnknown | None = Field(None, description="An expression, or a mapping by unknown")
    functions: Annotated[
        dict[str, Formula | Samples | InPython],
        BeforeValidator(
            lambda value: value, json_schema_input_type=dict[str, Formula | Samples] | str | list[str]
        ),
    ] = Field({}, description="A mapping such as {f(x): x^2, g: forcing.csv}")
    data: str | TableFile | None = Field(
        None, description="A CSV file of observations, or a mapping such as {file: runs.xlsx, sheet: March}"
    )
    fit: Formulas = Field([], description="A list of the parameters to fit to the data")
    likelihood: Annotated[str, WithJsonSchema({"enum": ["normal", "poisson"]})] = Field(
        "normal", description="Normal, or poisson if the data are counts"
    )
    bounds: dict[str, list[Formula]] = Field({}, description="A mapping such as {k: [0, inf]}, for the fit")
    regularize: Annotated[str, WithJsonSchema({"enum": ["auto", True, False]})] | Smoothing | None = Field(
        None, description="Auto, or a mapping such as {noise: 1e-3, nonnegative: true}"
    )
    outputs: dict[str, Formula] = Field({}, description="A mapping such as {area: 'int(y(s), s, 0, 1)'}")
    expect: dict[str, Formulas] = Field({}, description="A mapping such as {y(0): 2.05 +- 1e-2}")
    solver: Settings = Field(default_factory=Settings, description="A mapping of settings")


_NESTED: dict[str, type[BaseModel]] = {
    "volterra": Term,
    "fredholm": Term,
    "solver": Settings,
    "regularize": Smoothing,
}
_LIMITS = {"ge": "minimum", "le": "maximum", "gt": "exclusiveMinimum", "lt": "exclusiveMaximum"}
# Releases 1.0 and 1.1 let a key of any other name hold an anchor, and so these still do.
LATER_KEYS = ("outputs", "expect", "likelihood")
_SPELLINGS = {"regularise": "regularize", "non_negative": "nonnegative"}


def validated(document: Document) -> tuple[ProblemFile, set[str]]:
    """Return the file's valid keys and the names of its invalid ones. Faults go to the document."""
    if not isinstance(document.data, dict):
        fix = "write lines of 'key: value', such as equation: y(x) = 1 + int(y(s), s, 0, x)"
        document.complain((), "the file holds no problem", fix)
        document.raise_faults()
    data = document.data = _known_keys(document.data, ProblemFile, (), document)
    _key_definitions(data, document)
    try:
        return ProblemFile(**data), set()
    except ValidationError as error:
        problems = error.errors()
    for problem in problems:
        _report(problem, document)
    broken = {str(problem["loc"][0]) for problem in problems}
    return ProblemFile(**{key: value for key, value in data.items() if key not in broken}), broken


def _key_definitions(data: dict[str, Any], document: Document) -> None:
    """Turn pasted definitions under 'functions:', such as f[x_] := x^2, into entries of a mapping."""
    written, path = data.get("functions"), ("functions",)
    texts = [written] if isinstance(written, str) else written if isinstance(written, list) else []
    found = [split_definitions(text) if isinstance(text, str) else [] for text in texts]
    if not (found and all(found)):
        return
    data["functions"] = {}
    for index, (text, definitions) in enumerate(zip(texts, found, strict=True)):
        for start, head, body in definitions:
            place = document.place_within((*path, index)[: 1 + isinstance(written, list)], text, start)
            if head in data["functions"]:
                document.faults.append(Fault(f"'{head}' is defined twice", "keep one of the two", place))
            document.keys[*path, head] = document.values[*path, head] = place
            data["functions"][head] = body


def _report(problem: Mapping[str, Any], document: Document) -> None:
    """Record one of pydantic's validation errors as a fault with a fix."""
    key, *rest = problem["loc"]
    if key == "solver" and rest:
        document.complain((key, rest[0]), *explain({**problem, "loc": rest}))
    else:
        shape = ProblemFile.model_fields[key].description or ""
        fix = f"write {shape[0].lower()}{shape[1:]}; put quotes around a value that starts with a bracket"
        document.complain((key,), f"'{key}' has the wrong form", fix)


def _known_keys(value: Any, model: type[BaseModel], path: KeyPath, document: Document) -> Any:
    """Respell keys as the schema has them, and drop the unknown and the empty."""
    if isinstance(value, list):
        return [_known_keys(item, model, (*path, index), document) for index, item in enumerate(value)]
    if not isinstance(value, dict):
        return value
    known: dict[str, Any] = {}
    for written, item in value.items():
        key = re.sub(r"[-\s]", "_", unicodedata.normalize("NFKC", written).strip().lower().replace("ξ", "xi"))
        key = _SPELLINGS.get(key, key)
        here = (*path, written)
        if key in known:
            document.complain(here, f"duplicate key '{written}'", "keep one of the two", key=True)
        elif (
            (key not in model.model_fields or key in LATER_KEYS)
            and not path
            and any(shared[:1] == here for shared in document.shared)
        ):
            continue  # it only holds an anchor
        elif key not in model.model_fields:
            document.complain(here, f"unknown key '{written}'", _key_fix(key, model), key=True)
        elif (
            item is None
            and document.lines
            and (model is Term or key in ("domain", "g", "volterra", "fredholm"))
        ):
            # Left blank, each of these would quietly change the equation.
            document.complain(here, f"'{written}' has no value", "give it one, or remove the line", key=True)
        elif item is not None:
            document.rename(here, key)
            known[key] = _known_keys(item, _NESTED[key], (*path, key), document) if key in _NESTED else item
    return known


def _key_fix(key: str, model: type[BaseModel]) -> str:
    """Return the advice for an unknown key."""
    if ":" in key or "=" in key:
        return "write 'key: value', with a colon and a space after it"
    if model is not ProblemFile and key in ProblemFile.model_fields:
        return "it belongs at the top level: remove its indentation"
    for parent, nested in _NESTED.items():
        if model is ProblemFile and key in nested.model_fields:
            return f"it belongs under '{parent}:', indented"
    return did_you_mean(key, model.model_fields) or f"use one of {', '.join(model.model_fields)}"


def json_schema() -> dict[str, Any]:
    """Return the JSON Schema of a problem file."""

    # pydantic keeps its own word for a limit that stands after a validator.
    def standard(part: Any) -> Any:
        if isinstance(part, dict):
            return {_LIMITS.get(key, key): standard(value) for key, value in part.items()}
        return list(map(standard, part)) if isinstance(part, list) else part

    schema = standard(ProblemFile.model_json_schema())
    for name, setting in Settings.model_fields.items():  # pydantic drops a limit before a validator
        limits = {
            word: getattr(constraint, key)
            for constraint in setting.metadata
            for key, word in _LIMITS.items()
            if hasattr(constraint, key)
        }
        schema["$defs"]["Settings"]["properties"][name] |= limits
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}
