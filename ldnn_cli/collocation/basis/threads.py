"""The threads of the BLAS and NumPy's warnings during a solve.

The caller's settings are left as they were.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from ldnn_cli.files.process import usable_cores


@cache
def _thread_pools(with_scipy: bool) -> ThreadpoolController:
    """A controller knows only the libraries that are loaded, and SciPy brings a BLAS of its own."""
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def isolated() -> Iterator[None]:
    """One thread is fastest on small matrices, which most are.

    Overflow and NaN are expected on the way, and are handled where they matter.
    """
    with _thread_pools("scipy.linalg" in sys.modules).limit(limits=1), np.errstate(all="ignore"):
        yield


@contextmanager
def on_all_cores() -> Iterator[None]:
    """Give the BLAS every core, or as many as LDNN_THREADS or else OMP_NUM_THREADS says."""
    wanted = os.environ.get("LDNN_THREADS", os.environ.get("OMP_NUM_THREADS", ""))
    cores = usable_cores()
    with _thread_pools(True).limit(limits=min(int(wanted) if wanted.isdecimal() else 0, cores) or cores):
        yield
