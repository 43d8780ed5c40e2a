"""Functions that scipy.special has in another form, or only for part of the range."""

import math
from typing import Any

import numpy as np
from scipy import special

_FAR_ERFC, _FRACTION_TERMS = 3.0, 80  # from there on the recurrence cancels, and so many terms converge
_LARGEST_EXPONENT = 700.0


def polygamma(order: Any, u: Any) -> Any:
    """SciPy steps from a negative argument up to zero one by one, so those are reflected instead."""
    psi = special.polygamma
    far_left = (np.asarray(u) < 0) & (np.asarray(order) > 0)
    if not far_left.any():
        return psi(order, u)
    left = np.where(far_left, u, -0.5)
    fraction, sign = left - np.floor(left), (-1.0) ** order
    reflected = psi(order, fraction) - sign * (psi(order, 1 - fraction) - psi(order, 1 - left))
    return np.where(far_left, reflected, psi(order, np.where(far_left, 1.0, u)))


def scaled_erfc_integral(order: Any, u: Any) -> Any:
    """exp(u**2) times the n-th repeated integral of erfc, which gives the derivatives of erfcx."""
    n, before, near = int(np.max(order)), 2 / math.sqrt(math.pi), special.erfcx(u)
    far, ratio = near, np.zeros(np.shape(u))
    for k in range(1, n + 1):
        before, near = near, (before - 2 * u * near) / (2 * k)
    for k in range(n + _FRACTION_TERMS, 0, -1):
        ratio = 1 / (2 * np.maximum(u, _FAR_ERFC) + 2 * (k + 1) * ratio)
        far = far * ratio if k <= n else far
    return np.where(u < _FAR_ERFC, near, far)


def expint(order: Any, u: Any) -> Any:
    """Also of the orders below zero, which its derivatives have."""
    n = float(np.max(order))
    if n >= 0:
        return special.expn(int(n), u)
    return special.gammaincc(1 - n, u) * math.gamma(1 - n) * np.power(u, n - 1)


def airy_ai(u: Any) -> Any:
    return _airy(u, 0, 0.0)


def airy_ai_slope(u: Any) -> Any:
    return _airy(u, 1, 0.0)


def airy_bi(u: Any) -> Any:
    return _airy(u, 2, np.inf)


def airy_bi_slope(u: Any) -> Any:
    return _airy(u, 3, np.inf)


def _airy(u: Any, part: int, limit: float) -> Any:
    """SciPy gives NaN once Bi overflows."""
    found = special.airy(u)[part]
    return np.where(np.isnan(found) & (u > 0), limit, found)


def sinint(u: Any) -> Any:
    return special.sici(u)[0]


def cosint(u: Any) -> Any:
    return np.where(u < 0, np.nan, special.sici(u)[1])


def elliptic_f(m: Any, phi: Any) -> Any:
    return special.ellipkinc(phi, m)


def elliptic_e(m: Any, phi: Any) -> Any:
    return special.ellipeinc(phi, m)


def lambert_w(u: Any) -> Any:
    """The principal branch, where that is real."""
    branch_point = -1 / math.e
    return np.where(u > branch_point, special.lambertw(u).real, np.where(u == branch_point, -1.0, np.nan))


def mittag_leffler(a: Any, b: Any, u: Any) -> Any:
    """For 0 < a <= 2, which is as far as the enclosure holds."""
    from pymittagleffler import mittag_leffler as on_a_contour

    alpha, beta, z = float(np.max(a)), float(np.max(b)), np.asarray(u, dtype=float)
    found = np.where(z == -np.inf, 0.0, z)
    if not 0 < alpha <= 2:
        return found * np.nan
    overflows = np.maximum(z, 0) ** (1 / alpha) > _LARGEST_EXPONENT
    usual = np.isfinite(z) & ~overflows
    found[usual], found[overflows] = on_a_contour(z[usual], alpha, beta).real, np.inf
    return found


def factored(routine: str, roots: str, degree: int, *parameters: float) -> tuple[float, list[float]]:
    """The leading coefficient and the roots of an orthogonal polynomial. NaN if it has no such parameters."""
    try:
        found = getattr(special, roots)(degree, *parameters)[0] if degree else np.zeros(0)
    except ValueError:
        return math.nan, []
    beyond = found.max(initial=0.0) + 1
    return float(
        getattr(special, routine)(degree, *parameters, beyond) / np.prod(beyond - found)
    ), found.tolist()


real, imag, angle = np.real, np.imag, np.angle
