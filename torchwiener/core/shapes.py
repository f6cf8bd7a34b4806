"""Bring images, masks and per-image numbers to the one layout that the library computes in."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torchwiener.core.checks import assert_in_graph, can_assert_in_graph, check
from torchwiener.core.tracing import is_free, is_transformed, surely_any, unmapped

MOST_COLOURS = 4  # an axis up to this long, beside much longer ones, is likely to hold channels
_OR_NONE = ", or None to estimate it"


def as_batch(image: Tensor, name: str = "image") -> Tensor:
    """Check an image, and return it as ``(B, C, H, W)`` in float32, or float64 if it was."""
    if not isinstance(image, Tensor):
        raise TypeError(
            f"{name} must be a torch.Tensor, got {type(image).__name__}; "
            f"convert an array with torch.as_tensor({name}).float()"
        )
    if image.is_complex():
        raise TypeError(
            f"{name} must be real, got {image.dtype}; restore its two parts with "
            f"torch.complex(layer({name}.real), layer({name}.imag))"
        )
    if not image.is_floating_point():
        raise TypeError(
            f"{name} must be floating point, got {image.dtype}; convert it with {name}.float()"
        )
    if image.ndim not in (2, 3, 4) or 0 in image.shape[-3:]:
        volume = (
            f"; for a volume (B, C, D, H, W), give {name}.transpose(1, 2) to "
            'SequenceCascade.pretrained("volume")'
        )
        raise ValueError(
            f"{name} must have shape (B, C, H, W), (C, H, W) or (H, W), with at least one "
            f"channel and pixel, got {tuple(image.shape)}{volume * (image.ndim == 5)}"
        )
    if image.ndim > 2 and _has_channels_last(*image.shape[-3:]):
        raise ValueError(
            f"{name} of shape {tuple(image.shape)} would be read as {image.shape[-3]} channels of "
            f"width {image.shape[-1]}; if its channels come last, give {name}.movedim(-1, -3); "
            f"if that is its width, give {name}.mT and transpose the result"
        )
    batch = (
        image if image.ndim == 4 else image.reshape((1,) * (4 - image.ndim) + tuple(image.shape))
    )
    return batch if batch.dtype == torch.float64 else batch.float()


def as_given(batch: Tensor, image: Tensor) -> Tensor:
    """Return a result in the shape, dtype and memory format of the image that `as_batch` took."""
    # FSDP2 loses its hooks if a view that a module returns is changed in place.
    result = (batch if batch.ndim == image.ndim else batch.reshape(image.shape)).to(image.dtype)
    # vmap supports no memory format but the default.
    if image.ndim == 4 and image.shape[1] > 1 and image.stride(1) == 1 and not is_transformed():
        return result.contiguous(memory_format=torch.channels_last)
    return result


def _has_channels_last(channels: int, height: int, width: int) -> bool:
    if is_free(channels, height, width):
        return False
    return channels > 2 * MOST_COLOURS and height > 2 * MOST_COLOURS and width <= MOST_COLOURS


def as_mask(mask: Tensor | None, batch: Tensor) -> Tensor | None:
    """Check a mask, and return it as ``(B, 1 or C, H, W)``."""
    if mask is None:
        return None
    if not isinstance(mask, Tensor):
        raise TypeError(
            f"mask must be a tensor, False or 0 at missing pixels, got {type(mask).__name__}; "
            "convert it with torch.as_tensor(mask)"
        )
    if mask.dtype != torch.bool:
        if surely_any((mask != 0) & (mask != 1)):
            raise ValueError(
                "mask must hold only 0 at missing pixels and 1 elsewhere; convert it with "
                "mask > 0, or say how far to trust each pixel with a map of sigma"
            )
        mask = mask != 0
    return broadcastable(mask, batch, "mask").expand(batch.shape[0], -1, *batch.shape[2:])


def broadcastable(value: Tensor, batch: Tensor, name: str) -> Tensor:
    """Give ``value`` four axes, each of the batch's size or 1, on the batch's device."""
    shape = (1,) * (4 - value.ndim) + tuple(value.shape)
    if len(shape) > 4 or any(n != 1 and n != m for n, m in zip(shape, batch.shape, strict=True)):
        raise ValueError(
            f"{name} of shape {tuple(value.shape)} does not broadcast to the image's "
            f"(B, C, H, W) = {tuple(batch.shape)}"
        )
    return value.to(batch.device).reshape(shape)


def narrowed(name: str, value: Any, shape: Sequence[int], spans: dict[int, slice]) -> Any:
    """The part of a map or mask that belongs to these spans of an image's (negative) axes."""
    for axis, span in spans.items():
        if isinstance(value, Tensor) and value.ndim >= -axis and value.shape[axis] != 1:
            if value.shape[axis] != shape[axis]:
                raise ValueError(
                    f"{name} of shape {tuple(value.shape)} does not broadcast to {tuple(shape)}"
                )
            value = value.narrow(axis, span.start, span.stop - span.start)
    return value


