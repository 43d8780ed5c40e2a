"""Local worker processes. The standard pools lose every job when one worker dies; this loses one."""

import contextlib
import gc
import importlib
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Generator, Iterator
from multiprocessing.connection import Connection, wait

from ldnn_cli.batch.jobs import Job, run_job
from ldnn_cli.solver.result import Result

_GRACE = 10.0  # seconds past its time limit before a job that has not stopped by itself is killed
_LONGEST_WAIT = 60.0  # seconds; the system takes no infinite one
_OVERRUN = 1.2  # times the time limit, as a busy machine is slow to stop too


def _serve(connection: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C means
    threading.Thread(target=_die_with_parent, daemon=True).start()
    gc.disable()
    for module in ("studies.dispatch", "network.training"):
        importlib.import_module(f"ldnn_cli.{module}")
    gc.freeze()
    gc.enable()
    with contextlib.suppress(EOFError, OSError):
        connection.send(None)
        while True:
            connection.send(run_job(connection.recv()))


def _die_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


@contextlib.contextmanager
def _deaf_to_ctrl_c() -> Iterator[None]:
    """A child inherits this, so Ctrl-C during its start-up prints no traceback."""
    in_charge = threading.current_thread() is threading.main_thread()
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN) if in_charge else None
    try:
        yield
    finally:
        if in_charge:
            signal.signal(signal.SIGINT, handler)


class Worker:
    def __init__(self, job: Job) -> None:
        context = multiprocessing.get_context("spawn")
        self.connection, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs,), daemon=True)
        with _deaf_to_ctrl_c():
            self.process.start()
        theirs.close()
        self.job, self.started, self.deadline = job, time.monotonic(), float("inf")

    def begin(self, job: Job) -> None:
        self.job, self.started = job, time.monotonic()
        self.deadline = self.started + _OVERRUN * job.time_limit + _GRACE
        with contextlib.suppress(OSError):  # a dead worker shows at the next read
            self.connection.send(job)

    def hear(self, spoke: bool) -> Result | None:
        """Once it has something to say or is overdue: the job's result, or None if it has only started up."""
        try:
            result: Result | None = self.connection.recv() if spoke else self.lost("time-limit")
        except (EOFError, OSError):
            return self.lost("crash")
        if result is None:
            self.begin(self.job)
        return result

    @property
    def patience(self) -> float:
        return min(max(self.deadline - time.monotonic(), 0.0), _LONGEST_WAIT)

    def stop(self) -> None:
        self.process.kill()
        self.process.join()
        self.connection.close()

    def lost(self, cause: str) -> Result:
        self.stop()
        message = {
            "crash": f"The worker was killed or crashed, with exit code {self.process.exitcode}.",
            "time-limit": f"The time limit of {self.job.time_limit:g} s is used up; the worker was stopped.",
        }[cause]
        return self.job.unsolved("failed", message, cause, time.monotonic() - self.started)


def run_locally(jobs: Iterator[Job], count: int) -> Generator[tuple[Job, Result], None, None]:
    workers: list[Worker] = []
    try:
        while True:
            while len(workers) < count and (job := next(jobs, None)):
                workers.append(Worker(job))
            if not workers:
                return
            ready = wait(
                [worker.connection for worker in workers], min(worker.patience for worker in workers)
            )
            for worker in [worker for worker in workers if worker.connection in ready or not worker.patience]:
                if (result := worker.hear(worker.connection in ready)) is None:
                    continue
                yield worker.job, result
                if not worker.connection.closed and (job := next(jobs, None)):
                    worker.begin(job)
                else:
                    workers.remove(worker)
                    worker.stop()
    finally:
        for worker in workers:
            worker.stop()
