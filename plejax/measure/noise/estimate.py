"""Fitting a `Noise` model to one group of channels.

The model has a variance curve for each channel and one spectrum for the group, and each is needed to measure
the other. So `levels` first fits the curves with a spectral shape that is left free. Blocks are then divided
by their noise level, and their spectrum is measured by `spectrum` or, under a known blur, by `blurred`. If
the noise turns out to be white, the curves are fitted again with a flat spectrum. Last, the model records
whether a tone curve or clipping has skewed the noise, in which case a restoration keeps the median of the
noisy values instead of their mean.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable

import numpy as np
from jaxtyping import Float

from plejax.measure.noise import blurred, spectrum
from plejax.measure.noise.blocks import ScaledImage, band_energies, block_dct, complete_blocks
from plejax.measure.noise.levels import Floor, fit_floor, simplest_curve, smooth_curve
from plejax.spec.curve import Curve
from plejax.spec.noise import Noise, covariance, stationary, white_noise

# About this many blocks are sampled at most to measure the spectrum, which bounds the time.
_MAX_BLOCKS = 1800
# With fewer blocks than this the spectrum is not measured, and the noise is taken to be white.
_MIN_BLOCKS = 60
# A weaker correlation between channels than this is put down to chance or to the picture, and is ignored.
_MIN_CORRELATION = 0.3
# Photon noise rises with intensity. Noise is taken to be of another kind if its standard deviation in the
# dark is more than this multiple of that in the bright.
_MAX_PHOTON_RATIO = 0.85
# An image counts as clipped if more than this share of its pixels have its lowest or its highest value.
_MIN_CLIPPED_SHARE = 0.005
# Noise is taken to have been through a gamma curve if its standard deviation in the dark is more than this
# multiple of that in the bright.
_MIN_GAMMA_RATIO = 1.3
# The standard deviation of correlated noise is capped at this over the square of the texture score. Strong
# noise would drown the texture, so a high level together with a high score is mostly texture.
_MAX_SIGMA_AT_UNIT_SCORE = 80.0
# This multiple of the standard deviation of an inexact kernel's error is added to the noise's. That error is
# concentrated at edges, where it is larger than its mean.
_KERNEL_MARGIN = 0.3

# A function that returns each channel's noise floor, given whether the noise is assumed to be white.
Floors = Callable[[bool], list[Floor]]


def fit_noise(
    image: ScaledImage, kernel: Float[np.ndarray, "h w"] | None = None, white: bool = False
) -> Noise:
    """Fit a model of the noise, in the scaled units of `image`.

    Args:
        image: Up to four channels, none of which is constant or a copy of another.
        kernel: The kernel that blurred the image, if there is one.
        white: Whether to assume white noise and fit only its level.
    """
    count = image.values.shape[2]
    planes = [image.select(slice(channel, channel + 1)) for channel in range(count)]
    bands = [band_energies(plane) for plane in planes]

    @functools.cache
    def floors(white: bool) -> list[Floor]:
        """Each channel's noise variance against intensity, from its blocks' energies in frequency bands."""
        return [fit_floor(band, white) for band in bands if band]

    if not all(bands):
        curves = (_simplest(fit_floor(band, True)) if band else Curve.constant(0) for band in bands)
        return white_noise(*curves)
    if white:
        return white_noise(*map(_simplest, floors(True)))
    noise = _fit_in_flat_blocks(image, floors) if kernel is None else _fit_under_blur(image, kernel, floors)
    is_white = len(noise.power) == 1
    skewed_count = sum(map(_is_skewed, planes, floors(is_white)))
    # A tone curve or clipping shifts the noise's mean but not its median, so removing such noise has to keep
    # the data's local median, and not their local mean.
    return dataclasses.replace(noise, median=_is_demosaicked(noise) or 2 * skewed_count > count)


def _simplest(floor: Floor) -> Curve:
    """The variance curve that `simplest_curve` chooses for this floor."""
    return Curve(floor.intensities, simplest_curve(floor))


def _with_curves(shape: Noise, curves: list[Curve], gains: Float[np.ndarray, " C"]) -> Noise:
    """Noise with the spectrum of the stationary noise `shape`, and a level that follows `curves`.

    A channel's standard deviation is the product of its curve's, its gain and its own in `shape`.
    """
    return dataclasses.replace(shape, curves=tuple(map(Curve.scaled, curves, gains * shape.sigma())))


def _fit_in_flat_blocks(image: ScaledImage, floors: Floors) -> Noise:
    """The noise with the spectrum of the flattest blocks, or white noise if they show no other."""
    blocks = complete_blocks(image, spectrum.BLOCK_SIDE, _MAX_BLOCKS)
    correlation = identity = np.eye(image.values.shape[2])
    if len(blocks) >= _MIN_BLOCKS:
        curves = [Curve(floor.intensities, smooth_curve(floor)) for floor in floors(False)]
        coefficients = block_dct(blocks)
        means = coefficients[:, :, 0, 0].T / spectrum.BLOCK_SIDE
        levels = np.sqrt(list(map(Curve.at, curves, means)), dtype=np.float32)
        power, measured, texture_score = spectrum.fit_spectrum(coefficients / levels.T[..., None, None])
        if power is not None:
            shape = stationary(power)
            sigma = np.sqrt(np.mean(shape.sigma() ** 2 * (levels**2).mean(axis=1)))
            gain = min(_MAX_SIGMA_AT_UNIT_SCORE / max(texture_score, 0.1) ** 2 / sigma, 1)
            return _with_curves(shape, curves, np.full(len(curves), gain))
        if np.abs(measured - identity).max() > _MIN_CORRELATION:
            correlation = measured
    return dataclasses.replace(white_noise(*map(_simplest, floors(True))), coherence=correlation[None, None])


def _fit_under_blur(image: ScaledImage, kernel: Float[np.ndarray, "h w"], floors: Floors) -> Noise:
    """The noise of an image that was blurred by `kernel`, including the error of that kernel.

    Flat blocks alone would mistake blurred texture for noise, and would miss the kernel's error.
    """
    windows = blurred.usable_windows(image)
    if not len(windows):
        return _fit_in_flat_blocks(image, floors)

    def typical_sigmas(curves: Iterable[Curve]) -> Float[np.ndarray, " C"]:
        """The root mean square of the noise level that each curve gives over the windows' pixels."""
        return np.sqrt([curve.at(windows[:, c, ::4, ::4]).mean() for c, curve in enumerate(curves)])

    levels = typical_sigmas(map(_simplest, floors(False)))
    levels /= levels.mean()
    power, complete = blurred.fit_blurred(windows / levels[:, None, None], kernel)
    power = power * np.outer(levels, levels)
    curves = list(map(_simplest, floors(len(power) == 1)))
    margins = np.ones(len(levels))
    if len(power) > 1:
        # Flat blocks can show noise that the fit under the kernel misses, and their excess is added. If that
        # fit is `complete`, only the excess in colour differences counts, which is colour blotches.
        flat, projector = _fit_in_flat_blocks(image, floors), np.eye(len(levels)) - complete / len(levels)
        excess, axes = np.linalg.eigh(
            projector @ (covariance(flat, typical_sigmas(flat.curves) ** 2) - power) @ projector
        )
        power = power + axes * np.maximum(excess, 0)[..., None, :] @ axes.swapaxes(2, 3)
        # The variance that flat blocks do not show is the kernel's error, which does not depend on intensity.
        shares = np.minimum(typical_sigmas(flat.curves) / stationary(power).sigma(), 1) ** 2
        margins += _KERNEL_MARGIN * np.sqrt(1 - shares)
        curves = [
            Curve(curve.intensities, share * curve.variances + (1 - share) * level**2)
            for curve, share, level in zip(curves, shares, typical_sigmas(curves), strict=True)
        ]
    return _with_curves(stationary(power), curves, margins / typical_sigmas(curves))


