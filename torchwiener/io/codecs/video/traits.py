"""What a reader finds in a video, from its headers and its first frame."""

import sys
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from torchwiener.io.codecs.video.decoding import side_data
from torchwiener.io.codecs.video.fields import ORDERS, field_order
from torchwiener.io.codecs.video.formats import Tags

_HOURS_MINUTES_SECONDS = 0b11111_111111_0_111111_000000


@dataclass(frozen=True)
class Traits:
    codec: str
    lossless: bool
    format: Any
    # ProRes and Motion JPEG state their colours in each frame, whatever the container says.
    frame_tags: Tags
    container_tags: Tags
    chroma_location: int | None  # None before PyAV 19
    field_order: str | None
    aspect: Fraction  # of a pixel
    clock: Fraction
    side_data: frozenset[str]

    @property
    def tags(self) -> Tags:
        return self.frame_tags.filled_from(self.container_tags)


def read_traits(file: Any) -> Traits:
    """This uses up the start of ``file``."""
    stream = file.streams.best("video")
    if stream is None or stream.codec_context is None:
        raise ValueError("it holds no pictures that FFmpeg can decode")
    context = stream.codec_context
    container_tags, stated_order = Tags.of(context), ORDERS.get(context.field_order)
    context.options = {"export_side_data": "venc_params"}
    frame = next(file.decode(stream), None)
    if frame is None:
        raise ValueError("it holds no pictures that FFmpeg can decode")
    return Traits(
        codec=context.codec.canonical_name,
        lossless=_is_lossless(context, frame),
        format=frame.format,
        frame_tags=Tags.of(frame),
        container_tags=container_tags,
        chroma_location=getattr(frame, "chroma_location", None),
        field_order=field_order(frame) or stated_order,
        aspect=Fraction(stream.sample_aspect_ratio or 1),
        clock=Fraction(stream.time_base),
        side_data=side_data(frame) | _hidden_data(stream, frame),
    )


def _hidden_data(stream: Any, frame: Any) -> set[str]:
    names = set()
    # MPEG's encoders all count from zero, unless they are told a start.
    timecode = frame.side_data.get("GOP_TIMECODE")
    if timecode and int.from_bytes(bytes(timecode), sys.byteorder) & _HOURS_MINUTES_SECONDS:
        names.add("GOP_TIMECODE")
    if any(key.lower() == "alpha_mode" for key in stream.metadata):  # WebM's, which is not decoded
        names.add("ALPHA")
    return names


def _is_lossless(context: Any, frame: Any) -> bool:
    codec = context.codec
    if codec.canonical_name == "h264" and "4:4:4" not in (context.profile or ""):
        return False
    if codec.canonical_name in ("h264", "vp9"):  # lossless at a quantiser of zero
        quantiser = frame.side_data.get("VIDEO_ENC_PARAMS")
        return quantiser is not None and quantiser.qp == 0
    if codec.canonical_name == "hevc":  # only x265's note of its settings tells
        notes = [context.extradata or b"", *map(bytes, frame.side_data[:])]
        return any(b" lossless" in note for note in notes)
    return codec.lossless and not codec.lossy
