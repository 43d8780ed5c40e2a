"""Read the keys `parameters`, `fit` and `bounds`."""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress

from ldnn_cli.expression.dialects.translation import translate
from ldnn_cli.expression.lexer import spelled_name
from ldnn_cli.expression.scope import Scope
from ldnn_cli.files.errors import ExpressionError, did_you_mean
from ldnn_cli.problem.fields import Fields
from ldnn_cli.problem.model import Interval
from ldnn_cli.problem.schema import ProblemFile

DEFAULT_START = 1.0


def read_parameters(written: Mapping[str, str], unstarted: Iterable[str], fields: Fields) -> dict[str, float]:
    """Return the parameters' values in the file's order, followed by the `unstarted` ones at `DEFAULT_START`.

    A value may use other parameters, wherever they stand, but definitions may not be circular.
    """
    keys: dict[str, str] = {}
    for key in written:
        name = fields.name(("parameters", key), key, key=True)
        if name in keys:
            fields.complain(("parameters", key), f"duplicate parameter '{name}'", "keep one", key=True)
        keys[name] = key
    values = fields.parameters = dict.fromkeys(unstarted, DEFAULT_START)
    scope = Scope(parameters=(*keys, *values), formulas=fields.formulas)
    needs = {name: _names_in([written[key]], scope) & keys.keys() - {name} for name, key in keys.items()}
    while needs:
        ready = [name for name, needed in needs.items() if needed <= values.keys()]
        if not ready:
            message = f"the parameters {', '.join(needs)} are defined by each other"
            fields.complain(("parameters",), message, "give one of them a number", key=True)
            return dict.fromkeys(scope.parameters, math.nan)
        for name in ready:
            values[name] = fields.number(("parameters", keys[name]), written[keys[name]], defines=name)
            del needs[name]
    return {name: values[name] for name in scope.parameters}


def parameters_used_by(texts: list[str], file: ProblemFile, fields: Fields) -> frozenset[str]:
    """Return the parameters on which some expressions depend, directly or through other parameters."""
    scope = Scope(parameters=tuple(fields.parameters), formulas=fields.formulas)
    names, followed = _names_in(texts, scope), set[str]()
    while new := [key for key in file.parameters if spelled_name(key) in names and key not in followed]:
        followed.update(new)
        names |= _names_in([file.parameters[key] for key in new], scope)
    return frozenset(names & fields.parameters.keys())


def fitted_names(file: ProblemFile, in_domain: frozenset[str], fields: Fields) -> tuple[str, ...]:
    """Return the names under `fit:`, and record a fault for each that cannot be fitted."""
    listed = fields.names("fit", file.fit)
    for path, name in listed:
        if name not in fields.parameters:
            fix = did_you_mean(name, fields.parameters) or "give it a start value under 'parameters:'"
            fields.complain(path, f"'{name}' is not a parameter", fix)
        elif name in in_domain:
            fields.complain(
                path, f"'{name}' sets the domain, so it cannot be fitted", "write the domain in numbers"
            )
    if listed and not file.data:
        fields.complain(("fit",), "there is nothing to fit to", "add a line data: observed.csv", key=True)
    if listed and file.solve_for:
        fields.complain(("fit",), "'fit' and 'solve_for' do not combine", "use one of them", key=True)
    return tuple(name for _, name in listed)


def read_bounds(file: ProblemFile, fields: Fields) -> dict[str, Interval]:
    """Return the interval to which `bounds:` confines each fitted parameter that it names."""
    fitted, found = [name for _, name in fields.names("fit", file.fit)], {}
    for key, ends in file.bounds.items():
        path, name = ("bounds", key), spelled_name(key) or key
        if name not in fitted:
            fix = did_you_mean(name, fitted) or "list it under 'fit:', or remove its bounds"
            fields.complain(path, f"'{name}' is not fitted", fix, key=True)
        elif len(ends) != 2:
            fields.complain(
                path, f"bounds are two numbers, not {len(ends)}", "write [low, high], with inf for none"
            )
        else:
            low, high = (fields.number((*path, k), end, finite=False) for k, end in enumerate(ends))
            found[name] = low, high
            if low >= high:
                fields.complain(path, "these bounds leave no room", "write the smaller one first")
            elif (start := fields.parameters.get(name, low)) < low or start > high:
                fields.complain(
                    path, f"the start value {start:g} lies outside them", "move it under 'parameters:'"
                )
    return found


def _names_in(texts: list[str], scope: Scope) -> set[str]:
    """Return the names in some expressions and in the formulas that they use, ignoring faults."""
    names, unread = set[str](), [(text, tuple[str, ...]()) for text in texts]
    while unread:
        text, arguments = unread.pop()
        with suppress(ExpressionError):
            new = {token.text for token in translate(text, scope) if token.kind == "name"} - {
                *names,
                *arguments,
            }
            names |= new
            unread += [(formula.text, formula.arguments) for formula in scope.formulas if formula.name in new]
    return names
