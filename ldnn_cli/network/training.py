"""The training of an LDNN: Adam, then L-BFGS, then Gauss-Newton.

The second network computes the residual r, and the paper's loss is the mean square of r. A small r can hide a
large error: in the paper's first experiment the inverse Jacobian F′⁻¹ amplifies by 1e4. So unless
`train_points` asks for the paper's loss, Adam and L-BFGS minimise |F′⁻¹r|², with F′ frozen at the start
value. That estimates the square of the error, and is well conditioned near the solution. If there is a
Gauss-Newton stage, they train only the first network of a run.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, cached_property, partial, reduce

import numpy as np
import torch
from torch import Tensor

from ldnn_cli.collocation.basis.approximation import Space
from ldnn_cli.collocation.basis.field import magnitudes
from ldnn_cli.collocation.basis.legendre import TINY, along_axes, gauss, projection, tensor_grid
from ldnn_cli.collocation.newton.context import Context
from ldnn_cli.collocation.newton.gauss_newton import NewtonStep, Trained, Trainer, Trainers, newton_step
from ldnn_cli.collocation.operators.collocation import collocation_grids
from ldnn_cli.collocation.operators.discretisation import on_grids
from ldnn_cli.collocation.operators.system import System
from ldnn_cli.expression.numeric import Array
from ldnn_cli.files.errors import refuse
from ldnn_cli.network.functions import as_array, as_tensor
from ldnn_cli.network.ldnn import LegendreLayer, StackedLDNN, legendre_values
from ldnn_cli.network.levenberg_marquardt import Marquardt, run_levenberg_marquardt
from ldnn_cli.network.loss import Loss, Norm, mean_square, newton_norm
from ldnn_cli.network.models import LegendreBasis
from ldnn_cli.network.optimisers import Descent, run_adam, run_lbfgs
from ldnn_cli.network.residual import Residual
from ldnn_cli.network.weights import Architecture, Weights
from ldnn_cli.problem.observations import Observations
from ldnn_cli.problem.settings import Settings

_STEPS_TO_FIT = 40  # of Levenberg-Marquardt, where the layers are not linear
_RESCALED = 4.0  # the factor between size and scale that is worth the step which a new scale needs
_NEAR_A_START = 1e-2  # a start value need be met no better, and meeting it roughens the network
_HAND_OVER = 1e-4  # of the first loss: from here one step of Gauss-Newton does more than many of L-BFGS
_PLAIN_ITERATIONS = 100  # the paper's first experiment needs about so many to come near its solution
_ITERATIONS_A_ROUND, _FALL_A_ROUND = 40, 1e-6  # after either, a new Jacobian gains more than iterating does
_STALLED = 0.9  # a round that leaves this share of its loss has reached rounding, or the network's limit


@contextmanager
def using_torch(device: str = "cpu") -> Iterator[None]:
    """Run torch on one thread and without recording gradients, and leave the caller's settings as
    they were.
    """
    try:
        torch.ones(1, dtype=torch.float64, device=device).item()
    except Exception as error:  # torch raises many kinds, depending on how it was built
        reason = str(error).split("\n")[0].split(". ")[0][:160]
        raise refuse(
            f"the device '{device}' cannot be used: {reason}", "use cpu, or a device with float64"
        ) from None
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.inference_mode(False), torch.no_grad():
            yield
    finally:
        torch.set_num_threads(threads)


def network_trainers(
    architecture: Architecture, settings: Settings, context: Context, data: Observations | None
) -> Trainers:
    """Return the source of a solve's networks. They draw their initial weights from one seeded generator."""
    generator = torch.Generator().manual_seed(settings.seed)

    def trainer(space: Space, cells: int) -> Trainer:
        network = StackedLDNN(
            replace(architecture, width=space.width), cells, generator, settings.initial_scale
        )
        return NetworkTrainer(
            network if settings.device == "cpu" else network.to(settings.device), settings, context, data
        )

    return trainer


