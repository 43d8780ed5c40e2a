"""Named formulas, names that hide a notation, and warnings on what may be misread."""

import pytest

from ldnn_cli import load
from ldnn_cli.expression.printing import show
from tests.problem.test_problem_files import GROWTH, complaint, read

pytestmark = pytest.mark.usefixtures("folder")


def shown(problem):
    return "; ".join(map(show, (*problem.equations, *problem.conditions)))


@pytest.mark.parametrize(
    ("functions", "equation", "plain"),
    [
        ({"K(x, s)": "x - s"}, "y(t) = int(K(t, r)*y(r), r, 0, t)", "y(t) = int((t - r)*y(r), r, 0, t)"),
        ({"f": "3z^2", "h(x)": "f(x) + 1"}, "y(x) = h(2x) + f", "y(x) = (3*(2*x)**2 + 1) + 3*x**2"),
        ({"f(t)": "sin(t)"}, "y(x) = f'(2x)", "y(x) = cos(2*x)"),
        ({"N(u)": "u^3"}, "y(x) = N(1 - y)", "y(x) = (1 - y(x))**3"),
        (
            {"M(t)": "int(t*y(s), s, 0, t)"},
            "y(x) = int(M(s), s, 0, x)",
            "y(x) = int(int(s*y(s_1), s_1, 0, s), s, 0, x)",
        ),
        ({}, "dv/dt = -v", "v'(t) = -v(t)"),
        ({}, r"\frac{d\theta}{dt} = -\theta", "theta'(t) = -theta(t)"),
        ({}, "Eq(diff(u(z), z), u(z))", "u'(z) = u(z)"),
        ({}, "y^{(1)} + y = 0", "y'(x) + y(x) = 0"),
        ({}, "int(f(t), t, 0, t) = t", "int(f(t_1), t_1, 0, t) = t"),
    ],
)
def test_equations_are_written_out(functions, equation, plain):
    start = [f"{plain.split(chr(39))[0]}(0) = 1"] if "'" in plain else []
    problem = load({"functions": functions, "equation": equation, "conditions": start})
    assert show(problem.equations[0]) == plain


def test_formulas_serve_in_every_field():
    problem = read(
        "functions:\n  f(t): b*t\nparameters: {a: f(2), b: 3}\ndomain: [0, f(1)]\nbreakpoints: [f(0.5)]\n"
        "g: f(x) + a\nexact: f(x) + a\ninitial_guess: f(x)\n"
    )
    assert (problem.parameters["a"], problem.domain, problem.breakpoints) == (6, ((0, 3),), ((1.5,),))
    assert show(problem.exact["y"]) == "b*x + a"
    assert not problem.warnings
    assert load("problem.yaml", {"b": 1}).domain == ((0, 1),)


DOUBLING = "".join(f"  f{k + 1}(x): f{k}(x) + f{k}(2x)\n" for k in range(40))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("functions:\n  f(x): h(x)\n  h(x): f(x)\ng: f(x)", "f uses h uses f"),
        ("functions:\n  K(x, s): x*s\ng: K(x)", "defined as K(x, s)"),
        ("functions:\n  K: x*s\ng: 1", "write K(x, s):"),
        ("functions:\n  f(x): q*x\ng: f(x)", "line 2: unknown name 'q'"),
        (f"functions:\n  f0(x): x\n{DOUBLING}g: f40(x)", "fewer"),
        ("equations:\n  - K(x, s) = x*s\n  - y(x) = int(K(x, s)*y(s), s, 0, x)", "under 'functions:'"),
        ("equation: y(x) = source(x) + int(y(s), s, 0, x)", "unknown function 'source'"),
        ('equation: "y(x) = \\int_0^x y(s) ds"', "double quotes"),
        ('equation: "y(x) = \\frac{x}{2}"', "double quotes"),
        (GROWTH + "conditions: periodic", "a derivative by it"),
    ],
)
def test_faults(text, words):
    assert words in complaint(text)


@pytest.mark.parametrize(
    ("keys", "plain"),
    [
        ({"equation": "sum(x) = 1 + int(sum(s), s, 0, x)"}, "sum(x) = 1 + int(sum(s), s, 0, x)"),
        ({"equation": "D(t) = D(t)(t)/2 + 1"}, "D(t) = D(t)*t/2 + 1"),
        ({"equation": "diff(t) = 1 - diff(t/2)"}, "diff(t) = 1 - diff(t/2)"),
        ({"equation": "y(x) = dy/dx + sum(1 + x)", "parameters": {"dy": 1, "dx": 2, "sum": 3}}, None),
    ],
)
def test_a_name_of_the_file_hides_a_notation(keys, plain):
    assert shown(load(keys)) == (plain or "y(x) = dy/dx + sum*(1 + x)")


