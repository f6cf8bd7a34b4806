"""One cascade stage, a group at a time, with the dense covariance of all its coefficients."""

import numpy as np
from scipy.fft import dctn, idctn
from scipy.ndimage import convolve
from scipy.special import expit

CROSS = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]]) / 4


def dense_stage(model, matches, size):
    """The sums of sum_patch_noise for the first image; ``model`` holds arrays."""
    channels, _, width = model.noisy.shape[1:]
    sums = np.zeros((2, *model.noisy.shape[1:]))
    for g, positions in enumerate(matches):
        places = [
            np.s_[p // width : p // width + size, p % width : p % width + size] for p in positions
        ]
        first = None
        for c in range(channels):
            y, p = (np.array([plane[0, c][at] for at in places]) for plane in model[:2])
            deviation = np.sqrt(model.noise[0, c, g] / model.precision[0, c])
            y, p = (
                dctn(v - p.mean(), axes=(1, 2), norm="ortho").reshape(len(places), -1) / deviation
                for v in (y, p)
            )
            noise, weights, similarity = _group(model, c, y, p, first, size)
            first = similarity if first is None else first
            patches = idctn((noise * deviation).reshape(-1, size, size), axes=(1, 2), norm="ortho")
            for at, patch, weight in zip(places, patches, weights, strict=True):
                sums[0, c][at] += weight * model.window.reshape(size, size) * patch
                sums[1, c][at][0, 0] += weight
    return np.concatenate(sums)


def _group(model, c, y, p, first, size):
    count, coefficients = y.shape
    y_mean, p_mean = y.mean(0), p.mean(0)
    y, p = y - y_mean, p - p_mean
    energies = [count * p_mean**2, count * y_mean**2, p.var(0), y.var(0)]
    around = [convolve(e.reshape(size, size), CROSS, mode="nearest").ravel() for e in energies]
    gaps = [count * (y_mean - p_mean) ** 2, (y - p).var(0)]
    features = np.log(np.array([*energies, *gaps, *around]) + 0.1) / 2

    context = np.maximum(model.to_context @ features[:4].ravel() + model.context_bias[0, c], 0)
    hints, shifts, group = np.split(model.from_context @ context, [3 * coefficients, -3])
    hidden = model.to_hidden @ np.vstack([features, hints.reshape(3, -1)])
    hidden = np.maximum(hidden + shifts[:, None] + model.hidden_bias[0, c], 0)
    outputs = np.clip(model.to_output @ hidden + model.output_bias[0, c], -8, 8)
    signal, likeness, trust, sparsity, mean_signal, mean_trust = outputs
    ridge, weight, sharing = np.clip(group + model.group_bias[0, c], -8, 8)

    gram = (p * np.exp(likeness) / np.sqrt(p.var(0) + 0.1)) @ p.T
    similarity = gram / (np.trace(gram) / count + 0.1) + (np.exp(ridge) + 1e-3) * np.eye(count)
    if first is not None:
        similarity = expit(sharing) * first + expit(-sharing) * similarity
    covariance = np.kron(similarity, np.diag((p.var(0) + 0.1) * np.exp(signal)))
    noise = np.linalg.solve(covariance + np.eye(y.size), (y - trust * p).ravel()).reshape(y.shape)
    noise = noise / (1 + np.exp(sparsity) * p**2)
    noise += (y_mean - mean_trust * p_mean) / (1 + (energies[0] + 0.1) * np.exp(mean_signal))
    return noise, np.exp(weight + model.ranks) * np.diag(similarity) ** model.tilt, similarity
