"""FITS, through astropy. Science images are pictures; all other HDUs are copied byte for byte."""

import io
import math
import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from astropy.io import fits

from torchwiener.io.codecs.gzipped import opened, read_exactly, require_intact, written
from torchwiener.io.limits import require_within
from torchwiener.io.mosaic import find_pattern
from torchwiener.io.nodata import is_storable
from torchwiener.io.packing import Packing
from torchwiener.io.picture import Metadata, Picture, from_samples

_BLOCK = 2880
# Images that go with a measurement, and that no filter should touch.
_AUXILIARY = re.compile(
    r"ERR|DQ|VAR|MASK|WHT|WEIGHT|UNCERT|SIGMA|NOISE|FLAG|QUAL|BPM|WCS|D2IM|PSF|WAVE"
    r"|SEG|LABEL|MODEL|BKG|BACKGR|DARK|FLAT|BIAS|COVER"
    r"|^(SKY|CTX|CON|SAMP|TIME|AREA|STAT|EXP|EXPMAP|RMS)$"
)
_IMAGES = (fits.PrimaryHDU, fits.ImageHDU, fits.CompImageHDU)
# FITS stores these as the integers of the other signedness, with BZERO half their range.
_SHIFTED = {"uint8": "int8", "int16": "uint16", "int32": "uint32", "int64": "uint64"}


def read(path: Path, format: str, max_pixels: int) -> list[Picture]:
    with opened(path) as file, path.open("rb") as stream:
        hdus = fits.open(stream, memmap=False, do_not_scale_image_data=True, uint=False)
        with hdus:
            return _read_hdus(hdus, file, max_pixels)


def _read_hdus(hdus: Any, file: BinaryIO, max_pixels: int) -> list[Picture]:
    pixels = 0
    for hdu in hdus:  # a header at a time, so that an absurd one is never read past
        pixels += math.prod(hdu.shape) if _is_image(hdu) else hdu.size // 8
        require_within(max_pixels, max(pixels, 1), 1)
    images = [hdu for hdu in hdus if _is_image(hdu)]
    if not images:
        raise ValueError("it holds no image of two or more axes")
    plain = [hdu for hdu in images if not _AUXILIARY.search(hdu.name.upper())] or images[:1]
    science = [hdu for hdu in plain if _is_same_measurement(hdu, plain[0])]
    unfiltered = [hdu.name or "unnamed" for hdu in plain if not _is_same_measurement(hdu, plain[0])]

    runs: list[list[bytes]] = [[]]  # the HDUs before each science image, and after the last
    dropped = []
    for index, hdu in enumerate(hdus):
        place = hdus.fileinfo(index)
        end = place["datLoc"] + place["datSpan"]
        if any(hdu is other for other in science):
            file.seek(place["hdrLoc"])
            if not file.read(place["datLoc"] - place["hdrLoc"]).isascii():
                dropped.append("the header's characters beyond ASCII (each is a question mark)")
            file.seek(max(end - _BLOCK, place["hdrLoc"]))
            read_exactly(file, 1)  # some writers leave out the padding of the last block
            runs.append([])
        else:
            file.seek(place["hdrLoc"])
            runs[-1].append(read_exactly(file, end - place["hdrLoc"]))
    file.seek(end)
    rest = file.read(_BLOCK)
    if rest and b"XTENSION".startswith(rest[:8]):  # astropy passes over a header that is cut short
        raise ValueError("it is truncated")
    require_intact(file)

    names = ("the FITS header and WCS", *["the other extensions"] * (len(hdus) > len(science)))
    dropped += ["the data after the last extension"] * bool(rest.strip(b"\0 "))
    common = Metadata(format="FITS", _native_names=names, _dropped=tuple(dropped))
    pictures = []
    for index, hdu in enumerate(science):
        native = {
            "header": hdu.header.copy(),
            "compressed": isinstance(hdu, fits.CompImageHDU),
            "before": runs[index],
            "after": runs[-1] if index == len(science) - 1 else [],
            "unfiltered": unfiltered,
        }
        pictures.append(_picture(hdu, replace(common, _native=native)))
    return pictures


