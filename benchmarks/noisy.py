"""How well `regularize` chooses its weight, and whether its band holds: python -m benchmarks.noisy"""

import itertools
import json
import multiprocessing
import tempfile
from pathlib import Path

import numpy as np

import ldnn_cli
from ldnn_cli.expression.numeric import Array, evaluate
from ldnn_cli.expression.parser import parse_expression
from ldnn_cli.expression.scope import Scope
from ldnn_cli.report.table import Table, as_markdown

PROBLEMS = {
    "gravity": ([0, 1], np.linspace(0, 1, 100), "0.25/(0.0625 + (x - s)^2)^1.5", "sin(pi*s) + sin(2*pi*s)/2"),
    "blur": (
        [0, 1],
        np.linspace(0, 1, 120),
        "exp(-200*(x - s)^2)",
        "exp(-150*(s - 0.3)^2) + exp(-400*(s - 0.7)^2)",
    ),
    "second derivative": ([0, 1], np.linspace(0, 1, 100), "min(x, s) - x*s", "min(s, 1 - s)"),
    "relaxation": (
        [-5, 4],
        np.geomspace(1e-3, 200, 100),
        "exp(-x*exp(-s))",
        "exp(-(s + 2)^2) + exp(-2*(s - 1)^2)",
    ),
}  # the domain, the samples, the kernel and the solution
NOISES = (1e-2, 3e-3, 1e-3, 1e-4)  # of the largest datum
FACTORS = np.logspace(-1.5, 1, 11)  # on the chosen weight, among which the best is sought
RULES = ("discrepancy", "cross-validation")


def _at(formula: str, **values: Array) -> Array:
    return evaluate(parse_expression(formula, Scope(variables=("x", "s"))), values)


def trial(name: str, noise: float, rule: str, nonnegative: bool) -> tuple[float, float]:
    """The error over that at the best weight, and the share of the noise-free solution within the band."""
    domain, x, kernel, truth = PROBLEMS[name]
    s = domain[0] + np.ptp(domain) * (np.arange(4000) + 0.5) / 4000
    clean = (_at(kernel, x=x[:, None], s=s) * _at(truth, s=s)).mean(axis=1) * np.ptp(domain)
    sigma, points = noise * clean.max(), s[::20]
    noisy = clean + np.random.default_rng([len(name), round(1 / noise)]).normal(0, sigma, len(x))

    def solved(data: Array, **keys: float) -> ldnn_cli.Solution:
        source = {
            "domain": domain,
            "equation": f"int(({kernel})*y(s), s, {domain[0]}, {domain[1]}) = f(x)",
            "functions": {"f": "f.csv"},
            "regularize": {"nonnegative": nonnegative, **keys},
        }
        with tempfile.TemporaryDirectory() as folder:
            np.savetxt(Path(folder, "f.csv"), np.column_stack([x, data]), delimiter=",")
            Path(folder, "problem.yaml").write_text(json.dumps(source), encoding="utf-8")
            return ldnn_cli.solve(Path(folder, "problem.yaml"))

    def error(solution: ldnn_cli.Solution) -> float:
        return float(np.linalg.norm(solution(points) - _at(truth, s=points)))

    found = solved(noisy, **({"noise": sigma} if rule == "discrepancy" else {}))
    weight, band = found.result.regularization["weight"], found.report(points[:, None]).band["y"]
    best = min(error(solved(noisy, weight=weight * factor)) for factor in FACTORS)
    inside = np.abs(found(points) - solved(clean, weight=weight)(points)) <= np.add(band, 1e-9)
    return error(found) / best, float(inside.mean())


def main() -> None:
    rows = []
    with multiprocessing.get_context("spawn").Pool() as pool:
        for rule, nonnegative in itertools.product(RULES, (False, True)):
            cases = itertools.product(PROBLEMS, NOISES, [rule], [nonnegative])
            ratios, shares = np.array(pool.starmap(trial, cases, chunksize=1)).T
            figures = [f"{np.median(ratios):.2f}", f"{ratios.max():.2f}", f"{shares.mean():.0%}"]
            rows.append([rule, "yes" if nonnegative else "no", str(len(ratios)), *figures])
    headers = ["rule", "nonnegative", "data sets", "median ratio", "largest ratio", "within the band"]
    print(as_markdown(Table("The ratio is the error over that at the best weight", headers, rows)))


if __name__ == "__main__":
    main()
