"""What the operating system gives to this process: its cores, and a setting of the C allocator."""

import os
import sys
from contextlib import suppress

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # glibc's numbers for these options


def usable_cores() -> int:
    """Return the number of cores on which this process may run."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def keep_freed_memory() -> None:
    """Let glibc reuse freed arrays. By default it returns each large one to the system, and the page faults
    of the next one then take up to a fifth of a solve. It is for processes that do nothing but solve.
    """
    if sys.platform == "linux":
        import ctypes

        with suppress(AttributeError, OSError):  # Other C libraries have no such options.
            set_option = ctypes.CDLL(None).mallopt
            set_option(_MMAP_THRESHOLD, 128 << 20)
            set_option(_TRIM_THRESHOLD, 256 << 20)
