"""Solve integral equations with Legendre deep neural networks.

>>> import ldnn_cli
>>> solution = ldnn_cli.solve(ldnn_cli.load("exp1"))
>>> round(float(solution(1.0)), 10)
2.7182818285
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ldnn_cli.version import VERSION

if TYPE_CHECKING:
    from ldnn_cli.api import load_solution, solve, trace
    from ldnn_cli.api.solution import Solution
    from ldnn_cli.files.errors import ProblemError
    from ldnn_cli.network.ldnn import LDNN
    from ldnn_cli.network.residual import Residual
    from ldnn_cli.problem.loading import load
    from ldnn_cli.problem.model import Problem
    from ldnn_cli.solver.solution import ConvergenceError
    from ldnn_cli.studies.branches.branch import Trace

__version__ = VERSION
__all__ = [
    "LDNN",
    "ConvergenceError",
    "Problem",
    "ProblemError",
    "Residual",
    "Solution",
    "Trace",
    "load",
    "load_solution",
    "solve",
    "trace",
]

# Imported on first use, so that --help and syntax errors do not wait for torch.
_HOMES = {
    "ConvergenceError": "solver.solution",
    "LDNN": "network.ldnn",
    "Problem": "problem.model",
    "ProblemError": "files.errors",
    "Residual": "network.residual",
    "Solution": "api",
    "Trace": "studies.branches.branch",
    "load": "problem.loading",
    "load_solution": "api",
    "solve": "api",
    "trace": "api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ldnn_cli' has no attribute '{name}'")
    return getattr(import_module(f"ldnn_cli.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
