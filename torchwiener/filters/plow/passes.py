"""PLOW's one or two passes over an image, and what its tiles share of them."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchwiener.core.pooling import ImageParts
from torchwiener.core.shapes import per_image
from torchwiener.core.tracing import maybe_any
from torchwiener.filters.convention import Inputs
from torchwiener.filters.plow.gradient_noise import gradient_noise, pooled_gradient_noise
from torchwiener.filters.plow.single_pass import ClusterModel, Guide, Pass, fit_clusters
from torchwiener.ops.patches.grid import PatchGrid
from torchwiener.stats.clusters import patch_means
from torchwiener.stats.colour import Components

_TWO_PASSES = 9.999  # grey levels of noise: 10, however it was rounded


class PassModels(NamedTuple):
    """Of a whole image. Whatever is None, a pass finds in what it is shown."""

    first: ClusterModel | None = None
    pilot_noise: Tensor | None = None
    second: ClusterModel | None = None
    inferred_range: Tensor | None = None


@dataclass
class Passes:
    components: Components
    noisy: Tensor  # in those components
    one_pass: Pass
    first_guide: Guide
    twice: Tensor  # for each image, or each pixel of a noise map

    @classmethod
    def of(
        cls,
        inputs: Inputs,
        grey_level: Tensor,
        *,
        smoothing: Tensor | float,
        prefilter_factor: Tensor | float,
        threshold: float,
        patch_size: int,
        search_size: int,
        num_patches: int,
        num_clusters: int,
        stride: int,
        prefilter: bool | None,
        backend: str,
        with_error: bool = False,
    ) -> "Passes":
        height, width = inputs.image.shape[2:]
        grid = PatchGrid(height, width, patch_size, stride, search_size, num_patches)
        components, noisy, variance = inputs.in_components()
        noise = patch_means(variance, noisy, grid)
        level = expand_to_planes(grey_level, noisy, "data_range")
        smoothing = expand_to_planes(smoothing, noisy, "smoothing")
        one_pass = Pass(grid, num_clusters, noise, level, smoothing, threshold, backend, with_error)

        twice = _takes_two_passes(inputs, grey_level, prefilter)
        prefilters = patch_means(twice.to(noisy.dtype), noisy, grid) > 0.5
        factor = expand_to_planes(prefilter_factor, noisy, "prefilter_factor").where(prefilters, 1)
        return cls(components, noisy, one_pass, Guide(noisy, factor * noise, prefilters), twice)

    def run(self, models: PassModels, may_prefilter: bool) -> Tensor:
        """As `Pass` returns it."""
        # Reading `twice` synchronises with the device, which is cheapest before any work is queued.
        has_second_pass = may_prefilter and maybe_any(self.twice)
        result = self.one_pass(self.noisy, self.first_guide, models.first)
        if has_second_pass:
            guide = as_guide(result[0], models.pilot_noise)
            result = self.one_pass(self.noisy, guide, models.second).where(self.twice, result)
        return result


def as_guide(pilot: Tensor, noise: Tensor | None = None) -> Guide:
    noise = gradient_noise(pilot) if noise is None else noise
    return Guide(pilot, noise.square().view(-1, 1, 1))


def fit_to_parts(whole: ImageParts[Passes]) -> PassModels:
    whole = whole.kept()
    first = fit_clusters(whole.map(lambda each: (each.one_pass, each.first_guide)))
    again = whole.kept(lambda each: each.twice.any())
    if not again.parts:
        return PassModels(first)

    def with_pilot(each: Passes) -> tuple[Pass, Tensor]:
        return each.one_pass, each.one_pass(each.noisy, each.first_guide, first)[0]

    pilots = again.map(with_pilot).kept()
    noise = pooled_gradient_noise(pilots.map(lambda pair: pair[1]))
    return PassModels(
        first, noise, fit_clusters(pilots.map(lambda pair: (pair[0], as_guide(pair[1], noise))))
    )


def expand_to_planes(value: Tensor | float, batch: Tensor, name: str) -> Tensor:
    return per_image(value, batch, name).unsqueeze(1).expand(batch.shape[:2]).reshape(-1, 1, 1)


def _takes_two_passes(inputs: Inputs, grey_level: Tensor, prefilter: bool | None) -> Tensor:
    if prefilter is not None:
        return torch.full_like(inputs.unit, prefilter, dtype=torch.bool)
    return inputs.sigma.square().mean(1, keepdim=True).sqrt() >= _TWO_PASSES * grey_level
