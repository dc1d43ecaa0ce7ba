"""Where an aligned frame shows what the reference shows.

Their difference is examined at several scales. What exceeds the noise there is a bias that averaging would
turn into a ghost, and it lowers the frame's weight.
"""

from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Bool, Float

from plejax.measure.frames.images import Picture, Plane, gray, smoothed, thinned


class _TestScale(NamedTuple):
    """One test of the difference."""

    blur: float
    """The width of the blur under which it is squared."""
    window: float
    """The width of the window in which the squares are averaged."""
    chance: float
    """Noise alone seldom takes that average above this multiple of its `calm_energies`."""
    slack: float
    """The share of the slack that the blur leaves."""


_SCALES = (_TestScale(0.0, 2.0, 1.45, 1.0), _TestScale(1.0, 3.0, 1.8, 0.3), _TestScale(2.5, 3.0, 3.5, 0.07))
# Noise alone is taken to explain the differences in this share of the picture.
_CALM_SHARE = 0.35
# A frame has half its weight where its squared bias is this share of the variance of a noisy difference.
_BIAS_TO_NOISE = 0.25
# Smaller weights than this are set to 0, so that a strong difference leaves no trace.
_MIN_WEIGHT = 0.1
# The frame is examined for motion if more than this share of it has less than half its weight.
_MIN_MOVING_SHARE = 0.002


def squared_gradients(plane: Plane) -> Plane:
    along_x, along_y = (cv2.Sobel(plane, cv2.CV_32F, *order, ksize=1) for order in ((1, 0), (0, 1)))
    return (along_x**2 + along_y**2) / 4


def slack_of(harmless: Plane) -> Plane:
    """Squared differences that do no harm, in the window that `weights_of` needs."""
    return smoothed(harmless, _SCALES[0].window)


def energies(differences: Picture) -> list[Plane]:
    """The local mean square at each scale."""
    return [smoothed(gray(smoothed(differences, scale.blur) ** 2), scale.window) for scale in _SCALES]


def calm_energies(found: list[Plane], compared: Bool[np.ndarray, "H W"]) -> Float[np.ndarray, " S"]:
    """What the `energies` are where only noise differs."""
    chosen = thinned(compared)
    return np.array(
        [np.quantile(thinned(energy)[chosen], _CALM_SHARE) if chosen.any() else 0 for energy in found]
    )


def weights_of(found: list[Plane], calm: Float[np.ndarray, " S"], slack: Plane) -> Plane:
    """A weight from 0 to 1 for each pixel, from its `energies`."""
    bias, tolerance = np.zeros_like(slack), float(_BIAS_TO_NOISE * calm[0])
    for energy, level, scale in zip(found, calm.tolist(), _SCALES, strict=True):
        np.maximum(bias, (energy - scale.chance * level) / (tolerance + scale.slack * slack + 1e-6), out=bias)
    return ((1 / (1 + bias**2) - _MIN_WEIGHT) / (1 - _MIN_WEIGHT)).clip(0)


def has_motion(weights: Plane) -> bool:
    return bool((weights < 1 / 2).mean() > _MIN_MOVING_SHARE)


def mismatch(found: list[Plane], edges: Plane, compared: Bool[np.ndarray, "H W"]) -> float:
    """The mean of the `energies` where there are `edges`, over its plain mean. Noise alone gives 1."""
    energy, weights = (thinned(plane)[thinned(compared)].astype(float) for plane in (found[0], edges))
    return float(np.mean(energy * weights) / (energy.mean() * weights.mean() or 1)) if len(energy) else 1.0
