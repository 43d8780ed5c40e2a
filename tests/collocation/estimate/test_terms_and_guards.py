"""Each term and guard of the estimate has a problem here on which the estimate is wrong without it."""

import logging
import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ldnn_cli
from ldnn_cli.collocation.basis.approximation import LegendreSeries, Space
from ldnn_cli.collocation.basis.legendre import gauss, projection
from ldnn_cli.collocation.estimate.estimate import GUARDS, TERMS, estimate_error
from ldnn_cli.collocation.newton.window import Window
from ldnn_cli.collocation.operators.lowering import lower
from ldnn_cli.collocation.operators.sampler import bare_sampler
from tests.catalogue import case
from tests.conftest import run_process


def solved(source, **settings):
    """Return a function that gives the estimate of a whole solve, and its true error.

    A problem without an exact solution has no solution at all, so its error is infinite.
    """

    def outcome():
        result = ldnn_cli.solve(source, strict=False, method="spectral", **settings).result
        assert result.cause != "time-limit"
        error = result.relative_error if source["exact"] else math.inf
        return math.inf if result.error_estimate is None else result.error_estimate, error

    return outcome


def given(source, function, error, width=8):
    """Do the same for the interpolant of a function on [0, 1], whose absolute error is known.

    The error is a number, or a function of the interpolant's value at 1.
    """

    def outcome():
        problem = ldnn_cli.load(source)
        lowered, space = lower(problem), Space(variables=1, width=width, unknowns=1)
        coefficients = projection(width) @ function((gauss(width)[0] + 1) / 2)
        series = LegendreSeries(space, coefficients[None, None])
        with np.errstate(all="ignore"):  # as in a solve
            window = Window(bare_sampler(lowered).mesh, space)
            check = estimate_error(lowered, problem.settings, window, series)
        known = error(series.on_grid(np.array([1.0])).item()) if callable(error) else error
        return math.inf if check is None else check.error.max(), known

    return outcome


PEAK = "1 + exp(-((x - 0.37)/1e-4)**2)"
PUMPED = case(
    "u_tt = u_xx*(1 + 0.4*cos(40*t))",
    domain={"x": [0, 2 * math.pi], "t": [0, 8]},
    conditions=["u(x, 0) = 1 + 1e-9*cos(20*x)", "u_t(x, 0) = 0", "periodic"],
    tolerance=1e-6,
)


def pumped():
    """The amplitude of cos(20 x) obeys Mathieu's equation at its first resonance."""

    def mathieu(t, a):
        return [a[1], -400 * (1 + 0.4 * np.cos(40 * t)) * a[0]]

    amplitude = 1e-9 * solve_ivp(mathieu, (0, 8), [1, 0], rtol=1e-9, atol=1e-9).y[0, -1]
    solution = ldnn_cli.solve(PUMPED, strict=False, method="spectral", adapt=False)
    assert solution.result.cause != "time-limit"
    if not solution.converged:
        return math.inf, math.inf
    return solution.error_estimate, abs(solution([[0.0, 8.0]]).item() - 1 - amplitude)


CASES = {
    "Newton correction": solved(
        case("y(x) = 1 - int(y(s)**2, s, 0, x)", "1/(1 + x)"), adapt=False, layers=[1, 6, 8, 1]
    ),
    "off-grid residual": solved(case(f"y(x) = {PEAK}", PEAK)),
    # The solution is 1 + 1e-7, but in floats the equation is that of 1.
    "rounding": given(
        case("y(x) = (2**-30 + 1e-7*2**-30 + 1) - 1 + (1 - 2**-30)*int(y(s), s, 0, 1)"), np.ones_like, 1e-7
    ),
    # The interpolant is worst at 1, where the solution vanishes and the residual hardly shows it.
    "algebraic tail": given(
        case("int(y(s), s, 0, x) = (1 - (1 - x)**1.1)/1.1"), lambda x: (1 - x) ** 0.1, abs, width=16
    ),
    "parametric resonance": pumped,
    "no contraction": given(case("(y(x) - 1)**2 + 4e-12 = 0"), lambda x: 1 + 1e-6 + 0 * x, math.inf),
    "pole": solved(case("1/(y(x) - 1) = 5", "1.2", initial_guess="1 + 1e-13")),
    "unresolved modes": given(
        case("y' = 60*(y - 1) + 1e-13", conditions=["y(0) = 1"]), np.ones_like, 1e-13 * math.expm1(60) / 60
    ),
    # The solution is unbounded at 0, although it is within 1e-10 of 1 at every float.
    "singular edge": given(case("y(x) = 1 + 1e-13*log(x)"), np.ones_like, math.inf),
    "negative root": solved(case("y(x) = (x - 0.5)**2 - 1e-3 + int(sqrt(y(s)), s, 0, 1)/1e6")),
    "past extinction": solved(case("y' = -1e-3 - sqrt(y)", None, (0, 3), ["y(0) = 1"], 1e-4)),
}


@pytest.mark.parametrize("name", [*TERMS, *GUARDS])
def test_the_estimate_holds_with_it_and_fails_without(name, monkeypatch):
    estimate, error = CASES[name]()
    assert estimate == math.inf or error <= estimate

    for table, entries in (("TERMS", TERMS), ("GUARDS", GUARDS)):
        others = {key: entry for key, entry in entries.items() if key != name}
        monkeypatch.setattr(f"ldnn_cli.collocation.estimate.estimate.{table}", others)
    estimate, error = CASES[name]()
    assert estimate < error


def test_the_estimate_has_a_quadrature_rule_of_its_own():
    """With four nodes on a panel the error is that of the quadrature, which only a finer rule measures."""
    source = case("y(x) = 1 - x*sin(4)/4 + int(x*cos(4*s)*y(s), s, 0, 1)", "1")
    estimate, error = solved(source, quadrature=4, adapt=False)()
    assert 1e-13 < error <= estimate < 10 * error


def test_a_guard_that_fails_is_named(caplog):
    with caplog.at_level(logging.DEBUG, logger="ldnn_cli"):
        CASES["no contraction"]()
    assert caplog.messages[-1].endswith("guards that failed: no contraction")


def test_debug_prints_the_share_of_each_term():
    outcome = run_process("solve", "exp1", "--method", "spectral", "--json", "--debug")
    line = next(line for line in outcome.err.splitlines() if line.startswith("estimate"))
    shares = dict(part.rsplit(" ", 1) for part in line.split(": ")[1].split(";")[0].split(", "))
    assert list(shares) == list(TERMS)
    assert sum(int(share.rstrip("%")) for share in shares.values()) == pytest.approx(100, abs=2)
    assert outcome.out.startswith("{")
