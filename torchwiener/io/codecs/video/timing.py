"""Place frames on the output's clock."""

from fractions import Fraction


class Timeline:
    """Gives each frame a later tick than the last, as near to its own time as can be.

    Parameters
    ----------
    tick, frame_time
        The clock's step and a frame's usual length, in seconds.
    first, start
        When the first frame is shown, and when the source's earliest track begins.
    evenly
        Whether the container has no times at all, and shows a frame on each tick.
    """

    def __init__(
        self, tick: Fraction, frame_time: Fraction, first: Fraction, start: Fraction, evenly: bool
    ) -> None:
        self._tick, self._frame_time, self._evenly = tick, frame_time, evenly
        # A clock of whole frames starts with the source, as AVI and MPEG cannot start later. The
        # other tracks move by as much as the first frame does, and so stay in step.
        origin = start if tick > frame_time / 2 else 0
        self.shift = round((first - origin) / tick) * tick - first
        self.time = first - frame_time  # of the latest frame, in the source
        self.is_faithful = True
        self._latest: int | None = None

    def place(self, stated: Fraction | None) -> int:
        """The tick of the next frame."""
        ordered = stated is not None and (self._latest is None or stated > self.time)
        self.time = stated if stated is not None and ordered else self.time + self._frame_time
        exact = (self.time + self.shift) / self._tick
        if self._latest is None:
            self._latest = round(exact)
        else:
            self._latest = self._latest + 1 if self._evenly else max(round(exact), self._latest + 1)
        # Matroska's own times are rounded to milliseconds.
        if abs(self._latest - exact) * self._tick > max(self._frame_time / 10, Fraction(1, 1000)):
            self.is_faithful = False
        return self._latest
