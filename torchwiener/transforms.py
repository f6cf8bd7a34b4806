"""Restoration as a step of a torchvision ``transforms.v2`` pipeline."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
import PIL.Image
import torch
from torch import Tensor, nn
from torchvision import tv_tensors
from torchvision.transforms import v2

from torchwiener.filters.layer import Layer, clip_radius, psf_of
from torchwiener.learn.checkpoint import load
from torchwiener.pipeline.arrays import as_picture, like_image
from torchwiener.stats.blur import differs_by_channel
from torchwiener.tiling.tiled import restore

__all__ = ["Restore"]

_LABEL_MODES = ("1", "P")  # how segmentation masks are stored


def _is_picture(item: object) -> bool:
    if isinstance(item, PIL.Image.Image):
        return item.mode not in _LABEL_MODES
    if isinstance(item, tv_tensors.TVTensor):
        return isinstance(item, tv_tensors.Image | tv_tensors.Video)
    return (
        isinstance(item, Tensor) and item.ndim >= 2 and item.dtype not in (torch.bool, torch.long)
    )


def _is_image_array(item: object) -> bool:
    return isinstance(item, np.ndarray) and item.ndim >= 2 and item.dtype not in (bool, np.int64)


class Restore(v2.Transform):
    """Restore the images and videos of a sample, and leave its labels, masks and boxes alone.

    An image keeps its type, dtype and shape; integers are rounded and saturated. Of plain tensors,
    torchvision takes only the first as an image. In a sample without another image, the first
    NumPy array ``(H, W)`` or ``(..., H, W, C)`` is the image. Bool and int64 tensors and arrays,
    and palette and bilevel PIL images, count as labels. Put it before any resizing, which
    correlates the noise.

    Parameters
    ----------
    layer
        A layer, or what `torchwiener.load` takes: a file or a preset's name.
    sigma
        The noise level in the image's own units, such as 25 for ``uint8``. None estimates it for
        each image.

    Examples
    --------
    >>> import torch, torchwiener as tw
    >>> restore = tw.transforms.Restore(tw.Lee(), sigma=25)
    >>> image, label = restore(torch.full((3, 32, 32), 128, dtype=torch.uint8), 7)
    >>> image.dtype, label
    (torch.uint8, 7)
    """

    _transformed_types = (_is_picture,)

    def __init__(
        self,
        layer: nn.Module | str | os.PathLike[str] = "cascade-fast",
        sigma: Tensor | float | None = None,
    ) -> None:
        super().__init__()
        self.layer = layer if isinstance(layer, nn.Module) else load(layer)
        self.sigma: Tensor | float | None
        if isinstance(sigma, Tensor) and not isinstance(sigma, nn.Parameter):
            self.register_buffer("sigma", sigma)
        else:
            self.sigma = sigma

    def _needs_transform_list(self, flat_inputs: list[Any]) -> list[bool]:
        selected = super()._needs_transform_list(flat_inputs)
        if not any(selected):
            index = next((i for i, item in enumerate(flat_inputs) if _is_image_array(item)), None)
            if index is not None:
                selected[index] = True
        return selected

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        if isinstance(inpt, PIL.Image.Image | np.ndarray):
            return self._restore_pixels(inpt)
        if isinstance(inpt, tv_tensors.TVTensor):
            return tv_tensors.wrap(self._restore(inpt.as_subclass(Tensor)), like=inpt)
        return self._restore(inpt)

    def _restore(self, image: Tensor) -> Tensor:
        if image.is_floating_point():
            return self._filter(image, self.sigma)
        limits = torch.iinfo(image.dtype)
        exact = image.double() if limits.bits > 16 else image.float()
        sigma = None if self.sigma is None else self.sigma / limits.max
        restored = self._filter(exact / limits.max, sigma) * limits.max
        return restored.round().clamp(limits.min, limits.max).to(image.dtype)

    def _filter(self, image: Tensor, sigma: Tensor | float | None) -> Tensor:
        clips = clip_radius(self.layer) is not None
        batch = image.flatten(0, -5 if clips else -4) if image.ndim > 4 else image
        # A result tied to the layer's parameters could not leave a DataLoader worker.
        with torch.set_grad_enabled(torch.is_grad_enabled() and image.requires_grad):
            if isinstance(self.layer, Layer) and not differs_by_channel(psf_of(self.layer)):
                return restore(self.layer, batch, sigma).reshape(image.shape)
            return self.layer(batch, sigma).reshape(image.shape)

    def _restore_pixels(self, image: PIL.Image.Image | np.ndarray) -> Any:
        picture, axes = as_picture(image, None)
        pages = torch.from_numpy(picture.pixels.copy())
        restored = self._restore(pages).numpy()
        return like_image(replace(picture, pixels=restored), axes, image)
