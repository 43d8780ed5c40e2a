"""Other notations give the problem that the plain one does."""

import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ldnn_cli.expression.expansion import expand
from ldnn_cli.expression.parser import parse_expression
from ldnn_cli.expression.scope import Scope
from ldnn_cli.expression.tree import Call, Integral, Number, Symbol, Unknown
from ldnn_cli.files.errors import ExpressionError

SCOPE = Scope(("x",), ("k", "d", "lambda", "mu0", "alpha_B", "αC"), ("y",), bare_at=("x",))


def parse(text):
    return expand(parse_expression(text, SCOPE), SCOPE, {"k": 2.0})


MEMORY = "int((x - s)*y(s), s, 0, x)"
SPELLINGS = {
    MEMORY: [
        r"\int_0^x (x-s) y(s)\,ds",
        r"$$\int\limits_{0}^{x}\left(x-s\right)y{\left(s \right)}\,\mathrm{d}s.$$",
        r"\int^x_0 ds\,(x-s)y(s)",
        r"\displaystyle\int_0^x(x-s)y(s){\rm d}s \tag{1}",
        "∫_0^x (x - s) y(s) ds",
        "∫₀ˣ (x − s)y(s) ds",
        "Integrate[(x - s) y[s], {s, 0, x}]",
        "int((x - s)*y(s), s = 0 .. x);",
        "int((x - s)*y(s), s=0..x)",
        "Integral((x - s)*y(s), (s, 0, x))",
        "integral(@(s) (x - s).*y(s), 0, x)",
        "int((x - s)*y(s), s, [0, x])",
    ],
    "int(y(s)/sqrt(x - s), s, 0, x) + 1": [
        r"\int_0^x \frac{y(s)\,ds}{\sqrt{x-s}} + 1",
        r"\int_0^x \frac{y(s)}{\sqrt{x-s}}ds + 1",
    ],
    "int(1/y(s), s, 0, x) - 1": [r"\int_0^x \frac{ds}{y(s)} - 1"],
    "int(x*s*y(s) + 1, s, -inf, inf)": [r"\int_{-\infty}^\infty xsy(s) + 1\,ds"],
    "int(int(y(t), t, 0, s), s, 0, x)": [
        r"\int_0^x\int_0^s y(t)\,dt\,ds",
        r"\int_0^x ds \int_0^s dt\, y(t)",
        "Integrate[y[t], {s, 0, x}, {t, 0, s}]",
        "integrate(y(t), (t, 0, s), (s, 0, x))",
    ],
    "int(y'(s), s, 0, x)": [r"\int_0^x \frac{dy}{ds}\,ds", "int(diff(y(s), s), s, 0, x)"],
    "int(y(x_1), x_1, 0, x)": ["int(y(x), x, 0, x)", "int(y, x, 0, x)", r"\int_0^x y(x)\,dx"],
    "y'(x)": [
        *("dy/dx", "dy(x)/dx", "d/dx y", "d/dx(y(x))", "diff(y, x)", "diff(y)", "D(y)(x)", "D[y[x], x]"),
        *("y'[x]", "y(x).diff(x)", r"\frac{dy}{dx}", r"\dot y", r"y^\prime(x)", r"\frac{d}{dx}y(x)"),
    ],
    "y''(x)": [
        *("d^2y/dx^2", "d²y/dx²", "d2y/dx2", "y^(2)(x)", "y⁽²⁾", "y⁽²⁾(x)", "y^{(2)}(x)", r"\ddot{y}(x)"),
        *("diff(y(x), x, 2)", "diff(y(x), x, x)", "diff(y(x), x$2)", "diff(y, 2)", "D[y[x], {x, 2}]"),
        *("Derivative[2][y][x]", "Derivative(y(x), (x, 2))", "(D@@2)(y)(x)", "d/dx(dy/dx)"),
        r"\frac{\mathrm{d}^2 y}{\mathrm{d}x^{2}}",
    ],
    "y'(0)": ["dy/dx(0)", r"\left.\frac{dy}{dx}\right|_{x=0}", "y'[0]"],
    "y'(x) + x*y''(x)": ["d/dx(x*dy/dx)", r"\frac{d}{dx}\left(x\frac{dy}{dx}\right)"],
    "where(x < 1, x, where((1 <= x)*(x < 2), 1, 0))": [
        "Piecewise[{{x, x < 1}, {1, 1 <= x && x < 2}}]",
        "Piecewise((x, x < 1), (1, (1 <= x) & (x < 2)), (0, True))",
        "piecewise(x < 1, x, 1 <= x and x < 2, 1, 0)",
        "If[x < 1, x, Boole[1 <= x < 2]]",
        r"\begin{cases} x, & \text{if } x < 1 \\ 1 & 1 \le x < 2 \\ 0 & \text{otherwise} \end{cases}",
    ],
    "y(x)*(1/2)": [r"y\frac12", r"y\tfrac{1}{2}"],
    "y(x)**2*e**x*x": [r"y^{2}(x)e^xx", "y[x]^2 E^x*x"],
    "lambda*mu0*alpha_B*αC*d": [r"\lambda\mu_0\alpha_{B} αC d", "λ μ0 α_B αC d"],
    "log(abs(x))*y(x)": [r"\ln|x|\,y(x)"],
    "log(x)/log(2)": ["log(x, 2)", "Log[2, x]", "log[2](x)"],
    "x**(1/4) + cbrt(x)": [r"\sqrt[4]{x} + \sqrt[3]x"],
    "(x**1/factorial(1) + x**2/factorial(2)) + 1": [
        "sum(x^n/n!, n, 1, k) + 1",
        r"\sum_{n=1}^{k} \frac{x^n}{n!} + 1",
        "Sum[x^n/n!, {n, 1, 2}] + 1",
    ],
    "cos(2*pi*x)*sin(x)*y(x) + sin(k*x)**2": [r"\cos 2\pi x\sin x\,y(x) + \sin^2 kx"],
    "lambda*y(x) + pi": [r"\[Lambda] y[x] + \[Pi]"],
    "y(x)*(1 - x)": ["y[1 - x]"],
}


