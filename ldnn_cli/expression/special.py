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
    reflected = psi(order, fraction) - sign * (psi(order, np.floor(left) + 1 - left) - psi(order, 1 - left))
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


def bessel_y(order: Any, u: Any) -> Any:
    """Return Yₙ(u). For n = -1/2, -3/2, ... that is ±J₋ₙ(u), which SciPy loses where Y₋ₙ overflows."""
    n = float(np.max(order))
    return (-1) ** int(-n) * special.jv(-n, u) if n < 0 and n % 1 == 0.5 else special.yv(order, u)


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
    """Return F(φ | m). For m > 1, where SciPy has none, it is Carlson's form sin φ R_F(cos²φ, 1 - m sin²φ,
    1).
    """
    if np.max(m) <= 1:
        return special.ellipkinc(phi, m)
    sine, *others = _carlson(m, phi)
    return sine * special.elliprf(*others)


def elliptic_e(m: Any, phi: Any) -> Any:
    """Return E(φ | m). For m > 1 it is F(φ | m) - m/3 sin³φ R_D(cos²φ, 1 - m sin²φ, 1)."""
    if np.max(m) <= 1:
        return special.ellipeinc(phi, m)
    sine, *others = _carlson(m, phi)
    return elliptic_f(m, phi) - m / 3 * sine**3 * special.elliprd(*others)


def _carlson(m: Any, phi: Any) -> tuple[Any, Any, Any, float]:
    """Return sin φ, which is NaN beyond a quarter turn, and the arguments of Carlson's integrals."""
    sine = np.where(np.abs(phi) <= math.pi / 2, np.sin(phi), np.nan)
    rest = 1 - m * sine**2
    # The end of the real range, asin(1/sqrt(m)), is rounded.
    return sine, np.cos(phi) ** 2, np.where((rest < 0) & (rest > -1e-15), 0.0, rest), 1.0


def lambert_w(u: Any) -> Any:
    """Return the principal branch of Lambert's W, or NaN where that is not real."""
    branch_point = -1 / math.e
    return np.where(u > branch_point, special.lambertw(u).real, np.where(u == branch_point, -1.0, np.nan))


def mittag_leffler(a: Any, b: Any, u: Any) -> Any:
    """Return the Mittag-Leffler function E(u) = Σ uᵏ/Γ(ak + b) for 0 < a ≤ 2, where its enclosure holds.

    The method depends on r = |u|^(1/a). Up to r = b the terms of the series fall from the first on, and it is
    summed. Far along the negative axis the asymptotic series -Σ u⁻ᵏ/Γ(b - ak) keeps the relative accuracy.
    Between them, Garrappa's contour integral gives E for a b near 1, and E_{a,b+a} = (E_{a,b} - 1/Γ(b))/u,
    which is stable for r > b, leads from there.
    """
    from pymittagleffler import mittag_leffler as on_a_contour

    alpha, beta, z = float(np.max(a)), float(np.max(b)), np.asarray(u, dtype=float)
    found, r = np.where(z == -np.inf, 0.0, z), np.abs(z) ** (1 / alpha)
    if not 0 < alpha <= 2:
        return found * np.nan
    if alpha == 1 and beta <= 1 and beta.is_integer():  # Here alone it falls exponentially.
        return np.where(z == -np.inf, 0.0, np.exp(z) * z ** (1 - beta))
    # Either series has converged once Γ's argument has moved this far. A tiny a has fewer terms and less
    # reach.
    k = np.arange(min(math.ceil((25 + 10 * math.sqrt(abs(beta)) + max(-beta, 0)) / alpha) + 1, 3000))
    inside = 1.0 if len(k) < 3000 else 0.98
    near = np.abs(z) <= inside * max(beta, 1) ** alpha
    # Beyond a = 1 there is also a damped oscillation, which must have died away.
    far = (z < -1 / inside) & (r * (1 if alpha <= 1 else -math.cos(math.pi / alpha)) > 80 + 2 * abs(beta))
    far &= np.isfinite(z)
    if near.any():
        found[near] = _power_series(z[near], alpha * k + beta, max(beta, 1) ** alpha)
    if far.any():
        k = np.arange(1, min(math.ceil((30 + 2 * max(beta, 0)) / alpha), 3000))
        found[far] = -_power_series(1 / z[far], beta - alpha * k, 1.0) / z[far]
    overflows = (z > 0) & (r > 700)  # It grows like exp(r), and exp overflows a little beyond 700.
    if (between := np.isfinite(z) & ~(near | far | overflows)).any():
        steps = math.ceil((beta - 1 - alpha) / alpha) if alpha > 1e-3 else 0
        w, values = z[between], on_a_contour(z[between], alpha, beta - alpha * max(steps, 0)).real
        for step in range(steps, 0, -1):
            values = (values - special.rgamma(beta - alpha * step)) / w
        found[between] = values
    found[overflows] = np.inf
    return found


def _power_series(z: Any, arguments: Any, unit: float) -> Any:
    """Return Σ zᵏ/Γ(arguments[k]). It is summed in z/unit, as the coefficients in z itself may underflow."""
    k = np.arange(len(arguments))
    direct = special.rgamma(arguments) * unit**k
    scaled = np.exp(k * math.log(unit) - special.gammaln(arguments))
    return np.polynomial.polynomial.polyval(z / unit, np.where(arguments < 170, direct, scaled))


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
