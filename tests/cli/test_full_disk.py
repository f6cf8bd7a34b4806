"""Every format that is written, on a disk that fills before the file ends."""

import contextlib
import errno
import io
import os
from pathlib import Path

import pytest

from tests.field_files import dicom
from tests.files import make_video, samples
from torchwiener.cli import main
from torchwiener.io.formats import IMAGE_FORMATS, VIDEO_SUFFIXES

resource = pytest.importorskip("resource")

IMAGES = [format.suffixes[0] for format in IMAGE_FORMATS if not format.stand_in]


def denoise(line, room=None):
    """As on a full disk, the write that passes ``room`` bytes is short, and the next one fails."""
    before, said = resource.getrlimit(resource.RLIMIT_FSIZE), io.StringIO()
    # The limit holds for the files that pytest captures into, too.
    with contextlib.redirect_stderr(said), contextlib.redirect_stdout(said):
        resource.setrlimit(resource.RLIMIT_FSIZE, (room or before[0], before[1]))
        try:
            status = main(["denoise", *line.split(), "--method=lee", "--sigma=5"])
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)
    return status, said.getvalue()


@pytest.mark.parametrize("suffix", [*IMAGES, ".nii.gz", ".fits.gz", ".fz", *VIDEO_SUFFIXES])
@pytest.mark.filterwarnings("ignore::torchwiener.io.conversion.LossWarning")
def test_the_old_file_stays_and_the_error_names_the_cause(tmp_path, monkeypatch, suffix):
    monkeypatch.chdir(tmp_path)
    if suffix in VIDEO_SUFFIXES:
        source = make_video("in.mp4", samples(3, 32, 32, 3))
    else:
        dicom(source := "in.dcm", samples(96, 96))
    output = Path(f"out{suffix}")
    assert denoise(f"{source} {output}")[0] == 0
    size = output.stat().st_size
    output.write_text("old")
    for room in (size - 1, size * 99 // 100, size // 2):
        outcome = denoise(f"{source} {output} --overwrite", room)
        assert outcome == (1, f"error: {output}: not written: {os.strerror(errno.EFBIG)}\n")
        assert output.read_text() == "old"
        assert sorted(os.listdir()) == [source, output.name]
