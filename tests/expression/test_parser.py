import contextlib
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ldnn_cli import ProblemError, load
from ldnn_cli.expression.calculus import bind
from ldnn_cli.expression.numeric import evaluate
from ldnn_cli.expression.parser import parse_expression
from ldnn_cli.expression.printing import show
from ldnn_cli.expression.scope import Scope
from ldnn_cli.expression.tree import COMPARISONS, Call, Caputo, Integral, Number, Symbol, Unknown
from ldnn_cli.files.errors import ExpressionError

SCOPE = Scope(("x", "s"), ("k", "lambda", "xi_1"), ("y",), bare_at=("s",))


def parse(text):
    return parse_expression(text, SCOPE)


@pytest.mark.parametrize(
    ("typed", "plain"),
    [
        ("-x^2", "-(x**2)"),
        ("2^-x", "2**(-x)"),
        ("2x^3/3", "2*x**3/3"),
        ("2e-3x", "0.002*x"),
        ("2e^x", "2*e**x"),
        ("(x-s)y(s)", "(x - s)*y(s)"),
        ("(x-s)^2 y(s)^3", "(x - s)**2*y(s)**3"),
        ("(x-s)^2y(s)", "(x - s)**2*y(s)"),
        ("x(1-x)^2", "x*(1 - x)**2"),
        ("x^2(1-x)", "x**2*(1 - x)"),
        ("k(x - s)", "k*(x - s)"),
        ("e^(x-s)y(s)", "e**(x - s)*y(s)"),
        ("e^x y(s)", "e**x*y(s)"),
        ("e^x sin(x)", "e**x*sin(x)"),
        ("x.^2.*s./3", "x**2*s/3"),
        ("2.*x", "2*x"),
        ("np.exp(-x) + math.pi + numpy.arctan(x)", "exp(-x) + pi + atan(x)"),
        ("LN(x) + Sin(x) + ArcTanh(x) + PI", "log(x) + sin(x) + atanh(x) + pi"),
        ("Sin[x]", "sin(x)"),
        ("sin x cos x + 1", "sin(x)*cos(x) + 1"),
        ("sin^2(x) + cos²(x)", "sin(x)**2 + cos(x)**2"),
        ("−x² · 3 × s ÷ 2", "-x**2*3*s/2"),
        ("2πx", "2*pi*x"),
        ("λx + ξ_1", "lambda*x + xi_1"),
        ("√x + √(x − s)", "sqrt(x) + sqrt(x - s)"),
        ("x⁻¹ + e⁻ˣ + x¹⁰", "x**(-1) + e**(-x) + x**10"),
        ("x²s", "x**2*s"),
        ("y′(x) + y″(x) + y’’(x)", "y'(x) + y''(x) + y''(x)"),
        ("y² + y²(x) + y^3", "y(s)**2 + y(x)**2 + y(s)**3"),
        ("y^2(1 - y)", "y(s)**2*(1 - y(s))"),
        ("y(1 - y)", "y(s)*(1 - y(s))"),
        ("x\u00a0+\u200b\u202f1", "x + 1"),
        ("𝑥 + ½", "x + 1/2"),
        ("|x - s|^2 |x|", "abs(x - s)**2*abs(x)"),
        ("where(0 < s ≤ x, 1, 0)", "where((0 < s)*(s <= x), 1, 0)"),
        ("besselj(0, x) + J1(x) + max(1, x, s)", "besselj0(x) + besselj1(x) + max(max(1, x), s)"),
        ("x**s**2", "x**(s**2)"),
    ],
)
def test_other_spellings_give_the_same_tree(typed, plain):
    assert parse(typed) == parse(plain)


@pytest.mark.parametrize(
    ("typed", "first", "second"),
    [
        ("1/2x", "1/2*x", "1/(2*x)"),
        ("1/2 x", "1/2*x", "1/(2*x)"),
        ("x/2π", "x/2*pi", "x/(2*pi)"),
        ("1/2(x + 1)", "1/2*(x + 1)", "1/(2*(x + 1))"),
        ("e^2x", "e**(2*x)", "e**2*x"),
        ("e^-2x", "e**((-2)*x)", "e**(-2)*x"),
        ("e^2 x", "e**(2*x)", "e**2*x"),
        ("2^3x", "2**(3*x)", "2**3*x"),
        ("sin x^2", "sin(x**2)", "sin(x)**2"),
        ("cos 2x", "cos(2*x)", "cos(2)*x"),
        ("ln x/2", "log(x/2)", "log(x)/2"),
        ("√2x", "sqrt(2*x)", "sqrt(2)*x"),
        ("x^2^3", "x**(2**3)", "(x**2)**3"),
        ("x^1/2", "x**(1/2)", "x**1/2"),
    ],
)
def test_ambiguous_text_is_refused_with_both_readings(typed, first, second):
    with pytest.raises(ExpressionError) as caught:
        parse(typed)
    assert caught.value.fix == f"write {first} or {second}"


