"""Functions that scipy.special has in another form, or only for part of the range."""

import math
from typing import Any

import numpy as np
from scipy import special

_FAR_ERFC = 3.0  # from here on the recurrence for the integrals of erfc suffers cancellation


def polygamma(order: Any, u: Any) -> Any:
    """Return ψ⁽ⁿ⁾(u). For u < 0 and n > 0 the reflection formula is used, as SciPy takes |u| steps there."""
    psi = special.polygamma
    far_left = (np.asarray(u) < 0) & (np.asarray(order) > 0)
    if not far_left.any():
        return psi(order, u)
    left = np.where(far_left, u, -0.5)
    fraction, sign = left - np.floor(left), (-1.0) ** order
    reflected = psi(order, fraction) - sign * (psi(order, 1 - fraction) - psi(order, 1 - left))
    return np.where(far_left, reflected, psi(order, np.where(far_left, 1.0, u)))


def scaled_erfc_integral(order: Any, u: Any) -> Any:
    """Return exp(u²) iⁿerfc(u), the scaled n-th repeated integral of erfc, which gives erfcx's derivatives.

    It uses the three-term recurrence for small u, and the continued fraction for its ratios for large u.
    """
    n, before, near = int(np.max(order)), 2 / math.sqrt(math.pi), special.erfcx(u)
    far, ratio = near, np.zeros(np.shape(u))
    for k in range(1, n + 1):
        before, near = near, (before - 2 * u * near) / (2 * k)
    for k in range(n + 80, 0, -1):  # enough terms for the continued fraction to converge
        ratio = 1 / (2 * np.maximum(u, _FAR_ERFC) + 2 * (k + 1) * ratio)
        far = far * ratio if k <= n else far
    return np.where(u < _FAR_ERFC, near, far)


def expint(order: Any, u: Any) -> Any:
    """Return the exponential integral Eₙ(u), also for the negative orders that its derivatives have."""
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
    """Return one of Ai, Ai′, Bi and Bi′, with its `limit` where SciPy gives NaN because Bi overflows."""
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
    """Return the principal branch of Lambert's W, or NaN where that is not real."""
    branch_point = -1 / math.e
    return np.where(u > branch_point, special.lambertw(u).real, np.where(u == branch_point, -1.0, np.nan))


def mittag_leffler(a: Any, b: Any, u: Any) -> Any:
    """Return the Mittag-Leffler function Σ uᵏ/Γ(ak + b) for 0 < a ≤ 2, where its enclosure holds."""
    from pymittagleffler import mittag_leffler as on_a_contour

    alpha, beta, z = float(np.max(a)), float(np.max(b)), np.asarray(u, dtype=float)
    found = np.where(z == -np.inf, 0.0, z)
    if not 0 < alpha <= 2:
        return found * np.nan
    # The function grows like exp(z^(1/a)), and exp overflows a little beyond 700.
    overflows = np.maximum(z, 0) ** (1 / alpha) > 700.0
    usual = np.isfinite(z) & ~overflows
    found[usual], found[overflows] = on_a_contour(z[usual], alpha, beta).real, np.inf
    return found


def factored(routine: str, roots: str, degree: int, *parameters: float) -> tuple[float, list[float]]:
    """Return the leading coefficient and the roots of an orthogonal polynomial.

    The coefficient is NaN if SciPy refuses the parameters.
    """
    try:
        found = getattr(special, roots)(degree, *parameters)[0] if degree else np.zeros(0)
    except ValueError:
        return math.nan, []
    beyond = found.max(initial=0.0) + 1
    return float(
        getattr(special, routine)(degree, *parameters, beyond) / np.prod(beyond - found)
    ), found.tolist()


real, imag, angle = np.real, np.imag, np.angle
