"""Whether the estimates of outputs and the bands of fits hold: python -m benchmarks.derived [COUNT [FITS]]

The outputs are those of generated problems in one variable. Their references come from the exact solution, by
a fixed composite Gauss rule and by Brent's method, which share no code with the solver's.
"""

import json
import multiprocessing
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.optimize import brentq

import ldnn_cli
from benchmarks.hostile import generated
from ldnn_cli.collocation.operators.lowering import bound_tree
from ldnn_cli.expression.calculus import derivative
from ldnn_cli.expression.numeric import Array, evaluate
from ldnn_cli.expression.tree import Integral, contains
from ldnn_cli.report.table import Table, as_markdown

FIRST_SEED = 500_000
ROUNDING = 2e-14  # of the size of a formula's terms; below this a reference is no better than the output
Function = Callable[[Array], Array]


def integral(function: Function, edges: Array) -> tuple[float, float]:
    """Return the integral and that of the magnitude, on panels that are graded toward each of these edges."""
    shares = np.concatenate(
        [0.5 ** np.arange(60.0, 6, -1), np.linspace(0, 1, 65), 1 - 0.5 ** np.arange(7.0, 50)]
    )
    cuts = np.unique(edges[:-1, None] + np.diff(edges)[:, None] * shares)
    nodes, weights = np.polynomial.legendre.leggauss(20)
    halves = np.diff(cuts)[:, None] / 2
    terms = np.nan_to_num(function(cuts[:-1, None] + halves * (nodes + 1))) * halves * weights
    return float(terms.sum()), float(np.abs(terms).sum())


def references(solution: ldnn_cli.Solution, seed: int) -> dict[str, tuple[str, float, float]]:
    """Return for each kind of output a formula, its true value, and the size that its rounding follows."""
    problem, random = solution.problem, np.random.default_rng(seed)
    (x,), name, ((a, b),) = problem.variables, problem.unknowns[0], solution.extent
    trees = [bound_tree(problem, problem.exact[name])]
    trees += [derivative(trees[0], x), derivative(derivative(trees[0], x), x)]
    y, rate, curvature = (lambda t, tree=tree: evaluate(tree, {x: t}) + 0 * t for tree in trees)
    edges = np.union1d(np.clip(solution.mesh[0].positions.total(), a, b), [a, b])
    grid = np.unique(np.linspace(edges[:-1], edges[1:], 400))
    values, point, wave = y(grid), a + (b - a) * random.uniform(), random.uniform(1, 30) / (b - a)
    size, over = float(np.nanmax(np.abs(values))), f"s, {a!r}, {b!r})"
    found = {
        "integral": (f"int({name}(s), {over}", *integral(y, edges)),
        "transform": (
            f"int({name}(s)*cos({wave!r}*s), {over}",
            *integral(lambda s: y(s) * np.cos(wave * s), edges),
        ),
        "square": (f"int({name}(s)^2, {over}", *integral(lambda s: y(s) ** 2, edges)),
        "point value": (f"{name}({point!r})", float(y(point)), size),
        "derivative": (f"{name}'({point!r})", float(rate(point)), size / (b - a)),
        "second derivative": (f"{name}''({point!r})", float(curvature(point)), size / (b - a) ** 2),
    }
    if problem.domain != ((a, b),) and abs(y(1e30)) < 1e-100:
        whole = np.union1d(edges, b + (b - a) * 2.0 ** np.arange(12))
        found["integral to infinity"] = (f"int({name}(s), s, {a!r}, inf)", *integral(y, whole))
    top = int(np.nanargmax(values))
    low, high = grid[max(top - 1, 0)], grid[min(top + 1, len(grid) - 1)]
    place = brentq(rate, low, high, xtol=1e-300) if rate(low) > 0 > rate(high) else grid[top]
    if y(place) >= values[top]:
        found["maximum"] = (f"maximum({name}(s), {over}", float(y(place)), size)
        found["argmax"] = (f"argmax({name}(s), {over}", place, max(abs(a), abs(b)))
    level = float(np.nanmin(values) + random.uniform(0.1, 0.9) * (np.nanmax(values) - np.nanmin(values)))
    for first in np.flatnonzero((values[:-1] - level) * (values[1:] - level) < 0)[:1]:
        root = brentq(lambda s: y(s) - level, grid[first], grid[first + 1], xtol=1e-300)
        found["root"] = (f"root({name}(s) - {level!r}, {over}", root, max(abs(a), abs(b)))
    return found


