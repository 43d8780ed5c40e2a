"""Write out the user's formulas, sums and `diff`, so that the solver meets none of them."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from ldnn_cli.expression.ambiguity import raised_order
from ldnn_cli.expression.calculus import bind, constant_value, simplify
from ldnn_cli.expression.dialects.derivatives import too_high
from ldnn_cli.expression.dialects.splicing import Tokens, group_end
from ldnn_cli.expression.dialects.translation import translate
from ldnn_cli.expression.functions import function_named
from ldnn_cli.expression.generated_names import is_temporary, temporary
from ldnn_cli.expression.leibniz import leibniz
from ldnn_cli.expression.names import no_derivative
from ldnn_cli.expression.parser import parse_expression
from ldnn_cli.expression.printing import show
from ldnn_cli.expression.routines import Routine
from ldnn_cli.expression.scope import Formula, Scope, split_subscript
from ldnn_cli.expression.tree import (
    FORMULA,
    ZERO,
    Call,
    Expr,
    Integral,
    Number,
    Sampled,
    Search,
    Symbol,
    Unknown,
    children,
    contains,
    free_symbols,
    map_children,
    map_unknowns,
    substitute,
    walk,
)
from ldnn_cli.files import limits
from ldnn_cli.files.errors import ExpressionError

# ------------------------------------------------------------------------------------------------------------
# What the arguments of a named formula stand for.
#
# They are values, and hide any other use of their names. The exception is one that has the name of an unknown
# and is used as a function, as in L(y): y'' + y. That stands for the unknown which is given for it.


def _is_called(tokens: Tokens, at: int, values: Sequence[str]) -> bool:
    """Return whether the name at `at` is followed by its argument, and not by a factor as in u(1 - u).

    A bracket is a factor if one of the `values` stands in it without an argument.
    """
    if not tokens[at + 1].is_sign("(") or tokens[at + 1].spaced:
        return False
    inside = range(at + 1, group_end(tokens, at + 1) or 0)
    return not any(tokens[k].text in values and not tokens[k + 1].is_sign("(", "'") for k in inside)


@lru_cache(maxsize=256)  # a sum may call a formula thousands of times
def _function_arguments(formula: Formula, scope: Scope) -> frozenset[str]:
    """Return those arguments of a formula that stand for unknown functions and not for values."""
    named, found = {*formula.arguments} & {*scope.unknowns}, set()
    tokens = translate(formula.text, scope, formula.arguments) if named else []
    for at, token in enumerate(tokens):
        if token.text in named:
            fractional = at > 1 and function_named(tokens[at - 2].text) == "caputo"
            marked = fractional or tokens[at + 1].is_sign("'") or raised_order(tokens[at + 1 : at + 8])
            found |= {token.text} if marked or _is_called(tokens, at, scope.unknowns) else set()
        elif token.text not in scope.names and (partial := split_subscript(token.text, scope.axes)):
            found |= named & {partial[0]}
    return frozenset(found)


def parse_formula(formula: Formula, scope: Scope) -> Expr:
    """Return the tree of a formula's body, in which its arguments hide other uses of their names."""
    functions = _function_arguments(formula, scope)
    values = tuple(name for name in formula.arguments if name not in functions)

    def visible(names: Sequence[str]) -> tuple[str, ...]:
        return tuple(name for name in names if name not in values)

    inside = replace(
        scope,
        variables=(*values, *visible(scope.variables)),
        parameters=visible(scope.parameters),
        unknowns=visible(scope.unknowns),
        sampled=visible(scope.sampled),
        externals=tuple(each for each in scope.externals if each.name not in values),
        formulas=tuple(formula for formula in scope.formulas if formula.name not in values),
    )
    return parse_expression(formula.text, replace(inside, bare_at=_bare_at(formula.text, values, inside)))


def _bare_at(text: str, values: tuple[str, ...], scope: Scope) -> tuple[str, ...]:
    """Return the variables at which a formula evaluates an unknown that is written without arguments.

    There are none in f(k): k*y, because that may mean y(k) or y(x).
    """
    if {*values} <= {*scope.bare_at}:
        return scope.bare_at
    unused = not any(token.text in values for token in translate(text, scope))
    return values if unused and len(values) == len(scope.bare_at) else ()


def given_unknowns(
    formula: Formula, args: Sequence[Expr], here: Sequence[Expr], scope: Scope
) -> dict[str, str]:
    """Return the unknown that a call passes for each of the formula's function arguments.

    `here` holds the values of the variables at the call.
    """
    functions, names = _function_arguments(formula, scope), {}
    given = dict(zip(formula.arguments, args, strict=True))
    for name in sorted(functions):
        if not (isinstance(arg := given[name], Unknown) and arg == Unknown(arg.name, tuple(here))):
            message = f"{formula.name} uses {name} as a function, so it takes only an unknown's name for it"
            raise ExpressionError(
                message, f"rename the argument and write diff(w, x), or {name}*(...) for a product"
            )
        names[name] = arg.name
    reads = (name for name, arg in given.items() if isinstance(arg, Unknown | Sampled) and name not in names)
    _check_none_is_called(formula, tuple(reads), scope)
    return names