@pytest.mark.parametrize(("typed", "plain"), [(t, plain) for plain, all_ in SPELLINGS.items() for t in all_])
def test_spellings(typed, plain):
    assert parse(typed) == parse(plain)


@pytest.mark.parametrize(
    ("typed", "advice"),
    [
        (r"\int y(s)\,ds", r"\int_0^x"),
        (r"\int_0^x y(s)", "ds"),
        (r"\int_0^12x y(s)\,ds", "{12}"),
        (r"x, \quad x \in [0, 1]", "domain"),
        (r"\frac{x}{2e+1}", "2 e +1"),
        (r"2\frac{1}{2}", "put +"),
        (r"\tan^{-1}x", "atan(x)"),
        (r"\sin x\,y", " or "),
        (r"J_0(x)", "besselj0"),
        ("d/dx y*x", "brackets"),
        ("d/dx(sign(x)*y)", "a name"),
        ("sum(x^n, n, 0, x)", "whole number"),
        ("sum(x^n, n, 0, 1e15)", "fewer terms"),
        (r"\frac" * 3000, "braces"),
        ("{" * 3000 + "x^{2}" + "}" * 3000, "simplify"),
    ],
)
def test_refusals(typed, advice):
    with pytest.raises(ExpressionError) as caught:
        parse(typed)
    assert advice in caught.value.fix


DIALECTS = {
    "latex": {
        "+": r"\left(# + #\right)",
        "*": r"\left(#\cdot #\right)",
        "/": r"\frac{#}{#}",
        "**": r"\left({\left(#\right)}^{#}\right)",
        "sin": r"\sin\left(#\right)",
        "sqrt": r"\sqrt{#}",
        "y": ["y(#)", r"y^{\prime}(#)", "y^{(2)}(#)"],
        "int": lambda body, low, high: rf"\left(\int_{{{low}}}^{{{high}}} {body}\,ds\right)",
    },
    "mathematica": {
        "sin": "Sin[#]",
        "sqrt": "Sqrt[#]",
        "y": ["y[#]", "y'[#]", "Derivative[2][y][#]"],
        "int": lambda body, low, high: f"Integrate[{body}, {{s, {low}, {high}}}]",
    },
    "maple": {
        "y": ["y(#)", "D(y)(#)", "(D@@2)(y)(#)"],
        "int": lambda body, low, high: f"int({body}, s = {low}..{high})",
    },
    "sympy": {"**": "(#**#)", "int": lambda body, low, high: f"Integral({body}, (s, {low}, {high}))"},
    "matlab": {
        "*": "(#.*#)",
        "/": "(#./#)",
        "**": "(#.^#)",
        "int": lambda body, low, high: f"integral(@(s) {body}, {low}, {high})",
    },
}
PLAIN = {
    **{sign: f"(#{sign}#)" for sign in "+*/"},
    "**": "(#^#)",
    "sin": "sin(#)",
    "sqrt": "sqrt(#)",
    "y": ["y(#)", "y'(#)", "y''(#)"],
}


