"""Read the formulas of the solution under `outputs:`, and the values under `expect:`."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from decimal import Decimal

from ldnn_cli.expression.calculus import bind, constant_value
from ldnn_cli.expression.dialects.definitions import plain_name, split_head
from ldnn_cli.expression.lexer import with_decimal_point
from ldnn_cli.expression.scope import Formula, Scope
from ldnn_cli.expression.tree import ZERO, free_symbols, substitute
from ldnn_cli.files.errors import refuse
from ldnn_cli.files.yaml_document import Document, KeyPath
from ldnn_cli.problem.checks import output_complaints
from ldnn_cli.problem.complex_form import parts_of_output
from ldnn_cli.problem.fields import Fields, entries
from ldnn_cli.problem.model import Expectation, Output, Problem
from ldnn_cli.problem.python_objects import check_callables_are_there

MISFIT = "misfit"  # under `expect:`, the largest difference from the data

_ASSIGNMENT = re.compile(r"\s*([^\W\d]\w*)\s*=(?!=)(.*)", re.DOTALL)
_PLUS_OR_MINUS = re.compile(r"±|\+/?-|\\pm\b")
_DIGITS = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_LITERAL = re.compile(rf"([-+]?{_DIGITS})?(?:((?:^|[-+]){_DIGITS})\*?[ij])?")


def _scope_after(problem: Problem, arguments: Iterable[str] = ()) -> Scope:
    """Return the names that a formula may use: the problem's own, its outputs, and further arguments.

    An output that is a number counts as a parameter, and one that is a column as a named formula.
    """
    scope, outputs = problem.scope, problem.outputs.items()
    return replace(
        scope,
        variables=tuple(dict.fromkeys([*scope.variables, *arguments])),
        parameters=(*scope.parameters, *(name for name, each in outputs if not each.variables)),
        formulas=(
            *scope.formulas,
            *(Formula(name, each.variables, each.text) for name, each in outputs if each.variables),
        ),
        after_solving=True,
    )


def _read_output(
    problem: Problem, path: KeyPath, text: str, fields: Fields, arguments: Iterable[str] = ()
) -> Output | None:
    """Parse one formula of the solution, or record its faults and return None."""
    scope, faults = _scope_after(problem, arguments), len(fields.document.faults)
    if (written := fields.expression(path, text, scope)) is None:
        return None
    tree = substitute(
        written, {name: each.tree for name, each in problem.outputs.items() if not each.variables}
    )
    if (
        fields.document.is_one_value
    ):  # In a saved model, the outputs of its own file have their values already.
        check_callables_are_there([tree], fields.document.file)
    real, imaginary = fields.attempt(path, text, lambda _: parts_of_output(problem, tree)) or (ZERO, ZERO)
    variables = tuple(name for name in scope.variables if name in free_symbols(tree))
    output = Output(
        text, fields.as_written[written], tree, (real,) if imaginary == ZERO else (real, imaginary), variables
    )
    for part in output.parts:
        for complaint in output_complaints(problem, bind(part, problem.parameters, scope.variables)):
            fields.complain(path, *complaint)
    return output if len(fields.document.faults) == faults else None


def with_outputs(problem: Problem, written: Mapping[str, str], fields: Fields) -> Problem:
    """Return the problem with these further outputs, of which each may use the earlier ones.

    An output whose key is its own formula has no name, and is reported under that text.
    """
    for key, text in written.items():
        path, (head, listed) = ("outputs", key), split_head(key)
        name = key if key == text else fields.name(path, plain_name(head), key=True)
        if name in (*problem.scope.names, *problem.outputs):
            if key == text:  # It is reported already.
                continue
            fields.complain(path, f"'{name}' names two different things", "rename this output", key=True)
        elif key != text and not {plain_name(word.strip()) for word in listed} <= {*problem.variables}:
            fix = f"move it to 'functions:', and list its values here, as in {name}1: {name}(1)"
            fields.complain(path, "an output can depend only on the variables of the domain", fix, key=True)
        elif output := _read_output(problem, path, text, fields):
            problem = replace(problem, outputs={**problem.outputs, name: output})
        fields.document.raise_faults()  # Later outputs may use this one, and would only repeat its fault.
    return problem


def with_further_outputs(problem: Problem, texts: Iterable[str]) -> Problem:
    """Return the problem with the outputs that --evaluate asks for, each a formula or NAME = formula."""
    for text in texts:
        found = _ASSIGNMENT.fullmatch(text)
        entry = {found[1]: found[2].strip()} if found else {text.strip(): text.strip()}
        problem = with_outputs(problem, entry, _fields_for(problem, "--evaluate"))
        source = {**problem.source, "outputs": {**problem.source.get("outputs", {}), **entry}}
        problem = replace(problem, source=source)
    return problem


def read_formula(problem: Problem, text: str, arguments: Iterable[str]) -> Output:
    """Parse a formula of the solution in some further arguments, or raise a `ProblemError`."""
    fields, arguments = _fields_for(problem, "evaluate"), list(arguments)
    for name in {*arguments} & {*problem.scope.names, *problem.outputs} - {*problem.variables}:
        fix = "give the argument another name; to change a parameter, solve again with parameters={...}"
        raise refuse(f"'{name}' is already a name in this problem", fix, "evaluate")
    output = _read_output(problem, (), text, fields, arguments)
    fields.document.raise_faults()
    assert output is not None
    for name in (name for name in output.variables if name not in arguments):
        raise refuse(
            f"this formula depends on {name}", f"pass its values, as in {name}=[0.1, 0.2]", "evaluate"
        )
    return output


def _fields_for(problem: Problem, label: str) -> Fields:
    """Return a parser for text that comes from outside the problem's file."""
    fields = Fields(Document(label, is_one_value=True))
    fields.parameters = problem.parameters
    return fields


