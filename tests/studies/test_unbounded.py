import json
import math

import numpy as np
import pytest

import ldnn_cli
from ldnn_cli.collocation.operators.lowering import lower
from ldnn_cli.studies.singular_weights.exponents import Probe
from tests.catalogue import case

ARC, CAUCHY = (-1, 1), "pv(y(s)/(s - x), s, -1, 1)"
HILBERT = "pv(y(s)*cot((s - x)/2), s, 0, 2*pi)/(2*pi)"

SOLVABLE = {
    "Abel's with a constant": case("int(y(s)/sqrt(x - s), s, 0, x) = 1", "1/(pi*sqrt(x))"),
    "an odd exponent": case("int(y(s)*(x - s)^-0.37171, s, 0, x) = 1", "sin(0.37171*pi)/pi*x^-0.62829"),
    "from the right": case("int(y(s)/sqrt(s - x), s, x, 1) = 1", "1/(pi*sqrt(1 - x))"),
    "a faint power": case("int(y(s), s, 0, x) = 2e-7*sqrt(x) + x", "1e-7/sqrt(x) + 1"),
    "a fainter power": case("int(y(s), s, 0, x) = x + 1e-12*sqrt(x)", "5e-13/sqrt(x) + 1"),
    "a step in the data": case(
        "int(y(s)/sqrt(x - s), s, 0, x) = pi*(x < 1)", "1/sqrt(x) - where(x > 1, 1/sqrt(x - 1), 0)", (0, 2)
    ),
    "the second kind": case("y(x) = 1/sqrt(x) - 2*sqrt(x) + int(y(s), s, 0, x)", "1/sqrt(x)"),
    "a vanishing coefficient": case("sqrt(x)*y(x) = 1 + int(y(s), s, 0, 1)/4", "2/sqrt(x)"),
    "nonlinear": case("int(y(s)^2/sqrt(x - s), s, 0, x) = pi", "x^-0.25", initial_guess=1),
    "a system": case(
        ["v(x) = 2*u(x)", "int(u(s)/sqrt(x - s), s, 0, x) = pi"], {"u": "x^-0.5", "v": "2*x^-0.5"}
    ),
    "a power kernel": case("int(y(s)/sqrt(|x - s|), s, -1, 1) = pi*sqrt(2)", "(1 - x^2)^-0.25", ARC),
    "a strip that is bounded": case(
        "int(log(|x - s|)*y(s), s, -1, 1) = pi/2*(x^2 - 1/2 - log(2))", "sqrt(1 - x^2)", ARC
    ),
    "a crack": case(f"{CAUCHY} = pi", "x/sqrt(1 - x^2)", ARC, ["int(y(s), s, -1, 1) = 0"]),
    "a pole in the second kind": case(
        f"y(x) + {CAUCHY}/pi = sqrt(2)", "((1 + x)/(1 - x))^0.25", ARC, ["y(-1) = 0"]
    ),
    "a pole with a smooth solution": case(f"{CAUCHY} = 2 + x*log((1 - x)/(1 + x))", "x", ARC, ["y(1) = 1"]),
    "a pole that fades at the ends": case(
        "y(x) + pv(sqrt(1 - s^2)*y(s)/(s - x), s, -1, 1) = 1 - pi*x", "1", ARC
    ),
    "a pole that grows at the ends": case(
        "pv(y(s)/(sqrt(1 - s^2)*(s - x)), s, -1, 1) = pi", "x", ARC, ["y(0) = 0"]
    ),
    "half of a symmetric crack": case(
        "pv(y(s)/((s - x)*(s + x)), s, 0, 1) = -pi/2", "sqrt(1 - x^2)", (0, 1), ["y(1) = 0"], 1e-8
    ),
    "a pole on the slope": case(
        "pv(y'(s)/(s - x), s, -1, 1) = -pi", "sqrt(1 - x^2)", ARC, ["y(-1) = y(1) = 0"]
    ),
    "a pole below the slope": case(f"y'(x) + {CAUCHY} = 3 + x*log((1 - x)/(1 + x))", "x", ARC, ["y(0) = 0"]),
    "a complex pole": case(f"i*{CAUCHY} = pi", "i*sqrt((1 - x)/(1 + x))", ARC, ["y(1) = 0"]),
    "a periodic pole": case(f"y(x) + {HILBERT} = cos(x) - sin(x)", "cos(x)", (0, "2*pi")),
    "a fixed pole": case("y(x) = exp(x) + x*(pv(y(s)/s, s, -1, 1) - Ei(1) + Ei(-1))", "exp(x)", ARC),
    "a pole that cancels": case("y(x) = x^2 - x/2 + x*int((y(s) - y(1))/(s - 1), s, 0, 2)/8", "x^2", (0, 2)),
    "LaTeX": case(
        r"\text{p.v.}\int_{-1}^{1} \frac{y(s)}{s-x} ds = \pi", "-sqrt((1 - x)/(1 + x))", ARC, ["y(1) = 0"]
    ),
    "Abel inversion": case("int(2*r*y(r)/sqrt(r^2 - x^2), r, x, 1) = pi/2*(1 - x^2)", "sqrt(1 - x^2)"),
    "a tail": case("int(y(s), s, x, inf) = 1/x", "1/x^2", (1, "inf"), tolerance=1e-8),
}


