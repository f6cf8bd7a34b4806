"""The cascade as a function and as a layer."""

import math
from collections.abc import Sequence
from functools import partial
from typing import cast

import torch
from torch import Tensor, nn

from torchwiener import presets
from torchwiener.core.pooling import ImageParts
from torchwiener.core.precision import full_precision
from torchwiener.core.shapes import as_batch
from torchwiener.filters.base.blurred import prepare_blurred
from torchwiener.filters.base.channel_psfs import with_channel_psfs
from torchwiener.filters.base.guard import require_convergence, retry_on_divergence
from torchwiener.filters.base.pooling import Arguments
from torchwiener.filters.base.serialization import read_layer
from torchwiener.filters.cascade import passes
from torchwiener.filters.cascade.equivariant import TURNS
from torchwiener.filters.cascade.frozen import frozen_preset
from torchwiener.filters.cascade.refiner import Refiner
from torchwiener.filters.cascade.stage import Stage, StageNoise, request_weights
from torchwiener.filters.convention import (
    Pooled,
    Sigma,
    prepare,
    require_count,
    require_grouping,
    split_pooled,
    with_pooled,
)
from torchwiener.filters.layer import CIRCULAR, Layer, Tiling
from torchwiener.noise.blurred import BlurNoise
from torchwiener.noise.model import Noise
from torchwiener.noise.resolve import NoiseModel, resolve_noise
from torchwiener.ops.cascade_stage.reference import MOST_PATCH_SIZE
from torchwiener.ops.dispatch import require_backend
from torchwiener.stats.blur import as_psf
from torchwiener.stats.observation import pooled_law

_PRESETS = ("photo", "instant", "fast", "balanced", "best", "large")


@with_channel_psfs
def wiener_cascade(
    image: Tensor,
    sigma: Sigma = None,
    *,
    mask: Tensor | None = None,
    psf: Tensor | None = None,
    spectrum: Tensor | None = None,
    strength: Tensor | float = 1.0,
    boundary: str = "auto",
    weights: "str | WienerCascade" = "best",
    backend: str = "auto",
) -> Tensor:
    """Denoise or deblur by a cascade of collaborative Wiener solves.

    Each stage groups similar patches of the last estimate, measures CAWF's Kronecker covariance
    on them, lets a small network correct it, and filters the noisy image with it.

    Parameters
    ----------
    image : Tensor
        ``(B, C, H, W)``, ``(C, H, W)`` or ``(H, W)``, floating point, on any scale.
    sigma : float or Tensor, optional
        Noise standard deviation, in the image's units: a number, ``(B,)``, or a map. With
        neither this nor ``spectrum``, `torchwiener.estimate_noise` finds the noise; photon noise
        is then stabilised, hot pixels are repaired, and coarse blotches and the bias of clipping
        and of a tone curve are removed. With a ``psf``, the noise is raised by what the image
        holds and the blur could not have passed.
        What `estimate_noise` returns may be given here, to the same effect.
    mask : Tensor, optional
        False at dead or missing pixels, which are estimated.
    psf : Tensor, optional
        The blur: ``(h, w)``, ``(B, h, w)``, or ``(1 or B, C, h, w)`` for each channel.
    spectrum : Tensor, optional
        The noise's power on an unshifted FFT grid of any size, with the variance as its mean:
        ``(h, w)``, or ``(C, h, w)`` or ``(B, C, h, w)`` for the colour components, as
        `torchwiener.estimate_spectrum` returns it. Beside a ``sigma``, only its shape counts.
    strength : float or Tensor
        Scales the noise, found or given: over 1 smooths more, and 0 denoises nothing. One
        number, ``(B,)``, or a map.
    boundary : {"auto", "extend", "circular"}
        What the blur saw past the frame: more of the scene, or the image's opposite side, as
        in many simulations. "auto" tells them apart by the borders; when compiled, it extends.
    weights : {"best", "large", "balanced", "fast", "instant", "photo"} or WienerCascade
        A shipped preset, or the layer whose weights to use.
    backend : {"auto", "portable", "fused", "triton"}
        "auto" runs the fused kernels on a CPU, Triton's on CUDA, and plain PyTorch elsewhere.

    Examples
    --------
    >>> import torch, torchwiener as tw
    >>> noisy = 0.5 + 0.1 * torch.randn(32, 32)
    >>> bool(tw.functional.wiener_cascade(noisy, 0.1, weights="fast").std() < 0.02)
    True
    """
    _require_boundary(boundary)
    batch = as_batch(image)
    layer = frozen_preset(WienerCascade, weights, batch) if isinstance(weights, str) else weights
    given, pooled = split_pooled(sigma)
    if batch.shape[0] == 0:
        given, spectrum, psf, strength = 1.0, None, None, 1.0
    model: NoiseModel = "full" if psf is None else "blur"
    noise = resolve_noise(image, given, mask, model, strength=strength, spectrum=spectrum, psf=psf)
    with full_precision(batch):
        if psf is None:
            reads = [request_weights(stage, batch) for stage in layer.solves]
            inputs = prepare(image, noise, mask, model, backend=backend, reads=reads)
            return passes.denoise(layer, backend, inputs, reads)
        deblur = partial(passes.deblur, layer, image, psf, mask, boundary, backend)
        if isinstance(given, Noise) or (given is None and spectrum is None):
            estimate = cast(BlurNoise, noise)
            return retry_on_divergence(lambda each: [deblur(each)], image, estimate, psf, mask)[0]
        return require_convergence(deblur(with_pooled(noise, pooled)), image, psf, mask)


