"""Add to a finished solution the numbers under `outputs:`, and the verdict on those under `expect:`."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ldnn_cli.collocation.basis.legendre import EPS
from ldnn_cli.problem.model import Expectation, Output
from ldnn_cli.solver.derived import Estimated
from ldnn_cli.solver.result import strict
from ldnn_cli.solver.solution import Solution
from ldnn_cli.solver.verdict import overruled


def with_output_values(solution: Solution, deadline: float = math.inf) -> Solution:
    """Return the solution with each output that is a number. Those that its result has already are kept."""
    if solution.members:
        members = tuple(with_output_values(member, deadline) for member in solution.members)
        notes = [
            f"Solution {index}: " * (len(members) > 1) + warning
            for index, (new, old) in enumerate(zip(members, solution.members, strict=True), 1)
            for warning in new.result.warnings[len(old.result.warnings) :]
        ]
        result = replace(
            solution.result, outputs=members[0].result.outputs, warnings=[*solution.result.warnings, *notes]
        )
        return replace(solution, members=members, result=result)
    entries, warnings = dict(solution.result.outputs or {}), list(solution.result.warnings)
    for name, output in solution.problem.outputs.items():
        if not (output.variables or name in entries):
            found = solution.estimated(output, {}, deadline)
            entries[name] = _entry(solution, output, found)
            if found.fault:
                lacking = "value" if entries[name]["value"] is None else "error estimate"
                warnings.append(f"The output {name} has no {lacking}: {found.fault}.")
    return replace(solution, result=replace(solution.result, outputs=entries or None, warnings=warnings))


def _entry(solution: Solution, output: Output, found: Estimated) -> dict[str, float | None]:
    value = complex(found.values[0])
    entry = {"value": value.real, "error_estimate": float(found.errors[0])}
    entry |= {"imaginary": value.imag} if len(output.parts) > 1 else {}
    if solution.tangents:
        spread = solution.standard_errors(lambda state: state.values(output.parts, {}))
        entry["standard_error"] = math.hypot(*spread[0])
    return dict(strict(entry))


def with_expectations_checked(
    solution: Solution, expectations: Sequence[Expectation], deadline: float
) -> Solution:
    """Compare a solution that has succeeded with the expected values, and overrule its status if one is
    missed.
    """
    if not (expectations and solution.result.succeeded):
        return solution
    checked = [_checked(solution, expectation, deadline) for expectation in expectations]
    result = replace(solution.result, expect=checked)
    if misses := [_sentence(entry) for entry in checked if not entry["passed"]]:
        result = overruled(result, "unexpected", " ".join(misses), values_hold=True)
    return replace(solution, result=result)


def _checked(solution: Solution, expectation: Expectation, deadline: float) -> dict[str, Any]:
    """Return the record of one expectation. It holds if |got - expected| <= tolerance + error estimate."""
    got, error, members = complex(math.nan), math.nan, solution.solutions
    if expectation.solution < len(members):
        member = members[expectation.solution]
        if expectation.quantity is None:
            got = complex(math.nan if (worst := (member.result.misfit or {}).get("max")) is None else worst)
            error = (member.error_estimate or 0.0) * float(
                member.largest[np.isfinite(member.largest)].max(initial=0.0)
            )
        else:
            found = member.estimated(expectation.quantity, {}, deadline)
            got, error = complex(found.values[0]), float(found.errors[0])
    # An estimate beyond 1% of the value would let almost anything pass, and so is not allowed for.
    usable = error if error <= 0.01 * (abs(expectation.value) or 1.0) else 0.0
    # A formula for the expected value has a few roundings of its own.
    miss, allowance = got - expectation.value, usable + 4 * EPS * abs(expectation.value)
    passed = (
        abs(miss.real) <= expectation.tolerance.real + allowance
        and abs(miss.imag) <= expectation.tolerance.imag + allowance
    )
    entry = {
        "name": expectation.name
        + f" of solution {expectation.solution + 1}" * (len(members) > 1 or expectation.solution > 0),
        "expected": expectation.text,
        "value": got.real,
        **({"imaginary": got.imag} if got.imag else {}),
        "error_estimate": error,
        "passed": bool(passed),
    }
    return dict(strict(entry))


def _sentence(entry: dict[str, Any]) -> str:
    if entry["value"] is None:
        return f"{entry['name']}: expected {entry['expected']}, but it has no value."
    got = f"{entry['value']:.13g}" + (f" {entry['imaginary']:+.13g}i" if entry.get("imaginary") else "")
    return f"{entry['name']}: expected {entry['expected']}, got {got}."