def _is_image(hdu: Any) -> bool:
    if not isinstance(hdu, _IMAGES) or isinstance(hdu, fits.GroupsHDU):
        return False
    return len(hdu.shape) > 1 and math.prod(hdu.shape) > 0


def _is_same_measurement(hdu: Any, first: Any) -> bool:
    """Whether ``hdu`` is another chip, band or exposure of the image in ``first``."""
    layouts = {(each.shape, each.header["BITPIX"]) for each in (hdu, first)}
    return len(layouts) == 1 or _kind(hdu) == _kind(first)


def _kind(hdu: Any) -> str:
    """The same for the chips of a mosaic camera, such as CCD1 and CCD2."""
    return re.sub(r"\d+", "", hdu.name.upper())


def _picture(hdu: Any, metadata: Metadata) -> Picture:
    header = metadata._native["header"]
    try:
        values = hdu.data
    except (TypeError, ValueError) as error:
        if metadata._native["compressed"]:
            raise
        raise ValueError("it is truncated") from error
    values = values.astype(values.dtype.newbyteorder("="))
    slope, intercept = header.get("BSCALE", 1), header.get("BZERO", 0)
    blank = header.get("BLANK") if values.dtype.kind != "f" else None
    blank = blank if isinstance(blank, int) else None
    shifted = _SHIFTED.get(values.dtype.name)
    if slope == 0:
        raise ValueError("its BSCALE is zero")
    if (slope, intercept) == (1, 0):
        metadata = replace(metadata, nodata=blank)
    elif shifted and (slope, intercept) == (1, _shift(np.dtype(shifted))):
        values = _other_signedness(values, np.dtype(shifted))
        metadata = replace(metadata, nodata=None if blank is None else blank + int(intercept))
    else:
        packing = Packing(values.dtype, slope, intercept, blank)
        values, metadata = packing.unpack(values), replace(metadata, _packing=packing)
    # Programs leave the card on the three planes that they demosaic from such a frame.
    is_mosaic = values.shape[:-2] != (3,) and min(values.shape[-2:]) > 1
    if is_mosaic:
        letters = str(header.get("BAYERPAT")).strip().upper()
        metadata = replace(metadata, _pattern=find_pattern(letters, values))
    return from_samples(values[..., None], metadata)


def _shift(dtype: np.dtype) -> int:
    return -128 if dtype == np.int8 else 2 ** (8 * dtype.itemsize - 1)


