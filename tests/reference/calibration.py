"""The calibration of predicted squared errors, in NumPy."""

import numpy as np


def calibrate_error(error, variance, gain, exponent):
    return gain * np.where(error < variance, variance ** (1 - exponent) * error**exponent, error)
