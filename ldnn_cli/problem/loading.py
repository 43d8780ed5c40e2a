"""Load a problem from a file, a bundled example or a mapping, and read it again with other parameters."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ldnn_cli.expression.generated_names import IM, RE, taken_apart, whole_name
from ldnn_cli.expression.lexer import spelled_name
from ldnn_cli.expression.routines import External
from ldnn_cli.files import limits
from ldnn_cli.files.errors import Place, ProblemError, did_you_mean, refuse
from ldnn_cli.files.reading import decode, read_bytes
from ldnn_cli.files.yaml_document import Document, from_yaml
from ldnn_cli.problem.builder import build
from ldnn_cli.problem.examples import examples
from ldnn_cli.problem.model import Problem
from ldnn_cli.problem.python_objects import Converted, as_text, from_python

Source = str | os.PathLike[str] | Mapping[str, Any]


def load(source: Source, parameters: Mapping[str, complex | str] | None = None) -> Problem:
    """Read a problem.

    Args:
        source: A YAML file, the name of a bundled example, or a mapping with the keys of such a file.
        parameters: Values that replace those under `parameters:`.

    Raises:
        ProblemError: The problem cannot be used. The error names each place and its fix.
    """
    return load_on(source, None, parameters)


def load_on(
    source: Source, ends: list[str] | None, parameters: Mapping[str, complex | str] | None
) -> Problem:
    """Read a problem as `load` does, with these ends in place of its own domain if there are any."""
    if not isinstance(source, Mapping | str | os.PathLike):
        raise refuse(
            f"an object of type {type(source).__name__} is not a problem",
            "give a file, an example's name or a dict",
        )
    if isinstance(source, Mapping):
        given, folder, name = from_python(source), Path(), "problem"
    else:
        path = locate(source)
        text = decode(read_bytes(path, limits.FILE_BYTES), str(source))
        given, folder, name = Converted(from_yaml(text, str(source)), {}, {}), path.parent, path.stem
    if ends:
        _replace_domain(given.document, ends)

    def read_file(file: str) -> bytes:
        return given.tables.get(file) or read_bytes(folder / file.replace("\\", "/"), limits.TABLE_BYTES)

    problem = build(given.document, name, read_file, given.callables.values())
    problem = overridden(problem, parameters or {})
    return _without_fixed_expectations(problem) if ends else problem


def overridden(problem: Problem, values: Mapping[str, complex | str]) -> Problem:
    """Return the problem with the parameter values that a user gives in place of the file's."""
    found, sought = (
        with_parameters(problem, values) if values else problem,
        (*problem.solve_for, *problem.fit),
    )
    changed = any(
        value != problem.parameters.get(name)
        for name, value in found.parameters.items()
        if name not in sought
    )
    if changed or len(found.expectations) > len(problem.expectations):
        return _without_fixed_expectations(found)
    return found


def _without_fixed_expectations(problem: Problem) -> Problem:
    """Drop the expected values that hold only for the problem as its file states it, with a warning."""
    kept = tuple(each for each in problem.expectations if each.follows_parameters)
    names = ", ".join(dict.fromkeys(each.name for each in problem.expectations if each not in kept))
    note = f"'expect' is not checked for {names}, as the parameters or the domain are not the file's own."
    return replace(problem, expectations=kept, cautions=(*problem.cautions, *[note] * bool(names)))


def _replace_domain(document: Document, ends: list[str]) -> None:
    """Put the ends given by --domain in the document, so that a fault in them is reported at that flag."""
    if not isinstance(document.data, dict):
        return
    key = next((key for key in document.data if key.lower() == "domain"), "domain")
    named = document.data.get(key)
    if isinstance(named, dict) and len(named) > 1:
        raise refuse("this problem has two variables", "change 'domain:' in its file", "--domain")
    document.data[key] = dict.fromkeys(named, ends) if isinstance(named, dict) else ends
    document.values = {path: place for path, place in document.values.items() if path[:1] != (key,)}
    document.values[key,] = Place("--domain")