def _other_signedness(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Add or take away half the range, which flips the top bit."""
    bits = values.view(f"u{dtype.itemsize}")
    return (bits ^ bits.dtype.type(2 ** (8 * dtype.itemsize - 1))).view(dtype)


def write(file: BinaryIO, format: str, series: Sequence[Picture], target: Path) -> list[str]:
    parts: list[bytes] = []
    for picture in series:
        native = picture.metadata._native
        parts += [hdu for hdu in native.get("before", ()) if not (parts and _is_primary(hdu))]
        if parts and not _is_primary(parts[0]):  # it comes from the middle of its file
            parts.insert(0, _encoded(fits.PrimaryHDU()))
        compress = native.get("compressed") or (not native and target.suffix.lower() == ".fz")
        if not parts and compress:
            parts.append(_encoded(fits.PrimaryHDU()))
        kind = fits.CompImageHDU if compress else fits.ImageHDU if parts else fits.PrimaryHDU
        parts.append(_encoded(_hdu(picture, kind)))
        parts += native.get("after", ())
    with written(file, target) as stream:
        stream.writelines(parts)
    if unfiltered := series[0].metadata._native.get("unfiltered"):
        named = ", ".join(dict.fromkeys(unfiltered))
        warnings.warn(f"{target} has these image extensions unfiltered: {named}", stacklevel=2)
    return []


def _is_primary(hdu: bytes) -> bool:
    return hdu.startswith(b"SIMPLE")


def _hdu(picture: Picture, kind: Any) -> Any:
    metadata = picture.metadata
    values, scaling = _stored(picture)
    source = metadata._native.get("header", fits.Header())
    # Never quantised, whatever the source was: that would add noise again.
    options = {"compression_type": "GZIP_2", "quantize_level": 0}
    hdu = kind(values, source.copy(), **(options if kind is fits.CompImageHDU else {}))
    header = hdu.header
    for key in ("BSCALE", "BZERO", "BLANK"):
        if key in scaling:
            header[key] = scaling[key], source.comments[key] if key in source else ""
        else:
            header.remove(key, ignore_missing=True)
    # astropy takes these out of a header that it is given.
    for key in ("EXTEND", "CHECKSUM", "DATASUM"):
        if key in source and key not in header and (key != "EXTEND" or kind is fits.PrimaryHDU):
            header.set(key, source[key], after=f"NAXIS{values.ndim}" if key == "EXTEND" else None)
    # And it rewords the comments of these.
    for key in ("SIMPLE", "XTENSION", "BITPIX", "EXTEND", "PCOUNT", "GCOUNT", *header["NAXIS*"]):
        if key in header and key in source and source.comments[key].isprintable():
            header.comments[key] = source.comments[key]
    if kind is fits.CompImageHDU:  # these two describe the image as it is once unpacked
        header.remove("CHECKSUM", ignore_missing=True)  # of a header that each unpacker words anew
        header["DATASUM"] = str(fits.ImageHDU(values).add_datasum())
    measured = picture._measured()
    for key, extreme in (("DATAMIN", np.min), ("DATAMAX", np.max)):
        if key in header and measured.size and np.isfinite(value := extreme(measured)):
            header[key] = value.item()
    if metadata._is_error_map and header.get("BUNIT"):
        header["BUNIT"] = f"({header['BUNIT']})**2"
    if metadata._derivation:
        header.add_history(ascii(metadata._derivation)[1:-1])
    return hdu


def _stored(picture: Picture) -> tuple[np.ndarray, dict[str, Any]]:
    """The array of a type that FITS has, and the cards that lead back to the values."""
    _, channels, height, width = picture.pixels.shape
    values = picture.pixels.reshape(
        *picture.stack_shape, *[channels] * (channels > 1), height, width
    )
    packing, blank, cards = picture.metadata._packing, picture.metadata.nodata, {}
    if packing:
        values, blank = packing.pack(values), packing.blank
        cards = {"BSCALE": packing.slope, "BZERO": packing.intercept}
    elif values.dtype == np.float16:
        values = values.astype(np.float32)
    elif values.dtype.name in _SHIFTED.values():
        shift = _shift(values.dtype)
        stored = next(name for name, shifted in _SHIFTED.items() if shifted == values.dtype.name)
        values, cards = _other_signedness(values, np.dtype(stored)), {"BSCALE": 1, "BZERO": shift}
        blank = None if blank is None else blank - shift
    if blank is not None and values.dtype.kind != "f" and is_storable(blank, values.dtype):
        cards["BLANK"] = int(blank)
    return np.array(values, order="C"), cards  # a copy, as astropy swaps its bytes in place


def _encoded(hdu: Any) -> bytes:
    lead = [] if isinstance(hdu, fits.PrimaryHDU) else [fits.PrimaryHDU()]
    whole = "CHECKSUM" in hdu.header or isinstance(hdu, fits.CompImageHDU)
    checksum = whole or ("DATASUM" in hdu.header and "datasum")
    buffer = io.BytesIO()
    fits.HDUList([*lead, hdu]).writeto(buffer, output_verify="ignore", checksum=checksum)
    return buffer.getvalue()[_BLOCK * len(lead) :]
