"""Tokens to a tree, by recursive descent."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce

from ldnn_cli.expression import ambiguity
from ldnn_cli.expression.functions import constant_named, function_named
from ldnn_cli.expression.lexer import Token, tokenize
from ldnn_cli.expression.names import apply_function, undefined_name
from ldnn_cli.expression.scope import Scope, integration_variable
from ldnn_cli.expression.tree import (
    COMPARISONS,
    Call,
    Equation,
    Expr,
    Number,
    Sampled,
    Symbol,
    Unknown,
    call,
    children,
    walk,
)
from ldnn_cli.files import limits
from ldnn_cli.files.errors import ExpressionError

_CLOSING = {"(": ")", "[": "]"}


def parse_expression(text: str, scope: Scope) -> Expr:
    parser = _Parser(tokenize(text), scope)
    return parser.finish(parser.comparison())


def parse_equation(text: str, scope: Scope) -> Equation:
    parser = _Parser(tokenize(text), scope)
    left = parser.sum()
    if parser.next.kind == "end":
        raise parser.error("there is no '=' here", "write both sides, as in y(x) = ... or y(0) = 1")
    if not parser.take("=", "=="):
        raise parser.unexpected()
    right = parser.sum()
    return Equation(parser.finish(left, complete=False), parser.finish(right))


class _Parser:
    def __init__(self, tokens: list[Token], scope: Scope) -> None:
        self.tokens, self.scope = tokens, scope
        self.at = 0
        self.depth = 0
        self.dummies: list[str] = []
        self.in_bars = False

    @property
    def next(self) -> Token:
        return self.tokens[self.at]

    def ahead(self, count: int) -> list[Token]:
        return self.tokens[self.at : self.at + count]

    def take(self, *signs: str) -> Token | None:
        token = self.next
        if not token.is_sign(*signs):
            return None
        self.at += 1
        return token

    def error(self, message: str, fix: str) -> ExpressionError:
        return ExpressionError(message, fix, self.next.offset)

    def unexpected(self) -> ExpressionError:
        token = self.next
        if token.kind == "end":
            return self.error("the expression ends too early", "complete it")
        if token.is_sign(","):
            return self.error("unexpected comma", "write 0.5 for 0,5, and one equation to a line of a list")
        if token.is_sign(")", "]"):
            return self.error(f"unexpected '{token.text}'", "remove it, or add what is missing before it")
        if token.is_sign("="):
            return self.error("unexpected '='", "write one equation, or here the expression alone")
        if token.is_sign("'"):
            return self.error("a prime follows only the name of an unknown", "write y'(x)")
        if token.kind == "number":
            return self.error(
                f"an operator is missing before {token.text}", "write * or ^, whichever is meant"
            )
        return self.error(f"unexpected '{token.text}'", "remove it, or add what is missing before it")

    def too_deep(self) -> ExpressionError:
        return self.error(f"the expression nests deeper than {limits.EXPRESSION_DEPTH} levels", "simplify it")

    @contextmanager
    def nested(self, in_bars: bool | None = None) -> Iterator[None]:
        self.depth += 1
        if self.depth > limits.EXPRESSION_DEPTH:
            raise self.too_deep()
        outer, self.in_bars = self.in_bars, self.in_bars if in_bars is None else in_bars
        yield
        self.depth, self.in_bars = self.depth - 1, outer

    def finish(self, tree: Expr, complete: bool = True) -> Expr:
        if complete and self.next.kind != "end":
            raise self.unexpected()
        level = [tree]
        for _ in range(2 * limits.EXPRESSION_DEPTH):
            level = [child for node in level for child in children(node)]
        if level:
            raise self.too_deep()
        return tree

    def comparison(self) -> Expr:
        tests: list[Expr] = []
        left = self.sum()
        while sign := self.take(*COMPARISONS):
            right = self.sum()
            tests.append(call(sign.text, left, right))
            left = right
        # A comparison is 1 or 0, so a < s < b is the product of its two halves.
        return reduce(lambda a, b: call("*", a, b), tests) if tests else left

    def sum(self) -> Expr:
        terms = [self.term()]
        while sign := self.take("+", "-"):
            terms.append(self.term() if sign.text == "+" else call("neg", self.term()))
        return Call("+", tuple(terms)) if len(terms) > 1 else terms[0]

    def term(self) -> Expr:
        if sign := self.take("+", "-"):
            with self.nested():
                return self.term() if sign.text == "+" else call("neg", self.term())
        product = self.power()
        divided: tuple[Expr, Expr] | None = None
        for _ in range(limits.EXPRESSION_DEPTH):
            token = self.next
            if self.take("*", "/"):
                factor = self.signed()
                divided = (product, factor) if token.text == "/" else None
            elif self.juxtaposed():
                factor = self.power()
                if divided:
                    raise ambiguity.factor_after_quotient(token, *divided, factor)
            else:
                return product
            product = call("/" if divided else "*", product, factor)
        raise self.too_deep()

    def juxtaposed(self) -> bool:
        token = self.next
        return (
            token.kind == "name" or token.is_sign("(", "[", "√") or (token.is_sign("|") and not self.in_bars)
        )

    def signed(self) -> Expr:
        if sign := self.take("+", "-"):
            with self.nested():
                return self.signed() if sign.text == "+" else call("neg", self.signed())
        return self.power()

    def power(self) -> Expr:
        base = self.atom()
        sign = self.take("^", "**")
        if not sign:
            return base
        start = self.at
        with self.nested():
            exponent = self.signed()
        written, token = self.tokens[start : self.at], self.next
        ambiguity.check_tower(base, sign, exponent, written)
        first, *others = (part for part in written if not part.is_sign("+", "-"))
        if not others and ambiguity.may_be_a_root(sign, exponent, self.ahead(2)):
            self.at += 1
            raise ambiguity.longer_exponent(token, base, exponent, "/", self.atom())
        is_value = token.kind == "name" and self.is_value(token.text)
        if not others and self.juxtaposed() and ambiguity.may_join_exponent(base, first, token, is_value):
            raise ambiguity.longer_exponent(token, base, exponent, "*", self.power())
        return call("**", base, exponent)

    def is_value(self, name: str) -> bool:
        declared = (*self.dummies, *self.scope.variables, *self.scope.parameters)
        return name in declared or (name not in self.scope.unknowns and bool(constant_named(name)))

    def atom(self) -> Expr:
        token = self.next
        if token.kind == "number":
            self.at += 1
            return Number(float(token.text))
        if token.kind == "name":
            self.at += 1
            return self.named(token)
        if self.take("√"):
            return self.function("sqrt", token)
        if not self.take("(", "[", "|"):
            raise self.unexpected()
        with self.nested(in_bars=token.text == "|"):
            inside = self.comparison()
        self.close(token)
        return call("abs", inside) if token.text == "|" else inside

    def close(self, opening: Token) -> None:
        closing = _CLOSING.get(opening.text, "|")
        if self.take(closing):
            return
        if self.next.kind == "end" or self.next.is_sign("=", ")", "]"):
            raise ExpressionError("this bracket is never closed", f"add the '{closing}'", opening.offset)
        raise self.unexpected()

    def arguments(self) -> list[Expr]:
        opening = self.next
        self.at += 1
        with self.nested(in_bars=False):
            args = [self.comparison()]
            while self.take(","):
                args.append(self.comparison())
        self.close(opening)
        return args

    def named(self, token: Token) -> Expr:
        name, scope = token.text, self.scope
        if name not in self.dummies and (name in scope.unknowns or name in scope.sampled):
            return self.applied(token)
        function = function_named(name)
        if not self.is_value(name):
            if function:
                return self.function(function, token)
            raise undefined_name(token, self.next.is_sign("(", "'"), scope, self.dummies)
        if name in scope.parameters and self.next.is_sign("("):
            ambiguity.check_parameter_call(
                token, function, self.ahead(3)[1:], (*self.dummies, *scope.variables)
            )
        declared = name in (*self.dummies, *scope.variables, *scope.parameters)
        return Symbol(name if declared else constant_named(name) or name)

    def applied(self, token: Token) -> Expr:
        """An unknown or a sampled function, with its primes and arguments."""
        name, order = token.text, 0
        while self.take("'"):
            order += 1
        if order > limits.DERIVATIVE_ORDER:
            fix = "write the equation as a system of lower order"
            raise ExpressionError(f"derivatives go up to order {limits.DERIVATIVE_ORDER}", fix, token.offset)
        power: Expr | None = None
        if self.next.is_sign("^", "**"):
            ambiguity.check_order_or_power(token, self.ahead(5))
            power = self.power_before_argument()
        arity = 1 if name in self.scope.sampled else len(self.scope.bare_at)
        if self.next.is_sign("(") and not self.bracket_is_factor():
            args = self.arguments()
        elif self.dummies or not self.scope.bare_at or name in self.scope.sampled:
            points = [*self.dummies[-1:], *self.scope.variables[:1]] or ["0"]
            fix = "write " + " or ".join(f"{name}({point})" for point in points)
            raise ExpressionError(f"'{name}' needs its argument here", fix, token.offset)
        else:
            args = [Symbol(variable) for variable in self.scope.bare_at]
        if len(args) != arity:
            fix = "in two variables, give the domain as {x: [0, 1], t: [0, 1]}; write decimals with a point"
            raise ExpressionError(f"'{name}' takes {arity} argument(s), not {len(args)}", fix, token.offset)
        if any(isinstance(node, Unknown) for arg in args for node in walk(arg)):
            fix = f"write {name}*(...) if a product is meant"
            raise ExpressionError(
                "an argument that depends on an unknown is not supported", fix, token.offset
            )
        node = (
            Sampled(name, args[0], order) if name in self.scope.sampled else Unknown(name, tuple(args), order)
        )
        return call("**", node, power) if power else node

    def bracket_is_factor(self) -> bool:
        """In `y(1 - y)` the bracket is no argument: its writer leaves the unknown's arguments out."""
        depth = 0
        for token, following in itertools.pairwise(self.tokens[self.at :]):
            depth += token.is_sign("(") - token.is_sign(")")
            if depth == 0 or (token.text in self.scope.unknowns and not following.is_sign("(", "'")):
                break
        return depth > 0

    def power_before_argument(self) -> Expr | None:
        """The exponent of sin^2(x) or y²(s), if a plain argument follows a whole power."""
        start = self.at
        self.at += 1
        with self.nested():
            exponent = self.atom() if self.next.kind == "number" or self.next.is_sign("(") else None
        following = self.ahead(3)
        unknown = self.tokens[start - 1].text in (*self.scope.unknowns, *self.scope.sampled, "'")
        if isinstance(exponent, Number) and not unknown:
            return exponent
        if isinstance(exponent, Number) and following[0].is_sign("("):
            if (
                following[1].kind == "name"
                and self.is_value(following[1].text)
                and following[2].is_sign(")", ",")
            ):
                return exponent
            if not self.bracket_is_factor():
                raise ambiguity.argument_or_factor(self.next)
        self.at = start
        return None

    def function(self, name: str, token: Token) -> Expr:
        power = None
        if self.next.is_sign("^", "**"):
            power = self.power_before_argument()
            if power is None:
                raise ambiguity.power_or_inverse(name, token)
        if self.next.is_sign("(", "["):
            args = self.integral_arguments() if name == "int" else self.arguments()
        elif self.next.kind in ("name", "number") or self.next.is_sign("|"):
            args = [self.bare_argument(name)]
        else:
            fix = f"write {name}(...), or define '{token.text}' under 'parameters:'"
            raise ExpressionError(f"'{token.text}' is a function and needs an argument", fix, token.offset)
        node = apply_function(name, args, token)
        return call("**", node, power) if power else node

    def bare_argument(self, name: str) -> Expr:
        """The x of `sin x`, accepted only where nothing could extend it."""
        with self.nested():
            argument = self.atom()
            token = self.next
            sign = self.take("^", "**", "*", "/")
            if not sign and (not self.juxtaposed() or (token.kind == "name" and function_named(token.text))):
                return argument
            rest = self.signed()
        operator = sign.text.replace("^", "**") if sign else "*"
        raise ambiguity.longer_argument(token, name, argument, operator, rest)

    def integral_arguments(self) -> list[Expr]:
        opening = self.next
        variable = integration_variable(self.tokens, self.at)
        usage = "write int(integrand, s, lower, upper)"
        if variable is None:
            raise self.error("an integral needs its variable and both limits", usage)
        if variable in (*self.dummies, *self.scope.variables, *self.scope.parameters, *self.scope.unknowns):
            raise self.error(f"'{variable}' is already in use", "give the integration variable another name")
        if len(self.dummies) == limits.INTEGRAL_DEPTH:
            raise self.error(
                f"integrals nest at most {limits.INTEGRAL_DEPTH} deep", "introduce a second unknown"
            )
        self.at += 1
        with self.nested(in_bars=False):
            self.dummies.append(variable)
            args = [self.comparison()]
            if self.take(","):
                args.append(self.comparison())
            self.dummies.pop()
            while self.take(","):
                args.append(self.comparison())
        self.close(opening)
        return args
