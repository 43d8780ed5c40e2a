import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from ldnn_cli import load
from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.enclosure.ranges import Ranges
from ldnn_cli.collocation.enclosure.scan import Scan
from ldnn_cli.collocation.enclosure.stretches import halve, lengths, place_nodes, whole_stretches
from ldnn_cli.collocation.estimate.off_grid import leaf_points
from ldnn_cli.collocation.operators.lowering import lower
from ldnn_cli.collocation.operators.sampler import bare_sampler
from ldnn_cli.expression.calculus import bind
from ldnn_cli.expression.numeric import evaluate
from ldnn_cli.expression.parser import parse_expression
from ldnn_cli.expression.scope import Scope

SAMPLER = bare_sampler(lower(load("exp1")))


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


def tree(text):
    return bind(parse_expression(text, Scope(("x",))), {})


def side(low, high):
    return whole_stretches(
        np.zeros(1, int), Anchored(np.array([float(low)])), Anchored(np.array([float(high)]))
    )


def scanned(text, end):
    scan = Scan(SAMPLER, {"x": side(0, end)}, {"x": 0.055})
    scan.search(tree(text))
    return scan, leaf_points(scan.leaves()[0])[0][0].total()


formulas = st.recursive(
    st.sampled_from(["x", "x", "2", "0.3", "(1 - x)"]),
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*/"), inner),
        st.builds(
            "{}({})".format, st.sampled_from(["sin", "exp", "abs", "sqrt", "tanh", "sign", "log"]), inner
        ),
        st.builds("where({} < {}, {}, x)".format, inner, inner, inner),
        st.builds("max({}, {})".format, inner, inner),
    ),
    max_leaves=8,
)


@example("1/(1 + (1 + x)/(2 + x))", 0.0, 1.0)
@given(formulas, st.floats(-2, 2), st.floats(1e-4, 3))
def test_a_narrowed_range_holds_every_value(text, start, length):
    low, high = Ranges(SAMPLER, {"x": side(start, start + length)}, {}).narrowed(tree(f"x + {text}"))
    values = evaluate(tree(f"x + {text}"), {"x": start + length * np.linspace(0.001, 0.999, 300)})
    values = values[np.abs(values) < 1e8]
    slack = 1e-7 * (1 + np.abs(values))
    assert np.all((values >= low - slack) & (values <= high + slack))


def test_the_mean_value_form_sees_a_square_multiplied_out():
    ranges = Ranges(SAMPLER, {"x": side(0.36, 0.38)}, {})
    square = tree("x**2 - 0.74*x + 0.1369")
    assert ranges.narrowed(square).width < 1e-3 < 1e-2 < ranges.plain(square).width


@pytest.mark.parametrize(
    "text",
    [
        "exp(x)*sin(3*x) + 1/(1 + x**2)",
        "sqrt(x) + x*log(x)",
        "int(cos(s)/sqrt(x - s), s, 0, x)",
        "int(abs(x - s), s, 0, 1)",
    ],
)
def test_what_hides_nothing_needs_no_off_grid_point(text):
    assert not len(scanned(text, 1)[1])


@pytest.mark.parametrize(
    ("text", "end", "centre", "width"),
    [
        ("x**4*exp(-x)", 1e30, 4, 2),
        ("exp(-1000*log(x/5e4)**2)", 1e30, 5e4, 1.5e3),
        ("x + 1e-9*exp(-1e10*(x - 0.37)**2)", 1, 0.37, 1e-5),
        ("exp(-1e6*(x**2 - 0.74*x + 0.1369))", 1, 0.37, 1e-3),
        ("10*x + tanh(1e7*(x - 0.3)) - tanh(1e7*(x - 0.30001))", 1, 0.300005, 5e-6),
        ("exp(-30*tanh(3000*(x - 0.4))**2)", 1, 0.4, 1e-4),
        ("int(exp(-1e8*((x - 0.3)**2 + (s - x - 0.2)**2)), s, 0, 1)", 1, 0.3, 1e-4),
        ("int(exp(-1e8*(x - s)**2)*exp(-1e8*(x + s - 0.7)**2), s, 0, 1)", 1, 0.35, 1e-4),
        ("int(where((x - 0.3)**2 + (s - 0.6)**2 < 1e-8, 1, 0), s, 0, 1)", 1, 0.3, 1e-4),
        ("int((s - 0.6)*exp(-1e8*(s - 0.6)**2), s, 0, x)", 1, 0.6, 1e-4),
    ],
)
def test_an_off_grid_point_lands_on_the_feature(text, end, centre, width):
    scan, points = scanned(text, end)
    assert np.abs(points - centre).min() < width
    assert len(points) < 1500
    assert not scan.exhausted.any()


def test_endless_detail_exhausts_the_budget():
    assert scanned("sin(1e9*x)", 1)[0].exhausted.all()


def test_halves_tile_a_stretch_and_keep_their_digits():
    stretches = side(0, 1)
    for _ in range(45):
        first, second = halve(stretches)
        assert lengths(first) + lengths(second) == pytest.approx(lengths(stretches), rel=1e-12)
        both = np.concatenate([first, second])
        ends = place_nodes(both, np.array([-1.0, 1.0]))[0].beyond(Anchored(0.37))
        stretches = both[np.sign(ends).prod(axis=1) <= 0][:1]
    steps = np.diff(place_nodes(stretches, np.linspace(-1, 1, 5))[0].beyond(Anchored(0.37)))
    np.testing.assert_allclose(np.abs(steps), lengths(stretches)[0] / 4, rtol=1e-11)
