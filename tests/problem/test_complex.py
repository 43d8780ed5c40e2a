import cmath
import json

import numpy as np
import pytest
from scipy.special import hankel1, wofz

import ldnn_cli
from ldnn_cli.expression.calculus import bind
from ldnn_cli.expression.complex_parts import Splitter
from ldnn_cli.expression.numeric import evaluate
from ldnn_cli.expression.parser import parse_expression
from ldnn_cli.expression.scope import Scope
from tests.catalogue import case

ELEMENTARY = "exp log sqrt sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh"
FORMULAS = {
    **{f"{name}(Z)": getattr(cmath, name) for name in ELEMENTARY.split()},
    "Z^5/(1 + Z)^-2": lambda z: z**5 * (1 + z) ** 2,
    "Z^0.3 + Z^17 + 2^Z + Z^Z": lambda z: z**0.3 + z**17 + 2**z + z**z,
    "abs(Z)^3 + arg(Z) + conj(Z)*re(Z)/im(Z)": lambda z: (
        abs(z) ** 3 + cmath.phase(z) + z.conjugate() * z.real / z.imag
    ),
    "log10(a) + log1p(b) + cos(acos(a)) + cosh(acosh(b)) + tanh(atanh(a))": lambda z: (
        cmath.log10(z.real) + cmath.log(1 + z.imag) + 2 * z.real + z.imag
    ),
    "sqrt(a) + log(b) + a^b": lambda z: cmath.sqrt(z.real) + cmath.log(z.imag) + complex(z.real) ** z.imag,
    "sqrt(a*(1 + 2j)) + log(b*I) + cot(Z)": lambda z: (
        cmath.sqrt(z.real * (1 + 2j)) + cmath.log(z.imag * 1j) + 1 / cmath.tan(z)
    ),
    "hankel1(0, a^2) + hankel2(1.5, b^2)": lambda z: (
        hankel1(0, z.real**2) + hankel1(1.5, z.imag**2).conjugate()
    ),
}


@pytest.mark.parametrize("text", FORMULAS)
def test_the_parts_are_those_of_the_principal_branch(text):
    tree = parse_expression(text.replace("Z", "(a + i*b)"), Scope(variables=("a", "b")))
    parts = [bind(part, {}, ("a", "b")) for part in Splitter({}, lambda *_: True).pair(tree)]
    for z in (0.3 + 0.4j, -1.7 + 0.2j, -0.6 - 1.1j, 1.3 - 0.1j):
        found = complex(*(evaluate(part, {"a": z.real, "b": z.imag}) for part in parts))
        assert found == pytest.approx(FORMULAS[text](z), rel=1e-13)


SOLVABLE = {
    "a modulus": case("y(x) = 2 + i*int(|y(s)|^2*y(s), s, 0, x)", "2*exp(4i*x)"),
    "a real solution": case("y(x) = cos(x) + i*x*(int(y(s), s, 0, 1) - sin(1))", "cos(x)"),
    "a conjugate": case("y' = i*conj(y(x))", "cosh(x) + i*sinh(x)", conditions=["y(0) = 1"]),
    "a turning coefficient": case("exp(5i*x)*y'(x) = 5", "i*exp(-5i*x)", conditions=["y(0) = 1j"]),
    "a parameter": case(
        "y''(x) = k^2*y", "exp(k*x)", conditions=["y(0) = 1", "y(1) = exp(k)"], parameters={"k": 2 + 3j}
    ),
    "a root of a negative parameter": case("y(x) = i*k", "-2", parameters={"k": "sqrt(-4)"}),
    "a delay": case("y'(x) = i*y(x - 1)", "1 + i*x - max(x - 1, 0)^2/2", (0, 2), history=1),
    "periodic": case("y''(x) - y = -2*exp(i*x)", "exp(i*x)", (0, "2*pi"), "periodic"),
    "a half-line": case("y'(x) = (2i - 1)*y", "exp((2i - 1)*x)", (0, "inf"), ["y(0) = 1"]),
    "the first kind": case("int(exp(i*(x - s))*y(s), s, 0, x) = x*exp(i*x)", "exp(i*x)"),
    "a system": case(
        ["i*u' = v", "i*v' = u"], {"u": "cos(x)", "v": "-i*sin(x)"}, conditions=["u(0) = 1", "v(0) = 0"]
    ),
    "LaTeX": case(r"\psi(x) = 1 + \mathrm{i}\int_0^x \psi(s) ds", "e^{ix}"),
    "on request": case("y(x) = sqrt(x - 2)", "i*sqrt(2 - x)", complex=True),
}


