import numpy as np
import pytest

from ldnn_cli import load
from ldnn_cli.collocation.basis.field import Field, interpolate
from ldnn_cli.collocation.basis.mesh import Axis
from ldnn_cli.collocation.operators.collocation import collocation_grids
from ldnn_cli.collocation.operators.far_field import FarField
from ldnn_cli.collocation.operators.lowering import lower
from ldnn_cli.collocation.operators.nodes import Checking
from ldnn_cli.collocation.operators.sampler import Sampler
from ldnn_cli.collocation.operators.system import System
from ldnn_cli.collocation.quadrature.rule import Fineness

TERMS = 16


def last_piece(integrand, pieces, far):
    """The rows of the last of so many unit pieces, and the number of quadrature nodes that they keep."""
    lowered = lower(load({"domain": [0, pieces], "equation": f"y(x) = int({integrand}, s, 0, x)"}))
    mesh = [Axis.of((float(edge), 0.0) for edge in range(pieces + 1))]
    series = interpolate(lambda x: 2 + np.sin(x[0].total())[:, None], mesh, TERMS)
    perturbations = np.random.default_rng(0).normal(size=(2, pieces - 1, 1, TERMS)) * 0.3 ** np.arange(TERMS)
    with np.errstate(all="ignore"):
        grids = collocation_grids(lowered, mesh, pieces - 1, TERMS)
        sampler = Sampler(lowered, Field(mesh, series), Fineness(20))
        system = System(sampler, grids, pieces - 1, far, Checking(perturbations, np.ones(TERMS)))
        return system.derivatives(series[-1:]), system.nodes


SMOOTH = ["(x - s)*sin(y(s))", "y(s)**2/sqrt(x - s)", "exp(s - x)*y(s)", "(1 + cos(3*(x - s)))*y(s) + x*s"]
ROUGH = [
    "y(s)*(1 + exp(-1e6*(s - x/9)**2))",
    "where(x - s < 11.5, y(s), 0)",
    "j0(x - s)*y(s)",
    "sin(x*y(s)/99)",
]


@pytest.mark.parametrize("integrand", SMOOTH + ROUGH)
def test_the_compressed_past_is_the_whole_past(integrand):
    (whole, _), (compressed, _) = (last_piece(integrand, 70, far) for far in (None, FarField()))
    size = whole.couplings.mass.max()
    np.testing.assert_allclose(compressed.residual, whole.residual, rtol=1e-13, atol=1e-13 * size)
    np.testing.assert_allclose(compressed.handed_on, whole.handed_on, atol=1e-10 * size)
    np.testing.assert_allclose(compressed.couplings.elsewhere, whole.couplings.elsewhere, atol=1e-10 * size)
    np.testing.assert_allclose(compressed.jacobian, whole.jacobian, atol=1e-13 * size)
    assert (whole.noise / 3 < compressed.noise).all()


@pytest.mark.parametrize("integrand", SMOOTH)
def test_a_longer_past_needs_no_more_nodes(integrand):
    short, long = (last_piece(integrand, pieces, FarField())[1] for pieces in (21, 201))
    assert long < 1.5 * short
