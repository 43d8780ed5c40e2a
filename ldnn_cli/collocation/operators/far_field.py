"""Hierarchical compression of the integrals over the distant past of a march, as in a tree code.

An integrand is split into terms K(x, s) g(s), with the unknowns in g. The past is covered by dyadic blocks,
each of which is no longer than its distance from x. On a block the kernel is interpolated in s at Gauss
points s_j, the *sources*. With the Lagrange polynomials l_j,

    integral of K(x, s) g(s) ds = sum_j K(x, s_j) m_j,    m_j = integral of l_j(s) g(s) ds.

The strengths m_j are computed once for each block. The blocks take no notice of the pieces, so their number
grows only with the logarithm of the past, however uneven the steps were. The kernel's smoothness is tested at
every use, as it is on a quadrature panel, and a block that fails is halved. So a kernel that oscillates gets
a block for every few waves. From the first block that cannot be mended, the past is integrated in full.
"""

import math
from collections import defaultdict
from collections.abc import Container
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.broadcasting import filled, norms_by
from ldnn_cli.collocation.basis.interpolation import PointEvaluator
from ldnn_cli.collocation.basis.legendre import EPS, basis, projection, widest_gap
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

FEWEST_PIECES = 5  # a shorter past is cheaper to integrate in full
_SOURCES = 24  # a kernel that is singular a block's length away is then interpolated to 1e-18
_MOST_SPLITS = 6  # of a block, at one use
_ALLOWED = 16 * EPS  # of an integral's size: the kernel's last coefficients hold about this much rounding

Block = tuple[float, float]  # the distances of its ends from the start of the domain


@dataclass(frozen=True)
class _Sources:
    """The strengths of one block's sources, as (functions, sources).

    The functions are g and |g|; then the change of g under each perturbation; then, for each unknown or
    derivative in g, the partial derivative of g and its magnitude.
    """

    strengths: Array
    moments: Array  # of g, against the Legendre polynomials of the block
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


def _cover(past: float, nearest: float, shortest: float) -> list[Block]:
    """Return the longest dyadic blocks that lie within the `past`, and at least their own length before the
    `nearest` upper limit of any row.
    """
    blocks, reached, length = [], 0.0, 2.0 ** math.floor(math.log2(past))
    while length >= shortest:
        if reached + length <= past and reached + 2 * length <= nearest:
            blocks.append((reached, reached := reached + length))
        else:
            length /= 2
    return blocks


def _split(block: Block, rough: Container[Block]) -> list[Block]:
    """Return the block, or else the parts of its halves, that are not known to be rough."""
    low, high = block
    middle = (low + high) / 2
    return [*_split((low, middle), rough), *_split((middle, high), rough)] if block in rough else [block]