def _is_demosaicked(noise: Noise) -> bool:
    """Whether the noise is that of a demosaicked photograph, which has then been through a tone curve too.

    Demosaicking makes the channels' noise more correlated at high frequencies than at low ones.
    """
    count, side = len(noise.curves), len(noise.coherence)
    if count < 3 or side == 1:
        return False
    mean_correlation = (noise.coherence.sum(axis=(2, 3)) - count) / (count * (count - 1))
    low, high = (
        mean_correlation[: side // 4, : side // 4].mean(),
        mean_correlation[side // 2 :, side // 2 :].mean(),
    )
    return bool(high > max(_MIN_CORRELATION, low + 0.2))


def _is_skewed(plane: ScaledImage, floor: Floor) -> bool:
    """Whether a channel's noise has been through a gamma curve, or is clipped and is not photon noise.

    Both are judged from the noise levels of the darkest and the brightest bin, among those that lie at least
    two standard deviations inside the range of the values.
    """
    values = plane.windows((1, 1), 20_000)
    values, levels = values[np.isfinite(values)], np.sqrt(floor.variances)
    if not values.size:
        return False
    low, high = values.min(), values.max()
    unclipped = np.flatnonzero(
        (floor.intensities - 2 * levels > low) & (floor.intensities + 2 * levels < high)
    )
    if len(unclipped) < 2 or np.ptp(floor.intensities[unclipped]) < 2 * levels[unclipped].mean():
        return False
    dark_to_bright = levels[unclipped[0]] / levels[unclipped[-1]]
    return bool(
        dark_to_bright > _MIN_GAMMA_RATIO
        or (
            dark_to_bright > _MAX_PHOTON_RATIO
            and ((values == low) | (values == high)).mean() > _MIN_CLIPPED_SHARE
        )
    )
