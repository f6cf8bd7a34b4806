"""Poisson-Gaussian noise through any denoiser of Gaussian noise."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from torchwiener.core.pooling import ImageParts, plane_means
from torchwiener.core.precision import full_precision
from torchwiener.core.shapes import as_batch, as_mask, as_tensor, broadcastable, require_finite
from torchwiener.core.tracing import surely_any
from torchwiener.filters.base.pooling import Arguments
from torchwiener.filters.convention import Pooled, Sigma, as_sigma, split_pooled, with_pooled
from torchwiener.filters.layer import Layer, Tiling, clip_radius, copy_with
from torchwiener.filters.ranges import NonNegative, Positive
from torchwiener.noise.model import Noise
from torchwiener.noise.resolved import GaussianNoise, ResolvedNoise
from torchwiener.noise.samples import safe_root
from torchwiener.noise.sensor import SensorNoise, estimate_sensor_noise
from torchwiener.noise.stabilisation import Stabiliser
from torchwiener.ops.borders import box_mean, fill_missing

__all__ = ["Anscombe", "anscombe"]


def anscombe(
    image: Tensor,
    sigma: Sigma = None,
    *,
    denoiser: Callable[..., Tensor],
    gain: Tensor | float | None = None,
    pedestal: Tensor | float = 0.0,
    mask: Tensor | None = None,
    strength: float = 1.0,
) -> Tensor:
    """Denoise through the Anscombe transform. `torchwiener.Anscombe` describes the arguments.

    ``strength`` scales the noise level that the denoiser is given.
    """
    _require_callable(denoiser)
    sigma, pooled = split_pooled(sigma)
    means, of_denoiser = (None, None) if pooled is None else pooled.statistics
    _refuse_estimate(sigma)
    exposure = _Exposure.of(Arguments(image, sigma, mask), denoiser, gain, pedestal, strength)
    with full_precision(image):
        transform, scale, shown = exposure.stabilised(*(means or plane_means(*exposure.maps())))

    options = {} if shown.mask is None else {"mask": shown.mask}
    denoiser = denoiser if of_denoiser is None else copy_with(denoiser, _pooled=of_denoiser)
    denoised = exposure.frames.fold(denoiser(shown.image, shown.sigma, **options))

    black = exposure.noise.pedestal
    with full_precision(image):
        light = transform.unbiased_inverse((denoised.to(black.dtype) - black) / scale)
    return (light + black).reshape(image.shape).to(image.dtype)


def _refuse_estimate(sigma: object) -> None:
    if isinstance(sigma, Noise):
        raise ValueError(
            "Anscombe fits its own noise model, so it has no use for estimate_noise's result; "
            "give the read noise as sigma, or None"
        )


@dataclass(frozen=True, kw_only=True)
class _SensorModel(GaussianNoise):
    """The read noise, and what else all tiles share."""

    settings: dict[str, Any]  # gain, pedestal and strength

    def layer_attributes(self) -> dict[str, Any]:
        return {"_for_tiles": self.settings}


@dataclass
class _Exposure:
    """An image as light above the pedestal, with its sensor's noise."""

    frames: "_Frames"
    light: Tensor
    valid: Tensor | None
    noise: SensorNoise
    strength: float

    @classmethod
    def of(
        cls, arguments: Arguments, denoiser: object, gain: Any, pedestal: Any, strength: float = 1.0
    ) -> "_Exposure":
        (image, sigma, mask), frames = arguments, _Frames(arguments.image, denoiser)
        batch, valid, noise = _estimate(frames, image, sigma, gain, pedestal, mask)
        light = batch - noise.pedestal
        light = light if valid is None else light.where(valid, 0)
        return cls(frames, light, valid, noise, strength)

    def maps(self) -> tuple[Tensor, Tensor]:
        """What `stabilised` needs the means of."""
        return self.light, self.noise.sigma.square()

    def stabilised(
        self, brightness: Tensor, shared: Tensor
    ) -> tuple[Stabiliser, Tensor, Arguments]:
        """The transform, its scale, and what the denoiser is shown."""
        (light, variance), noise, unfold = self.maps(), self.noise, self.frames.unfold
        # One curve for all pixels of a gain: a curve for each would print the sigma map on them.
        shared = shared.mean(1, keepdim=True) if noise.gain.shape[1] == 1 else shared
        shape = (light.shape[0], noise.gain.shape[1], 1, 1)
        transform = Stabiliser(noise.gain.expand(shape), shared.expand(shape))

        # Slope one at the mean brightness, for denoisers that have constants in grey levels.
        brightness = brightness.mean(1, keepdim=True).clamp_min(0)
        scale = (1 + transform.curvature * brightness).sqrt()
        image = scale * transform.forward(light) + noise.pedestal

        if variance.shape[2:] != (1, 1):
            brightness = box_mean(light, 3).clamp_min(0)
        shot = noise.gain * (brightness + 3 / 8 * noise.gain)
        level = safe_root((shot + variance) / (1 + transform.curvature * brightness)) * scale
        level = level * as_sigma(self.strength, light, "strength")
        mask = None if self.valid is None else unfold(self.valid)
        return transform, scale, Arguments(unfold(image), unfold(level), mask)


