import math

import numpy as np
import pytest
from scipy.special import j0

import ldnn_cli
from ldnn_cli.collocation.basis.legendre import basis, damping_nodes, without_the_last_stage
from tests.catalogue import case

COLD, HUMP = "u(0, t) = u(1, t) = 0", "u(x, 0) = sin(pi*x)"
SQUARE = {"x": [0, 1], "y": [0, 1]}
RIM = ["u(0, y) = u(1, y) = 0", "u(x, 0) = u(x, 1) = 0"]


def plane(equation, exact, *conditions, x=(0, 1), t=(0, 1), **keys):
    return case(equation, exact, {"x": x, "t": t}, conditions, **keys)


SOLVABLE = {
    "heat with memory": plane(
        "u_t = u_xx + (pi^2 - 1)*u + int(u(x, r), r, 0, t) - sin(pi*x)*(1 - exp(-t))",
        "sin(pi*x)*exp(-t)",
        HUMP,
        COLD,
    ),
    "a wave over many slabs": plane(
        "u_tt = u_xx", "sin(pi*x)*cos(pi*t)", HUMP, "u_t(x, 0) = 0", COLD, t=(0, 12)
    ),
    "a derivative under a singular kernel": plane(
        "u_t = int(u_xx(x, r)/sqrt(pi*(t - r)), r, 0, t)",
        "sin(pi*x)*mittag_leffler(1.5, -pi^2*t^1.5)",
        HUMP,
        COLD,
        tolerance=1e-7,
    ),
    "subdiffusion": plane(
        "caputo(u, 0.5, t) = u_xx", "sin(pi*x)*erfcx(pi^2*sqrt(t))", HUMP, COLD, tolerance=1e-6
    ),
    "fractional in space": plane(
        "u_t = caputo(u, 1.5, x) - exp(-t)*(x^3 + 6/gamma(2.5)*x^1.5)",
        "x^3*exp(-t)",
        "u(x, 0) = x^3",
        "u(0, t) = 0",
        "u(1, t) = exp(-t)",
    ),
    "mixed": plane("u_xt = u", "exp(x + t)", "u(x, 0) = exp(x)", "u(0, t) = exp(t)"),
    "Neumann and Robin": plane(
        "u_t = u_xx", "cos(x)*exp(-t)", "u(x, 0) = cos(x)", "u_x(0, t) = 0", "u_x(1, t) + tan(1)*u(1, t) = 0"
    ),
    "age structure": case(
        "u_t + u_a = -u/2",
        "exp(t/2 - a)",
        {"a": [0, 2], "t": [0, 5]},
        ["u(a, 0) = exp(-a)", "u(0, t) = int(u(s, t), s, 0, 2)/(1 - exp(-2))"],
    ),
    "periodic": plane("u_t + u_x = 0", "sin(2*pi*(x - t))", "u(x, 0) = sin(2*pi*x)", "periodic"),
    "periodic in time": plane(
        "u_t = u_xx + sin(pi*x)*(pi^2*sin(2*pi*t) + 2*pi*cos(2*pi*t))",
        "sin(pi*x)*sin(2*pi*t)",
        "periodic in t",
        COLD,
    ),
    "from the end, backward": plane(
        "u_t + u_xx = int(u(x, r), r, t, 1) + sin(pi*x)*((2 - pi^2)*exp(t) - exp(1))",
        "sin(pi*x)*exp(t)",
        "u(x, 1) = exp(1)*sin(pi*x)",
        COLD,
    ),
    "time listed first": case(
        "u_t = u_xx",
        "sin(pi*x)*exp(-pi^2*t)",
        {"t": [0, 100], "x": [0, 1]},
        ["u(0, x) = sin(pi*x)", "u(t, 0) = u(t, 1) = 0"],
    ),
    "a front": plane(
        "u_t + u*u_x = u_xx/10",
        "0.5 - tanh((x - t/2)/0.4)/2",
        "u(x, 0) = 0.5 - tanh(x/0.4)/2",
        "u(-1, t) = 0.5 - tanh((-1 - t/2)/0.4)/2",
        "u(1, t) = 0.5 - tanh((1 - t/2)/0.4)/2",
        x=(-1, 1),
        tolerance=1e-7,
    ),
    "a system": plane(
        ["u_t = v_x", "v_t = u_x"],
        {"u": "sin(pi*x)*cos(pi*t)", "v": "cos(pi*x)*sin(pi*t)"},
        HUMP,
        "v(x, 0) = 0",
        COLD,
    ),
    "orders that differ": plane(
        ["u_t = -w_xx/100", "w = u_xx"],
        {"u": "sin(pi*x)*exp(-pi^4*t/100)", "w": "-pi^2*sin(pi*x)*exp(-pi^4*t/100)"},
        HUMP,
        COLD,
        "w(0, t) = w(1, t) = 0",
    ),
    "complex": plane("i*u_t = -u_xx", "sin(pi*x)*exp(-i*pi^2*t)", HUMP, COLD, t=(0, 0.3)),
    "elliptic": case(
        "u_xx + u_yy = 0",
        "exp(x)*sin(y)",
        SQUARE,
        ["u(0, y) = sin(y)", "u(1, y) = exp(1)*sin(y)", "u(x, 0) = 0", "u_y(x, 1) = exp(x)*cos(1)"],
    ),
    "to a steady state": plane(
        "u_t = u_xx + pi^2*sin(pi*x)", "sin(pi*x)*(1 - exp(-pi^2*t))", "u(x, 0) = 0", COLD, t=(0, math.inf)
    ),
    "a pulse long after it has settled": plane(
        "u_t = u_xx + exp(-(t - 500)^2)",
        "1 + sqrt(pi)/2*erfc(500 - t)",
        "u(x, 0) = 1",
        "u_x(0, t) = u_x(1, t) = 0",
        t=(0, math.inf),
        tolerance=1e-6,
    ),
    "a half-line in space": plane(
        "u_t = u_xx",
        "exp(t - x)",
        "u(x, 0) = exp(-x)",
        "u(0, t) = exp(t)",
        "u(inf, t) = 0",
        x=(0, math.inf),
        tolerance=1e-7,
    ),
    "a strip": case(
        "u_xx + u_yy = 0",
        "exp(-pi*x)*sin(pi*y)",
        {"y": [0, 1], "x": [0, math.inf]},
        ["u(y, 0) = sin(pi*y)", "u(y, inf) = 0", "u(0, x) = u(1, x) = 0"],
        1e-7,
    ),
    "a root along an edge": plane(
        "u(x, t) = 1 + x - int(u(x, r)/sqrt(pi*(t - r)), r, 0, t)", "(1 + x)*erfcx(sqrt(t))"
    ),
    "births from all ages": plane(
        "u_t + u_x = -u",
        "exp(t - 2*x)",
        "u(x, 0) = exp(-2*x)",
        "u(0, t) = 2*int(u(s, t), s, 0, inf)",
        x=(0, math.inf),
    ),
    "growth in a narrow zone": plane(
        "u_t = 12*exp(-((x - 0.37)/0.01)^2)*(u - 1)",
        "1 + 1e-5*exp(12*t*exp(-((x - 0.37)/0.01)^2))",
        "u(x, 0) = 1 + 1e-5",
        tolerance=1e-3,
    ),
    "a narrow start": plane(
        "u_t = u_xx/1000",
        "1 + exp(-(x - 0.4)^2/(1e-3 + t/250))/sqrt(1 + 4*t)",
        "u(x, 0) = 1 + exp(-(x - 0.4)^2/1e-3)",
        "u(0, t) = u(1, t) = 1",
        tolerance=1e-5,
    ),
}


