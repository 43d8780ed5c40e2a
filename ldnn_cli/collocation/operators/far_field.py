"""Hierarchical compression of the integrals over the distant past of a march.

An integrand is split into terms K(x, s) g(s), with the unknowns in g. Finished pieces are merged into a
binary tree of blocks. On a block far from x the kernel is interpolated in s at Gauss points s_j, the
*sources*. With the Lagrange polynomials l_j,

    integral of K(x, s) g(s) ds = sum_j K(x, s_j) m_j,    m_j = integral of l_j(s) g(s) ds.

The strengths m_j are computed once for each block, and the number of blocks that a row needs grows with the
logarithm of the past. The kernel's smoothness is tested at every use, as it is on a quadrature panel. From
the first block that fails, the past is integrated in full.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.broadcasting import filled, norms_by
from ldnn_cli.collocation.basis.interpolation import PointEvaluator
from ldnn_cli.collocation.basis.legendre import EPS, basis, gauss, projection, widest_gap
from ldnn_cli.collocation.enclosure.evaluator import Sites, spread, take
from ldnn_cli.collocation.enclosure.stretches import lengths, place_nodes, whole_stretches
from ldnn_cli.collocation.enclosure.unresolved_terms import can_hide
from ldnn_cli.collocation.operators.nodes import FarDerivatives, defined
from ldnn_cli.collocation.operators.sampler import Sampler
from ldnn_cli.collocation.quadrature.rule import hidden_part, smoothness_tests
from ldnn_cli.expression.calculus import partial
from ldnn_cli.expression.generated_names import temporary
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.separation import separated
from ldnn_cli.expression.tree import Expr, Integral, Number, Symbol, Unknown, walk

FEWEST_PIECES = 8  # a shorter past is cheaper to integrate in full
_LEAF = 2  # pieces in the smallest block
_SOURCES = 24  # a kernel that is singular a block's length away is then interpolated to 1e-18
_MOST_SPLITS = 3  # of a block on which the kernel is not smooth enough
_ALLOWED = 16 * EPS  # of an integral's size: the kernel's last coefficients hold about this much rounding

Block = tuple[int, int]  # its first piece, and the one after its last


@dataclass(frozen=True)
class _Sources:
    """The strengths of one block's sources, as (functions, sources).

    The functions are g and |g|; then the change of g under each perturbation; then, for each unknown or
    derivative in g, the partial derivative of g and its magnitude.
    """

    strengths: Array
    rounding: float  # the root sum of squares of the terms behind them


@dataclass(frozen=True)
class FarPart:
    """An integral split into the compressed sum over the distant past and the `near` remainder."""

    near: Integral  # what is left to integrate
    sites: Sites  # the sites of `near`, including its lower limit
    values: Array  # for each row
    rounding: Array
    slopes: FarDerivatives | None


@lru_cache(maxsize=256)
def _evaluations(factor: Expr) -> list[Unknown]:
    return list(dict.fromkeys(node for node in walk(factor) if isinstance(node, Unknown)))


def _halves(block: Block) -> list[Block]:
    """Split a block so that its first part has the largest power of two of pieces that leaves a second."""
    first, stop = block
    middle = first + (1 << (stop - first - 1).bit_length() - 1)
    return [(first, middle), (middle, stop)]


class FarField:
    """The cached sources of one march. Training and the error estimate each have an instance."""

    def __init__(self) -> None:
        self._known: dict[tuple[Expr, Block], _Sources] = {}
        self._compressed: dict[Expr, int] = {}  # for each integrand, the pieces that this saved last time
        self._next_try: dict[Expr, int] = {}  # for integrands that gained nothing: the length of the past

    @property
    def in_use(self) -> bool:
        return any(self._compressed.values())

    def pieces_met(self, tree: Expr, pieces: int) -> int:
        """Estimate over how many of the `pieces` a row integrates, from what compression last saved."""
        bodies = [node.body for node in walk(tree) if isinstance(node, Integral)]
        return pieces - min((self._compressed.get(body, 0) for body in bodies), default=0)

    def part(
        self,
        integral: Integral,
        sites: Sites,
        count: int,
        sampler: Sampler,
        first: int,
        perturbations: Array | None,
    ) -> FarPart | None:
        """Compress an integral from the start of the domain, for the `count` rows at `sites`.

        Only the pieces before `first` are compressed. A block on which the kernel is not smooth is split, up
        to `_MOST_SPLITS` times. The result is None if nothing can be compressed.
        """
        axis, terms = sampler.mesh[0], separated(integral)
        if (
            not terms
            or integral.principal
            or integral.lower != Number(axis.anchors[0])
            or first < self._next_try.get(integral.body, FEWEST_PIECES)
        ):
            return None
        upper = spread(sampler.exact(integral.upper, sites), count)
        room = upper.beyond(axis.positions.at(np.s_[None, : first + 1])).min(axis=0)
        blocks = _cover((0, first - first % _LEAF), room)
        for splits in range(_MOST_SPLITS + 1):
            if not blocks:
                break
            sources = [
                [self._sources(g, integral.variable, block, sampler, perturbations) for block in blocks]
                for _, g in terms
            ]
            kernels, smooth = _kernels(
                integral, [kernel for kernel, _ in terms], blocks, sources, sites, count, sampler
            )
            kept = int(np.append(smooth, False).argmin())
            if kept == len(blocks) or splits == _MOST_SPLITS or blocks[kept][1] - blocks[kept][0] == _LEAF:
                break
            blocks = [
                part
                for block, fine in zip(blocks, smooth, strict=True)
                for part in ([block] if fine or block[1] - block[0] == _LEAF else _halves(block))
            ]
        self._compressed[integral.body] = max(blocks[kept - 1][1] - kept, 0) if blocks and kept else 0
        if not blocks or not kept:
            self._next_try[integral.body] = first + first // 2 * bool(blocks)
            return None
        start = Anchored(*(np.full((count, 1), part) for part in axis.edge(blocks[kept - 1][1]))).settled()
        values, rounding, slopes = _sums(
            [g for _, g in terms],
            kernels[:, :, :kept],
            [term_sources[:kept] for term_sources in sources],
            sampler,
            perturbations is not None,
        )
        near = replace(integral, lower=Symbol(temporary("near")))
        lags = sites[sampler.lowered.variables[0]].beyond(start)[:, 0]
        return FarPart(
            near, {temporary("near"): start, **sites}, values, rounding, slopes and replace(slopes, lags=lags)
        )

    def _sources(
        self, factor: Expr, variable: str, block: Block, sampler: Sampler, perturbations: Array | None
    ) -> _Sources:
        """Return the cached sources of g = `factor` on a block.

        A smallest block gets them by quadrature, and a larger one from the sources of its two halves.
        """
        if (factor, block) not in self._known:
            if block[1] - block[0] == _LEAF:
                nodes, strengths, rounding = _leaf(factor, variable, block, sampler, perturbations)
            else:
                parts = [
                    self._sources(factor, variable, half, sampler, perturbations) for half in _halves(block)
                ]
                nodes = place_nodes(_stretches(_halves(block), sampler), gauss(_SOURCES)[0])[0]
                strengths, rounding = (
                    np.hstack([part.strengths for part in parts]),
                    math.hypot(*(part.rounding for part in parts)),
                )
            low, high = (Anchored(*sampler.mesh[0].edge(edge)) for edge in block)
            t = 2 * nodes.beyond(low).ravel() / high.beyond(low) - 1
            self._known[factor, block] = _Sources(
                strengths @ basis(t, _SOURCES) @ projection(_SOURCES), rounding
            )
        return self._known[factor, block]


def _cover(block: Block, room: Array) -> list[Block]:
    """Return the largest admissible blocks that cover `block` from its start, as far as that is possible.

    `room` holds the distance from each edge to the nearest upper limit of the rows. A block is admissible if
    it has a power of two of pieces, and is no longer than the room at its right edge.
    """
    first, stop = block
    if stop - first < _LEAF:
        return []
    if not (stop - first) & (stop - first - 1) and room[first] <= 2 * room[stop]:
        return [block]
    if stop - first == _LEAF:
        return []
    left, right = _halves(block)
    covered = _cover(left, room)
    return covered + _cover(right, room) if covered and covered[-1][1] == left[1] else covered


def _stretches(blocks: list[Block], sampler: Sampler) -> Array:
    axis = sampler.mesh[0]
    low, high = (Anchored(axis.anchors[edges], axis.offsets[edges]) for edges in np.array(blocks).T)
    return whole_stretches(np.zeros(len(blocks), int), low, high)


def _leaf(
    factor: Expr, variable: str, block: Block, sampler: Sampler, perturbations: Array | None
) -> tuple[Anchored, Array, float]:
    """Return quadrature nodes on a block, the weighted values of the functions of `_Sources`, and a rounding.

    The values have the shape (functions, nodes). The rounding error is that of the integral of g, in units of
    the round-off.
    """
    ends = {
        name: Anchored(*np.reshape(sampler.mesh[0].edge(edge), (2, 1, 1))).settled()
        for name, edge in zip((temporary("from"), temporary("to")), block, strict=True)
    }
    rule = sampler.rule(
        Integral(factor, variable, Symbol(temporary("from")), Symbol(temporary("to"))), ends, 1
    )
    terms, changes, slopes = rule.weights * rule.values, [], []
    if perturbations is not None:
        changes = list(np.zeros((len(perturbations), *terms.shape)))
        for evaluation in _evaluations(factor):
            slope = defined(rule.weights * sampler.value(partial(factor, evaluation), {variable: rule.nodes}))
            evaluator = PointEvaluator(
                sampler.mesh, [rule.nodes], sampler.field.terms, evaluation.orders, in_lines=True
            )
            for change, perturbation in zip(changes, perturbations, strict=True):
                change += slope * evaluator(perturbation[:, sampler.lowered.unknowns.index(evaluation.name)])
            slopes += [slope, np.abs(slope)]
    rounding = np.hypot(norms_by(rule.row, terms, 1)[0], rule.doubt[0] / EPS)
    return (
        rule.nodes,
        np.array([row.ravel() for row in (terms, np.abs(terms), *changes, *slopes)]),
        float(rounding),
    )


def _kernels(
    integral: Integral,
    kernels: list[Expr],
    blocks: list[Block],
    sources: list[list[_Sources]],
    sites: Sites,
    count: int,
    sampler: Sampler,
) -> tuple[Array, Array]:
    """Return the kernels at the sources, as (terms, rows, blocks, sources), and which blocks are smooth.

    A block is smooth if, in every row, the kernels' estimated interpolation errors times the integrals of |g|
    are at most `_ALLOWED` times the size of the whole sum.
    """
    t, tests = smoothness_tests(_SOURCES)
    panels = np.tile(_stretches(blocks, sampler), count)
    panels["row"] = np.repeat(np.arange(count), len(blocks))
    owners = take(sites, panels["row"])
    inside, shape = (
        {**owners, integral.variable: place_nodes(panels, t)[0]},
        (len(kernels), count, len(blocks)),
    )
    values = np.reshape(
        [filled(sampler.value(kernel, inside), (len(panels), len(t))) for kernel in kernels], (*shape, -1)
    )
    miss = np.abs(values @ tests).max(axis=-1)
    for term_miss, kernel in zip(miss, kernels, strict=True):
        if can_hide(kernel):
            hidden = hidden_part(
                replace(integral, body=kernel), panels, owners, sampler, widest_gap(_SOURCES), lengths(panels)
            )
            term_miss += (hidden / lengths(panels)).reshape(shape[1:])
    masses = np.array([[each.strengths[1].sum() for each in term_sources] for term_sources in sources])[
        :, None
    ]
    size = (np.abs(values).max(axis=-1) * masses).sum(axis=(0, 2))
    smooth = ((miss * masses).sum(axis=0) <= _ALLOWED * size[:, None]) & np.isfinite(size)[:, None]
    return values[..., 1:-1], smooth.all(axis=0)


def _sums(
    factors: list[Expr], kernels: Array, sources: list[list[_Sources]], sampler: Sampler, with_slopes: bool
) -> tuple[Array, Array, FarDerivatives | None]:
    """Return each row's sum of kernels times strengths, its rounding error and, if asked, its derivatives."""
    count = kernels.shape[1]
    values, rounding, handed_on, couplings = np.zeros(count), np.zeros(count), 0.0, []
    for factor, kernel, term_sources in zip(factors, kernels, sources, strict=True):
        strengths, flat = np.hstack([each.strengths for each in term_sources]), kernel.reshape(count, -1)
        behind = np.abs(kernel).max(axis=-1) * [each.rounding for each in term_sources]
        values += flat @ strengths[0]
        rounding = np.hypot(
            rounding, norms_by(np.arange(count), np.hstack([behind, flat * strengths[0]]), count)
        )
        if with_slopes:
            evaluations, slopes = _evaluations(factor), len(strengths) - 2 * len(_evaluations(factor))
            handed_on = handed_on + flat @ strengths[2:slopes].T
            for evaluation, (signed, size) in zip(
                evaluations, strengths[slopes:].reshape(-1, 2, flat.shape[1]), strict=True
            ):
                unknown = sampler.lowered.unknowns.index(evaluation.name)
                couplings.append((unknown, evaluation.order, flat @ signed, np.abs(flat) @ np.abs(size)))
    return (
        values,
        rounding,
        FarDerivatives(np.asarray(handed_on), couplings, np.zeros(count)) if with_slopes else None,
    )
