"""A DICOM data set's pixels: from their stored form to physical values, and back."""

import itertools
from dataclasses import replace
from typing import Any

import imagecodecs
import numpy as np
from pydicom import encaps, pixels, uid, valuerep

from torchwiener.io.codecs.dicom.frames import arrange, frame_count, frames_of, functional_group
from torchwiener.io.packing import Packing
from torchwiener.io.picture import Metadata, Picture, from_samples, to_samples

ELEMENTS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")


def _decode_lossless_jpeg(frame: bytes, out: np.ndarray) -> np.ndarray:
    try:
        return imagecodecs.jpeg8_decode(frame, out=out)
    except imagecodecs.Jpeg8Error:  # libjpeg refuses a frame that is marked as YCbCr
        return imagecodecs.ljpeg_decode(frame, out=out)


# pydicom would need more packages for these, and scanners use them every day.
_DECODERS: dict[str, Any] = {
    uid.JPEGLossless: _decode_lossless_jpeg,
    uid.JPEGLosslessSV1: _decode_lossless_jpeg,
    uid.JPEGExtended12Bit: imagecodecs.jpeg_decode,
    uid.JPEGLSLossless: imagecodecs.jpegls_decode,
    uid.JPEGLSNearLossless: imagecodecs.jpegls_decode,
}
_COLOUR_SPACES = ("RGB", "YBR_FULL", "YBR_FULL_422", "YBR_RCT", "YBR_ICT")  # which decode to RGB
_SLOPE_KEYWORDS = ("RescaleSlope", "DoseGridScaling", "RealWorldValueSlope")
_FRAME_STARTS = (b"\xff\xd8\xff", b"\xff\x4f\xff\x51")  # of JPEG and JPEG-LS, and of JPEG 2000


def decode(dataset: Any, metadata: Metadata) -> Picture:
    """Colour comes as RGB, and grey in the modality's units, such as Hounsfield's."""
    if dataset.BitsAllocated == 1:
        raise ValueError("it is a one-bit segmentation, not an image")
    if dataset.SamplesPerPixel > 1 and dataset.PhotometricInterpretation not in _COLOUR_SPACES:
        raise ValueError(f"its colour space, {dataset.PhotometricInterpretation}, is not supported")
    if excess := max(_frames_held(dataset) - frame_count(dataset), 0):
        metadata = replace(metadata, _dropped=(f"{excess} frame(s) beyond the declared number",))
    values = _stored(dataset)
    values = values.astype(values.dtype.newbyteorder("="), copy=False)
    frames = list(frames_of(dataset))
    layout = arrange(frames, "T" if "FrameTime" in dataset or "FrameTimeVector" in dataset else "Q")
    values = _reordered(values, layout.order)
    names, mask = [*metadata._native_names, *layout.unkept], None
    if dataset.PhotometricInterpretation == "PALETTE COLOR":
        colours = pixels.apply_color_lut(values[..., 0], dataset)[..., :3]
        values = (colours >> (8 if colours.max() > 255 else 0)).astype(np.uint8)
        metadata = replace(
            metadata, _dropped=(*metadata._dropped, "the palette (it holds full colour)")
        )
    elif values.shape[-1] == 1:
        scalings = [_scaling(dataset, frame) for frame in layout.order]
        low, high = _padding(dataset)
        if low != high:
            mask = np.moveaxis((values < low) | (values > high), -1, 1)
        blank = low if low == high else None
        if values.dtype.kind != "f":
            metadata = replace(metadata, _stored_range=_get_stored_range(dataset))
        if set(scalings) != {(1, 0)}:
            slope, intercept = (
                zip(*scalings, strict=True) if len(set(scalings)) > 1 else scalings[0]
            )
            packing = Packing(values.dtype, slope, intercept, blank)
            values = packing.unpack(values[..., 0])[..., None]
            metadata = replace(metadata, _packing=packing)
        else:
            metadata = replace(metadata, nodata=blank)
            if "ModalityLUTSequence" in dataset:
                names.append("the scaling to physical units")
        if dataset.PhotometricInterpretation == "MONOCHROME1":
            names.append("the inverted grey scale")
    if values.dtype.kind == "u" and 8 < dataset.BitsStored < 8 * values.dtype.itemsize:
        metadata = replace(metadata, maximum=2**dataset.BitsStored - 1)
    native = {**metadata._native, "dtype": values.dtype, "order": layout.order}
    native["frames"] = [frames[index] for index in layout.order]
    metadata = replace(metadata, _native=native, _native_names=tuple(names), _grid=layout.grid)
    values = values.reshape(layout.shape + values.shape[1:])
    return replace(from_samples(values, metadata, stack_axes=layout.axes), mask=mask)


def _reordered(frames: np.ndarray, order: np.ndarray) -> np.ndarray:
    return frames if (np.diff(order) > 0).all() else frames[order]  # which spares a copy


def _frames_held(dataset: Any) -> int:
    data = next(dataset.get(element) for element in ELEMENTS if element in dataset)
    syntax = dataset.file_meta.TransferSyntaxUID
    if not syntax.is_encapsulated:
        return len(data) * frame_count(dataset) // pixels.utils.get_expected_length(dataset)
    _, *fragments = encaps.generate_fragments(data)  # the first is a table of offsets
    return sum(syntax == uid.RLELossless or each.startswith(_FRAME_STARTS) for each in fragments)


