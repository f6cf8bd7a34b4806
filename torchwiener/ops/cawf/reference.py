"""CAWF's group estimates in PyTorch operators, which define the result."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchwiener.core.tracing import (
    has_values,
    is_captured,
    is_exporting_onnx,
    is_transformed,
    may_differentiate,
    unmapped,
)
from torchwiener.ops.cawf.similarity import noise_distance, pairwise_distances, patch_similarity
from torchwiener.ops.dispatch import Request, select_implementation
from torchwiener.ops.kronecker import (
    Holes,
    KroneckerSystem,
    kronecker_solve,
    per_image_product,
    projected_solve,
    shifted_factors,
    solve_factored,
)
from torchwiener.ops.mappable import sum_of_squares
from torchwiener.ops.patches.grid import PatchGrid
from torchwiener.ops.patches.groups import aggregate, chunks, patch_sums, spread_weights
from torchwiener.ops.without_linalg import jacobi_eigenbasis

LEAST_SIGNAL = 0.01  # of the noise variance
LEAST_NOISE = 1e-6  # of the signal variance; keeps a solve without noise well posed
# The weights are divided by their sum, but by no less than this share of 1 / (1 + nu), which is
# that sum for a lone pixel. At a missing pixel it can be near zero, or negative.
LEAST_RESPONSE = 0.5
_NEGLIGIBLE_SUM = 1e-7  # of a unit eigenvector: under the rounding error of float32


class GroupModel(NamedTuple):
    """The differentiable inputs. J is K if aggregating, else the block of stride x stride."""

    padded: Tensor  # (B, C, H, W)
    noise: Tensor  # variance, (B, C, G)
    correlation: Tensor  # R, (B, K, K), float64, on `host_of` the image
    cross: Tensor  # P, (B, K, J), likewise
    alpha: Tensor  # (B, 1 or G)
    d0: Tensor


def eigenbasis(correlation: Tensor) -> tuple[Tensor, Tensor]:
    # `eigh` reads an error code back, which a CUDA graph forbids.
    iterated = is_exporting_onnx() or is_captured(correlation)
    decompose = jacobi_eigenbasis if iterated else torch.linalg.eigh
    eigenvalues, basis = decompose(correlation.detach())
    return eigenvalues.clamp_min(0), basis


class CorrelationBasis(NamedTuple):
    """R and P in R's eigenbasis, in float32 and without gradients. B may be 1 for all images."""

    eigenvalues: Tensor  # (B, K)
    vectors: Tensor  # V, in columns: (B, K, K)
    vector_sums: Tensor  # V^T 1, (B, K), in order of falling magnitude
    projection: Tensor  # V^T P, (B, K, J)


def compute_correlation_basis(correlation: Tensor, cross: Tensor) -> CorrelationBasis:
    eigenvalues, vectors = eigenbasis(correlation)
    sums = vectors.sum(1)
    magnitudes, order = sums.abs().sort(descending=True, stable=True)
    sums = sums.gather(1, order).where(magnitudes > _NEGLIGIBLE_SUM, 0)
    vectors = vectors.gather(2, order.unsqueeze(1).expand_as(vectors))
    tensors = eigenvalues.gather(1, order), vectors, sums, vectors.mT @ cross.detach()
    return CorrelationBasis(*(tensor.float().contiguous() for tensor in tensors))


def sum_group_estimates(
    model: GroupModel,
    matches: Tensor,
    window: Tensor,
    grid: PatchGrid,
    aggregating: bool,
    seen: Tensor | None = None,
    sharp_variance: Tensor | None = None,
    norm: float = 2.0,
) -> Tensor:
    channels = model.padded.shape[1]
    count, size = grid.num_patches, grid.patch_size**2
    eigenvalues, basis = (part.to(model.padded) for part in eigenbasis(model.correlation))
    outputs = count if aggregating else 1
    missing = 0 if seen is None else _count_missing(seen, matches, grid)

    def estimate(
        groups: slice, shared: Sequence[Tensor], patches: Tensor, present: "Tensor | None" = None
    ) -> Any:  # quoted for torch 2.9
        every_noise, correlation, cross, alpha, d0 = shared
        noise = every_noise[:, :, groups]
        if count == 1:
            similarity = torch.ones_like(patches[:, :1, :, :, :1])
        else:
            unit = noise.mean(1, keepdim=True).sqrt()[..., None, None] * noise_distance(norm)
            distances = pairwise_distances(patches, norm) / unit
            similarity = patch_similarity(distances, alpha[:, groups], d0[:, groups])
        mean, deviations, variance = _moments(patches, present)
        signal = torch.maximum(variance - noise, LEAST_SIGNAL * noise)
        noise_to_signal = (noise / signal).clamp_min(LEAST_NOISE)

        wanted = similarity[..., :outputs, :]
        if present is None and sharp_variance is None and not may_differentiate():
            solved = projected_solve(
                deviations, similarity, noise_to_signal, eigenvalues, basis, cross
            )
        else:
            factors = shifted_factors(
                similarity.detach(), eigenvalues[:, None, None], noise_to_signal.detach()
            )
            holes = [] if present is None else _find_holes(present, missing, groups, channels)
            system = KroneckerSystem(factors, basis, holes)
            sides = torch.stack([deviations, torch.ones_like(deviations)], 3)
            solution = kronecker_solve(system, sides, similarity, correlation, noise_to_signal)
            solved = per_image_product(solution, cross)
        weighted, response = (wanted @ side for side in solved.unbind(3))
        response = response.maximum(LEAST_RESPONSE / (1 + noise_to_signal[..., None, None]))

        block = torch.addcdiv(mean, weighted, response)
        if sharp_variance is not None:
            explained = _explained_variance(system, wanted.detach(), cross.detach())
            prior = sharp_variance.reshape(-1, 1, 1, 1, 1) * similarity[..., :1, :1]
            error = (prior + explained * (1 / response - 2) / response).relu()
            block = torch.cat([block, (error * signal[..., None, None]).detach()], 1)
        return as_patches(block, grid), torch.ones_like(block[:, :1, ..., 0])

    planes = [model.padded] if seen is None else [model.padded, seen]
    by_group = (each.expand(matches.shape[:2]) for each in (model.alpha, model.d0))
    constants = model.noise, model.correlation, model.cross, *by_group
    shared = [part.to(model.padded) for part in constants]
    values = channels * size * count * max(count, 8)
    sums = aggregate(estimate, planes, shared, matches, grid, values, as_patches(window, grid))
    return _spread_counts(sums, window, grid)