@cache
def _held_features(terms: int, width: int, variables: int, device: torch.device) -> Tensor:
    """Return the output at the Gauss nodes of a Legendre layer whose own weights are as they began."""
    nodes = as_tensor(tensor_grid(gauss(terms)[0], variables), device)
    return LegendreLayer.combined(legendre_values(nodes[None], width))


class NetworkTrainer(Trainer):
    """An LDNN on each cell. Its Legendre coefficients are those of its interpolant at the Gauss nodes."""

    stage_name = "gauss-newton"

    def __init__(
        self, network: StackedLDNN, settings: Settings, context: Context, data: Observations | None = None
    ) -> None:
        """`data` are known values of the solution, for supervised training."""
        super().__init__(space := network.architecture.space, context)
        self.network, self._settings, self._data = network, settings, data
        self._device, cells = network.scale.device, len(network.scale)
        nodes = as_tensor(tensor_grid(gauss(self.terms)[0], space.variables), self._device)
        self._nodes, self._projection = (
            nodes.expand(cells, -1, -1),
            as_tensor(projection(self.terms), self._device),
        )
        self._held = _held_features(self.terms, space.width, space.variables, self._device).expand(
            cells, -1, -1
        )
        # Near linearity the Legendre layer's own weights are held, and so its output never changes.
        first = [] if space.polynomial else [network.legendre.weight, network.legendre.bias]
        self.weights: list[Tensor] = [*first, *(tensor for layer in network.layers for tensor in layer)]

    def _outputs(self) -> Tensor:
        """Return the network's values at the Gauss nodes, as (cells, unknowns, nodes)."""
        layer = self.network.legendre
        features = self._held if self.space.polynomial else layer.outputs(layer.inputs(self._nodes))
        return self.network.dense(features).mT

    def series(self) -> Tensor:
        """Return the Legendre coefficients with their autograd graph."""
        if self.space.variables == 1:
            return self._outputs() @ self._projection.mT
        square = self._outputs().unflatten(-1, (self.terms, self.terms))
        return torch.flatten(self._projection @ square @ self._projection.mT, -2)

    def coefficients(self) -> Array:
        return along_axes(projection(self.terms), as_array(self._outputs()), self.space.variables)

    def result(self) -> Weights:
        return self.network.frozen()

    def checkpoint(self) -> Callable[[], None]:
        saved = [(tensor, tensor.detach().clone()) for tensor in (*self.weights, self.network.scale)]

        def restore() -> None:
            for tensor, values in saved:
                tensor.copy_(values)

        return restore

    def fit(self, target: Array, size: Array | None = None, is_a_start: bool = False) -> Array:
        """Change the weights by the least-norm step that gives these coefficients.

        Each cell's output is scaled by its size, so that rounding is relative to the values on that cell.
        """
        size = (np.abs(target).sum(axis=-1) if size is None else size)[:, None]
        scale = as_array(self.network.scale)
        if (changed := (size > _RESCALED * scale) | (size < scale / _RESCALED)).any():
            scale = np.where(changed, size, scale)
            self.network.scale.copy_(torch.from_numpy(scale))
        inverse_scale = np.where(scale > TINY, 1 / scale, 0.0).mT
        if self.space.polynomial:
            # The output is A W h for features h, with A the product of the later layers. Only W moves.
            change = (target - self.coefficients())[..., self.reachable] * inverse_scale
            first, second, *later = (weight for weight, _ in self.network.layers)
            product = reduce(lambda inner, outer: as_array(outer) @ inner, later, as_array(second))
            first += as_tensor(product.mT @ np.linalg.solve(product @ product.mT, change), self._device)
        else:
            self._fit_iteratively(target, inverse_scale, _NEAR_A_START * is_a_start)
        return self.coefficients()

    def _fit_iteratively(self, target: Array, inverse_scale: Array, enough: float) -> None:
        def is_nearer(found: Array) -> bool:
            return bool(np.linalg.norm((target - found) * inverse_scale) < miss)

        for _ in range(_STEPS_TO_FIT):
            miss = np.linalg.norm((change := target - self.coefficients()) * inverse_scale)
            if (
                miss <= enough
                or self.context.clock.expired
                or not self._marquardt.step(change, inverse_scale, is_nearer)
            ):
                break

    @cached_property
    def _marquardt(self) -> Marquardt:
        matrix = reduce(np.kron, [projection(self.terms)] * self.space.variables)
        return Marquardt(self.network, self._nodes, as_tensor(matrix, self._device))

    def minimise_residual(self, system: System, step: NewtonStep, scale: Array) -> None:
        settings, context, lowered, mesh = (
            self._settings,
            self.context,
            system.sampler.lowered,
            system.field.mesh,
        )
        grids = system.grids
        if settings.train_points:
            count = max(round(settings.train_points ** (1 / len(mesh))), lowered.highest_order + 1)
            grids = collocation_grids(lowered, mesh, 0, count)
        residual = Residual(on_grids(system.sampler, grids)).to(self._device)
        loss = Loss(
            self.series, LegendreBasis(lowered, mesh, self.terms, self._device), residual, self._data, scale
        )

        def descent_on(norm: Norm) -> Descent:
            return Descent(self.weights, partial(loss, norm))

        def weighted_by(newton: NewtonStep) -> Descent:
            return descent_on(newton_norm(newton.linear, scale, self._device))

        if settings.gauss_newton_steps:
            descent = descent_on(mean_square(scale)) if settings.train_points else weighted_by(step)
            distance = min(1.0, (magnitudes(step.correction) / scale).max().item())
            run_adam(descent, settings.adam_steps, settings.learning_rate * distance, context)
            # A start that is right to eight digits leaves L-BFGS little but rounding to work on.
            enough = max(_HAND_OVER * distance**2, min(1e-16, descent.best_loss / 2))
            run_lbfgs(descent, settings.lbfgs_steps, enough, context)
            return
        # Far from the solution, F′ at the start value is a misleading weight, and no later stage would mend
        # that.
        descent, steps = descent_on(mean_square(scale)), settings.lbfgs_steps
        run_adam(descent, settings.adam_steps, settings.learning_rate, context)
        if settings.train_points:
            run_lbfgs(descent, steps, 0.0, context)
        else:
            steps -= run_lbfgs(descent, min(steps, _PLAIN_ITERATIONS), 0.0, context)
            self._reweighted_rounds(system, weighted_by, steps)

    def _reweighted_rounds(
        self, system: System, weighted_by: Callable[[NewtonStep], Descent], steps: int
    ) -> None:
        """Run L-BFGS on |F′⁻¹r|² in rounds, each with the Jacobian F′ at the weights from which it starts."""
        while (
            steps > 0
            and not self.context.clock.expired
            and (newton := newton_step(system, self.coefficients()))
        ):
            descent = weighted_by(newton)
            before = descent.evaluate()[0]
            steps -= run_lbfgs(descent, min(steps, _ITERATIONS_A_ROUND), _FALL_A_ROUND * before, self.context)
            if not descent.best_loss < _STALLED * before:
                return

    def minimise_misfit(self, reduction: Array, matrix: Array, data: Array) -> None:
        to_unknowns, operator, wanted = (as_tensor(part, self._device) for part in (reduction, matrix, data))

        def loss() -> Tensor:
            reduced = self.series()[..., : self.space.width].transpose(0, 1).flatten(1) @ to_unknowns.mT
            return (operator @ reduced.flatten() - wanted).square().sum()

        descent = Descent(self.weights, loss)
        run_adam(descent, self._settings.adam_steps, self._settings.learning_rate, self.context)
        run_lbfgs(descent, self._settings.lbfgs_steps, 0.0, self.context)

    def gauss_newton(
        self, system: System, steps: int, shortest: float, earlier: NewtonStep | None = None
    ) -> Trained:
        if self.space.polynomial:
            return super().gauss_newton(system, steps, shortest, earlier)
        return run_levenberg_marquardt(
            self, self._marquardt, system, self._settings.gauss_newton_steps, self.context
        )
