"""What runs on a Dask worker: a job in a child process, since only a process can be stopped."""

import multiprocessing
import pickle
from collections.abc import Callable

from ldnn_cli.batch.jobs import Job
from ldnn_cli.batch.pool import Worker
from ldnn_cli.solver.result import Result
from ldnn_cli.version import VERSION

_idle: list[Worker] = []  # children that have imported torch already


def run_for(release: str, packed: bytes) -> Result:
    """Run a pickled job in a child process, if this worker has the client's `release` of ldnn.

    The job is unpickled only after that check, since another release might misread it.
    """
    if release != VERSION:
        raise RuntimeError(f"a worker has ldnn {VERSION}, and not {release}")
    job: Job = pickle.loads(packed)
    worker, is_cancelled, result = _child_for(job), _cancellation_test(), None
    while result is None:
        if is_cancelled():
            worker.stop()
            return job.unsolved("skipped", "The batch ended before this had finished.", None)
        # Wake five times a second to see whether the job is still wanted.
        if (has_message := worker.connection.poll(min(worker.timeout, 0.2))) or not worker.timeout:
            result = worker.receive(has_message)
    if not worker.connection.closed:
        _idle.append(worker)
    return result


def _child_for(job: Job) -> Worker:
    """Hand the job to an idle child that is still alive, or else start a new one."""
    while True:
        try:
            worker = _idle.pop()
        except IndexError:
            multiprocessing.current_process().daemon = False  # or it may have no children; they die with it
            return Worker(job)
        if worker.process.is_alive():
            worker.begin(job)
            return worker
        worker.stop()


def _cancellation_test() -> Callable[[], bool]:
    """Return a function that tells whether the current Dask task has been cancelled.

    Dask cannot stop a running task. It only marks it as cancelled once no client wants its result.
    """
    from distributed import get_worker

    try:
        host = get_worker()
    except ValueError:  # this is no task of Dask's
        return lambda: False
    task = host.state.tasks[host.get_current_task()]
    return lambda: bool(task.state == "cancelled")
