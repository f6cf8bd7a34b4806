"""The equations of Jin et al. and Furuya et al., pixel by pixel, on 2-D arrays."""

import numpy as np
import pywt


def windows(image, size):
    padded = np.pad(image, size // 2, mode="symmetric")
    return np.lib.stride_tricks.sliding_window_view(padded, (size, size))


def _each_window(image, size, estimate):
    return np.array([[estimate(window) for window in row] for row in windows(image, size)])


def _wiener(value, mean, variance, sigma):
    signal = max(variance - sigma**2, 0)
    return mean + signal / (signal + sigma**2) * (value - mean)


def lee(image, sigma, size):
    middle = size // 2, size // 2
    return _each_window(image, size, lambda y: _wiener(y[middle], y.mean(), y.var(), sigma))


def kuan(image, sigma, size, width):
    down, across = np.indices((size, size)) - size // 2
    weights = np.exp(-(down**2 + across**2) / (2 * width**2))

    def estimate(y):
        variance = np.average((y - y.mean()) ** 2, weights=weights)
        return _wiener(y[size // 2, size // 2], y.mean(), variance, sigma)

    return _each_window(image, size, estimate)


def awa(image, sigma, size, centre_weight=0, zero_mean=False):
    middle, epsilon = (size // 2, size // 2), 2.5 * sigma
    a = 100 / epsilon**2

    def moments(y, weights):
        mean = 0 if zero_mean else np.average(y, weights=weights)
        return mean, np.average((y - mean) ** 2, weights=weights)

    def estimate(y):
        weights = 1 / (1 + a * np.maximum(epsilon**2, (y[middle] - y) ** 2))
        similar, weights[middle] = weights[middle], 0
        gain = _wiener(1, 0, moments(y, weights)[1], sigma)
        mean, variance = moments(y, weights)
        outlier_variance = max((y[middle] - mean) ** 2 - 25 * max(variance, sigma**2), 0)
        weights[middle] = centre_weight * gain * similar
        mean, variance = moments(y, weights)
        return _wiener(y[middle], mean, variance + outlier_variance, sigma)

    return _each_window(image, size, estimate)


def wavelet_wiener(image, sigma, size, wavelet, levels, adaptive):
    def shrink(band):
        if adaptive:
            return awa(band, sigma, size, zero_mean=True)
        middle = size // 2, size // 2
        return _each_window(band, size, lambda y: _wiener(y[middle], 0, (y**2).mean(), sigma))

    if levels == 0:
        return image
    coarse, details = pywt.dwt2(image, wavelet)
    coarse = wavelet_wiener(coarse, sigma, size, wavelet, levels - 1, adaptive)
    restored = pywt.idwt2((coarse, tuple(map(shrink, details))), wavelet)
    return restored[: image.shape[0], : image.shape[1]]


def band_division_wiener(image, blocks, ratio, fill_low):
    """For sizes that ``blocks`` divides. Zero frequency is left out of the block means."""
    spectrum = np.fft.fftshift(np.fft.fft2(image))
    power = abs(spectrum) ** 2
    middle = image.shape[0] // 2, image.shape[1] // 2
    power[middle] = np.nan
    tiles = power.reshape(blocks, image.shape[0] // blocks, blocks, -1).swapaxes(1, 2)
    level = np.nanmean(np.log(tiles), (2, 3), keepdims=True)
    threshold = (level.max() - level.min()) / 100 * ratio + level.min()
    corners = tiles[[0, 0, -1, -1], [0, -1, 0, -1]].mean()
    noise = np.where(level <= threshold, tiles, corners if fill_low else 0)
    gain = np.maximum(power - noise.swapaxes(1, 2).reshape(image.shape), 0) / power
    gain[middle] = 1
    return np.fft.ifft2(np.fft.ifftshift(spectrum * gain)).real
