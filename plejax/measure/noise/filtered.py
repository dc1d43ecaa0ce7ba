"""Deciding how much of a floor spectrum is filtered noise: grain that a camera or a resizer has smoothed.

Even the flattest blocks hold some of the picture. Four things that are true of noise take it out again:

1. Its spectrum has no peaks, as that of fringes or a weave has.
2. Its spectrum levels off towards low frequencies, where a picture's rises ever faster.
3. At low frequencies it is about as strong in colour as in brightness, and a picture's texture is not.
4. Its energy is spread evenly over a block (see `check`).
"""

import dataclasses

import numpy as np
from jaxtyping import Float

from plejax.measure.noise import check
from plejax.measure.noise.blocks import TINY
from plejax.measure.noise.periodograms import welch
from plejax.measure.noise.spectrum import BLOCK_SIDE, RADIUS, RING_CENTRES, FloorSpectrum, ring_means
from plejax.spec.curve import Curve
from plejax.spec.noise import Noise, stationary, with_curves

# A floor that is as even as noise counts as white while it falls by less than this to its highest ring.
_MAX_WHITE_FALL = 0.12
# Each unit of unevenness adds this to `_MAX_WHITE_FALL`, since texture under white noise falls too.
_FALL_PER_UNEVENNESS = 2.5
# A floor that falls by more than this from 0.23 cycles per pixel on holds hardly any white noise.
_FILTERED_FALL = 1.2
# At no frequency does noise have more than this multiple of its median power on the circle through it.
_MAX_ANISOTROPY = 3.0
# Towards low frequencies, the log power of noise may rise this many times as fast as under a Gaussian filter.
_MAX_RISE = 1.3
# A sensor's channels have independent noise, so at low frequencies its luminance and its chroma have about
# the same power. Neither is taken to have more than this multiple of the other's.
_MAX_COLOUR_RATIO = 2.0
# A photograph's texture has about this share of its luminance's power in its weaker chroma.
_TEXTURE_CHROMA = 0.03
# Luminance whose spectrum has at most this amplitude, in gray levels, is too faint to need chroma's evidence.
_FAINT = 5.0
# A camera's chroma is multiplied by this, since its blotches are larger than a block shows.
_CHROMA_MARGIN = 1.22
# The floor's standard deviation is multiplied by this, since the flattest blocks have the least noise too.
_MARGIN = 1.12
# For a camera's noise, each unit of unevenness adds this to `_MARGIN`. It shows how hard the camera has
# denoised the flat parts, and so how much more noise the others hold.
_MARGIN_PER_UNEVENNESS = 3.5
# The margin is divided by this power of `check.cost_of_excess`, since an excess harms a busy picture most.
_CAUTION = 0.4
# The margin is lowered until at most this many gray levels of the picture's own structure count as noise.
_MAX_LOST_STRUCTURE = 1.0
# If that leaves the luminance a smaller margin than this, most of its floor is the picture.
_MIN_MARGIN = 0.5


def is_filtered(floor: FloorSpectrum, unevenness: Float[np.ndarray, " C"]) -> bool:
    """Whether white noise and texture cannot explain the floor. Their sum levels off at high frequencies."""
    logs = np.log(ring_means(floor.powers[0])) / 2
    return bool(
        logs[2] - logs[-1] > _FILTERED_FALL
        or logs[-2] - logs[-1] > _MAX_WHITE_FALL + _FALL_PER_UNEVENNESS * unevenness[0]
    )


