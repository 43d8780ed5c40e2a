"""Long marches and large systems. The work is counted, and not timed."""

import numpy as np
import pytest
from scipy.special import ellipj, ellipk, j0

import ldnn_cli
from ldnn_cli.collocation.adaptivity import march
from ldnn_cli.collocation.basis.field import Field, interpolate
from ldnn_cli.collocation.basis.mesh import Axis
from ldnn_cli.collocation.enclosure import scan
from ldnn_cli.collocation.newton import gauss_newton
from ldnn_cli.collocation.operators import compiler, kernel_matrices
from ldnn_cli.collocation.operators.collocation import collocation_grids
from ldnn_cli.collocation.operators.discretisation import on_grids
from ldnn_cli.collocation.operators.lowering import lower
from ldnn_cli.collocation.operators.nodes import Checking
from ldnn_cli.collocation.operators.sampler import Sampler
from ldnn_cli.collocation.operators.system import System
from ldnn_cli.collocation.quadrature.rule import Fineness
from ldnn_cli.network.functions import as_tensor
from ldnn_cli.network.models import Interpolant, LegendreBasis
from ldnn_cli.network.residual import Residual
from tests.solver.test_solving_again import counted


def holds(solution, x, exact):
    error = np.abs(solution(x) - exact).max() / np.abs(exact).max()
    return solution.converged and error <= max(3 * solution.error_estimate, 1e-14)


def test_the_long_pendulum_needs_one_pass(monkeypatch):
    passes = counted(monkeypatch, march, "March")
    solution = ldnn_cli.solve({"domain": [0, 300], "equation": "y(x) = 2 - int((x - s)*sin(y(s)), s, 0, x)"})
    x, k = np.linspace(0, 300, 2000), np.sin(1.0)
    assert holds(solution, x, 2 * np.arcsin(k * ellipj(ellipk(k**2) - x, k**2)[0]))
    assert len(passes) == 1


def test_a_bessel_memory():
    """The convolution of J0 with itself is the sine."""
    source = {"domain": [0, 400], "equation": "y(x) = j0(x) + sin(x)/2 - int(j0(x - s)*y(s), s, 0, x)/2"}
    x = np.linspace(0, 400, 2000)
    assert holds(ldnn_cli.solve(source), x, j0(x))


def test_a_delay_across_edges_is_not_searched_to_the_last_bit(monkeypatch):
    rounds = counted(monkeypatch, scan, "find_unresolved_terms")
    equation = "y'(t) = 0.2*y(t - 14)/(1 + y(t - 14)^10) - 0.1*y(t)"
    solution = ldnn_cli.solve({"domain": [0, 300], "equation": equation, "history": 0.5})
    assert len(rounds) < 12 * solution.result.pieces


def test_an_argument_that_only_touches_the_start_passes_no_kink_on():
    a = "t*(1 - cos(2*pi*t))/2"
    equation = f"y'(t) = exp(-y) + (y'({a}) - 1/(3 + {a}))/5"
    solution = ldnn_cli.solve({"domain": [0, 8], "equation": equation, "conditions": "y(0) = log(3)"})
    t = np.linspace(0, 8, 200)
    assert holds(solution, t, np.log(3 + t))
    assert solution.result.pieces < 20


def test_a_runaway_is_named_long_before_it_overflows():
    source = {"domain": [0, 100], "equation": "y' = y*log(y)", "conditions": "y(0) = 2"}
    solution = ldnn_cli.solve(source, strict=False)
    assert solution.result.cause == "overflow"
    assert solution(5.0) == pytest.approx(2 ** np.exp(5), rel=1e-9)
    assert np.isnan(solution(6.5))  # It overflows at 6.93.


@pytest.mark.parametrize(
    ("end", "equation", "exact"), [(25, "y' = 2*x*y", np.exp(625.0)), (9000, "y' = y*(1 - y/1e80)", 1e80)]
)
def test_growth_that_floats_can_hold_is_no_runaway(end, equation, exact):
    solution = ldnn_cli.solve({"domain": [0, end], "equation": equation, "conditions": "y(0) = 1"})
    assert solution(end) == pytest.approx(exact, rel=1e-9)


def test_a_fast_wave_gets_its_mesh_at_once_and_one_factorisation(monkeypatch):
    sizes, step = [], gauss_newton.Linearised
    monkeypatch.setattr(gauss_newton, "Linearised", lambda *args: sizes.append(args[0].size) or step(*args))
    equation = "y(x) = sin(300*pi*x) + x - x/400*(5/6 - 1/(150*pi)) + x*int(y(s)^2, s, 0, 1)/400"
    solution = ldnn_cli.solve({"equation": equation})
    x = np.linspace(0, 1, 3000)
    assert holds(solution, x, np.sin(300 * np.pi * x) + x)
    assert sum(size > 1000 for size in sizes) == 1


