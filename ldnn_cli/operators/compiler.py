"""An expression at fixed points, compiled to operator nodes."""

from functools import lru_cache

import numpy as np

from ldnn_cli.basis.interpolation import Reader, as_tensor
from ldnn_cli.basis.legendre import EPS
from ldnn_cli.enclosure.evaluator import Sites, take
from ldnn_cli.enclosure.stretches import place_nodes
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import Call, Expr, Integral, Number, Symbol, Unknown, contains, walk
from ldnn_cli.operators.lowering import CAPUTO_VARIABLE
from ldnn_cli.operators.nodes import Apply, Constant, Node, Read, Sum, Trace
from ldnn_cli.operators.sampler import Sampler, flattened, holds_unknown, reads_in_lines, takes_root
from ldnn_cli.quadrature.rule import TooLargeError

_MOST_BYTES = 1e9  # kept for the quadrature nodes of one system
_MOST_BASIS_BYTES = 200e6


@lru_cache(maxsize=256)
def _reads_only_its_variable(integral: Integral) -> bool:
    own = (Symbol(integral.variable),)
    return all(node.args == own for node in walk(integral.body) if isinstance(node, Unknown))


def _arrays_kept(tree: Expr) -> int:
    """How many floats a compiled tree holds for each point, besides those of its integrals."""
    if isinstance(tree, Call) and holds_unknown(tree):
        return sum(map(_arrays_kept, tree.args))
    return int(not isinstance(tree, Number))


class Compiler:
    """Integrals over the cells before `first_free` are summed once, from the sampler's field."""

    def __init__(self, sampler: Sampler, first_free: int, device: str, traced: bool = False) -> None:
        self.sampler, self.first_free, self.device, self.traced = sampler, first_free, device, traced
        self._panels: list[tuple[Sites, Array]] = []  # the ends and weights of the open integrals
        self.divergent: list[int] = []  # rows with a divergent integral
        self._bytes = self._basis_bytes = 0

    def compile(self, tree: Expr, sites: Sites, rows: Array) -> Node:
        return self._node(tree, sites, rows, {}, outermost=True)

    def _node(
        self, tree: Expr, sites: Sites, rows: Array, readers: dict[Expr, Reader], outermost: bool
    ) -> Node:
        if isinstance(tree, Integral):
            return self._integral(tree, sites, rows, outermost)
        if isinstance(tree, Unknown):
            return self._read(tree, sites, rows, readers, outermost)
        if isinstance(tree, Call) and (holds_unknown(tree) or (outermost and contains(tree, Integral))):
            args = tuple(self._node(arg, sites, rows, readers, outermost) for arg in tree.args)
            return Apply(tree.name, args, takes_root(tree))
        if not outermost:
            return Constant(as_tensor(self.sampler.value(tree, sites), self.device))
        value, rounding = self.sampler.with_rounding(tree, sites)
        return Constant(
            as_tensor(value, self.device), as_tensor(rounding, self.device) if value.ndim else None
        )

    def _read(
        self, node: Unknown, sites: Sites, rows: Array, readers: dict[Expr, Reader], outermost: bool
    ) -> Read:
        field, key = self.sampler.field, Unknown("", node.args, node.order)
        if key not in readers:
            # Every row needs lines of its own, also where it reads a fixed point such as y(0).
            points = [self.sampler.exact(arg, sites) for arg in node.args]
            points = [p._replace(anchor=p.anchor + np.zeros((len(rows), 1))) for p in points]
            readers[key] = Reader(
                field.mesh, points, field.terms, node.order, reads_in_lines(node, sites), self.device
            )
            self._basis_bytes += readers[key].keep_within(_MOST_BASIS_BYTES - self._basis_bytes)
        unknown = self.sampler.lowered.unknowns.index(node.name)
        local = outermost and node.args == tuple(map(Symbol, self.sampler.lowered.variables))
        trace = jitter = None
        if outermost and len(field.mesh) == 1 and isinstance(node.args[0], Call):
            rate = self.sampler.value(Unknown(node.name, node.args, node.order + 1), sites)
            jitter = as_tensor(rate * self.sampler.with_rounding(node.args[0], sites)[1], self.device)
        if self.traced:
            ends, weights = self._panels[-1] if self._panels else (None, np.zeros(0))
            panel_ends = ends and self.sampler.exact(node.args[0], ends)
            trace = Trace(self.sampler.exact(node.args[0], sites), panel_ends or None, weights)
        return Read(
            readers[key], unknown, node.order, as_tensor(rows, self.device), outermost, local, trace, jitter
        )

    def _integral(self, integral: Integral, sites: Sites, rows: Array, outermost: bool) -> Node:
        owners, shape = flattened(sites)
        count, rows = shape[0] * shape[1], np.repeat(rows, shape[1])
        rule = self.sampler.rule(integral, owners, count)
        self.divergent += rows[rule.divergent].tolist()
        free = np.full(len(rule.panels), holds_unknown(integral.body))
        if self.first_free and _reads_only_its_variable(integral):
            middles = rule.nodes.each(lambda part: part[:, part.shape[1] // 2])
            free &= self.sampler.mesh[0].locate(middles) >= self.first_free
        terms = rule.weights[~free] * rule.values[~free]
        fixed = np.bincount(rule.row[~free], terms.sum(axis=1), count).astype(float).reshape(shape)
        squares = np.bincount(rule.row[~free], (terms**2).sum(axis=1), count) + (rule.doubt / EPS) ** 2
        if not free.any():
            rounding = np.abs(fixed) + 2 * np.sqrt(squares).reshape(shape)
            return Constant(
                as_tensor(fixed, self.device), as_tensor(rounding, self.device) if outermost else None
            )
        self._bytes += 8 * (1 + _arrays_kept(integral.body)) * int(free.sum()) * rule.weights.shape[1]
        if self._bytes > _MOST_BYTES:
            raise TooLargeError
        inside = {**take(owners, rule.row[free]), integral.variable: rule.nodes.each(lambda part: part[free])}
        ends = place_nodes(rule.panels[free], np.array([-1.0, 1.0]))[0] if self.traced else rule.nodes
        self._panels.append(({**inside, integral.variable: ends}, rule.weights[free]))
        body = self._node(integral.body, inside, rows[rule.row[free]], {}, outermost=False)
        self._panels.pop()
        return Sum(
            body,
            as_tensor(rule.weights[free], self.device),
            as_tensor(rule.row[free], self.device),
            as_tensor(fixed, self.device),
            as_tensor(squares, self.device) if outermost else None,
            continued=outermost and integral.variable != CAPUTO_VARIABLE,
        )