class Anscombe(Layer):
    """Lets any denoiser remove the Poisson-Gaussian noise of photon-counting and raw images.

    The model is ``y = pedestal + gain * Poisson(x / gain) + sigma * Normal(0, 1)``, so ``sigma``
    is the read noise alone. The generalised Anscombe transform,
    ``2 / gain * sqrt(gain * (y - pedestal) + 3 / 8 * gain**2 + sigma**2)``, makes the noise
    equally strong at every brightness. After denoising, the exact unbiased inverse maps the
    transform's expected value, summed numerically over both distributions, back to ``x``.

    Parameters
    ----------
    denoiser : nn.Module
        Called as ``denoiser(image, sigma)``, and with ``mask=`` if there is one.
    gain : float or Tensor, optional
        Image units for each count: one number, ``(B,)``, or ``(C, 1, 1)``. Learnable. If None it
        is estimated from each image, and is zero where the noise does not grow with brightness.
    pedestal : float or Tensor
        The value of a pixel that got no light. Needed only when ``sigma`` is given.

    References
    ----------
    M. Makitalo and A. Foi, "Optimal inversion of the generalized Anscombe transformation for
    Poisson-Gaussian noise", IEEE Trans. Image Processing 22, 2013.

    Examples
    --------
    >>> import torch, torchwiener as tw
    >>> clean = torch.linspace(1, 50, 96).expand(96, 96)
    >>> counts = torch.poisson(clean, torch.Generator().manual_seed(0))
    >>> restored = tw.Anscombe(tw.Lee())(counts)
    >>> bool((restored - clean).std() < 0.5 * (counts - clean).std())
    True
    """

    gain: Tensor | None
    pedestal: Tensor | float
    _for_tiles: dict[str, Any] | None = None  # `_SensorModel.settings`, in a copy

    def __init__(
        self,
        denoiser: nn.Module,
        gain: Tensor | float | None = None,
        *,
        pedestal: Tensor | float = 0.0,
    ) -> None:
        super().__init__()
        _require_callable(denoiser)
        self.denoiser: Any = denoiser
        if gain is None:
            self.gain = None
        else:
            self._learn("gain", gain, Positive())
        if isinstance(pedestal, Tensor):
            self._hold("pedestal", pedestal)
        else:
            self.pedestal = float(pedestal)

    @property
    def halo(self) -> int:
        return self.denoiser.halo + 1

    @property
    def tile_multiple(self) -> int:
        return self.denoiser.tile_multiple

    def estimate(
        self, image: Tensor, sigma: Sigma = None, *, mask: Tensor | None = None
    ) -> SensorNoise:
        """The ``(gain, sigma, pedestal)`` that `forward` would use, each with four axes."""
        frames = _Frames(image, self.denoiser)
        return _estimate(frames, image, sigma, self.gain, self.pedestal, mask)[2]

    def forward(self, image: Tensor, sigma: Sigma = None, *, mask: Tensor | None = None) -> Tensor:
        level = with_pooled(sigma, self._pooled)
        return anscombe(image, level, denoiser=self.denoiser, mask=mask, **self._settings())

    def _settings(self) -> dict[str, Any]:
        return self._for_tiles or {"gain": self.gain, "pedestal": self.pedestal}

    @property
    def _tiling(self) -> Tiling:
        return Tiling("optional")

    def _resolve_noise(self, whole: Arguments, strength: float = 1.0) -> ResolvedNoise:
        image, sigma, mask = whole
        gain, pedestal = self.gain, self.pedestal
        _refuse_estimate(sigma)
        if sigma is None or gain is None:
            gain, sigma, pedestal = self.estimate(image, sigma, mask=mask)
        settings = {"gain": gain, "pedestal": pedestal, "strength": strength}
        return _SensorModel(sigma, tuple(image.shape), settings=settings)

    def _pool(self, whole: ImageParts[Arguments]) -> Pooled:
        exposures = whole.map(lambda part: _Exposure.of(part, self.denoiser, **self._settings()))
        means = exposures.means(_Exposure.maps)
        shown = exposures.map(lambda each: each.stabilised(*means)[2])
        inner = self.denoiser._pool(shown) if isinstance(self.denoiser, Layer) else None
        return Pooled((means, inner))


