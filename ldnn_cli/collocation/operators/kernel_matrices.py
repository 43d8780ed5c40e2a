"""The matrices of linear integrals with a smooth kernel, for large systems in one variable.

For ∫ K(x, s) y(s) ds the entry (i, j) is ∫ K(x_i, s) P_j(s) ds over the piece of the Legendre polynomial P_j.
It does not depend on y. So it is computed once for all Newton steps, for all unknowns and equations that
share the kernel, and for all solves on the same mesh, such as those of the modes of an eigenproblem. The
quadrature nodes, which outnumber the entries, are not kept.
"""

from collections.abc import Hashable
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ldnn_cli.collocation.basis.field import Field
from ldnn_cli.collocation.basis.formulas import is_formula
from ldnn_cli.collocation.basis.interpolation import PointEvaluator
from ldnn_cli.collocation.enclosure.evaluator import Sites
from ldnn_cli.collocation.operators.nodes import KernelMatrix
from ldnn_cli.collocation.operators.sampler import Sampler
from ldnn_cli.collocation.quadrature.breakpoints import breakpoints_of
from ldnn_cli.expression.calculus import partial, simplify, without_sign
from ldnn_cli.expression.tree import ZERO, Integral, Symbol, Unknown, call, map_unknowns, walk
from ldnn_cli.problem.structure import degree

_FEWEST_COEFFICIENTS = 150  # of one unknown. With fewer, the overhead of the calls is all that counts.
_MOST_BYTES = 250e6  # that are kept between systems

_kept: dict[Hashable, KernelMatrix | None] = {}


def suits_matrices(sampler: Sampler) -> bool:
    """Return whether a system is large, and its unknowns are polynomials on a finite range.

    A causal equation is left out, as its solution may grow by many orders, which its rules must follow.
    """
    lowered, field = sampler.lowered, sampler.field
    is_plain = len(field.mesh) == 1 and field.mesh[0].affine and lowered.bounded and not lowered.causal
    return is_plain and len(field.mesh[0]) * field.terms >= _FEWEST_COEFFICIENTS


@lru_cache(maxsize=256)
def linear_terms(integral: Integral) -> list[tuple[int, str, Integral]]:
    """Split an integral into terms ±∫ K(x, s) y(s) ds, each as its sign, its unknown and the integral of K.

    The list is empty if it is no such sum, or if a kernel is singular. The rule for a singular kernel has
    logarithmic panels, which must adapt to y as well.
    """
    body, at_s = integral.body, (Symbol(integral.variable),)
    evaluations = dict.fromkeys(node for node in walk(body) if isinstance(node, Unknown))
    kernels = {node.name: partial(body, node) for node in evaluations if node == Unknown(node.name, at_s)}
    if (
        degree(body) != 1
        or len(kernels) != len(evaluations)
        or not all(map(is_formula, (integral.lower, integral.upper, *kernels.values())))
        or simplify(map_unknowns(body, lambda _: ZERO)) != ZERO
        or any(mark.kind == "singular" for mark in breakpoints_of(body, integral.variable))
    ):
        return []
    signed = ((name, *without_sign(kernel)) for name, kernel in kernels.items())
    return [(sign, name, replace(integral, body=kernel)) for name, sign, kernel in signed]


def kernel_matrix(integral: Integral, sites: Sites, rows: int, sampler: Sampler) -> KernelMatrix | None:
    """Return the matrix of a kernel's `integral` for these rows, or None if that diverges."""
    axis, terms = sampler.mesh[0], sampler.field.terms
    places = (*axis.positions, *(part for point in sites.values() for part in point))
    key = (integral, *sites, terms, sampler.fineness, *(np.asarray(part).tobytes() for part in places))
    if key not in _kept:
        while sum(each.entries.nbytes for each in _kept.values() if each) > _MOST_BYTES or len(_kept) > 1000:
            del _kept[next(iter(_kept))]
        _kept[key] = _computed(integral, sites, rows, sampler)
    return _kept[key]


def _computed(integral: Integral, sites: Sites, rows: int, sampler: Sampler) -> KernelMatrix | None:
    """Build the rule for y = 1, and apply it to every Legendre polynomial.

    A panel has more nodes than a series has terms, and resolves the kernel with them. Gauss's rule is exact
    to twice that degree, and so it serves for the product too.
    """
    mesh, terms, names = sampler.mesh, sampler.field.terms, sampler.lowered.unknowns
    ones = replace(sampler, field=Field(mesh, np.ones((len(mesh[0]), len(names), 1))))
    body = call("*", integral.body, Unknown(names[0], (Symbol(integral.variable),)))
    rule = ones.rule(replace(integral, body=body), sites, rows)
    if rule.divergent.any():
        return None
    weights, entries = rule.weights * rule.kernel, np.zeros((rows, len(mesh[0]), 1, terms))
    PointEvaluator(mesh, [rule.nodes], terms, in_lines=True).accumulate(entries, rule.row, weights, 0, 0)
    pieces = mesh[0].locate(rule.nodes.each(lambda part: part[:, part.shape[1] // 2]))
    squares = np.bincount(
        rule.row * len(mesh[0]) + pieces, np.einsum("ij,ij->i", weights, weights), rows * len(mesh[0])
    )
    mass = np.bincount(rule.row, np.abs(weights).sum(axis=1), rows)
    return KernelMatrix(entries[:, :, 0], squares.reshape(rows, -1), mass, rule.doubt, rule.weights.size)