@lru_cache(maxsize=256)
def _check_none_is_called(formula: Formula, reads: tuple[str, ...], scope: Scope) -> None:
    """Refuse a call such as L(y) with L(w): w(x/2), which would be read as a product."""
    tokens = translate(formula.text, scope, formula.arguments) if reads else []
    for at, token in enumerate(tokens):
        if token.text in reads and _is_called(tokens, at, [*reads, *scope.unknowns]):
            fix = f"give the argument the name of an unknown, or write {token.text}*(...) for a product"
            raise ExpressionError(f"{formula.name} takes a value for {token.text}, and not a function", fix)


# ------------------------------------------------------------------------------------------------------------
# The expansion.


class _Context(NamedTuple):
    """The place in a tree that the expansion has reached."""

    meant: Mapping[str, Expr]  # the tree that each bound name stands for
    around: tuple[str, ...] = ()  # the variables of the integrals around a part
    calls: tuple[str, ...] = ()  # the formulas that are being written out, outermost first

    def binding(self, name: str, value: Expr) -> "_Context":
        return self._replace(meant={**self.meant, name: value})


def expand(tree: Expr, scope: Scope, parameters: Mapping[str, float]) -> Expr:
    """Return the tree with formulas, sums and `diff` written out, and check it against the size limits.

    Each integral gets a variable whose name nothing around it uses.
    """
    written_out = _Expander(scope, parameters).expanded(tree, _Context({}))
    _check(written_out, scope)
    return written_out


def _too_large() -> ExpressionError:
    message = f"written out, this has over {limits.EXPRESSION_PARTS:,} parts or {limits.TREE_DEPTH} levels"
    return ExpressionError(message, "use fewer terms, or fewer functions within functions")


def _check_size(tree: Expr) -> None:
    """Refuse a tree that is too large or too deep.

    It is counted level by level, since with shared subtrees a small object may stand for a vast tree.
    """
    level, count = [tree], 0
    for _ in range(limits.TREE_DEPTH):
        level = [child for node in level for child in children(node)]
        if (count := count + len(level)) > limits.EXPRESSION_PARTS:
            break
        if not level:
            return
    raise _too_large()


def _check(tree: Expr, scope: Scope) -> None:
    _check_size(tree)
    if _integral_depth(tree) > limits.INTEGRAL_DEPTH:
        raise ExpressionError(
            f"integrals nest at most {limits.INTEGRAL_DEPTH} deep", "introduce a second unknown"
        )
    for node in walk(tree):
        orders = (
            node.orders if isinstance(node, Unknown) else (node.order,) if isinstance(node, Sampled) else (0,)
        )
        if max(orders) > limits.DERIVATIVE_ORDER:
            raise too_high(None)
        if scope.after_solving or not isinstance(node, Unknown | Sampled):
            continue
        if any(contains(arg, Unknown) for arg in children(node)):
            message = f"the argument of {node.name} depends on an unknown, which is not supported"
            raise ExpressionError(message, "give it a function of the variable")


def _integral_depth(tree: Expr) -> int:
    depths = [_integral_depth(child) for child in children(tree)]
    return max(depths[0] + 1, *depths[1:]) if isinstance(tree, Integral) else max(depths, default=0)


