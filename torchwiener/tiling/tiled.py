"""Restore a tensor a tile at a time."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchwiener.core.shapes import as_batch, require_level
from torchwiener.filters.base.guard import require_convergence, retry_on_divergence, suspend_checks
from torchwiener.filters.base.pooling import Arguments
from torchwiener.filters.convention import Sigma, require_count
from torchwiener.filters.layer import Layer, layers_in, psf_of
from torchwiener.filters.richardson_lucy import RichardsonLucy
from torchwiener.noise.blurred import BlurNoise
from torchwiener.noise.model import Noise
from torchwiener.noise.resolve import resolve_noise
from torchwiener.noise.resolved import ResolvedNoise
from torchwiener.stats.blur import differs_by_channel
from torchwiener.tiling.calls import Call
from torchwiener.tiling.canvas import Canvas
from torchwiener.tiling.depth import Progress, is_deep, window_by_window
from torchwiener.tiling.parts import intervals, parts_along
from torchwiener.tiling.spans import spans


def restore(
    layer: Layer,
    image: Tensor,
    sigma: Sigma = None,
    *,
    mask: Tensor | None = None,
    strength: float = 1.0,
    tile_size: int | None = None,
    progress: Progress | None = None,
) -> Tensor:
    """Compute ``layer(image, sigma, mask=mask)`` in tiles, so that its working memory is bounded.

    Each tile is read with ``layer.halo`` pixels of context, and fades into its neighbours over 16
    pixels. What a layer fits to a whole image, it fits once, for all tiles. For a window-based
    filter the result is the whole image's, to rounding. `SequenceCascade` also goes through a long
    clip or a deep volume in windows of frames, as its ``stream`` does.

    Parameters
    ----------
    layer : Layer
        Tiles go to its device and come back, so the image may stay in main memory.
    image, sigma, mask
        As for the layer. If ``sigma`` is None, the noise is estimated once, from the whole image.
        It may also be `torchwiener.estimate_noise`'s result, with which any denoiser treats the
        image as the blind cascade does.
    strength : float
        Scales the noise, found or given.
    tile_size : int, optional
        About the longest side of a tile, without its halo. By default 900 to 1600; less to deblur,
        for over three channels or frames, or for float64. `SpectralWiener` is never tiled.
    progress : callable, optional
        Called with the number of tiles done and their total, before the first and after each.

    Notes
    -----
    Gradients flow, but the graph then holds every tile: use ``torch.no_grad()`` to save memory.

    Examples
    --------
    >>> import torch, torchwiener as tw
    >>> layer, noisy = tw.Lee(), torch.rand(3, 100, 150)
    >>> tiled = tw.tiling.restore(layer, noisy, 0.1, tile_size=64)
    >>> torch.allclose(tiled, layer(noisy, 0.1), atol=1e-5)
    True
    """
    return _in_tiles(layer, False, image, sigma, mask, strength, tile_size, progress)[0]


def restore_with_error(
    layer: Layer,
    image: Tensor,
    sigma: Sigma = None,
    *,
    mask: Tensor | None = None,
    strength: float = 1.0,
    tile_size: int | None = None,
    progress: Progress | None = None,
) -> tuple[Tensor, Tensor]:
    """Like `restore`, for ``layer.with_error``: the result and its predicted squared error."""
    if not hasattr(layer, "with_error"):
        raise TypeError("this layer does not predict its error; CAWF, AWF and PLOW do")
    restored, error = _in_tiles(layer, True, image, sigma, mask, strength, tile_size, progress)
    return restored, error


def restore_over(layer: Layer, image: Tensor, sigma: Sigma, **how: Any) -> Tensor:
    """`restore`, free to write over ``image``, which then needs no second copy in memory."""
    # A deblurred result is checked against the image.
    return _in_tiles(layer, False, image, sigma, **how, overwrite=psf_of(layer) is None)[0]


def _in_tiles(
    layer: Any,
    with_error: bool,
    image: Tensor,
    sigma: Any,
    mask: Tensor | None,
    strength: float,
    tile_size: int | None,
    progress: Progress | None,
    overwrite: bool = False,
) -> Sequence[Tensor]:
    if not isinstance(image, Tensor) or not image.is_floating_point() or image.ndim < 2:
        as_batch(image)  # raises, with the line that converts
    require_level(strength, "strength")
    blur = psf_of(layer)
    if differs_by_channel(blur):
        raise ValueError(
            "a psf for each channel cannot work in tiles; restore one channel at a time, with "
            "a layer that holds its psf"
        )
    if isinstance(layer, RichardsonLucy):
        layer = layer._with_estimated_offset(image, mask)
    report = progress or (lambda done, total: None)
    if is_deep(layer, image):

        def restore_window(
            clip: Tensor, noise: Any, valid: Any, seen: Progress
        ) -> Sequence[Tensor]:
            return _in_tiles(layer, False, clip, noise, valid, 1.0, tile_size, seen)

        noise = layer._resolve_noise(Arguments(image, sigma, mask), strength)
        return [window_by_window(layer, restore_window, image, noise, mask, report)]
    tile_size = default_tile_size(layer, image) if tile_size is None else tile_size
    require_count("tile_size", tile_size)
    whole = image.numel() == 0 or max(image.shape[-2:]) <= tile_size
    if not whole:
        require_divisible(layer, tile_size)
    plain = not isinstance(sigma, Noise) and strength == 1 and layer._tiling.noise != "blur"
    if image.numel() == 0 or (whole and plain):  # the layer resolves it, on its own device
        resolved = resolve_noise(image, sigma, mask, "optional")
    else:
        resolved = layer._resolve_noise(Arguments(image, sigma, mask), strength)

    def run(noise: ResolvedNoise) -> Sequence[Tensor]:
        call = Call(layer, noise, with_error)
        if not whole:
            return _tile_by_tile(call, image, mask, tile_size, report, overwrite)
        report(0, 1)
        results = call(Arguments(image, noise, mask))
        report(1, 1)
        return results

    if blur is None or layer._tiling.non_negative:
        return run(resolved)
    if isinstance(resolved, BlurNoise):
        return retry_on_divergence(run, image, resolved, blur, mask)
    with suspend_checks("results"):
        restored, *errors = run(resolved)
    return [require_convergence(restored, image, blur, mask), *errors]


def _tile_by_tile(
    call: Call,
    image: Tensor,
    mask: Tensor | None,
    tile_size: int,
    report: Progress,
    overwrite: bool,
) -> list[Tensor]:
    layer = call.layer
    # What undoing the noise reads of a result near the tile's border need not be exact.
    # A dead pixel is filled from its neighbours.
    halo = max(layer.halo, call.noise.halo) + (mask is not None)
    axes = (spans(size, tile_size, halo, layer.tile_multiple) for size in image.shape[-2:])
    tiles = list(itertools.product(*axes))
    canvases = [Canvas(image if overwrite else image.new_empty(image.shape))]
    if call.with_error:
        canvases.append(Canvas(image.new_empty(image.shape)))
    report(0, len(tiles))
    parts = parts_along(*(intervals(layer, size, tile_size) for size in image.shape[-2:]))
    call = call.pooled_over(image, mask, parts)
    for done, (rows, columns) in enumerate(tiles, 1):
        tile = call.window(image, mask, rows.read, columns.read)
        for canvas, result in zip(canvases, call(tile), strict=True):
            canvas.add(result, rows, columns)
        report(done, len(tiles))
    return [canvas.finish() for canvas in canvases]


def require_divisible(layer: Layer, tile_size: int) -> None:
    if reason := _indivisible(layer):
        raise ValueError(f"{reason}, so it cannot work in tiles of {tile_size}")


def _indivisible(layer: Layer) -> str | None:
    return next(filter(None, (each._tiling.indivisible for each in layers_in(layer))), None)


def default_tile_size(layer: Layer, image: Tensor) -> int:
    if _indivisible(layer):
        return max(*image.shape[-2:], 1)
    pixel_bytes = max(math.prod(image.shape[:-2]) * max(image.element_size(), 4), 12)
    side = max(each._tiling.side for each in layers_in(layer))
    if any(psf_of(each) is not None for each in layers_in(layer)):
        side = side * 7 // 8  # deblurring also holds the tile's spectra
    return max(math.isqrt(side**2 * 12 // pixel_bytes), 256)
