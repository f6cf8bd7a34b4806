"""DICOM, through pydicom. What is written is a derived image, with identifiers of its own."""

import copy
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

import pydicom
from pydicom import uid

from torchwiener.io.codecs.dicom import pixels as dicom_pixels
from torchwiener.io.codecs.dicom.derivation import class_of, derive, underivable
from torchwiener.io.codecs.dicom.frames import frame_count
from torchwiener.io.limits import require_within
from torchwiener.io.picture import Metadata, Picture

# What held only for the old pixels, or for their encoding.
_STALE = (
    *("SmallestImagePixelValue", "LargestImagePixelValue"),
    *("SmallestPixelValueInSeries", "LargestPixelValueInSeries"),
    *("ExtendedOffsetTable", "ExtendedOffsetTableLengths", "EncapsulatedPixelDataValueTotalLength"),
    *("MACParametersSequence", "DigitalSignaturesSequence"),
)
_LOSSY = (uid.JPEGBaseline8Bit, uid.JPEGExtended12Bit, uid.JPEGLSNearLossless)
_PLAIN = (uid.ImplicitVRLittleEndian, uid.ExplicitVRLittleEndian, uid.ExplicitVRBigEndian)


def read_header(path: Path) -> Any:
    return pydicom.dcmread(path, force=True, stop_before_pixels=True)


def read(path: Path, format: str, max_pixels: int) -> list[Picture]:
    header = read_header(path)
    if not header.get("Rows") or not header.get("Columns"):
        raise ValueError("it holds no image, or is truncated")
    frames, channels = frame_count(header), header.get("SamplesPerPixel", 1)
    require_within(max_pixels, header.Rows, header.Columns, frames, channels)
    dataset = pydicom.dcmread(path, force=True)
    if not any(element in dataset for element in dicom_pixels.ELEMENTS):
        raise ValueError("it holds no image, or is truncated")
    if "TransferSyntaxUID" not in dataset.file_meta:  # a file from before there were headers
        implicit, little = dataset.original_encoding
        dataset.file_meta.TransferSyntaxUID = _PLAIN[0 if implicit else 1 if little else 2]
    metadata = Metadata(
        format=format, _native={"dataset": dataset}, _native_names=("the DICOM attributes",)
    )
    picture = dicom_pixels.decode(dataset, metadata)
    for element in dicom_pixels.ELEMENTS:
        dataset.pop(element, None)
    return [picture]


def refusal(series: Sequence[Picture], target: Path) -> str | None:
    (picture,) = series
    native = picture.metadata._native
    if "slices" in native:
        return "a series in one file, only in a folder"
    if picture.metadata.format != "DICOM" or "dataset" not in native:
        return "an image that was not read from DICOM, as it has no patient or study"
    dataset = native["dataset"]
    shape = frame_count(dataset), dataset.Rows, dataset.Columns
    pages, _, height, width = picture.pixels.shape
    if picture.pixels.dtype != native["dtype"] or (pages, height, width) != shape:
        return "another type or size than its source's"
    return underivable(dataset)


def write(file: BinaryIO, format: str, series: Sequence[Picture], target: Path) -> list[str]:
    (picture,) = series
    source = picture.metadata._native["dataset"]
    dataset = copy.deepcopy(source)
    dataset.SOPClassUID = class_of(source)
    dataset.preamble = bytes(128)  # it may be a TIFF header that points to the old pixels
    dataset.file_meta = pydicom.FileMetaDataset()
    syntax = source.file_meta.TransferSyntaxUID
    dataset.file_meta.TransferSyntaxUID = syntax if syntax in _PLAIN else _PLAIN[1]
    for element in list(dataset.elements()) if syntax not in _PLAIN else ():
        if element.VR is None:  # stored without its type, which looking it up supplies
            dataset[element.tag]
    if syntax in _LOSSY:
        dataset.LossyImageCompression = "01"
    for keyword in (*_STALE, "IconImageSequence"):
        dataset.pop(keyword, None)
    dicom_pixels.encode(picture, dataset)
    derive(dataset, picture, target)
    dataset.file_meta.MediaStorageSOPClassUID = dataset.SOPClassUID
    dataset.file_meta.MediaStorageSOPInstanceUID = dataset.SOPInstanceUID
    pydicom.dcmwrite(file, dataset, enforce_file_format=True)
    lost = {"IconImageSequence": "the icon", "DigitalSignaturesSequence": "the digital signatures"}
    return [name for keyword, name in lost.items() if keyword in source]