class _Expander:
    def __init__(self, scope: Scope, parameters: Mapping[str, float]) -> None:
        self.scope, self.parameters = scope, parameters
        self._bodies: dict[str, Expr] = {}
        self._steps = self._depth = 0

    def expanded(self, node: Expr, context: _Context) -> Expr:
        self._steps, self._depth = self._steps + 1, self._depth + 1
        if self._steps > 2 * limits.EXPRESSION_PARTS or self._depth > limits.TREE_DEPTH + 1:
            raise _too_large()
        found = self._rewritten(node, context)
        self._depth -= 1
        return found

    def _rewritten(self, node: Expr, context: _Context) -> Expr:
        def inner(part: Expr) -> Expr:
            return self.expanded(part, context)

        match node:
            case Symbol(name):
                return context.meant.get(name, node)
            case Integral(body, variable, lower, upper):
                fresh = self._unused(variable, context)
                inside = context.binding(variable, Symbol(fresh))._replace(around=(*context.around, fresh))
                body = self.expanded(body, inside)
                return replace(node, body=body, variable=fresh, lower=inner(lower), upper=inner(upper))
            case Call("sum", (term, Symbol(index), first, last)):
                indices = range(self._whole(inner(first)), self._whole(inner(last)) + 1)
                if indices.stop < indices.start:
                    fix = f"write the smaller limit first, or end it at max({show(last)}, {show(first)} - 1)"
                    raise ExpressionError("this sum runs backwards, and systems differ on its value", fix)
                terms = [self.expanded(term, context.binding(index, Number(float(k)))) for k in indices]
                return Call("+", tuple(terms)) if len(terms) > 1 else terms[0] if terms else ZERO
            case Call("diff", (operand, Symbol(variable))) if variable not in free_symbols(
                operand
            ) and contains(operand, Unknown):
                return self._at_a_point(inner(operand), variable)
            case Call("diff", (operand, Symbol(variable))):
                return self._derivative(operand, variable, 1, inner(Symbol(variable)), context)
            case Call(name, (Number(order), *args)) if name[0] == FORMULA:
                formula = self.scope.formula(name[1:])
                assert formula is not None
                return self._applied(formula, int(order), list(map(inner, args)), context)
        return map_children(node, inner)

    def _at_a_point(self, operand: Expr, variable: str) -> Expr:
        """Read ∂u(0, t)/∂x as the derivative at x = 0, although taken literally it is zero."""
        axes = self.scope.axes
        if isinstance(operand, Unknown) and variable in axes:
            axis = axes.index(variable)
            if isinstance(bind(operand.args[axis], self.parameters, axes), Number):
                return operand.differentiated(axis)
        fix = "differentiate the unknown first and then give the point, as in " + (
            f"u_{variable}(0, 1)" if len(axes) > 1 else "y'(0)"
        )
        raise ExpressionError(f"what is differentiated here does not depend on {variable}", fix)

    def _unused(self, name: str, context: _Context) -> str:
        """Return `name`, or name_1, name_2 and so on if that is taken."""
        used = {*context.around, *self.scope.variables, *self.scope.parameters, *self.scope.unknowns}
        for tree in context.meant.values():
            used |= {node.variable for node in walk(tree) if isinstance(node, Integral)}
        names = itertools.chain([name], (f"{name}_{count}" for count in itertools.count(1)))
        return next(each for each in names if each not in used)

    def _whole(self, limit: Expr) -> int:
        """Return the limit of a sum, which must be a whole number."""
        _check_size(limit)
        value = constant_value(limit, self.parameters)
        if not value.is_integer():
            fix = "use a whole number, or a parameter that is one"
            raise ExpressionError(f"a sum cannot start or end at {show(limit)}", fix)
        return int(value)

    def _applied(self, formula: Formula, order: int, args: list[Expr], outer: _Context) -> Expr:
        """Return a formula's body, or its derivative of this order, with the arguments put in."""
        name, calls = formula.name, outer.calls
        if name in calls:
            circle = " uses ".join([*calls[calls.index(name) :], name])
            fix = "a function that is defined by itself is an unknown: put its equation under 'equations:'"
            raise ExpressionError(f"these functions go round in a circle: {circle}", fix)
        if name not in self._bodies:
            try:
                self._bodies[name] = parse_formula(formula, self.scope)
            except ExpressionError as error:
                raise ExpressionError(f"{name} cannot be used here: {error.message}", error.fix) from None
        for arg in args:
            _check_size(arg)
        here = {axis: outer.meant.get(axis, Symbol(axis)) for axis in self.scope.axes}
        body, names = self._bodies[name], given_unknowns(formula, args, [*here.values()], self.scope)
        if names:
            body = map_unknowns(body, lambda read: replace(read, name=names.get(read.name, read.name)))
        # An operator acts where it is called. Any other formula's variables only follow a derivative.
        meant = {key: tree for key, tree in here.items() if names or _is_placeholder(tree)}
        meant |= dict(zip(formula.arguments, args, strict=True))
        context = _Context(meant, outer.around, (*calls, name))
        if order:
            return self._derivative(body, formula.arguments[0], order, args[0], context)
        return self.expanded(body, context)

    def _derivative(self, operand: Expr, variable: str, order: int, point: Expr, context: _Context) -> Expr:
        """Differentiate `operand` by `variable` so many times, and then put `point` for the variable."""
        placeholder = Symbol(temporary(self._steps))
        formula = self.scope.formula(context.calls[-1]) if context.calls else None
        if formula and variable not in formula.arguments and isinstance(point, Symbol):
            # In L(w): diff(w, x), what was given for w varies with x too.
            meant = {
                name: substitute(meaning, {point.name: placeholder})
                for name, meaning in context.meant.items()
            }
            context = context._replace(meant=meant)
        tree = self.expanded(operand, context.binding(variable, placeholder))
        if (
            isinstance(operand, Symbol)
            and contains(tree, Unknown)
            and placeholder.name not in free_symbols(tree)
        ):
            fix = f"take {variable} out of the formula's arguments, or write the unknown itself in it"
            raise ExpressionError(f"{operand.name} does not depend on {variable} here", fix)
        for _ in range(order):
            _check_size(tree)
            tree = simplify(tree)
            _check_differentiable(tree, placeholder.name)
            tree = leibniz(tree, placeholder.name)
        _check_size(tree)
        return substitute(tree, {placeholder.name: point})


def _is_placeholder(tree: Expr) -> bool:
    """Return whether a tree is the temporary symbol that stands for a variable during differentiation."""
    return isinstance(tree, Symbol) and is_temporary(tree.name)


def _check_differentiable(tree: Expr, variable: str) -> None:
    for node in (node for node in walk(tree) if variable in free_symbols(node)):
        if isinstance(node, Search):
            raise ExpressionError(
                f"the derivative of {node.goal} is not supported", "take a difference quotient"
            )
        if isinstance(node, Call) and isinstance(node.name, Routine) and not node.name.function.is_tabulated:
            raise no_derivative(None)
