"""Other libraries' methods. Each takes a sample, and returns the call that restores it.

Conversions happen before that call, so a peer is timed on the input that it likes best.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from typing import Any
from unittest import mock

import numpy as np
import torch
from skimage import restoration
from torch import Tensor, nn

import torchwiener as tw
from benchmarks.protocol import Sample, to_array
from torchwiener.ops.cosine import cosine_basis
from torchwiener.ops.fourier.spectra import resample_spectrum, whole_spectrum

Call = Callable[[], Tensor | np.ndarray]


@dataclass
class Frames:
    """The call of a peer that gives each thread a frame. Its time is that of one frame."""

    call: Call
    count: int

    def __call__(self) -> Tensor | np.ndarray:
        return self.call()


def _array_and_sigma(sample: Sample) -> tuple[np.ndarray, float]:
    """An unknown sigma comes from scikit-image's estimate."""
    pixels = to_array(sample.degraded)
    if sample.sigma is not None:
        return pixels, sample.sigma
    axis = _channel_axis(pixels)
    return pixels, restoration.estimate_sigma(pixels, average_sigmas=True, channel_axis=axis)


def _channel_axis(pixels: np.ndarray) -> int | None:
    return -1 if pixels.ndim == 3 else None


def _bm3d(sample: Sample, device: torch.device) -> Call:
    import bm3d

    pixels, sigma = _array_and_sigma(sample)
    pixels, sigma = pixels / 255, sigma / 255
    profile = bm3d.BM3DProfile()
    profile.num_threads = torch.get_num_threads()
    if sample.psf is None:
        denoise = bm3d.bm3d_rgb if pixels.ndim == 3 else bm3d.bm3d
        return lambda: 255 * denoise(pixels, sigma, profile)
    psf = sample.psf.numpy()
    return _with_trapz(
        lambda: 255 * bm3d.bm3d_deblurring(np.atleast_3d(pixels), sigma, psf, profile)
    )


def _with_trapz(call: Call) -> Call:
    """For coloured noise, bm3d 4.0.3 calls np.trapz, a name that NumPy 2.4 removed."""
    return mock.patch.object(np, "trapz", np.trapezoid, create=True)(call)


def _bm3d_with_spectrum(sample: Sample, device: torch.device) -> Call:
    """Given our estimate of each opponent component's spectrum; `bm3d` has none of its own."""
    import bm3d

    image = sample.degraded / 255
    channels, height, width = image.shape[1:]
    basis = cosine_basis(channels, image).numpy() / channels**0.5  # brightness stays in 0-1
    half = resample_spectrum(tw.estimate_spectrum(image), (height, width))
    psd = to_array(whole_spectrum(half, width)) * height * width / channels
    profile = bm3d.BM3DProfile()
    profile.num_threads = torch.get_num_threads()
    components = to_array(image) @ basis.T
    return _with_trapz(lambda: 255 * channels * bm3d.bm3d(components, psd, profile) @ basis)


def _avx2_bm3d(sample: Sample, device: torch.device, step: int, reach: int) -> Call:
    """vapoursynth-bm3dcpu, in two passes. It scores best when given 1.4 times the true sigma."""
    import vapoursynth

    core, (pixels, sigma) = vapoursynth.core, _array_and_sigma(sample)
    core.num_threads, pixels = torch.get_num_threads(), pixels / 255
    count, (height, width) = 1 if core.num_threads == 1 else 4 * core.num_threads, pixels.shape
    settings = {"sigma": 1.4 * sigma, "block_step": step, "bm_range": reach}

    def filled(n: int, f: Any) -> Any:
        frame = f.copy()
        np.copyto(np.asarray(frame[0]), pixels)
        return frame

    def denoise() -> np.ndarray:  # a new graph, or the frames would come from its cache
        blank = core.std.BlankClip(None, width, height, vapoursynth.GRAYS, count)
        noisy = core.std.ModifyFrame(blank, blank, filled)
        restored = core.bm3dcpu.BM3D(noisy, core.bm3dcpu.BM3D(noisy, **settings), **settings)
        frames = list(restored.frames())
        return 255 * np.asarray(frames[-1][0])

    return Frames(denoise, count)


def _deepinv_bm3d(sample: Sample, device: torch.device) -> Call:
    from deepinv.models import BM3D

    model = BM3D(use_legacy=False, device=device)
    image, sigma = sample.degraded.to(device) / 255, _array_and_sigma(sample)[1] / 255
    return lambda: 255 * model(image, sigma)


def dncnn_shape(channels: int) -> nn.Module:
    """17 convolutions of 64 channels. Untrained: only its time and memory mean anything."""
    layers: list[nn.Module] = [nn.Conv2d(channels, 64, 3, padding=1)]
    for width in [64] * 15 + [channels]:
        layers += [nn.ReLU(inplace=True), nn.Conv2d(64, width, 3, padding=1)]
    return nn.Sequential(*layers)


