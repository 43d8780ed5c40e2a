"""Compare the solver with its recorded behaviour: python -m benchmarks.pinned [--record]

The record holds the status, the estimate, the true error and the number of subintervals for the tests'
catalogue, the bundled problems and some generated ones. A change that is meant to keep the behaviour runs
this before and after. The exit status is 1 if a status has become worse, or a claim false.
"""

import json
import multiprocessing
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import ldnn_cli
from benchmarks.hostile import FAMILIES
from benchmarks.reliability import ROUNDING, SECONDS, trial
from ldnn_cli.problem.examples import examples
from tests.catalogue import SOLVABLE, UNSOLVABLE

RECORD = Path(__file__).with_suffix(".json")
SEEDS = range(900_000, 900_010)  # for each family
METHODS = ("ldnn", "spectral")
RANKS = {"converged": 0, "regularized": 0, "inaccurate": 1, "failed": 2}
NOTICEABLE = 10.0  # the factor in an estimate or an error that is reported; rounding alone moves them by less
Entry = dict[str, Any]


def names() -> list[str]:
    named = [f"{method}: {name}" for method in METHODS for name in (*SOLVABLE, *UNSOLVABLE, *examples())]
    return [*named, *(f"{family}: {seed}" for family in FAMILIES for seed in SEEDS)]


def rounded(value: float | None) -> float | None:
    return float(f"{value:.1e}") if value is not None and np.isfinite(value) else None


def measured(name: str) -> Entry:
    method, _, own = name.partition(": ")
    if method in FAMILIES:
        found = trial(int(own), method)
        facts = found.status, found.cause, found.estimate, found.error, found.pieces
    else:
        source = SOLVABLE.get(own) or (UNSOLVABLE[own][0] if own in UNSOLVABLE else own)
        result = ldnn_cli.solve(source, strict=False, method=method, time_limit=3 * SECONDS).result
        facts = result.status, result.cause, result.error_estimate, result.relative_error, result.pieces
    status, cause, estimate, error, pieces = facts
    return {
        "status": status,
        "cause": cause,
        "estimate": rounded(estimate),
        "error": rounded(error),
        "pieces": pieces,
    }


def is_false(entry: Entry) -> bool:
    return entry["status"] != "failed" and (entry["error"] or 0) > max(
        10 * (entry["estimate"] or np.inf), ROUNDING
    )


def differences(before: Entry, after: Entry) -> Iterator[str]:
    for key in ("status", "cause", "pieces"):
        if before[key] != after[key]:
            yield f"{key} {before[key]} -> {after[key]}"
    for key in ("estimate", "error"):
        sizes = [max(own[key] or 0, ROUNDING) for own in (before, after)]
        if max(sizes) > NOTICEABLE * min(sizes):
            yield f"{key} {before[key]} -> {after[key]}"


def main(record: bool) -> int:
    pinned: dict[str, Entry] = {} if record else json.loads(RECORD.read_bytes())
    chosen = list(pinned) or names()
    with multiprocessing.get_context("spawn").Pool() as pool:
        found = dict(zip(chosen, pool.map(measured, chosen, chunksize=1), strict=True))
    if record:  # what the clock ended depends on the machine
        kept = {name: own for name, own in found.items() if own["cause"] != "time-limit"}
        lines = (f"{json.dumps(name)}: {json.dumps(own)}" for name, own in kept.items())
        RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
        print(f"Recorded {len(kept)} problems, and left out {len(found) - len(kept)} that ran out of time.")
        return 0
    worse = 0
    for name, after in found.items():
        before = pinned[name]
        is_worse = RANKS[after["status"]] > RANKS[before["status"]] or is_false(after) > is_false(before)
        if (changes := ", ".join(differences(before, after))) or is_worse:
            print(f"{'WORSE' if is_worse else 'other'}  {name}: {changes}")
        worse += is_worse
    print(f"{worse} of {len(found)} are worse.")
    return int(worse > 0)


if __name__ == "__main__":
    sys.exit(main("--record" in sys.argv))
