"""Run jobs on an existing Dask cluster, which itself reruns those of a worker that dies."""

import contextlib
import logging
import pickle
import time
from collections.abc import Generator, Iterator
from itertools import islice
from typing import Any

from ldnn_cli.batch.jobs import Job
from ldnn_cli.batch.remote import run_for
from ldnn_cli.files.errors import ProblemError, refuse
from ldnn_cli.solver.result import Result
from ldnn_cli.version import VERSION

_WORKERLESS_SECONDS = 60  # how long a batch waits on a cluster that has no workers


def run_on_cluster(jobs: Iterator[Job], address: str) -> Generator[tuple[Job, Result], None, None]:
    """Run the jobs through the scheduler at `address`, and yield each with its result as it finishes."""
    try:
        import distributed
    except ImportError:
        raise refuse(
            "Dask is not installed", "install ldnn with its [cluster] extra", "--scheduler"
        ) from None
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    fix = "start it with `dask scheduler`, and give the address it prints, such as tcp://127.0.0.1:8786"
    try:
        client = distributed.Client(address, timeout=4, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise refuse(f"cannot reach a Dask scheduler at {address}: {error}", fix, "--scheduler") from None
    with client, client.as_current():
        _check_releases(client)
        # Closing the client gives up its futures, at which the workers stop the jobs that are running.
        yield from _results(jobs, client, address)


def _results(jobs: Iterator[Job], client: Any, address: str) -> Iterator[tuple[Job, Result]]:
    import distributed

    def gone(reason: str, program: str) -> ProblemError:
        fix = f"start `dask {program}` again; --resume goes on from --out"
        return refuse(f"the scheduler at {address} {reason}", fix, "--scheduler")

    running: dict[Any, Job] = {}
    staffed = time.monotonic()
    while True:
        if (threads := _threads(client)) is None:
            raise gone("is gone", "scheduler")
        staffed = time.monotonic() if threads else staffed
        if time.monotonic() > staffed + _WORKERLESS_SECONDS:
            raise gone(f"has had no workers for {_WORKERLESS_SECONDS} s", "worker ADDRESS")
        # Keep four jobs submitted for each thread of the cluster.
        for job in islice(jobs, max(4 * max(threads, 1) - len(running), 0)):
            running[client.submit(run_for, VERSION, pickle.dumps(job), pure=False)] = job
        if not running:
            return
        with contextlib.suppress(TimeoutError, distributed.CancelledError):
            distributed.wait(list(running), timeout=1, return_when="FIRST_COMPLETED")
        for future in [future for future in running if future.done()]:
            try:
                result = future.result(timeout=2)
            except TimeoutError:  # its worker died holding the result, and Dask is running it again
                continue
            except (Exception, distributed.CancelledError) as error:
                if _threads(client) is None:
                    raise gone("is gone", "scheduler") from None
                fix = f" Install ldnn {VERSION} on every worker." * isinstance(
                    error, ImportError | RuntimeError
                )
                message = f"The cluster could not run it ({error!r}).{fix}"
                result = running[future].unsolved("failed", message, "crash")
            yield running.pop(future), result


def _threads(client: Any) -> int | None:
    """Return how many jobs the workers can run at once, or None if the scheduler does not answer."""
    try:
        return int(sum(client.nthreads().values())) if client.status == "running" else None
    except OSError:
        return None


def _check_releases(client: Any) -> None:
    """Refuse a worker that has another release of ldnn. One that joins later fails at its first job."""

    def release() -> str:
        try:
            import ldnn_cli
        except ImportError:
            return "no ldnn"
        return f"ldnn {ldnn_cli.__version__}"

    for worker, found in client.run(release, on_error="ignore").items():
        if found != f"ldnn {VERSION}":
            fix = f"install ldnn {VERSION} on every worker, and start them again"
            raise refuse(f"the worker at {worker} has {found}", fix, "--scheduler")
