"""Deciding how much of a floor spectrum is filtered noise: grain that a camera or a resizer has smoothed."""

import dataclasses

import numpy as np
from jaxtyping import Float

from plejax.measure.noise import check
from plejax.measure.noise.spectrum import FloorSpectrum
from plejax.spec.curve import Curve
from plejax.spec.noise import Noise, stationary, with_curves

# A floor that is as even as noise counts as white while it falls by less than this to its highest ring.
_MAX_WHITE_FALL = 0.12
# Each unit of unevenness adds this to `_MAX_WHITE_FALL`, since texture under white noise falls too.
_FALL_PER_UNEVENNESS = 2.5
# A floor that falls by more than this from its middle ring holds hardly any white noise, however uneven it
# is.
_FILTERED_FALL = 1.2
# The floor's standard deviation is multiplied by this, since the flattest blocks have the least noise too.
_MARGIN = 1.12
# For a camera's noise, each unit of unevenness adds this to `_MARGIN`. It shows how hard the camera has
# denoised the flat parts, and so how much more noise the others hold.
_MARGIN_PER_UNEVENNESS = 3.5
# The margin is divided by this power of `check.cost_of_excess`, since an excess harms a busy picture most.
_CAUTION = 0.4
# Luminance whose spectrum has at most this amplitude, in gray levels, is too faint to need chroma's evidence.
_FAINT = 5.0
# The margin is lowered until at most this many gray levels of the picture's own structure count as noise.
_MAX_LOST_STRUCTURE = 1.2
# The floor fails the check if that leaves a smaller margin than this.
_MIN_MARGIN = 0.5


def is_filtered(floor: FloorSpectrum, unevenness: Float[np.ndarray, " C"]) -> bool:
    """Whether white noise and texture cannot explain the floor. Their sum levels off at high frequencies."""
    fall, last_fall = floor.falls
    return fall > _FILTERED_FALL or last_fall > _MAX_WHITE_FALL + _FALL_PER_UNEVENNESS * unevenness[0]


def filtered_noise(
    floor: FloorSpectrum,
    unevenness: Float[np.ndarray, " C"],
    curves: list[Curve],
    levels: Float[np.ndarray, "C B"],
) -> Noise | None:
    """The noise that the floor stands for; None if it holds too much of the picture to tell.

    Args:
        floor: The floor of blocks that were divided by their `levels`.
        unevenness: As from `check.unevenness`.
        curves: The variance curves that gave the levels.
        levels: The standard deviation for each channel of each block.
    """
    floor, unit, margin = floor.levelled(), np.sqrt((levels**2).mean()), _MARGIN
    if is_camera := floor.is_demosaicked:
        floor = floor.of_camera((_FAINT / unit) ** 2)
        margin += _MARGIN_PER_UNEVENNESS * unevenness.mean()
        # A camera's own denoising follows the picture's detail, which makes a measured curve too steep. So
        # each is taken halfway to a constant, in the logarithm.
        constants = np.exp(np.log(levels).mean(axis=1))
        curves = [
            Curve(curve.intensities, constant * np.sqrt(curve.variances))
            for curve, constant in zip(curves, constants, strict=True)
        ]
    margin /= check.cost_of_excess(floor) ** _CAUTION

    sigma = unit * np.sqrt(floor.powers[0].mean() / len(curves))
    structure = sigma * max(unevenness[0], 1e-9)
    if (margin := min(margin, _MAX_LOST_STRUCTURE / structure)) < _MIN_MARGIN:
        return None
    noise = with_curves(stationary(floor.covariance()), curves, margin)
    # A demosaicked photograph has been through a tone curve too, which skews its noise.
    return dataclasses.replace(noise, median=is_camera)
