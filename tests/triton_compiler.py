"""Compile the kernels of CAWF and the stage for sm_86, and print their maximum shared memory.

Run it as a module, with TRITON_INTERPRET unset.
"""

import sys

import torch

import torchwiener as tw
from benchmarks.offline_compiler import compile_launches

LAYERS = {
    "small": lambda: [tw.CAWF(patch_size=3, search_size=3, num_patches=3)],
    "largest": lambda: [
        tw.CAWF(patch_size=11, num_patches=16),
        tw.WienerCascade([[11, 9, 32, 4]], context=32),
    ],
}

if __name__ == "__main__":
    with compile_launches(86) as launches:
        for layer in LAYERS[sys.argv[1]]():
            layer.backend = "portable"  # for the other operators
            layer(torch.rand(16, 16), 0.1).sum().backward()
    print(max(launch.compiled.metadata.shared for launch in launches))
