"""Simulated files, as the network's input features beside their true noise."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchwiener.noise.cells import SIZE, STRIDE, cell_means
from torchwiener.noise.features import CellFeatures, cell_features
from torchwiener.noise.pooled import PooledStatistics
from torchwiener.ops.cosine import cosine_basis
from torchwiener.simulate.draws import by_weight, use_private_generator
from torchwiener.simulate.files import DEVELOPED, DRAWN, SPARSE, File, simulate_file
from torchwiener.simulate.scenes import Photograph

_SIDES = {39: 3, 48: 5, 93: 12, 147: 34, 201: 33, 300: 15}
_MULTIPLIED = ("speckle", "render")
_UNSEEN = 0.25 / 255  # noise that no 8-bit file could show


class Truth(NamedTuple):
    """Variances are in `Scale.typical` squared."""

    cells: Tensor  # (B, N)
    coefficients: Tensor  # of a patch of each component, (B, C, K)
    floor: Tensor  # a variance too small to matter, (B, 1)
    softening: Tensor  # what a stabilising transform should add to each variance, (B, 1)
    labels: Tensor  # for the traits that are odds: 0, 1, or NaN where either will do; (B, 8)


Examples = tuple[CellFeatures, Truth]


def draw_file(
    photographs: Sequence[Photograph], kinds: Mapping[str, float], seed: int, least_side: int = 0
) -> File:
    sides = {side: share for side, share in _SIDES.items() if side >= least_side}
    with use_private_generator(seed):
        while True:
            file = simulate_file(photographs, by_weight(kinds), by_weight(sides))
            if file.stored.std() > 0:
                return file


def examine(file: File) -> Examples:
    features, scale = cell_features(file.stored[None], None, PooledStatistics())
    unit = scale.typical.reshape(())
    noise = file.noise / unit
    components = torch.tensordot(cosine_basis(len(noise), noise), noise, 1)
    patches = components.unfold(1, SIZE, STRIDE).unfold(2, SIZE, STRIDE).flatten(1, 2).flatten(2)
    basis = cosine_basis(SIZE, noise)
    variance = noise.square().mean()
    unseen = (_UNSEEN / unit) ** 2 * (file.rounded or file.kind == "clean")
    # Anscombe's 3/8 of a count. The gain of photon noise is its third moment over its second.
    gain = noise.pow(3).mean() / (variance + 1e-12)
    softening = 0.002 * variance if file.noise_name in _MULTIPLIED else 3 / 8 * gain.relu().square()
    truth = Truth(
        cell_means(noise[None].square()).mean(1).flatten(1),
        (patches @ torch.kron(basis, basis).T).square().mean(1)[None],
        (unseen + 0.002 * variance).reshape(1, 1),
        softening.reshape(1, 1),
        torch.tensor([_labels(file)]),
    )
    return features, truth


def collect(files: Iterable[File]) -> list[Examples]:
    """Batches of one shape each, with the features in half precision."""
    groups = defaultdict(list)
    for file in files:
        features, truth = examine(file)
        small = (each.clamp_max(6e4).half() for each in features)
        groups[file.stored.shape].append((*small, *truth))
    split, batches = len(CellFeatures._fields), []
    while groups:
        columns = [torch.cat(column) for column in zip(*groups.popitem()[1], strict=True)]
        batches.append((CellFeatures(*columns[:split]), Truth(*columns[split:])))
    return batches


def _labels(file: File) -> list[float]:
    level, unsure = float(file.noise.square().mean().sqrt()), float("nan")
    untouched = not (file.coded or file.overlaid or file.copied)
    white = float(file.noise_name == "white" and untouched and file.kind in ("white", "mosaic"))
    if file.kind in ("faint", "slight") and untouched:
        white = unsure
    counted = file.noise_name in ("photons", "few_photons", "speckle", "render")
    clipped = [float(lost > 0.003 * level > 0) for lost in file.cut_off]
    return [
        float(file.kind == "clean" and not file.coded),
        white,
        float(counted),
        float(file.scene in DRAWN or file.kind in SPARSE),
        *clipped,
        float(file.noise_name in _MULTIPLIED) if counted else unsure,
        float(any(file.noise_name == add.__name__ for add in DEVELOPED)),
    ]
