"""PLOW and non-local PCA, a patch at a time. Images are float64 arrays in 8-bit grey levels."""

import numpy as np
from scipy import ndimage

from tests.reference.calibration import calibrate_error


class Patches:
    """Every patch of the mirrored image, by its corner, and the corners of the references."""

    def __init__(self, image, size, stride=1):
        self.size, self.shape, self.border = size, image.shape, (size - stride) // 2
        rims = [(self.border, size - stride - self.border + -n % stride) for n in image.shape]
        self.padded = np.pad(image, rims, "symmetric")
        self.corners = list(np.ndindex(*(n - size + 1 for n in self.padded.shape)))
        self.references = [(y, x) for y, x in self.corners if y % stride == x % stride == 0]

    def __getitem__(self, corner):
        return self.padded[self.square(corner)].ravel()

    def square(self, corner):
        return tuple(slice(first, first + self.size) for first in corner)

    def nearest(self, own, search, count):
        """Pairs of a squared distance and a corner."""
        window = [
            c for c in self.corners if max(abs(c[0] - own[0]), abs(c[1] - own[1])) <= search // 2
        ]
        return sorted((np.sum((self[c] - self[own]) ** 2), c) for c in window)[:count]

    def average(self, values, weights):
        total, weight = np.zeros((2, *self.padded.shape))
        for corner, value, share in zip(self.references, values, weights, strict=True):
            total[self.square(corner)] += (share * value).reshape(self.size, -1)
            weight[self.square(corner)] += share.reshape(self.size, -1)
        return (total / weight)[tuple(slice(self.border, self.border + n) for n in self.shape)]


def gradient_noise(image):
    gradient = np.sort((2 * image[:-1, :-1] - image[:-1, 1:] - image[1:, :-1]).ravel()) / 6**0.5
    middle = (len(gradient) - 1) // 2
    return 1.4826 * np.sort(abs(gradient - gradient[middle]))[middle]


def lark(image, size):
    """A row for each patch of the image."""
    smooth = ndimage.gaussian_filter(image, 0.5, radius=1)
    slopes = [ndimage.correlate1d(smooth, [-0.5, 0, 0.5], axis) for axis in (0, 1)]
    rim = size // 2, (size - 1) // 2
    slopes = np.stack([np.pad(slope, rim, "symmetric") for slope in slopes], -1)
    metric = np.empty((*image.shape, 2, 2))
    for y, x in np.ndindex(image.shape):
        _, (s1, s2), (v1, v2) = np.linalg.svd(slopes[y : y + size, x : x + size].reshape(-1, 2))
        e = (s1 + 1) / (s2 + 1)
        shape = e * np.outer(v1, v1) + np.outer(v2, v2) / e
        metric[y, x] = np.sqrt((s1 * s2 + 1e-7) / size**2) * shape
    features = []
    for y, x in np.ndindex(*(n - size + 1 for n in image.shape)):
        kernel = []
        for i, j in np.ndindex(size, size):
            offset = np.array([i, j]) - size // 2
            kernel.append(np.exp(-offset @ metric[y + i, x + j] @ offset / (2 * 1.4**2)))
        features.append(np.array(kernel) / sum(kernel))
    return np.array(features)


def kmeans(points, count):
    labels = np.zeros(len(points), int)
    for new in range(1, count):
        widest = np.argmax(
            [points[labels == k].var(0).sum() * np.sum(labels == k) for k in range(new)]
        )
        along = points[:, points[labels == widest].var(0).argmax()]
        labels[(labels == widest) & (along > along[labels == widest].mean())] = new
    for _ in range(10):
        centres = np.array([points[labels == k].mean(0) for k in range(count)])
        labels = ((points[:, None] - centres) ** 2).sum(2).argmin(1)
    return labels


def clusters(patches, count):
    """For each corner, the patches of its cluster, as rows."""
    features = lark(patches.padded, patches.size)
    features -= features.mean(0)
    labels = kmeans(features @ np.linalg.svd(features, full_matrices=False)[2][:10].T, count)
    rows = np.array([patches[corner] for corner in patches.corners])
    return {c: rows[labels == label] for c, label in zip(patches.corners, labels, strict=True)}


def plow(noisy, sigma, guide=None, *, prefilter_factor=0.75, **settings):
    """The result, and its predicted squared error."""
    if guide is None and sigma < 10:
        return plow_pass(noisy, sigma, noisy, sigma**2, False, **settings)
    if guide is None:
        reduced = prefilter_factor * sigma**2
        guide, _ = plow_pass(noisy, sigma, noisy, reduced, reduced >= 400, **settings)
    result, error = plow_pass(noisy, sigma, guide, gradient_noise(guide) ** 2, False, **settings)
    return result, calibrate_error(error, sigma**2, 1.69, 0.93)


def plow_pass(
    noisy, sigma, guide, guide_variance, boost, *,
    patch_size, search_size, num_patches, num_clusters, stride=1, smoothing=1.75, threshold=0.05,
):  # fmt: skip
    noisy, guide = Patches(noisy, patch_size, stride), Patches(guide, patch_size, stride)
    n, members = patch_size**2, clusters(guide, num_clusters)
    farthest = (255 * threshold) ** 2 * n + (3 if guide_variance > 200 else 2) * guide_variance * n
    estimates, precisions, errors = [], [], []
    for own in noisy.references:
        mean = members[own].mean(0)
        values, vectors = np.linalg.eigh(np.cov(members[own].T) - guide_variance * np.eye(n))
        covariance = vectors @ np.diag(values.clip(0) + 1e-3 * sigma**2) @ vectors.T
        near = [(d, c) for d, c in guide.nearest(own, search_size, num_patches) if d <= farthest]
        weights = np.array([np.exp(-d / (smoothing * sigma**2 * n)) / sigma**2 for d, _ in near])
        weights *= len(near) if boost else 1
        error = covariance @ np.linalg.inv(np.eye(n) + weights.sum() * covariance)
        estimates.append(mean + error @ (weights @ [noisy[c] - mean for _, c in near]))
        precisions.append(1 / np.diag(error))
        errors.append(np.diag(np.linalg.inv(np.linalg.inv(covariance) + np.eye(n) / sigma**2)))
    return noisy.average(estimates, precisions), noisy.average(errors, precisions)


def plow_bound(clean, sigma, *, patch_size, search_size, num_patches, num_clusters):
    patches, n = Patches(clean, patch_size), patch_size**2
    members, traces = clusters(patches, num_clusters), []
    for own in patches.references:
        near = patches.nearest(own, search_size, num_patches)
        information = sum(d <= (0.05 * 255) ** 2 * n for d, _ in near) / sigma**2
        covariance = np.cov(members[own].T)
        traces.append(np.trace(np.linalg.solve(np.eye(n) + information * covariance, covariance)))
    return np.mean(traces) / n


def non_local_pca(noisy, sigma, *, patch_size, search_size, num_patches, stride, basis="local"):
    patches, estimates = Patches(noisy, patch_size, stride), []
    for own in patches.references:
        near = [corner for _, corner in patches.nearest(own, search_size, num_patches)]
        group = np.array([patches[c] for c in (near if basis == "local" else patches.corners)])
        centre = group.mean(0)
        vectors = np.linalg.svd(group - centre)[2]
        energy = (((group - centre) @ vectors.T) ** 2).sum(0) / (len(group) - (basis == "global"))
        signal = np.maximum(energy - sigma**2, 0)
        coefficients = vectors @ (patches[own] - centre)
        estimates.append(centre + vectors.T @ (signal / (signal + sigma**2) * coefficients))
    return patches.average(estimates, np.ones_like(estimates))