def _stored(dataset: Any) -> np.ndarray:
    """``(frames, H, W, samples)``."""
    count = frame_count(dataset)
    shape = count, dataset.Rows, dataset.Columns, dataset.SamplesPerPixel
    syntax = dataset.file_meta.TransferSyntaxUID
    try:
        return pixels.pixel_array(dataset, allow_excess_frames=False).reshape(shape)
    except RuntimeError:  # none of its plugins is installed, or will do
        if syntax not in _DECODERS:
            raise
    frames = encaps.generate_frames(dataset.PixelData, number_of_frames=count)
    values = np.empty(shape, f"u{dataset.BitsAllocated // 8}")
    for page, frame in zip(values, itertools.islice(frames, count), strict=True):
        # Given room, a decoder refuses a frame that declares another size than the data set.
        room = page if shape[3] > 1 else page[..., 0]
        page[:] = _DECODERS[syntax](frame, out=room).reshape(page.shape)
    # Of these decoders, only that of lossy JPEG converts colours itself.
    if syntax != uid.JPEGExtended12Bit and dataset.PhotometricInterpretation.startswith("YBR_FULL"):
        return pixels.convert_color_space(values, "YBR_FULL", "RGB")
    if dataset.PixelRepresentation:
        spare = dataset.BitsAllocated - dataset.BitsStored
        return (values << spare).view(f"i{values.itemsize}") >> spare
    return values


def _scaling(dataset: Any, frame: int) -> tuple[float, float]:
    item = functional_group(dataset, frame, "PixelValueTransformationSequence")
    slope = dataset.get("DoseGridScaling") or item.get("RescaleSlope") or 1
    return float(slope), float(item.get("RescaleIntercept") or 0)


def _get_stored_range(dataset: Any) -> tuple[int, int]:
    low = -(2 ** (dataset.BitsStored - 1)) if dataset.get("PixelRepresentation") else 0
    return low, low + 2**dataset.BitsStored - 1


def _scale_slopes(dataset: Any, factor: float) -> None:
    """Multiply every slope that maps stored values to physical units by ``factor``."""
    if dataset.get("RescaleIntercept") and not dataset.get("RescaleSlope"):
        dataset.RescaleSlope = 1
    for element in dataset.iterall():
        if element.keyword in _SLOPE_KEYWORDS and element.VM == 1:
            slope = factor * float(element.value)
            element.value = valuerep.format_number_as_ds(slope) if element.VR == "DS" else slope


def _padding(dataset: Any) -> tuple[Any, Any]:
    """The range of stored values that only fill the frame; a pair of None if there is none."""
    first, last = dataset.get("PixelPaddingValue"), dataset.get("PixelPaddingRangeLimit")
    if not isinstance(first, int):
        return None, None
    ends = [first, last if isinstance(last, int) else first]
    if dataset.get("PixelRepresentation"):  # some scanners write a negative one as unsigned
        ends = [end - 2**16 if end >= 2**15 else end for end in ends]
    return min(ends), max(ends)


def encode(picture: Picture, dataset: Any) -> None:
    """Put the picture's pixels into a copy of the data set that it came from, uncompressed."""
    values, packing = to_samples(picture), picture.metadata._packing
    if packing:
        values = packing.pack(values[..., 0])[..., None]
        source_slope, _ = _scaling(dataset, picture.metadata._native["order"][0])
        if (factor := packing.of_page(0).slope / source_slope) != 1:
            _scale_slopes(dataset, factor)
    if dataset.PhotometricInterpretation == "PALETTE COLOR":
        for element in [each for each in dataset if "PaletteColor" in each.keyword]:
            del dataset[element.tag]
        dataset.SamplesPerPixel, dataset.PixelRepresentation = 3, 0
        dataset.BitsAllocated, dataset.BitsStored, dataset.HighBit = 8, 8, 7
    if values.shape[-1] == 3:
        dataset.PhotometricInterpretation, dataset.PlanarConfiguration = "RGB", 0
    element = "PixelData"
    if values.dtype.kind == "f":
        element = ELEMENTS[values.itemsize // 4]
    else:
        values = _within_range(values, picture, dataset)
    stored_order = np.argsort(picture.metadata._native["order"])
    values = _reordered(values.reshape(-1, *values.shape[-3:]), stored_order)
    order: Any = "<" if dataset.file_meta.TransferSyntaxUID.is_little_endian else ">"
    data = values.astype(values.dtype.newbyteorder(order)).tobytes()
    form = {"PixelData": "OB" if values.itemsize == 1 else "OW", "FloatPixelData": "OF"}
    dataset.add_new(element, form.get(element, "OD"), data + bytes(len(data) % 2))


def _within_range(values: np.ndarray, picture: Picture, dataset: Any) -> np.ndarray:
    """Keep the measured pixels within the bits that are stored, and out of the padding."""
    low, high = _get_stored_range(dataset)
    missing = picture._missing()
    holes = np.moveaxis(missing, 1, -1).reshape(values.shape) if missing is not None else None
    first, last = _padding(dataset)
    measured = values if holes is None else values[~holes]
    # One value in mid-range needs nothing here: restored pixels have been stepped off it.
    if first is not None and measured.size and (first < last or first in (low, high)):
        if first <= low or (last < high and np.median(measured) > first):
            low = max(low, last + 1)
        else:
            high = min(high, first - 1)
    clipped = values.clip(low, high)
    return clipped if holes is None else np.where(holes, values, clipped)