def locate(source: str | os.PathLike[str]) -> Path:
    """Return the path of a problem file or of a bundled example. An existing file takes precedence."""
    path, bundled = Path(source), examples()
    if os.path.isfile(path) or str(source).removesuffix(".yaml") not in bundled:
        if not os.path.exists(path):
            near = did_you_mean(path.stem, bundled)
            fix = f"check the path; for a bundled example, {near or 'see `ldnn examples`'}"
            raise refuse("there is no such file or example", fix, str(source))
        return path
    return bundled[str(source).removesuffix(".yaml")]


def reread(
    source: Mapping[str, Any],
    attachments: Mapping[str, bytes],
    label: str = "",
    callables: Iterable[External] = (),
) -> Problem:
    """Rebuild a problem from its own `source` and `attachments`, without touching the disk."""

    def attached(name: str) -> bytes:
        if name not in attachments:
            raise refuse("this file is missing")
        return attachments[name]

    return build(from_python(source, label).document, "problem", attached, callables)


def restated(problem: Problem, source: Mapping[str, Any]) -> Problem:
    """Return the problem that a changed `source` states, with the tables and the callables of this one."""
    return reread(source, problem.attachments, problem.name, problem.scope.externals)


def with_parameters(problem: Problem, values: Mapping[str, complex | str]) -> Problem:
    """Return the problem with other values for some parameters. Those that are defined by them follow."""
    written = dict(problem.source.get("parameters", {}))
    keys = {spelled_name(key): key for key in (*map(whole_name, problem.unstarted), *written)}
    values, imaginary = taken_apart(values)
    for name in imaginary:
        values[name] = complex(float(values.get(name, problem.parameters[name])), float(imaginary[name]))  # type: ignore[arg-type]
    for name, value in values.items():
        if spelled_name(name) not in keys:
            listed = f"its parameters are {', '.join(written)}" if written else "add it under 'parameters:'"
            raise refuse(
                f"there is no parameter '{name}'", did_you_mean(name, written) or listed, problem.name
            )
        written[keys[spelled_name(name)]] = as_text(value, f"parameters.{name}")
    # The observations do not depend on parameters, and may be long to read.
    source = {**problem.source, "parameters": written}
    found = restated(
        problem, {k: v for k, v in source.items() if k not in ("data", "fit", "bounds", "likelihood")}
    )
    if problem.data and found.domain != problem.domain:
        found = restated(problem, source)
    elif problem.data:
        found = replace(
            found,
            data=problem.data,
            fit=problem.fit,
            bounds=problem.bounds,
            source=source,
            attachments=problem.attachments,
        )
    return replace(
        found,
        singular_weights=tuple(
            each.moved(problem.domain[0], found.domain[0]) for each in problem.singular_weights
        ),
    )


def stepped(problem: Problem, values: Mapping[str, float]) -> Problem:
    """Return the problem as `with_parameters` does, for values that a study has reached in small steps.

    It is not read and checked again, unless more than these numbers may have changed.
    """
    from ldnn_cli.problem.unknown_parameters import changes_discretisation  # It needs NumPy.

    written = problem.source.get("parameters", {})
    if (
        problem.is_complex
        or problem.definitions
        or any(name not in written or changes_discretisation(problem, name) for name in values)
    ):
        return with_parameters(problem, values)
    source = {
        **problem.source,
        "parameters": {**written, **{name: repr(float(value)) for name, value in values.items()}},
    }
    return replace(problem, parameters={**problem.parameters, **values}, source=source)


def as_complex_problem(problem: Problem) -> Problem:
    """Return the problem read again with complex unknowns. Both parts keep an unknown's singular weights."""
    powers = (
        replace(power, unknown=prefix + power.unknown)
        for power in problem.singular_weights
        for prefix in (RE, IM)
    )
    return replace(
        restated(problem, {**problem.source, "complex": True}),
        singular_weights=(*powers,),
    )


def at_values(problem: Problem, values: Mapping[str, float]) -> Problem:
    """Return the problem with these parameter values. Values that the reader would refuse, as a failed run's
    may be, are set without it.
    """
    try:
        return with_parameters(problem, values) if values else problem
    except ProblemError:
        return replace(problem, parameters={**problem.parameters, **values})
