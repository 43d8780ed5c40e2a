"""What runs on a Dask worker: a job in a child process, since only a process can be stopped."""

import multiprocessing
import pickle

from ldnn_cli.batch.job import Job
from ldnn_cli.batch.pool import Worker
from ldnn_cli.solver.result import Result
from ldnn_cli.version import VERSION

_idle: list[Worker] = []  # children that have imported torch already


def run_for(release: str, packed: bytes) -> Result:
    """The job stays packed until the release is known, since another might misread it."""
    if release != VERSION:
        raise RuntimeError(f"a worker has ldnn {VERSION}, and not {release}")
    job: Job = pickle.loads(packed)
    try:
        worker = _idle.pop()
        worker.begin(job)
    except IndexError:
        multiprocessing.current_process().daemon = False  # or it may have no children; they die with it
        worker = Worker(job)
    result = None
    while result is None:
        if (spoke := worker.connection.poll(worker.patience)) or not worker.patience:
            result = worker.hear(spoke)
    if not worker.connection.closed:
        _idle.append(worker)
    return result
