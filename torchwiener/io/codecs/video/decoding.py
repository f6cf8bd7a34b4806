"""Check a video, and decode its frames."""

from collections.abc import Iterator
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any

import av
import numpy as np
from av.video.reformatter import Interpolation

from torchwiener.io.codecs.video.fields import ORDERS
from torchwiener.io.codecs.video.formats import (
    Tags,
    bit_depth,
    coding_of,
    has_alpha,
    is_grey,
    is_yuv,
    planar,
    planar_yuv,
    plane_views,
)
from torchwiener.io.codecs.video.pictures import Extras, with_extras
from torchwiener.io.depth import saturate
from torchwiener.io.limits import require_within
from torchwiener.io.picture import Metadata, Picture, from_samples

# The Exif orientation that each display matrix stands for, by the signs of its a, b, c and d.
ORIENTATIONS = {
    (1, 0, 0, 1): 1,
    (-1, 0, 0, 1): 2,
    (-1, 0, 0, -1): 3,
    (1, 0, 0, -1): 4,
    (0, 1, 1, 0): 5,
    (0, 1, -1, 0): 6,
    (0, -1, -1, 0): 7,
    (0, -1, 1, 0): 8,
}
# For repacking samples, which FFmpeg's fast default may do inexactly.
ACCURATE = Interpolation.POINT | Interpolation.ACCURATE_RND | Interpolation.FULL_CHR_H_INT
# Tags that are not UTF-8 keep their bytes. From version 19 PyAV does so itself, with no argument.
RAW_TAGS: dict[str, Any] = (
    {"metadata_errors": "surrogateescape"} if av.__version__.startswith("18.") else {}
)
# These describe the old bitstream, not the pictures.
_CODING_DATA = {"PANSCAN", "VIDEO_ENC_PARAMS", "MOTION_VECTORS", "GOP_TIMECODE"}
_MATROSKA_SEGMENT = b"\x18\x53\x80\x67"


def open_video(path: Path, container: str | None = None) -> Any:
    # An absolute path is never taken for a URL.
    options = {"protocol_whitelist": "file"}
    return av.open(str(path.absolute()), format=container, container_options=options, **RAW_TAGS)


def count_frames(path: Path, max_pixels: int) -> tuple[int, Fraction]:
    """Count the frames and find their rate, without decoding. A truncated file is refused."""
    with open_video(path) as file:
        stream = file.streams.best("video")
        if stream is None or stream.codec_context is None:
            raise ValueError("it holds no pictures that FFmpeg can decode")
        require_within(max_pixels, stream.codec_context.height, stream.codec_context.width)
        count, shown, end, last_byte = 0, 0, 0.0, 0
        for packet in file.demux():
            if packet.is_corrupt:
                raise ValueError("it is truncated or damaged")
            if packet.size and packet.stream is stream:
                count += 1
                shown += not packet.is_discard
                last_byte = (packet.pos or 0) + packet.size
            if (time := packet.dts if packet.pts is None else packet.pts) is not None:
                end = max(end, float((time + (packet.duration or 0)) * packet.time_base))
        rate = Fraction(stream.average_rate or stream.guessed_rate or 25)
        declared = max((file.duration or 0) / av.time_base, 0)
        if file.format.name == "avi":  # its duration is worked out from what is left
            declared = float(stream.frames * stream.time_base)
        # Edit lists and dropped frames make the count differ in whole files too; time decides.
        if count == 0 or (count != stream.frames and end < declared - max(2.5 / rate, 0.1)):
            raise ValueError("it is truncated")
        if _ends_early(path, file.format.name, last_byte):
            raise ValueError("it is truncated")
        return shown, rate


def _ends_early(path: Path, container: str, last_byte: int) -> bool:
    """In these containers, FFmpeg passes over a last frame that is cut short."""
    if container == "yuv4mpegpipe":
        return last_byte < path.stat().st_size
    if "matroska" not in container:
        return False
    with path.open("rb") as file:
        before, marker, rest = file.read(512).partition(_MATROSKA_SEGMENT)
    if not rest:
        return False
    width = 9 - rest[0].bit_length()  # of the size, which is all ones in a live recording
    unknown = 2 ** (7 * width) - 1
    size = int.from_bytes(rest[:width]) & unknown
    return size != unknown and len(before + marker) + width + size > path.stat().st_size


def frames(path: Path, max_pixels: int) -> Iterator[Picture]:
    with open_video(path) as file:
        stream = file.streams.best("video")
        context = stream.codec_context
        context.options = {"max_pixels": str(min(4 * max_pixels + 2**16, 2**31 - 1))}
        # Read now: decoding overwrites what the container says.
        tags, interlaced = Tags.of(context), context.field_order in ORDERS
        for frame in file.decode(stream):
            require_within(max_pixels, frame.height, frame.width)
            if frame.is_corrupt:
                raise ValueError("it is damaged")
            yield _picture(
                frame, Tags.of(frame).filled_from(tags), interlaced or frame.interlaced_frame
            )


def side_data(frame: Any) -> frozenset[str]:
    """FFmpeg's names for what a frame carries that a `Picture` does not."""
    names = set()
    for data in frame.side_data[:]:
        name = data.type.name
        # An encoder's note of its settings follows a 16-byte identifier.
        settings = name == "SEI_UNREGISTERED" and bytes(data)[16:20] in (b"x264", b"x265", b"Lavc")
        understood = name == "DISPLAYMATRIX" and _orientation(frame) is not None
        if not (settings or understood or name in _CODING_DATA):
            names.add(name)
    return frozenset(names)


def _orientation(frame: Any) -> int | None:
    """None for a matrix that does more than turn by right angles and mirror."""
    matrix = frame.side_data.get("DISPLAYMATRIX")
    signs = np.frombuffer(bytes(matrix), np.int32)[[0, 1, 3, 4]] / 2**16 if matrix else [1, 0, 0, 1]
    return ORIENTATIONS.get(tuple(np.round(signs, 2).tolist()))


def _picture(frame: Any, tags: Tags, interlaced: bool) -> Picture:
    format = frame.format
    bits, alpha, exact = min(bit_depth(format), 16), has_alpha(format), None
    if format.has_palette:
        alpha = bool((np.frombuffer(frame.planes[1], np.uint32) >> 24 < 255).any())
    metadata = Metadata(
        orientation=_orientation(frame) or 1,
        maximum=2**bits - 1 if 8 < bits < 16 else None,
        time=None if frame.pts is None else frame.pts * frame.time_base,
    )
    if is_yuv(format):
        repacked = frame.reformat(format=planar_yuv(format), interpolation=ACCURATE)
        planes = [plane.copy() for plane in plane_views(repacked)]
        exact = partial(coding_of(format, tags, interlaced).to_rgb, planes[:3])
        planes[:3] = saturate(exact(), planes[0].dtype, metadata.maximum)
    elif is_grey(format) and alpha:
        grey, opacity = plane_views(frame)
        planes = [grey, grey, grey, opacity]
    else:
        family = "gray" if is_grey(format) else "gbrap" if alpha else "gbrp"
        planes = plane_views(frame.reformat(format=planar(family, bits), interpolation=ACCURATE))
    picture = from_samples(np.stack(planes, axis=-1), metadata, alpha_at=-1 if alpha else None)
    return with_extras(picture, Extras(interlaced, exact, side_data(frame)))
