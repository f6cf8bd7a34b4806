"""JPEG, WebP and BMP, which have 8 bits a channel, through Pillow."""

import io
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
from PIL import BmpImagePlugin, Image, JpegImagePlugin, WebPImagePlugin

from torchwiener.io import orientation
from torchwiener.io.codecs import jpeg_previews, jpeg_segments
from torchwiener.io.conversion import BLOCK_NAMES
from torchwiener.io.limits import require_within
from torchwiener.io.picture import Metadata, Picture, from_samples, to_samples

# These skip the size check in `Image.open`. In Pillow 13.1 JPEG and WebP have their own:
# the former is given only a header, and `without_pillows_limit` handles the latter.
_READERS: dict[str, Any] = {
    "JPEG": JpegImagePlugin.JpegImageFile,
    "WebP": WebPImagePlugin.WebPImageFile,
    "BMP": BmpImagePlugin.BmpImageFile,
}
_ENCODER_OPTIONS: dict[str, dict[str, Any]] = {
    "JPEG": {"quality": 95, "subsampling": "4:4:4"},
    "WebP": {"lossless": True, "exact": True, "quality": 25, "method": 2},
    "BMP": {},
}
_WEBP_CHUNKS = (b"VP8 ", b"VP8L", b"VP8X", b"ALPH", b"ICCP", b"EXIF", b"XMP ", b"ANIM", b"ANMF")
_EXIF_PREFIX = b"Exif\0\0"
_JPEG_ROOM = {"exif": 65533, "xmp": 65504}  # each must fit in one segment
CMYK_LOSS = "CMYK (it holds RGB, as a viewer shows it)"


def read(path: Path, format: str, max_pixels: int) -> list[Picture]:
    data = path.read_bytes()
    header = jpeg_segments.make_one_pixel_header(data) if format == "JPEG" else data
    with _READERS[format](io.BytesIO(header)) as file:
        image: Image.Image = file
        if format == "JPEG":
            image = _decode_jpeg(file, data, max_pixels)
        else:
            require_within(max_pixels, file.height, file.width)
            if getattr(file, "n_frames", 1) > 1:
                raise ValueError("it is animated; convert it to a video or a folder of frames")
            file.load()
        profile, dropped = file.info.get("icc_profile"), []
        if file.mode == "CMYK":
            image, profile = cmyk_to_rgb(image, profile)
            dropped.append(CMYK_LOSS)
        elif file.mode in ("P", "1"):
            image = file.convert("RGB" if file.mode == "P" else "L")
            dropped.append("the palette (it holds full colour)")
        native, names, xmp = {}, list[str](), file.info.get("xmp")
        if format == "JPEG":
            native["extras"], xmp, names, lost = jpeg_segments.read_extras(data)
            dropped += lost
        else:
            dropped += (_webp_extras if format == "WebP" else _bmp_extras)(data)
        exif = file.info.get("exif", b"").removeprefix(_EXIF_PREFIX) or None
        across, down = map(float, file.info.get("dpi", (0, 0)))
        metadata = Metadata(
            format=format,
            icc_profile=profile or None,
            exif=exif,
            xmp=xmp,
            dpi=(across, down) if across > 0 and down > 0 else None,
            orientation=orientation.from_exif(exif),
            _native=native,
            _native_names=tuple(names),
            _dropped=tuple(dropped),
        )
        samples = np.atleast_3d(np.array(image))
    return [from_samples(samples, metadata, alpha_at=-1 if samples.shape[2] == 4 else None)]


