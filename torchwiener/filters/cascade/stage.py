"""One stage's weights, and its pass over an image."""

from typing import NamedTuple, cast

import torch
from torch import Tensor, nn

from torchwiener.core.cache import TensorCache
from torchwiener.core.checks import HostRead
from torchwiener.core.constants import constant
from torchwiener.core.precision import full_precision
from torchwiener.core.tracing import is_eager, may_differentiate
from torchwiener.noise.spectrum import coefficient_variances
from torchwiener.ops.cascade_stage import sum_patch_noise
from torchwiener.ops.cascade_stage.reference import (
    FEATURES,
    GROUP_OUTPUTS,
    HINTS,
    MEAN_SIGNAL,
    OUTPUTS,
    RIDGE,
    SIGNAL,
    SPARSITY,
    SUMMARISED,
    StageModel,
)
from torchwiener.ops.patch_matching import match_patches
from torchwiener.ops.patches.grid import PatchGrid
from torchwiener.ops.patches.groups import group_means
from torchwiener.ops.weight_spreading import compute_stage_estimate
from torchwiener.ops.weight_spreading.reference import crop_sums, subtract_noise

# A weight that varies with frequency is held on a grid of KNOTS x KNOTS, whatever the patch size.
KNOTS = 4
_LEAST_COEFFICIENT_NOISE = 1e-5  # of the mean over all coefficients and components
_LAYOUTS = TensorCache(64)
_PARAMETER_COUNT = 16  # a `Stage` with fewer holds a weight as a plain attribute


class StageNoise(NamedTuple):
    """The noise of a stage's input: ``variance * spectrum``."""

    variance: Tensor  # (B, 1 or C, 1 or H, 1 or W)
    spectrum: Tensor | None  # (B, 1 or C, h, w); None for white noise
    inverted: bool = False  # whether it comes out of an inverse filter

    def of_brightness(self) -> "StageNoise":
        spectrum = None if self.spectrum is None else self.spectrum[:, :1]
        return StageNoise(self.variance[:, :1], spectrum, self.inverted)

    def total_variance(self) -> Tensor:
        if self.spectrum is None:
            return self.variance
        return self.variance * self.spectrum.mean((2, 3), keepdim=True)


class Groups(NamedTuple):
    grid: PatchGrid
    matches: Tensor
    noisy: Tensor  # padded
    pilot: Tensor


class Layout(NamedTuple):
    """A stage's weights, laid out for each coefficient and for one kind of noise."""

    model_fields: dict[str, Tensor]  # those of `StageModel`, from `precision` on
    taper: Tensor  # (patch_size,)


