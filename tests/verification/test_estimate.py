from fractions import Fraction

import numpy as np
import pytest

import ldnn_cli
from benchmarks.hostile import FAMILIES
from benchmarks.manufactured import KINDS
from benchmarks.reliability import trial
from tests.catalogue import case


@pytest.mark.parametrize("seed", range(2 * len(FAMILIES)))
def test_manufactured_problems(seed):
    outcome = trial(seed)
    if outcome.kind in KINDS:  # a hostile problem may be beyond floats, or have no solution
        assert outcome.converged
    assert not outcome.false_claim


def test_errors_fall_geometrically_with_the_width():
    source = case("y(x) = 1 - int(y(s)**2, s, 0, x)", "1/(1 + x)")
    runs = [
        ldnn_cli.solve(source, strict=False, adapt=False, layers=[1, width, 8, 1]) for width in (4, 8, 12)
    ]
    errors = np.array([run.result.relative_error for run in runs])
    # The pole at -1 gives the rate 3 + sqrt(8) for each degree.
    np.testing.assert_allclose((errors[:-1] / errors[1:]) ** 0.25, 3 + np.sqrt(8), rtol=0.15)
    assert all(
        run.status == "inaccurate" and 1 < run.error_estimate / run.result.relative_error < 5 for run in runs
    )


def test_the_estimate_counts_the_rounding_of_a_moved_argument():
    source = case(["u(x) = exp(-((x - 0.77)/3e-5)**2)", "v(x) = u(x/2.81)"], domain=(0, 2.5), tolerance=1e-6)
    solution, points = ldnn_cli.solve(source), 0.77 * 2.81 + np.linspace(-2e-4, 2e-4, 41)
    wanted = [
        np.exp(-(float((Fraction(x) / Fraction(2.81) - Fraction(0.77)) / Fraction(3e-5)) ** 2))
        for x in points
    ]
    assert np.abs(solution(points)[:, 1] - wanted).max() < solution.error_estimate