class FarField:
    """The cached sources of one march. Training and the error estimate each have an instance."""

    def __init__(self) -> None:
        self._known: dict[tuple[Expr, Block], _Sources] = {}
        self._rough = defaultdict[Expr, set[Block]](set)  # for each integrand, the blocks that have failed
        self._compressed: dict[Expr, int] = {}  # for each integrand, the pieces that this saved last time
        self._next_try: dict[Expr, int] = {}  # for integrands that gained nothing: the length of the past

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

        Only the pieces before `first` are compressed. The result is None if nothing can be.
        """
        axis, terms, rough = sampler.mesh[0], separated(integral), self._rough[integral.body]
        if (
            not terms
            or integral.principal
            or integral.lower != Number(axis.anchors[0])
            or first < self._next_try.get(integral.body, FEWEST_PIECES)
        ):
            return None
        origin = axis.positions.at(0)
        past = float(axis.positions.at(first).beyond(origin))
        nearest = float(spread(sampler.exact(integral.upper, sites), count).beyond(origin).min())
        # Shorter blocks would spare no panel of the near part, and their ends would soon not differ as
        # floats.
        shortest = max(axis.widths[first - 1 : first + 1].max() / 4, 1e-9 * (past + abs(axis.anchors[0])))
        cover, kept = _cover(past, nearest, shortest), 0
        for _ in range(_MOST_SPLITS if cover else 0):
            blocks = [part for block in cover for part in _split(block, rough)]
            sources = [self._sources(g, integral.variable, blocks, sampler, perturbations) for _, g in terms]
            kernels, smooth = _kernels(
                integral, [kernel for kernel, _ in terms], blocks, sources, sites, count, sampler
            )
            kept = int(np.append(smooth, False).argmin())
            divisible = [block for block, fine in zip(blocks, smooth, strict=True) if not fine]
            divisible = [(low, high) for low, high in divisible if high - low >= 2 * shortest]
            # A source costs far less than a quadrature node, but beyond this many the saving is gone.
            if divisible[:1] != blocks[kept : kept + 1] or not 0 < len(divisible) < 4 * first + 64 - len(
                blocks
            ):
                break
            rough.update(divisible)
        if not kept:
            self._compressed[integral.body] = 0
            self._next_try[integral.body] = first + first // 2 * bool(cover)
            return None
        start = _ends(blocks[kept - 1 : kept] * count, sampler)[1].each(lambda part: part[:, None])
        self._compressed[integral.body] = int(axis.locate(start)[0, 0]) // 2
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
        self, factor: Expr, variable: str, blocks: list[Block], sampler: Sampler, perturbations: Array | None
    ) -> list[_Sources]:
        """Return the sources of g = `factor` on each block, and compute those that are not cached."""
        if new := [block for block in blocks if (factor, block) not in self._known]:
            found = _by_quadrature(factor, variable, new, sampler, perturbations)
            self._known.update({(factor, block): each for block, each in zip(new, found, strict=True)})
        return [self._known[factor, block] for block in blocks]


def _ends(blocks: list[Block], sampler: Sampler) -> list[Anchored]:
    start = np.full(len(blocks), sampler.mesh[0].anchors[0])
    return [Anchored(start + distances, np.zeros(len(blocks))) for distances in np.array(blocks).T]


def _by_quadrature(
    factor: Expr, variable: str, blocks: list[Block], sampler: Sampler, perturbations: Array | None
) -> list[_Sources]:
    """Return the sources of g = `factor` on each block, from its Legendre moments there."""
    names = temporary("from"), temporary("to")
    low, high = (end.each(lambda part: part[:, None]) for end in _ends(blocks, sampler))
    limits = dict(zip(names, (low, high), strict=True))
    rule = sampler.rule(Integral(factor, variable, Symbol(names[0]), Symbol(names[1])), limits, len(blocks))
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
    t = 2 * rule.nodes.beyond(low.at(rule.row)) / high.beyond(low)[rule.row] - 1
    polynomials = basis(t.ravel(), _SOURCES).reshape(*t.shape, _SOURCES)
    on_panels = np.stack([terms, np.abs(terms), *changes, *slopes], axis=1) @ polynomials
    moments = np.zeros((len(blocks), *on_panels.shape[1:]), np.longdouble)  # Their errors would last.
    np.add.at(moments, rule.row, on_panels)
    roundings = np.hypot(norms_by(rule.row, terms, len(blocks)), rule.doubt / EPS)
    return list(
        map(
            _Sources,
            moments.astype(float) @ projection(_SOURCES),
            moments[:, 0].astype(float),
            roundings.tolist(),
        )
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
    panels = np.tile(whole_stretches(np.zeros(len(blocks), int), *_ends(blocks, sampler)), count)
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
    values, rounding, handed_on, couplings = np.zeros(count, np.longdouble), np.zeros(count), 0.0, []
    for factor, kernel, term_sources in zip(factors, kernels, sources, strict=True):
        strengths, flat = np.hstack([each.strengths for each in term_sources]), kernel.reshape(count, -1)
        # The value leaves out the degrees in which the kernel has only rounding. The strengths of
        # a g that oscillates are far larger than its first moments, and would magnify that rounding.
        heights, series = np.abs(kernel).max(axis=-1, keepdims=True), kernel @ projection(_SOURCES).T
        is_real = (np.abs(series) > 4 * EPS * heights).any(axis=0)
        moments = np.array([each.moments for each in term_sources]) * (
            is_real[:, ::-1].cumsum(axis=1)[:, ::-1] > 0
        )
        weights = moments.astype(np.longdouble) @ projection(_SOURCES)  # The blocks' large sums cancel.
        values += flat @ weights.ravel()
        behind = np.hypot(
            [each.rounding for each in term_sources], np.hypot.reduce(weights.astype(float), axis=1)
        )
        rounding = np.hypot(
            rounding, norms_by(np.arange(count), np.abs(kernel).mean(axis=-1) * behind, count)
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
        values.astype(float),
        rounding,
        FarDerivatives(np.asarray(handed_on), couplings, np.zeros(count)) if with_slopes else None,
    )
