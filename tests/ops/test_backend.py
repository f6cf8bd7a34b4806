import subprocess
import sys

import numpy as np
import torch

import torchwiener as tw
from tests.images import noisy, photograph


def test_without_numba_the_portable_path_runs_with_one_warning(tmp_path):
    image = noisy(photograph(12, 12), 0.1)
    np.save(tmp_path / "image.npy", image)
    script = (
        "import sys; sys.modules['numba'] = None\n"
        "import numpy, torch, torchwiener as tw\n"
        "image = torch.from_numpy(numpy.load('image.npy'))\n"
        "tw.functional.awf(image, 0.1)\n"
        "numpy.save('out.npy', tw.functional.cawf(image, 0.1))"
    )
    command = [sys.executable, "-W", "always::RuntimeWarning", "-c", script]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert run.stderr.count("CPU kernels cannot load") == 1
    expected = tw.functional.cawf(image, 0.1, backend="portable")
    np.testing.assert_allclose(np.load(tmp_path / "out.npy"), expected, atol=1e-6)


def test_the_default_on_a_cpu_is_the_fused_path():
    with torch.profiler.profile(
        activities=[torch.profiler.ProfilerActivity.CPU], acc_events=True
    ) as profile:
        tw.CAWF()(photograph(12, 12), 0.1).sum().backward()
    called = {event.key for event in profile.key_averages()}
    assert {f"torchwiener::{n}" for n in ("match_patches", "cawf", "cawf_backward")} <= called
