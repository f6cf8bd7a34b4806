from fractions import Fraction

import av
import numpy as np
import pytest

import torchwiener as tw
from tests.files import decode_video, make_video, samples, sound_packets


def moving_ramp(count=6, height=32, width=48):
    rows, columns = np.mgrid[:height, :width]
    still = np.stack([40 + 3 * columns, 60 + 4 * rows, 180 - 2 * columns], -1)
    return [(still + index % 20).astype("u1") for index in range(count)]


def copy(source, target):
    clip = tw.io.Clip(source)
    tw.io.write_video(target, clip, like=clip)
    return clip


@pytest.mark.parametrize(
    ("name", "codec", "pixel_format", "sound"),
    [
        ("a.mp4", "libx264", "yuv420p", "aac"),
        ("a.mov", "libx264", "yuv422p10le", "pcm_s16le"),
        ("a.mkv", "libx264", "yuv444p", "flac"),
        ("a.mkv", "ffv1", "gray16le", "flac"),
        ("a.mkv", "ffv1", "bgr0", "flac"),
        ("a.webm", "libvpx-vp9", "yuv420p", "libopus"),
        ("a.avi", "mpeg4", "yuv420p", "pcm_s16le"),
        ("a.avi", "mjpeg", "yuvj420p", "pcm_s16le"),
        ("a.avi", "rawvideo", "bgr24", None),
        ("a.mts", "libx264", "yuv420p", "ac3"),
        ("a.y4m", "rawvideo", "yuv420p", None),
    ],
)
def test_a_copy_keeps_pictures_format_timing_and_sound(tmp_path, name, codec, pixel_format, sound):
    source, target = tmp_path / name, tmp_path / f"copy-{name}"
    make_video(source, moving_ramp(), codec=codec, pixel_format=pixel_format, sound=sound)
    assert len(copy(source, target)) == 6
    (before, times), (after, new_times) = decode_video(source), decode_video(target)
    difference = after.astype(float) - before
    assert np.abs(difference).mean() <= (0 if pixel_format[:3] != "yuv" else 2)
    assert np.abs(difference.mean((0, 1, 2))).max() < (1.5 if codec == "mjpeg" else 0.7)
    assert new_times == pytest.approx(times, abs=1e-3)
    with av.open(str(source)) as old, av.open(str(target)) as new:
        first, second = old.streams.video[0], new.streams.video[0]
        assert second.name == first.name
        assert second.codec_context.pix_fmt == first.codec_context.pix_fmt
        assert second.average_rate == first.average_rate
    if sound:
        assert sound_packets(target) == sound_packets(source)


def test_a_variable_frame_rate_and_the_colour_matrix_are_kept(tmp_path):
    ticks = [0, 1, 2, 5, 6, 10]
    source = make_video(tmp_path / "a.mp4", moving_ramp(), rate=10, ticks=ticks, colorspace=1)
    first = next(iter(copy(source, tmp_path / "b.mp4")))
    assert np.abs(first.pixels[0].transpose(1, 2, 0) - moving_ramp()[0].astype(int)).mean() < 1.5
    after, times = decode_video(tmp_path / "b.mp4")
    assert times == pytest.approx([tick / 10 for tick in ticks])
    assert np.abs(after.astype(int) - decode_video(source)[0]).mean() < 2
    with av.open(str(tmp_path / "b.mp4")) as file:
        assert file.streams.video[0].codec_context.colorspace == 1


@pytest.mark.parametrize("rotation", [90, -90, 180])
def test_rotated_video_is_read_upright_and_stays_rotated(tmp_path, rotation):
    source = make_video(tmp_path / "a.mp4", moving_ramp(2), rotation=rotation)
    shown = np.rot90(moving_ramp()[0], rotation // 90).astype(int)  # FFmpeg counts anticlockwise
    first = next(iter(copy(source, tmp_path / "b.mp4")))
    assert np.abs(first.pixels[0].transpose(1, 2, 0) - shown).mean() < 2
    with av.open(str(tmp_path / "b.mp4")) as file:
        assert next(file.decode(video=0)).rotation % 360 == rotation % 360
    copy(source, tmp_path / "b.avi")  # which has no place for a rotation
    assert np.abs(decode_video(tmp_path / "b.avi")[0][0] - shown).mean() < 3


def test_sound_that_a_container_cannot_hold_is_encoded_again_or_named(tmp_path):
    source = make_video(tmp_path / "a.mp4", moving_ramp(), sound="aac")
    with pytest.warns(tw.io.LossWarning, match="encoded again"):
        copy(source, tmp_path / "b.webm")
    assert len(sound_packets(tmp_path / "b.webm")) >= 10
    with pytest.warns(tw.io.LossWarning, match="the sound$"):
        copy(source, tmp_path / "b.y4m")


@pytest.mark.parametrize("shape", [(3, 31, 45), (1, 32, 46)])
@pytest.mark.parametrize("suffix", [".mp4", ".mkv", ".webm", ".avi"])
def test_frames_of_any_size_become_a_video(tmp_path, suffix, shape):
    frames = [tw.io.Picture(np.full((1, *shape), level, "u1")) for level in (0, 100, 255)]
    tw.io.write_video(tmp_path / f"a{suffix}", frames, frame_rate=12.5)
    clip = tw.io.Clip(tmp_path / f"a{suffix}")
    assert clip.frame_rate == Fraction(25, 2)
    assert [frame.pixels.shape[2:] for frame in clip] == [shape[1:]] * 3
    assert [frame.pixels.mean() for frame in clip] == pytest.approx([0, 100, 255], abs=1.5)


def test_deep_frames_are_lossless_in_matroska_and_named_elsewhere(tmp_path):
    frame = tw.io.Picture(samples(1, 3, 16, 16, dtype="u2"))
    tw.io.write_video(tmp_path / "a.mkv", [frame])
    np.testing.assert_array_equal(next(iter(tw.io.Clip(tmp_path / "a.mkv"))).pixels, frame.pixels)
    with pytest.warns(tw.io.LossWarning, match="depth of 16 bits"):
        tw.io.write_video(tmp_path / "a.mp4", [frame])


def test_frames_that_differ_leave_no_file(tmp_path):
    frames = [tw.io.Picture(samples(1, 3, size, size)) for size in (16, 18)]
    with pytest.raises(ValueError, match="frame 1 differs"):
        tw.io.write_video(tmp_path / "a.mp4", frames)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.mp4", {"movflags": "faststart"}),
        *[(f"a.{end}", None) for end in ("mp4", "mkv", "avi", "y4m")],
    ],
)
def test_a_truncated_or_oversized_video_is_refused_on_opening(tmp_path, name, options):
    codec = "rawvideo" if name == "a.y4m" else "libx264"
    path = make_video(tmp_path / name, samples(20, 32, 48, 3), codec=codec, options=options)
    with pytest.raises(ValueError, match="--max-pixels"):
        tw.io.Clip(path, max_pixels=1000)
    for part in (0.97, 0.5):  # within the last frame, and far before it
        path.write_bytes(path.read_bytes()[: int(part * path.stat().st_size)])
        with pytest.raises(ValueError, match=f"{name}: cannot read this video"):
            tw.io.Clip(path)
