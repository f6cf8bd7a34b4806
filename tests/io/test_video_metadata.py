import struct
from fractions import Fraction

import av
import pytest

import torchwiener as tw
from tests import videos
from tests.files import make_video, samples, sound_packets
from tests.videos import copy, random_frames

KEY, PLACE = b"com.apple.quicktime.location.ISO6709", b"+48.8577+002.2950/"
XMP = bytes.fromhex("be7acfcb97a942e89c71999491e3afac") + b"<x:xmpmeta/>"


def box(kind, *parts):
    return struct.pack(">I4s", 8 + sum(map(len, parts)), kind) + b"".join(parts)


def keys_box(key, value):
    """As Apple's QuickTime File Format specification has it."""
    return box(
        b"meta",
        box(b"hdlr", bytes(8), b"mdta", bytes(14)),
        box(b"keys", struct.pack(">II", 0, 1), box(b"mdta", key)),
        box(b"ilst", box(struct.pack(">I", 1), box(b"data", struct.pack(">II", 1, 0), value))),
    )


def with_boxes(path, *, movie=b"", track=b"", after=b""):
    """Add boxes to a file that ends with its moov box, and has one track."""
    data = bytearray(path.read_bytes() + movie)
    moov, trak = data.rindex(b"moov") - 4, data.rindex(b"trak") - 4
    (size,) = struct.unpack_from(">I", data, trak)
    data[trak + size : trak + size] = track
    struct.pack_into(">I", data, trak, size + len(track))
    struct.pack_into(">I", data, moov, len(data) - moov)
    path.write_bytes(data + after)
    return path


def clip(path, codec="libx264", options=None, **how):
    return videos.write(path, random_frames("yuv420p"), codec, options, **how)


def tags(path):
    with av.open(str(path)) as file:
        return {key.lower(): value for key, value in file.metadata.items()}


@pytest.mark.parametrize("suffix", [".mov", ".mp4"])
def test_a_phones_keys_and_unknown_boxes_come_through_byte_for_byte(tmp_path, suffix):
    keys, maker, xmp = keys_box(KEY, PLACE), box(b"CAME", b"\1\2\3"), box(b"uuid", XMP)
    lens = keys_box(b"com.apple.quicktime.camera.lens_model", b"26mm")
    source = clip(tmp_path / "a.mov", keys={"title": "Paris"})
    target = copy(
        with_boxes(source, movie=keys + maker, track=lens, after=xmp), tmp_path / f"b{suffix}"
    )
    assert [target.read_bytes().count(part) for part in (keys, maker, lens, xmp)] == [1] * 4
    assert (tags(target)[KEY.decode().lower()], tags(target)["title"]) == (PLACE.decode(), "Paris")
    assert len(videos.read(target)) == 3


def test_keys_go_into_matroska_and_are_named_where_they_cannot_go(tmp_path):
    source = with_boxes(clip(tmp_path / "a.mov"), movie=keys_box(KEY, PLACE))
    assert tags(copy(source, tmp_path / "b.mkv"))[KEY.decode().lower()] == PLACE.decode()
    with pytest.warns(tw.io.LossWarning, match=f"keep the tag {KEY.decode()}$"):
        copy(source, tmp_path / "b.avi")
    with pytest.warns(tw.io.LossWarning, match=f"keep the tag {KEY.decode().upper()}$"):
        copy(tmp_path / "b.mkv", tmp_path / "c.mp4")


@pytest.mark.parametrize(
    ("suffix", "added", "lost"),
    [
        (".mov", {"after": box(b"sefd", b"data")}, "the 'sefd' box"),
        (".mov", {"after": b"a camera's own trailer"}, "the data after the last box"),
        (".mkv", {"after": box(b"uuid", XMP)}, "the 'uuid' box"),
        (".mkv", {"movie": box(b"udta", box(b"CAME", b"\1\2\3"))}, "the 'CAME' box"),
    ],
)
def test_boxes_that_stay_behind_are_named(tmp_path, suffix, added, lost):
    with pytest.warns(tw.io.LossWarning, match=f"keep {lost}$"):
        copy(with_boxes(clip(tmp_path / "a.mov"), **added), tmp_path / f"b{suffix}")


def test_a_tag_that_is_not_utf8_keeps_its_bytes(tmp_path):
    source = clip(tmp_path / "a.avi", keys={"title": "caf?"})
    source.write_bytes(source.read_bytes().replace(b"caf?", b"caf\xe9"))
    assert b"caf\xe9" in copy(source, tmp_path / "b.avi").read_bytes()


