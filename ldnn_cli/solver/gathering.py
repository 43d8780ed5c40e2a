"""Several solutions of one problem as one `Solution`."""

from collections.abc import Sequence
from dataclasses import replace

from ldnn_cli.collocation.newton.context import Context
from ldnn_cli.solver.solution import Solution

_STATUSES = ("converged", "inaccurate", "failed")


def gathered(solutions: Sequence[Solution], notes: Sequence[str], listed: bool, context: Context) -> Solution:
    """The first of them, with the worst status and estimate. Unless `listed`, it stands alone."""
    results = [solution.result for solution in solutions]
    place, worst = max(enumerate(results), key=lambda pair: _STATUSES.index(pair[1].status))
    estimates = [result.error_estimate for result in results]
    result = replace(
        results[0],
        status=worst.status,
        cause=worst.cause,
        message=f"Solution {place + 1}: " * bool(worst.message and len(results) > 1) + worst.message,
        error_estimate=None if None in estimates else max(estimate or 0.0 for estimate in estimates),
        stages=context.log.summary,
        seconds=context.clock.elapsed,
        warnings=list(dict.fromkeys([*(warning for own in results for warning in own.warnings), *notes])),
    )
    return replace(solutions[0], result=result, members=tuple(solutions) if listed else ())