def narrowed_shape(shape: Sequence[int], spans: dict[int, slice]) -> tuple[int, ...]:
    sizes = list(shape)
    for axis, span in spans.items():
        sizes[axis] = span.stop - span.start
    return tuple(sizes)


def as_tensor(value: Tensor | float, like: Tensor, name: str) -> Tensor:
    """A number or tensor, in the dtype and on the device of ``like``."""
    if isinstance(value, Tensor):
        return value.to(like.device, like.dtype)
    _require_number(value, name)
    return like.new_full((), float(value))


def _require_number(value: object, name: str) -> None:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(
            f"{name} must be a number or a tensor, got {type(value).__name__}; "
            f"convert an array with torch.as_tensor({name})"
        )


def require_level(level: Tensor | float, name: str) -> None:
    """Check a sigma or strength, unless it is a tensor."""
    if not isinstance(level, Tensor):
        _require_number(level, name)
        if not 0 <= level < math.inf:
            otherwise = _OR_NONE * (name == "sigma")
            raise ValueError(f"{name} must be finite and not negative{otherwise}, got {level}")


def as_sigma(
    sigma: Tensor | float, batch: Tensor, name: str = "sigma", *, check_finite: bool = True
) -> Tensor:
    """Check a noise level, and return its magnitude with four axes that broadcast to the batch."""
    require_level(sigma, name)
    if not isinstance(sigma, Tensor):
        return batch.new_full((1, 1, 1, 1), abs(float(sigma)))
    level = as_tensor(sigma, batch, name)

    def complain() -> None:
        otherwise = _OR_NONE * (name == "sigma")
        raise ValueError(f"{name} holds NaN or Inf; give finite values{otherwise}")

    if check_finite and can_assert_in_graph(level):
        assert_in_graph(~level.isfinite(), f"{name} holds NaN or Inf; give finite values")
    elif check_finite:
        check(~level.isfinite(), complain)
    if level.ndim == 1:
        if level.shape[0] != 1 and level.shape[0] != batch.shape[0]:
            raise ValueError(
                f"a 1-d {name} has one level for each image, got {len(level)} for {batch.shape[0]} "
                "image(s); for one level per channel, use shape (C, 1, 1)"
            )
        level = level.reshape(-1, 1, 1, 1)
    return broadcastable(level.abs(), batch, name)


def per_image(value: Tensor | float, batch: Tensor, name: str) -> Tensor:
    """One value for all images, or one for each, as ``(1,)`` or ``(B,)``."""
    values = as_tensor(value, batch, name)
    if values.numel() != 1 and (
        values.numel() != batch.shape[0] or values.shape[0] != batch.shape[0]
    ):
        raise ValueError(
            f"{name} must be one number, or one for each of the {batch.shape[0]} images, "
            f"got shape {tuple(values.shape)}"
        )
    return values.reshape(-1)


def require_finite(batch: Tensor, valid: Tensor | None = None, name: str = "image") -> None:
    """Refuse NaN and Inf, other than at pixels that ``valid`` marks as missing."""
    if can_assert_in_graph(batch):
        assert_in_graph(
            _find_non_finite(batch, valid),
            f"{name} holds NaN or Inf; mark them as missing with mask=torch.isfinite({name})",
        )
        return
    # One sum is far cheaper than a test of every pixel, and is finite only if they all are.
    check(~batch.detach().sum().isfinite(), lambda: _name_broken_pixels(batch, valid, name))


def _find_non_finite(batch: Tensor, valid: Tensor | None) -> Tensor:
    return ~batch.isfinite() if valid is None else ~batch.isfinite() & valid


def _name_broken_pixels(batch: Tensor, valid: Tensor | None, name: str) -> None:
    broken = unmapped(_find_non_finite(batch, valid))
    if broken.any():
        raise ValueError(
            f"{name} holds {int(broken.sum())} NaN or Inf value(s), the first at (B, C, H, W) = "
            f"{tuple(map(int, broken.nonzero()[0]))}; mark them as missing with "
            f"mask=torch.isfinite({name})"
        )


def as_spectrum(spectrum: Tensor, batch: Tensor) -> Tensor:
    """Check a noise spectrum, and return it as ``(1 or B, 1 or C, h, w)``."""
    if not isinstance(spectrum, Tensor) or spectrum.is_complex():
        raise TypeError("spectrum must be a real tensor of powers, such as estimate_spectrum gives")
    shape = (1,) * (4 - spectrum.ndim) + tuple(spectrum.shape)
    fits = all(n in (1, m) for n, m in zip(shape[:2], batch.shape[:2], strict=True))
    if not 2 <= spectrum.ndim <= 4 or 0 in shape or not fits:
        raise ValueError(
            f"spectrum must have shape (h, w), (C, h, w) or (B, C, h, w) with (B, C) = "
            f"{tuple(batch.shape[:2])}, got {tuple(spectrum.shape)}"
        )
    if surely_any(~spectrum.isfinite() | (spectrum < 0)):
        raise ValueError("spectrum holds a negative, NaN or Inf value; it must hold powers")
    return spectrum.to(batch.device, batch.dtype).reshape(shape)