@pytest.mark.parametrize(
    ("typed", "advice"),
    [
        ("xs", "x*s"),
        ("x2", "x^2"),
        ("sinx", "sin(x)"),
        ("epx(x)", "exp"),
        ("0,5*x", "0.5"),
        ("x!!", "write it out"),
        ("sinc(x)", "sin(pi*u)/(pi*u)"),
        ("j", "'parameters:'"),
        ("kernel(x)", "'functions:'"),
        ("sin^-1(x)", "asin"),
        ("y^(2)(1 - y)", "y''*(...)"),
        ("k(x)", "k*x"),
        ("y(s) ds", "int(f, s, lower, upper)"),
        ("y(y(x))", "product"),
        ("int(y, r, 0, 1)", "y(r)"),
        ("(" * 500 + "x" + ")" * 500, "simplify"),
        ("x*" * 500 + "x", "simplify"),
        ("-" * 5000 + "x", "simplify"),
        ("1e999", "rescale"),
    ],
)
def test_errors_say_what_to_write(typed, advice):
    with pytest.raises(ExpressionError) as caught:
        parse(typed)
    assert advice in caught.value.fix


def test_a_sum_may_be_long():
    assert evaluate(parse(" + ".join(f"x^{k}" for k in range(1500))), {"x": 0.5}) == pytest.approx(2)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("log10(1000)", 3),
        ("gamma(5)", 24),
        ("2^3*4", 32),
        ("cbrt(-8)", -2),
        ("acot(1)", math.pi / 4),
        ("8/4/2", 1),
    ],
)
def test_values(text, value):
    assert evaluate(bind(parse(text), {}), {}) == pytest.approx(value, rel=1e-15)


def _larger(smaller):
    def applied(names, count):
        return st.builds(Call, st.sampled_from(names), st.tuples(*[smaller] * count))

    return st.one_of(
        applied(["neg", "sin", "sqrt", "abs"], 1),
        applied(["+", "*", "/", "**", "min", *COMPARISONS], 2),
        applied(["+", "where"], 3),
    )


NUMBERS = st.floats(min_value=0, allow_infinity=False).map(lambda value: Number(abs(value)))
KNOWN = st.recursive(NUMBERS | st.sampled_from(["x", "s", "k", "pi", "e"]).map(Symbol), _larger, max_leaves=8)
READS = st.builds(Unknown, st.just("y"), st.tuples(KNOWN), st.tuples(st.integers(0, 4), st.just(0)))
OPERATORS = st.builds(Integral, READS, st.just("r"), KNOWN, KNOWN) | st.builds(
    Caputo, st.just(Unknown("y", (Symbol("x"),))), KNOWN
)


@settings(max_examples=400)
@given(st.recursive(KNOWN | READS | OPERATORS, _larger, max_leaves=8))
def test_printing_then_parsing_gives_the_same_tree(tree):
    assert parse(show(tree)) == tree


OTHER_NOTATIONS = r"""
    { } _ ! & d dx \\ \frac \int_0^x \sum_{n=0}^2 \sqrt \dot \begin{cases} \end{cases} ds ∫ ₀ $ @ .. ;
    diff( D[ D( Derivative[ Piecewise[ piecewise( Integrate[ .diff( d/dx dy/dx Eq( sum( y[x]
"""
WORDS = [
    *"xsyke()()[]+-*/^,,'|=<. 012²⁻√π",
    *("**", "sin", "int(", "caputo(", "where(", "y(x)", "y(s)", ", s, 0, x)", "inf", "gamma"),
    *OTHER_NOTATIONS.split(),
]
TEXTS = st.text(max_size=30) | st.lists(st.sampled_from(WORDS), max_size=16).map("".join)


@settings(max_examples=1500)
@given(TEXTS)
def test_any_text_gives_a_tree_or_an_error(text):
    with contextlib.suppress(ExpressionError):
        tree = parse(text)
        assert parse(show(tree)) == tree


@settings(max_examples=600)
@given(st.sampled_from(["{}", "y(x) = {}", "y(x) = int({}*y(s), s, 0, x)"]), TEXTS)
def test_any_equation_gives_a_problem_or_a_problem_error(frame, text):
    with contextlib.suppress(ProblemError):
        problem = load({"equation": frame.format(text), "parameters": {"k": 2}})
        assert len(problem.unknowns) == 1
        assert np.isfinite(problem.domain).all()
