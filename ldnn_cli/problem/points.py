"""The points at which a solution is reported."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ldnn_cli.expression.calculus import constant_value
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.parser import parse_expression
from ldnn_cli.expression.scope import Scope
from ldnn_cli.files.errors import ExpressionError, refuse
from ldnn_cli.problem.model import Interval, Problem
from ldnn_cli.problem.structure import slack


def uniform_points(extent: Sequence[Interval], count: int) -> Array:
    """Return a uniform grid with `count` points in each variable, ends included, as (points, variables)."""
    share = np.arange(count)
    lines = [
        np.clip((low * (count - 1 - share) + high * share) / max(count - 1, 1), low, high)
        for low, high in extent
    ]
    for line, (low, high) in zip(lines, extent, strict=True):
        line[-1], line[0] = high, low
    return np.stack([grid.ravel() for grid in np.meshgrid(*lines, indexing="ij")], axis=1)


def parse_number(text: str, flag: str) -> float:
    """Return the finite value of a constant expression given to a command-line flag."""
    try:
        value = constant_value(parse_expression(text, Scope()), {})
    except ExpressionError as error:
        raise refuse(
            f"cannot read '{text}': {error.message}", "write numbers such as 0.5 or pi/2", flag
        ) from None
    if not math.isfinite(value):
        raise refuse(f"'{text}' is not a finite number", "write numbers such as 0.5 or pi/2", flag)
    return value


def parse_points(text: str, problem: Problem) -> Array:
    """Return the points of --at, written 0,0.5,1 in one variable and 0.1:0.2,0.3:0.4 in two."""
    rows = [
        [parse_number(part, "--at") for part in point.split(":")]
        for point in text.strip().strip("[],").split(",")
    ]
    if any(len(row) != len(problem.variables) for row in rows):
        example = "0,0.5,1" if len(problem.variables) == 1 else "0.1:0.2,0.3:0.4"
        raise refuse(
            f"each point needs {len(problem.variables)} coordinate(s)", f"write --at {example}", "--at"
        )
    return checked_points(rows, problem)


def checked_points(points: ArrayLike, problem: Problem) -> Array:
    """Return the points as (points, variables). Refuse any that lies outside the domain by more than
    rounding.
    """
    array = np.asarray(points, dtype=float)
    if len(problem.variables) > 1 and array.shape[-1:] != (len(problem.variables),):
        raise refuse(
            f"each point needs {len(problem.variables)} coordinates", "pass an array of shape (n, 2)"
        )
    array = array.reshape(-1, len(problem.variables))
    for name, column, (low, high) in zip(problem.variables, array.T, problem.domain, strict=True):
        outside = ~((column >= low - slack((low, high))) & (column <= high + slack((low, high))))
        if outside.any():
            message = f"{name} = {float(column[outside][0])!r} lies outside the domain [{low:g}, {high:g}]"
            raise refuse(message, "choose points inside it", problem.name)
    return np.asarray(np.clip(array, *np.array(problem.domain).T))
