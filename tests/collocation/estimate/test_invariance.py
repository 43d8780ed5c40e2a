"""Another way to write the same problem must not change a converged answer."""

import numpy as np
import pytest
from scipy import special

import ldnn_cli

# y' = f(X, Y) on [0, 1] from y(0) = 1, its solution, and where to look closely.
PROBLEMS = {
    "pulse": (
        "1e4*exp(-1e8*(X - 0.3)**2)*Y",
        lambda x: np.exp(np.sqrt(np.pi) * (1 + special.erf(1e4 * (x - 0.3))) / 2),
        0.3,
    ),
    "layer": ("1e7*exp(-1e7*X)", lambda x: 2 - np.exp(-1e7 * x), 1e-7),
    "dip": ("64*(X - 0.5)*Y", lambda x: np.exp(32 * x * (x - 1)), 0.5),
}
FRAMES = {
    "plain": (0, 1, 0, 1),
    "shifted": (-3, 1, 5, 1),
    "tiny x, huge y": (0, 2**-30, 0, 1e12),
    "huge x, tiny y": (2**31, 2**30, 0, -1e-12),
}


@pytest.mark.parametrize("as_integral", [False, True])
@pytest.mark.parametrize("frame", FRAMES)
@pytest.mark.parametrize("name", PROBLEMS)
def test_shifts_scales_and_the_integral_form(name, frame, as_integral):
    (slope, exact, place), (start, length, level, size) = PROBLEMS[name], FRAMES[frame]
    z, first = "s" if as_integral else "x", level + size
    slope = slope.replace("X", f"(({z} - ({start}))/{length!r})").replace(
        "Y", f"((y({z}) - {level})/({size}))"
    )
    slope = f"({size / length!r})*{slope}"
    form = (
        {"equation": f"y(x) = {first} + int({slope}, s, {start}, x)"}
        if as_integral
        else {"equation": f"y'(x) = {slope}", "conditions": [f"y({start}) = {first}"]}
    )
    solution = ldnn_cli.solve({"domain": [start, start + length], **form}, tolerance=1e-6, method="spectral")
    points = start + length * np.append(np.linspace(0, 1, 41), place * np.linspace(0.999, 1.001, 41))
    wanted = level + size * exact((points - start) / length)
    assert np.abs(solution(points) - wanted).max() < 1e-6 * np.abs(wanted).max()
