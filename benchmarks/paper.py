"""The paper's five tables, and its figures beside ours: python -m benchmarks.paper"""

import multiprocessing
from itertools import product

import ldnn_cli
from ldnn_cli.baselines.comparison import compare
from ldnn_cli.problem.examples import PAPER_EXPERIMENTS
from ldnn_cli.problem.points import uniform_points
from ldnn_cli.report.table import Table, as_markdown, number
from ldnn_cli.solver.result import Result

POINTS = uniform_points([(0, 1)], 6)
# As published: the largest error at those six points, L2 train and L2 test.
PUBLISHED = {
    "exp1": (4.9e-7, 3.9e-9, 4.0e-9),
    "exp2": (2.5e-7, 7.2e-9, 7.5e-9),
    "exp3": (4.9e-7, 1.3e-9, 1.7e-8),
    "exp4": (4.0e-8, 9.2e-9, 1.1e-9),
}
RECIPES = {
    "paper": {"preset": "paper"},
    "paper, no data term": {"preset": "paper", "supervised": False},
    "default": {},
}


def run(name: str, recipe: str) -> list[Result]:
    baselines = ["adm", "fnn"] if recipe == "paper" else []
    solution, runs = compare(ldnn_cli.load(name), baselines, RECIPES[recipe], lambda text: None)
    return [each.at(solution, POINTS) for each in runs]


def errors(result: Result) -> list[float]:
    return [abs(value - exact) for value, exact in zip(result.values["y"], result.exact["y"], strict=True)]


def main() -> None:
    with multiprocessing.get_context("spawn").Pool() as pool:
        runs = list(product(PAPER_EXPERIMENTS, RECIPES))
        results = dict(zip(runs, pool.starmap(run, runs, chunksize=1), strict=True))
    presets = [results[name, "paper"] for name in PAPER_EXPERIMENTS]
    rows = [
        [r.name, str(r.layers), "500", "50", f"{r.errors.l2_train:.2e}", "100", f"{r.errors.l2_test:.2e}"]
        for r, *_ in presets
    ]
    tables = [
        Table(
            "Table 1: the networks",
            ["experiment", "layers", "train points", "nodes", "L2 train", "test points", "L2 test"],
            rows,
        )
    ]
    for index, (ldnn, adm, fnn) in enumerate(presets, 2):
        columns = (ldnn.exact["y"], adm.values["y"], fnn.values["y"], ldnn.values["y"])
        rows = [
            [f"{x:.1f}", *(number(v, ".9f") for v in values), f"{error:.1e}"]
            for x, *values, error in zip(POINTS[:, 0], *columns, errors(ldnn), strict=True)
        ]
        tables.append(
            Table(
                f"Table {index}: {ldnn.name}",
                ["x", "exact", "ADM", "FNN", "LDNN", "LDNN error"],
                rows,
                notes=[adm.message],
            )
        )
    rows = []
    for name in PAPER_EXPERIMENTS:
        rows.append([name, "published", *(f"{figure:.1e}" for figure in PUBLISHED[name]), "-", "-", "-"])
        for recipe in RECIPES:
            result = results[name, recipe][0]
            figures = (max(errors(result)), result.errors.l2_train, result.errors.l2_test, result.errors.max)
            rows.append(
                [
                    name,
                    recipe,
                    *(f"{figure:.1e}" for figure in figures),
                    result.status,
                    f"{result.seconds:.3g}",
                ]
            )
    headers = [
        "experiment",
        "recipe",
        "error at 6 points",
        "L2 train",
        "L2 test",
        "maximum error",
        "status",
        "seconds",
    ]
    print("\n".join(map(as_markdown, [*tables, Table("Published and measured", headers, rows)])))


if __name__ == "__main__":
    main()
