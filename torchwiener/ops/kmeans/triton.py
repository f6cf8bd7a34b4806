"""K-means in Triton, with one launch per split and per iteration.

In each launch, every program reduces the partial sums of the previous launch, relabels its own
points, and stores their partial sums in a second buffer. The result is deterministic.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchwiener.ops.triton_primitives.launch import Kernel, ceil_div, compute_block_size

_COLUMNS = tl.constexpr(16)  # a point's coordinates, then a constant 1 that counts the points
_BLOCK_POINTS = tl.constexpr(128)
_MAX_PARTITIONS = 32  # programs per point set
_PARTITIONS_PER_LOAD = tl.constexpr(8)


def fit_centres(points: Tensor, num_clusters: int, iterations: int) -> Tensor:
    batch_size, dimensions, point_count = points.shape
    partition_count = min(ceil_div(point_count, _BLOCK_POINTS.value), _MAX_PARTITIONS)
    program_count, block = batch_size * partition_count, compute_block_size(num_clusters)
    source, target = points.new_empty(2, program_count, 2, block, _COLUMNS.value)
    labels = points.new_empty(batch_size, point_count, dtype=torch.int32)
    centres = points.new_zeros(batch_size, num_clusters, dimensions)
    shared = {
        "points_ptr": points.contiguous(),
        "point_count": point_count,
        "partition_count": partition_count,
        "dimensions": dimensions,
        "CLUSTERS": block,
    }
    for new_label in range(num_clusters):
        _split_cluster.launch(
            program_count,
            4,
            labels_ptr=labels,
            source_ptr=source,
            target_ptr=target,
            new_label=new_label,
            **shared,
        )
        source, target = target, source
    for _ in range(iterations):
        _update_centres.launch(
            program_count,
            4,
            centres_ptr=centres,
            source_ptr=source,
            target_ptr=target,
            num_clusters=num_clusters,
            **shared,
        )
        source, target = target, source
    return centres


@Kernel
def _split_cluster(
    points_ptr: tl.tensor,
    labels_ptr: tl.tensor,
    source_ptr: tl.tensor,
    target_ptr: tl.tensor,
    point_count: tl.int32,
    partition_count: tl.int32,
    dimensions: tl.int32,
    new_label: tl.int32,
    CLUSTERS: tl.constexpr,
) -> None:
    """Give half of the widest cluster ``new_label``. With 0, label every point 0."""
    sample = (tl.program_id(0) // partition_count).to(tl.int64)
    points_ptr += sample * dimensions * point_count
    labels_ptr += sample * point_count
    clusters = tl.arange(0, CLUSTERS)
    columns = tl.arange(0, _COLUMNS)

    stored_count = tl.where(new_label > 0, partition_count, 0)
    source_ptr += sample * partition_count * 2 * CLUSTERS * _COLUMNS
    sums = _reduce_partitions(source_ptr, stored_count, CLUSTERS)
    squares = _reduce_partitions(source_ptr + CLUSTERS * _COLUMNS, stored_count, CLUSTERS)
    means = sums / tl.maximum(_get_sizes(sums, dimensions), 1.0)
    scatter = tl.where(columns[None, :] < dimensions, squares - sums * means, 0.0)
    widest = tl.argmax(tl.where(clusters < new_label, tl.sum(scatter, 1), float("-inf")), 0)
    is_widest = clusters[:, None] == widest
    widest_scatter = tl.sum(tl.where(is_widest, scatter, 0.0), 0)
    axis = tl.argmax(tl.where(columns < dimensions, widest_scatter, float("-inf")), 0)
    axis = tl.minimum(axis, dimensions - 1)  # in bounds for NaN too
    threshold = tl.sum(tl.sum(tl.where(is_widest & (columns[None, :] == axis), means, 0.0), 0))

    sums = tl.zeros((CLUSTERS, _COLUMNS), tl.float32)
    squares = tl.zeros((CLUSTERS, _COLUMNS), tl.float32)
    first = tl.program_id(0) % partition_count * _BLOCK_POINTS
    for start in range(first, point_count, partition_count * _BLOCK_POINTS):
        indices = start + tl.arange(0, _BLOCK_POINTS)
        mask = indices < point_count
        labels = tl.load(labels_ptr + indices, mask & (new_label > 0), 0)
        coordinates = tl.load(points_ptr + axis * point_count + indices, mask, 0.0)
        labels = tl.where((labels == widest) & (coordinates > threshold), new_label, labels)
        tl.store(labels_ptr + indices, labels, mask)
        points = tl.trans(_load_points(points_ptr, indices, point_count, dimensions))
        membership = (clusters[:, None] == labels[None, :]).to(tl.float32)
        sums += tl.dot(membership, points, input_precision="tf32x3")
        squares += tl.dot(membership, points * points, input_precision="tf32x3")
    _store_partition(target_ptr, sums, CLUSTERS)
    _store_partition(target_ptr + CLUSTERS * _COLUMNS, squares, CLUSTERS)


@Kernel
def _update_centres(
    points_ptr: tl.tensor,
    centres_ptr: tl.tensor,
    source_ptr: tl.tensor,
    target_ptr: tl.tensor,
    point_count: tl.int32,
    partition_count: tl.int32,
    dimensions: tl.int32,
    num_clusters: tl.int32,
    CLUSTERS: tl.constexpr,
) -> None:
    """Run one of Lloyd's iterations."""
    sample = (tl.program_id(0) // partition_count).to(tl.int64)
    partition = tl.program_id(0) % partition_count
    points_ptr += sample * dimensions * point_count
    clusters = tl.arange(0, CLUSTERS)[:, None]
    columns = tl.arange(0, _COLUMNS)[None, :]

    source_ptr += sample * partition_count * 2 * CLUSTERS * _COLUMNS
    sums = _reduce_partitions(source_ptr, partition_count, CLUSTERS)
    sizes = _get_sizes(sums, dimensions)
    # Programs do not race: only empty clusters' centres are read, and only the others are written.
    centres_ptr += (sample * num_clusters + clusters) * dimensions + columns
    mask = (clusters < num_clusters) & (columns < dimensions)
    centres = tl.load(centres_ptr, mask & (sizes == 0), 0.0)
    centres = tl.where(mask & (sizes > 0), sums / tl.maximum(sizes, 1.0), centres)
    tl.store(centres_ptr, centres, mask & (sizes > 0) & (partition == 0))
    squared_norms = tl.sum(centres * centres, 1, keep_dims=True)
    squared_norms = tl.where(clusters < num_clusters, squared_norms, float("inf"))

    sums = tl.zeros((CLUSTERS, _COLUMNS), tl.float32)
    for start in range(partition * _BLOCK_POINTS, point_count, partition_count * _BLOCK_POINTS):
        indices = start + tl.arange(0, _BLOCK_POINTS)
        points = _load_points(points_ptr, indices, point_count, dimensions)
        labels = tl.argmin(squared_norms - 2 * tl.dot(centres, points, input_precision="tf32x3"), 0)
        membership = (clusters == labels[None, :]).to(tl.float32)
        sums += tl.dot(membership, tl.trans(points), input_precision="tf32x3")
    _store_partition(target_ptr, sums, CLUSTERS)


@triton.jit
def _load_points(
    points_ptr: tl.tensor, indices: tl.tensor, point_count: tl.tensor, dimensions: tl.tensor
) -> tl.tensor:
    """Return ``(_COLUMNS, _BLOCK_POINTS)``, with zeros beyond ``point_count``."""
    rows = tl.arange(0, _COLUMNS)[:, None]
    mask = indices[None, :] < point_count
    offsets = rows * point_count + indices[None, :]
    points = tl.load(points_ptr + offsets, mask & (rows < dimensions), 0.0)
    return tl.where(mask & (rows == dimensions), 1.0, points)


@triton.jit
def _get_sizes(sums: tl.tensor, dimensions: tl.tensor) -> tl.tensor:
    is_count = tl.arange(0, _COLUMNS)[None, :] == dimensions
    return tl.sum(tl.where(is_count, sums, 0.0), 1, keep_dims=True)


@triton.jit
def _reduce_partitions(
    source_ptr: tl.tensor, partition_count: tl.tensor, CLUSTERS: tl.constexpr
) -> tl.tensor:
    offsets = tl.arange(0, CLUSTERS * _COLUMNS)[None, :]
    total = tl.zeros((CLUSTERS * _COLUMNS,), tl.float32)
    for start in range(0, partition_count, _PARTITIONS_PER_LOAD):
        partitions = start + tl.arange(0, _PARTITIONS_PER_LOAD)[:, None]
        partition_ptr = source_ptr + partitions * 2 * CLUSTERS * _COLUMNS
        total += tl.sum(tl.load(partition_ptr + offsets, partitions < partition_count, 0.0), 0)
    return tl.reshape(total, (CLUSTERS, _COLUMNS))


@triton.jit
def _store_partition(target_ptr: tl.tensor, sums: tl.tensor, CLUSTERS: tl.constexpr) -> None:
    rows = tl.program_id(0) * 2 * CLUSTERS + tl.arange(0, CLUSTERS)[:, None]
    tl.store(target_ptr + rows * _COLUMNS + tl.arange(0, _COLUMNS)[None, :], sums)
