"""The third stage of training where the layers are not linear: the Levenberg-Marquardt method in all the
weights.

The weights can no longer follow a whole Newton correction F′⁻¹r, so each iteration takes one damped step
toward it, and must lower it. The outputs at the nodes are far fewer than the weights, so that step is the
damped least-norm one, from one SVD. The layers' curvature makes it miss the outputs that it predicts. Chord
corrections with the same SVD bring it back to them, which lets it follow a curved valley at a damping that
would otherwise throw it out.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ldnn_cli.collocation.basis.field import magnitudes
from ldnn_cli.collocation.newton.context import Context
from ldnn_cli.collocation.newton.gauss_newton import (
    State,
    Trained,
    Trainer,
    newton_step,
    relative_loss,
    scale_of,
)
from ldnn_cli.collocation.operators.system import System
from ldnn_cli.expression.numeric import Array
from ldnn_cli.network.functions import as_array, as_tensor
from ldnn_cli.network.ldnn import StackedLDNN

_LEAST_DAMPING, _MOST_DAMPING = 1e-13, 1e3  # beside singular values of about 1
_DAMPING_A_MISS = 3.0  # at least, for each unit of what is left to change
_EASED, _STIFFENED = 3.0, 2.0  # the damping after a step that is taken, and after one that is not
_CORRECTIONS = 4  # of a step; each costs a forward pass, a small part of the SVD
_CORRECTION_DAMPING = 10.0  # times the step's, so that corrections leave the weakest directions to the step


class Marquardt:
    """It keeps its damping from step to step."""

    def __init__(self, network: StackedLDNN, nodes: Tensor, projection: Tensor) -> None:
        """`projection` takes values at the nodes to Legendre coefficients, in which steps are measured."""
        self.network, self._nodes, self._projection = network, nodes, projection
        self._weights, self._damping = network.tensors()[:-1], 0.0

    def step(self, change: Array, unit: Array, is_better: Callable[[Array], bool]) -> bool:
        """Toward this change of the coefficients, each times its `unit`. False if no damping helps."""
        device = self._nodes.device
        measure = as_tensor(np.broadcast_to(unit, change.shape).copy(), device)

        def column(coefficients: Tensor) -> Tensor:
            return (coefficients * measure).flatten(1)[..., None]

        outputs, slopes = self._linearised()
        before, wanted = self._series(outputs), column(as_tensor(change, device))
        jacobian = ((self._projection @ slopes.transpose(1, 2)) * measure[..., None]).flatten(1, 2)
        right, singular, left = torch.linalg.svd(jacobian.mT, full_matrices=False)
        start = torch.cat([tensor.flatten(1) for tensor in self._weights], dim=1)

        def solve(target: Tensor, damping: float) -> Tensor:
            return torch.matmul(right, (left @ target) * (singular / (singular**2 + damping**2))[..., None])

        # Far from its aim, a bold step would leave a rough network that no later step makes smooth again.
        self._damping = max(self._damping, _DAMPING_A_MISS * float(wanted.norm()), _LEAST_DAMPING)
        while self._damping < _MOST_DAMPING:
            move = solve(wanted, self._damping)
            predicted, weights = jacobian @ move, start + move[..., 0]
            found = self._moved_to(weights)
            for _ in range(_CORRECTIONS):
                back = solve(predicted - column(found - before), _CORRECTION_DAMPING * self._damping)
                if not back.norm() < move.norm():
                    break
                move, weights = back, weights + back[..., 0]
                found = self._moved_to(weights)
            if is_better(as_array(found)):
                self._damping /= _EASED
                return True
            self._damping *= _STIFFENED
        self._moved_to(start)
        self._damping = 0.0
        return False

    def _series(self, outputs: Tensor) -> Tensor:
        return (self._projection @ outputs).mT

    def _moved_to(self, vector: Tensor) -> Tensor:
        parts = vector.split([tensor[0].numel() for tensor in self._weights], dim=1)
        for tensor, part in zip(self._weights, parts, strict=True):
            tensor.copy_(part.view_as(tensor))
        layer = self.network.legendre
        return self._series(self.network.dense(layer.outputs(layer.inputs(self._nodes))))

    def _linearised(self) -> tuple[Tensor, Tensor]:
        """Return the outputs, and their derivatives as (cells, nodes, unknowns, weights).

        No node depends on another, so one backward pass gives an output's derivative by every neuron's
        affine input at every node. A weight's derivative is that times what the weight multiplies.
        """
        layer, trace = self.network.legendre, list[tuple[Tensor, Tensor]]()
        with torch.enable_grad():
            z = layer.inputs(self._nodes)
            outputs = self.network.dense(layer.outputs(z), trace=trace)
            affine = [z, *(sums for _, sums in trace)]
            each = [torch.autograd.grad(y.sum(), affine, retain_graph=True) for y in outputs.unbind(-1)]
        first, *later = (torch.stack(slopes, dim=2) for slopes in zip(*each, strict=True))
        columns = [(first * self._nodes[:, :, None, :, None]).flatten(3), first.flatten(3)]
        for slope, (inputs, _) in zip(later, trace, strict=True):
            columns += [(slope[..., None] * inputs[:, :, None, None]).flatten(3), slope]
        return outputs.detach(), torch.cat(columns, dim=3)


_ITERATIONS_A_STEP = 12  # that each step of the setting allows, as one of them does far less
_STALE = 1e-2  # of the unknowns, by which they may move before F' is taken anew
_CLOSE = 1e-3  # the error estimate says how close
_AT_ROUNDING, _ROUNDINGS = 1e-13, 10.0  # of the unknowns, and times what rounding moves them by
_PATIENCE = 60  # iterations in which the correction must halve


def run_levenberg_marquardt(
    trainer: Trainer, method: Marquardt, system: System, steps: int, context: Context
) -> Trained:
    coefficients = linearised_at = system.tidied(trainer.coefficients())
    if (step := newton_step(system, coefficients)) is None:
        return Trained(trainer.result(), "undefined", coefficients)
    correction = following = step.correction
    scale, sizes = scale_of(system, coefficients, correction), list[float]()

    def is_better(trial: Array) -> bool:
        nonlocal following
        assert step is not None
        following = -step.linear.solve(system.residual(system.tidied(trial)))
        return relative_loss(following, scale) < stage.loss

    with context.log.stage("gauss-newton", relative_loss(correction, scale)) as stage:
        while True:
            sizes.append((magnitudes(correction) / scale).max())
            settled = sizes[-1] < max(_AT_ROUNDING, _ROUNDINGS * (step.noise / scale).max())
            stalled = len(sizes) > _PATIENCE and sizes[-1] > sizes[-_PATIENCE] / 2
            if settled or stalled or len(sizes) > _ITERATIONS_A_STEP * steps or context.clock.expired:
                break
            if moved := method.step(correction, 1 / scale[:, None], is_better):
                coefficients, correction = system.tidied(trainer.coefficients()), following
                context.log.step(stage, relative_loss(correction, scale))
            elif linearised_at is coefficients:
                break
            if not moved or (magnitudes(coefficients - linearised_at) > _STALE * scale).any():
                if (step := newton_step(system, linearised_at := coefficients)) is None:
                    return Trained(trainer.result(), "undefined", coefficients)
                correction = step.correction
                scale = scale_of(system, coefficients, correction)
            stage.loss = relative_loss(correction, scale)
    state: State = "singular" if step.singular else "trained" if settled or sizes[-1] < _CLOSE else "stalled"
    return Trained(trainer.result(), state, coefficients + correction, step.noise)
