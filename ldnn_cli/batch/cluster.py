"""The same jobs on an existing Dask cluster, which itself reruns those of a worker that dies."""

import contextlib
import logging
import pickle
import time
from collections.abc import Generator, Iterator
from itertools import islice
from typing import Any

from ldnn_cli.batch.job import Job
from ldnn_cli.batch.remote import run_for
from ldnn_cli.files.errors import refuse
from ldnn_cli.solver.result import Result
from ldnn_cli.version import VERSION

_CONNECT_SECONDS = 4
_WORKERLESS_SECONDS = 60
_QUEUED_PER_THREAD = 4


def run_on_cluster(jobs: Iterator[Job], address: str) -> Generator[tuple[Job, Result], None, None]:
    try:
        import distributed
    except ImportError:
        raise refuse(
            "Dask is not installed", "install ldnn with its [cluster] extra", "--scheduler"
        ) from None
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    fix = "start it with `dask scheduler`, and give the address it prints, such as tcp://127.0.0.1:8786"
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise refuse(f"cannot reach a Dask scheduler at {address}: {error}", fix, "--scheduler") from None
    with client, client.as_current():
        _check_releases(client)
        running: dict[Any, Job] = {}
        staffed = time.monotonic()
        while True:
            try:
                threads = sum(client.nthreads().values()) if client.status == "running" else 0
            except OSError:
                threads = 0
            staffed = time.monotonic() if threads else staffed
            if client.status == "closed" or time.monotonic() > staffed + _WORKERLESS_SECONDS:
                message = (
                    f"the scheduler at {address} is gone, or has had no workers for {_WORKERLESS_SECONDS} s"
                )
                raise refuse(
                    message,
                    "start them with `dask worker ADDRESS`; --resume goes on from --out",
                    "--scheduler",
                )
            for job in islice(jobs, max(_QUEUED_PER_THREAD * max(threads, 1) - len(running), 0)):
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
                    message = (
                        f"The cluster could not run it ({error!r}). Install ldnn {VERSION} on every worker."
                    )
                    result = running[future].unsolved("failed", message, "crash")
                yield running.pop(future), result


def _check_releases(client: Any) -> None:
    """Of the workers that are there now. One that joins later is caught by its first job."""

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
