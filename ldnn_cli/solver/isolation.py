"""Run on one thread without NumPy's warnings, and leave the caller's settings as they were."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
import torch
from threadpoolctl import ThreadpoolController

from ldnn_cli.files.errors import refuse


@cache
def _thread_pools() -> ThreadpoolController:
    """The controller knows only the libraries that are loaded, and SciPy brings a BLAS of its own."""
    importlib.import_module("scipy.linalg")
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def isolated() -> Iterator[None]:
    """One thread is fastest on matrices this small, and makes results independent of the core count.

    Overflow and NaN are expected on the way, and are handled where they matter.
    """
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with (
            _thread_pools().limit(limits=1),
            np.errstate(all="ignore"),
            torch.inference_mode(False),
            torch.no_grad(),
        ):
            yield
    finally:
        torch.set_num_threads(threads)


def check_device(device: str) -> None:
    try:
        torch.ones(1, dtype=torch.float64, device=device).item()
    except Exception as error:  # torch raises many kinds, depending on how it was built
        reason = str(error).split("\n")[0].split(". ")[0][:160]
        raise refuse(
            f"the device '{device}' cannot be used: {reason}", "use cpu, or a device with float64"
        ) from None
