import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpmath import iv

from ldnn_cli.expression.intervals import Interval, enclose
from ldnn_cli.expression.numeric import numpy_function
from ldnn_cli.expression.tree import COMPARISONS
from tests.expression.test_functions import PRIMITIVES

ends = st.floats(-30, 30).map(lambda value: round(value, 6))
intervals = st.tuples(ends, ends).map(sorted)
short = st.tuples(ends, st.floats(0, 2)).map(lambda pair: [pair[0], pair[0] + pair[1]])
positive = intervals.map(lambda pair: sorted(abs(end) + 1e-3 for end in pair))


def ours(name, *args):
    with np.errstate(all="ignore"):
        found = enclose(
            name, *(Interval(*np.array(arg)[:, None]) if np.ndim(arg) else Interval(arg, arg) for arg in args)
        )
    return [float(np.ravel(end)[0]) for end in found]


def agree(found, wanted):
    assert found == pytest.approx([float(wanted.a), float(wanted.b)], rel=1e-13, abs=1e-15)


@given(intervals, intervals)
def test_arithmetic_matches_mpmath(a, b):
    agree(ours("+", a, b), iv.mpf(a) + iv.mpf(b))
    agree(ours("*", a, b), iv.mpf(a) * iv.mpf(b))
    agree(ours("neg", a), -iv.mpf(a))
    if b[0] * b[1] > 0:
        agree(ours("/", a, b), iv.mpf(a) / iv.mpf(b))


@given(st.one_of(intervals, short), st.integers(1, 7))
def test_functions_on_the_whole_line_match_mpmath(u, power):
    for name in ("exp", "sin", "cos"):
        agree(ours(name, u), getattr(iv, name)(iv.mpf(u)))
    agree(ours("abs", u), abs(iv.mpf(u)))
    agree(ours("**", u, float(power)), iv.mpf(u) ** power)


@given(positive, intervals)
def test_functions_of_positive_numbers_match_mpmath(u, power):
    for name in ("log", "sqrt"):
        agree(ours(name, u), getattr(iv, name)(iv.mpf(u)))
    agree(ours("**", u, power), iv.mpf(u) ** iv.mpf(power))
    agree(ours("**", u, -0.5), iv.mpf(u) ** -0.5)


def holds_its_samples(name, *args):
    low, high = ours(name, *args)
    grids = np.meshgrid(*(np.linspace(*arg, 401 // len(args) ** 3) if np.ndim(arg) else arg for arg in args))
    with np.errstate(all="ignore"):
        values = numpy_function(name)(*grids)
    values = values[np.isfinite(values)]
    slack = 1e-13 * np.abs(values) + 1e-15
    assert np.all((values >= low - slack) & (values <= high + slack)), (name, args)


@given(st.one_of(intervals, short, short.map(lambda pair: [end / 10 for end in pair])))
def test_every_function_stays_inside_its_enclosure(u):
    for name, args in PRIMITIVES:
        holds_its_samples(name, *map(float, args[:-1]), u)
    for order in (0.0, 1.0, 2.0):
        holds_its_samples("polygamma", order, u)
    for power in (-3.0, -2.0, -0.5, 1.5):
        holds_its_samples("**", u, power)


@given(intervals, intervals, intervals)
def test_every_operator_stays_inside_its_enclosure(a, b, c):
    for name in (*COMPARISONS, "min", "max", "/", "**"):
        holds_its_samples(name, a, b)
    holds_its_samples("where", a, b, c)


def test_only_what_is_nowhere_defined_is_undefined():
    assert ours("sqrt", [-1, 4]) == [0, 2]
    assert np.isnan(ours("log", [-2, -1])).all()
    assert ours("*", [0, 0], [1, np.inf]) == [0, 0]
    assert ours("/", [1, 1], [0, 2]) == [0.5, np.inf]


@pytest.mark.parametrize("u", [-0.3, -7.6, -1e12 + 0.25])
@pytest.mark.parametrize("order", [1, 2])
def test_polygamma_far_to_the_left(order, u):
    with mpmath.workdps(40):
        cotangent = mpmath.diff(lambda z: mpmath.cot(mpmath.pi * z), mpmath.mpf(u) % 1, order)
        wanted = (-1) ** order * mpmath.polygamma(order, 1 - mpmath.mpf(u)) - mpmath.pi * cotangent
    assert numpy_function("polygamma")(order, u) == pytest.approx(float(wanted), rel=1e-12)
