import os
from itertools import chain, zip_longest
from pathlib import Path

import pytest
import torch

from tests.cuda.harness import DEVICE, disable_cpu_kernels

os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # torch 2.9's deterministic mode

DIRECTORY = Path(__file__).parent
LONG_MODULES = "test_graphs.py", "test_inductor.py", "test_presets.py"
TORCH_WARNINGS = (
    "ignore:TensorFloat32 tensor cores",
    "ignore:Attempting to run cu",  # autograd's thread has no CUDA context yet
    "ignore:Torchinductor does not support code generation for complex",
    "default::UserWarning:torch",
    "default::DeprecationWarning",
    "default::FutureWarning",
)


def pytest_collection_modifyitems(items):
    indices = [index for index, item in enumerate(items) if item.path.parent == DIRECTORY]
    tests = [items[index] for index in indices]
    for test in tests:
        test.add_marker(pytest.mark.filterwarnings(*TORCH_WARNINGS))
        if DEVICE.type == "cuda" and not torch.cuda.is_available():
            test.add_marker(pytest.mark.skip(reason="no CUDA device"))
    # xdist starts each worker on two consecutive tests: make that one long and one short.
    long_tests = [test for test in tests if test.path.name in LONG_MODULES]
    short_tests = [test for test in tests if test.path.name not in LONG_MODULES]
    interleaved = filter(None, chain.from_iterable(zip_longest(long_tests, short_tests)))
    for index, test in zip(indices, interleaved, strict=True):
        items[index] = test


@pytest.fixture
def no_cpu_kernels():
    with disable_cpu_kernels():
        yield