def photon_noise_map(
    image: Tensor, sigma: Sigma, gain: float | None, mask: Tensor | None
) -> Tensor:
    """The noise at each pixel of a smooth image, with the gain and read noise given or found."""
    batch, valid, noise = _estimate(_Frames(image, None), image, sigma, gain, 0.0, mask)
    light = box_mean(batch if valid is None else fill_missing(batch, valid), 5) - noise.pedestal
    return safe_root(noise.gain * light.clamp_min(0) + noise.sigma.square())


class _Frames:
    """Folds a clip's frames into its channels, so that they share one estimate and one curve."""

    def __init__(self, image: Tensor, denoiser: object) -> None:
        axes = (5,) if clip_radius(denoiser) is None else (4, 5)
        is_clip = isinstance(image, Tensor) and image.ndim in axes
        self.sizes = tuple(image.shape[-4:-2]) if is_clip else None

    def fold(self, value: Any) -> Any:
        if self.sizes is None or not isinstance(value, Tensor) or value.ndim < 2:
            return value
        value = value.reshape((1,) * (5 - value.ndim) + tuple(value.shape))
        if value.shape[1:3] != (1, 1):
            value = value.expand(-1, *self.sizes, -1, -1)
        return value.flatten(1, 2)

    def unfold(self, value: Tensor) -> Tensor:
        if self.sizes is None:
            return value
        return value.unflatten(1, (1, 1) if value.shape[1] == 1 else self.sizes)


def _estimate(
    frames: _Frames,
    image: Tensor,
    sigma: Any,
    gain: Tensor | float | None,
    pedestal: Tensor | float,
    mask: Tensor | None,
) -> tuple[Tensor, Tensor | None, SensorNoise]:
    """Check the arguments, and estimate those that are None."""
    batch = as_batch(frames.fold(image))
    valid = as_mask(frames.fold(mask), batch)
    require_finite(batch, valid)
    if gain is not None:
        gain = _per_plane(frames.fold(gain), batch, "gain")
        NonNegative().require("gain", gain.flatten())
    level = None if sigma is None else as_sigma(frames.fold(sigma), batch)
    black = _per_plane(frames.fold(pedestal), batch, "pedestal")
    with full_precision(batch):
        return batch, valid, estimate_sensor_noise(batch, valid, gain, level, black)


def _per_plane(value: Tensor | float, batch: Tensor, name: str) -> Tensor:
    given = as_tensor(value, batch, name)
    planes = broadcastable(given.reshape(-1, 1, 1, 1) if given.ndim == 1 else given, batch, name)
    if planes.shape[2:] != (1, 1):
        raise ValueError(
            f"{name} must be one number, or one for each image (B,) or channel (C, 1, 1), "
            f"got shape {tuple(given.shape)}"
        )
    if surely_any(~planes.isfinite()):
        raise ValueError(f"{name} must be finite, got {given.tolist()}")
    return planes


def _require_callable(denoiser: object) -> None:
    if isinstance(denoiser, type) or not callable(denoiser):
        raise TypeError(f"denoiser must be a layer, such as torchwiener.CAWF(), got {denoiser!r}")
