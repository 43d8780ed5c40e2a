"""An unknown that is read at the very point where its equation jumps, as y(1) is beside ceil(x)."""

import numpy as np

from ldnn_cli.expression.calculus import derivative
from ldnn_cli.expression.numeric import Array, evaluate
from ldnn_cli.expression.tree import (
    JUMPS,
    ZERO,
    Call,
    Expr,
    Integral,
    Sampled,
    Unknown,
    contains,
    free_symbols,
    walk,
)
from ldnn_cli.problem.model import Problem
from ldnn_cli.problem.structure import bound_residual, uses

ASIDE = 8  # floats from a jump, which its rounding does not reach
SMALLEST_PLACE = 1e-290  # beside zero, so that the floats aside are normal ones


def pinned_reads(problem: Problem) -> tuple[set[Unknown], tuple[float, ...]]:
    """Find where an unknown is evaluated exactly at a jump of its equation, as y(1) is beside ceil(x).

    Return the evaluations that need the limit from the left, and the points at which the equation differs
    from its limit on the side that is taken.
    """
    trees = [bound_residual(problem, each) for each in (*problem.equations, *problem.conditions)]
    jumps = [node for tree in trees for node in walk(tree) if _is_known_jump(node, problem.variables)]
    from_the_left, lone = set[Unknown](), set[float]()
    for use in (use for tree in trees for use in uses(problem, tree)) if jumps else ():
        if isinstance(use.node, Unknown) and _is_piecewise_constant(use.node.args[0]):
            points, (low, high) = np.unique(use.positions[0]), problem.domain[0]
            points = points[(points >= low) & (points <= high)]
            left, right = _one_sided_continuity(jumps, problem.variables[0], points)
            left, right = np.where(points == low, right, left), np.where(points == high, left, right)
            if (left & ~right).any() and not (right & ~left).any():
                from_the_left.add(use.node)
            lone.update(points[~(left if use.node in from_the_left else right)].tolist())
    return from_the_left, tuple(sorted(lone))


def _is_known_jump(node: Expr, variables: tuple[str, ...]) -> bool:
    """Return whether a node is a discontinuous function of the only variable and of nothing else."""
    is_jump = isinstance(node, Call) and node.name in JUMPS and len(variables) == 1
    return is_jump and free_symbols(node) == {*variables} and not contains(node, Unknown, Sampled, Integral)


def _is_piecewise_constant(argument: Expr) -> bool:
    """Return whether an argument is piecewise constant."""
    return all(derivative(argument, name) == ZERO for name in free_symbols(argument))


def _one_sided_continuity(jumps: list[Expr], variable: str, points: Array) -> tuple[Array, Array]:
    """Return, for each point, whether all the jumps are continuous from the left, and whether from the right."""
    around = points + ASIDE * np.spacing(np.maximum(np.abs(points), SMALLEST_PLACE)) * np.array(
        [[-1], [0], [1]]
    )
    before, at, after = np.stack([evaluate(jump, {variable: around}) for jump in jumps], axis=1)
    return (before == at).all(axis=0), (after == at).all(axis=0)