def _require_boundary(boundary: str) -> None:
    if boundary not in ("auto", "extend", "circular"):
        raise ValueError(f"boundary must be 'auto', 'extend' or 'circular', got {boundary!r}")


def _require_features(features: int, stages: int) -> None:
    require_count("features", features, least=0)
    if features % TURNS:
        raise ValueError(f"features must be a multiple of {TURNS}, got {features}")
    if features and stages < 2:
        raise ValueError("features are carried from pairs of stages, so they need two or more")


def _checked_brightness_only(chosen: Sequence[int], stages: int) -> list[int]:
    whole = isinstance(chosen, Sequence) and all(type(index) is int for index in chosen)
    if not whole or any(index not in range(stages) for index in chosen):
        raise ValueError(f"brightness_only must list stages from 0 to {stages - 1}, got {chosen!r}")
    if len(set(chosen)) == stages:
        raise ValueError("brightness_only lists every stage, so colour would not be denoised")
    return list(chosen)


class WienerCascade(Layer):
    """A cascade of learned collaborative Wiener solves. Start from `pretrained`.

    The constructor gives untrained weights, for `torchwiener.fit`. See
    `torchwiener.functional.wiener_cascade` for the arguments of a call.

    Parameters
    ----------
    stages : sequence of (patch_size, search_size, num_patches, stride)
    hidden, context : int
        Units in each stage's network: for each coefficient, and for a whole group.
    features : int
        If not 0, a small convolutional network follows every second stage. It corrects the
        estimate, and hands this many features of each pixel to the next. A multiple of 4.
    brightness_only : sequence of int
        The stages, counted from 0, that leave the colour differences as they are, to save time.
    psf : Tensor, optional
        The blur to undo; learned if it is an ``nn.Parameter``.
    boundary : {"auto", "extend", "circular"}
    backend : {"auto", "portable", "fused", "triton"}

    Examples
    --------
    >>> import torch, torchwiener as tw
    >>> tw.WienerCascade.pretrained("fast")(torch.rand(3, 24, 24), 0.1).shape
    torch.Size([3, 24, 24])
    """

    psf: Tensor | None

    def __init__(
        self,
        stages: Sequence[Sequence[int]] = ((7, 21, 16, 3), (7, 21, 16, 3)),
        *,
        hidden: int = 16,
        context: int = 12,
        features: int = 0,
        brightness_only: Sequence[int] = (),
        psf: Tensor | None = None,
        boundary: str = "auto",
        backend: str = "auto",
    ) -> None:
        super().__init__()
        require_backend(backend)
        _require_boundary(boundary)
        require_count("hidden", hidden)
        require_count("context", context)
        self.stages = checked_stages(stages, "WienerCascade")
        _require_features(features, len(self.stages))
        self.hidden, self.context, self.features = hidden, context, features
        self.brightness_only = _checked_brightness_only(brightness_only, len(self.stages))
        self.boundary, self.backend = boundary, backend
        generator = torch.Generator().manual_seed(0)
        self.solves = nn.ModuleList(
            Stage(sizes, hidden, context, index == 0, generator)
            for index, sizes in enumerate(self.stages)
        )
        if features:  # `relays` is their name in state dicts
            self.relays = nn.ModuleList(Refiner(features, generator) for _ in self.stages[1::2])
        self._hold("psf", psf)

    @classmethod
    def pretrained(
        cls,
        name: str = "best",
        psf: Tensor | None = None,
        *,
        boundary: str = "auto",
        backend: str = "auto",
    ) -> "WienerCascade":
        """A layer with shipped weights; with a ``psf``, it deblurs.

        From the quickest to the most exact, they are ``"instant"``, ``"fast"``, ``"balanced"``,
        ``"best"`` and ``"large"``. ``"photo"``, for large colour photographs, is quicker still.
        """
        if name not in _PRESETS:
            raise ValueError(f"the cascade's presets are {_PRESETS}, got {name!r}")
        layer = read_layer(
            presets.path(f"cascade-{name}"), psf=psf, boundary=boundary, backend=backend
        )
        assert isinstance(layer, WienerCascade)
        return layer

    @property
    def halo(self) -> int:
        # Each stage reaches further, but past the widest one's reach too weakly to be seen.
        reach = max(search + patch + stride for patch, search, _, stride in self.stages)
        return reach if self.psf is None else reach + max(self.psf.shape[-2:])

    @property
    def tile_multiple(self) -> int:
        return math.lcm(2 if self.features else 1, *(stride for *_, stride in self.stages))

    @property
    def _tiling(self) -> Tiling:
        if self.psf is None:
            return Tiling("full", side=900)
        reason = CIRCULAR if self.boundary == "circular" else None
        # A blur's wide halo is worth larger tiles.
        return Tiling("blur", side=900 if self.features else 1000, indivisible=reason)

    def forward(
        self,
        image: Tensor,
        sigma: Sigma = None,
        *,
        mask: Tensor | None = None,
        psf: Tensor | None = None,
        spectrum: Tensor | None = None,
        strength: Tensor | float = 1.0,
    ) -> Tensor:
        """Restore an image. A ``psf`` given here overrides the layer's."""
        blur = self.psf if psf is None else psf
        return wiener_cascade(
            image,
            with_pooled(sigma, self._pooled),
            mask=mask,
            psf=blur,
            spectrum=spectrum,
            strength=strength,
            boundary=self.boundary,
            weights=self,
            backend=self.backend,
        )

    def _pool(self, whole: ImageParts[Arguments]) -> Pooled | None:
        if (psf := self.psf) is None:
            return None

        def observed(part: Arguments) -> tuple[Tensor, Tensor]:
            inputs = prepare_blurred(part.image, part.sigma, psf, part.mask, spectral=True)
            _, image, variance = inputs.in_components()
            return image, StageNoise(variance, inputs.stabilised.spectrum).total_variance()

        return Pooled(pooled_law(whole.map(observed), as_psf(psf, as_batch(whole.first().image))))


def checked_stages(stages: Sequence[Sequence[int]], layer: str, *further: str) -> list[list[int]]:
    """Each stage has the four sizes of a grouping, and a count for each ``further`` name."""
    names = ["patch_size", "search_size", "num_patches", "stride", *further]
    sequences = isinstance(stages, Sequence) and all(isinstance(s, Sequence) for s in stages)
    if not sequences or not stages or any(len(sizes) != len(names) for sizes in stages):
        raise ValueError(
            f"stages must be one or more lists [{', '.join(names)}], "
            f"got {stages!r}; for shipped weights, use {layer}.pretrained(name)"
        )
    require_count("stages", len(stages))
    for sizes in stages:
        require_grouping(*sizes[:4])
        for name, count in zip(further, sizes[4:], strict=True):
            require_count(name, count)
        if sizes[0] > MOST_PATCH_SIZE:
            raise ValueError(f"a stage's patch_size is at most {MOST_PATCH_SIZE}, got {sizes[0]}")
    return [list(sizes) for sizes in stages]
