"""Parse single fields of a document. A fault is recorded and not raised, so that the reading goes on."""

import math
import re
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

from ldnn_cli.expression.calculus import constant_value
from ldnn_cli.expression.complex_parts import Splitter
from ldnn_cli.expression.dialects.latex_lexer import is_command
from ldnn_cli.expression.dialects.translation import translate
from ldnn_cli.expression.expansion import expand
from ldnn_cli.expression.generated_names import put_together
from ldnn_cli.expression.lexer import Token, spelled_name, with_decimal_point
from ldnn_cli.expression.parser import parse_conditions, parse_equation, parse_expression
from ldnn_cli.expression.scope import Formula, Scope
from ldnn_cli.expression.tree import (
    FORMULA,
    IMAGINARY,
    ZERO,
    Call,
    Equation,
    Expr,
    Integral,
    contains,
    free_symbols,
    map_children,
    walk,
)
from ldnn_cli.files.errors import ExpressionError, Fault, did_you_mean
from ldnn_cli.files.yaml_document import UNQUOTE, Document, KeyPath

T = TypeVar("T")


def entries(value: T | list[T], path: KeyPath) -> list[tuple[KeyPath, T]]:
    """Return (path, item) pairs for a field that holds one item or a list of them."""
    if isinstance(value, list):
        return [((*path, index), item) for index, item in enumerate(value)]
    return [(path, value)]


class Reading(NamedTuple):
    """The tokens of a parsed formula and the scope that it was parsed in, kept for `cautions.py`."""

    tokens: list[Token]
    scope: Scope