def _dncnn_shape(sample: Sample, device: torch.device) -> Call:
    network = dncnn_shape(sample.degraded.shape[1]).to(device)
    return partial(network, sample.degraded.to(device) / 255)


def _skimage_nlm(sample: Sample, device: torch.device) -> Call:
    pixels, sigma = _array_and_sigma(sample)
    return partial(
        restoration.denoise_nl_means,
        pixels,
        patch_size=5,
        patch_distance=6,
        h=0.6 * sigma,
        sigma=sigma,
        channel_axis=_channel_axis(pixels),
    )


def _skimage_wavelet(sample: Sample, device: torch.device) -> Call:
    pixels, sigma = _array_and_sigma(sample)
    return partial(
        restoration.denoise_wavelet,
        pixels,
        sigma,
        "sym8",
        wavelet_levels=3,
        convert2ycbcr=pixels.ndim == 3,
        channel_axis=_channel_axis(pixels),
    )


def _unsupervised_wiener(sample: Sample, device: torch.device) -> Call:
    assert sample.psf is not None
    pixels, psf = to_array(sample.degraded) / 255, sample.psf.numpy()
    return lambda: 255 * restoration.unsupervised_wiener(pixels, psf, clip=False, rng=0)[0]


def _opencv_nlm(sample: Sample, device: torch.device) -> Call:
    import cv2

    cv2.setNumThreads(torch.get_num_threads())
    pixels, sigma = _array_and_sigma(sample)
    pixels = pixels.round().clip(0, 255).astype(np.uint8)
    # On colour too: at its best strength, fastNlMeansDenoisingColored scores lower on McMaster.
    return partial(cv2.fastNlMeansDenoising, pixels, None, 0.95 * sigma, 7, 21)


def _scipy_wiener(sample: Sample, device: torch.device) -> Call:
    from scipy.signal import wiener

    pixels = to_array(sample.degraded).astype(np.float64)
    variance = None if sample.sigma is None else sample.sigma**2  # it has an estimate of its own
    return partial(wiener, pixels, (5, 5, 1)[: pixels.ndim], variance)


def _bind_bm3d_triton(sample: Sample, device: torch.device) -> Call:
    """bm3d-triton clips its input to 0-1, so the noisy image's range is mapped to that."""
    import bm3d_triton

    image, sigma = sample.degraded.to(device), _get_sigma(sample)
    offset = min(0.0, image.min().item())
    scale = max(255.0, image.max().item()) - offset
    scaled = (image - offset) / scale
    return lambda: bm3d_triton.denoise(scaled, sigma / scale) * scale + offset


def _bind_bm3d_cupy(sample: Sample, device: torch.device) -> Call:
    """CuPy reads the (H, W, C) tensor without a copy, and torch its result."""
    from bm3d_cupy import bm3d_gpu

    pixels = (sample.degraded.to(device)[0] / 255).permute(1, 2, 0).contiguous()
    sigma = _get_sigma(sample) / 255
    return lambda: 255 * torch.from_dlpack(bm3d_gpu(pixels, sigma)).permute(2, 0, 1)[None]


def _get_sigma(sample: Sample) -> float:
    return _array_and_sigma(sample)[1] if sample.sigma is None else sample.sigma


# The modules that each GPU peer imports.
GPU_PEERS = {"bm3d-triton": ("bm3d_triton",), "bm3d-cupy": ("bm3d_cupy", "cupy")}
PEERS: dict[str, Callable[[Sample, torch.device], Call]] = {
    "scipy-wiener": _scipy_wiener,
    "skimage-wavelet": _skimage_wavelet,
    "opencv-nlm": _opencv_nlm,
    "skimage-nlm": _skimage_nlm,
    "unsupervised-wiener": _unsupervised_wiener,
    "dncnn-shape": _dncnn_shape,
    "bm3d": _bm3d,
    "bm3d-spectrum": _bm3d_with_spectrum,
    "avx2-bm3d": partial(_avx2_bm3d, step=3, reach=16),
    "avx2-bm3d-step-4": partial(_avx2_bm3d, step=4, reach=9),
    "avx2-bm3d-step-8": partial(_avx2_bm3d, step=8, reach=9),
    "deepinv-bm3d": _deepinv_bm3d,
    "bm3d-triton": _bind_bm3d_triton,
    "bm3d-cupy": _bind_bm3d_cupy,
}


def find_missing_peers() -> dict[str, list[str]]:
    """Return the optional peers that are not installed, by the extra that provides them."""
    avx2_peers = [name for name in PEERS if name.startswith("avx2")]
    return {
        "bench-avx2": [] if find_spec("vapoursynth") else avx2_peers,
        "bench-gpu": [name for name in GPU_PEERS if not all(map(find_spec, GPU_PEERS[name]))],
    }
