"""Choose how to encode: as the source was, or as near to that as the container allows."""

import io
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import av
import numpy as np

from torchwiener.io.codecs.video.colour import matrix_of
from torchwiener.io.codecs.video.decoding import RAW_TAGS
from torchwiener.io.codecs.video.fields import ORDER_NUMBERS
from torchwiener.io.codecs.video.formats import (
    BT709,
    FULL,
    LIMITED,
    bit_depth,
    chroma_steps,
    coding_of,
    has_alpha,
    is_grey,
    is_plain,
    is_yuv,
    planar_yuv,
    plane_views,
)
from torchwiener.io.codecs.video.traits import Traits, read_traits

_FINE = {"qmin": "1", "qmax": "2"}
_LOSSLESS_CODECS = (
    *("ffv1", "huffyuv", "ffvhuff", "utvideo", "magicyuv"),
    *("png", "qtrle", "rawvideo", "v210", "r210"),
)
# The encoder for each codec that is kept, at a quality that does not undo the restoration.
_ENCODERS: dict[str, tuple[str, dict[str, str]]] = {
    "h264": ("libx264", {"crf": "14"}),
    "hevc": ("libx265", {"crf": "16", "x265-params": "log-level=none"}),
    "vp9": ("libvpx-vp9", {"crf": "18", "b": "0", "cpu-used": "4"}),
    "prores": ("prores_ks", {}),
    "mpeg4": ("mpeg4", _FINE),
    "mpeg2video": ("mpeg2video", _FINE),
    "mjpeg": ("mjpeg", {**_FINE, "strict": "unofficial"}),  # which allows a limited range
    **{name: (name, {}) for name in _LOSSLESS_CODECS},
}
_LOSSLESS_MODES = {
    "h264": {"qp": "0"},
    "hevc": {"x265-params": "log-level=none:lossless=1"},
    "vp9": {"lossless": "1", "cpu-used": "4"},
}
_FIELD_FLAGS = {"prores": "+ildct", **dict.fromkeys(("h264", "mpeg2video", "mpeg4"), "+ildct+ilme")}
_DEFAULT_CODECS = {"webm": "vp9", "mpeg": "mpeg2video", "yuv4mpegpipe": "rawvideo", "avi": "mpeg4"}
_MPEG2_RATES = sorted(
    Fraction(base) * times / over
    for base in ("24000/1001", 24, 25, "30000/1001", 30, 50, "60000/1001", 60)
    for times in range(1, 5)
    for over in range(1, 33)
)
_TRIAL_SIDE = 64  # the least that every encoder takes


@dataclass(frozen=True)
class Settings:
    """The traits to be written, and how."""

    container: str
    encoder: str
    options: dict[str, str]
    rate: Fraction
    traits: Traits

    def add_stream(self, file: Any, height: int, width: int) -> Any:
        traits = self.traits
        stream = file.add_stream(self.encoder, self.rate, dict(self.options))
        context = stream.codec_context
        context.height, context.width, context.pix_fmt = height, width, traits.format.name
        context.time_base = stream.time_base = traits.clock
        traits.container_tags.filled_from(traits.frame_tags).put_on(context)
        if traits.aspect != 1:
            context.sample_aspect_ratio = traits.aspect
        if traits.chroma_location:
            context.chroma_sample_location = traits.chroma_location
        if traits.field_order:
            context.field_order = ORDER_NUMBERS[traits.field_order]
        if traits.codec == "hevc" and self.container in ("mp4", "mov"):
            context.codec_tag = "hvc1"  # Apple's players refuse FFmpeg's default
        return stream


def create_video(target: str | io.BytesIO, container: str) -> Any:
    # Y4M of over 8 bits is FFmpeg's own extension, which it writes only on request.
    options = {"strict": "unofficial"} if container == "yuv4mpegpipe" else {}
    return av.open(target, "w", format=container, container_options=options, **RAW_TAGS)


def choose(
    file: Any, wanted: Traits, rate: Fraction, size: tuple[int, int], origin: str | None
) -> Settings:
    """``origin`` is the source's container, or None for frames from no video."""
    container = file.format.name
    codec = _codec(file, wanted, origin)
    encoder, options = _ENCODERS[codec]
    lossless = codec in _LOSSLESS_CODECS
    stays_lossless = wanted.lossless and (codec == wanted.codec or container == origin)
    if stays_lossless and codec in _LOSSLESS_MODES:
        lossless, options = True, _LOSSLESS_MODES[codec]
    if codec == wanted.codec == "h264" and wanted.format.is_rgb:
        encoder = "libx264rgb"
    keep = origin is not None or codec == "ffv1"
    format = _pixel_format(container, encoder, wanted.format, size, keep=keep)
    whole_fields = size[0] % (2 * chroma_steps(format)[0]) == 0  # which x264 insists on
    if wanted.field_order and codec in _FIELD_FLAGS and whole_fields:
        options = {**options, "flags": _FIELD_FLAGS[codec]}
    if codec == "mpeg2video":  # the nearest rate that gives each frame a place
        rate = next((each for each in _MPEG2_RATES if each > 0.9999 * rate), _MPEG2_RATES[-1])
    clock = (1 / rate).limit_denominator(65535) if codec == "mpeg4" else 1 / rate
    # A fine clock keeps a variable frame rate, where the codec and container allow one.
    if container not in ("avi", "mpeg", "yuv4mpegpipe") and not codec.startswith("mpeg"):
        clock = wanted.clock
    traits = replace(wanted, codec=codec, lossless=lossless, format=format, clock=clock)
    if is_yuv(format) and not is_yuv(wanted.format):
        traits = _retagged(traits, colorspace=BT709, color_range=LIMITED)
    settings = Settings(container, encoder, options, rate, traits)
    return _as_it_will_be_read(settings) if is_yuv(format) else settings


