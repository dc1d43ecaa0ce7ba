"""From an image to a model of its noise."""

import dataclasses
import functools
from collections.abc import Callable, Iterable

import numpy as np
from jaxtyping import Float

from plejax.measure.noise import blurred, spectrum
from plejax.measure.noise.blocks import ScaledImage, band_energies, transform, whole_blocks
from plejax.measure.noise.levels import Floor, fit_floor, simplest_curve, smooth_curve
from plejax.spec.curve import Curve
from plejax.spec.noise import Noise, covariance, stationary, white_noise

_MOST_BLOCKS, _LEAST_BLOCKS = 1800, 60
# Weaker correlations between channels are taken for chance, or for the picture's own.
_LEAST_CORRELATION = 0.3
# Photon noise rises with the signal. A level that keeps this share, going from bright to dark, does not.
_LEVEL_SHARE = 0.85
# With this share of pixels at its extremes, or a level that falls this much, a picture has been bent.
_CLIPPED, _FALL = 0.005, 1.3
# Strong noise drowns texture and leaves little doubt. A level is at most this, over the square of the doubt.
_CREDIBLE = 80.0
# A kernel's error gathers at edges, where it is larger than its mean by about this share.
_KERNEL_MARGIN = 0.3

# Each channel's floor, if the noise is taken to be white or not.
Floors = Callable[[bool], list[Floor]]


def fit_noise(
    source: ScaledImage, kernel: Float[np.ndarray, "h w"] | None = None, white: bool = False
) -> Noise:
    """The noise of up to four channels that all vary and differ, on the source's scale of 0 to 255."""
    count = source.values.shape[2]
    planes = [source.select(slice(channel, channel + 1)) for channel in range(count)]
    bands = [band_energies(plane) for plane in planes]

    @functools.cache
    def floors(white: bool) -> list[Floor]:
        return [fit_floor(band, white) for band in bands if band]

    if not all(bands):
        curves = (_simplest(fit_floor(band, True)) if band else Curve.constant(0) for band in bands)
        return white_noise(*curves)
    if white:
        return white_noise(*map(_simplest, floors(True)))
    noise = _in_flat_blocks(source, floors) if kernel is None else _under_blur(source, kernel, floors)
    bent = sum(map(_is_bent, planes, floors(len(noise.power) == 1)))
    return dataclasses.replace(noise, median=_is_developed(noise) or 2 * bent > count)


def _simplest(floor: Floor) -> Curve:
    return Curve(floor.intensities, simplest_curve(floor))


def _with_curves(shape: Noise, curves: list[Curve], gains: Float[np.ndarray, " C"]) -> Noise:
    """The stationary noise `shape`, times these curves and gains."""
    return dataclasses.replace(shape, curves=tuple(map(Curve.scaled, curves, gains * shape.sigma())))


def _in_flat_blocks(source: ScaledImage, floors: Floors) -> Noise:
    blocks = whole_blocks(source, spectrum.SIDE, _MOST_BLOCKS)
    correlation = unrelated = np.eye(source.values.shape[2])
    if len(blocks) >= _LEAST_BLOCKS:
        curves = [Curve(floor.intensities, smooth_curve(floor)) for floor in floors(False)]
        coefficients = transform(blocks)
        means = coefficients[:, :, 0, 0].T / spectrum.SIDE
        levels = np.sqrt(list(map(Curve.at, curves, means)), dtype=np.float32)
        power, found, doubt = spectrum.fit_spectrum(coefficients / levels.T[..., None, None])
        if power is not None:
            shape = stationary(power)
            sigma = np.sqrt(np.mean(shape.sigma() ** 2 * (levels**2).mean(axis=1)))
            credit = min(_CREDIBLE / max(doubt, 0.1) ** 2 / sigma, 1)
            return _with_curves(shape, curves, np.full(len(curves), credit))
        if np.abs(found - unrelated).max() > _LEAST_CORRELATION:
            correlation = found
    return dataclasses.replace(white_noise(*map(_simplest, floors(True))), coherence=correlation[None, None])


def _under_blur(source: ScaledImage, kernel: Float[np.ndarray, "h w"], floors: Floors) -> Noise:
    """Flat blocks alone would take blurred texture for noise, and miss the kernel's error."""
    windows = blurred.usable_windows(source)
    if not len(windows):
        return _in_flat_blocks(source, floors)

    def typical(curves: Iterable[Curve]) -> Float[np.ndarray, " C"]:
        return np.sqrt([curve.at(windows[:, c, ::4, ::4]).mean() for c, curve in enumerate(curves)])

    levels = typical(map(_simplest, floors(False)))
    levels /= levels.mean()
    power, complete = blurred.fit_blurred(windows / levels[:, None, None], kernel)
    power = power * np.outer(levels, levels)
    curves = list(map(_simplest, floors(len(power) == 1)))
    margins = np.ones(len(levels))
    if len(power) > 1:
        # Flat blocks add what the kernel hides: colour blotches, and under a mild blur all that is coarse.
        flat, free = _in_flat_blocks(source, floors), np.eye(len(levels)) - complete / len(levels)
        excess, axes = np.linalg.eigh(free @ (covariance(flat, typical(flat.curves) ** 2) - power) @ free)
        power = power + axes * np.maximum(excess, 0)[..., None, :] @ axes.swapaxes(2, 3)
        # What they do not show is the kernel's error, which does not follow intensity.
        shares = np.minimum(typical(flat.curves) / stationary(power).sigma(), 1) ** 2
        margins += _KERNEL_MARGIN * np.sqrt(1 - shares)
        curves = [
            Curve(curve.intensities, share * curve.variances + (1 - share) * level**2)
            for curve, share, level in zip(curves, shares, typical(curves), strict=True)
        ]
    return _with_curves(stationary(power), curves, margins / typical(curves))


def _is_developed(noise: Noise) -> bool:
    """Demosaicking ties the channels' finest noise together, and a camera's tone curve follows it."""
    count, side = len(noise.curves), len(noise.coherence)
    if count < 3 or side == 1:
        return False
    ties = (noise.coherence.sum(axis=(2, 3)) - count) / (count * (count - 1))
    low, high = ties[: side // 4, : side // 4].mean(), ties[side // 2 :, side // 2 :].mean()
    return bool(high > max(_LEAST_CORRELATION, low + 0.2))


def _is_bent(plane: ScaledImage, floor: Floor) -> bool:
    """Whether noise that is no count of photons has been clipped, or has been through a gamma curve."""
    values = plane.windows((1, 1), 20_000)
    values, levels = values[np.isfinite(values)], np.sqrt(floor.variances)
    if not values.size:
        return False
    low, high = values.min(), values.max()
    clear = np.flatnonzero((floor.intensities - 2 * levels > low) & (floor.intensities + 2 * levels < high))
    if len(clear) < 2 or np.ptp(floor.intensities[clear]) < 2 * levels[clear].mean():
        return False
    share = levels[clear[0]] / levels[clear[-1]]
    return bool(
        share > _FALL or (share > _LEVEL_SHARE and ((values == low) | (values == high)).mean() > _CLIPPED)
    )
