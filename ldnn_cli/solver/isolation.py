"""Run on one thread without NumPy's warnings, and leave the caller's settings as they were."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController


@cache
def _thread_pools(with_scipy: bool) -> ThreadpoolController:
    """A controller knows only the libraries that are loaded, and SciPy brings a BLAS of its own."""
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def isolated() -> Iterator[None]:
    """One thread is fastest on matrices this small, and makes results independent of the core count.

    Overflow and NaN are expected on the way, and are handled where they matter.
    """
    with _thread_pools("scipy.linalg" in sys.modules).limit(limits=1), np.errstate(all="ignore"):
        yield
