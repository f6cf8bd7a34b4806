"""Name what a written video lacks, by reading it back beside its source."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

from torchwiener.io.codecs.video.colour import matrix_of
from torchwiener.io.codecs.video.formats import (
    Tags,
    chroma_steps,
    coding_of,
    is_grey,
    is_plain,
    is_yuv,
)
from torchwiener.io.codecs.video.traits import Traits

# Tags on how the old file was made, which would be false of the new one.
_TECHNICAL = re.compile(
    r"(major_brand|minor_version|compatible_brands|encoder|software|duration|vendor_id"
    r"|alpha_mode|bps|number_of_\w+|_statistics_\w+)(-\w+)?",
    re.IGNORECASE,
)
_PLACEHOLDERS = {"language": "und", "handler_name": r".*Handler|Core Media \w+"}
_SIDE_DATA = {
    "A53_CC": "the closed captions",
    "ALPHA": "the alpha channel",
    "FILM_GRAIN_PARAMS": "the synthetic grain",
    "DISPLAYMATRIX": "the display transform",
    "ICC_PROFILE": "the colour profile",
    "SEI_UNREGISTERED": "the frames' private data",
    "SPHERICAL": "the spherical projection",
    "STEREO3D": "the stereo layout",
    **dict.fromkeys(("GOP_TIMECODE", "S12M_TIMECODE"), "the frames' timecodes"),
    **dict.fromkeys(("DOVI_RPU_BUFFER", "DOVI_METADATA"), "the Dolby Vision data"),
    **dict.fromkeys(
        (
            *("MASTERING_DISPLAY_METADATA", "CONTENT_LIGHT_LEVEL", "AMBIENT_VIEWING_ENVIRONMENT"),
            *("DYNAMIC_HDR_PLUS", "DYNAMIC_HDR_VIVID"),
        ),
        "the HDR mastering data",
    ),
}


def lasting_tags(tags: Mapping[str, str]) -> dict[str, str]:
    return {key: value for key, value in tags.items() if not _TECHNICAL.fullmatch(key)}


def picture_losses(old: Traits, new: Traits, *, same_container: bool) -> Iterator[str]:
    if old.lossless and not new.lossless:
        yield f"the lossless coding (it has {new.codec})"
    elif old.codec != new.codec and same_container:
        yield f"the {old.codec} coding (it has {new.codec})"
    steps = zip(chroma_steps(old.format), chroma_steps(new.format), strict=True)
    if not is_grey(old.format) and any(after > before for before, after in steps):
        yield f"the resolution of the colours (it has {new.format.name})"
    if not is_plain(old.format):
        yield f"the pixel format {old.format.name} (it has {new.format.name})"
    if is_yuv(old.format):
        before, after = coding_of(old.format, old.tags), coding_of(new.format, new.tags)
        if (matrix_of(before.matrix) != matrix_of(after.matrix)).any():
            yield "the colour matrix (the colours are converted to the one it has)"
        if before.full_range != after.full_range:
            yield "the range of the values (they are converted to the one it has)"
    for tag, name in (("color_primaries", "colour primaries"), ("color_trc", "transfer curve")):
        if getattr(old.tags, tag) not in (0, getattr(Tags(), tag), getattr(new.tags, tag)):
            yield f"the {name}"
    if old.field_order and old.field_order != new.field_order:
        yield "the interlace flag"
    if abs(old.aspect / new.aspect - 1) > 0.005:  # some containers store a rounded width
        yield "the pixels' aspect ratio"
    for name in sorted(old.side_data - new.side_data):
        yield _SIDE_DATA.get(name, f"the frames' {name} data")


def container_losses(old: Any, new: Any, tracks: Mapping[int, int]) -> Iterator[str]:
    """``tracks`` gives the new index of each track that was written."""
    # The muxer makes some tracks itself, such as those of chapters, a timecode or a cover.
    made = Counter(_kind(track) for track in new.streams if track.index not in tracks.values())
    lost = _lost_tags(old.metadata, new.metadata)
    for track in old.streams:
        if track.index in tracks and tracks[track.index] < len(new.streams):
            found = new.streams[tracks[track.index]].metadata
            lost += _lost_tags(track.metadata, {**new.metadata, **found})
        elif made[_kind(track)]:
            made[_kind(track)] -= 1
        elif track.type == "data" and "timecode" in track.metadata:
            pass  # the picture track has it as a tag
        elif not (track.name == "bin_data" and _is_chapter_track(track, old)):
            names = {"audio": "the sound", "subtitle": "the subtitles"}
            yield names.get(track.type, f"{track.type} track {track.index}")
    if len(new.chapters()) < len(old.chapters()):
        yield "the chapters"
    if lost:
        yield f"the tag{'s' * (len(set(lost)) > 1)} {', '.join(dict.fromkeys(lost))}"


def _kind(track: Any) -> tuple[str, str | None]:
    return track.type, track.name if track.type == "data" or track.codec_context else None


def _is_chapter_track(track: Any, file: Any) -> bool:
    return 0 < len(file.chapters()) <= track.frames <= len(file.chapters()) + 1


def _lost_tags(old: Mapping[str, str], new: Mapping[str, str]) -> list[str]:
    """Containers spell keys in their own ways, so a tag counts as kept if its value is there."""
    values = set(new.values())
    return [
        key
        for key, value in lasting_tags(old).items()
        if value not in values and not re.fullmatch(_PLACEHOLDERS.get(key.lower(), ""), value)
    ]
