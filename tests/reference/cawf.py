"""CAWF as the paper writes it: one dense KM x KM system for each group, in NumPy."""

import itertools
import math

import numpy as np
from scipy.fft import dct
from scipy.stats import norm as normal

from tests.reference.calibration import calibrate_error


def patch_model(rho, psf, size):
    """R, P and C(rho), by summing over the PSF's taps (equations 16 to 24)."""
    psf = np.ones((1, 1)) if psf is None else psf / psf.sum()
    taps = np.argwhere(np.ones_like(psf)) - np.array(psf.shape) // 2
    pixels = np.argwhere(np.ones((size, size)))
    # f(x) = sum_u h(u) d(x - u)
    sources = pixels[:, None] - taps
    h = psf.ravel()
    cross = np.einsum("u,aub->ab", h, rho ** np.linalg.norm(sources[:, :, None] - pixels, axis=-1))
    gaps = np.linalg.norm(sources[:, :, None, None] - sources, axis=-1)
    observed = np.einsum("u,v,aubv->ab", h, h, rho**gaps)
    return observed, cross, observed[0, 0]


def dense_cawf(
    image, sigma, *, rho, alpha, d0, patch_size, search_size, num_patches, aggregate,
    stride=1, norm=2, psf=None, mask=None, taper=0, prefilter=0,
):  # fmt: skip
    """Restore (C, H, W), whose missing pixels are interpolated. Returns it and its error map.

    sigma, alpha and d0 are numbers or (H, W).
    """
    guide = image
    if prefilter:
        settings = {**locals(), "prefilter": 0}
        del settings["guide"]
        guide = image + prefilter * (dense_cawf(**settings)[0] - image)
    channels, height, width = image.shape
    size, radius, rim = patch_size, search_size // 2, (patch_size - stride) // 2
    pads = [(rim, size - stride - rim + -n % stride) for n in (height, width)]
    colours = dct(np.eye(channels), norm="ortho", axis=0)
    padded = np.pad(np.einsum("dc,chw->dhw", colours, image), [(0, 0), *pads], "symmetric")
    guide = np.pad(np.einsum("dc,chw->dhw", colours, guide), [(0, 0), *pads], "symmetric")
    variances = np.pad(np.broadcast_to(sigma**2, (height, width)), pads, "symmetric")
    seen = np.pad(np.ones((height, width), bool) if mask is None else mask, pads, "symmetric")
    observed, cross, blur_gain = patch_model(rho, psf, size)
    noise_alone = math.sqrt(2) * normal.expect(lambda z: abs(z) ** norm, epsabs=1e-13) ** (1 / norm)
    total, errors, count = np.zeros_like(padded), np.zeros_like(padded), np.zeros_like(padded[0])

    def patch(plane, at):
        return plane[..., at[0] : at[0] + size, at[1] : at[1] + size]

    def distance(a, b, within=padded):
        return np.mean(abs(patch(within, a) - patch(within, b)) ** norm) ** (1 / norm)

    last = [n - size for n in padded.shape[1:]]
    for own in itertools.product(*(range(0, n + 1, stride) for n in last)):
        window = (
            range(max(i - radius, 0), min(i + radius, n) + 1)
            for i, n in zip(own, last, strict=True)
        )
        group = sorted(
            itertools.product(*window), key=lambda at: (at != own, distance(own, at, guide))
        )
        group = group[:num_patches]
        noise = np.mean([patch(variances, at) for at in group])
        gaps = np.array([[distance(a, b) for a in group] for b in group])
        block = tuple(slice(start, start + stride) for start in own)
        decay, floor = (np.broadcast_to(v, (height, width))[block].mean() for v in (alpha, d0))
        similarity = np.exp(-np.maximum(gaps / (noise_alone * noise**0.5) - floor, 0) / decay)
        similarity += max(1e-3 - np.linalg.eigvalsh(similarity)[0], 0) * np.eye(num_patches)
        kept = np.ravel([patch(seen, at) for at in group])

        radii = np.hypot(*(np.indices((size, size)) - (size - 1) / 2)) / size
        used = np.tile(np.exp(-taper * radii**2), (num_patches, 1, 1))
        if not aggregate:
            used[:] = 0
            used[0, rim : rim + stride, rim : rim + stride] = 1
        for c in range(channels):
            pixels = np.ravel([patch(padded[c], at) for at in group])[kept]
            signal = max(pixels.var(ddof=1) - noise, 0.01 * noise) / blur_gain
            big_r = signal * np.kron(similarity, observed)[kept][:, kept] + noise * np.eye(
                kept.sum()
            )
            big_p = signal * np.kron(similarity, cross)[kept]
            weights = np.linalg.solve(big_r, big_p)
            weights /= np.maximum(weights.sum(0), 0.5 / (1 + noise / (signal * blur_gain)))
            estimates = pixels.mean() + (pixels - pixels.mean()) @ weights
            error = signal * similarity[0, 0] + (weights * (big_r @ weights - 2 * big_p)).sum(0)
            for m, at in enumerate(group):
                patch(total[c], at)[:] += used[m] * estimates.reshape(used.shape)[m]
                patch(errors[c], at)[:] += used[m] * error.reshape(used.shape)[m]
        for m, at in enumerate(group):
            patch(count, at)[:] += used[m]

    inside = np.s_[..., rim : rim + height, rim : rim + width]
    errors = errors[inside] / count[inside]
    if psf is None:
        single_patch = (1, 1) if aggregate else (1.07, 0.92)
        multi_patch = (0.94, 0.68) if aggregate else (0.95, 0.57)
        errors = calibrate_error(
            errors, sigma**2, *(multi_patch if num_patches > 1 else single_patch)
        )
    return (
        np.einsum("dc,dhw->chw", colours, total[inside] / count[inside]),
        np.einsum("dc,dhw->chw", colours**2, errors),
    )
