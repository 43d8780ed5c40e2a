"""The equation beyond the pieces of a half-line, and how far its solution moves from the held value."""

from dataclasses import dataclass

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.field import magnitudes
from ldnn_cli.collocation.basis.legendre import EPS, gauss
from ldnn_cli.collocation.basis.mesh import cell_points
from ldnn_cli.collocation.operators.collocation import grid_at
from ldnn_cli.collocation.operators.lowered import centre
from ldnn_cli.collocation.operators.sampler import Sampler
from ldnn_cli.collocation.operators.slopes import Checking
from ldnn_cli.collocation.operators.system import System
from ldnn_cli.collocation.quadrature.landmarks import arguments_read
from ldnn_cli.collocation.quadrature.roots import find_roots
from ldnn_cli.expression.calculus import difference
from ldnn_cli.expression.generated_names import temporary
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import Symbol, free_symbols

_SOURCE = temporary("p")  # a point that is read
_FARTHEST_IMAGE = 1e15  # reaches; beyond, the floats cannot hold an image of the pieces
_NOISE_MARGIN = 8.0
_SINGULAR = 30 * EPS  # what a step leaves so undetermined does not move


@dataclass(frozen=True)
class FarRows:
    points: Anchored
    local: Array  # (points, equations, unknowns, orders): the couplings at each row's own point
    terms: Array  # and all of them
    mass: Array  # and those at other points, summed in magnitude
    usable: Array  # (points,) where nothing overflows
    change: Array  # (usable points, unknowns)
    blur: Array  # what rounding may have added to that


def far_images(sampler: Sampler, reach: float, count: int) -> Array:
    """The distances beyond `reach` at which a moved argument reads `count` points of each piece."""
    lowered, middle = sampler.lowered, centre(sampler.lowered)
    variable, axis = lowered.variables[lowered.open_axis], sampler.mesh[lowered.open_axis]
    sources = cell_points([axis], gauss(count)[0][:, None])[0].total()
    sites, found = {_SOURCE: Anchored(sources[:, None])}, [np.zeros(0)]
    ends = sorted((middle + reach, middle + _FARTHEST_IMAGE * reach))
    low, high = (Anchored(np.full((len(sources), 1), end)) for end in ends)
    for tree in (*lowered.residuals, *lowered.edge_conditions):
        for argument, owner in arguments_read(tree, variable):
            if (
                owner == lowered.open_axis
                and argument != Symbol(variable)
                and free_symbols(argument) == {variable}
            ):
                roots = find_roots(difference(argument, Symbol(_SOURCE)), variable, sites, low, high, sampler)
                found.append(roots.total().ravel())
    places = np.unique(np.concatenate(found))
    return np.asarray(np.abs(places[(places > ends[0]) & (places < ends[1])] - middle))


def far_rows(sampler: Sampler, reach: float, distances: Array) -> FarRows:
    count, field = sampler.lowered.function_count, sampler.field
    points = Anchored(centre(sampler.lowered) + np.sign(reach) * distances)
    at = System(sampler, [grid_at([points])] * count, 0, checking=Checking()).derivatives(field.coefficients)

    def by_point(rows: Array) -> Array:
        return rows[: count * len(distances)].reshape(count, len(distances), *rows.shape[1:]).swapaxes(0, 1)

    local, mass = by_point(at.couplings.local), by_point(at.couplings.mass)
    # A held value is a sum over the outermost piece, and each read of it rounds as that does.
    summed = np.abs(field.coefficients[-1 if reach > 0 else 0]).sum(axis=1)
    residual, noise = by_point(at.residual), by_point(at.noise) + EPS / 2 * np.abs(local[..., 0]) @ summed
    terms = by_point(at.couplings.local + at.couplings.elsewhere)
    usable = np.isfinite(residual + noise).all(axis=1) & np.isfinite(terms).all(axis=(1, 2, 3))
    moving = terms.copy()  # the held value alone changes, and not the pieces before it
    moving[..., 0] = by_point(at.jacobian[:, -1 if reach > 0 else 0, :, 0])
    moving[:, :, count:] = 0.0
    changes = _marched(sampler, reach, distances[usable], residual[usable], noise[usable], moving[usable])
    blur = _NOISE_MARGIN * np.abs(changes[..., 1:]).max(axis=-1)
    return FarRows(points, local, terms, mass, usable, changes[..., 0], blur)


def _marched(
    sampler: Sampler, reach: float, distances: Array, residual: Array, noise: Array, terms: Array
) -> Array:
    """The responses to the residual and to two samples of its rounding, by implicit Euler steps in log x.

    `terms` is (points, equations, unknowns, orders). Only a causal equation carries its slopes outward:
    in any other, a condition at infinity holds them.
    """
    lowered, field = sampler.lowered, sampler.field
    count, orders = len(lowered.unknowns), terms.shape[-1]
    sizes = sampler.lowered.paired(magnitudes(field.coefficients))
    sizes = np.where(sizes > 0, sizes, 1.0)
    state = np.zeros((orders, count, 3))  # the change and its derivatives
    for order in range(1, orders if lowered.causal else 0):
        end = field.mesh[0].at_an_end(np.array([-1]), 1.0, field.terms, order)[0]
        state[order, :, 0] = field.coefficients[-1] @ end
        state[order, :, 1:] = (EPS * np.abs(field.coefficients[-1]).sum(axis=1) * np.abs(end).max())[:, None]
    forcings = np.stack([residual, noise, noise * (-1.0) ** np.arange(lowered.function_count)], axis=-1)
    steps = np.sign(reach) * distances * np.diff(np.log(np.append(abs(reach), distances)))
    rates = (1 / steps[:, None]) ** np.arange(orders)
    matrices = np.einsum("peuk,pk->peu", terms, rates) * sizes
    largest = np.maximum(np.abs(matrices).max(axis=2, keepdims=True), np.finfo(float).tiny)
    inverses = sizes[:, None] * np.linalg.pinv(matrices / largest, rcond=_SINGULAR)
    changes = np.zeros((len(distances), count, 3))
    for index, step in enumerate(steps):
        carried = np.zeros_like(state)
        for order in range(1, orders):
            carried[order] = (carried[order - 1] + state[order - 1]) / step
        right = np.einsum("euk,kuc->ec", terms[index], carried) - forcings[index]
        changes[index] = inverses[index] @ (right / largest[index])
        state = changes[index] * rates[index][:, None, None] - carried
        state[1:] *= lowered.causal
    return changes
