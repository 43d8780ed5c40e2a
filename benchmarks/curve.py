"""The starfish beside a plain Nyström code: python -m benchmarks.curve"""

import time
from collections.abc import Callable
from functools import partial
from statistics import median

import numpy as np

import ldnn_cli
from ldnn_cli.report.table import Table, as_markdown

EXACT = np.exp(0.3) * np.cos(0.2)  # the field at (0.3, 0.2)


def with_nystrom(count: int) -> float:
    """The trapezoidal rule, with the kernel's limit on the diagonal worked out by hand."""
    t = 2 * np.pi * np.arange(count) / count
    radius, slope, bend = 1 + 0.3 * np.cos(5 * t), -1.5 * np.sin(5 * t), -7.5 * np.cos(5 * t)
    z, tangent, second = np.array([radius, slope + 1j * radius, bend - radius + 2j * slope]) * np.exp(1j * t)
    kernel = (tangent / (z[:, None] - z + np.eye(count))).imag
    np.fill_diagonal(kernel, -(second / tangent).imag / 2)
    density = np.linalg.solve(kernel / count - np.eye(count) / 2, np.exp(z).real)
    return float((tangent / (0.3 + 0.2j - z)).imag @ density / count)


def with_ldnn(tolerance: float, method: str) -> float:
    return ldnn_cli.solve("starfish", tolerance=tolerance, method=method, strict=False).outputs["field"][
        "value"
    ]


def row(name: str, run: Callable[[], float]) -> list[str]:
    error, times = abs(run() - EXACT), []
    for _ in range(3):
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    return [name, f"{error:.0e}", f"{median(times):.2g}"]


if __name__ == "__main__":
    runs = {
        **{f"Nyström, {count} nodes": partial(with_nystrom, count) for count in (100, 200)},
        **{
            f"{method}, tolerance 1e-10": partial(with_ldnn, 1e-10, method) for method in ("ldnn", "spectral")
        },
    }
    print(
        as_markdown(
            Table(
                "The starfish",
                ["solver", "error of the field", "seconds"],
                [row(*each) for each in runs.items()],
            )
        )
    )