def _codec(file: Any, wanted: Traits, origin: str | None) -> str:
    container, codec = file.format.name, wanted.codec
    if container in ("yuv4mpegpipe", "mpeg"):  # FFmpeg lists more, but players reject them
        return _DEFAULT_CODECS[container]
    held = container == "avi" if codec == "rawvideo" else codec in file.supported_codecs
    if codec in _ENCODERS and (held or container == origin != "matroska"):
        return codec
    # Elsewhere a lossless clip is being converted for viewing, in a codec that players know.
    if wanted.lossless and container in ("matroska", origin):
        for codec in ("ffv1",) if is_yuv(wanted.format) else ("ffv1", "png"):
            if codec in file.supported_codecs:
                return codec
    return _DEFAULT_CODECS.get(container, "h264")


def _pixel_format(
    container: str, encoder: str, wanted: Any, size: tuple[int, int], *, keep: bool
) -> Any:
    """The format that loses least of ``wanted`` if that is to be kept, else the commonest."""
    offered = list(av.Codec(encoder, "w").video_formats or ())
    if container == "yuv4mpegpipe":
        plain = is_grey(wanted) and not has_alpha(wanted) and not wanted.is_big_endian
        name = planar_yuv(wanted).replace("yuva", "yuv") if is_yuv(wanted) else "yuv420p"
        offered = [wanted if keep and plain else av.VideoFormat(name)]
    elif not offered:  # uncompressed, so anything
        offered = [wanted, av.VideoFormat("bgr24")]
    # FFmpeg would fill a palette with fixed colours.
    offered = [format for format in offered if is_plain(format) and not format.has_palette]
    if encoder == "libvpx-vp9":  # its alpha is a second bitstream, which few readers find
        offered = [format for format in offered if not has_alpha(format)]
    if encoder.startswith("libx26"):
        offered = [f for f in offered if not np.remainder(size, chroma_steps(f)).any()]
    bits = min(bit_depth(wanted), 16)
    lossless = encoder in _LOSSLESS_CODECS or encoder == "libx264rgb"
    if not (keep and (is_yuv(wanted) or lossless or wanted.name in [f.name for f in offered])):
        wanted = av.VideoFormat("yuv420p10le" if bits > 8 else "yuv420p")
        bits = bit_depth(wanted)

    def cost(format: Any) -> tuple[Any, ...]:
        coarser = np.divide(chroma_steps(format), chroma_steps(wanted))
        return (
            format.name != wanted.name,
            format.name.replace("be", "le") != wanted.name.replace("be", "le"),
            is_yuv(format) != is_yuv(wanted),
            is_grey(format) and not is_grey(wanted),
            has_alpha(wanted) and not has_alpha(format),
            max(bits - bit_depth(format), 0),
            coarser.max() > 1,
            abs(bit_depth(format) - max(bits, 8)),
            format.bits_per_pixel * (-1 if coarser.max() > 1 else 1),
        )

    return min(offered, key=cost)


def _as_it_will_be_read(settings: Settings) -> Settings:
    """Not every codec and container can state a matrix or a range, so write a frame and see."""
    traits, memory = settings.traits, io.BytesIO()
    frame = av.VideoFrame(_TRIAL_SIDE, _TRIAL_SIDE, planar_yuv(traits.format))
    for plane in plane_views(frame):
        plane[:] = 128
    traits.frame_tags.put_on(frame)
    with create_video(memory, settings.container) as file:
        stream = settings.add_stream(file, _TRIAL_SIDE, _TRIAL_SIDE)
        for index in range(3):  # MPEG's readers need a few to recognise the stream
            frame.pts = round(index / (settings.rate * traits.clock))
            file.mux(stream.encode(frame))
        file.mux(stream.encode())
    memory.seek(0)
    with av.open(memory, "r", format=settings.container) as file:
        read = read_traits(file)
    meant, found = coding_of(traits.format, traits.tags), coding_of(read.format, read.tags)
    if (matrix_of(meant.matrix) != matrix_of(found.matrix)).any():
        traits = _retagged(traits, colorspace=found.matrix)
    if meant.full_range != found.full_range:
        traits = _retagged(traits, color_range=FULL if found.full_range else LIMITED)
    return replace(settings, traits=traits)


def _retagged(traits: Traits, **tags: int) -> Traits:
    frame, container = traits.frame_tags._replace(**tags), traits.container_tags._replace(**tags)
    return replace(traits, frame_tags=frame, container_tags=container)
