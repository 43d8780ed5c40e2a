"""A pool of local worker processes. If one dies, only its job is lost; the standard pools lose them all."""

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
from ldnn_cli.files.process import keep_freed_memory
from ldnn_cli.solver.result import Result

_GRACE = 10.0  # seconds past its time limit before a job that has not stopped by itself is killed


def _serve(connection: Connection) -> None:
    """Run in a worker: import the solver, send None to say so, and then answer each job with its result."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C means
    threading.Thread(target=_die_with_parent, daemon=True).start()
    os.environ["LDNN_THREADS"] = "1"  # The other cores have workers of their own.
    keep_freed_memory()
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
def _ignoring_ctrl_c() -> Iterator[None]:
    """Ignore Ctrl-C. A child inherits that, and so prints no traceback if it comes during start-up."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN) if in_main_thread else None
    try:
        yield
    finally:
        if in_main_thread:
            signal.signal(signal.SIGINT, handler)


class Worker:
    """A child process and its current job. The job's time limit runs from when it is sent."""

    def __init__(self, job: Job) -> None:
        context = multiprocessing.get_context("spawn")
        self.connection, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs,), daemon=True)
        with _ignoring_ctrl_c():
            self.process.start()
        theirs.close()
        self.job, self.started, self.deadline = job, time.monotonic(), float("inf")

    def begin(self, job: Job) -> None:
        self.job, self.started = job, time.monotonic()
        # The factor allows for a busy machine, which is slow to stop too.
        self.deadline = self.started + 1.2 * job.time_limit + _GRACE
        with contextlib.suppress(OSError):  # a dead worker shows at the next read
            self.connection.send(job)

    def receive(self, has_message: bool) -> Result | None:
        """Return the job's result, once the worker has sent a message or is overdue.

        If the message only says that the worker has started up, send it its job and return None.
        """
        try:
            result: Result | None = self.connection.recv() if has_message else self.lost("time-limit")
        except (EOFError, OSError):
            return self.lost("crash")
        if result is None:
            self.begin(self.job)
        return result

    @property
    def timeout(self) -> float:
        """The seconds to wait for a message before looking again; 0 if the worker is overdue."""
        # The wait is capped, because the system call takes no infinite timeout.
        return min(max(self.deadline - time.monotonic(), 0.0), 60.0)

    def stop(self) -> None:
        self.process.kill()
        self.process.join()
        self.connection.close()

    def lost(self, cause: str) -> Result:
        """Stop the worker, and return its job's failure with this cause."""
        self.stop()
        message = {
            "crash": f"The worker was killed or crashed, with exit code {self.process.exitcode}.",
            "time-limit": f"The time limit of {self.job.time_limit:g} s is used up; the worker was stopped.",
        }[cause]
        return self.job.unsolved("failed", message, cause, time.monotonic() - self.started)


def run_locally(jobs: Iterator[Job], count: int) -> Generator[tuple[Job, Result], None, None]:
    """Run the jobs in up to `count` processes, and yield each with its result as it finishes."""
    workers: list[Worker] = []
    try:
        while True:
            while len(workers) < count and (job := next(jobs, None)):
                workers.append(Worker(job))
            if not workers:
                return
            ready = wait([worker.connection for worker in workers], min(worker.timeout for worker in workers))
            for worker in [worker for worker in workers if worker.connection in ready or not worker.timeout]:
                if (result := worker.receive(worker.connection in ready)) is None:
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
