"""Files of astronomy, medicine and photography for tests, made by each field's own library."""

import nibabel
import numpy as np
import pillow_heif
import pydicom
import tifffile
from astropy.io import fits
from PIL import Image
from pydicom import uid

BAYER = np.array([[0, 1], [1, 2]])
BLACK, WHITE = 256, 4095


def dicom(path, values, *, bits=None, photometric="MONOCHROME2", **attributes):
    dataset = pydicom.Dataset()
    dataset.SOPClassUID, dataset.Modality = uid.CTImageStorage, "CT"
    dataset.PatientName, dataset.ImageType = "Phantom", ["ORIGINAL", "PRIMARY", "AXIAL"]
    dataset.StudyInstanceUID, dataset.SeriesInstanceUID = "2.25.1", "2.25.2"
    dataset.set_pixel_data(values, photometric, bits or 8 * values.itemsize)
    for keyword, value in attributes.items():
        setattr(dataset, keyword, value)
    dataset.save_as(path, enforce_file_format=True)
    return dataset


def item(**attributes):
    dataset = pydicom.Dataset()
    dataset.update(attributes)
    return dataset


def enhanced(path, values, depths, *, slopes=None, times=None, **attributes):
    """Coronal MR frames of 0.8 x 0.5 mm, each at its depth, with a TR of 2.5 s."""
    shared = item(
        PixelMeasuresSequence=[item(PixelSpacing=[0.5, 0.8], SliceThickness=2)],
        PlaneOrientationSequence=[item(ImageOrientationPatient=[1, 0, 0, 0, 0, -1])],
        MRTimingAndRelatedParametersSequence=[item(RepetitionTime=2500)],
    )
    own = [item(PlanePositionSequence=[item(ImagePositionPatient=[10, y, 30])]) for y in depths]
    for frame, slope in zip(own, slopes or (), strict=False):
        frame.PixelValueTransformationSequence = [item(RescaleSlope=slope, RescaleIntercept=-slope)]
    for frame, time in zip(own, times or (), strict=False):
        frame.FrameContentSequence = [item(TemporalPositionIndex=time)]
    groups = {"SharedFunctionalGroupsSequence": [shared], "PerFrameFunctionalGroupsSequence": own}
    return dicom(path, values, SOPClassUID=uid.EnhancedMRImageStorage, **groups, **attributes)


def dng(path, sensor, *, pattern=BAYER, orientation=1, neutral=(1, 1, 1), append=False):
    """A 12-bit sensor whose colours are sRGB's: a mosaic ``(H, W)``, or linear ``(H, W, 3)``."""
    from_xyz = [32406, -15372, -4986, -9689, 18758, 415, 557, -2040, 10570]
    tags = [
        (274, "H", 1, orientation),
        (50706, "B", 4, (1, 4, 0, 0)),
        (50708, "s", 0, "Test sensor"),
        (50714, "H", 1, BLACK),
        (50717, "H", 1, WHITE),
        (50721, "2i", 9, [part for entry in from_xyz for part in (entry, 10000)]),
        (50728, "2I", 3, [part for entry in neutral for part in (round(100 * entry), 100)]),
        (50778, "H", 1, 21),
    ]
    if sensor.ndim == 2:
        tags += [
            (33421, "H", 2, pattern.shape),
            (33422, "B", pattern.size, pattern.ravel().tolist()),
        ]
    tifffile.imwrite(
        path,
        sensor.round().clip(0, WHITE).astype("u2"),
        photometric="cfa" if sensor.ndim == 2 else "rgb",
        planarconfig=None if sensor.ndim == 2 else "contig",
        extrasamples=(),
        extratags=[(*tag, True) for tag in tags],
        metadata=None,
        append=append,
    )
    if sensor.ndim == 3:  # tifffile's versions disagree on how many samples linear raw has
        with tifffile.TiffFile(path, mode="r+b") as file:
            file.pages[0].tags[262].overwrite(tifffile.PHOTOMETRIC.LINEAR_RAW)


def mosaic_of(colours, pattern=BAYER):
    rows, columns = np.indices(colours.shape[:2])
    return colours[rows, columns, pattern[rows % len(pattern), columns % len(pattern)]]


def heic(path, values, **options):
    mode = {2: "L", 3: "RGBA"[: values.shape[-1]]}[values.ndim] + ";16" * (values.itemsize == 2)
    image = pillow_heif.from_bytes(mode, values.shape[1::-1], values.tobytes())
    image.save(path, quality=-1, chroma=444, matrix_coefficients=0, **options)


# Each writes 8-bit grey values, (H, W).
WRITERS = {
    ".fits": fits.writeto,
    ".fits.gz": fits.writeto,
    ".nii": lambda path, values: nibabel.save(nibabel.Nifti1Image(values.T, None), path),
    ".nii.gz": lambda path, values: nibabel.save(nibabel.Nifti2Image(values.T, None), path),
    ".dcm": dicom,
    ".dng": lambda path, values: dng(path, BLACK + 15.0 * values),
    ".heic": lambda path, values: heic(path, np.dstack([values] * 3)),
    ".avif": lambda path, values: Image.fromarray(values).save(path, quality=100, speed=10),
    ".gif": lambda path, values: Image.fromarray(values).save(path),
}