class Stage(nn.Module):
    """Match on the pilot, solve every group, and take the aggregated noise from the image."""

    def __init__(
        self, sizes: list[int], hidden: int, context: int, first: bool, generator: torch.Generator
    ) -> None:
        super().__init__()
        self.patch_size, self.search_size, self.num_patches, self.stride = sizes

        def drawn(rows: int, columns: int, gain: float) -> nn.Parameter:
            values = torch.randn(rows, columns, generator=generator, device="cpu")
            return nn.Parameter((values * gain / columns**0.5).to(torch.get_default_device()))

        def zeros(*shape: int) -> nn.Parameter:
            return nn.Parameter(torch.zeros(shape))

        self.to_context = drawn(context, SUMMARISED * KNOTS**2, 0.7)
        self.to_hints = drawn(HINTS * KNOTS**2, context, 0.2)
        self.to_shifts = drawn(hidden, context, 0.2)
        self.to_group = zeros(GROUP_OUTPUTS, context)
        self.to_hidden = drawn(hidden, FEATURES, 1.0)
        self.to_output = drawn(OUTPUTS, hidden, 0.02)
        self.context_bias = zeros(context)
        self.hidden_bias = drawn(hidden, 1, 0.5)
        # Untrained, the outputs are those of a plain empirical Wiener filter.
        start = torch.zeros(OUTPUTS + GROUP_OUTPUTS)
        start[SIGNAL] = start[MEAN_SIGNAL] = -1.0 if first else -0.2
        start[SPARSITY], start[OUTPUTS + RIDGE] = -4.0, -1.5
        self.output_bias = nn.Parameter(start)
        self.by_frequency = zeros(hidden + OUTPUTS, KNOTS**2)
        self._add_conditions(hidden + OUTPUTS + context + GROUP_OUTPUTS)
        self.ranks, self.tilt = zeros(self.num_patches), zeros(1)
        self.taper = zeros((self.patch_size + 1) // 2)
        self.carry = zeros(2)

    def _add_conditions(self, biases: int) -> None:
        # These act on colour, correlated noise and blur, and are idle on grey, white noise.
        self.by_condition = nn.Parameter(torch.zeros(biases, len(Conditions._fields)))
        self.inversion = nn.Parameter(torch.zeros(3))

    def forward(
        self,
        noisy: Tensor,
        pilot: Tensor,
        noise: StageNoise,
        backend: str,
        layout: Layout | None = None,
    ) -> Tensor:
        """The next estimate, from ``(B, C, H, W)`` in standard units."""
        grid = self._grid(noisy)
        padded = grid.pad(pilot)
        matches = match_patches(padded, grid, backend=backend)
        if layout is None:
            layout = self._build_noise_layout(noise.spectrum, noise.inverted, noisy)
        groups = Groups(grid, matches, padded if pilot is noisy else grid.pad(noisy), padded)
        sums = _sum_noise(groups, noise.variance, layout, backend)
        carry = self.carry.to(noisy)
        return compute_stage_estimate(sums, layout.taper, carry, noisy, pilot, grid, backend)

    def get_cached_layout(self, weights: HostRead, noisy: Tensor) -> Layout:
        """Return the layout for white noise. ``weights`` is the result of `request_weights`."""

        def build_layout() -> Layout:
            with full_precision(noisy):
                fields, taper = self._build_noise_layout(None, False, noisy)
            # Copies: some fields are the parameters themselves, which may change.
            copies = {n: t.clone(memory_format=torch.contiguous_format) for n, t in fields.items()}
            return Layout(copies, taper)

        sizes = self.patch_size, self.to_shifts.shape, self.num_patches, noisy.shape[:2]
        return _LAYOUTS.get_or_compute((sizes, weights.get_values().tobytes()), noisy, build_layout)

    def _grid(self, image: Tensor, reach: int = 0) -> PatchGrid:
        sizes = self.patch_size, self.stride, self.search_size, self.num_patches
        return PatchGrid(image.shape[2], image.shape[3], *sizes, reach)

    def _solve(
        self, groups: Groups, variance: Tensor, spectrum: Tensor, biases: Tensor, backend: str
    ) -> tuple[Tensor, Tensor]:
        """At each pixel: the weighted sum of its patches' noise, and the sum of their weights."""
        layout = self._build_layout(1 / spectrum, biases, groups.noisy)
        return crop_sums(_sum_noise(groups, variance, layout, backend), layout.taper, groups.grid)

    def _carried(self, removed: Tensor, noisy: Tensor, pilot: Tensor) -> Tensor:
        """``noisy - removed``, drawn by learned shares towards the pilot and the noisy image."""
        return subtract_noise(removed, self.carry.to(noisy), noisy, pilot)

    def _build_noise_layout(self, spectrum: Tensor | None, inverted: bool, noisy: Tensor) -> Layout:
        if spectrum is None and not inverted and is_eager(noisy):
            precision, conditions = _build_white_conditions(noisy.shape[1], self.patch_size, noisy)
            precision = precision.expand(noisy.shape[0], -1, -1)
            conditions = conditions.expand(noisy.shape[0], -1, -1, -1)
        else:
            variances = coefficient_noise(spectrum, self.patch_size, noisy)
            precision = variances.reciprocal()
            conditions = torch.stack(Conditions.of(variances, inverted), 2)
        return self._build_layout(precision, self.by_condition.to(noisy) @ conditions, noisy)

    def _build_layout(self, precision: Tensor, conditioned: Tensor, noisy: Tensor) -> Layout:
        taper = torch.cat([self.taper, self.taper[: self.patch_size // 2].flip(0)]).to(noisy).exp()
        context, hidden = len(self.to_context), len(self.to_hidden)
        knots = _knot_weights(self.patch_size, noisy)
        by_coefficient, by_group = conditioned.split([hidden + OUTPUTS, context + GROUP_OUTPUTS], 2)
        by_coefficient = by_coefficient + self.by_frequency.to(noisy) @ knots
        # One split has a cheaper gradient than two slices.
        hidden_shift, output_shift = by_coefficient.split([hidden, OUTPUTS], 2)
        context_shift, group_shift = by_group.mean(-1).split([context, GROUP_OUTPUTS], 2)
        output_bias, group_bias = self.output_bias.to(noisy).split([OUTPUTS, GROUP_OUTPUTS])
        averaging = _build_knot_averages(self.patch_size, noisy)
        hints = knots.mT @ self.to_hints.to(noisy).unflatten(0, (HINTS, -1))
        summaries = self.to_context.to(noisy).unflatten(1, (SUMMARISED, -1)) @ averaging
        from_context = [hints.flatten(0, 1), self.to_shifts.to(noisy), self.to_group.to(noisy)]
        model_fields = {
            "precision": precision,
            "context_bias": context_shift + self.context_bias.to(noisy),
            "hidden_bias": hidden_shift + self.hidden_bias.to(noisy),
            "output_bias": output_shift + output_bias.unsqueeze(1),
            "group_bias": group_shift + group_bias,
            "to_context": summaries.flatten(1),
            "from_context": torch.cat(from_context),
            "to_hidden": self.to_hidden.to(noisy),
            "to_output": self.to_output.to(noisy),
            "ranks": self.ranks.to(noisy),
            "tilt": self.tilt.to(noisy),
            "window": torch.outer(taper, taper).flatten(),
        }
        return Layout(model_fields, taper)

    def extra_repr(self) -> str:
        names = "patch_size", "search_size", "num_patches", "stride"
        return ", ".join(f"{name}={getattr(self, name)}" for name in names)


def request_weights(stage: nn.Module, batch: Tensor) -> HostRead | None:
    """Return a pending read of a stage's weights, or None if its layout cannot be cached."""
    # Parametrisations, pruning, FSDP and DataParallel supply the weights in other ways.
    if not is_eager(batch) or type(stage) is not Stage or stage._forward_pre_hooks:
        return None
    weights = cast(list[Tensor], [*stage._parameters.values()])
    if len(weights) != _PARAMETER_COUNT or may_differentiate(*weights) or not is_eager(weights[0]):
        return None
    return HostRead(*weights)


def _sum_noise(groups: Groups, variance: Tensor, layout: Layout, backend: str) -> Tensor:
    grid, matches, noisy, pilot = groups
    noise = group_means(variance, matches, grid).expand(*noisy.shape[:2], -1)
    model = StageModel(noisy, pilot, noise, **layout.model_fields)
    return sum_patch_noise(model, matches, grid, backend)


@constant
def _build_white_conditions(channels: int, size: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return white noise's precision ``(1, C, K)``, and its `Conditions` ``(1, C, 8, K)``."""
    ones = like.new_ones(1, channels, size**2)
    return ones, torch.stack(Conditions.of(ones, inverted=False), 2)


@constant
def _build_knot_averages(size: int, like: Tensor) -> Tensor:
    knots = _knot_weights(size, like)
    return knots / knots.sum(1, keepdim=True).clamp_min(1)


@constant
def _knot_weights(size: int, like: Tensor) -> Tensor:
    """Bilinear weights ``(KNOTS ** 2, K)``, with the knots closer together at low frequencies."""
    place = torch.linspace(0, 1, size, dtype=like.dtype, device=like.device) ** 0.65 * (KNOTS - 1)
    along = (1 - (place - torch.arange(KNOTS, device=like.device).unsqueeze(1)).abs()).relu()
    return torch.kron(along, along)


def coefficient_noise(spectrum: Tensor | None, size: int, like: Tensor) -> Tensor:
    """``(B, C, K)``."""
    if spectrum is None:
        return like.new_ones(*like.shape[:2], size**2)
    variances = coefficient_variances(spectrum, size).expand(*like.shape[:2], -1)
    return variances + _LEAST_COEFFICIENT_NOISE * variances.mean((1, 2), keepdim=True)


class Colouring(NamedTuple):
    """What sets a coefficient's noise apart from grey, white noise. Each is ``(B, C, K)``."""

    chroma: Tensor  # 1 in a colour difference
    shape: Tensor  # its log variance, against the component's mean
    slope: Tensor  # that of the lowest frequency
    chroma_slope: Tensor

    @classmethod
    def of(cls, spectrum: Tensor, colours: int) -> "Colouring":
        """Every ``colours``-th component is a brightness."""
        shape = spectrum.log()
        shape = (shape - shape.mean(-1, keepdim=True)).asinh()
        slope = shape[..., :1].expand_as(shape)
        is_chroma = torch.arange(shape.shape[1], device=shape.device) % colours > 0
        chroma = is_chroma[:, None].to(shape).expand_as(shape)
        return cls(chroma, shape, slope, chroma * slope)


class Conditions(NamedTuple):
    """The columns of ``by_condition``, in their stored order. See `Colouring`."""

    chroma: Tensor
    noise_shape: Tensor
    noise_slope: Tensor
    noise_chroma_slope: Tensor
    # Noise out of an inverse filter has these in place of the three above.
    blur_shape: Tensor
    blur_slope: Tensor
    blur: Tensor
    blur_shape_squared: Tensor

    @classmethod
    def of(cls, spectrum: Tensor, inverted: bool) -> "Conditions":
        chroma, shape, slope, chroma_slope = Colouring.of(spectrum, spectrum.shape[1])
        zero = torch.zeros_like(shape)
        return cls(
            chroma=chroma,
            noise_shape=zero if inverted else shape,
            noise_slope=zero if inverted else slope,
            noise_chroma_slope=zero if inverted else chroma_slope,
            blur_shape=shape if inverted else zero,
            blur_slope=slope if inverted else zero,
            blur=torch.ones_like(shape) if inverted else zero,
            blur_shape_squared=shape.square() if inverted else zero,
        )