LINEAR = [
    "y(x) = 1 + int(exp(9i*(x - s)^2)*y(s), s, 0, 1)",
    "y(x) = x + y(x)*int(abs(x - s)*y(s), s, 0, 1) - int(cos(x*s)*y(s), s, x/2, 1)",
]


@pytest.mark.parametrize("equation", LINEAR)
def test_kernel_matrices_give_what_the_nodes_give(monkeypatch, equation):
    lowered, mesh = lower(ldnn_cli.load({"equation": equation})), [Axis.of((k / 10, 0.0) for k in range(11))]
    rates = np.arange(1, 1 + len(lowered.unknowns))
    series = interpolate(lambda x: 2 + np.sin(7 * x[0].total()[:, None] * rates), mesh, 16)
    sampler, grids = (
        Sampler(lowered, Field(mesh, series), Fineness(20)),
        collocation_grids(lowered, mesh, 0, 16),
    )
    monkeypatch.setattr(kernel_matrices, "_kept", {})
    built = counted(monkeypatch, kernel_matrices, "_computed")
    with np.errstate(all="ignore"):
        by_matrices = System(sampler, grids, 0, checking=Checking()).derivatives(series)
        in_torch = Residual(on_grids(sampler, grids))(
            Interpolant(LegendreBasis(lowered, mesh, 16, "cpu"), as_tensor(series))
        )
        monkeypatch.setattr(compiler, "suits_matrices", lambda _: False)
        by_nodes = System(sampler, grids, 0, checking=Checking()).derivatives(series)
    assert len(built) == 2  # for all equations, and for the second network too
    for found in (by_matrices.residual, in_torch):
        np.testing.assert_allclose(found, by_nodes.residual, atol=1e-13)
    np.testing.assert_allclose(by_matrices.jacobian, by_nodes.jacobian, atol=1e-12)
    np.testing.assert_allclose(by_matrices.couplings.elsewhere, by_nodes.couplings.elsewhere, atol=1e-12)
    np.testing.assert_allclose(by_matrices.couplings.mass, by_nodes.couplings.mass, rtol=1e-3)
    assert (by_nodes.noise / 2 < by_matrices.noise).all()
    assert (by_matrices.noise < 3 * by_nodes.noise).all()


def test_thomas_and_fermi():
    source = {
        "domain": [0, "inf"],
        "equation": "y'' = y^1.5/sqrt(x)",
        "conditions": ["y(0) = 1", "y(inf) = 0"],
    }
    assert ldnn_cli.solve(source, tolerance=1e-8)(10.0) == pytest.approx(0.0243142929887, abs=1e-8)


def test_a_narrow_source_is_inverted_on_a_wide_domain():
    source = {"domain": [0, 10], "equation": "2*int(f(r)*r/sqrt(r^2 - y^2), r, y, 10) = exp(-(300*y)^2)"}
    r = np.linspace(0, 0.02, 100)
    assert holds(ldnn_cli.solve(source, tolerance=1e-7), r, 300 / np.sqrt(np.pi) * np.exp(-((300 * r) ** 2)))


def test_coagulation_on_a_half_line():
    equation = "u_t = int(u(x - s, t)*u(s, t), s, 0, x)/2 - u*int(u(s, t), s, 0, inf)"
    source = {
        "domain": {"x": [0, "inf"], "t": [0, 1]},
        "equation": equation,
        "conditions": "u(x, 0) = exp(-x)",
    }
    x = np.linspace(0, 20, 50)
    solution = ldnn_cli.solve(source, tolerance=1e-6)
    np.testing.assert_allclose(
        solution(np.column_stack([x, np.ones(50)])), np.exp(-x / 1.5) / 1.5**2, atol=1e-6
    )


@pytest.mark.parametrize("coupling", [0.5, 1.5])
def test_numbers_that_are_zero_at_the_edge_of_a_root(coupling):
    field = f"tanh((sqrt(q)*z + {coupling}*m)/2)"
    equations = [f"q = int(normpdf(z)*{field}^2, z, -inf, inf)", f"m = int(normpdf(z)*{field}, z, -inf, inf)"]
    solution = ldnn_cli.solve({"solve_for": ["q", "m"], "equations": equations})
    assert solution.parameters == {"q": 0.0, "m": 0.0}
