"""TIFF, with ImageJ and OME stacks. Only the samples of a pixel are channels, never pages."""

import math
import zlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, FILETYPE, PHOTOMETRIC, PLANARCONFIG, RESUNIT

from torchwiener.io import orientation
from torchwiener.io.codecs.tiff import descriptions
from torchwiener.io.codecs.tiff import pages as tiff_pages
from torchwiener.io.codecs.tiff.tags import (
    COLOUR_MAP,
    NODATA,
    XMP,
    nodata_of,
    nodata_tag,
    sort_tags,
    take_software,
)
from torchwiener.io.depth import rescale
from torchwiener.io.limits import require_within
from torchwiener.io.nodata import find_missing
from torchwiener.io.picture import Metadata, Picture, from_samples, to_samples

_LOSSLESS = (COMPRESSION.NONE, COMPRESSION.LZW, COMPRESSION.PACKBITS, COMPRESSION.ZSTD)
_PER_INCH = {RESUNIT.INCH: 1, RESUNIT.CENTIMETER: 2.54}
_ALPHAS = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
_CLASSIC_BYTES = 2**32 - 2**25


def read(path: Path, format: str, max_pixels: int) -> list[Picture]:
    # Never follow OME metadata into other files.
    with tifffile.TiffFile(path, _multifile=False) as file:
        if len(file.pages):
            tiff_pages.require_sane_header(file.pages.first, max_pixels)
        pages = list(file.pages)  # before the series, which reads them by another page's tags
        tiff_pages.require_whole(file, pages)
        found = tiff_pages.all_series(file, pages)
        if not file.is_ome or tiff_pages.in_file_order(found, pages):
            return _read_series(file, found, _mask_pages(pages), max_pixels)
    # The OME description names pages by their place in the file, so that order must stay.
    with tifffile.TiffFile(path, is_ome=False) as file:
        pages = list(file.pages)
        found = tiff_pages.all_series(file, pages)
        return _read_series(file, found, _mask_pages(pages), max_pixels)


def _read_series(
    file: Any, found: list[Any], masks: dict[int, Any], max_pixels: int
) -> list[Picture]:
    images = [series for series in found if not series.keyframe.is_mask] or found
    kept = [series for series in images if not series.keyframe.is_reduced] or images
    if len(kept) > 1 and kept[0].kind == "generic":  # which gathers like pages, out of their order
        pages = sorted(
            (page for series in kept for page in series), key=lambda page: page.treeindex
        )
        kept = [tifffile.TiffPageSeries([page.aspage()]) for page in pages]
    pixels = 0
    for series in kept:
        channels = series.keyframe.samplesperpixel
        pixels += series.size // channels * math.ceil(channels / 4)
    require_within(max_pixels, pixels, 1)
    previews = any(series.keyframe.is_reduced or series.is_pyramidal for series in found)
    pictures = [_read_picture(file, series, masks, previews) for series in kept]
    first = pictures[0]
    forms = {(p.pixels.shape, p.pixels.dtype, p.alpha is None, p.stack_shape) for p in pictures}
    if len(pictures) == 1 or len(forms) > 1 or first.stack_shape:
        return pictures
    # A stack that was written a page at a time.
    alphas = [picture.alpha for picture in pictures if picture.alpha is not None]
    stack = np.concatenate([picture.pixels for picture in pictures])
    metadata = _metadata(file, kept[0], [series.keyframe for series in kept])
    dropped = first.metadata._dropped + metadata._dropped
    if any(p.metadata._native.get("shaped") != metadata._native.get("shaped") for p in pictures):
        dropped += ("the description of the pages after the first",)
    stacked = replace(first, pixels=stack, alpha=np.concatenate(alphas) if alphas else None)
    mask = _stacked_masks([picture.mask for picture in pictures])
    return [replace(stacked, mask=mask, metadata=replace(first.metadata, _dropped=dropped))]


