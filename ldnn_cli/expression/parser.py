"""Parse tokens into a tree, by recursive descent."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import reduce

from ldnn_cli.expression import ambiguity
from ldnn_cli.expression.dialects.derivatives import too_high
from ldnn_cli.expression.dialects.splicing import after_primes, group_end, is_name, listed, too_deep
from ldnn_cli.expression.dialects.translation import translate
from ldnn_cli.expression.functions import (
    BINDERS,
    STEP,
    TABLE,
    constant_named,
    function_named,
    is_imaginary_unit,
    yields,
)
from ldnn_cli.expression.inference import bound_variable
from ldnn_cli.expression.lexer import Token
from ldnn_cli.expression.names import (
    NAMED_ARGUMENTS,
    apply_function,
    bare_arguments,
    caputo_call,
    external_call,
    formula_call,
    in_order,
    primed_in_a_plane,
    undefined_name,
    unexpected,
)
from ldnn_cli.expression.scope import Scope, split_subscript
from ldnn_cli.expression.tree import (
    COMPARISONS,
    FORMULA,
    IMAGINARY,
    SEARCHES,
    Call,
    Equation,
    Expr,
    Number,
    Sampled,
    Search,
    Symbol,
    Unknown,
    call,
    children,
    contains,
)
from ldnn_cli.files import limits
from ldnn_cli.files.errors import ExpressionError

_CLOSING = {"(": ")", "[": "]"}
_KEYWORDS = {"loc": "mean", "scale": "sd"}  # SciPy's names for R's


def parse_expression(text: str, scope: Scope) -> Expr:
    parser = _Parser(translate(text, scope), scope)
    return parser.finish(parser.condition())


def parse_equation(text: str, scope: Scope) -> Equation:
    parser = _Parser(translate(text, scope), scope)
    left, right = parser.sides()
    return Equation(left, parser.finish(right))


def parse_conditions(text: str, scope: Scope) -> list[Equation]:
    """Parse conditions, which may be joined by commas or share a value, as in y(0) = y(1) = 0."""
    parser, found = _Parser(translate(text, scope), scope), list[Equation]()
    while not found or (parser.has_another_equation() and parser.take(",", ";", "&")):
        sides = parser.sides()
        # Only bare values may be chained: YAML folds the lines -y(0) = 1 and -y(1) = 2 into one.
        while all(map(_is_a_function_value, sides)) and parser.take("=", "=="):
            sides.append(parser.finish(parser.sum(), complete=False))
        found += [Equation(side, sides[-1]) for side in sides[:-1]]
    parser.finish(found[-1].right)
    return found


def _is_a_function_value(tree: Expr) -> bool:
    return isinstance(tree, Unknown) or (isinstance(tree, Call) and tree.name.startswith(FORMULA))


def _is_condition(tree: Expr) -> bool:
    joined = isinstance(tree, Call) and tree.name in ("*", "max") and all(map(_is_condition, tree.args))
    return joined or (isinstance(tree, Call) and tree.name in COMPARISONS)


def _usage(binder: str) -> str:
    arguments = "formula, x, place" if binder == "limit" else "formula, s, lower, upper"
    return f"write {binder}({arguments if binder in SEARCHES else TABLE[binder].arguments})"


class _Parser:
    """A recursive-descent parser. From the loosest binding to the tightest, its rules are `condition`,
    `comparison`, `sum`, `term`, `power` and `atom`.
    """

    def __init__(self, tokens: list[Token], scope: Scope) -> None:
        self.tokens, self.scope = tokens, scope
        self.at = 0
        self.depth = 0
        self.dummies: list[str] = []
        self.reused: str | None = None  # the variable, where an integral takes its name for its own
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

    @contextmanager
    def nested(self, in_bars: bool | None = None) -> Iterator[None]:
        self.depth += 1
        if self.depth > limits.EXPRESSION_DEPTH:
            raise too_deep(self.next)
        outer, self.in_bars = self.in_bars, self.in_bars if in_bars is None else in_bars
        yield
        self.depth, self.in_bars = self.depth - 1, outer

    def finish(self, tree: Expr, complete: bool = True) -> Expr:
        """Return the tree after checking its depth and, if `complete`, that no token is left."""
        if complete and self.next.kind != "end":
            raise unexpected(self.next)
        level = [tree]
        for _ in range(limits.TREE_DEPTH):
            level = [child for node in level for child in children(node)]
        if level:
            raise too_deep(self.next)
        return tree

    def sides(self) -> list[Expr]:
        left = self.sum()
        if self.next.kind == "end":
            raise self.error("there is no '=' here", "write both sides, as in y(x) = ... or y(0) = 1")
        if not self.take("=", "=="):
            raise unexpected(self.next)
        return [self.finish(side, complete=False) for side in (left, self.sum())]

    def has_another_equation(self) -> bool:
        """Return whether an equation follows the next token. A number straight after a comma is decimals."""
        ahead = self.tokens[self.at + 1 :]
        decimals = ahead and ahead[0].kind == "number" and not ahead[0].spaced
        return not decimals and any(token.is_sign("=", "==") for token in ahead)

    def condition(self) -> Expr:
        """Parse comparisons joined by 'and' and 'or'. Each is 1 or 0, so these are product and maximum."""
        options = [[self.comparison()]]
        while sign := self.take("&", "∨"):
            options += [[]] if sign.text == "∨" else []
            options[-1].append(self.comparison())
        parts = [part for option in options for part in option]
        if len(parts) > limits.EXPRESSION_DEPTH:
            raise too_deep(self.next)
        if len(parts) > 1 and not all(map(_is_condition, parts)):
            raise self.error("only comparisons can be joined by 'and' or 'or'", "write 0 < s and s < x")
        both = [reduce(lambda a, b: call("*", a, b), option) for option in options]
        return reduce(lambda a, b: call("max", a, b), both)

    def comparison(self) -> Expr:
        tests: list[Expr] = []
        left = self.sum()
        while sign := self.take(*COMPARISONS):
            right = self.sum()
            tests.append(call(sign.text, left, right))
            left = right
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
        raise too_deep(self.next)

    def juxtaposed(self) -> bool:
        """Return whether the next token starts a factor that has no multiplication sign."""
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
        if bang := self.take("!"):
            if self.next.is_sign("!"):
                raise ExpressionError("the double factorial is not known here", "write it out", bang.offset)
            base = call("factorial", base)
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
            raise ambiguity.longer_exponent(token, base, exponent, "*", self.with_plain_factors(self.power()))
        return call("**", base, exponent)

    def with_plain_factors(self, first: Expr) -> Expr:
        """Multiply `first` by the names of values that follow it, such as the πx of cos 2πx."""
        for _ in range(limits.EXPRESSION_DEPTH):
            if self.next.kind == "name" and self.is_value(self.next.text):
                first = call("*", first, self.atom())
        return first

    def is_value(self, name: str) -> bool:
        declared = (*self.dummies, *self.scope.variables, *self.scope.parameters)
        is_constant = bool(constant_named(name)) or is_imaginary_unit(name)
        return name in declared or (name not in self.scope.functions and is_constant)

    def atom(self) -> Expr:
        token = self.next
        if token.kind == "number":
            self.at += 1
            return self.number(float(token.text))
        if token.kind == "name":
            self.at += 1
            return self.named(token)
        if self.take("√"):
            return self.function("sqrt", token)
        if not self.take("(", "[", "|"):
            raise unexpected(self.next)
        with self.nested(in_bars=token.text == "|"):
            inside = self.condition()
        self.close(token)
        return call("abs", inside) if token.text == "|" else inside

    def number(self, value: float) -> Expr:
        """Return a number, which is imaginary if it is written 2j and the file has no j of its own."""
        token = self.next
        if token.text not in ("j", "J") or token.spaced or token.text in (*self.dummies, *self.scope.names):
            return Number(value)
        self.at += 1
        return IMAGINARY if value == 1 else call("*", Number(value), IMAGINARY)

    def close(self, opening: Token) -> None:
        closing = _CLOSING.get(opening.text, "|")
        if self.take(closing):
            return
        if self.next.kind == "end" or self.next.is_sign("=", ")", "]"):
            raise ExpressionError("this bracket is never closed", f"add the '{closing}'", opening.offset)
        raise unexpected(self.next)

    def arguments(self, names: Sequence[str] = (), defaults: Mapping[str, Expr] | None = None) -> list[Expr]:
        """Parse a list of arguments. If some are given by their `names`, as in y(t = 0), `defaults` apply."""
        opening, args, named = self.next, list[Expr](), dict[str, Expr]()
        self.at += 1
        with self.nested(in_bars=False):
            while not (args or named) or self.take(","):
                if names and self.next.kind == "name" and self.tokens[self.at + 1].is_sign("="):
                    name = (
                        _KEYWORDS.get(self.next.text, "") if self.next.text not in names else self.next.text
                    )
                    if name not in names or name in named:
                        raise self.error(
                            f"there is no further argument '{self.next.text}'", f"use {', '.join(names)}"
                        )
                    self.at += 2
                    named[name] = self.condition()
                else:
                    args.append(self.condition())
        self.close(opening)
        return in_order(args, named, names, defaults or {}, opening) if named else args

    def named(self, token: Token) -> Expr:
        name, scope = token.text, self.scope
        if name not in self.dummies and name in scope.functions:
            return self.applied(token)
        function = scope.built_in(name)
        if not self.is_value(name):
            if scope.after_solving and (goal := self.search_goal(name)):
                return self.search(goal, token)
            if function:
                return self.function(function, token)
            if (partial := split_subscript(name, scope.axes)) and partial[0] in scope.unknowns:
                return self.partial(token, *partial)
            if name == STEP and self.next.is_sign("("):
                return self.function("heaviside", token)
            raise undefined_name(token, self.next.is_sign("(", "'"), scope, self.dummies)
        if name in scope.parameters and self.next.is_sign("("):
            ambiguity.check_parameter_call(
                token, function, self.ahead(3)[1:], (*self.dummies, *scope.variables)
            )
        declared = name in (*self.dummies, *scope.variables, *scope.parameters)
        return Symbol(name if declared else constant_named(name) or IMAGINARY.name)

    def search_goal(self, name: str) -> str | None:
        """Return the search that a name and its bracket spell, or None.

        `max` and `maximum` also compare values, so they search only if their arguments are laid out as those
        of an integral.
        """
        goal = {"max": "maximum", "min": "minimum"}.get(name.lower(), name.lower())
        if goal not in ("maximum", "minimum"):
            return goal if goal in SEARCHES else None
        args = listed(self.tokens[self.at : group_end(self.tokens, self.at) or 0])
        binds = len(args) == 4 and is_name(args[1]) and args[1][0].text not in self.scope.parameters
        return goal if len(args) == 1 or (binds and not constant_named(args[1][0].text)) else None

    def search(self, goal: str, token: Token) -> Expr:
        match self.bound_arguments(goal):
            case Call("==", sides), Symbol(variable), lower, upper if goal == "root":
                return Search(Equation(*sides).residual, variable, lower, upper, goal=goal)
            case body, Symbol(variable), place if goal == "limit":
                return Search(body, variable, place, place, goal=goal)
            case body, Symbol(variable), lower, upper if goal != "limit":
                return Search(body, variable, lower, upper, goal=goal)
        raise ExpressionError(f"'{token.text}' cannot take these arguments", _usage(goal), token.offset)

    def applied(self, token: Token) -> Expr:
        """Parse the primes and arguments of an unknown, a sampled function or a formula."""
        if self.scope.formula(token.text) and ambiguity.looks_inverted(self.tokens[self.at : self.at + 8]):
            raise ambiguity.inverse_or_reciprocal(token)
        order = 0
        while self.take("'"):
            order += 1
        if raised := ambiguity.raised_order(self.ahead(7)):
            order, self.at = order + raised[0], self.at + raised[1]
            if raised[1] < ambiguity.SUPERSCRIPT_ORDER and self.bracket_is_factor():
                raise ambiguity.order_or_power(token, raised[0])
        if order and len(self.scope.axes) > 1 and token.text in self.scope.unknowns:
            return self.primed(token, token.text, [0, 0], order)
        return self.partial(token, token.text, [order])

    def primed(self, token: Token, name: str, orders: list[int], primes: int) -> Expr:
        """Parse a derivative such as u'(t) in two variables, which a pair of arguments may follow."""
        more = primed_in_a_plane(token, primes, self.ahead(3), self.scope.axes)
        self.at += 3
        pair = (
            self.next.is_sign("(")
            and len(listed(self.tokens[self.at : group_end(self.tokens, self.at) or 0])) > 1
        )
        return self.read_of(token, name, orders[0] + more[0], orders[1] + more[1], bare=not pair)

    def partial(self, token: Token, name: str, orders: list[int]) -> Expr:
        """Parse what follows a user's function once its orders are known: any power, and its arguments."""
        if len(orders) > 1 and (primes := after_primes(self.tokens, self.at) - self.at):
            self.at += primes
            return self.primed(token, name, orders, primes)
        if max(orders) > limits.DERIVATIVE_ORDER:
            raise too_high(token.offset)
        power = self.power_before_argument() if self.next.is_sign("^", "**") else None
        node = self.read_of(token, name, *orders)
        return call("**", node, power) if power else node

    def read_of(self, token: Token, name: str, order: int, across: int = 0, *, bare: bool = False) -> Expr:
        """Parse the arguments of a user's function, and return its node with these orders of derivative."""
        if external := next((each for each in self.scope.externals if each.name == name), None):
            bare = bare or not self.next.is_sign("(")
            return external_call(external, [] if bare else self.arguments(), order, token)
        formula = self.scope.formula(name)
        arity = 1 if name in self.scope.sampled else len(self.scope.axes or self.scope.bare_at)
        in_an_integral = self.dummies not in ([], [self.reused])
        if in_an_integral and self.is_integrated_over_its_order():
            in_an_integral = False
        if self.next.is_sign("(") and not bare and (formula or not self.bracket_is_factor()):
            axes = self.scope.axes if name in self.scope.unknowns else ()
            args = self.arguments(
                formula.arguments if formula else axes, {axis: Symbol(axis) for axis in axes}
            )
        elif in_an_integral or not self.scope.bare_at or name in self.scope.sampled:
            points = [*self.dummies[-1:], *self.scope.variables[:1]] or ["0"]
            fix = "write " + " or ".join(f"{token.text}({point})" for point in points)
            if arity > 1:
                fix = f"write both, as in {token.text}({', '.join(self.scope.axes)})"
                fix += ", with the integral's variable for one"
            raise ExpressionError(f"'{name}' needs its argument here", fix, token.offset)
        else:
            args = bare_arguments(formula, self.scope)
        if formula:
            return formula_call(formula, args, order, token)
        if len(args) != arity:
            fix = "in two variables, give the domain as {x: [0, 1], t: [0, 1]}; write decimals with a point"
            fix = (
                f"for a table in two arguments, write its key as {name}(x, s)"
                if name in self.scope.sampled
                else fix
            )
            raise ExpressionError(f"'{name}' takes {arity} argument(s), not {len(args)}", fix, token.offset)
        if not self.scope.after_solving and any(contains(arg, Unknown) for arg in args):
            fix = f"write {name}*(...) if a product is meant"
            fix += "; only a formula may take an unknown, and samples may not" * (name in self.scope.sampled)
            raise ExpressionError(
                "an argument that depends on an unknown is not supported", fix, token.offset
            )
        if name in self.scope.sampled:
            return Sampled(name, args[0], order)
        return Unknown(name, tuple(args), (order, across))

    def bracket_is_factor(self) -> bool:
        """Return whether the next bracket is a factor, because it holds a bare unknown as in y(1 - y)."""
        depth = 0
        for token, following in itertools.pairwise(self.tokens[self.at :]):
            depth += token.is_sign("(") - token.is_sign(")")
            name = (split_subscript(token.text, self.scope.axes) or [token.text])[0]
            is_unknown = token.text in self.scope.unknowns or (
                name in self.scope.unknowns and token.text not in self.scope.names
            )
            if depth == 0 or (is_unknown and not following.is_sign("(", "'")):
                break
        return depth > 0

    def power_before_argument(self) -> Expr | None:
        """Parse the exponent of sin^2(x) or y²(s). Return None and consume nothing if it is not that form."""
        start = self.at
        self.at += 1
        with self.nested():
            exponent = self.atom() if self.next.kind == "number" or self.next.is_sign("(") else None
        following = self.ahead(3)
        before = self.tokens[start - 1].text
        unknown = before in (*self.scope.functions, "'", ")") or split_subscript(before, self.scope.axes)
        if isinstance(exponent, Number) and not unknown:
            return exponent
        if isinstance(exponent, Number) and following[0].is_sign("("):
            if (
                following[1].kind == "name"
                and self.is_value(following[1].text)
                and following[2].is_sign(")", ",")
            ):
                return exponent
            if self.dummies and (before in self.scope.sampled or self.scope.formula(before)):
                return exponent  # under an integral it needs an argument, so the bracket is no factor
            if not self.bracket_is_factor():
                raise ambiguity.argument_or_factor(self.next)
        self.at = start
        return None

    def is_integrated_over_its_order(self) -> bool:
        """Return whether the name just read is the y of caputo(y, a), where a holds the
        integral's variable.
        """
        if self.at < 3 or function_named(self.tokens[self.at - 3].text) != "caputo":
            return False
        rest = self.tokens[self.at : group_end(self.tokens, self.at - 2)]
        return len(self.dummies) == 1 and any(token.text == self.dummies[0] for token in rest)

    def function(self, name: str, token: Token) -> Expr:
        power = None
        if self.next.is_sign("^", "**"):
            power = self.power_before_argument()
            if power is None:
                raise ambiguity.power_or_inverse(name, token)
        if self.next.is_sign("(", "["):
            args = (
                self.bound_arguments(name)
                if name in BINDERS
                else self.arguments(*NAMED_ARGUMENTS.get(name, ()))
            )
        elif (self.next.kind in ("name", "number") or self.next.is_sign("|")) and not yields(token.text):
            args = [self.bare_argument(name)]
        else:
            fix = f"write {name}(...), or define '{token.text}' under 'parameters:'"
            raise ExpressionError(f"'{token.text}' is a function and needs an argument", fix, token.offset)
        node = (
            caputo_call(args, self.scope.axes, token)
            if name == "caputo"
            else apply_function(name, args, token)
        )
        return call("**", node, power) if power else node

    def bare_argument(self, name: str) -> Expr:
        """Parse the x of `sin x`, which is accepted only where what follows could not be part of it."""
        with self.nested():
            closed, argument = self.next.is_sign("|"), self.atom()
            token = self.next
            if token.is_sign("!"):
                inside, outside = (
                    call(name, call("factorial", argument)),
                    call("factorial", call(name, argument)),
                )
                raise ambiguity.two_groupings(token, inside, outside)
            if closed and not token.is_sign("^", "**"):
                return argument
            sign = self.take("^", "**", "*", "/")
            if not sign and (
                not self.juxtaposed() or (token.kind == "name" and self.scope.built_in(token.text))
            ):
                return argument
            rest = self.with_plain_factors(self.signed())
        operator = sign.text.replace("^", "**") if sign else "*"
        raise ambiguity.longer_argument(token, name, argument, operator, rest)

    def bound_arguments(self, function: str) -> list[Expr]:
        """Parse the arguments of an integral, a sum or a search. The second is a variable that the first may
        use.
        """
        opening, scope = self.next, self.scope
        if (at := bound_variable(self.tokens, self.at)) is None:
            usage = _usage(function)
            raise self.error(f"'{function}' needs its variable and both limits", usage)
        variable, outer = self.tokens[at].text, self.reused
        if variable in (*scope.parameters, *scope.unknowns):
            raise self.error(
                f"'{variable}' is already in use", f"give this {function}'s variable another name"
            )
        self.at += 1
        with self.nested(in_bars=False):
            self.dummies.append(variable)
            self.reused = variable if variable in scope.variables else outer
            args = [self.comparison()]
            if function == "root" and self.take("="):
                args = [call("==", args[0], self.sum())]
            if self.take(","):
                args.append(self.comparison())
            self.dummies.pop()
            self.reused = outer
            while self.take(","):
                args.append(self.comparison())
        self.close(opening)
        return args
