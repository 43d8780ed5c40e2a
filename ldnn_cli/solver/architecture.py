"""The choice between the LDNN and a plain Legendre series, and the sizes that a solve starts with."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial

from ldnn_cli.collocation.adaptivity.decay import WIDTHS
from ldnn_cli.collocation.basis.threads import isolated
from ldnn_cli.collocation.newton.context import Context
from ldnn_cli.collocation.newton.gauss_newton import SeriesTrainer, Trainers
from ldnn_cli.collocation.newton.window import Start, too_large
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.files.errors import refuse
from ldnn_cli.network.weights import Architecture
from ldnn_cli.problem.model import Problem
from ldnn_cli.problem.observations import Observations
from ldnn_cli.problem.settings import PAPER_LAYERS, Settings

_HIDDEN = 16  # neurons in each hidden layer, at least


def architecture(problem: Problem, lowered: Lowered, settings: Settings, start: Start | None) -> Architecture:
    """Return the sizes of the first network. It has an output for each unknown parameter too, until the run
    is over.
    """
    variables, unknowns, outputs = len(problem.variables), len(problem.unknowns), len(lowered.unknowns)
    width = WIDTHS[variables][1]
    hidden: tuple[int, ...] = (max(_HIDDEN, 2 * outputs),) * 2
    if settings.layers:
        inputs, width, *sizes, stated = settings.layers
        if (inputs, stated) != (variables, unknowns or stated) or min(sizes) < unknowns:
            fix = f"write [{variables}, Legendre neurons, hidden sizes of at least {unknowns}, {unknowns}]"
            raise refuse(
                f"these layers do not fit {variables} variable(s) and {unknowns} unknown(s)",
                fix,
                "settings",
            )
        hidden = tuple(sizes)
    elif settings.preset != "default":
        width, hidden = PAPER_LAYERS[0], PAPER_LAYERS[1:]
    shape = Architecture(
        variables,
        width,
        () if settings.method == "spectral" else tuple(max(size, outputs) for size in hidden),
        outputs,
        settings.activation,
        settings.gain,
    )
    if too_large(shape.space, 1):
        raise refuse(
            f"{width} Legendre neurons are too many here",
            "use fewer; the domain is split as needed",
            "settings",
        )
    wider = replace(shape, width=max(width, start.width)) if start and settings.adapt else shape
    return shape if too_large(wider.space, 1) else wider


def trainers(
    shape: Architecture, settings: Settings, context: Context, data: Observations | None = None
) -> Trainers:
    """Return the function that makes a trainer for each window: an LDNN, or with no hidden layers a plain
    series.
    """
    if not shape.hidden:
        return partial(SeriesTrainer, context=context)
    from ldnn_cli.network.training import network_trainers  # only the LDNN pays for importing torch

    return network_trainers(shape, settings, context, data)


@contextmanager
def ready_to_train(settings: Settings) -> Iterator[None]:
    """Set up the libraries for a solve, and check its device."""
    with ExitStack() as stack:
        if settings.method == "ldnn" or settings.device != "cpu":
            from ldnn_cli.network.training import using_torch

            stack.enter_context(using_torch(settings.device))
        stack.enter_context(isolated())
        yield
