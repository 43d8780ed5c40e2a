"""Being told to end, as a CI server does when it cancels a job, is an interruption like Ctrl-C."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_ENDINGS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


class Ended(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        super().__init__()
        self.status = 128 + number


@contextmanager
def ending_once() -> Iterator[None]:
    """The first signal raises `Ended`. Later ones are ignored, so that what is done can still be written."""

    def end(number: int, _: FrameType | None) -> None:
        for ending in before:
            signal.signal(ending, signal.SIG_IGN)
        raise Ended(number)

    # A signal that is ignored, as under nohup, stays ignored.
    heeded = [ending for ending in _ENDINGS if signal.getsignal(ending) != signal.SIG_IGN]
    in_charge = threading.current_thread() is threading.main_thread()
    before = {ending: signal.signal(ending, end) for ending in heeded if in_charge}
    try:
        yield
    finally:
        for ending, handler in before.items():
            signal.signal(ending, handler)
