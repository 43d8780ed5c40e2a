"""Between NumPy, in which the operators work, and torch, in which the network does."""

import numpy as np
import torch
from torch import Tensor, nn

from ldnn_cli.expression.numeric import Array


def as_tensor(array: Array, device: torch.device | str = "cpu") -> Tensor:
    ready = array.flags.c_contiguous and array.flags.writeable
    return torch.from_numpy(array if ready else np.array(array, order="C")).to(device)


def as_array(tensor: Tensor) -> Array:
    return tensor.numpy(force=True)


def keep(module: nn.Module, name: str, tensor: Tensor | None) -> None:
    """Register a buffer that moves with its module, but is no part of the `state_dict`: it is not learnt."""
    module.register_buffer(name, tensor, persistent=False)