@pytest.mark.parametrize("name", SOLVABLE)
def test_complex_equations(name):
    solution = ldnn_cli.solve(SOLVABLE[name])
    assert solution.problem.is_complex
    assert solution.result.relative_error <= max(solution.error_estimate, 1e-15)


def test_a_singular_kernel():
    solution = ldnn_cli.solve(case("y(x) = 1 + i*int(y(s)/sqrt(pi*(x - s)), s, 0, x)"))
    np.testing.assert_allclose(solution([0.25, 1.0]), wofz([0.5, 1.0]), rtol=1e-10)


@pytest.mark.parametrize(
    "source",
    [
        case("i(t) = 1 + int(i(s), s, 0, t)", "exp(t)"),
        case("y(i) = i + int(y(s), s, 0, i)", "exp(i) - 1"),
        case("y(x) = 2j*i + sum(I, I, 1, 3)", "30", parameters={"j": 3, "i": 4}),
        case("y(x) = re(x) + im(x) + conj(x) + arg(-x - 1)", "re(2x + pi + i)"),
    ],
)
def test_a_file_with_its_own_use_for_the_names_stays_real(source):
    solution = ldnn_cli.solve(source)
    assert (solution.problem.is_complex, solution.result.relative_error < 1e-12) == (False, True)


def test_a_real_problem_has_no_root_of_a_negative_number():
    assert ldnn_cli.solve(case("y(x) = sqrt(x - 2)"), strict=False).result.cause == "undefined"
    with pytest.raises(ldnn_cli.ProblemError, match="complex: true"):
        ldnn_cli.load(case("y(x) = k", parameters={"k": "sqrt(-1)"}))


@pytest.mark.parametrize(
    ("source", "said"),
    [
        (case("y(x) = erf(i*x)"), "erf of this complex value"),
        (case("y(x) = where(y(x) > 1, i, 0)"), "must be real"),
        (case("y(x) = int(y(s), s, 0, i*x)"), "a limit must be real"),
        (case("abs(y(x)) = re(exp(i*x))"), "this equation is real"),
        (case("y'(x) = i*y"), r"1 condition\(s\) needed \(order 1 in y\)"),
        (case("y'(x) = i*y", conditions=["abs(y(0)) = 1"]), "counts as half"),
        (case("diff(abs(y(x)), x) = i*y", conditions=["y(0) = 1"]), "under diff"),
        (case("y(x) = " + "sqrt(" * 9 + "i*x + y" + ")" * 9), "parts"),
    ],
)
def test_refusals(source, said):
    with pytest.raises(ldnn_cli.ProblemError, match=said):
        ldnn_cli.load(source)


@pytest.mark.parametrize(
    ("equation", "conditions", "wanted"),
    [
        ("y'(x) = k*y", ["y(0) = 1", "y(1) = i"], 0.5j * cmath.pi),
        ("y'(x) = (i + k)*y", ["y(0) = 1", "abs(y(1)) = 2"], cmath.log(2).real),
    ],
)
def test_a_number_is_complex_if_the_conditions_suffice(equation, conditions, wanted):
    found = ldnn_cli.solve(case(equation, conditions=conditions, solve_for=["k"])).parameters["k"]
    assert (found, type(found)) == (pytest.approx(wanted, rel=1e-12), type(wanted))


def test_both_parts_reach_every_output(ldnn):
    typed = ("-e", "y'(x) = k*y", "-c", "y(0) = 1", "--set", "k=2j", "--at", "1")
    result = json.loads(
        ldnn("solve", *typed, "--json", "--save", "m.ldnn", "-o", "y.csv", "--plot", "y.svg").out
    )
    value = complex(result["values"]["y"][0], result["imaginary"]["y"][0])
    assert value == pytest.approx(cmath.exp(2j), rel=1e-12)
    assert (result["parameters"], result["imaginary_parameters"]) == ({"k": 0}, {"k": 2})
    assert np.loadtxt("y.csv", delimiter=",", skiprows=1).tolist() == [1, value.real, value.imag]
    saved = ldnn_cli.load_solution("m.ldnn")
    assert (saved(1.0), saved.parameters) == (value, {"k": 2j})
    assert saved(1.0, derivative=1) == pytest.approx(2j * value)
    assert "Im y" in ldnn("eval", "m.ldnn").out
