import numpy as np
import pytest
from scipy.linalg import lu_solve

from ldnn_cli import load
from ldnn_cli.collocation.basis.field import Field
from ldnn_cli.collocation.basis.mesh import Axis
from ldnn_cli.collocation.operators import linearised
from ldnn_cli.collocation.operators.collocation import collocation_grids
from ldnn_cli.collocation.operators.lowering import lower
from ldnn_cli.collocation.operators.sampler import Sampler
from ldnn_cli.collocation.operators.system import System
from ldnn_cli.collocation.quadrature.rule import Fineness
from tests.catalogue import SOLVABLE
from tests.expression.test_functions import PRIMITIVES, written


@pytest.mark.parametrize(
    "source",
    [
        "exp2",
        "exp3",
        "beam",
        "predator-prey",
        "chandrasekhar",
        "goursat",
        "delayed-logistic",
        "fractional-relaxation",
    ]
    + [
        SOLVABLE[name]
        for name in (
            "autoconvolution",
            "nested integrals",
            "special functions",
            "volterra-fredholm",
            "point value",
            "running sums",
        )
    ],
)
@pytest.mark.parametrize("logarithmic", [False, True])
def test_the_jacobian_matches_differences(source, logarithmic):
    lowered = lower(load(source))
    mesh = [
        Axis.of([(a, 0.0), (0.6 * a + 0.4 * b, 0.0), (b, 0.0)], [None, (a, 0.0) if logarithmic else None])
        for a, b in lowered.domain
    ]
    rng, terms = np.random.default_rng(0), 8 // len(mesh)
    start = rng.uniform(-0.02, 0.02, (2 ** len(mesh), len(lowered.unknowns), terms ** len(mesh)))
    start[..., 0] = 1
    grids = collocation_grids(lowered, mesh, 0, terms)
    step = rng.normal(size=start.shape) * 1e-6
    with np.errstate(all="ignore"):
        system = System(Sampler(lowered, Field(mesh, start), Fineness(16)), grids, 0)
        jacobian = system.derivatives(start).jacobian.reshape(start.size, -1)
        change = (system.residual(start + step) - system.residual(start - step)) / 2
    np.testing.assert_allclose(jacobian @ step.ravel(), change, rtol=1e-6, atol=1e-11)


@pytest.mark.parametrize(("band", "largest_dense", "panels"), [(4, 200, 10), (150, 100, 10), (150, 200, 0)])
def test_a_large_matrix_is_factorised_in_panels(monkeypatch, band, largest_dense, panels):
    monkeypatch.setattr(linearised, "LARGEST_WHOLE_LU", 10)
    monkeypatch.setattr(linearised, "_LARGEST_DENSE_LU", largest_dense)
    monkeypatch.setattr(linearised, "_COLUMNS_AT_ONCE", 16)
    rng, looks = np.random.default_rng(0), []
    matrix = np.triu(np.tril(rng.normal(size=(150, 150)), band), -band)[rng.permutation(150)]
    factors = linearised.factorised(matrix.copy(), lambda: looks.append(1))
    np.testing.assert_allclose(lu_solve(factors, matrix), np.eye(150), atol=1e-7)
    assert len(looks) == panels


@pytest.mark.parametrize(("name", "args"), PRIMITIVES)
def test_slopes_of_every_function(name, args):
    argument = "1.3 + y(x)" if name == "acosh" else "y(x)"
    lowered, mesh = (
        lower(load({"equation": f"y(x) = {written(name, args, argument)}"})),
        [Axis.of([(0.0, 0.0), (1.0, 0.0)])],
    )
    start, step = np.array([[[0.6, 0.1]]]), np.array([[[1e-6, 0.0]]])
    with np.errstate(all="ignore"):
        system = System(
            Sampler(lowered, Field(mesh, start), Fineness(16)), collocation_grids(lowered, mesh, 0, 2), 0
        )
        change = (system.residual(start + step) - system.residual(start - step)) / 2e-6
        np.testing.assert_allclose(system.derivatives(start).jacobian[:, 0, 0, 0], change, rtol=1e-6)
