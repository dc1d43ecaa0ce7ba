"""Matching a frame's exposure to the reference's."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float32

from plejax.measure.frames.images import Picture, smoothed, thinned

# The two are compared under a blur of this width, where neither noise nor misalignment matters.
_BLUR_WIDTH = 2.0
# That leaves neighbours so alike that only one sample in this many is fitted.
_SAMPLE_STEP = 5
# The rounds of reweighting.
_ROUNDS = 5
# The scale of the robust weights is this many times the median difference.
_OUTLIER_SCALE = 3.0
# This share of a value's distance from the mean is added to that scale, so that stars are not all outliers.
_RELATIVE_SCALE = 0.03


class Exposure(NamedTuple):
    """What takes a frame's values to the reference's, in each channel."""

    gain: Float32[np.ndarray, " C"]
    offset: Float32[np.ndarray, " C"]

    def __call__(self, values: Picture) -> Picture:
        return values * self.gain + self.offset


UNCHANGED = Exposure(np.ones(1, np.float32), np.zeros(1, np.float32))


def find_exposure(reference: Picture, warped: Picture, compared: Bool[np.ndarray, "H W"]) -> Exposure:
    """Match the mean and the variance of a `warped` frame to the reference's, where the two agree.

    Unlike a regression, that is not biased by noise which both have.
    """
    chosen = np.flatnonzero(thinned(compared))[::_SAMPLE_STEP]
    if not len(chosen):
        return UNCHANGED
    # The axes are (picture, channel, sample).
    pair = np.array([thinned(smoothed(image, _BLUR_WIDTH))[chosen].T for image in (reference, warped)], float)
    weights = np.ones(pair.shape[1:])
    for _ in range(_ROUNDS):
        shares = weights / weights.sum(axis=1, keepdims=True)
        means = (shares * pair).sum(axis=2, keepdims=True)
        wanted, own = centred = pair - means
        variances = (shares * centred**2).sum(axis=2, keepdims=True) + 1e-6
        gain = np.sqrt(variances[0] / variances[1])
        differences = np.abs(gain * own - wanted)
        usual = np.median(differences, axis=1, keepdims=True)
        scales = _OUTLIER_SCALE * usual + _RELATIVE_SCALE * np.abs(wanted) + 1e-6
        weights = 1 / (1 + (differences / scales) ** 2) ** 2
    return Exposure(*np.array([gain, means[0] - gain * means[1]], np.float32)[..., 0])
