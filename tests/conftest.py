import gc
import os

import pytest
import torch
from hypothesis import settings

settings.register_profile("quick", max_examples=15, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")

gc.set_threshold(100_000)  # compilers and tracers make many objects; by default, collecting is slow

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # workers inherit it; idle threads would spin

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)  # the workers already fill the cores
    os.environ["OMP_NUM_THREADS"] = "1"  # for the processes that tests start

if not torch.cuda.is_available():
    os.environ.setdefault("TRITON_INTERPRET", "1")  # before anything imports Triton

FULL = "TORCHWIENER_FULL_TESTS" in os.environ  # adds what is too slow for every change

slow = pytest.mark.skipif(not FULL, reason="slow; `make test-all` runs it")
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
needs_fake_cuda = pytest.mark.skipif(
    not (torch.cuda.is_available() or hasattr(torch._C, "_ensureCUDADeviceGuardSet")),
    reason="torch 2.9 fails on fake CUDA tensors unless there is a driver",
)


def slow_unless(quick, names):
    """Parameters, of which an ordinary run takes only the quick ones."""
    assert set(quick) <= set(names)
    return [pytest.param(name, marks=() if name in quick else slow) for name in names]


@pytest.fixture(autouse=True)
def _seeded():
    """Or a network's first weights would depend on which tests the worker ran before."""
    torch.default_generator.manual_seed(0)


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=needs_cuda)])
def device(request):
    return torch.device(request.param)


@pytest.fixture
def no_grad():
    with torch.no_grad():
        yield
