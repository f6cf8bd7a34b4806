"""Read and write video a frame at a time, through PyAV."""

import itertools
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from types import ModuleType

from torchwiener.io.atomic import NO_ROOM, PathLike, atomic_write
from torchwiener.io.conversion import warn_of_losses
from torchwiener.io.formats import VIDEO_SUFFIXES, is_video
from torchwiener.io.limits import MAX_PIXELS
from torchwiener.io.picture import Picture


class Clip:
    """A video file. Iterating decodes its frames one by one, as upright RGB or grey pictures.

    Parameters
    ----------
    path : path-like
    max_pixels : int
        The limit for one frame.

    Attributes
    ----------
    path : Path
    frame_rate : Fraction
        Frames a second, on average. Each frame has its own time in ``metadata.time``.

    Notes
    -----
    YUV holds values that integer RGB does not, such as super-whites. `write_video` gives them
    back wherever a frame's pixel is unchanged.
    """

    def __init__(self, path: PathLike, *, max_pixels: int = MAX_PIXELS) -> None:
        self.path, self._max_pixels = Path(path), max_pixels
        if not is_video(path):
            raise ValueError(f"{path}: not an MP4, QuickTime, Matroska, AVI, MPEG or Y4M video")
        with self._reading() as decoding:
            self._length, self.frame_rate = decoding.count_frames(self.path, max_pixels)

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[Picture]:
        with self._reading() as decoding:
            yield from decoding.frames(self.path, self._max_pixels)

    @contextmanager
    def _reading(self) -> Iterator[ModuleType]:
        av = _pyav()
        from torchwiener.io.codecs.video import decoding as video_decoding

        try:
            yield video_decoding
        except (av.FFmpegError, ValueError) as error:
            reason = getattr(error, "strerror", error)
            raise ValueError(f"{self.path}: cannot read this video: {reason}") from error


def write_video(
    path: PathLike,
    frames: Iterable[Picture],
    *,
    like: Clip | None = None,
    frame_rate: float | Fraction | None = None,
    overwrite: bool = False,
) -> None:
    """Encode frames as they come, into a file that appears only once it is whole.

    Parameters
    ----------
    path : path-like
        Its suffix chooses the container: .mp4, .mov, .mkv, .webm, .avi, .mpg, .mts or .y4m.
    frames : iterable of Picture
        Grey or RGB, all of one size.
    like : Clip, optional
        The clip whose codec, pixel format, tags, interlacing, timing and other tracks to keep.
    frame_rate : float, optional
        For frames that come from no clip; 25 by default.
    overwrite : bool
        Whether an existing file may be replaced.

    Warns
    -----
    LossWarning
        Names whatever the file lacks of the frames, or of ``like``.
    """
    container = VIDEO_SUFFIXES.get(Path(path).suffix.lower())
    if container is None:
        known = ", ".join(VIDEO_SUFFIXES)
        raise ValueError(f"{path}: cannot write a video of this name; end it in one of {known}")
    if frame_rate is not None and (like is not None or not 0.001 <= frame_rate <= 100_000):
        raise ValueError(
            f"a frame rate must be positive, and is only for frames from no video, got {frame_rate}"
        )
    rate = like.frame_rate if like else Fraction(frame_rate or 25).limit_denominator(1001)
    av = _pyav()
    from torchwiener.io.codecs.video.encoding import encode

    with atomic_write(path, overwrite=overwrite) as partial:
        frames = iter(frames)
        first = next(frames, None)
        if first is None:
            raise ValueError(f"{path}: there are no frames to write")
        source = like.path if like else None
        try:
            losses = encode(
                partial, container, first, itertools.chain([first], frames), rate, source
            )
        except av.FFmpegError as error:
            if error.errno in NO_ROOM:
                raise
            raise ValueError(f"{path}: cannot write this video: {error.strerror}") from error
    warn_of_losses(path, losses)


def _pyav() -> ModuleType:
    try:
        import av
    except ImportError as error:
        raise ImportError("video needs PyAV: pip install 'torchwiener[video]'") from error
    return av
