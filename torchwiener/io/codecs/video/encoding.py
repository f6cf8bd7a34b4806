"""Encode frames, with the settings, sound and subtitles of the video that they came from."""

from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
import numpy as np

from torchwiener.io.codecs.video.boxes import copy_metadata, unread_metadata
from torchwiener.io.codecs.video.colour import matrix_of
from torchwiener.io.codecs.video.decoding import ACCURATE, ORIENTATIONS, open_video
from torchwiener.io.codecs.video.fields import with_field_order
from torchwiener.io.codecs.video.formats import (
    BT709,
    Tags,
    bit_depth,
    coding_of,
    frame_of,
    has_alpha,
    is_grey,
    is_yuv,
    planar,
    planar_yuv,
)
from torchwiener.io.codecs.video.losses import container_losses, picture_losses
from torchwiener.io.codecs.video.pictures import exact_pixels, extras_of
from torchwiener.io.codecs.video.settings import choose, create_video
from torchwiener.io.codecs.video.timing import Timeline
from torchwiener.io.codecs.video.tracks import OtherTracks
from torchwiener.io.codecs.video.traits import Traits, read_traits
from torchwiener.io.conversion import convert
from torchwiener.io.formats import VIDEO_SUFFIXES, Format
from torchwiener.io.orientation import TURNS, as_stored
from torchwiener.io.picture import Picture, to_samples

_QUICKTIME = ("mp4", "mov")


def encode(
    path: Path,
    container: str,
    first: Picture,
    frames: Iterable[Picture],
    rate: Fraction,
    source_path: Path | None,
) -> list[str]:
    """Write the frames, and return the names of what the file lacks."""
    turns = ("orientation",) if container in (*_QUICKTIME, "matroska") else ()
    # Only a video's own frames can have a depth, such as 10 bits, that FFmpeg is sure to know.
    holds = (*turns, "alpha", *(("maximum",) if source_path else ()))
    form = Format("video", (), b"", "", 16, holds=holds)
    turned = TURNS[first.metadata.orientation][0] and not turns
    first, losses = convert(first, form)
    height, width, _ = to_samples(first).shape
    if source_path is None:
        wanted, origin = _traits_of_picture(first, rate), None
    else:
        with open_video(source_path) as source:
            wanted, origin = read_traits(source), _container(source, source_path)
        if turned:
            wanted = replace(wanted, aspect=1 / wanted.aspect)

    with ExitStack() as stack:
        file = stack.enter_context(create_video(str(path), container))
        source = stack.enter_context(open_video(source_path)) if source_path else None
        # Once turned, the fields are columns, which no flag can say.
        asked = replace(wanted, field_order=None) if turned else wanted
        settings = choose(file, asked, rate, (height, width), origin)
        traits, stream = settings.traits, settings.add_stream(file, height, width)
        _set_orientation(stream, first.metadata.orientation)
        timeline = Timeline(
            traits.clock,
            1 / rate,
            Fraction(first.metadata.time or 0) if source else Fraction(0),
            _start(source, first),
            evenly=container == "yuv4mpegpipe",
        )
        others, side_data = OtherTracks(source, file, timeline.shift), wanted.side_data
        for index, picture in enumerate(frames):
            if len(picture.pixels) != 1 or picture.pixels.shape[1] not in (1, 3):
                raise ValueError(f"frame {index} is not a single grey or RGB image")
            frame = _frame(picture, form, traits, losses)
            if (frame.height, frame.width) != (height, width):
                raise ValueError(f"frame {index} differs in size from the first")
            frame.pts = timeline.place(picture.metadata.time if source else None)
            frame.time_base, frame.duration = traits.clock, round(1 / (rate * traits.clock))
            file.mux(stream.encode(frame))
            others.copy_until(timeline.time)
            side_data |= extras_of(picture).side_data
        for packet in stream.encode():
            if traits.codec == "hevc" and index < 2:  # x265 leaves this unset in so short a clip
                packet.dts = packet.pts
            file.mux(packet)
        others.finish()

    if bit_depth(traits.format) < (bits := min(bit_depth(wanted.format), 16)):
        losses.append(f"the depth of {bits} bits (it has {bit_depth(traits.format)})")
    if not timeline.is_faithful:
        losses.append("the frames' exact times")
    if source_path:
        if container in _QUICKTIME and origin in _QUICKTIME:
            losses += copy_metadata(source_path, path)
        elif origin in _QUICKTIME:
            losses += unread_metadata(source_path)
        with open_video(source_path) as old, open_video(path, container) as new:
            losses += container_losses(old, new, others.written)
            before, after = replace(wanted, side_data=side_data), read_traits(new)
            losses += picture_losses(before, after, same_container=container == origin)
    return losses + others.losses


