"""Layers can be captured in a CUDA graph, which then serves other inputs."""

import pytest

from tests.cuda.harness import CASES, needs_cuda_api
from tests.cuda.isolated import assert_checks_pass

pytestmark = needs_cuda_api

# torch.linalg.eigh waits for the host, which a capture forbids.
NEEDS_EIGH = "PLOW-portable", "GlobalPCA"
CAPTURABLE = [name for name in CASES if name not in NEEDS_EIGH] + ["instant", "video-fast"]
PROCESS_COUNT = 4


@pytest.mark.parametrize("index", range(PROCESS_COUNT))
def test_replay_matches_eager(index):
    assert_checks_pass("check_capture", CAPTURABLE[index::PROCESS_COUNT])


def test_training_step_replays():
    assert_checks_pass("check_training_capture", ["Lee", "CAWF", "WienerCascade-refiner"])


def test_capture_without_warm_up_leaves_no_invalid_constants():
    assert_checks_pass("check_cold_capture", ["WaveletWiener", "WienerCascade-refiner"])
