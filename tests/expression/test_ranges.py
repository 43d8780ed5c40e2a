"""Every special function against mpmath, over the whole range of parameters that the manual promises."""

import itertools

import mpmath
import numpy as np
import pytest

from ldnn_cli import ProblemError, load
from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.formulas import values_of
from tests.expression.test_functions import DEFINED, TABLE, real, reference, tree, written

POSITIVE = (1e-12, 1e-4, 0.03, 0.4, 0.9, 1.3, 4.5, 17.0, 60.5, 170.2, 650.0)
EITHER = (*POSITIVE, *(-u for u in POSITIVE if u != 17), 0.0)
MITTAG_LEFFLER = (-1e6, -170.2, -17.0, -4.5, -1.3, -0.9, -1e-4, 0.0, 1e-6, 0.9, 1.3, 4.5, 17.0)
WITHIN_ONE = (1e-12, 1e-3, 0.3, 0.5, 0.77, 1 - 1e-9)
SHAPES = (1e-3, 0.5, 1, 7.5, 170, 1000)
DEGREES = (0, 1, 17, 100)


def mittag_leffler(a, b, u):
    """The power series with enough digits for its cancellation, or far out the asymptotic series."""
    a, b, r = mpmath.mpf(a), mpmath.mpf(b), abs(u) ** (1 / mpmath.mpf(a))
    if r > 150 + 2 * abs(b):
        if a > 1 or u > 0 or (a == 1 and b == int(b) <= 1):
            return mpmath.inf if r > 700 else series(a, b, u, r)
        return -mpmath.fsum(u**-k * mpmath.rgamma(b - a * k) for k in range(1, int((60 + 2 * abs(b)) / a)))
    return series(a, b, u, r)


def series(a, b, u, r):
    with mpmath.workdps(40 + int(r)):
        return mpmath.fsum(u**k * mpmath.rgamma(a * k + b) for k in range(int((60 + abs(b) + 4 * r) / a)))


def incomplete(integral):
    return lambda phi, m: integral(phi, m) if m <= 1 or abs(phi) <= mpmath.asin(m**-0.5) else 1j


REFERENCES = {
    "mittag_leffler": mittag_leffler,
    "besseli": lambda n, u: mpmath.besseli(abs(n) if n == int(n) else n, u),
    "polygamma": lambda n, u: mpmath.psi(n, u),
    "ellipkinc": incomplete(mpmath.ellipf),
    "ellipeinc": incomplete(mpmath.ellipe),
    # mpmath's own loses its digits at high orders.
    "expint": lambda n, u: mpmath.exp(-u) * mpmath.hyperu(1, 2 - n, u),
}
# For each function, the values of each parameter and then those of the argument.
RANGES = {
    **{f"bessel{kind}": [(-200, -30.5, -3, -0.3, 0, 0.5, 2.7, 30, 1000), EITHER] for kind in "jyik"},
    "polygamma": [(0, 1, 6, 100), EITHER],
    "expint": [(-100, -3, 0, 1, 2, 49, 51, 200, 1000), POSITIVE],
    **{name: [SHAPES, POSITIVE] for name in ("gammainc", "gammaincc", "lowergamma", "uppergamma")},
    "beta": [(-2.5, *SHAPES), POSITIVE],
    "betainc": [SHAPES, SHAPES, WITHIN_ONE],
    **{name: [(-1e6, -2, 0, 0.5, 1 - 1e-9, 1.001, 4, 1e6), EITHER] for name in ("ellipkinc", "ellipeinc")},
    "mittag_leffler": [(0.1, 0.5, 0.9, 1, 1.5, 2), (-2, -0.7, 0.5, 1, 2, 7, 10, 100), MITTAG_LEFFLER],
    **{
        name: [DEGREES, (-3.1, -0.7, 0.03, 0.9, 12.5)]
        for name in DEFINED
        if TABLE[name].arguments == "n, u" and TABLE[name].roots
    },
    **{name: [DEGREES, (-0.4, 0.5, 30), (-0.7, 0.03, 0.9, 12.5)] for name in ("genlaguerre", "gegenbauer")},
    "jacobi": [DEGREES, (-0.9, 0.5, 30), (-0.9, 30), (-0.7, 0.03, 0.9, 12.5)],
    **{name: [EITHER] for name in DEFINED if TABLE[name].arguments == "u"},
}


def misses(name, parameters, points):
    """Return the points at which the error is more than a change of 1e-12 in value and argument explains."""
    amplitude_first = name in ("ellipkinc", "ellipeinc")
    args = (None, *parameters) if amplitude_first else (*parameters, None)
    function = REFERENCES.get(name) or reference(name)

    def wanted(u):
        try:
            return real(function(*(u if arg is None else arg for arg in args)))
        except (ValueError, ZeroDivisionError):  # at a pole
            return np.inf

    with mpmath.workdps(40):
        true, moved = (np.array([wanted(mpmath.mpf(u) * share) for u in points]) for share in (1, 1 + 1e-12))
    with np.errstate(all="ignore"):
        found = values_of(tree(written(name, args)), {"x": Anchored(np.array(points))}) + 0 * np.array(points)
        close = np.abs(found - true) <= 1e-12 * np.abs(true) + np.nan_to_num(np.abs(moved - true)) + 1e-290
    judged = ~np.isinf(true) & ~(np.abs(true) > 1e290)
    wrong = judged & ~close & ~(np.isnan(true) & ~np.isfinite(found))
    return [
        (parameters, u, each, right) for u, each, right in np.array([points, found, true]).T[wrong].tolist()
    ]


@pytest.mark.parametrize("name", RANGES)
def test_over_the_whole_range(name):
    *parameters, points = RANGES[name]
    assert [miss for each in itertools.product(*parameters) for miss in misses(name, each, points)] == []


def test_every_function_has_a_range():
    assert set(DEFINED) - set(RANGES) == {"mod"}


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("mittag_leffler(2.5, x)", "0 < a <= 2"),
        ("mittag_leffler(0.5, -3, x)", "b >= -2"),
        ("gammainc(-1, x)", "a > 0"),
        ("betainc(1, 0, x)", "b > 0"),
        ("expint(1001, x)", "n <= 1000"),
        ("expint(1.5, x)", "whole number"),
        ("jacobi(3, 0, -1, x)", "b > -1"),
    ],
)
def test_what_lies_outside_is_refused(text, said):
    with pytest.raises(ProblemError, match=said):
        load({"equation": f"y(x) = {text}"})