def _traits_of_picture(picture: Picture, rate: Fraction) -> Traits:
    """Those of a lossless video that would hold it."""
    family = "gray" if picture.pixels.shape[1] == 1 else "gbrp"
    bits = int(picture.data_range).bit_length()
    return Traits(
        codec="",
        lossless=True,
        format=av.VideoFormat(planar(family if picture.alpha is None else "gbrap", bits)),
        frame_tags=Tags(),
        container_tags=Tags(),
        chroma_location=None,
        field_order=None,
        aspect=Fraction(1),
        clock=1 / rate,
        side_data=frozenset(),
    )


def _container(source: Any, path: Path) -> str:
    """One reader serves MP4 and QuickTime, and one Matroska and WebM; the name tells which."""
    names, named = source.format.name.split(","), VIDEO_SUFFIXES.get(path.suffix.lower())
    return named if named and named in names else names[0]


def _start(source: Any, first: Picture) -> Fraction:
    if source is None:
        return Fraction(0)
    earliest = Fraction(max(source.start_time or 0, 0), av.time_base)
    return min(earliest, Fraction(first.metadata.time or 0))


def _set_orientation(stream: Any, orientation: int) -> None:
    if orientation != 1:
        a, b, c, d = next(signs for signs, each in ORIENTATIONS.items() if each == orientation)
        stream.set_display_matrix([n * 2**16 for n in (a, b, 0, c, d, 0, 0, 0, 2**14)])


def _frame(original: Picture, form: Format, traits: Traits, losses: list[str]) -> Any:
    """A frame in the stream's pixel format. Adds the names of what it lacks to ``losses``."""
    picture, lost = convert(original, form)
    format, interlaced = traits.format, extras_of(original).interlaced
    if picture.alpha is not None and not has_alpha(format):
        lost.append("the alpha channel")
    if is_grey(format) and (picture.pixels != picture.pixels[:, :1]).any():
        lost.append("the colours")
    if interlaced and not traits.field_order:
        lost.append("the interlace flag")
    losses += [name for name in lost if name not in losses]
    white, planes = picture.data_range, list(np.moveaxis(to_samples(picture), -1, 0))
    alpha = np.full_like(planes[0], white) if picture.alpha is None else planes.pop()
    if is_yuv(format):
        finest = original if extras_of(original).exact else picture
        rgb = as_stored(exact_pixels(finest)[0], picture.metadata.orientation)
        coding = coding_of(format, traits.tags, interlaced and bool(traits.field_order))
        planes = coding.to_planes(np.broadcast_to(rgb, (3, *alpha.shape)), finest.data_range)
        if has_alpha(format):
            planes.append(np.rint(alpha * ((2**coding.bits - 1) / white)))
        frame = frame_of(planes, planar_yuv(format))
    else:
        frame = _rgb_or_grey_frame(planes, alpha, int(white).bit_length(), format)
    if format.is_rgb and bit_depth(format) < 8:  # from planes, FFmpeg would dither
        frame = frame.reformat(format="rgb24", interpolation=ACCURATE)
    frame = frame.reformat(format=format.name, interpolation=ACCURATE)
    if traits.field_order:
        frame = with_field_order(frame, traits.field_order)
    traits.frame_tags.put_on(frame)
    return frame


def _rgb_or_grey_frame(planes: list[np.ndarray], alpha: np.ndarray, bits: int, format: Any) -> Any:
    planes = planes * (3 // len(planes))
    if is_grey(format):
        grey = np.rint(np.tensordot(matrix_of(BT709)[0], planes, 1))
        if has_alpha(format):
            return frame_of([grey, alpha], "ya8" if bits <= 8 else "ya16le")
        return frame_of([grey], planar("gray", bits))
    if has_alpha(format):
        return frame_of([*planes, alpha], planar("gbrap", bits))
    return frame_of(planes, planar("gbrp", bits))