def filtered_noise(
    floor: FloorSpectrum,
    unevenness: Float[np.ndarray, " C"],
    curves: list[Curve],
    levels: Float[np.ndarray, "C B"],
) -> tuple[Noise, bool]:
    """The noise that can safely be taken from the floor, and whether the floor passes as mostly noise.

    Args:
        floor: The floor of blocks that were divided by their `levels`, without its peaks.
        unevenness: As from `check.unevenness`.
        curves: The variance curves that gave the levels.
        levels: The standard deviation for each channel of each block.
    """
    unit, margin = np.sqrt((levels**2).mean()), _MARGIN
    noise_floor = _levelled(floor)
    is_camera = noise_floor.is_demosaicked
    if len(curves) > 1:
        noise_floor = _bounded_by_chroma(noise_floor, floor, (_FAINT / unit) ** 2)
    if is_camera:
        noise_floor = noise_floor.scaled(np.r_[1, [_CHROMA_MARGIN] * (len(curves) - 1)])
        margin += _MARGIN_PER_UNEVENNESS * unevenness.mean()
        # A camera's own denoising follows the picture's detail, which makes a measured curve too steep. So
        # each is taken halfway to a constant, in the logarithm.
        constants = np.exp(np.log(levels).mean(axis=1))
        curves = [
            Curve(curve.intensities, constant * np.sqrt(curve.variances))
            for curve, constant in zip(curves, constants, strict=True)
        ]
    margin /= check.cost_of_excess(noise_floor) ** _CAUTION

    sigmas = unit * np.sqrt(noise_floor.powers.mean(axis=(1, 2)) / len(curves))
    margins = np.minimum(margin, _MAX_LOST_STRUCTURE / np.maximum(sigmas * unevenness, TINY))
    # Where the luminance's structure forbids a margin, the chroma has that structure too.
    margins = np.minimum(margins, max(margins[0], 1))
    noise = with_curves(stationary(noise_floor.scaled(margins).covariance()), curves, 1.0)
    # A demosaicked photograph has been through a tone curve too, which skews its noise.
    return dataclasses.replace(noise, median=is_camera), bool(margins[0] >= _MIN_MARGIN)


def without_peaks(floor: FloorSpectrum, windows: Float[np.ndarray, "B C side side"]) -> FloorSpectrum:
    """The floor, lowered to what the windows' median power on each circle of frequencies allows."""
    if not len(windows):
        return floor
    powers, frequencies = welch(windows, floor.colours)
    circles = np.rint(2 * BLOCK_SIDE * np.abs(frequencies))
    radii = np.unique(circles)
    logs = np.log([np.median(powers[:, circles == radius], axis=1) + TINY for radius in radii])
    medians = np.exp([np.interp(2 * BLOCK_SIDE * RADIUS, radii, colour) for colour in logs.T])
    return floor._replace(powers=np.minimum(floor.powers, _MAX_ANISOTROPY * medians))


def _levelled(floor: FloorSpectrum) -> FloorSpectrum:
    """The floor, lowered in the two lowest rings wherever it rises faster than that of filtered noise.

    The log power of noise under a Gaussian filter is linear in the squared frequency, so it levels off
    towards low frequencies. The filter's width is read from the luminance's higher rings.
    """
    logs, squares = np.log(ring_means(floor.powers[0])), RING_CENTRES**2
    for ring in (1, 0):
        slope = max(logs[ring + 1] - logs[ring + 2], 0) / (squares[ring + 2] - squares[ring + 1])
        logs[ring] = min(logs[ring], logs[ring + 1] + _MAX_RISE * slope * (squares[ring + 1] - squares[ring]))
    ceiling = np.exp(np.interp(RADIUS**2, squares[:3], logs[:3], right=np.inf))
    luminance = np.minimum(floor.powers[0], ceiling)
    chroma = np.minimum(floor.powers[1:], _MAX_COLOUR_RATIO * luminance)
    return floor._replace(powers=np.stack([luminance, *chroma]))


def _bounded_by_chroma(levelled: FloorSpectrum, measured: FloorSpectrum, faint: float) -> FloorSpectrum:
    """The levelled floor, lowered to the noise that its weakest chroma shows at the lowest frequencies.

    The part of that chroma which comes with the `measured` luminance's texture does not count, down to the
    white noise in its highest ring. A camera may have removed nearly all chroma, so a power of up to
    `faint` is accepted without it.
    """
    chroma = np.min([*map(ring_means, levelled.powers[1:])], axis=0)
    noise = max(chroma[0] - _TEXTURE_CHROMA * ring_means(measured.powers[0])[0], chroma[-1])
    return levelled._replace(powers=np.minimum(levelled.powers, max(_MAX_COLOUR_RATIO * noise, faint)))
