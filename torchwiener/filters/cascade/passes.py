"""Take an image through a cascade's stages and refiners, to denoise it or to deblur it."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, cast

import torch
from torch import Tensor, nn

from torchwiener.core.checks import HostRead
from torchwiener.core.tracing import surely_any
from torchwiener.filters.base.blurred import prepare_blurred
from torchwiener.filters.cascade.inversion import Inversion, wraps_around
from torchwiener.filters.cascade.refiner import Features
from torchwiener.filters.cascade.stage import Layout, Stage, StageNoise
from torchwiener.filters.convention import Inputs, Sigma
from torchwiener.ops.recompute import checkpointed
from torchwiener.stats.blur import as_psf


class Cascade(Protocol):
    """What a pass reads of a `WienerCascade`."""

    solves: nn.ModuleList
    relays: nn.ModuleList
    features: int
    brightness_only: list[int]


class _Progress(NamedTuple):
    estimates: list[Tensor]  # the latest first, and those that a refiner has yet to read
    features: Features | None = None


def _advance(
    layer: Cascade,
    index: int,
    noisy: Tensor,
    so_far: _Progress | None,
    noise: StageNoise,
    backend: str,
    layout: Layout | None = None,
) -> _Progress:
    """Run one stage, and the refiner that follows each pair of stages."""
    estimates, features = so_far or _Progress([noisy])
    stage, pilot = layer.solves[index], estimates[0]
    if index in layer.brightness_only and noisy.shape[1] > 1:
        brightness = stage(noisy[:, :1], pilot[:, :1], noise.of_brightness(), backend, layout)
        estimate = torch.cat([brightness, pilot[:, 1:]], 1)
    else:
        estimate = stage(noisy, pilot, noise, backend, layout)
    if not layer.features:
        return _Progress([estimate])
    if index % 2 == 0:
        return _Progress([estimate, *estimates], features)
    estimate, features = layer.relays[index // 2](noisy, [estimate, *estimates], noise, features)
    return _Progress([estimate], features)


def denoise(
    layer: Cascade, backend: str, inputs: Inputs, weight_reads: Sequence[HostRead | None]
) -> Tensor:
    """Run all stages. ``weight_reads`` holds the result of `request_weights` for each."""
    components, noisy, variance = inputs.in_components()
    noise, so_far = StageNoise(variance, inputs.stabilised.spectrum), None
    for index, (stage, read) in enumerate(zip(layer.solves, weight_reads, strict=True)):
        layout = None
        if read is not None and noise.spectrum is None:
            planes = noisy[:, :1] if index in layer.brightness_only else noisy
            layout = cast(Stage, stage).get_cached_layout(read, planes)
        so_far = checkpointed(noisy, _advance, layer, index, noisy, so_far, noise, backend, layout)
        estimate = so_far.estimates[0]
        if inputs.valid is not None:
            repaired = torch.where(inputs.valid, inputs.image, components.merge(estimate))
            noisy = components.split(repaired)
    if torch.is_grad_enabled() and any(read is None for read in weight_reads):
        # DistributedDataParallel waits for every parameter's gradient, and these serve only blur.
        idle = torch.cat([cast(Stage, stage).inversion for stage in layer.solves])
        estimate = estimate + 0 * idle.sum().to(estimate)
    return inputs.finish(components.merge(estimate))


def deblur(
    layer: Cascade,
    image: Tensor,
    psf: Tensor,
    mask: Tensor | None,
    boundary: str,
    backend: str,
    assumed: Sigma,
) -> Tensor:
    inputs = prepare_blurred(image, assumed, psf, mask, spectral=True)
    components, observed, variance = inputs.in_components()
    noise = StageNoise(variance, inputs.stabilised.spectrum)
    valid = None if inputs.valid is None else inputs.valid.all(1, keepdim=True)
    psf = as_psf(psf, observed)

    def invert_and_denoise(inversion: Inversion, index: int, so_far: Any) -> _Progress:
        last = None if so_far is None else so_far.estimates[0]
        noisy, left = inversion.step(last, cast(Stage, layer.solves[index]).inversion)
        return _advance(layer, index, noisy, so_far, left, backend)

    def assuming(borders: str) -> Tensor:
        law, so_far = inputs.pooled, None
        inversion = checkpointed(observed, Inversion, observed, psf, noise, valid, borders, law)
        for index in range(len(layer.solves)):
            so_far = checkpointed(observed, invert_and_denoise, inversion, index, so_far)
        assert so_far is not None
        return inputs.finish(components.merge(so_far.estimates[0]), deblurred=True)

    if inputs.pooled is not None:  # no tile wraps around
        return assuming("extend")
    if boundary != "auto":
        return assuming(boundary)
    wraps = wraps_around(observed, psf, noise.total_variance())
    if not surely_any(wraps):
        return assuming("extend")
    if not surely_any(~wraps):
        return assuming("circular")
    return torch.where(wraps.reshape(-1, 1, 1, 1), assuming("circular"), assuming("extend"))