class Fields:
    """The parser of a document's fields, with the parameters and formulas that have been read so far."""

    def __init__(self, document: Document) -> None:
        self.document = document
        self.complain = document.complain
        self.formulas: tuple[Formula, ...] = ()
        self.parameters: Mapping[str, float] = {}
        self.imaginary: dict[str, float] = {}  # the parts of the complex parameters
        self.written_complex: set[str] = set()  # the parameters whose text has the imaginary unit
        self.unreal: list[tuple[KeyPath, str]] = []  # those like sqrt(-1), which need a complex problem
        self.definitions: dict[str, Expr] = {}  # of the parameters that use others
        self.readings: list[Reading] = []  # of all that has been parsed
        self.inferred: set[str] = set()  # the keys of the formulas that do not list their arguments
        self.cautions: list[str] = []
        self.as_written: dict[
            Expr, Expr
        ] = {}  # each tree before its formulas, sums and derivatives were written out

    def attempt(self, path: KeyPath, text: str, read: Callable[[str], T]) -> T | None:
        """Return `read(text)`, or record its `ExpressionError` at its place and return None."""
        lost = next(filter(is_command, self.document.escaped_words(path)), None)
        escape = f"in double quotes YAML takes the start of \\{lost} for an escape"
        try:
            found = read(text)
        except ExpressionError as error:
            place = self.document.place_within(path, text, error.offset)
            fault = Fault(error.message, error.fix, place)
            self.document.faults.append(Fault(escape, UNQUOTE, self.document.place(path)) if lost else fault)
            return None
        self.cautions += [f"Line {self.document.place(path).line}: {escape}; {UNQUOTE}."] if lost else []
        return found

    def note(self, text: str, scope: Scope) -> None:
        """Keep the tokens of a formula, to be searched later for ambiguous notation."""
        self.readings.append(Reading(translate(text, scope), scope))

    def expression(self, path: KeyPath, text: str, scope: Scope) -> Expr | None:
        def read(text: str) -> Expr:
            tree = parse_expression(text := with_decimal_point(text), scope)
            self.note(text, scope)
            return self._written_out(tree, scope)

        return self.attempt(path, text, read)

    def equation(self, path: KeyPath, text: str, scope: Scope) -> Equation | None:
        def read(text: str) -> Equation:
            parsed = parse_equation(text, scope)
            self.note(text, scope)
            return self._expanded(parsed, scope)

        return self.attempt(path, text, read)

    def conditions(self, path: KeyPath, text: str, scope: Scope) -> list[Equation]:
        def read(text: str) -> list[Equation]:
            parsed = parse_conditions(text, scope)
            self.note(text, scope)
            return [self._expanded(condition, scope) for condition in parsed]

        return self.attempt(path, text, read) or []

    def _expanded(self, parsed: Equation, scope: Scope) -> Equation:
        return Equation(*(self._written_out(side, scope) for side in (parsed.left, parsed.right)))

    def _written_out(self, tree: Expr, scope: Scope) -> Expr:
        self.as_written[expanded := expand(tree, scope, self.parameters)] = tree
        return expanded

    def with_named_formulas(self, equation: Equation) -> Equation:
        """Return an equation with each part that calls a named formula or differentiates an integral as
        written.
        """

        def restored(tree: Expr) -> Expr:
            written = self.as_written.get(tree, tree)
            named = any(isinstance(node, Call) and node.name.startswith(FORMULA) for node in walk(written))
            return (
                written
                if named or differentiates_an_integral(written, tree)
                else map_children(tree, restored)
            )

        return Equation(restored(equation.left), restored(equation.right))

    def number(self, path: KeyPath, text: str, finite: bool = True, defines: str = "") -> float:
        """Return the value of a constant expression, or NaN if it cannot be read.

        If it is the value of the parameter `defines`, its imaginary part and its dependence on other
        parameters are recorded too.
        """
        spelt = re.sub(r"^([-+]?)\.(inf)$", r"\1\2", text, flags=re.IGNORECASE)  # YAML's own infinity
        tree = self.expression(path, spelt, Scope(parameters=tuple(self.parameters), formulas=self.formulas))
        if tree is None:
            return math.nan
        if defines and free_symbols(tree) & self.parameters.keys():
            self.definitions[defines] = tree
        value, names = constant_value(tree, self.parameters), free_symbols(tree)
        declared = IMAGINARY.name in names or bool(names & self.imaginary.keys())
        if (declared or math.isnan(value)) and (
            parts := self.attempt(path, text, lambda _: self._parts(tree))
        ):
            value, imaginary = parts
            if imaginary is not None and defines and math.isfinite(math.hypot(value, imaginary)):
                self.imaginary[defines] = imaginary
                self.unreal += [] if declared else [(path, text)]
            elif imaginary:
                value = math.nan
            self.written_complex |= {defines} if declared else set()
        if (math.isnan(value) and not self.document.faults) or (finite and math.isinf(value)):
            self.complain(
                path, f"{text} is not a finite number", "write a real number, or a formula of numbers"
            )
        return value

    def _parts(self, tree: Expr) -> tuple[float, float | None]:
        """Return the real and imaginary parts of a constant. The latter is None if it is zero for all real
        values of the parameters' parts.
        """
        values = put_together(self.parameters, self.imaginary, "")
        real, imaginary = Splitter(values, lambda part, _: constant_value(part, values) < 0).pair(tree)
        return constant_value(real, values), None if imaginary == ZERO else constant_value(imaginary, values)

    def name(self, path: KeyPath, text: str, key: bool = False) -> str:
        """Return a name in its standard spelling, and record a fault if the text is not a name."""
        name = spelled_name(text)
        if name is None:
            self.complain(path, f"'{text}' is not a name", "use letters, digits and _, a letter first", key)
        return name or text

    def names(self, key: str, value: str | list[str]) -> list[tuple[KeyPath, str]]:
        """Return the names in a list with their paths. The list may be typed as `a, b` without brackets."""
        found = [
            (path, self.name(path, word)) for path, text in entries(value, (key,)) for word in text.split(",")
        ]
        for index, (path, name) in enumerate(found):
            if name in (other for _, other in found[:index]):
                self.complain(path, f"duplicate name '{name}'", "list it once")
        return found

    def by_unknown(self, key: str, value: str | dict[str, str] | None, scope: Scope) -> dict[str, Expr]:
        """Return known functions by unknown, from one expression for all or from a mapping."""
        known = Scope(
            scope.variables,
            scope.parameters,
            sampled=scope.sampled,
            formulas=scope.formulas,
            externals=scope.externals,
        )
        if not isinstance(value, dict):
            tree = None if value is None else self.expression((key,), value, known)
            if tree and key == "exact" and len(scope.unknowns) > 1:
                example = ", ".join(f"{name}: ..." for name in scope.unknowns)
                self.complain((key,), "a system needs 'exact' by unknown", f"write {{{example}}}")
            return dict.fromkeys(scope.unknowns, tree) if tree else {}
        trees = {}
        for written, text in value.items():
            name = spelled_name(written) or written
            if name not in scope.unknowns:
                fix = did_you_mean(name, scope.unknowns) or f"the unknowns are {', '.join(scope.unknowns)}"
                self.complain((key, written), f"'{written}' is not an unknown", fix, key=True)
            elif tree := self.expression((key, written), text, known):
                trees[name] = tree
        return trees


def differentiates_an_integral(written: Expr, expanded: Expr) -> bool:
    """Return whether a tree as it was written has a `diff`, or a primed formula, and an integral
    comes of it.
    """
    calls = (node for node in walk(written) if isinstance(node, Call))
    primed = any(
        node.name == "diff" or (node.name.startswith(FORMULA) and node.args[0] != ZERO) for node in calls
    )
    return primed and (contains(written, Integral) or contains(expanded, Integral))
