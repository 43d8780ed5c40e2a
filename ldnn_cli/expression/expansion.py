"""Formulas, sums and derivatives written out, so that the solver meets none of them."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from ldnn_cli.expression.arguments import given_unknowns, parse_formula
from ldnn_cli.expression.calculus import bind, constant_value, derivative, simplify
from ldnn_cli.expression.dialects.derivatives import too_high
from ldnn_cli.expression.generated_names import is_temporary, temporary
from ldnn_cli.expression.names import FORMULA
from ldnn_cli.expression.printing import show
from ldnn_cli.expression.scope import Formula, Scope
from ldnn_cli.expression.tree import (
    JUMPS,
    ZERO,
    Call,
    Caputo,
    Expr,
    Integral,
    Number,
    Sampled,
    Symbol,
    Unknown,
    children,
    contains,
    free_symbols,
    map_children,
    map_reads,
    substitute,
    walk,
)
from ldnn_cli.files import limits
from ldnn_cli.files.errors import ExpressionError


class _Context(NamedTuple):
    meant: Mapping[str, Expr]  # by each bound name
    around: tuple[str, ...] = ()  # the variables of the integrals around a part
    calls: tuple[str, ...] = ()  # the formulas that it is in

    def binding(self, name: str, value: Expr) -> "_Context":
        return self._replace(meant={**self.meant, name: value})


def expand(tree: Expr, scope: Scope, parameters: Mapping[str, float]) -> Expr:
    """Each integral gets a variable that nothing around it uses."""
    written_out = _Expander(scope, parameters).expanded(tree, _Context({}))
    _check(written_out)
    return written_out


def _too_large() -> ExpressionError:
    message = f"written out, this has over {limits.EXPRESSION_PARTS:,} parts or {limits.TREE_DEPTH} levels"
    return ExpressionError(message, "use fewer terms, or fewer functions within functions")


def _check_size(tree: Expr) -> None:
    """Level by level, since parts that are shared may make a small thing stand for a vast one."""
    level, count = [tree], 0
    for _ in range(limits.TREE_DEPTH):
        level = [child for node in level for child in children(node)]
        if (count := count + len(level)) > limits.EXPRESSION_PARTS:
            break
        if not level:
            return
    raise _too_large()


def _check(tree: Expr) -> None:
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
        if isinstance(node, Unknown | Sampled) and any(contains(arg, Unknown) for arg in children(node)):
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
                own = self._unused(variable, context)
                inside = context.binding(variable, Symbol(own))._replace(around=(*context.around, own))
                return Integral(self.expanded(body, inside), own, inner(lower), inner(upper), node.principal)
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
        """Taken literally ∂u(0, t)/∂x is zero, but whoever writes it means the slope at x = 0."""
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
        used = {*context.around, *self.scope.variables, *self.scope.parameters, *self.scope.unknowns}
        for tree in context.meant.values():
            used |= {node.variable for node in walk(tree) if isinstance(node, Integral)}
        names = itertools.chain([name], (f"{name}_{count}" for count in itertools.count(1)))
        return next(each for each in names if each not in used)

    def _whole(self, limit: Expr) -> int:
        _check_size(limit)
        value = constant_value(limit, self.parameters)
        if not value.is_integer():
            fix = "use a whole number, or a parameter that is one"
            raise ExpressionError(f"a sum cannot start or end at {show(limit)}", fix)
        return int(value)

    def _applied(self, formula: Formula, order: int, args: list[Expr], outer: _Context) -> Expr:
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
        here = {own: outer.meant.get(own, Symbol(own)) for own in self.scope.axes}
        body, names = self._bodies[name], given_unknowns(formula, args, [*here.values()], self.scope)
        if names:
            body = map_reads(body, lambda read: replace(read, name=names.get(read.name, read.name)))
        # An operator acts where it is called. Any other formula's variables only follow a derivative.
        meant = {own: tree for own, tree in here.items() if names or _is_slot(tree)}
        meant |= dict(zip(formula.arguments, args, strict=True))
        context = _Context(meant, outer.around, (*calls, name))
        if order:
            return self._derivative(body, formula.arguments[0], order, args[0], context)
        return self.expanded(body, context)

    def _derivative(self, operand: Expr, variable: str, order: int, point: Expr, context: _Context) -> Expr:
        slot = Symbol(temporary(self._steps))
        formula = self.scope.formula(context.calls[-1]) if context.calls else None
        if formula and variable not in formula.arguments and isinstance(point, Symbol):
            # In L(w): diff(w, x), what was given for w varies with x too.
            meant = {name: substitute(own, {point.name: slot}) for name, own in context.meant.items()}
            context = context._replace(meant=meant)
        tree = self.expanded(operand, context.binding(variable, slot))
        if isinstance(operand, Symbol) and contains(tree, Unknown) and slot.name not in free_symbols(tree):
            fix = f"take {variable} out of the formula's arguments, or write the unknown itself in it"
            raise ExpressionError(f"{operand.name} does not depend on {variable} here", fix)
        for _ in range(order):
            _check_size(tree)
            tree = simplify(tree)
            _check_differentiable(tree, slot.name)
            tree = derivative(tree, slot.name)
        _check_size(tree)
        return substitute(tree, {slot.name: point})


def _is_slot(tree: Expr) -> bool:
    """Which stands for a variable while a derivative by it is taken."""
    return isinstance(tree, Symbol) and is_temporary(tree.name)


def _check_differentiable(tree: Expr, variable: str) -> None:
    for node in (node for node in walk(tree) if variable in free_symbols(node)):
        if isinstance(node, Integral | Caputo):
            fix = "apply Leibniz's rule by hand, or give the integral a name and an equation of its own"
            raise ExpressionError("the derivative of an integral is not supported", fix)
        if isinstance(node, Call) and node.name in JUMPS:
            fix = "give what is differentiated a name and an equation of its own, or write the derivative out"
            raise ExpressionError("this differentiates what may jump, and the jump would be lost", fix)
