"""Rewrite a complex problem as a real system for the real and imaginary parts of its unknowns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ldnn_cli.expression.calculus import bind, never_negative
from ldnn_cli.expression.complex_parts import Around, Pair, Splitter
from ldnn_cli.expression.functions import CONSTANTS
from ldnn_cli.expression.generated_names import IM, RE, put_together
from ldnn_cli.expression.numeric import evaluate
from ldnn_cli.expression.tree import (
    IMAGINARY,
    ZERO,
    Equation,
    Expr,
    Integral,
    Number,
    Sampled,
    Unknown,
    contains,
    free_symbols,
    walk,
)
from ldnn_cli.files.errors import ExpressionError
from ldnn_cli.files.yaml_document import KeyPath
from ldnn_cli.problem.fields import Fields
from ldnn_cli.problem.model import Problem
from ldnn_cli.problem.structure import bound_residual, sample_interval
from ldnn_cli.problem.unknown_parameters import is_homogeneous

Paths = list[KeyPath]

_SAMPLES = (41, 13, 7, 5, 3)  # points in each variable, when there are 1, 2, ... variables


def mentions_the_unit(problem: Problem) -> bool:
    """Return whether the imaginary unit occurs in an equation, a condition, the history or the initial guess.

    `exact` is left out, because it must not change what is solved.
    """
    trees = [each.residual for each in (*problem.equations, *problem.conditions)]
    trees += [*problem.history.values(), *problem.initial_guess.values()]
    return any(IMAGINARY in walk(tree) for tree in trees)


def _sign_test(problem: Problem, values: Mapping[str, float]) -> Callable[[Expr, Around], bool]:
    """Return a test of whether a real expression may be negative, which samples it if it is a known function.

    If the samples miss a negative value, a root of the expression is undefined there, and the solver says so.
    """

    def may_be_negative(tree: Expr, around: Around) -> bool:
        tree = bind(tree, values, (*problem.variables, *(each.variable for each in around)))
        if contains(tree, Unknown, Sampled, Integral):
            return not never_negative(tree)
        count, points = _SAMPLES[len(problem.variables) + len(around) - 1], dict[str, np.ndarray]()
        domain = zip(problem.variables, problem.domain, strict=True)
        ranges: dict[str, tuple[Expr, Expr]] = {name: (Number(a), Number(b)) for name, (a, b) in domain}
        for name, ends in (ranges | {each.variable: (each.lower, each.upper) for each in around}).items():
            low, high = (evaluate(bind(end, values, (*points,)), points) for end in ends)
            points = {key: values[..., None] for key, values in points.items()}
            points[name] = sample_interval(low, high, count)
        return bool((evaluate(tree, points) < 0).any())

    return may_be_negative


def _pair(splitter: Splitter, tree: Expr, path: KeyPath, fields: Fields) -> Pair:
    """Return the real and imaginary parts of a tree, or record a fault and return zeros."""
    try:
        return splitter.pair(tree)
    except ExpressionError as error:
        fields.complain(path, error.message, error.fix)
        return ZERO, ZERO


def real_form(problem: Problem, equations: Paths, conditions: Paths, fields: Fields) -> Problem:
    """Return a real problem with re, im, conj and arg eliminated, and with the real part of a complex
    `exact`.
    """
    splitter = Splitter(problem.parameters, lambda *_: False)

    def real(path: KeyPath, equation: Equation) -> Equation:
        return Equation(*(_pair(splitter, side, path, fields)[0] for side in (equation.left, equation.right)))

    def known(key: str) -> dict[str, Expr]:
        return {
            name: _pair(splitter, tree, (key,), fields)[0] for name, tree in getattr(problem, key).items()
        }

    return replace(
        problem,
        equations=tuple(map(real, equations, problem.equations)),
        conditions=tuple(map(real, conditions, problem.conditions)),
        history=known("history"),
        initial_guess=known("initial_guess"),
        exact=known("exact"),
        definitions=known("definitions"),
    )


def complex_form(
    problem: Problem, numbers: Sequence[str], equations: Paths, conditions: Paths, fields: Fields
) -> tuple[Problem, Paths, Paths]:
    """Split a complex problem into real and imaginary parts, taking the unknown parameters `numbers` as
    complex.

    Return the real problem, and the paths in the file of its equations and of its conditions.
    """
    imaginary = {**dict.fromkeys(numbers, 0.0), **fields.imaginary}
    for name, tree in problem.definitions.items():  # each follows those that it uses
        values = put_together(problem.parameters, imaginary, "")
        if _pair(Splitter(values, lambda *_: False), tree, ("parameters",), fields)[1] != ZERO:
            imaginary.setdefault(name, 0.0)
    values = put_together(problem.parameters, imaginary, "")
    splitter = Splitter(values, _sign_test(problem, values), complex_unknowns=True)

    def parts(path: KeyPath, equation: Equation) -> list[Equation]:
        sides = (_pair(splitter, side, path, fields) for side in (equation.left, equation.right))
        return [Equation(*pair) for pair in zip(*sides, strict=True) if pair != (ZERO, ZERO)]

    def known(key: str, prefix: str) -> dict[str, Expr]:
        pairs = {name: _pair(splitter, tree, (key,), fields) for name, tree in getattr(problem, key).items()}
        kept = {name: pair[1] for name, pair in pairs.items() if prefix or name in imaginary}
        return put_together({name: pair[0] for name, pair in pairs.items()}, kept, prefix)

    def doubled(names: Sequence[str] | frozenset[str]) -> tuple[str, ...]:
        return tuple(put_together(dict.fromkeys(names, 0.0), imaginary, ""))

    split = [(path, parts(path, each)) for path, each in zip(equations, problem.equations, strict=True)]
    for path in (path for path, parts in split if len(parts) < 2 and not fields.document.faults):
        fix = "write the unknown itself in it, and not only its re, im or abs"
        fields.complain(path, "this equation is real, so it cannot fix a complex unknown", fix)
    held = [(path, parts(path, each)) for path, each in zip(conditions, problem.conditions, strict=True)]
    found = replace(
        problem,
        unknowns=tuple(prefix + name for name in problem.unknowns for prefix in (RE, IM)),
        parameters=values,
        equations=tuple(each for _, parts in split for each in parts),
        history=known("history", RE),
        initial_guess=known("initial_guess", RE),
        exact=known("exact", RE),
        definitions=known("definitions", ""),
        fit=doubled(problem.fit),
        solve_for=doubled(problem.solve_for),
        unstarted=frozenset(doubled(problem.unstarted)),
        shaping=frozenset(doubled(problem.shaping | splitter.folded)),
        written=problem,
    )

    def may_scale(parts: Sequence[Equation]) -> bool:
        trees = (bound_residual(found, each, found.solve_for) for each in parts)
        return len(parts) < 2 or not all(is_homogeneous(tree, found.unknowns) for tree in trees)

    # Half of y(1) = 1 is homogeneous, so an eigenproblem knows its scaling condition by its coming last.
    held.sort(key=lambda each: may_scale(each[1]))
    found = replace(found, conditions=tuple(each for _, parts in held for each in parts))
    return (
        found,
        [path for path, parts in split for _ in parts],
        [path for path, parts in held for _ in parts],
    )


def parts_of_output(problem: Problem, tree: Expr) -> Pair:
    """Return the real and imaginary parts of a formula of the solution.

    A root or a logarithm of a real value of the solution stays real, as the root in a norm should.
    """
    sampled_test = _sign_test(problem, problem.parameters)

    def may_be_negative(part: Expr, around: Around) -> bool:
        bounds = [end for each in around for end in (each.lower, each.upper)]
        names = {*problem.variables, *problem.parameters, *CONSTANTS, *(each.variable for each in around)}
        is_known = all(
            free_symbols(each) <= names and not contains(each, Unknown, Integral) for each in (part, *bounds)
        )
        return problem.is_complex and is_known and sampled_test(part, around)

    return Splitter(problem.parameters, may_be_negative, complex_unknowns=problem.is_complex).pair(tree)