# ------------------------------------------------------------------------------------------------------------
# Expected values.


def read_expectations(
    problem: Problem, written: Mapping[str, str | list[str]], fields: Fields
) -> tuple[Expectation, ...]:
    """Return what `expect:` states. A list has a value for each of several solutions or modes."""
    found = []
    for key, values in written.items():
        path = ("expect", key)
        fields.document.values[*path, "formula"] = fields.document.place(path, key=True)
        if key == MISFIT and key not in _scope_after(problem).names:
            quantity = None
        elif (quantity := _read_output(problem, (*path, "formula"), key, fields)) is None:
            continue
        elif quantity.variables:
            fix = "evaluate it at a point, as in y(0.5), or take its maximum"
            fields.complain(
                path, f"'{key}' is not one number: it depends on {quantity.variables[0]}", fix, key=True
            )
        for index, (place, text) in enumerate(entries(values, path)):
            found.append(
                Expectation(key, quantity, index, text, *_expected_value(problem, place, text, fields))
            )
    return tuple(found)


def _expected_value(
    problem: Problem, path: KeyPath, text: str, fields: Fields
) -> tuple[complex, complex, bool]:
    """Return the value, the tolerances of its two parts as one complex number, and whether it uses
    parameters.

    Without a stated tolerance, a number holds to half a unit of its last digit, and a formula exactly.
    """
    formula, *stated = (part.strip() for part in _PLUS_OR_MINUS.split(text, maxsplit=1))
    formula, scope = fields.attempt(path, formula, with_decimal_point) or formula, problem.scope
    literal = _LITERAL.fullmatch("".join(formula.split()).replace("−", "-").strip("()")) if formula else None
    if literal:
        parts, follows = [float(part or 0) for part in literal.groups()], False
        half_units = [
            10.0 ** min(int(Decimal(part).as_tuple().exponent), 300) / 2 for part in literal.groups() if part
        ]
        tolerance = complex(half_units[0], half_units[-1])
        if not stated and all(part.lstrip("+-").isdigit() for part in literal.groups() if part):
            fields.cautions.append(
                f"The expected value {formula} holds to half a unit of its last digit, which is 0.5. "
                f"If it is exact, write {formula} +- 1e-9."
            )
    elif formula[:1] in "<>≤≥":
        fields.complain(
            path,
            f"cannot read '{text}'",
            "write 2.05 or 2.05 +- 0.01; for a bound, make y(1) < 3 the key and 1.0 its value",
        )
        return 0j, 0j, False
    else:
        tree = (
            fields.expression(path, formula, Scope(parameters=scope.parameters, formulas=scope.formulas))
            or ZERO
        )
        pair = fields.attempt(path, formula, lambda _: parts_of_output(problem, tree)) or (ZERO, ZERO)
        parts, tolerance = [constant_value(part, problem.parameters) for part in pair], 0j
        follows = bool(free_symbols(tree) & {*scope.parameters})
    if not all(map(math.isfinite, parts)):
        fields.complain(path, f"{formula} is not a finite number", "write a number, or a formula of numbers")
    for amount in stated:
        size = fields.number(path, amount.removesuffix("%")) * (
            math.hypot(*parts) / 100 if amount.endswith("%") else 1
        )
        if size < 0:
            fields.complain(path, "a tolerance cannot be negative", "remove its sign")
        tolerance = complex(size, size)
    return complex(*parts), tolerance, follows
