"""The shipped weights of the noise estimate and of the multiscale correction."""

from importlib.resources import files

import safetensors.numpy
import torch
from torch import Tensor

from torchwiener.core.constants import constant

# Arrays, not tensors, so that they belong to no device and no tracer.
ARRAYS = safetensors.numpy.load((files("torchwiener.noise") / "network.safetensors").read_bytes())


@constant
def shipped_weights(like: Tensor) -> dict[str, Tensor]:
    return {name: torch.as_tensor(array).to(like) for name, array in ARRAYS.items()}