def _mask_pages(pages: list[Any]) -> dict[int, Any]:
    """Each full-size mask, by the offset of the image that it follows."""
    masks, image = {}, None
    for page in pages:
        if page.keyframe.is_reduced:
            continue
        if not page.keyframe.is_mask:
            image = page
        elif image is not None:
            size = image.keyframe.imagelength, image.keyframe.imagewidth
            if page.shape[-2:] != size:
                raise ValueError("its mask is not of the size of its image")
            masks[image.offset] = page
    return masks


def _stacked_masks(masks: Sequence[np.ndarray | None]) -> np.ndarray | None:
    model = next((mask for mask in masks if mask is not None), None)
    if model is None:
        return None
    return np.concatenate([np.ones_like(model) if mask is None else mask for mask in masks])


def _read_mask(page: Any) -> np.ndarray:
    """``(1, 1, H, W)``, true where all bands have data."""
    return page.asarray().reshape(1, -1, *page.shape[-2:]).all(axis=1, keepdims=True)


def _read_picture(file: Any, series: Any, masks: dict[int, Any], previews: bool) -> Picture:
    page = series.keyframe
    samples, axes = _samples(series)
    pages = [each for each in series.pages if each is not None]
    metadata = _metadata(file, series, pages)
    dropped = ["the reduced-size copies"] * previews + list(metadata._dropped)
    mask = _stacked_masks(
        [_read_mask(masks[p.offset]) if p.offset in masks else None for p in pages]
    )
    if metadata.nodata is not None and _is_converted(file, page):
        # The value will be another once the samples are converted, so a mask takes its place.
        if (missing := find_missing(samples, metadata.nodata)) is not None:
            valid = ~missing.all(axis=-1).reshape(-1, 1, *samples.shape[-3:-1])
            mask = valid if mask is None else mask & valid
        metadata = replace(metadata, nodata=None)
        dropped.append("the no-data value (a mask marks those pixels)")
    native = dict(metadata._native)
    photometric, extras = page.photometric, page.extrasamples
    if photometric == PHOTOMETRIC.PALETTE and file.is_imagej:  # measurements with a look-up table
        native["colormap"] = page.colormap
        metadata = replace(metadata, _native_names=(*metadata._native_names, "the look-up table"))
    elif photometric == PHOTOMETRIC.PALETTE:
        colours = page.colormap.T >> (8 if page.colormap.max() > 255 else 0)
        samples, extras = colours.astype(np.uint8)[samples[..., 0].astype(np.uint16)], ()
        metadata = replace(metadata, maximum=None)
        dropped.append("the palette (it holds full colour)")
    elif page.bitspersample < 8:
        samples = rescale(samples, 0, 2**page.bitspersample - 1, np.uint8)
        dropped.append(f"the {page.bitspersample}-bit depth (it has 8 bits)")
    if photometric == PHOTOMETRIC.SEPARATED and samples.shape[-1] - len(extras) == 4:
        from torchwiener.io.codecs.pillow import CMYK_LOSS

        samples, profile = _inks_to_rgb(samples, metadata.icc_profile)
        metadata = replace(metadata, icc_profile=profile)
        dropped.append(CMYK_LOSS)
    elif photometric == PHOTOMETRIC.MINISWHITE and samples.dtype.kind == "u":
        samples[..., 0] = (metadata.maximum or np.iinfo(samples.dtype).max) - samples[..., 0]
        native["inverted"] = True
    elif photometric == PHOTOMETRIC.MINISWHITE:  # there is no white level to count down from
        native["negative"] = True
    elif photometric > PHOTOMETRIC.PALETTE and not (
        photometric == PHOTOMETRIC.YCBCR and page.compression in (6, COMPRESSION.JPEG)
    ):
        name = getattr(photometric, "name", photometric)
        raise ValueError(f"its colour model, {name}, is not supported; convert it to RGB or grey")

    base = samples.shape[-1] - len(extras)
    alpha_at = next((base + i for i, kind in enumerate(extras) if kind in _ALPHAS), None)
    native |= {"alpha_at": alpha_at, "rgb": base == 3, "dtype": samples.dtype}
    metadata = replace(metadata, _native=native, _dropped=tuple(dropped))
    picture = from_samples(samples, metadata, alpha_at=alpha_at, stack_axes=axes)
    if mask is None:
        return picture
    return replace(picture, mask=orientation.upright(mask, metadata.orientation))


