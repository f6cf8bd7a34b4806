"""A fluorescence microscope's PSF, from its optics."""

import math
from collections.abc import Sequence
from numbers import Integral
from typing import NamedTuple

import torch
from torch import Tensor

from torchwiener.core.precision import full_precision
from torchwiener.core.shapes import as_tensor

Number = Tensor | float

_AIR, _WATER, _OIL = 1.0, 1.333, 1.515
_MOST_WATER_NA = 1.27
# Default sizes, in distances from the focus to the first dark point along the axis and across it.
_WIDEFIELD_REACH, _CONFOCAL_REACH, _PLANE_REACH = (7, 18), (3, 5), 8
_LARGEST_DEFAULT_SIZE = 1025
# A wider pixel contains the whole focal spot many times over, so its size is in the wrong unit.
_MAX_PIXEL_AIRY_RADII = 32
# Bounds on the memory and the time of the pupil integral: values in a table, and Bessel terms.
_MAX_TABLE_SIZE, _MAX_BESSEL_TERMS = 3 * 10**7, 2 * 10**9


def widefield(
    na: Number,
    wavelength: Number,
    spacing: Sequence[float],
    *,
    immersion_index: Number | None = None,
    sample_index: Number | None = None,
    depth: Number = 0.0,
    size: Sequence[int] | None = None,
) -> Tensor:
    """The PSF of a widefield fluorescence microscope. All lengths are in microns.

    It is the vectorial model of Richards and Wolf (1959) for unpolarised light, with the spherical
    aberration of a sample whose index is not the immersion's (Gibson and Lanni, 1992), summed over
    each pixel's area. Its brightest plane is the middle one.

    Parameters
    ----------
    na : float or Tensor
        The objective's numerical aperture.
    wavelength : float or Tensor
        Of the emitted light, such as 0.52.
    spacing : (z, y, x) or (y, x)
        The size of a voxel in the sample. With two numbers, the result is the focal plane.
    immersion_index : float or Tensor, optional
        By default air's below an aperture of 1, water's up to 1.27, and oil's above that.
    sample_index : float or Tensor, optional
        The mounting medium's; by default the immersion's.
    depth : float or Tensor
        Of the specimen, from the cover slip. Later planes are focused deeper.
    size : sequence of int, optional
        In voxels. The cone of light never ends; the default holds seven depths of field each way.

    Examples
    --------
    >>> import torchwiener as tw
    >>> tw.psf.widefield(na=1.4, wavelength=0.52, spacing=(0.2, 0.065, 0.065)).shape
    torch.Size([41, 127, 127])
    """
    like = _like(na, wavelength, immersion_index, sample_index, depth)
    lens = _Lens.of(na, immersion_index, sample_index, depth)
    light = _wavelength("wavelength", wavelength)
    grid = _Grid.of(lens, light, spacing, size, _WIDEFIELD_REACH)
    with full_precision(grid.radii):
        planes = grid.planes + lens.focus(light)
        return grid.sampled(lens.intensity(light, planes, grid.radii)).to(like)


def confocal(
    na: Number,
    wavelength: Number,
    spacing: Sequence[float],
    *,
    excitation: Number | None = None,
    pinhole: Number = 1.0,
    immersion_index: Number | None = None,
    sample_index: Number | None = None,
    depth: Number = 0.0,
    size: Sequence[int] | None = None,
) -> Tensor:
    """The PSF of a confocal microscope: the laser's focus, times what the pinhole lets through.

    The other arguments are those of `widefield`.

    Parameters
    ----------
    excitation : float or Tensor, optional
        The laser's wavelength in microns; by default 0.94 of the emitted light's.
    pinhole : float or Tensor
        Its diameter in Airy units, each ``1.22 * wavelength / na`` in the sample.

    Examples
    --------
    >>> import torchwiener as tw
    >>> tw.psf.confocal(1.4, 0.52, (0.15, 0.05, 0.05), excitation=0.488).shape
    torch.Size([25, 47, 47])
    """
    like = _like(na, wavelength, excitation, pinhole, immersion_index, sample_index, depth)
    lens = _Lens.of(na, immersion_index, sample_index, depth)
    light = _wavelength("wavelength", wavelength)
    laser = 0.94 * light if excitation is None else _wavelength("excitation", excitation)
    hole = _within("pinhole", pinhole, 0.01, 20, "in Airy units") * 0.61 * light / lens.na
    grid = _Grid.of(lens, light, spacing, size, _CONFOCAL_REACH)
    with full_precision(grid.radii):
        planes, step = grid.planes + lens.focus(light), float(grid.radii[1])
        rings = (torch.arange(len(grid.radii) + math.ceil(hole.item() / step)) + 0.5) * step
        rings = rings.double()
        passed = _share_in_disk(rings[:, None], grid.radii, hole, step) * rings[:, None]
        detected = lens.intensity(light, planes, rings) @ passed
        return grid.sampled(lens.intensity(laser, planes, grid.radii) * detected).to(like)