def as_patches(blocks: Tensor, grid: PatchGrid) -> Tensor:
    """``(..., J)`` to ``(..., K)``: a block that is no whole patch lies in its middle."""
    if blocks.shape[-1] == grid.patch_size**2:
        return blocks
    rim = (grid.patch_size - grid.stride) // 2
    rims = (rim, grid.patch_size - grid.stride - rim) * 2
    return F.pad(blocks.unflatten(-1, (grid.stride,) * 2), rims).flatten(-2)


def with_spread_counts(sums: Tensor, window: Tensor, grid: PatchGrid) -> Tensor:
    """Turn the last plane, of patches counted at their first pixels, into each pixel's weight.

    For use inside a registered operator: on CUDA it launches a Triton kernel directly.
    """
    request = Request(grid.patch_size)
    if (
        sums.is_cuda
        and select_implementation("weight_spreading", "auto", [sums], request) == "triton"
    ):
        from torchwiener.ops.weight_spreading.triton import spread_counts

        return spread_counts(sums, window, grid.patch_size)
    return _spread_counts(sums, window, grid)


def _spread_counts(sums: Tensor, window: Tensor, grid: PatchGrid) -> Tensor:
    taper = taper_of(window)
    spare = grid.patch_size - len(taper)
    taper = F.pad(taper, (spare // 2, spare - spare // 2))
    return torch.cat([sums[:, :-1], spread_weights(sums[:, -1:].detach(), taper)], 1)


def taper_of(window: Tensor) -> Tensor:
    """A window ``(J,)`` is the outer product of this with itself."""
    side = round(int(window.shape[0]) ** 0.5)
    return window.reshape(side, side).diagonal().sqrt()


def _moments(patches: Tensor, present: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """Each group's mean, its deviations from that, and their unbiased variance."""
    if present is None:
        mean, count = patches.mean((-2, -1), True), patches.shape[-2] * patches.shape[-1]
        deviations = patches - mean
        return mean, deviations, sum_of_squares(deviations, (-2, -1)) / max(count - 1, 1)
    counts = present.sum((-2, -1))
    mean = ((patches * present).sum((-2, -1)) / counts.clamp_min(1))[..., None, None]
    deviations = (patches - mean) * present
    return mean, deviations, deviations.square().sum((-2, -1)) / (counts - 1).clamp_min(1)


def _explained_variance(system: KroneckerSystem, wanted: Tensor, cross: Tensor) -> Tensor:
    """``p^T R^-1 p`` of equation 26, for each estimated pixel: ``(B, C, G, N, J)``."""
    columns = wanted.mT.unsqueeze(3)
    by_coefficient = (columns * solve_factored(system.factors, columns)).sum(-2).mT
    explained = per_image_product(by_coefficient, (system.basis.mT @ cross).square())
    for holes, update in system.hole_updates():
        at = holes.images, slice(None), holes.groups
        lost = per_image_product(wanted[at].unsqueeze(2) @ update, cross[holes.images])
        explained = holes.subtracted(explained, lost.square().sum(2))
    return explained


def _count_missing(seen: Tensor, matches: Tensor, grid: PatchGrid) -> np.ndarray | int:
    """Missing pixels in each group, read back once; or a bound for all, if that cannot be done."""
    if not has_values(seen):
        return grid.num_patches * grid.patch_size**2
    counts = patch_sums(1 - seen, matches, grid.patch_size)[:, 0].round().long()
    return int(unmapped(counts).max()) if is_transformed() else counts.cpu().numpy()


def _find_holes(
    present: Tensor, missing: np.ndarray | int, groups: slice, channels: int
) -> list[Holes]:
    """Batch the groups that lack pixels by how many they lack, to the next power of two."""
    flat = present[:, 0].flatten(2)
    batch, count, pixels = flat.shape
    if isinstance(missing, int):
        batches = [(torch.arange(batch * count, device=flat.device), max(missing, 1))]
    else:
        lacking, batches, most = missing[:, groups].ravel(), [], 1
        while most < 2 * lacking.max():
            some_lack = np.flatnonzero((lacking > most // 2) & (lacking <= most))
            batches.append((torch.from_numpy(some_lack).to(flat.device, non_blocking=True), most))
            most *= 2
    found = []
    for members, most in batches:
        for some in chunks(len(members), 4 * channels * most * pixels, flat.device):
            images, within = members[some] // count, members[some] % count
            there, places = flat[images, within].topk(min(most, pixels), largest=False)
            found.append(Holes(images, within, places, 1 - there))
    return found
