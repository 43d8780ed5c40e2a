"""How a problem depends on its unknown parameters, and whether it is an eigenproblem."""

from collections.abc import Sequence

from ldnn_cli.expression.functions import TABLE
from ldnn_cli.expression.tree import (
    JUMPS,
    ZERO,
    Call,
    Caputo,
    Equation,
    Expr,
    Integral,
    Sampled,
    Unknown,
    children,
    free_symbols,
    walk,
)
from ldnn_cli.problem.model import Problem
from ldnn_cli.problem.poles import cauchy_unknowns
from ldnn_cli.problem.structure import bound_residual, conditions_needed


def evaluations(tree: Expr, names: Sequence[str]) -> bool:
    """Return whether a tree evaluates any of the unknowns with these names."""
    return any(isinstance(node, Unknown) and node.name in names for node in walk(tree))


def is_homogeneous(tree: Expr, unknowns: Sequence[str]) -> bool:
    """Return whether a tree is linear in these unknowns, with no free term."""

    def linear(node: Expr) -> bool:
        match node:
            case Unknown(name) | Caputo(Unknown(name)):
                return name in unknowns
            case Integral(body):
                return linear(body)
            case Call("+" | "neg", args):
                return all(map(linear, args))
            case Call("*" | "/", (other, factor)) if not evaluations(factor, unknowns):
                return linear(other)
            case Call("*", (factor, other)) if not evaluations(factor, unknowns):
                return linear(other)
            case Call("where", (test, *branches)) if not evaluations(test, unknowns):
                return all(map(linear, branches))
        return node == ZERO

    return evaluations(tree, unknowns) and linear(tree)


def seeks_one_parameter(problem: Problem) -> bool:
    """Return whether there is exactly one unknown parameter. In a complex problem it must be complex."""
    return len((problem.written or problem).solve_for) == 1 == len(problem.solve_for) - problem.is_complex


def _is_complex_linear(written: Problem) -> bool:
    """Return whether the equations are linear over the complex numbers and homogeneous, so that a complex
    multiple of a solution is a solution.
    """
    equations = [bound_residual(written, each, written.solve_for) for each in written.equations]
    return all(is_homogeneous(tree, written.unknowns) for tree in equations)


def scaling_conditions(problem: Problem) -> list[Equation] | None:
    """Return the conditions that normalise an eigenfunction, or None if the problem is not an eigenproblem.

    The list holds the one inhomogeneous condition or its real and imaginary parts, and is empty if there is
    none.
    """

    def homogeneous(equation: Equation) -> bool:
        return is_homogeneous(bound_residual(problem, equation, problem.solve_for), problem.unknowns)

    if not (seeks_one_parameter(problem) and problem.equations and all(map(homogeneous, problem.equations))):
        return None
    conditions, needed = (
        problem.conditions,
        conditions_needed(problem) + len(cauchy_unknowns(problem)),
    )
    held, others = ([each for each in conditions if homogeneous(each) == wanted] for wanted in (True, False))
    if problem.written:
        if not _is_complex_linear(problem.written) or bool(others) != (len(conditions) > needed):
            return None
        held, others = [each for each in conditions[:needed] if each in held], list(conditions[needed:])
    # Whether a principal value needs its condition depends on the ends, which the solver looks at.
    fits = conditions_needed(problem) <= len(held) <= needed and len(others) <= len(problem.solve_for)
    scales = all(evaluations(condition.residual, problem.unknowns) for condition in others)
    return others if fits and scales and all(tree == ZERO for tree in problem.history.values()) else None


def is_eigenproblem(problem: Problem) -> bool:
    return scaling_conditions(problem) is not None


def changes_discretisation(problem: Problem, name: str) -> bool:
    """Return whether a parameter sets a position or an order, such as a limit, a delay or an exponent.

    The operators need such a value before they are built.
    """
    trees = (bound_residual(problem, each, (name,)) for each in (*problem.equations, *problem.conditions))
    operands = (
        part
        for tree in trees
        for node in walk(tree)
        for part in _positions_and_orders(node, problem.unknowns)
    )
    return name in problem.shaping or any(evaluations(part, (name,)) for part in operands)


def _positions_and_orders(node: Expr, unknowns: Sequence[str]) -> Sequence[Expr]:
    """Return the operands of a node that set a position or an order."""
    match node:
        case Integral(_, _, lower, upper):
            return lower, upper
        case Unknown() | Sampled() | Caputo():
            return children(node)
        case Call("**", (base, exponent)) if free_symbols(base) and not evaluations(base, unknowns):
            return (exponent,)
        case Call(name, args) if name in JUMPS or (name in ("abs", "min", "max") and free_symbols(node)):
            return () if evaluations(node, unknowns) else args
        case Call(name, args) if name in TABLE and (TABLE[name].slope or TABLE[name].roots):
            return args[:-1]
    return ()
