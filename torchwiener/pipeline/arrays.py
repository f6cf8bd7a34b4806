"""Arrays, tensors and PIL images as pictures, and back."""

from dataclasses import replace
from typing import Any, get_args

import numpy as np
import PIL.Image
import torch
from torch import Tensor

from torchwiener.core.shapes import MOST_COLOURS
from torchwiener.io.axes import checked_axes, from_array, to_array
from torchwiener.io.depth import as_float
from torchwiener.io.picture import Picture, as_array
from torchwiener.pipeline.masks import checked_mask
from torchwiener.pipeline.options import Dtype

_WITH_ALPHA = ("LA", "RGBA")
_PIL_GREY_DTYPES = ("uint8", "uint16", "int32", "float32")
_PIL_MODES = ("L", "RGB", "CMYK", "I", "F", "I;16", "I;16L", "I;16B", *_WITH_ALPHA)


def as_picture(image: Any, axes: str | None) -> tuple[Picture, str]:
    """The picture, and its array's axes in the letters of `io.axes`."""
    array = _pixels(image)
    if array.ndim < 2 or array.size == 0 or array.dtype.kind not in "uif":
        raise ValueError(
            f"an image has integers or floats on 2 or more axes, got {array.dtype} {array.shape}"
        )
    is_pil, is_unlabelled = isinstance(image, PIL.Image.Image), axes is None
    if is_pil:
        axes = axes or "YXC"[: array.ndim]
    axes = checked_axes(axes or _evident_axes(array.shape, isinstance(image, Tensor)), array.shape)
    picture = from_array(array.astype(array.dtype.newbyteorder("="), copy=False), axes)
    if image.mode in _WITH_ALPHA if is_pil else is_unlabelled and _has_alpha(array, axes):
        picture = replace(picture, pixels=picture.pixels[:, :-1], alpha=picture.pixels[:, -1:])
    return picture, axes


def _has_alpha(array: np.ndarray, axes: str) -> bool:
    """Whether the last of 4 channels is an opacity: constant, or noise-free and partly opaque."""
    if "S" not in axes or array.shape[axes.index("S")] != 4:
        return False
    alpha = as_float(array.take(3, axes.index("S")))
    if alpha.min() == alpha.max():
        return True
    tolerance = 1e-6 * alpha.max() if array.dtype.kind == "f" else 1
    is_smooth = np.abs(np.diff(alpha, 2)) <= tolerance
    return alpha.max() in (1, 255, 65535) and 2 * int(is_smooth.sum()) > is_smooth.size


def like_image(picture: Picture, axes: str, image: Any, *, keep_dtype: bool = True) -> Any:
    """The inverse of `as_picture`. Without ``keep_dtype``, the result has the picture's type."""
    if picture.alpha is not None:
        picture = replace(picture, pixels=np.concatenate([picture.pixels, picture.alpha], 1))
    array = np.ascontiguousarray(to_array(picture, axes))
    if isinstance(image, Tensor):
        return torch.from_numpy(array).to(image.device, image.dtype if keep_dtype else None)
    if isinstance(image, np.ndarray):
        return array.astype(image.dtype, copy=False) if keep_dtype else array
    source_dtype = np.asarray(image).dtype
    if array.dtype.name == source_dtype.name:
        restored = image.copy()
        restored.frombytes(array.astype(source_dtype).tobytes())
        return restored
    if array.ndim > 2 or array.dtype.name not in _PIL_GREY_DTYPES:
        raise ValueError(
            f"the result needs dtype {array.dtype}, which a PIL image like this one cannot hold; "
            f'pass np.asarray(image), or accept the loss with dtype="{source_dtype.name}"'
        )
    restored = PIL.Image.fromarray(array)
    restored.info.update(image.info)
    return restored


def get_dtype_name(dtype: Any) -> str:
    """Return the name of a NumPy or torch ``dtype`` that an output can have."""
    is_named = isinstance(dtype, str | torch.dtype)
    name = str(dtype).removeprefix("torch.") if is_named else np.dtype(dtype).name
    if name not in get_args(Dtype):
        raise ValueError(f"dtype must be one of {', '.join(get_args(Dtype))}, got {dtype!r}")
    return name


def require_intensity_mode(image: Any) -> None:
    """Refuse a PIL image whose values are not intensities, such as a palette's or hues."""
    if isinstance(image, PIL.Image.Image) and image.mode not in _PIL_MODES:
        raise ValueError(f'a PIL image of mode {image.mode} needs image.convert("RGB") first')


def as_page_mask(mask: Any, axes: str) -> Tensor:
    """Of a mask with the image's axes, those less the channels, or only its rows and columns."""
    array = as_array(mask) if isinstance(mask, Tensor) else np.asarray(mask)
    for own in (axes, axes.replace("S", ""), "".join(axis for axis in axes if axis in "YX")):
        if len(own) == array.ndim:
            return checked_mask(from_array((array != 0).view(np.uint8), own).pixels, "mask")
    raise ValueError(f"mask must have the image's shape, or its (H, W), got {array.shape}")


def _pixels(image: Any) -> np.ndarray:
    if isinstance(image, PIL.Image.Image):
        return np.asarray(image)
    if isinstance(image, np.ma.MaskedArray):
        raise TypeError("give a masked array as image.data, with mask=~np.ma.getmaskarray(image)")
    if isinstance(image, np.ndarray) and hasattr(image, "unit"):
        raise TypeError("image has a unit; pass image.value, and sigma in that unit")
    if not isinstance(image, Tensor | np.ndarray):
        hint = (
            "load it with np.asarray(image), or use tiling.restore_chunked if it exceeds memory"
            if hasattr(image, "__array__")
            else "denoise_file and deblur_file take files"
        )
        raise TypeError(
            f"image must be an array, a tensor or a PIL image, got {type(image).__name__}; {hint}"
        )
    if isinstance(image, Tensor) and image.requires_grad and torch.is_grad_enabled():
        raise ValueError("this call has no gradient; give image.detach(), or use a layer")
    return as_array(image)


def _evident_axes(shape: tuple[int, ...], is_tensor: bool) -> str:
    """NumPy has channels last and PyTorch first; any other short axis could as well be pages."""
    if len(shape) == 2:
        return "YX"
    pages, first, last = "Q" * (len(shape) - 3), shape[-3], shape[-1]
    if last <= MOST_COLOURS < first:
        return pages + "YXC"
    if first <= (MOST_COLOURS if is_tensor else 1) and last > MOST_COLOURS:
        return pages + "CYX"
    raise ValueError(
        f"the shape {shape} could mean several things; say which with axes=, such as "
        f'"{pages}ZYX" for slices, "{pages}TYX" for frames, '
        f'or "{pages}CYX" or "{pages}YXC" for channels'
    )