def printed(tree, forms):
    def applied(form, args):
        for arg in args:
            form = form.replace("#", printed(arg, forms), 1)
        return form

    match tree:
        case Number(value):
            return f"{value:g}"
        case Symbol(name):
            return name
        case Unknown(_, args, (order, _)):
            return applied(forms["y"][order], args)
        case Integral(body, _, low, high):
            return forms["int"](*(printed(part, forms) for part in (body, low, high)))
    return applied(forms[tree.name], tree.args)


def grown(leaves):
    def larger(smaller):
        return st.builds(Call, st.sampled_from(["sin", "sqrt"]), st.tuples(smaller)) | st.builds(
            Call, st.sampled_from(["+", "*", "/", "**"]), st.tuples(smaller, smaller)
        )

    return st.recursive(leaves, larger, max_leaves=4)


KNOWN = grown(st.sampled_from([Number(2.0), Number(0.25), Number(13.0), Symbol("x"), Symbol("k")]))
BODIES = grown(
    KNOWN
    | st.builds(Unknown, st.just("y"), st.just((Symbol("s"),)), st.tuples(st.integers(0, 2), st.just(0)))
)
READS = st.builds(Unknown, st.just("y"), st.tuples(KNOWN), st.tuples(st.integers(0, 2), st.just(0)))
TREES = grown(READS | st.builds(Integral, BODIES, st.just("s"), KNOWN, KNOWN))


@pytest.mark.parametrize("dialect", DIALECTS)
@settings(max_examples=80)
@given(TREES)
def test_a_tree_printed_in_any_dialect_reads_back(dialect, tree):
    whole = Call("+", (Unknown("y", (Symbol("x"),)), tree))
    assert parse(printed(whole, PLAIN | DIALECTS[dialect])) == whole


@pytest.mark.parametrize(
    ("typed", "meanings"),
    [
        ("kx", ["k*x"]),
        ("x2", ["x**2"]),
        ("sinkx", ["sin(k*x)"]),
        ("ksin(x)", ["k*sin(x)"]),
        ("xy(x)", ["x*y(x)"]),
        ("1/2x", ["(1/2)*x", "1/(2*x)"]),
        ("e^2x", ["e**(2*x)", "(e**2)*x"]),
        ("sin x^2", ["sin(x**2)", "(sin(x))**2"]),
        ("cos 2πx", ["cos(2*(pi*x))", "cos(2)*(pi*x)"]),
        ("k(x)", ["k*x"]),
    ],
)
def test_a_proposed_fix_parses_and_means_what_it_says(typed, meanings):
    with pytest.raises(ExpressionError) as caught:
        parse(typed)
    proposals = re.match(r"write (.*?)(?: if | for |$)", caught.value.fix)[1].split(" or ")
    rest = typed[typed.index("(") :] if "product is meant" in caught.value.fix and "(" in typed else ""
    assert [parse(proposal + rest) for proposal in proposals] == [parse(meaning) for meaning in meanings]


@pytest.mark.parametrize("typed", ["j", "expsin", "sincos(x)", "intx", "expn2(x)", "x2(x)"])
def test_no_fix_is_proposed_that_could_not_be_read(typed):
    with pytest.raises(ExpressionError) as caught:
        parse(typed)
    assert not caught.value.fix.startswith("write")
    assert "'pi'" not in caught.value.fix