def test_periodic_conditions():
    problem = read("domain: [0, 2]\nequation: y'' = y + cos(pi*x)\nconditions: periodic")
    assert shown(problem).endswith("y(0) = y(2); y'(0) = y'(2)")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("equation: y' = y^(3)\nconditions: [y(0) = 1]", "for the derivative"),
        ("equation: y(x) = y0(1 + x) + int(y(s), s, 0, x)", "Bessel function bessely0"),
        ("equation: y' = y\nconditions:\n  -y(0) = 1", "space after the dash"),
        ("equation: 'y''(x) = y(x)'\nconditions: [y(0) = 1]", "two primes as one"),
        (GROWTH + "parameters: {k: 1}", "k is never used"),
        ("equation: y' = y^3 + besselj0(x)\nconditions: -y(0) = 1", None),
        ("equation: y(x) = 1 + int(y(s), s, 0, x)*y^(3)", None),
    ],
)
def test_doubtful_spellings_get_a_warning(text, words):
    assert [words in warning for warning in read(text).warnings] == ([True] if words else [])


@pytest.mark.parametrize(
    ("written", "plain"),
    [
        (r"y(x) = {1 \over 2}x + \int_0^x {y(s) \over 1+s} ds", "y(x) = 1/2*x + int(y(s)/(1 + s), s, 0, x)"),
        (
            r"y = \left\{\begin{array}{ll} 1 & x \in [0, 0.5) \\ 2 & \text{otherwise}\end{array}\right.",
            "y(x) = where((0 <= x)*(x < 0.5), 1, 2)",
        ),
        (r"y(x) = \int_0^1 dx'\,(x-x') y(x')", "y(x) = int((x - x_prime)*y(x_prime), x_prime, 0, 1)"),
        ("y(x) = int(x*x'*y(x'), x', 0, 1)", "y(x) = int(x*x_prime*y(x_prime), x_prime, 0, 1)"),
        ("y[x] == 1/2 x + 1/2 Integrate[y[s], {s, 0, x}]", "y(x) = 1/2*x + 1/2*int(y(s), s, 0, x)"),
        ("Eq(y(x), S(1)/3 + Integral(y(s), (s, 0, x)))", "y(x) = 1/3 + int(y(s), s, 0, x)"),
        ("S(x) = S(0)/3 + x", "S(x) = S(0)/3 + x"),
        ("y(x) = integral(@(s) y(s), 0, x, 'ArrayValued', true)", "y(x) = int(y(s), s, 0, x)"),
        ("y[1 - x] == x", "y(x)*(1 - x) = x"),
        ("E² == Exp[x]", "E(x)**2 = exp(x)"),
    ],
)
def test_rarer_spellings(written, plain):
    assert shown(load({"equation": written})) == plain


@pytest.mark.parametrize(
    ("written", "plain"),
    [
        ("y(0) = y(1) = 2", "y(0) = 2; y(1) = 2"),
        (r"y(0)=1, \quad y'(0)=0", "y(0) = 1; y'(0) = 0"),
        ("y[0] == 1 && y[Pi/4] == 0", "y(0) = 1; y(pi/4) = 0"),
    ],
)
def test_conditions_on_one_line(written, plain):
    assert shown(load({"equation": "y'' = y", "conditions": written})) == "y''(x) = y(x); " + plain


def test_a_roman_order():
    problem = load({"equation": "u^{(iv)}(x) = u", "conditions": "u(0) = u'(0) = u(1) = u'(1) = 1"})
    assert show(problem.equations[0]) == "u''''(x) = u(x)"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("equation: y'' = y\nconditions:\n  -y(0) = 1\n  -y'(0) = 0", "a space follows each dash"),
        ("equation: y'' = y\nconditions: y(0) = 0,5, y(1) = 1", "write 0.5"),
        ("equation: D^{1/2} y(x) = y(x)\nconditions: y(0) = 1", "caputo(y, 0.5)"),
    ],
)
def test_near_misses_of_those(text, words):
    assert words in complaint(text)


@pytest.mark.parametrize(
    ("functions", "written", "plain"),
    [
        ({"L(w)": "diff(w, x)"}, "L(y^2)", "2*y(x)*y'(x)"),
        ({"L(w)": "diff(w, x, 2)"}, "L(sin(x))", "-sin(x)"),
        ({"L(w)": "diff(w, x)"}, "L(L(sin(x)))", "-sin(x)"),
        ({"f(s)": "s*sin(x)"}, "diff(f(3), x)", "3*cos(x)"),
        ({"f(x, s)": "diff(x*s^2, x)"}, "f(x, x)", "x**2"),
        ({"N(u)": "u(1 - u)"}, "N(y)", "y(x)*(1 - y(x))"),
    ],
)
def test_a_derivative_reaches_through_formulas(functions, written, plain):
    problem = load({"functions": functions, "equation": f"y'(x) = {written}", "conditions": ["y(0) = 1"]})
    assert shown(problem) == f"y'(x) = {plain}; y(0) = 1"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("functions:\n  L(w): int(w(s), s, 0, x)\nequation: y(x) = 1 + L(y)", "takes a value for w"),
        ("functions:\n  L(x, w): diff(w, x)\nequation: y(x) = 1 + L(x, y)", "does not depend on x"),
        ("equation: y(x) = 1 + \\overline{y(x)}", "conj(u)"),
        ("equation: y(x) = 1 + y^{*}(x)", "conj(u)"),
        ("equation: y(x) = 1 + y^*(x)", "conj(u)"),
    ],
)
def test_what_would_be_misread_is_refused(text, words):
    assert words in complaint(text)