def _is_converted(file: Any, page: Any) -> bool:
    """Whether reading changes the stored values, to show them as a viewer does."""
    if page.photometric == PHOTOMETRIC.PALETTE:
        return not file.is_imagej
    inverted = page.photometric == PHOTOMETRIC.MINISWHITE and page.dtype.kind == "u"
    return inverted or page.bitspersample < 8 or page.photometric == PHOTOMETRIC.SEPARATED


def _samples(series: Any) -> tuple[np.ndarray, str]:
    """``(..., H, W, samples)``, and the letters of the leading axes."""
    page, array = series.keyframe, series.asarray()
    planes, _, height, width, interleaved = page.shaped
    count = array.size // (planes * height * width * interleaved)
    # The page's own tags give the layout; a series may describe its axes in any way.
    samples = np.moveaxis(array.reshape(-1, *page.shaped), 1, -1)
    leading = max(array.ndim - (2 if page.samplesperpixel == 1 else 3), 0)
    while leading and math.prod(array.shape[:leading]) > count:
        leading -= 1
    stack = array.shape[:leading] if math.prod(array.shape[:leading]) == count else (count,)
    return samples.reshape(*stack, height, width, -1), series.axes[: len(stack)]


def _inks_to_rgb(samples: np.ndarray, profile: bytes | None) -> tuple[np.ndarray, bytes | None]:
    inks, extras = samples[..., :4], samples[..., 4:]
    if inks.dtype == np.uint8:
        from PIL import Image

        from torchwiener.io.codecs.pillow import cmyk_to_rgb

        width = inks.shape[-2]
        sheet = Image.frombytes("CMYK", (width, inks.size // (4 * width)), inks.tobytes())
        converted, profile = cmyk_to_rgb(sheet, profile)
        rgb = np.asarray(converted).reshape(*inks.shape[:-1], 3)
    else:  # Pillow's colour management stops at 8 bits
        paper = 1 - inks / (1 if inks.dtype.kind == "f" else np.iinfo(inks.dtype).max)
        rgb, profile = paper[..., :3] * paper[..., 3:], None
        rgb = rgb.astype(inks.dtype) if inks.dtype.kind == "f" else rescale(rgb, 0, 1, inks.dtype)
    return np.concatenate([rgb, extras], axis=-1), profile


def _metadata(file: Any, series: Any, pages: Sequence[Any]) -> Metadata:
    page = series.keyframe
    tags = page.tags
    copied, names, dropped = sort_tags(pages)
    native = {
        "tags": copied,
        "file_name": file.filename,
        "byteorder": file.byteorder,
        "bigtiff": file.is_bigtiff,
        "compression": page.compression if page.compression in _LOSSLESS else "zlib",
        "planar": page.planarconfig == PLANARCONFIG.SEPARATE,
    }
    if series.kind == "shaped":
        own = tifffile.tifffile.shaped_description_metadata(page.shaped_description)
        native["channel_axis"] = series.shape[-1] == 1 and page.imagewidth > 1
        native["shaped"] = {k: v for k, v in own.items() if k not in ("shape", "axes", "truncated")}
    is_followed = series.kind not in ("", "generic")
    if not is_followed and (page.is_shaped or (page.is_imagej and not page.is_ome)):
        dropped.append("the description, which does not match the pages")
    elif page.description and page.description != page.shaped_description:
        native["description"] = page.description
        native["ome"] = page.is_ome
    if page.description1 not in ("", page.shaped_description):
        dropped.append("the second description")
    if file.is_mmstack or (page.is_scanimage and file.is_bigtiff):
        dropped.append("the acquisition settings that lie outside the tags")
    if native.get("shaped") or "description" in native:
        scientific = file.is_imagej or page.is_ome
        names.append("the stack axes and pixel size" if scientific else "the description")
    dpi = None
    across, down = tags.valueof(282, (0, 0)), tags.valueof(283, (0, 0))
    if all(across) and all(down):
        native["resolution"] = (across, down), page.resolutionunit
        if factor := _PER_INCH.get(page.resolutionunit):
            dpi = factor * across[0] / across[1], factor * down[0] / down[1]
        elif (across, down) != ((1, 1), (1, 1)):
            names.append("the pixel size")
        native["dpi"] = dpi
    if NODATA in tags and nodata_of(page) is None:
        dropped.append("the no-data tag, which is no number")
    bits, turn = page.bitspersample, tags.valueof(orientation.TAG)
    if not isinstance(bits, int):
        raise ValueError(f"its channels differ in depth, {bits}, which is not supported")
    xmp = tags.valueof(XMP)
    return Metadata(
        format="TIFF",
        icc_profile=page.iccprofile,
        xmp=xmp.encode() if isinstance(xmp, str) else xmp and bytes(xmp),
        dpi=dpi,
        orientation=int(turn) if turn in orientation.TURNS else 1,
        maximum=2**bits - 1 if 8 < bits < 16 and page.dtype.kind == "u" else None,
        nodata=nodata_of(page),
        premultiplied=EXTRASAMPLE.ASSOCALPHA in page.extrasamples,
        _native=native,
        _native_names=tuple(names),
        _dropped=tuple(dropped),
    )


def write(file: BinaryIO, format: str, series: Sequence[Picture], target: Path) -> list[str]:
    native = series[0].metadata._native
    losses: list[str] = []
    size = sum(p.pixels.nbytes + (0 if p.alpha is None else p.alpha.nbytes) for p in series)
    big = native.get("bigtiff") or size > _CLASSIC_BYTES
    with tifffile.TiffWriter(file, bigtiff=big, byteorder=native.get("byteorder")) as tiff:
        for picture in series:
            data, layout = _layout(picture)
            tags = _tags(picture, picture.stack_axes + layout.pop("axes"))
            if description := _description(picture, target.name, losses):
                tags["description"] = description.encode()
            if picture.mask is None:
                # A page at a time, since tifffile copies what it is given.
                pages = data.reshape(-1, *data.shape[len(picture.stack_shape) :])
                tiff.write(iter(pages), shape=data.shape, dtype=data.dtype, **layout, **tags)
            else:
                _write_masked(tiff, picture, data, layout | tags, losses)
    return losses


def _write_masked(
    file: Any, picture: Picture, data: np.ndarray, options: dict[str, Any], losses: list[str]
) -> None:
    """Each page is followed by its mask, as GDAL has it, which leaves no room for stack axes."""
    assert picture.mask is not None
    if len(picture.stack_shape) > 1 or picture.metadata._native.get("shaped"):
        losses.append("the stack axes and description")
    masks = orientation.as_stored(picture.mask, picture.metadata.orientation)[:, 0]
    pages = data.reshape(len(masks), *data.shape[len(picture.stack_shape) :])
    options["metadata"] = None
    for page, mask in zip(pages, masks, strict=True):
        file.write(page, **options)
        file.write(mask, subfiletype=FILETYPE.MASK, compression="zlib", metadata=None)
        options["description"] = None


def _layout(picture: Picture) -> tuple[np.ndarray, dict[str, Any]]:
    """The array for tifffile, with every option that it would otherwise guess from the shape."""
    metadata, native = picture.metadata, picture.metadata._native
    same_type = native.get("dtype") == picture.pixels.dtype
    channels = picture.pixels.shape[1]
    base = 3 if channels >= 3 and native.get("rgb", channels == 3) else 1
    layout: dict[str, Any] = {
        "photometric": "rgb" if base == 3 else "minisblack",
        "compression": native.get("compression"),
    }
    if same_type and native.get("inverted"):
        picture = replace(picture, pixels=picture.pixels.copy())
        white = metadata.maximum or np.iinfo(picture.pixels.dtype).max
        picture.pixels[:, 0] = white - picture.pixels[:, 0]
        layout["photometric"] = "miniswhite"
    elif native.get("negative") and picture.pixels.dtype.kind != "u":
        layout["photometric"] = "miniswhite"
    elif same_type and "colormap" in native:
        layout["colormap"] = native["colormap"]
        layout["photometric"] = "palette"
    if metadata.maximum and native and layout["compression"] == COMPRESSION.NONE:
        layout["bitspersample"] = metadata.maximum.bit_length()
    extras = [EXTRASAMPLE.UNSPECIFIED] * (channels - base)
    alpha_at = native.get("alpha_at") or channels
    if picture.alpha is not None:
        extras.insert(alpha_at - base, _ALPHAS[0 if metadata.premultiplied else 1])
    samples = to_samples(picture, alpha_at=alpha_at)
    if samples.shape[-1] == 1 and native.get("channel_axis"):
        return samples, layout | {"axes": "YXS"}
    if samples.shape[-1] == 1:
        return samples[..., 0], layout | {"axes": "YX"}
    layout["extrasamples"] = extras or None
    if native.get("planar"):
        return np.moveaxis(samples, -1, -3), layout | {"planarconfig": "separate", "axes": "SYX"}
    return samples, layout | {"planarconfig": "contig", "axes": "YXS"}


def _tags(picture: Picture, axes: str) -> dict[str, Any]:
    metadata, native = picture.metadata, picture.metadata._native
    extra = list(native.get("tags", ()))
    software = take_software(extra)
    if metadata.orientation != 1:
        extra.append((orientation.TAG, "H", 1, metadata.orientation, False))
    if metadata.xmp:
        extra.append((XMP, "B", len(metadata.xmp), metadata.xmp, True))
    if metadata.nodata is not None:
        extra.append(nodata_tag(metadata.nodata))
    if "colormap" in native and picture.pixels.dtype != native["dtype"]:
        table = native["colormap"]  # ImageJ keeps it beside grey values of the deeper types
        extra.append((COLOUR_MAP, "H", table.size, table.ravel().tolist(), True))
    tags: dict[str, Any] = {
        "extratags": extra,
        "iccprofile": metadata.icc_profile,
        "metadata": None,
        "software": software,
    }
    if "resolution" in native and native["dpi"] == metadata.dpi:
        tags["resolution"], tags["resolutionunit"] = native["resolution"]
    elif metadata.dpi:
        tags["resolution"], tags["resolutionunit"] = metadata.dpi, RESUNIT.INCH
    if "shaped" in native or not native:
        tags["metadata"] = {"axes": axes, **native.get("shaped", {})}
    return tags


def _description(picture: Picture, name: str, losses: list[str]) -> str:
    native = picture.metadata._native
    text = native.get("description", "")
    if text and picture.pixels.dtype != native["dtype"]:
        text = descriptions.for_type(text, picture.pixels.dtype)
    if picture.metadata._is_error_map:
        text = descriptions.without_display_range(text)
    if not native.get("ome"):
        return text
    if not descriptions.spans_files(text):
        return descriptions.self_contained(text, zlib.crc32(picture.pixels[0].tobytes()))
    if name == native["file_name"]:  # the names are relative, so they lead to the restored set
        return text
    losses.append("the OME metadata, which describes a set of files (restore their whole folder)")
    return ""