def _decode_jpeg(header: Any, data: bytes, max_pixels: int) -> Image.Image:
    """Where the data ends before the picture does, libjpeg fills the rest with grey."""
    width, height = jpeg_segments.read_size(data) or (0, 0)
    require_within(max_pixels, height, width)
    if 8 * len(data) < height * width // 64:  # a block takes at least a bit
        raise ValueError("it is truncated")

    def decode(encoded: bytes) -> Image.Image:
        try:
            return Image.frombytes(
                header.mode, (width, height), encoded, "jpeg", header.tile[0].args
            )
        except ValueError as error:
            raise ValueError(f"it is truncated or damaged: {error}") from error

    image = decode(data)
    # If the picture is grey in its last corner, more data changes nothing.
    ends_in_grey = np.isin(np.asarray(image.getpixel((width - 1, height - 1))), (127, 128)).all()
    if ends_in_grey and decode(jpeg_segments.with_longer_scans(data)).tobytes() != image.tobytes():
        raise ValueError("it is truncated")
    return image


def _webp_extras(data: bytes) -> list[str]:
    names, place, end = [], 12, 8 + int.from_bytes(data[4:8], "little")
    while place + 8 <= min(end, len(data)):
        kind, length = struct.unpack_from("<4sI", data, place)
        names += [f"the {ascii(kind)[1:]} chunk"] * (kind not in _WEBP_CHUNKS)
        place += 8 + length + length % 2
    return names + ["the data after the image"] * bool(data[end:].strip(b"\0"))


def _bmp_extras(data: bytes) -> list[str]:
    newest_header = data[14] == 124
    names = ["the colour profile"] * (newest_header and data[70:74] in (b"DEBM", b"KNIL"))
    end, start = struct.unpack_from("<I4xI", data, 2)  # some writers state no true end
    return names + ["the data after the image"] * (end > start and bool(data[end:].strip(b"\0")))


def write(file: BinaryIO, format: str, series: Sequence[Picture], target: Path) -> list[str]:
    (picture,) = series
    metadata, samples = picture.metadata, to_samples(picture)
    if format == "BMP" and picture.alpha is not None:
        # Pillow writes the old header, under which readers ignore the fourth channel.
        rgba = samples if samples.shape[2] == 4 else samples.take([0, 0, 0, 1], axis=2)
        per_metre = round(metadata.dpi[0] / 0.0254) if metadata.dpi else None
        file.write(imagecodecs.bmp_encode(rgba, ppm=per_metre))
        return []
    exif = orientation.in_exif(metadata.exif, metadata.orientation)
    blocks: dict[str, Any] = {
        "icc_profile": metadata.icc_profile,
        "exif": exif and _EXIF_PREFIX + exif,
        "xmp": metadata.xmp,
        "dpi": metadata.dpi,
    }
    losses = []
    for key, room in _JPEG_ROOM.items() if format == "JPEG" else ():
        if len(blocks[key] or b"") > room:
            blocks[key] = None
            losses.append(f"{BLOCK_NAMES[key]}, which is too long for it")
    if format == "JPEG" and not blocks["exif"] and metadata.orientation != 1:
        blocks["exif"] = _EXIF_PREFIX + (orientation.in_exif(None, metadata.orientation) or b"")
    options = _ENCODER_OPTIONS[format] | {key: block for key, block in blocks.items() if block}
    image = Image.fromarray(samples[..., 0] if samples.shape[2] == 1 else samples)
    if extras := metadata._native.get("extras"):
        extras = jpeg_previews.render_previews(extras, image)
        image.save(plain := io.BytesIO(), format, **options)
        file.write(jpeg_segments.with_extras(plain.getvalue(), extras))
    else:
        image.save(file, format, **options)
    return losses


def cmyk_to_rgb(image: Image.Image, profile: bytes | None) -> tuple[Image.Image, bytes | None]:
    """Convert through the file's profile if it has a usable one. Also returns the new profile."""
    from PIL import ImageCms

    srgb = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB"))
    try:
        inks = ImageCms.ImageCmsProfile(io.BytesIO(profile or b""))
        return ImageCms.buildTransform(inks, srgb, "CMYK", "RGB").apply(image), srgb.tobytes()
    except (OSError, ImageCms.PyCMSError):
        return image.convert("RGB"), None