def test_chapters_a_language_and_wide_pixels_are_kept_or_named(tmp_path):
    def prepare(file, stream):
        stream.metadata.update(language="fra")
        stream.codec_context.sample_aspect_ratio = Fraction(4, 3)
        chapter = {"id": 1, "start": 0, "end": 2, "time_base": Fraction(1, 25)}
        file.set_chapters([{**chapter, "metadata": {"title": "One"}}])

    source = clip(tmp_path / "a.mov", prepare=prepare)
    for name in ("b.mov", "b.mkv"):
        with av.open(str(copy(source, tmp_path / name))) as file:
            stream = file.streams.video[0]
            assert [chapter["metadata"]["title"] for chapter in file.chapters()] == ["One"]
            assert stream.language == "fra"
            assert float(stream.sample_aspect_ratio) == pytest.approx(4 / 3, abs=0.005)
    with pytest.warns(tw.io.LossWarning, match="the chapters; the tag language") as records:
        target = copy(source, tmp_path / "b.y4m")
    # The Y4M muxer reads the stream's aspect ratio, which PyAV 19.2 sets and PyAV 18 leaves unset.
    is_preserved = b"A4:3" in target.read_bytes().partition(b"\n")[0].split()
    is_reported_lost = any("aspect ratio" in str(record.message) for record in records)
    assert is_preserved != is_reported_lost
    if tuple(map(int, av.__version__.split(".")[:2])) >= (19, 2):
        assert is_preserved


def test_unsupported_aspect_ratio_warns(tmp_path):
    def set_aspect_ratio(file, stream):
        # MPEG-2 stores only square pixels or a display aspect ratio of 4:3, 16:9 or 2.21:1.
        stream.codec_context.sample_aspect_ratio = Fraction(3, 2)

    source = clip(tmp_path / "a.mov", prepare=set_aspect_ratio)
    with pytest.warns(tw.io.LossWarning, match="the pixels' aspect ratio"):
        copy(source, tmp_path / "b.mpg")


def test_a_timecode_is_kept_or_named(tmp_path):
    source = clip(tmp_path / "a.mov", keys={"timecode": "01:02:03:04"})
    for name in ("b.mov", "b.mkv"):
        with av.open(str(copy(source, tmp_path / name))) as file:
            assert "01:02:03:04" in file.streams.video[0].metadata.values()
    with pytest.warns(tw.io.LossWarning, match="keep the tag timecode$"):
        copy(source, tmp_path / "b.avi")


def test_an_attachment_is_kept_or_named(tmp_path):
    def attach(file, stream):
        file.add_attachment("notes.txt", "text/plain", b"f/2.8")

    source = clip(tmp_path / "a.mkv", prepare=attach)
    with av.open(str(copy(source, tmp_path / "b.mkv"))) as file:
        assert file.streams.attachments[0].data == b"f/2.8"
    with pytest.warns(tw.io.LossWarning, match="keep attachment track 1$"):
        copy(source, tmp_path / "b.mp4")


@pytest.mark.parametrize(
    ("codec", "how", "name", "lost"),
    [
        ("libx264", {"options": {"x264-params": "cll=1000,400"}}, "b.mp4", "the HDR mastering"),
        ("libx264", {"options": {"x264-params": "frame-packing=3"}}, "b.mp4", "the stereo layout"),
        ("libx264", {"color_primaries": 9, "color_trc": 16}, "b.y4m", "primaries; the transfer"),
        ("libx264", {"options": videos.FIELD_FLAGS, "fields": "tff"}, "b.webm", "interlace flag"),
        ("mpeg2video", {"options": {"gop_timecode": "10:00:00:00"}}, "b.mkv", "timecodes"),
        ("mpeg1video", {}, "b.mkv", r"the mpeg1video coding \(it has h264\)"),
        ("ffv1", {}, "b.webm", "the lossless coding"),
    ],
)
def test_what_the_pictures_lose_is_named(tmp_path, codec, how, name, lost):
    with pytest.warns(tw.io.LossWarning, match=lost):
        copy(clip(tmp_path / "a.mkv", codec, **how), tmp_path / name)


def test_coarser_colour_and_an_odd_angle_are_named(tmp_path):
    source = make_video(
        tmp_path / "a.mp4", samples(3, 32, 32, 3), pixel_format="yuv444p", rotation=30
    )
    with pytest.warns(tw.io.LossWarning, match="resolution of the colours.*display transform"):
        copy(source, tmp_path / "b.mpg")


def test_sound_that_the_muxer_refuses_is_encoded_again(tmp_path):
    source = make_video(tmp_path / "a.mkv", samples(6, 32, 32, 3), sound="flac")
    with pytest.warns(tw.io.LossWarning, match="flac coding"):
        assert sound_packets(copy(source, tmp_path / "b.mov"))