@pytest.mark.parametrize("name", SOLVABLE)
def test_within_the_estimate(name):
    solution = ldnn_cli.solve(SOLVABLE[name])
    assert solution.result.relative_error <= max(2 * solution.error_estimate, 1e-14)


def test_no_value_at_the_point_and_all_digits_beside_it(ldnn):
    typed = ("-e", "int(y(s)/sqrt(x - s), s, 0, x) = pi", "--at", "0,1e-300,1", "--json")
    result = json.loads(ldnn("solve", *typed, "--save", "m.ldnn", "--plot", "m.svg").out)
    assert result["values"]["y"] == [None, pytest.approx(1e150, rel=1e-12), pytest.approx(1, rel=1e-12)]
    assert "unbounded at x = 0, like the power -0.5" in result["warnings"][0]
    saved = ldnn_cli.load_solution("m.ldnn")
    assert saved([1e-300, 1]).tolist() == result["values"]["y"][1:]
    assert saved(0.25, derivative=1) == pytest.approx(-4)
    assert (saved.residuals(np.array([[0.5]])) < 1e-12, saved.largest) == (True, math.inf)


def test_an_edge_crack_needs_no_condition():
    """Its stress intensity factor is a classical figure."""
    kernel = "1/(s - x) - 1/(s + x) + 6*x/(s + x)^2 - 4*x^2/(s + x)^3"
    solution, gap = ldnn_cli.solve(case(f"pv(({kernel})*y(s), s, 0, 1) = pi", tolerance=1e-6)), 2.0**-40
    assert solution(1 - gap) * math.sqrt(2 * gap) == pytest.approx(1.1215222552, rel=1e-6)


def test_the_unknown_at_x_under_the_integral():
    solution = ldnn_cli.solve("auction")
    assert solution(1e-20) == pytest.approx(math.pi / 4 * 1e-40, rel=1e-6)
    s = (np.arange(20000) + 0.5) / 20000
    assert np.mean(0.5 * solution(s) / (solution(s) + solution(0.5)) ** 2) == pytest.approx(1, rel=1e-7)


def test_a_tighter_tolerance_is_no_worse():
    runs = [ldnn_cli.solve(SOLVABLE["Abel inversion"], strict=False, tolerance=own) for own in (1e-10, 1e-15)]
    assert [(run.status, run.result.cause) for run in runs] == [
        ("converged", None),
        ("inaccurate", "conditioning"),
    ]
    assert runs[1].error_estimate <= runs[0].error_estimate


@pytest.mark.parametrize(
    ("source", "said"),
    [
        (case(f"{CAUCHY} = pi", domain=ARC), "a condition is missing"),
        (case(f"{CAUCHY} = x", domain=ARC, conditions=["y(1) = y(-1) = 0"]), "solve_for"),
        (case("int(y(s)/(s - x), s, 0, 1) = 1", conditions=["y(1) = 0"]), r"write pv\("),
        (case(f"y(x) + i*{CAUCHY}/2 = 1", domain=ARC, conditions=["y(0) = 1"]), "oscillates"),
    ],
)
def test_conditions_that_do_not_suit(source, said):
    with pytest.raises(ldnn_cli.ProblemError, match=said):
        ldnn_cli.solve(source)


@pytest.mark.parametrize("integral", ["int(y(s)/(s - x)", "pv(y(s)/(s - x)^2", "pv(y(s)/abs(s - x)"])
def test_what_has_no_principal_value_diverges(integral):
    solution = ldnn_cli.solve(case(f"y(x) = 1 + {integral}, s, 0, 1)"), strict=False)
    assert (solution.result.cause, "pv(" in solution.message) == ("divergent", True)


def test_a_pole_on_a_half_line_warns_of_a_free_solution():
    """Any multiple of 1/sqrt(x) may be added to the bounded solution."""
    source = case("pv(y(s)/(s - x), s, 0, inf) = -pi/(1 + x)", "-sqrt(x)/(1 + x)", (0, "inf"))
    solution = ldnn_cli.solve(source, tolerance=1e-3)
    assert solution.status == "converged"
    assert solution.result.relative_error < 1e-3
    assert "one of many" in solution.result.warnings[0]


def test_a_choice_of_weights_that_is_cut_short_is_not_blamed_on_the_one_before(counter_clock):
    """The first choice ends as singular, and the second would converge."""
    source = case("pv(y(s)/(s - x), s, 0, inf) = -pi/(1 + x)", None, (0, "inf"))
    assert ldnn_cli.solve(source, strict=False, time_limit=5).result.cause == "time-limit"


def test_probing_for_powers_heeds_the_time_limit():
    lowered = lower(ldnn_cli.load(case("int(y(s)/sqrt(x - s), s, 0, x) = 1")))
    with np.errstate(all="ignore"):
        assert Probe(lowered, ("y",), 0.0, 1).forced(False)[0] == -0.5
        with pytest.raises(TimeoutError):
            Probe(lowered, ("y",), 0.0, 1, deadline=0.0).forced(False)
