"""Check the memory accesses of Triton kernels that run in the interpreter."""

from contextlib import contextmanager
from unittest import mock

import numpy as np
import torch


@contextmanager
def check_kernel_accesses():
    """Raise on an out-of-bounds access. Yields the names of the launched kernels, in order."""
    from triton.runtime.interpreter import InterpreterBuilder

    from torchwiener.ops.triton_primitives.launch import Kernel

    kernel_names, original_launch = [], Kernel.launch

    def patch_access(method, pointer_index, mask_index, spans):
        original = getattr(InterpreterBuilder, method)

        def access(*args):
            mask = args[mask_index].data.astype(bool)
            addresses = args[pointer_index].data[mask].reshape(-1, 1)
            # One access is to one tensor, so an overrun into an adjacent tensor is detected too.
            if not ((addresses >= spans[:, 0]) & (addresses < spans[:, 1])).all(0).any():
                raise IndexError(f"{method} out of bounds")
            return original(*args)

        return mock.patch.object(InterpreterBuilder, method, access)

    def launch(kernel, program_count, num_warps, shared=None, /, **kwargs):
        kwargs = (shared or {}) | kwargs
        kernel_names.append(kernel.name)
        tensors = [value for value in kwargs.values() if isinstance(value, torch.Tensor)]
        spans = np.array([compute_address_range(tensor) for tensor in tensors], np.uint64)
        with (
            patch_access("create_masked_load", 1, 2, spans),
            patch_access("create_masked_store", 1, 3, spans),
            patch_access("create_atomic_rmw", 2, 4, spans),
        ):
            original_launch(kernel, program_count, num_warps, **kwargs)

    with mock.patch.object(Kernel, "launch", launch):
        yield kernel_names


def compute_address_range(tensor):
    last = sum((size - 1) * step for size, step in zip(tensor.shape, tensor.stride(), strict=True))
    return tensor.data_ptr(), tensor.data_ptr() + (last + 1) * tensor.element_size()