class _Lens(NamedTuple):
    na: Tensor
    immersion: Tensor
    sample: Tensor
    depth: Tensor

    @classmethod
    def of(
        cls, na: Number, immersion: Number | None, sample: Number | None, depth: Number
    ) -> "_Lens":
        aperture = _within("na", na, 0.01, 2, "a numerical aperture")
        if immersion is None:
            immersion = _AIR if aperture < 1 else _WATER if aperture <= _MOST_WATER_NA else _OIL
        outer = _within("immersion_index", immersion, 1, 2.5, "a refractive index")
        if aperture >= outer:
            raise ValueError(f"na must be below immersion_index, got {na} and {immersion}")
        inner = outer
        if sample is not None:
            inner = _within("sample_index", sample, 1, 2.5, "a refractive index")
        # Rays beyond the critical angle do not leave the sample.
        aperture = torch.minimum(aperture, inner)
        return cls(aperture, outer, inner, _within("depth", depth, 0, 1000, "in microns"))

    def depth_of_field(self, wavelength: Tensor) -> float:
        """From the focus to the first dark point on the axis."""
        return (wavelength / (self.immersion - (self.immersion**2 - self.na**2).sqrt())).item()

    @torch.no_grad()
    def focus(self, wavelength: Tensor) -> Tensor:
        """How far the objective moves from the cover slip's focus to the brightest plane."""
        paraxial = (self.depth * self.immersion / self.sample).item()
        if self.depth == 0 or self.immersion == self.sample:
            return self.depth.new_tensor(paraxial)
        planes = torch.arange(paraxial / 3, 2 * paraxial, self.depth_of_field(wavelength) / 40)
        return planes[self.intensity(wavelength, planes.double(), planes.new_zeros(1)).argmax()]

    def intensity(self, wavelength: Tensor, planes: Tensor, radii: Tensor) -> Tensor:
        """``(planes, radii)``: the integrals over the pupil's rings, by the midpoint rule."""
        wavenumber = 2 * math.pi / wavelength
        across = (wavenumber * self.na).item() * float(radii.max())
        along = (wavenumber * self.na).item() * float((planes - self.depth).abs().max())
        count = 64 + math.ceil(across + along)
        table_size = count * max(len(planes), len(radii))
        if table_size > _MAX_TABLE_SIZE or count * len(radii) * across / 3 > _MAX_BESSEL_TERMS:
            raise ValueError(
                f"the PSF is too large to compute, with {len(planes)} planes, radius "
                f"{float(radii.max()):.4g} and depth={self.depth.item():g}; "
                "spacing and depth must be in microns, not nanometres"
            )
        widest = (self.na / self.immersion).asin()
        angles = (torch.arange(count, dtype=torch.float64) + 0.5) / count * widest
        height, outer = self.immersion * angles.sin(), angles.cos()
        sine = height / self.sample
        inner = (1 - sine**2).sqrt()
        path = planes[:, None] * self.immersion * outer - self.depth * self.sample * inner
        pupil = torch.exp(1j * wavenumber * path) * outer.sqrt() * angles.sin()
        # Fresnel's transmission into the sample, for both polarisations.
        s = 2 * self.immersion * outer / (self.immersion * outer + self.sample * inner)
        p = 2 * self.immersion * outer / (self.sample * outer + self.immersion * inner)
        weights = s + p * inner, 2**0.5 * p * sine, s - p * inner
        bessels = _bessels(wavenumber * height[:, None] * radii, across)
        fields = [(pupil * w) @ j.to(pupil) for w, j in zip(weights, bessels, strict=True)]
        return torch.view_as_real(torch.stack(fields)).square().sum((0, -1))