def output_trial(seed: int) -> list[tuple[str, float, float, int]]:
    """Return the kind, the error and the estimate of each output of one problem, relative to its size."""
    source = generated(seed)
    if source.pop("error", None) or source.pop("trace", None) or "exact" not in source:
        return []
    with tempfile.TemporaryDirectory() as folder:
        for name, text in {**source.pop("files", {}), "problem.yaml": json.dumps(source)}.items():
            Path(folder, name).write_text(text, encoding="utf-8")
        problem = ldnn_cli.load(Path(folder, "problem.yaml"))
    exact = problem.exact.get(problem.unknowns[0])
    if len(problem.variables) > 1 or exact is None or contains(exact, Integral):
        return []
    solution = ldnn_cli.solve(problem, strict=False, time_limit=10)
    if not solution.converged or solution.problem.singular_weights:
        return []
    with np.errstate(all="ignore"):
        return [
            (kind, abs(solution.evaluate(text) - true) / size, solution.error_of(text) / size, seed)
            for kind, (text, true, size) in references(solution, seed).items()
            if np.isfinite(true) and size
        ]


GROWTH = {
    "domain": [0, 8],
    "parameters": {"k": 2, "a": 0.2},
    "equation": "y(x) = a + k*int(exp(s - x)*y(s)*(1 - y(s)), s, 0, x)",
    "outputs": {"observed": "y(x)", "total": "int(y(s), s, 0, 8)"},
}
EPIDEMIC = {
    "domain": [0, 30],
    "parameters": {"k": 0.4, "a": 0.01},
    "equation": "y(x) = a + k*int(y(s)*(1 - y(s)), s, 0, x)",
    "outputs": {"observed": "500*(y(x) - y(x - 1))", "total": "argmax(y'(x), x, 0, 30)"},
    "likelihood": "poisson",
}
FITS = {
    "normal noise, sigma given": (GROWTH, np.linspace(0.25, 3, 12)),
    "normal noise, sigma estimated": (GROWTH, np.linspace(0.25, 3, 12)),
    "daily counts": (EPIDEMIC, np.arange(1.0, 15)),
}


def fit_trial(name: str, seed: int) -> list[float]:
    """Fit one synthetic data set. Return the shares of the true curve within the band, among the data and
    beyond them, and whether a number is within 1.96 standard errors.
    """
    (source, x), random = FITS[name], np.random.default_rng(seed)
    truth, later = ldnn_cli.solve(source, method="spectral"), np.linspace(x[-1], source["domain"][1], 12)[1:]
    clean = truth.evaluate("observed", x=x)
    data = {"x": x, "observed": random.poisson(clean) if source is EPIDEMIC else random.normal(clean, 0.01)}
    data |= {"sigma": 0.01} if "given" in name else {}
    fit = ldnn_cli.solve({**source, "data": data, "fit": ["k", "a"]}, method="spectral", strict=False)
    if not fit.converged:
        return [0.0, 0.0, 0.0, 0.0]
    inside = [
        np.abs(fit.evaluate("observed", x=at) - truth.evaluate("observed", x=at)) <= fit.band(at, "observed")
        for at in (x, later)
    ]
    miss = abs(fit.outputs["total"]["value"] - truth.outputs["total"]["value"])
    return [1.0, *(each.mean() for each in inside), miss <= 1.96 * fit.outputs["total"]["standard_error"]]


def main(count: int = 1000, fits: int = 300) -> int:
    by_kind, rows, coverage = defaultdict(list), [], []
    with multiprocessing.get_context("spawn").Pool() as pool:
        for trials in pool.map(output_trial, range(FIRST_SEED, FIRST_SEED + count), chunksize=1):
            for kind, *figures in trials:
                by_kind[kind].append(figures)
        for name in FITS if fits else ():
            shares = np.mean(pool.starmap(fit_trial, [(name, seed) for seed in range(fits)]), axis=0)
            coverage.append([name, str(fits), *(f"{share:.1%}" for share in shares)])
    wrong = []
    for kind, figures in by_kind.items():
        error, estimate, _ = np.array(figures).T
        false = error > np.maximum(10 * estimate, ROUNDING)
        ratios = np.nanpercentile(
            (estimate / error.clip(min=1e-300))[error > ROUNDING].tolist() or [np.nan], [0, 50]
        )
        counts = len(error), np.isnan(estimate).sum(), false.sum()
        rows.append(
            [kind, *map(str, counts), *(f"{ratio:.2g}" for ratio in ratios), f"{np.nanmedian(estimate):.0e}"]
        )
        wrong += [
            (kind, int(seed), e, bound) for e, bound, seed in np.array(figures)[false | np.isnan(estimate)]
        ]
    headers = [
        "output",
        "count",
        "no estimate",
        "false claims",
        "least ratio",
        "median ratio",
        "median estimate",
    ]
    print(as_markdown(Table("The ratio is the estimate over the true error", headers, rows)))
    headers = ["data", "sets", "converged", "among the data", "beyond them", "an output"]
    print(
        as_markdown(Table("The share of true values within the 95% band", headers, coverage)),
        *wrong,
        sep="\n",
    )
    return int(any(not np.isnan(bound) for *_, bound in wrong))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
