"""A setting of the C allocator, for processes that do nothing but solve."""

import sys
from contextlib import suppress

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # glibc's numbers for these options


def keep_freed_memory() -> None:
    """Let glibc reuse freed arrays. By default it returns each large one to the system, and the page faults
    of the next one then take up to a fifth of a solve.
    """
    if sys.platform == "linux":
        import ctypes

        with suppress(AttributeError, OSError):  # Other C libraries have no such options.
            set_option = ctypes.CDLL(None).mallopt
            set_option(_MMAP_THRESHOLD, 128 << 20)
            set_option(_TRIM_THRESHOLD, 256 << 20)
