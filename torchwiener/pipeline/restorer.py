"""The layer that the options chose, what it is given, and what it has found so far."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchwiener.filters.layer import layers_in, psf_of, takes_spectrum
from torchwiener.io import Picture
from torchwiener.io.mosaic import Pattern
from torchwiener.noise.estimate import estimate_noise
from torchwiener.noise.model import Noise
from torchwiener.noise.shots import Shots
from torchwiener.noise.summary import Summary, combine, summarise
from torchwiener.noise.volumes import VolumeNoise
from torchwiener.pipeline.deblurring import with_psf
from torchwiener.pipeline.devices import find_device
from torchwiener.pipeline.found_blur import FoundBlur, find_blur
from torchwiener.pipeline.masks import kept_pixels
from torchwiener.pipeline.methods import class_name, kind_to_find, make_layer
from torchwiener.pipeline.microscope_psf import Beads, Optics, microscope_psf
from torchwiener.pipeline.options import (
    DEFAULT_METHODS,
    LARGE_FRAME,
    LARGE_PHOTOGRAPH,
    Blur,
    MethodOptions,
)
from torchwiener.pipeline.storing import Storing


@dataclass(frozen=True)
class Restorer:
    layer: Any
    options: MethodOptions
    device: torch.device
    sigma: float | None = None  # in the file's units
    mask: Tensor | None = None
    data_range: float | None = None  # for floats that stand for a file of another type
    storing: Storing = field(default_factory=Storing)
    found: list[Summary] = field(default_factory=list)  # gains the noise of each page or frame
    blur_kind: str | None = None  # while the blur is still to be found
    blur: FoundBlur | None = None  # once it is
    psfs: list[Tensor] = field(default_factory=list)  # gains that of each picture
    remarks: list[str] = field(default_factory=list)  # gains the blur that was found, and advice
    shared_noise: Shots | VolumeNoise | None = None  # of the sequence or the volume at hand
    microscope: Optics | Beads | None = None  # what gives each picture its own PSF
    filtered: tuple[Tensor, list[Summary]] | None = None  # a small file's result, from its batch

    @classmethod
    def of(
        cls, options: MethodOptions, psf: Blur, sigma: float | None, *, one_plane: bool = False
    ) -> "Restorer":
        """Check the options, and build the layer on its device."""
        if sigma is not None and (isinstance(sigma, Noise) or math.prod(np.shape(sigma)) != 1):
            raise TypeError(
                f"sigma must be one number or None, got {type(sigma).__name__}; "
                "a layer takes a sigma for each channel, a map, or estimate_noise's result"
            )
        if sigma is not None and not 0 <= sigma < math.inf:
            raise ValueError(f"--sigma must be finite and not negative, got {sigma:g}")
        if options.tile_size is not None and options.tile_size < 1:
            raise ValueError(f"--tile-size must be positive, got {options.tile_size}")
        if options.strength is not None and not 0 <= options.strength < math.inf:
            raise ValueError(
                f"--strength must be finite and not negative, got {options.strength:g}"
            )
        device = find_device(options.device)
        if not one_plane and (microscope := microscope_psf(psf)):
            layer = make_layer(options, torch.ones(1, 1)).to(device)
            return cls(layer, options, device, sigma, microscope=microscope)
        kind = kind_to_find(options, psf)
        return cls(make_layer(options, psf).to(device), options, device, sigma, blur_kind=kind)

    def suited_to(self, picture: Picture) -> "Restorer":
        """With the blur that this picture shows, if none was given."""
        if self.blur_kind is None:
            return self
        blur = find_blur(self.blur_kind, picture, self.mask, self.device)
        self.remarks.append(blur.remark)
        return replace(self, layer=with_psf(self.layer, blur.psf), blur_kind=None, blur=blur)

    def for_video(self, frame: Picture) -> "Restorer":
        """With the method for such frames, unless the options chose another or there is a blur."""
        if not self._denoises_by_default:
            return self
        if math.prod(frame.pixels.shape[2:]) >= LARGE_FRAME:
            return self._quicker("large video")
        return self.with_default("video")

    def for_size(self, picture: Picture) -> "Restorer":
        """With a quicker method for a large photograph, unless the options chose one."""
        channels, height, width = picture.pixels.shape[1:]
        if channels != 3 or height * width < LARGE_PHOTOGRAPH or not self.options.leave_method_open:
            return self
        if psf_of(self.layer) is not None:
            return self._quicker("large blur")
        return self._quicker("large photograph") if self.sigma is None else self

    def _quicker(self, task: str) -> "Restorer":
        self.remarks.append(f"with {DEFAULT_METHODS[task]}, for its size")
        return self.with_default(task)

    def with_default(self, task: str) -> "Restorer":
        """With the method for this task, and the same blur."""
        method, storing, psf = DEFAULT_METHODS[task], self.storing, psf_of(self.layer)
        layer = make_layer(replace(self.options, method=method), psf).to(self.device)
        if storing.derivation:
            derivation = storing.derivation.replace(self.options.chosen(psf), method)
            storing = replace(storing, derivation=derivation)
        return replace(self, layer=layer, storing=storing)

    def findings(self) -> str:
        """The remarks and the noise so far, in words."""
        noise = str(combine(self.found)) if self.found else None
        method = self.options.remark_on_method(psf_of(self.layer))
        return "; ".join(filter(None, [method, *dict.fromkeys(self.remarks), noise]))

    def advice(self, picture: Picture) -> str | None:
        """For a stack whose pages are neighbours, the method that would use them."""
        if self._denoises_by_default:
            sizes = dict(zip(picture.stack_axes, picture.stack_shape, strict=False))
            for axis, pages, method in ("Z", "slices", "volume"), ("T", "frames", "video"):
                if sizes.get(axis, 1) > 1:
                    return (
                        f"{pages} filtered alone (--method cascade-{method} uses their neighbours)"
                    )
        return None

    @property
    def _denoises_by_default(self) -> bool:
        return self.options.leave_method_open and psf_of(self.layer) is None

    @property
    def is_temporal(self) -> bool:
        """Whether the layer filters a sequence of frames together."""
        return hasattr(self.layer, "stream") and psf_of(self.layer) is None

    @property
    def strength(self) -> float:
        return 1.0 if self.options.strength is None else self.options.strength

    @property
    def is_fitted_on_unit_range(self) -> bool:
        """A saved Anscombe layer has its gain in the units of fitting, where white is 1."""
        return class_name(self.layer) == "Anscombe" and not self.options.anscombe

    @property
    def reads_range(self) -> bool:
        """Whether the result depends on a picture's range of grey levels."""
        ranged = any(hasattr(layer, "data_range") for layer in layers_in(self.layer))
        return ranged or self.is_fitted_on_unit_range

    def mosaic_pattern(self, picture: Picture) -> Pattern | None:
        """That of a mosaic which this layer can denoise whole, as it takes correlated noise."""
        able = takes_spectrum(self.layer) and psf_of(self.layer) is None and not self.is_temporal
        return picture.metadata._pattern if able else None

    def kept_pixels(self, picture: Picture, page: int) -> np.ndarray | None:
        return kept_pixels(self.mask, picture, page, fill_nodata=self.storing.fill_nodata)

    def estimate(
        self, image: Tensor, valid: Tensor | None, whole: Shots | VolumeNoise | None
    ) -> Noise:
        noise = estimate_noise(image, mask=valid) if whole is None else whole.estimate(image, valid)
        self.found.extend(map(summarise, noise.unbind()))
        return noise
