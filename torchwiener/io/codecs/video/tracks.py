"""Carry a video's sound, subtitles, attachments, chapters and tags into its restored copy."""

import io
import math
from fractions import Fraction
from typing import Any

import av

from torchwiener.io.codecs.video.losses import lasting_tags

_UNLISTED_CODECS = {"mpegts": {"aac", "ac3", "mp3", "opus"}}  # which FFmpeg does not own up to


class OtherTracks:
    """Copies packets in step with the frames, so that the muxer need not hold either back.

    Attributes
    ----------
    written : dict
        The new index of each of the source's tracks that the file takes.
    losses : list of str
    """

    def __init__(self, source: Any | None, file: Any, shift: Fraction) -> None:
        self._file, self._shift = file, shift
        self._copied: dict[int, Any] = {}
        self._encoded: dict[int, Any] = {}
        self._packets: Any = iter(())
        self._time: Fraction | float = -math.inf
        self.written: dict[int, int] = {}
        self.losses: list[str] = []
        if source is None:
            return
        file.metadata.update(lasting_tags(source.metadata))
        if source.chapters() and file.format.name in ("mp4", "mov", "matroska", "webm"):
            file.set_chapters(source.chapters())
        picture = source.streams.best("video")
        same_container = file.format.name == source.format.name.split(",")[0]
        for stream in source.streams:
            added = file.streams[0] if stream is picture else self._add(stream, same_container)
            if added is not None:
                added.metadata.update(lasting_tags(stream.metadata))
                added.disposition = stream.disposition
                self.written[stream.index] = added.index
        if self._copied or self._encoded:
            self._packets = source.demux([source.streams[i] for i in self._copied | self._encoded])

    def _add(self, stream: Any, same_container: bool) -> Any | None:
        file, context = self._file, stream.codec_context
        if stream.type == "attachment" and file.format.name == "matroska":
            return file.add_stream_from_template(stream)
        if stream.type not in ("audio", "subtitle") or context is None:
            return None
        held = file.supported_codecs | _UNLISTED_CODECS.get(file.format.name, set())
        listed = same_container or context.codec.canonical_name in held
        if listed and _is_accepted(stream, file.format.name):
            self._copied[stream.index] = file.add_stream_from_template(stream, True)
            return self._copied[stream.index]
        if stream.type != "audio" or file.default_audio_codec == "none":
            return None
        codec = "libopus" if file.format.name == "webm" else file.default_audio_codec
        rate = 48000 if codec == "libopus" else context.rate
        added = self._encoded[stream.index] = file.add_stream(codec, rate)
        added.codec_context.layout = {1: "mono", 2: "stereo"}.get(context.channels, context.layout)
        self.losses.append(f"the sound's {context.name} coding (it is encoded again)")
        return added

    def copy_until(self, time: Fraction | float) -> None:
        while self._time <= time and (packet := next(self._packets, None)) is not None:
            if packet.dts is not None:
                self._time = packet.dts * packet.time_base
            for name in ("pts", "dts"):
                if (tick := getattr(packet, name)) is not None:
                    setattr(packet, name, tick + round(self._shift / packet.time_base))
            index = packet.stream.index
            if index in self._encoded:
                for sound in packet.decode():
                    self._file.mux(self._encoded[index].encode(sound))
            elif packet.size:
                packet.stream = self._copied[index]
                self._file.mux(packet)

    def finish(self) -> None:
        self.copy_until(math.inf)
        for stream in self._encoded.values():
            self._file.mux(stream.encode())


def _is_accepted(stream: Any, container: str) -> bool:
    """FFmpeg lists some pairs, such as FLAC in QuickTime, that its muxer then refuses."""
    try:
        with av.open(io.BytesIO(), "w", format=container) as trial:
            trial.add_stream_from_template(stream, True)
            trial.start_encoding()
    except (av.FFmpegError, ValueError):
        return False
    return True