class _Grid(NamedTuple):
    planes: Tensor  # from the focus
    radii: Tensor  # evenly spaced, from 0
    distances: Tensor  # (H, W, samples of a pixel), from the axis
    is_plane: bool

    @classmethod
    def of(
        cls,
        lens: _Lens,
        wavelength: Tensor,
        spacing: Sequence[float],
        size: Sequence[int] | None,
        reach: tuple[int, int],
    ) -> "_Grid":
        if not isinstance(spacing, Sequence) or len(spacing) not in (2, 3):
            raise ValueError(f"spacing must be (z, y, x) or (y, x) in microns, got {spacing!r}")
        steps = [float(_within("spacing", step, 1e-3, 100, "in microns")) for step in spacing]
        airy = (0.61 * wavelength / lens.na).item()
        if max(steps[-2:]) > _MAX_PIXEL_AIRY_RADII * airy:
            raise ValueError(
                f"spacing must be in microns, not nanometres: a pixel of {max(steps[-2:]):g} "
                f"exceeds {_MAX_PIXEL_AIRY_RADII} times the Airy radius of {airy:.3g}"
            )
        if len(steps) == 3 and steps[0] > _MAX_PIXEL_AIRY_RADII * lens.depth_of_field(wavelength):
            raise ValueError(
                f"spacing must be in microns, not nanometres: a z step of {steps[0]:g} exceeds "
                f"{_MAX_PIXEL_AIRY_RADII} times the depth of field"
            )
        if size is None:
            extents = [reach[0] * lens.depth_of_field(wavelength), *[reach[1] * airy] * 2]
            extents = extents if len(steps) == 3 else [min(_PLANE_REACH, reach[1]) * airy] * 2
            size = [2 * math.ceil(far / step) + 1 for far, step in zip(extents, steps, strict=True)]
            if max(size) > _LARGEST_DEFAULT_SIZE:
                raise ValueError(f"this PSF has {tuple(size)} voxels; if that is meant, give size=")
        fits = isinstance(size, Sequence) and len(size) == len(steps)
        if not fits or not all(isinstance(side, Integral) and side > 0 for side in size):
            raise ValueError(f"size must be {len(steps)} positive integers, got {size!r}")

        def offsets(axis: int, parts: int) -> Tensor:
            within = (torch.arange(parts, dtype=torch.float64) + 0.5) / parts - 0.5
            return (torch.arange(size[axis])[:, None] - size[axis] // 2 + within) * steps[axis]

        y, x = (offsets(axis, min(math.ceil(8 * steps[axis] / airy), 32)) for axis in (-2, -1))
        distances = torch.hypot(y[:, None, :, None], x[None, :, None, :]).flatten(2)
        step = 2.0 ** math.floor(math.log2(airy / 20))  # so small changes move no sample
        radii = torch.arange(int(distances.max() / step) + 2, dtype=torch.float64) * step
        planes = offsets(0, 1)[:, 0] if len(steps) == 3 else radii.new_zeros(1)
        return cls(planes, radii, distances, len(steps) == 2)

    def sampled(self, profiles: Tensor) -> Tensor:
        """Turn each plane's profile about the axis, and sum it over the pixels."""
        position = self.distances / self.radii[1]
        below, share = position.long(), position.frac()
        psf = torch.stack([each[below].lerp(each[below + 1], share).sum(-1) for each in profiles])
        return (psf[0] if self.is_plane else psf) / psf.sum()


def _bessels(x: Tensor, largest: float) -> Tensor:
    """J0, J1 and J2 by Bessel's integral, since torch's own have no derivative."""
    count = 12 + math.ceil(largest / 3)
    total = x.new_zeros(3, *x.shape)
    for angle in ((index + 0.5) * math.pi / (2 * count) for index in range(count)):
        even, odd = (x * math.sin(angle)).cos(), (x * math.sin(angle)).sin()
        total = total + torch.stack([even, odd * math.sin(angle), even * math.cos(2 * angle)])
    return total / count


def _share_in_disk(ring: Tensor, centre: Tensor, radius: Tensor, blur: float) -> Tensor:
    """How much of a circle about the axis lies in a disk off it, whose rim fades over ``blur``."""
    angles = (torch.arange(64, dtype=ring.dtype) + 0.5) * math.pi / 64
    apart = torch.hypot(
        ring[..., None] * angles.cos() - centre[:, None], ring[..., None] * angles.sin()
    )
    return ((radius - apart) / blur + 0.5).clamp(0, 1).mean(-1)


def _like(*arguments: object) -> Tensor:
    tensors = (a for a in arguments if isinstance(a, Tensor) and a.is_floating_point())
    return next(tensors, torch.empty(0))


def _wavelength(name: str, value: Number) -> Tensor:
    return _within(name, value, 0.1, 5, "in microns, such as 0.52")


def _within(name: str, value: Number, low: float, high: float, meaning: str) -> Tensor:
    number = as_tensor(value, torch.empty(0, dtype=torch.float64), name)
    if number.numel() != 1 or not low <= number <= high:
        raise ValueError(f"{name} must be one number from {low} to {high}, {meaning}, got {value}")
    return number.reshape(())