@pytest.mark.parametrize("name", SOLVABLE)
def test_the_estimate_covers_the_error(name):
    result = ldnn_cli.solve(SOLVABLE[name]).result
    assert result.relative_error <= max(result.error_estimate, 1e-14)
    assert not result.warnings


def test_a_double_volterra_equation_is_marched_on_its_past():
    source = plane(
        "u(x, t) = 1 - int(int(u(s, r), r, 0, t), s, 0, x)", None, t=(0, 400), x=(0, 0.5), tolerance=1e-7
    )
    solution = ldnn_cli.solve({**source, "breakpoints": {"t": [30, 100]}})
    points = np.random.default_rng(0).random((200, 2)) * [0.5, 400]
    assert len(solution.mesh[1]) >= 3
    assert (
        np.abs(solution(points) - j0(2 * np.sqrt(points.prod(axis=1)))).max()
        <= solution.error_estimate + 1e-14
    )


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        (plane("u_t = -u_xx", None, HUMP, COLD), "unstable"),
        (plane("u_t = -u_xx/1e4", None, HUMP, COLD), "unstable"),
        (plane("u_t + u_x = 0", None, "u(x, 0) = sin(x)", "u(1, t) = sin(1 - t)"), "unstable"),
        (plane("u_xx + u_tt = 0", None, HUMP, "u_t(x, 0) = 0", COLD), "unstable"),
        (
            plane("u_t = u_xx + 60*(u - 1)", None, "u(x, 0) = 1 + 1e-20", "u_x(0, t) = u_x(1, t) = 0"),
            "conditioning",
        ),
        (plane("u_t + u_x = 0", None, "u(x, 0) = 0", "u(0, t) = 1"), "size"),
        (plane("u_tt = u_xx", None, HUMP, "u(x, 0.7) = 0", COLD, t=(0, 0.7)), "singular"),
        (case("u_xx + u_yy + 2*pi^2*u = 1", None, SQUARE, RIM), "singular"),
    ],
)
def test_what_cannot_be_had_is_not_claimed(source, cause):
    assert ldnn_cli.solve(source, strict=False).result.cause == cause


RING = (0, 2 * math.pi)
SEEDS = {
    "a kernel": plane(
        "u_t = -u + 20*int(cos(20*(x - s))*u(s, t), s, 0, 2*pi)/pi",
        None,
        "u(x, 0) = 1 + 1e-8*cos(20*x)",
        x=RING,
    ),
    "a band of short waves": plane(
        ["u_t = -w_xx/1e5 - w/25 - u", "w = u_xx"], None, "u(x, 0) = 1 + 1e-13*cos(45*x)", "periodic", x=RING
    ),
    "pumping": plane(
        "u_tt = u_xx*(1 + 0.4*cos(40*t))",
        None,
        "u(x, 0) = 1 + 1e-9*cos(20*x)",
        "u_t(x, 0) = 0",
        "periodic",
        x=RING,
        t=(0, 8),
    ),
}


