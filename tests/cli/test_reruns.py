"""A directory run skips only the outputs that the same options produced."""

from pathlib import Path

import numpy as np
import pytest

import torchwiener as tw
from tests.files import samples


@pytest.fixture
def frames(tmp_path):
    (tmp_path / "in").mkdir()
    for name in "ab":
        np.save(tmp_path / "in" / name, samples(12, 12))


@pytest.mark.parametrize("method", ["lee", "video-awa"])
@pytest.mark.parametrize("has_attributes", [True, False])
def test_rerun_with_other_options_is_refused(cli, frames, monkeypatch, method, has_attributes):
    if not has_attributes:
        monkeypatch.delattr("os.setxattr", raising=False)
    command = f"denoise in out --method {method} --sigma"
    cli(f"{command} 5")
    original = Path("out/a.npy").read_bytes()
    outcome = cli(f"{command} 50")
    assert outcome.status == 1 and "other options" in outcome.err
    assert Path("out/a.npy").read_bytes() == original
    assert cli(f"{command} 50 --overwrite").status == 0
    assert Path("out/a.npy").read_bytes() != original
    outcome = cli(f"{command} 50 --tile-size 64")
    assert outcome.status == 0 and "Skipped 2" in outcome.out + outcome.err


def test_mask_is_compared_by_content(tmp_path, frames):
    mask = np.ones((12, 12), bool)
    arguments = tmp_path / "in", tmp_path / "out", 5
    options = {"method": "lee", "mask": tmp_path / "mask.npy"}
    np.save(options["mask"], mask)
    assert len(tw.denoise_file(*arguments, **options)) == 2
    assert tw.denoise_file(*arguments, **options) == []
    mask[3, 3] = False
    np.save(options["mask"], mask)
    with pytest.raises(FileExistsError, match="other options"):
        tw.denoise_file(*arguments, **options)
