"""Build a `Problem` from a document, key by key, collecting its faults before raising them."""

import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

from ldnn_cli.expression.dialects.definitions import plain_name, split_head
from ldnn_cli.expression.lexer import spelled_name
from ldnn_cli.expression.printing import show
from ldnn_cli.expression.routines import External, Routine
from ldnn_cli.expression.scope import Scope
from ldnn_cli.files.errors import ProblemError, printable
from ldnn_cli.files.yaml_document import ESCAPE, Document, KeyPath
from ldnn_cli.problem.equations import infer_scope, read_equations
from ldnn_cli.problem.fields import Fields, differentiates_an_integral, entries
from ldnn_cli.problem.formulas import check_formulas, sort_functions
from ldnn_cli.problem.model import Interval, Problem, Regularization
from ldnn_cli.problem.parameters import fitted_names, parameters_used_by, read_bounds, read_parameters
from ldnn_cli.problem.python_objects import external_for
from ldnn_cli.problem.schema import (
    LATER_KEYS,
    InPython,
    ProblemFile,
    Samples,
    Smoothing,
    TableFile,
    validated,
)

if TYPE_CHECKING:
    from ldnn_cli.problem.samples import SampledFunction

_ORDERS = ("0", "1", "2")


def read_regularization(written: str | Smoothing | None, fields: Fields) -> Regularization | None:
    """Return the options under `regularize:`, or None if regularisation is off."""
    if written is None or (isinstance(written, str) and written.lower() in ("false", "no", "off")):
        return None
    if isinstance(written, str):
        if written.lower() not in ("auto", "true", "yes", "on"):
            fix = "write auto, or a mapping such as {noise: 1e-3, nonnegative: true}"
            fields.complain(("regularize",), f"cannot read '{written}'", fix)
        return Regularization()

    def positive(key: str, text: str | None) -> float | None:
        value = None if text is None or text.lower() == "auto" else fields.number(("regularize", key), text)
        if value is not None and value <= 0:
            fields.complain(("regularize", key), f"the {key} must be positive", "correct it, or leave it out")
        return value

    if written.order not in _ORDERS:
        fix = "use 0 to keep the solution small, 1 to keep it level, or 2 to keep it straight"
        fields.complain(("regularize", "order"), f"there is no order {written.order}", fix)
    order = _ORDERS.index(written.order) if written.order in _ORDERS else 0
    return Regularization(
        positive("noise", written.noise), written.nonnegative, order, positive("weight", written.weight)
    )


_INTERPOLATION_KEYS = {
    "degree": ("1", "3", "5"),
    "interpolation": ("auto", "spline", "pchip"),
    "axis": ("auto", "linear", "log"),
}
_PERIODIC = re.compile(r"periodic(?:\s+in\s+(\S+))?", re.IGNORECASE)


