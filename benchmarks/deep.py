"""The paper's own network on the residual alone, and two ablations of it: python -m benchmarks.deep"""

import multiprocessing
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from statistics import median
from unittest import mock

import torch
from torch import Tensor

import ldnn_cli
from benchmarks.paper import POINTS, PUBLISHED, errors
from ldnn_cli.network import ldnn
from ldnn_cli.network.ldnn import LegendreLayer
from ldnn_cli.problem.examples import PAPER_EXPERIMENTS
from ldnn_cli.report.table import Table, as_markdown, number
from ldnn_cli.solver.result import Result

SEEDS = range(5)
GAINS = (1.0, 1e-1, 1e-2, 1e-3, 1e-4, 1e-6)
SECONDS = 10.0
Runs = dict[str, list[Result]]  # for each experiment, by seed


class TanhLayer(LegendreLayer):
    """An ordinary first layer of the same width. Its neurons are alike, so their weights must differ."""

    seed, activation = 0, staticmethod(torch.tanh)

    def __init__(self, weight: Tensor, bias: Tensor) -> None:
        generator = torch.Generator().manual_seed(self.seed)
        super().__init__(weight.normal_(generator=generator), bias.uniform_(-1, 1, generator=generator))

    def forward(self, t: Tensor, pieces: slice = slice(None)) -> Tensor:
        return self.outputs(self.inputs(t, pieces))


def run(name: str, seed: int, gain: float, legendre: bool) -> Result:
    TanhLayer.seed = seed
    with ExitStack() as patches:
        if not legendre:
            patches.enter_context(mock.patch.object(ldnn, "LegendreLayer", TanhLayer))
            patches.enter_context(mock.patch.object(ldnn, "_DEGREE_DECAY", 1.0))
        solution = ldnn_cli.solve(name, strict=False, preset="deep", seed=seed, gain=gain, time_limit=SECONDS)
        return solution.report(POINTS)


def runs(seeds: Sequence[int], gain: float = 1.0, legendre: bool = True) -> Runs:
    with multiprocessing.get_context("spawn").Pool() as pool:
        jobs = {name: [(name, seed, gain, legendre) for seed in seeds] for name in PAPER_EXPERIMENTS}
        pending = {name: pool.starmap_async(run, own, chunksize=1) for name, own in jobs.items()}
        return {name: own.get() for name, own in pending.items()}


def small(figures: Iterable[float]) -> list[str]:
    return [number(figure, ".1e") for figure in figures]


def against_the_paper(deep: Runs) -> Table:
    rows = []
    for name, results in deep.items():
        figures = [(max(errors(r)), r.errors.l2_train, r.errors.l2_test, r.errors.max) for r in results]
        seconds = f"{max(result.seconds for result in results):.1f}"
        rows.append([name, "published", *small(PUBLISHED[name]), "-", "-"])
        rows.append([name, "deep", *small(map(max, zip(*figures, strict=True))), seconds])
    headers = ["experiment", "recipe", "error at 6 points", "L2 train", "L2 test", "maximum error", "seconds"]
    return Table("The deep preset, at its worst over five seeds", headers, rows)


def without_the_layer(deep: Runs, plain: Runs) -> Table:
    rows = []
    for name in PAPER_EXPERIMENTS:
        for layer, results in (("Legendre", deep[name]), ("tanh", plain[name])):
            found = [result.errors.max for result in results]
            converged = sum(result.status == "converged" for result in results)
            seconds = f"{median(result.seconds for result in results):.1f}"
            rows.append([name, layer, *small([median(found), max(found)]), str(converged), seconds])
    headers = ["experiment", "first layer", "median error", "worst error", "converged of 5", "median seconds"]
    return Table("With and without the Legendre layer", headers, rows)


def by_gain() -> Table:
    rows = []
    for gain in GAINS:
        results = [own[0] for own in runs([0], gain).values()]
        seconds = f"{sum(result.seconds for result in results):.1f}"
        rows.append([f"{gain:g}", *small(result.errors.max for result in results), seconds])
    return Table(
        "Maximum error against gain, for seed 0", ["gain", *PAPER_EXPERIMENTS, "seconds in all"], rows
    )


if __name__ == "__main__":
    with_it = runs(SEEDS)
    print(as_markdown(against_the_paper(with_it)), flush=True)
    print(as_markdown(without_the_layer(with_it, runs(SEEDS, legendre=False))), flush=True)
    print(as_markdown(by_gain()))
