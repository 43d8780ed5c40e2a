"""The paper's baseline: a plain tanh network fitted to the solution's values, with no residual."""

import itertools
import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ldnn_cli.baselines.run import Run, measured, not_applicable
from ldnn_cli.collocation.basis.threads import isolated
from ldnn_cli.collocation.newton.context import Context
from ldnn_cli.expression.numeric import Array
from ldnn_cli.network.functions import as_tensor
from ldnn_cli.network.optimisers import Descent, run_adam, run_lbfgs
from ldnn_cli.network.training import using_torch
from ldnn_cli.problem.settings import Settings
from ldnn_cli.solver.error_measures import known_values
from ldnn_cli.solver.result import Result
from ldnn_cli.solver.solution import Solution

_POINTS = 500
_HIDDEN_LAYERS = 3
_WIDEST = 64
# It has no Gauss-Newton stage to finish the job, so it gets at least this many steps of each kind.
_FEWEST_STEPS = 1000
_RATE = 1e-2  # of Adam, as is usual for a small tanh network


def run_fnn(reference: Solution, settings: Settings, context: Context) -> Run:
    problem = reference.problem
    with isolated():
        known = known_values(problem, reference.lowered, reference.extent, settings.train_points or _POINTS)
    if known is None or len(set(known.unknown)) < len(problem.unknowns):
        return not_applicable(
            reference,
            "fnn",
            "It learns from the solution's values, so it needs 'exact' or 'data' for every unknown.",
        )
    sizes = _sizes(len(problem.variables), len(problem.unknowns), reference.result.weights or 0)
    generator = torch.Generator().manual_seed(settings.seed)
    layers = [
        (
            torch.nn.init.xavier_uniform_(
                torch.empty(inputs, outputs, dtype=torch.float64), generator=generator
            ).requires_grad_(),
            torch.zeros(outputs, dtype=torch.float64)
            .uniform_(-0.5, 0.5, generator=generator)
            .requires_grad_(),
        )
        for inputs, outputs in itertools.pairwise(sizes)
    ]
    low, high = np.array(reference.extent).T
    scale = np.array([np.abs(known.values[known.unknown == i]).max() or 1.0 for i in range(sizes[-1])])

    def network(values: Tensor) -> Tensor:
        for index, (weight, bias) in enumerate(layers):
            values = torch.addmm(bias, values.tanh() if index else values, weight)
        return values

    def inputs(points: Array) -> Tensor:
        return as_tensor(2 * (points - low) / (high - low) - 1)

    def approximation(points: Array) -> Array:
        with using_torch():
            return np.asarray(network(inputs(points)).numpy() * scale)

    x, unknown, target = (
        inputs(known.points),
        as_tensor(known.unknown[:, None]),
        as_tensor(known.values / scale[known.unknown]),
    )
    weights = [tensor for layer in layers for tensor in layer]

    def loss() -> Tensor:
        return (network(x).gather(1, unknown)[:, 0] - target).square().mean()

    with using_torch(), isolated():
        descent = Descent(weights, loss)
        run_adam(descent, max(settings.adam_steps, _FEWEST_STEPS), _RATE, context)
        run_lbfgs(descent, max(settings.lbfgs_steps, _FEWEST_STEPS), 0.0, context)
        result = Result(
            problem.name,
            "fnn",
            "inaccurate",
            "Fitted to the solution's values; it has no error estimate.",
            tolerance=settings.tolerance,
            supervised=True,
            stages=context.log.summary,
            seconds=context.clock.elapsed,
            seed=settings.seed,
            layers=sizes,
            weights=len(descent.vector),
        )
        result = measured(result, reference, approximation, np.unique(known.points, axis=0))
    if result.relative_error is not None and result.relative_error <= settings.tolerance / 2:
        result = replace(
            result,
            status="converged",
            error_estimate=result.relative_error,
            message="Judged against 'exact', which it was fitted to.",
        )
    return Run(result, approximation, context.log.losses)


def _sizes(inputs: int, outputs: int, weights: int) -> list[int]:
    """Equal hidden layers with about as many weights in all."""
    a, b = _HIDDEN_LAYERS - 1, inputs + outputs + _HIDDEN_LAYERS
    width = round((math.sqrt(b * b + 4 * a * weights) - b) / (2 * a))
    return [inputs, *[min(max(width, 4), _WIDEST)] * _HIDDEN_LAYERS, outputs]
