"""The network that a solve starts with."""

from dataclasses import replace

from ldnn_cli.files.errors import refuse
from ldnn_cli.network.stacked import Architecture
from ldnn_cli.operators.lowered import Lowered
from ldnn_cli.planning.spectrum import WIDTHS
from ldnn_cli.problem.model import Problem
from ldnn_cli.problem.settings import PAPER_LAYERS, Settings
from ldnn_cli.training.window import Start, too_large

_HIDDEN = 16  # neurons in each hidden layer, at least


def architecture(problem: Problem, lowered: Lowered, settings: Settings, start: Start | None) -> Architecture:
    """It has an output for each unknown number too, until the run is over."""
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
    if too_large(shape, 1):
        raise refuse(
            f"{width} Legendre neurons are too many here",
            "use fewer; the domain is split as needed",
            "settings",
        )
    wider = replace(shape, width=max(width, start.width)) if start and settings.adapt else shape
    return shape if too_large(wider, 1) else wider