def build(
    document: Document,
    default_name: str,
    read_file: Callable[[str], bytes],
    callables: Iterable[External] = (),
) -> Problem:
    """Return the problem that a document states, or raise a `ProblemError` with the faults found.

    `read_file` returns the bytes of a table that the document names, and `callables` are its Python
    functions.
    """
    keys = [str(key).lower() for key in document.data] if isinstance(document.data, dict) else []
    file, broken = validated(document)
    # Without these keys the equations cannot be read, and further faults would only follow from theirs.
    if broken & {"parameters", "functions", "unknowns", "domain", "equation", "equations", "solve_for"}:
        document.raise_faults()
    if not (file.g or file.volterra or file.fredholm or file.equation or file.equations):
        fix = "add a line such as equation: y(x) = 1 + int(y(s), s, 0, x)"
        if not document.faults:
            document.complain((), "there is no equation", fix)
        document.raise_faults()
    fields = Fields(document)
    fields.cautions += [
        f"'{key}' holds an anchor that is used elsewhere, so it is not read itself. "
        "Move the anchor to another key."
        for key in LATER_KEYS
        if key in keys
        and key not in document.data
        and any(str(path[0]).lower() == key for path in document.shared)
    ]
    attachments: dict[str, bytes] = {}

    def attach(path: KeyPath, name: str) -> bytes | None:
        try:
            attachments[name] = attachments.get(name) or read_file(name)
        except ProblemError as error:
            fix = "give its path relative to the problem file"
            if document.escaped_words(path) or document.escaped_words((*path, "file")):
                document.complain(path, ESCAPE, "write the path with / in place of each backslash")
            else:
                document.complain(path, f"{name}: {error.faults[0].message}", fix)
        return attachments.get(name)

    def is_file(name: str) -> bool:
        with suppress(ProblemError):
            attachments[name] = read_file(name)
        return name in attachments

    declared = tuple(spelled_name(key) or key for key in file.parameters)
    sought = tuple(name for _, name in fields.names("solve_for", file.solve_for))
    unstarted = tuple(name for name in sought if name not in declared)
    sampled, formulas = sort_functions(file.functions, (*declared, *unstarted), is_file, fields)
    fields.formulas, externals = tuple(formulas), []
    for name, key in list(sampled.items()):
        if isinstance(entry := file.functions[key], InPython):
            lost = external_for(
                name, None, int(entry.python) if entry.python.isdigit() else None, entry.complex
            )
            externals.append(next((each for each in callables if each.name == name), lost))
        elif len(split_head(key)[1]) == 2:
            externals.append(_tabulated(name, key, entry, attach, fields))
    sampled = {name: key for name, key in sampled.items() if name not in (each.name for each in externals)}
    parameters = fields.parameters = read_parameters(file.parameters, unstarted, fields)
    variables, domain = _domain(file.domain, fields)
    unknowns = tuple(name for _, name in fields.names("unknowns", file.unknowns))
    given = Scope(
        variables,
        tuple(parameters),
        unknowns,
        tuple(sampled),
        formulas=fields.formulas,
        axes=variables,
        externals=tuple(externals),
    )
    scope = infer_scope(file, given, fields)
    check_formulas(formulas, scope, fields)
    equations, on_parameters = read_equations(file, scope, domain[0], fields)
    _check_names_differ(scope, fields)
    if not (scope.unknowns or sought):
        document.raise_faults()
    stated = entries(file.conditions, ("conditions",))
    periodic = {path: found[1] or "" for path, text in stated if (found := _PERIODIC.fullmatch(text))}
    conditions = [
        (path, condition)
        for path, text in stated
        if path not in periodic
        for condition in fields.conditions(path, text, scope)
    ]
    conditions += on_parameters
    in_domain = parameters_used_by(_texts(file.domain), file, fields)
    functions = {
        name: _sampled_function(name, key, file.functions[key], variables, attach, fields)
        for name, key in sampled.items()
    }
    as_written = {each: fields.with_named_formulas(each) for _, each in (*equations, *conditions)}
    problem = Problem(
        name=printable(file.name or default_name),
        description=printable(file.description),
        variables=scope.variables,
        domain=domain,
        unknowns=scope.unknowns,
        parameters=parameters,
        equations=tuple(equation for _, equation in equations),
        conditions=tuple(condition for _, condition in conditions),
        history=fields.by_unknown("history", file.history, scope),
        breakpoints=_breakpoints(file, scope, domain, fields),
        initial_guess=fields.by_unknown("initial_guess", file.initial_guess, scope),
        exact=fields.by_unknown("exact", file.exact, scope),
        functions={name: function for name, function in functions.items() if function},
        data=None,
        fit=fitted_names(file, in_domain, fields),
        bounds=read_bounds(file, fields),
        settings=file.solver,
        source={"name": default_name, **document.data},
        attachments=attachments,
        solve_for=sought,
        regularization=read_regularization(file.regularize, fields),
        unstarted=frozenset(unstarted),
        definitions=fields.definitions,
        scope=scope,
        as_written=as_written,
        rewritings=tuple(
            f"With the derivatives written out: {show(each, scope.variables)}"
            for each, written in as_written.items()
            if differentiates_an_integral(written.residual, each.residual)
        ),
        shaping=in_domain | parameters_used_by(_texts(file.history), file, fields),
    )
    if (likelihood := file.likelihood.lower()) not in ("normal", "gaussian", "poisson"):
        fields.complain(
            ("likelihood",), f"there is no likelihood '{file.likelihood}'", "use normal or poisson"
        )
    table = TableFile(file=file.data) if isinstance(file.data, str) else file.data
    content = attach(("data",), table.file) if table and table.file else None
    document.raise_faults()
    # These need NumPy, which a syntax error should not wait for.
    from ldnn_cli.problem.cautions import cautions
    from ldnn_cli.problem.completion import completed
    from ldnn_cli.problem.observations import read_observations
    from ldnn_cli.problem.outputs import read_expectations, with_outputs

    paths = [[path for path, _ in located] for located in (equations, conditions)]
    problem = completed(problem, paths[0], paths[1], periodic, file.complex, fields)
    problem = with_outputs(problem, file.outputs, fields)
    problem = replace(problem, expectations=read_expectations(problem, file.expect, fields))
    document.raise_faults()
    if table and content is not None:
        unknowns, outputs = problem.unknowns, list(problem.columns)[len(problem.unknowns) :]
        data = read_observations(
            content,
            table.file,
            scope.variables,
            unknowns,
            domain,
            table.sheet,
            outputs,
            likelihood == "poisson",
        )
        problem = replace(problem, data=data)
    return replace(problem, cautions=cautions(problem, fields))


def _texts(field: str | list[str] | Mapping[str, str | list[str]] | None) -> list[str]:
    """Return all the strings in a field as one flat list."""
    if isinstance(field, Mapping):
        return [text for value in field.values() for text in _texts(value)]
    return [field] if isinstance(field, str) else field or []


