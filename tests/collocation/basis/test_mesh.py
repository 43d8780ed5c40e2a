import numpy as np
import pytest
from numpy.polynomial import chebyshev as numpy_chebyshev
from numpy.polynomial import legendre

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.field import Field, interpolate
from ldnn_cli.collocation.basis.interpolation import chebyshev, from_legendre
from ldnn_cli.collocation.basis.mesh import Axis

TOWARD_ONE = Axis.of([(0.0, 0.0), (1.0, -1e-9), (1.0, -1e-40), (1.0, 0.0)], [(1.0, 0.0), (1.0, 0.0), None])
FROM_ZERO = Axis.of([(0.0, 0.0), (1e-3, 0.0), (0.1, 0.0), (2.0, 0.0)], [None, (0.0, 0.0), (0.0, 0.0)])


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


@pytest.mark.parametrize("axis", [TOWARD_ONE, FROM_ZERO])
def test_points_and_coordinates_undo_each_other(axis):
    pieces, t = np.repeat(np.arange(3), 9), np.tile(np.linspace(-0.99, 0.99, 9), 3)
    points = axis.points(pieces, t)
    np.testing.assert_array_equal(axis.locate(points), pieces)
    np.testing.assert_allclose(axis.local(points, pieces), t, atol=1e-12)


def test_one_piece_holds_a_power_over_thirty_decades():
    field = Field(
        [TOWARD_ONE], interpolate(lambda x: (-x[0].beyond(Anchored(1.0)))[:, None] ** 0.1, [TOWARD_ONE], 32)
    )
    distances = np.geomspace(1e-39, 1e-10, 30)
    np.testing.assert_allclose(field([Anchored(np.ones(30), -distances)])[:, 0], distances**0.1, atol=1e-14)


@pytest.mark.parametrize(("order", "factor"), [(1, 0.5), (2, -0.25), (3, 0.375)])
def test_derivatives_on_logarithmic_pieces(order, factor):
    field = Field([FROM_ZERO], interpolate(lambda x: np.sqrt(x[0].total())[:, None], [FROM_ZERO], 20))
    x = np.geomspace(2e-3, 1.9, 12)[:, None]
    np.testing.assert_allclose(field.read(0, [Anchored(x)], [order]), factor * x ** (0.5 - order), rtol=1e-8)
    at_the_end = FROM_ZERO.at_an_end(np.array([2]), 1.0, 20, order) @ field.coefficients[2, 0]
    assert at_the_end.item() == pytest.approx(factor * 2 ** (0.5 - order), rel=1e-7)


@pytest.mark.parametrize("terms", [1, 2, 3, 17, 76])
def test_chebyshev_series_are_the_legendre_ones(terms):
    t, series = np.linspace(-1, 1, 5001), 0.7 ** np.arange(terms)
    np.testing.assert_allclose(chebyshev(t, terms).T, numpy_chebyshev.chebvander(t, terms - 1), atol=2e-12)
    np.testing.assert_allclose(
        from_legendre(terms) @ series @ chebyshev(t, terms), legendre.legval(t, series), atol=4e-15
    )
