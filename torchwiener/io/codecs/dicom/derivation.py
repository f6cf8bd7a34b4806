"""Mark a data set as made from its source, in the way that its class of image allows."""

import hashlib
import uuid
from datetime import datetime
from pathlib import Path
from typing import Any

import pydicom
from pydicom import uid

from torchwiener.io.picture import Picture

# How the names begin of the classes whose derived images pass dciodvfy.
_COLOUR_CLASSES = ("Ultrasound ", "Secondary Capture ", "Multi-frame ")
_CLASSES = (
    *_COLOUR_CLASSES,
    *("CT Image ", "MR Image ", "Positron Emission ", "Nuclear Medicine ", "RT Image ", "RT Dose "),
    *("Enhanced CT ", "Enhanced MR ", "Enhanced PET ", "Enhanced X", "Legacy Converted "),
    *("Computed Radiography ", "Digital ", "X-Ray ", "Breast ", "Ophthalmic Tomography "),
    *("VL Endoscopic ", "VL Microscopic ", "VL Slide", "VL Photographic ", "Dermoscopic "),
)
_ALWAYS_PRIMARY = (uid.PositronEmissionTomographyImageStorage, uid.NuclearMedicineImageStorage)
# The standard lets an enhanced derived image keep these, but dciodvfy does not.
_ONLY_IF_ORIGINAL = (
    *("PulseSequenceName", "MRAcquisitionType", "EchoPulseSequence", "MultipleSpinEcho"),
    *("MultiPlanarExcitation", "PhaseContrast", "VelocityEncodingAcquisitionSequence"),
    *("TimeOfFlightContrast", "SteadyStatePulseSequence", "EchoPlanarPulseSequence"),
    *("SaturationRecovery", "SpectrallySelectedSuppression", "OversamplingPhase"),
    *("GeometryOfKSpaceTraversal", "RectilinearPhaseEncodeReordering", "CoverageOfKSpace"),
    *("SegmentedKSpaceTraversal", "NumberOfKSpaceTrajectories"),
    *("BulkMotionCompensationTechnique", "BulkMotionSignalSource"),
    *("CardiacRRIntervalSpecified", "IntervalsAcquired", "IntervalsRejected"),
)


def class_of(dataset: Any) -> uid.UID:
    stated = dataset.get("SOPClassUID") or dataset.file_meta.get("MediaStorageSOPClassUID")
    return uid.UID(str(stated or uid.SecondaryCaptureImageStorage))


def underivable(dataset: Any) -> str | None:
    """Names an image from which no valid one of its class can be derived here."""
    name = class_of(dataset).name
    kind = f"a valid derived image of the class {name.removesuffix(' Storage')}"
    if dataset.PhotometricInterpretation == "PALETTE COLOR" and not name.startswith(
        _COLOUR_CLASSES
    ):
        return f"{kind} in full colour, which its palette has become"
    return None if name.startswith(_CLASSES) else kind


def derive(dataset: Any, picture: Picture, target: Path) -> None:
    """So that no archive takes the result for its source, or the source for it."""
    derivation = ascii(picture.metadata._derivation or "torchwiener")[1:-1].replace("\\", "")
    is_enhanced = "PerFrameFunctionalGroupsSequence" in dataset
    if instance := dataset.get("SOPInstanceUID"):
        if is_enhanced:
            _refer_from_frames(dataset, derivation)
        else:
            dataset.SourceImageSequence = [_reference(dataset)]
    if is_enhanced:
        _set_aside(dataset)
    # Not random, so that slices written by several processes, or by a resumed run, are one series.
    series = f"{dataset.get('SeriesInstanceUID')} {derivation} {target.resolve().parent}"
    dataset.SeriesInstanceUID = _identifier(series)
    digest = hashlib.sha256(picture.pixels.tobytes()).hexdigest()
    dataset.SOPInstanceUID = _identifier(f"{series} {instance} {digest}")

    is_primary = is_enhanced or dataset.SOPClassUID in _ALWAYS_PRIMARY
    stated = dataset.get("ImageType") or []
    kinds = [] if isinstance(stated, str) else list(stated)[2:]
    dataset.ImageType = ["DERIVED", "PRIMARY" if is_primary else "SECONDARY", *kinds]
    for element in (element for group in _groups(dataset) for element in group.iterall()):
        if element.keyword == "FrameType" and element.VM > 1:
            element.value = ["DERIVED", *element.value[1:]]
    earlier = dataset.get("DerivationDescription")
    dataset.DerivationDescription = (f"{earlier}; {derivation}" if earlier else derivation)[:1024]
    dataset.SeriesDescription = (
        f"{str(dataset.get('SeriesDescription') or '')[:55]} restored".strip()
    )


def _groups(dataset: Any) -> list[Any]:
    return [
        *dataset.get("SharedFunctionalGroupsSequence", ()),
        *dataset.get("PerFrameFunctionalGroupsSequence", ()),
    ]


def _refer_from_frames(dataset: Any, derivation: str) -> None:
    for group in _groups(dataset):
        group.pop("DerivationImageSequence", None)
    is_sharpened = derivation.startswith("torchwiener deblur")
    operation = ("113086", "Edge enhancement") if is_sharpened else ("113087", "Smoothing")
    purpose = _code("121322", "Source image for image processing operation")
    for number, group in enumerate(dataset.PerFrameFunctionalGroupsSequence, 1):
        frame = _reference(
            dataset, ReferencedFrameNumber=number, PurposeOfReferenceCodeSequence=purpose
        )
        group.DerivationImageSequence = [
            _item(DerivationCodeSequence=_code(*operation), SourceImageSequence=[frame])
        ]
    series = _item(
        SeriesInstanceUID=dataset.get("SeriesInstanceUID"),
        ReferencedSOPSequence=[_reference(dataset)],
    )
    dataset.SourceImageEvidenceSequence = [
        _item(StudyInstanceUID=dataset.get("StudyInstanceUID"), ReferencedSeriesSequence=[series])
    ]


def _set_aside(dataset: Any) -> None:
    """Move what only an original may state to the standard's place for replaced attributes."""
    moved = pydicom.Dataset()
    for keyword in _ONLY_IF_ORIGINAL:
        if keyword in dataset:
            moved.add(dataset[keyword])
            del dataset[keyword]
    if moved:
        record = _item(
            ModifiedAttributesSequence=[moved],
            AttributeModificationDateTime=datetime.now().astimezone().strftime("%Y%m%d%H%M%S%z"),
            ModifyingSystem="torchwiener",
            SourceOfPreviousValues="",
            ReasonForTheAttributeModification="CORRECT",
        )
        earlier = dataset.get("OriginalAttributesSequence", ())
        dataset.OriginalAttributesSequence = [*earlier, record]


def _reference(dataset: Any, **more: Any) -> Any:
    return _item(
        ReferencedSOPClassUID=dataset.SOPClassUID,
        ReferencedSOPInstanceUID=dataset.SOPInstanceUID,
        **more,
    )


def _code(value: str, meaning: str) -> list[Any]:
    return [_item(CodeValue=value, CodingSchemeDesignator="DCM", CodeMeaning=meaning)]


def _item(**attributes: Any) -> Any:
    item: Any = pydicom.Dataset()
    item.update(attributes)
    return item


def _identifier(text: str) -> str:
    """A UID under 2.25, the root for 128-bit numbers that needs no registration."""
    return f"2.25.{uuid.uuid5(uuid.NAMESPACE_OID, ascii(text)).int}"