@pytest.mark.parametrize("name", SEEDS)
def test_a_faint_seed_that_grows_is_not_passed_over(name):
    """On the first pieces each is below the tolerance, and the level solution looks right."""
    solution = ldnn_cli.solve(SEEDS[name], strict=False, tolerance=1e-6, adapt=False)
    assert (solution.status, solution.result.cause) == ("failed", "unresolved")


def test_data_that_disagree_at_a_corner_give_an_estimate_for_later_times():
    source = plane("u_t = u_xx", None, "u(x, 2000) = 1", "u(0, t) = 0", "u_x(1, t) = 0", t=(2000, 2001))
    solution = ldnn_cli.solve(source, strict=False)
    assert (solution.status, solution.result.cause) == ("inaccurate", "discord")
    assert solution.error_estimate > 0.5
    assert [warning.split(", by")[0] for warning in solution.result.warnings] == [
        "The data disagree at the corner x = 0, t = 2000"
    ]
    x, t = np.meshgrid(np.linspace(0, 1, 51), np.geomspace(0.01, 1, 20))
    k = (np.arange(200)[:, None, None] + 0.5) * np.pi
    error = np.abs(
        solution(np.stack([x, 2000 + t], axis=-1)) - (2 / k * np.sin(k * x) * np.exp(-k * k * t)).sum(axis=0)
    )
    assert "For t >= 2000.01 the estimate is" in solution.message
    assert error.max() < float(solution.message.split()[-1].rstrip(".")) < 1e-5


def test_numbers_and_eigenvalues():
    rate = plane(
        "u_t = k*u_xx", None, HUMP, COLD, "u(0.5, 1) = exp(-pi^2/5)", solve_for=["k"], parameters={"k": 0.1}
    )
    drum = case("-u_xx - u_yy = k*u", None, SQUARE, RIM, solve_for=["k"])
    assert ldnn_cli.solve(rate).parameters["k"] == pytest.approx(0.2, rel=1e-10)
    assert ldnn_cli.solve(drum).parameters["k"] == pytest.approx(2 * math.pi**2, rel=1e-10)


def test_a_turned_network_is_saved_and_differentiated(tmp_path):
    ldnn_cli.solve(SOLVABLE["from the end, backward"]).save(tmp_path / "u.ldnn")
    solution = ldnn_cli.load_solution(tmp_path / "u.ldnn")
    wanted = math.pi * math.cos(0.3 * math.pi) * math.exp(0.2)
    assert solution([[0.3, 0.2]], derivative=(1, 1)) == pytest.approx([wanted], rel=1e-8)
    with pytest.raises(ldnn_cli.ProblemError, match="a pair of orders"):
        solution([[0.3, 0.2]], derivative=1)


@pytest.mark.parametrize("terms", [6, 13, 31])
def test_no_wave_grows_from_slab_to_slab(terms):
    nodes, start, end = damping_nodes(terms - 2), np.array([-1.0]), np.array([1.0])
    for frequency in np.geomspace(0.1, 1e5, 200):
        rows = basis(nodes, terms, 2) + frequency**2 * basis(nodes, terms) @ without_the_last_stage(terms)
        series = np.linalg.inv(np.vstack([basis(start, terms), basis(start, terms, 1), rows]))[:, :2]
        handed_on = np.vstack([basis(end, terms), basis(end, terms, 1)]) @ series
        assert np.abs(np.linalg.eigvals(handed_on)).max() < 1 + 1e-9


def test_the_plot_has_a_map_and_profiles(ldnn, tmp_path):
    assert ldnn("solve", "heat-memory", "--plot", tmp_path / "u.svg").status == 0
    drawn = (tmp_path / "u.svg").read_text()
    assert all(words in drawn for words in ("Profiles", "t = 0.5", "residual"))


def test_a_wave_under_a_double_integral_is_widened_and_not_cut_across():
    equation = "u(x, t) = 1 - 200*int(int(u(s, r), s, 0, x), r, 0, t)"
    solution = ldnn_cli.solve({"domain": {"x": [0, 1], "t": [0, 1]}, "equation": equation})
    assert len(solution.mesh[0]) == 1
    assert solution([[1, 1]]) == pytest.approx(j0(2 * 200**0.5), abs=1e-10)


def test_a_half_strip_with_periodic_sides():
    conditions = ["u(0, y) = cos(y)", "u(inf, y) = 0", "periodic in y"]
    source = {"domain": {"x": [0, "inf"], "y": [0, "2*pi"]}, "equation": "u_xx + u_yy = 0"}
    solution = ldnn_cli.solve({**source, "conditions": conditions}, tolerance=1e-7)
    assert solution([[1.0, 2.0]]) == pytest.approx(np.exp(-1) * np.cos(2), abs=1e-7)
