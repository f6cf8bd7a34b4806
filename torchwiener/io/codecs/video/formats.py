"""FFmpeg's pixel formats and colour tags, and a frame's planes as arrays."""

from typing import Any, NamedTuple

import av
import numpy as np

from torchwiener.io.codecs.video.colour import Coding

BT709, LIMITED, FULL = 1, 1, 2
_SUBSAMPLINGS = {
    (1, 1): "444",
    (1, 2): "422",
    (2, 2): "420",
    (2, 1): "440",
    (1, 4): "411",
    (4, 4): "410",
}


class Tags(NamedTuple):
    """Under PyAV's names. The defaults stand for "not stated"."""

    colorspace: int = 2
    color_range: int = 0
    color_primaries: int = 2
    color_trc: int = 2

    @classmethod
    def of(cls, frame_or_context: Any) -> "Tags":
        return cls(*(int(getattr(frame_or_context, name)) for name in cls._fields))

    def put_on(self, frame_or_context: Any) -> None:
        for name, value in self._asdict().items():
            setattr(frame_or_context, name, value)

    def filled_from(self, others: "Tags") -> "Tags":
        triples = zip(self, others, Tags(), strict=True)
        return Tags(*(other if own == unstated else own for own, other, unstated in triples))


def bit_depth(format: Any) -> int:
    return max(component.bits for component in format.components)


def has_alpha(format: Any) -> bool:
    return not format.has_palette and any(component.is_alpha for component in format.components)


def is_grey(format: Any) -> bool:
    return not format.has_palette and len(format.components) - has_alpha(format) == 1


def is_yuv(format: Any) -> bool:
    return not (format.is_rgb or format.has_palette or is_grey(format) or "xyz" in format.name)


def is_plain(format: Any) -> bool:
    """Whether it holds integers of up to 16 bits for each colour, as a frame's picture does."""
    return not format.is_bayer and bit_depth(format) <= 16 and "f16" not in format.name


def chroma_steps(format: Any) -> tuple[int, int]:
    """Rows and columns for each colour sample."""
    return 16 // format.chroma_height(16), 16 // format.chroma_width(16)


def coding_of(format: Any, tags: Tags, interlaced: bool = False) -> Coding:
    full_range = tags.color_range == FULL or format.name.startswith("yuvj")
    return Coding(bit_depth(format), chroma_steps(format), tags.colorspace, full_range, interlaced)


def planar(family: str, bits: int) -> str:
    """Planar formats exist at every depth, so values can stay in the file's own units."""
    return family + ("" if bits <= 8 else f"{min(bits, 16)}le")


def planar_yuv(format: Any) -> str:
    """The planar format that holds the same samples as a YUV one."""
    if format.name.startswith("yuvj"):
        return format.name
    family = f"yuv{'a' * has_alpha(format)}{_SUBSAMPLINGS[chroma_steps(format)]}p"
    return planar(family, bit_depth(format))


def plane_views(frame: Any) -> list[np.ndarray]:
    """The planes of a planar or grey frame, in the order R, G, B or Y, U, V, and then alpha."""
    format = frame.format
    dtype = np.dtype("u1" if bit_depth(format) <= 8 else ">u2" if format.is_big_endian else "<u2")

    def view(plane: Any, samples: int = 1) -> np.ndarray:
        shape, strides = (plane.height, samples * plane.width), (plane.line_size, dtype.itemsize)
        return np.ndarray(shape, dtype, plane, strides=strides)

    if is_grey(format) and has_alpha(format):  # which has no planar form
        return [view(frame.planes[0], 2)[:, first::2] for first in (0, 1)]
    planes = [view(plane) for plane in frame.planes]
    return [planes[2], planes[0], planes[1], *planes[3:]] if format.is_rgb else planes


def frame_of(planes: list[np.ndarray], format: str) -> Any:
    frame = av.VideoFrame(planes[0].shape[1], planes[0].shape[0], format)
    for view, plane in zip(plane_views(frame), planes, strict=True):
        view[:] = plane
    return frame
