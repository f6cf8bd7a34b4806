"""What DICOM says of each frame, and how frames form a volume, in one file or in many."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchwiener.io.grid import Grid

_CLOSE = 0.01  # millimetres
_CENTIMETRES = 3  # among the units of an ultrasound region


@dataclass(frozen=True, eq=False)
class Frame:
    """Lengths are in millimetres. What the file does not state, or garbles, is empty."""

    position: np.ndarray  # of the first pixel
    directions: np.ndarray  # along a row, and then down a column
    spacing: np.ndarray  # between rows, and between columns
    depth: np.ndarray  # from this slice to the next
    interval: np.ndarray  # milliseconds
    time_index: np.ndarray

    @property
    def normal(self) -> np.ndarray:
        return np.cross(self.directions[:3], self.directions[3:])


@dataclass(frozen=True, eq=False)
class Layout:
    order: np.ndarray  # the frame of each page
    shape: tuple[int, ...]
    axes: str
    grid: Grid | None
    unkept: tuple[str, ...]  # names of what the grid cannot express


def frame_count(dataset: Any) -> int:
    return int(dataset.get("NumberOfFrames") or 1)


def functional_group(dataset: Any, frame: int, sequence: str) -> Any:
    """Where a frame's attributes are: in its own group, the shared one, or the data set itself."""
    own = (dataset.get("PerFrameFunctionalGroupsSequence") or ())[frame : frame + 1]
    groups = [*own, *(dataset.get("SharedFunctionalGroupsSequence") or ())]
    return next((group.get(sequence)[0] for group in groups if group.get(sequence)), dataset)


def frames_of(dataset: Any) -> Iterator[Frame]:
    offsets, anchor = _slice_offsets(dataset)
    for index in range(frame_count(dataset)):
        place, orientation, measures, timing, content = (
            functional_group(dataset, index, f"{name}Sequence")
            for name in (
                *("PlanePosition", "PlaneOrientation", "PixelMeasures"),
                *("MRTimingAndRelatedParameters", "FrameContent"),
            )
        )
        position = _numbers(3, "ImagePositionPatient", place, anchor)
        directions = _numbers(6, "ImageOrientationPatient", orientation, anchor)
        normal = np.cross(*directions.reshape(2, 3)) if directions.size else np.zeros(3)
        if not position.size or not np.isclose(normal @ normal, 1, atol=0.02):
            position = directions = np.empty(0)
        elif offsets.size:
            position = position + offsets[index] * normal
        spacing = _first(
            _numbers(2, "PixelSpacing", measures),
            _numbers(2, "ImagerPixelSpacing", dataset),
            _ultrasound_spacing(dataset),
        )
        depth = _first(
            _numbers(1, "SpacingBetweenSlices", measures, dataset),
            _numbers(1, "SliceThickness", measures),
        )
        interval = _first(_numbers(1, "FrameTime", dataset), _numbers(1, "RepetitionTime", timing))
        time_index = _numbers(1, "TemporalPositionIndex", content)
        yield Frame(position, directions, spacing, depth, interval, time_index)


def _numbers(count: int, keyword: str, *items: Any) -> np.ndarray:
    """From the first item that has them."""
    for item in items:
        try:
            values = np.array(item.get(keyword), float).reshape(count)
        except (TypeError, ValueError):
            continue
        if np.isfinite(values).all():
            return values
    return np.empty(0)


def _first(*sizes: np.ndarray) -> np.ndarray:
    return next((abs(size) for size in sizes if size.size and size.all()), np.empty(0))


def _slice_offsets(dataset: Any) -> tuple[np.ndarray, Any]:
    """For NM and dose volumes: each frame's distance from the first, and what places that one."""
    count = frame_count(dataset)
    slices, step = _numbers(count, "SliceVector", dataset), dataset.get("SpacingBetweenSlices")
    if slices.size and isinstance(step, float) and dataset.get("DetectorInformationSequence"):
        return (slices - 1) * step, dataset.DetectorInformationSequence[0]
    offsets = _numbers(count, "GridFrameOffsetVector", dataset)
    return offsets - offsets[:1], dataset


def _ultrasound_spacing(dataset: Any) -> np.ndarray:
    found = {
        (*_numbers(1, "PhysicalDeltaY", region), *_numbers(1, "PhysicalDeltaX", region))
        for region in dataset.get("SequenceOfUltrasoundRegions") or ()
        if all(region.get(f"PhysicalUnits{axis}Direction") == _CENTIMETRES for axis in "XY")
    }
    return 10 * np.array(found.pop()) if list(map(len, found)) == [2] else np.empty(0)


def slice_numbers(frames: Sequence[Frame]) -> np.ndarray:
    """Each frame's rank along the first one's normal; frames at one place share theirs."""
    numbers = np.zeros(len(frames), int)
    if all(frame.position.size for frame in frames):
        depths = np.array([frame.position for frame in frames]) @ frames[0].normal
        order = np.argsort(depths)
        numbers[order[1:]] = np.cumsum(np.diff(depths[order]) > _CLOSE)
    return numbers


def arrange(frames: Sequence[Frame], axis: str) -> Layout:
    """By place, and where places repeat by time. Frames that form no volume lie along ``axis``."""
    order, shape = np.arange(len(frames)), (len(frames),) * (len(frames) > 1)
    unkept = ("the slices' places",) * any(frame.position.size for frame in frames)
    if not all(
        frame.position.size and np.allclose(frame.directions, frames[0].directions, atol=1e-3)
        for frame in frames
    ):
        return Layout(order, shape, "Q" if unkept else axis, _grid(frames[0]), unkept)
    numbers = slice_numbers(frames)
    visits = np.bincount(numbers)
    if len(set(visits)) > 1:
        return Layout(order, shape, "Q", _grid(frames[0]), unkept)

    direction = -1 if numbers[0] > numbers[-1] else 1  # one stored from its far end stays so
    keys = [frame.time_index.sum() for frame in frames], direction * numbers
    table = np.lexsort(keys).reshape(len(visits), -1).T
    places = np.array([frames[index].position for index in table[0]])
    grid = _grid(frames[0], places)
    sizes = {letter: size for letter, size in zip("TZ", table.shape, strict=True) if size > 1}
    unkept *= not (grid and grid.is_placed)
    return Layout(table.ravel(), tuple(sizes.values()), "".join(sizes), grid, unkept)


def _grid(frame: Frame, places: np.ndarray | None = None) -> Grid | None:
    """Placed if the slices' ``places`` are known and evenly spaced."""
    if not frame.spacing.size:
        return None
    interval = frame.interval[0] / 1000 if frame.interval.size else None
    sizes = [*frame.spacing[::-1], frame.depth[0] if frame.depth.size else 1]
    if places is not None:
        steps = np.diff(places, axis=0) if len(places) > 1 else sizes[2] * frame.normal[None]
        step = steps.mean(0)
        if np.abs(steps - step).max() < 0.05 * np.linalg.norm(step):
            affine = np.eye(4)
            across, down = frame.directions.reshape(2, 3) * frame.spacing[::-1, None]
            affine[:3] = np.stack([across, down, step, places[0]], axis=1)
            # DICOM counts to the left and the back.
            return Grid(np.diag([-1, -1, 1, 1]) @ affine, True, interval)
        sizes[2] = np.median(np.linalg.norm(steps, axis=1))
    return Grid(np.diag([*sizes, 1]), False, interval)
