"""The `ldnn` command: its subcommands, and the messages and exit statuses of errors."""

import errno
import functools
import gc
import io
import logging
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Annotated, Any

import typer

from ldnn_cli.cli import batch, check, compare, convergence, evaluate, solve, starters, trace
from ldnn_cli.cli.batch import Ended
from ldnn_cli.cli.delivery import error_text, print_json
from ldnn_cli.files.errors import Fault, ProblemError
from ldnn_cli.files.process import keep_freed_memory
from ldnn_cli.files.reading import recording_inputs
from ldnn_cli.solver.result import Result
from ldnn_cli.version import VERSION

app = typer.Typer(
    name="ldnn",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)  # the writers of files report these themselves


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"ldnn {VERSION}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
    debug: Annotated[
        bool,
        typer.Option(
            "--debug", help="Show tracebacks and the terms of each error estimate; may stand anywhere."
        ),
    ] = False,
) -> None:
    """Solve integral equations with Legendre deep neural networks.

    Start with: ldnn solve exp1

    Exit status: 0 converged or regularized, 1 not solved to the tolerance, 2 bad input, 130 interrupted.
    """


def _discard_output() -> None:
    """Keep Python from failing again when it flushes standard output at its exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _guarded(command: Callable[..., int]) -> Callable[..., None]:
    """Wrap a command so that its inputs are recorded, and an error becomes a message and an exit status."""

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        try:
            with recording_inputs():
                status = command(**arguments)
            sys.stdout.flush()
        except BrokenPipeError:  # the reader has seen enough, as with `| head`
            _discard_output()
            status = 141  # 128 + SIGPIPE, as a shell has it
        except (Exception, KeyboardInterrupt) as error:
            if "--debug" in sys.argv:
                raise
            if isinstance(error, KeyboardInterrupt):
                # 130 is 128 + SIGINT.
                status, message = error.status if isinstance(error, Ended) else 130, "Interrupted."
            elif isinstance(error, ProblemError):
                status, message = 2, error_text(error)
            elif isinstance(error, OSError) and error.errno in _NO_ROOM and not error.filename:
                _discard_output()
                fault = Fault(
                    f"cannot write to standard output: {error.strerror}", "make room, or redirect it"
                )
                status, message = 2, f"Error: {fault}"
            else:
                status, message = 1, f"Error: ldnn itself failed with {error!r}. --debug shows where."
                if arguments.get("as_json"):
                    print_json(Result("", "", "failed", message, "crash").to_json())
            with suppress(OSError):
                print(message, file=sys.stderr)
        raise typer.Exit(status)

    return run


_COMMANDS: dict[str, Callable[..., int]] = {
    "solve": solve.solve,
    "compare": compare.compare,
    "convergence": convergence.convergence,
    "trace": trace.trace,
    "batch": batch.batch,
    "eval": evaluate.evaluate,
    "check": check.check,
    "init": starters.init,
    "examples": starters.examples,
    "schema": starters.schema,
}
for _name, _command in _COMMANDS.items():
    app.command(_name)(_guarded(_command))


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    os.environ.setdefault("LDNN_THREADS", os.environ.get("OMP_NUM_THREADS", "0"))
    for pool in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(pool, "1")  # Most solves use one thread, so spare the start-up of more.
    # Importing torch makes a million objects that live to the end; collecting among them is wasted time.
    gc.set_threshold(200_000, 20, 20)
    keep_freed_memory()
    if "--debug" in sys.argv:
        logger = logging.getLogger("ldnn_cli")
        logger.setLevel(logging.DEBUG)
        logger.addHandler(logging.StreamHandler())
    try:
        app(args=[word for word in sys.argv[1:] if word != "--debug"], prog_name="ldnn")
    finally:
        gc.freeze()
