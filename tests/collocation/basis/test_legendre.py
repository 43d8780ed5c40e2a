import mpmath
import numpy as np
import pytest
from scipy import special

from ldnn_cli.collocation.basis.legendre import basis, gauss, projection


@pytest.mark.parametrize("count", [1, 2, 7, 50, 120])
def test_gauss_rule_is_good_to_the_last_bits(count):
    def polynomial(t):
        return mpmath.legendre(count, t)

    with mpmath.workdps(40):
        nodes = [
            mpmath.findroot(polynomial, (t, t + 1e-9)) for t in special.roots_legendre(count)[0][: count // 2]
        ]
        nodes = [*nodes, *[mpmath.mpf(0)] * (count % 2), *(-t for t in reversed(nodes))]
        weights = [2 * (1 - t**2) / (count * mpmath.legendre(count - 1, t)) ** 2 for t in nodes]
    extended = np.finfo(np.longdouble).eps < 1e-18
    np.testing.assert_allclose(gauss(count)[0], np.array(nodes, float), rtol=0, atol=2.3e-16)
    np.testing.assert_allclose(gauss(count)[1], np.array(weights, float), rtol=7e-16 if extended else 1e-12)


@pytest.mark.parametrize("order", [0, 1, 3])
def test_legendre_values_match_scipy(order):
    t = np.linspace(-1, 1, 9)
    wanted = np.stack([special.legendre(k).deriv(order)(t) for k in range(12)], axis=1)
    np.testing.assert_allclose(basis(t, 12, order), wanted, rtol=1e-11, atol=1e-9)


def test_projection_inverts_evaluation():
    np.testing.assert_allclose(projection(40) @ basis(gauss(40)[0], 40), np.eye(40), atol=3e-15)


def test_thousands_of_training_points_are_gauss_points_too():
    t, weights = gauss(2000)
    assert weights @ np.cos(t) == pytest.approx(2 * np.sin(1), rel=1e-11)