@pytest.mark.parametrize(
    ("written", "plain"),
    [
        ("y[x] == Integrate[1/(s - x), {s, 0, 1}, PrincipalValue -> True]", "y(x) = pv(1/(s - x), s, 0, 1)"),
        ("\\hbar y(x) = \\Re(x) + \\Im(x)", "hbar*y(x) = re(x) + im(x)"),
    ],
)
def test_spellings_of_physics(written, plain):
    one, other = (load({"equation": text, "parameters": {"hbar": 2}}) for text in (written, plain))
    assert one.equations == other.equations


PLANE = {"x": [0, 1], "t": [0, 1]}
START = {"conditions": ["y(0) = 1"]}


@pytest.mark.parametrize(
    ("functions", "written", "plain", "keys"),
    [
        ({"f(y)": "y*(1 - y)"}, "y' = f(y)", "y' = y*(1 - y)", START),
        ({"f(x, y)": "x - y"}, "y' = f(x, y(x/2))", "y' = x - y(x/2)", START),
        ({"K(x, y)": "x - y"}, "y = int(K(x, s)*y(s), s, 0, x)", "y = int((x - s)*y(s), s, 0, x)", {}),
        ({"K(x, s, y)": "s*y"}, "y = int(K(x, s, y(s)), s, 0, x)", "y = int(s*y(s), s, 0, x)", {}),
        ({"F(u, v)": "u(1 - v)"}, ["u = F(v, u)", "v = x"], ["u = v*(1 - u)", "v = x"], {}),
        ({"f": "x^2", "g(f)": "f + 1"}, "y = g(3)", "y = 3 + 1", {}),
        ({"L(y)": "y' + int(y(s), s, 0, x)"}, "y = L(y)", "y = y' + int(y(s), s, 0, x)", START),
        ({"T(u)": "u(x/2) + u"}, ["u = T(v)", "v = x"], ["u = v(x/2) + v", "v = x"], {}),
        ({"L(w)": "diff(w, x) + w"}, "L(y) = 0", "y' + y = 0", START),
        ({"f": "y^2"}, "y' = f", "y' = y^2", START),
        ({"m": "int(y(s), s, 0, 1)"}, "y(t) = t + m", "y(t) = t + int(y(s), s, 0, 1)", {}),
        ({"T(y)": "x*y(x/2)"}, "y = 1 + int(T(y), x, 0, x)", "y = 1 + int(x*y(x/2), x, 0, x)", {}),
        ({"f(t, x)": "x^2*t"}, "u = f", "u = x^2*t", {"domain": PLANE}),
        ({"M(t, x)": "u"}, "u = int(M(r, x), r, 0, t)", "u = int(u(x, r), r, 0, t)", {"domain": PLANE}),
    ],
)
def test_an_argument_hides_other_uses_of_its_name(functions, written, plain, keys):
    with_formulas = load({"functions": functions, "equations": written, **keys})
    assert shown(with_formulas) == shown(load({"equations": plain, **keys}))


@pytest.mark.parametrize(
    ("functions", "equation", "words"),
    [
        ("L(y): y(x/2)", "y(x) = 1 + L(2*y)", "only an unknown's name"),
        ("r(k): k*y", "y(x) = 1 + r(2)", "needs its argument"),
        ("f(x): x + 1", "y(x) = f^(-1)(x)", "inverse"),
        ("f(x): x + 1", "y(x) = f^{-1}(x)", "inverse"),
    ],
)
def test_formulas_with_two_readings_are_refused(functions, equation, words):
    assert words in complaint(f"functions:\n  {functions}\nequation: {equation}")


def test_an_unknown_to_the_power_minus_one_gets_a_warning():
    assert "not as an inverse" in read("equation: y(x) = 1 + y^(-1)(x)").warnings[0]


def test_formulas_may_share_a_value_in_a_condition():
    problem = read("functions:\n  q(x): y' + y\nequation: y'' = 1\nconditions: q(0) = q(1) = 2")
    assert shown(problem).endswith("y'(0) + y(0) = 2; y'(1) + y(1) = 2")