def _domain(
    written: list[str] | dict[str, list[str]], fields: Fields
) -> tuple[tuple[str, ...], tuple[Interval, ...]]:
    """Return the variables that `domain:` names, if any, and the interval of each variable."""

    def interval(path: KeyPath, ends: list[str]) -> Interval:
        if len(ends) != 2:
            fix = "write [a, b], with a decimal point: each comma starts a new value, so 1,5 is two"
            fields.complain(path, f"the domain needs two ends, not {len(ends)}", fix)
            return 0.0, 1.0
        low, high = (fields.number((*path, i), end, finite=False) for i, end in enumerate(ends))
        if low >= high:
            fields.complain(path, "the domain is empty or reversed", "write the smaller end first")
        return low, high

    if isinstance(written, list):
        return (), (interval(("domain",), written),)
    if not 1 <= len(written) <= 2:
        message = f"a domain in {len(written)} variables is not supported"
        fields.complain(("domain",), message, "use one or two variables")
        fields.document.raise_faults()
    names = tuple(fields.name(("domain", key), key, key=True) for key in written)
    return names, tuple(interval(("domain", key), ends) for key, ends in written.items())


def _check_names_differ(scope: Scope, fields: Fields) -> None:
    names = scope.names
    for name in sorted({name for name in names if names.count(name) > 1}):
        path = ("parameters", name) if name in scope.parameters else ("functions", name)
        fields.complain(path, f"'{name}' names two different things", "rename one of them", key=True)


def _breakpoints(
    file: ProblemFile,
    scope: Scope,
    domain: tuple[Interval, ...],
    fields: Fields,
) -> tuple[tuple[float, ...], ...]:
    """Return the breakpoints that the file gives for each variable."""
    points: list[list[float]] = [[] for _ in domain]
    if isinstance(file.breakpoints, dict):
        groups = [
            (spelled_name(key), entries(value, ("breakpoints", key)))
            for key, value in file.breakpoints.items()
        ]
    else:
        groups = [
            (scope.variables[0] if len(domain) == 1 else None, entries(file.breakpoints, ("breakpoints",)))
        ]
    for variable, listed in groups:
        for path, text in listed:
            if variable not in scope.variables:
                fix = f"write them by variable: {{{scope.variables[0]}: [...]}}"
                fields.complain(("breakpoints",), "these breakpoints belong to no variable", fix)
                continue
            axis, value = scope.variables.index(variable), fields.number(path, text)
            if value < domain[axis][0] or value > domain[axis][1]:
                fields.complain(path, f"the breakpoint {text} lies outside the domain", "move or remove it")
            points[axis].append(value)
    return tuple(map(tuple, points))


def _sampled_function(
    name: str,
    key: str,
    entry: str | Samples | InPython,
    variables: tuple[str, ...],
    attach: Callable[[KeyPath, str], bytes | None],
    fields: Fields,
) -> "SampledFunction | None":
    """Read the table of a sampled function and interpolate it. Return None if a fault was recorded."""
    from ldnn_cli.problem.samples import read_function

    assert not isinstance(entry, InPython)
    samples = Samples(file=entry) if isinstance(entry, str) else entry
    content, faults = attach(("functions", key), samples.file), len(fields.document.faults)
    for option, allowed in _INTERPOLATION_KEYS.items():
        if (value := getattr(samples, option)) not in allowed:
            fields.complain(
                ("functions", key, option), f"{option} cannot be {value}", f"use one of {', '.join(allowed)}"
            )
    if samples.interpolation == "pchip" and "degree" in samples.model_fields_set and samples.degree != "3":
        fields.complain(("functions", key, "degree"), "pchip is always cubic", "remove 'degree'")
    if content is not None and len(fields.document.faults) == faults:
        try:
            return read_function(content, samples, name, variables)
        except ProblemError as error:
            fields.document.faults.extend(error.faults)
    return None


def _tabulated(
    name: str, key: str, entry: str | Samples, attach: Callable[[KeyPath, str], bytes | None], fields: Fields
) -> External:
    """Read the table of a function of two arguments, or raise the faults found so far."""
    from ldnn_cli.problem.surfaces import read_surface

    samples, path = Samples(file=entry) if isinstance(entry, str) else entry, ("functions", key)
    if samples.degree not in _INTERPOLATION_KEYS["degree"] or {samples.interpolation, samples.axis} - {
        "auto",
        "spline",
        "linear",
    }:
        fields.complain(
            path,
            "a table in two arguments is interpolated by a spline",
            "give it at most a degree of 1, 3 or 5",
        )
    content = attach(path, samples.file)
    fields.document.raise_faults()
    assert content is not None
    arguments = tuple(plain_name(word.strip()) for word in split_head(key)[1])
    surface = read_surface(content, samples.file, samples.sheet, arguments, int(samples.degree))
    return External(name, (Routine(name, surface),), 2)
