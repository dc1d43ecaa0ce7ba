"""Estimating the noise's power spectrum from an image's flattest blocks.

The channels are rotated to their principal colours, of which the first is called luminance here and the
others chroma. In each, the mean squared DCT coefficients of the blocks with the least energy give a floor
spectrum. Even the flattest blocks of a clean picture hold some texture, so that floor is not accepted as
noise without tests. Noise differs from texture in three ways: many blocks have the same amount of it, it is
Gaussian, and its spectrum levels off at low frequencies. Departures from the first two add up to a "texture
score", and the third bounds the floor at low frequencies.

The noise is reported as white unless the floor clearly shows one of three things: filtered noise, whose power
keeps falling up to the highest frequencies; blotches, which add power only at the lowest; or scan lines,
which are an offset for each row or column.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from plejax.core.bases import dct_matrix
from plejax.spec.noise import FREQUENCIES, correlations

# The side in pixels of the DCT blocks in which the spectrum is measured.
BLOCK_SIDE = 16
# The radial frequency of each DCT coefficient, in cycles per pixel.
_RADIUS = np.hypot(*np.indices((BLOCK_SIDE, BLOCK_SIDE))) / (2 * BLOCK_SIDE)
# The ring of radial frequency that each coefficient lies in, from 0 (lowest) to 5. It is -1 for the three
# lowest coefficients, which hold the picture's shading.
_RINGS = np.digitize(_RADIUS, (0.04, 0.1, 0.18, 0.28, 0.4, 0.55)) - 1
# The mean radial frequency of each ring, between which the rings' values are interpolated.
_RING_CENTRES = np.array([_RADIUS[ring == _RINGS].mean() for ring in range(6)])
# Added to energies to keep logarithms and divisions finite.
_TINY = 1e-8

# A block counts as flat if its energy is at most this multiple of a low quantile of all blocks' energies.
_MAX_FLAT_ENERGY_RATIO = 1.6
# A block counts as flat in chroma up to this multiple, since pictures have little texture there.
_MAX_FLAT_CHROMA_RATIO = 2.0
# The quantile of the blocks' energies that defines flat blocks in luminance.
_LUMINANCE_QUANTILE = 0.05
# The quantile that defines flat blocks in chroma. It is higher because pictures have little texture there.
_CHROMA_QUANTILE = 0.4
# The kurtosis that Gaussian noise gives the whitened flat blocks. More than this adds to the texture score.
_NOISE_KURTOSIS = 2.95
# The excess of kurtosis that adds 1 to the texture score.
_KURTOSIS_PER_SCORE = 0.25
# The ratio of the 25th to the 3rd percentile of the blocks' energies that Gaussian noise gives. More than
# this adds to the texture score.
_NOISE_QUANTILE_RATIO = 1.25
# Each factor of this size by which the blocks exceed `_NOISE_QUANTILE_RATIO` adds 1 to the texture score.
_QUANTILE_RATIO_PER_SCORE = 1.44
# Up to this texture score, a floor is taken to be all noise.
_MAX_NOISE_SCORE = 1.2
# From this texture score on, a floor is taken to be texture.
_MIN_TEXTURE_SCORE = 2.0
# A floor counts as white while its departure from a flat spectrum is under this. The departure is twice the
# standard deviation of the log power in the three highest rings.
_MAX_WHITE_DEPARTURE = 0.2
# Each unit of texture score adds this to `_MAX_WHITE_DEPARTURE`, since texture can cause a departure too.
_DEPARTURE_PER_SCORE = 0.3
# A floor's own shape can count in full once its departure exceeds the allowance for white noise by this much.
_FULL_EXCESS_DEPARTURE = 0.5
# A fall of the log power by more than this between the two highest rings is a sign of filtered noise.
_MIN_LAST_FALL = 0.3
# A fall of the log power by more than this from ring 2 to the highest ring is a sign of filtered noise.
_MIN_TOTAL_FALL = 2.0
# For rings 0, 1 and 2: going towards low frequencies, the log power may rise into the ring by at most this
# multiple of its rise into the ring before. Any more is taken for texture.
_MAX_RISE_RATIOS = (0.6, 0.7, 1.2)
# Power above the white level counts as blotches only if it falls by this factor from ring 0 to ring 1.
_MIN_BLOTCH_FALL = 8.0
# Scan lines are detected if the coefficients on a frequency axis have this many times the power of those
# beside the axis.
_MIN_LINE_RATIO = 2.2
# The standard deviation of filtered noise is multiplied by this. Flat blocks understate a camera's noise,
# because the camera's own denoising works best there.
_MARGIN = 1.15
# Each unit of texture score adds this to `_MARGIN`, because a camera's denoising also raises that score.
_MARGIN_PER_SCORE = 0.2
# Overestimating the noise costs most in a busy picture. So the margin is divided by this power of the factor
# by which the median block's energy exceeds that of a calm picture.
_BUSY_EXPONENT = 0.2
# A picture counts as calm while its median block has at most this multiple of the floor's energy.
_MAX_CALM_ENERGY = 1.5


class _FloorSpectrum(NamedTuple):
    """What the flattest blocks of one principal colour hold."""

    power: Float[np.ndarray, "side side"]
    """The smoothed power of each DCT coefficient, without scan lines."""
    lines: Float[np.ndarray, "2"]
    """The variance of the offsets of rows, and that of the offsets of columns; 0 if none are detected."""
    relative_energy: Float[np.ndarray, " B"]
    """Each block's energy divided by the floor's."""
    texture_score: float
    """How unlike Gaussian noise the flattest blocks are, on the scale of `Spectrum.texture_score`."""
    shading: float
    """The mean power of the two lowest non-constant coefficients, which `power` leaves out."""


class Spectrum(NamedTuple):
    """The estimated spectrum of the noise."""

    power: Float[np.ndarray, "G G C C"] | None
    """The covariance between channels at `FREQUENCIES`, or None if the noise is white."""
    correlation: Float[np.ndarray, "C C"]
    """The correlation between channels at the highest frequencies."""
    texture_score: float = 0.0
    """How unlike noise the flattest blocks are: about 0 to 1 for noise alone, and over 3 for texture. It is
    left at 0 unless the noise is taken to be filtered."""


def fit_spectrum(coefficients: Float[np.ndarray, "B C side side"]) -> Spectrum:
    """Estimate the spectrum from blocks of DCT coefficients that have been divided by their noise level."""
    # The principal colours are those of the middle frequencies, and the strongest comes first.
    middle = coefficients[..., (_RINGS >= 1) & (_RINGS <= 3)]
    colours = np.linalg.eigh((middle @ middle.swapaxes(1, 2)).sum(axis=0, dtype=float))[1][:, ::-1]
    rotated = np.einsum("ca,bcij->abij", colours.astype(np.float32), coefficients, optimize=True)
    floors = [_fit_floor_spectrum(plane, chroma=index > 0) for index, plane in enumerate(rotated)]
    flat = rotated[:, _is_flat(np.mean([floor.relative_energy for floor in floors], axis=0))]
    cross = np.moveaxis(flat, (0, 1), (2, 3)) @ np.moveaxis(flat, (0, 1), (3, 2)) / flat.shape[1]
    correlation = correlations(colours @ cross[_RINGS >= 4].mean(axis=0) @ colours.T)

    lines = np.array([floor.lines for floor in floors])
    whites = [np.full_like(floor.power, floor.power[_RINGS >= 4].mean()) for floor in floors]
    filtered, texture_score = max(map(_filtered_weight, floors)), 0.0
    if filtered > 0 and (len(floors) > 1 or floors[0].texture_score < _MIN_TEXTURE_SCORE):
        # Filtered noise: each spectrum is interpolated geometrically between white and the measured floor.
        busyness = max(np.median(floors[0].relative_energy) / _MAX_CALM_ENERGY, 1)
        margin = (
            _MARGIN + _MARGIN_PER_SCORE * min(floors[0].texture_score, _MIN_TEXTURE_SCORE)
        ) / busyness**_BUSY_EXPONENT
        own_powers = _luminance_power(floors), *(floor.power for floor in floors[1:])
        powers = [
            white * (margin**2 * own / white) ** filtered
            for own, white in zip(own_powers, whites, strict=True)
        ]
        texture_score = min(
            floors[0].texture_score, float(np.mean([floor.texture_score for floor in floors]))
        )
    elif lines.any() or any(map(_has_blotches, floors)):
        powers = [
            floor.power if _has_blotches(floor) else white
            for floor, white in zip(floors, whites, strict=True)
        ]
    else:
        return Spectrum(None, correlation)

    # The constant coefficient holds the blocks' means and not noise, so a neighbour stands in for it.
    cross[0, 0] = cross[1, 1]
    coherence = _resampled(correlations(_gaussian_smoothed(correlations(cross), 1.5)))
    amplitude = np.exp(_resampled(np.log(np.stack(powers, axis=2))) / 2)
    power = amplitude[..., :, None] * coherence * amplitude[..., None, :]
    # An offset for each row or column puts all its power on one frequency axis.
    period = 2 * (len(FREQUENCIES) - 1)
    power[:, 0] += period * np.diag(lines[:, 0])
    power[0, :] += period * np.diag(lines[:, 1])
    return Spectrum(colours @ power @ colours.T, correlation, texture_score)


def _is_flat(relative_energy: Float[np.ndarray, " B"], chroma: bool = False) -> Bool[np.ndarray, " B"]:
    """Which blocks count as flat, given each one's energy."""
    if chroma:
        return relative_energy <= _MAX_FLAT_CHROMA_RATIO * np.quantile(relative_energy, _CHROMA_QUANTILE)
    return relative_energy <= _MAX_FLAT_ENERGY_RATIO * np.quantile(relative_energy, _LUMINANCE_QUANTILE)


def _fit_floor_spectrum(coefficients: Float[np.ndarray, "B side side"], chroma: bool) -> _FloorSpectrum:
    """The floor of one principal colour, and its texture score.

    Three times in turn, the floor is averaged over the flat blocks, and the blocks' energies are measured
    relative to that floor to choose the flat ones again.
    """
    energies, low_rings = coefficients**2 + _TINY, (_RINGS >= 0) & (_RINGS <= 2)
    used = energies[:, (_RINGS >= 0) & (_RINGS <= 3)]
    relative_energy = np.exp(np.log(used).mean(axis=1))
    for _ in range(3):
        raw = energies[_is_flat(relative_energy, chroma)].mean(axis=0, dtype=float)
        power, lines = _smooth_and_split_lines(raw)
        expected = power + BLOCK_SIDE * (np.outer(np.ones(BLOCK_SIDE), np.arange(BLOCK_SIDE) == 0) * lines[0])
        expected = expected + BLOCK_SIDE * (
            np.outer(np.arange(BLOCK_SIDE) == 0, np.ones(BLOCK_SIDE)) * lines[1]
        )
        relative_energy = (used / expected[(_RINGS >= 0) & (_RINGS <= 3)]).mean(axis=1)

    # The texture score has two terms: how much the blocks with the least low-frequency energy differ in that
    # energy, and the kurtosis of their pixels after whitening and a band-pass filter.
    low_energy = (energies[:, low_rings] / expected[low_rings]).mean(axis=1)
    lowest, quartile = np.quantile(low_energy, (0.03, 0.25))
    cosines = dct_matrix(BLOCK_SIDE)
    whitened = coefficients[low_energy <= quartile] * (((_RINGS >= 1) & (_RINGS <= 3)) / np.sqrt(expected))
    squares = (cosines.T @ whitened @ cosines)[:, 1:-1, 1:-1] ** 2 + _TINY
    kurtosis = ((squares**2).mean(axis=(1, 2)) / squares.mean(axis=(1, 2)) ** 2).mean()
    scores = (
        (kurtosis - _NOISE_KURTOSIS) / _KURTOSIS_PER_SCORE,
        np.log(quartile / lowest / _NOISE_QUANTILE_RATIO) / np.log(_QUANTILE_RATIO_PER_SCORE),
    )
    return _FloorSpectrum(
        power, lines, relative_energy, float(np.maximum(scores, 0).sum()), (raw[0, 1] + raw[1, 0]) / 2
    )


def _smooth_and_split_lines(
    raw: Float[np.ndarray, "side side"],
) -> tuple[Float[np.ndarray, "side side"], Float[np.ndarray, "2"]]:
    """Split a mean periodogram into a smooth spectrum and the variances of row and column offsets.

    The spectrum is smoothed relative to its radial trend, so that a steep slope is kept.
    """
    raw, lines = raw.copy(), np.zeros(2)
    for axis, view in enumerate((raw, raw.T)):
        on_axis, beside = view[BLOCK_SIDE // 2 :, 0], view[BLOCK_SIDE // 2 :, 1:3].mean(axis=1)
        if np.quantile(on_axis / beside, 0.25) > _MIN_LINE_RATIO:
            lines[axis] = np.median(on_axis - beside) / BLOCK_SIDE
            view[2:, 0] = view[2:, 1:3].mean(axis=1)
    # The coefficients inside the innermost ring of frequencies hold the picture's shading, and not noise, so
    # that ring's mean replaces them.
    raw[_RINGS < 0] = raw[_RINGS == 0].mean()
    trend = np.exp(np.interp(_RADIUS, _RING_CENTRES, np.log(_ring_means(raw))))
    # The smoothing can undershoot below zero beside an isolated peak.
    return trend * np.maximum(_gaussian_smoothed(raw / trend, 1.0), 1e-6), lines


def _ring_means(power: Float[np.ndarray, "side side"]) -> Float[np.ndarray, " R"]:
    """The mean power in each ring of radial frequency."""
    return np.bincount(_RINGS.ravel() + 1, power.ravel())[1:] / np.bincount(_RINGS.ravel() + 1)[1:]


def _limit_low_frequencies(power: Float[np.ndarray, "side side"]) -> Float[np.ndarray, "side side"]:
    """Lower the power in the lowest rings wherever it rises faster than `_MAX_RISE_RATIOS` allows.

    Towards low frequencies the spectrum of texture rises ever faster, whereas that of noise levels off.
    """
    measured = np.log(_ring_means(power))
    logs = measured.copy()
    for ring in reversed(range(len(_MAX_RISE_RATIOS))):
        rise = max(logs[ring + 1] - logs[ring + 2], 0)
        logs[ring] = min(logs[ring], logs[ring + 1] + _MAX_RISE_RATIOS[ring] * rise + 0.05)
    return power * np.exp(np.interp(_RADIUS, _RING_CENTRES, logs - measured))


def _luminance_power(floors: list[_FloorSpectrum]) -> Float[np.ndarray, "side side"]:
    """The part of the luminance's floor that is taken for noise.

    With a low texture score that is the whole floor, after `_limit_low_frequencies`. As the score rises, the
    floor is capped at the chroma's low-frequency power, or at its own high-frequency power if that is more.
    """
    power = _limit_low_frequencies(floors[0].power)
    weight = np.clip(
        (_MIN_TEXTURE_SCORE - floors[0].texture_score) / (_MIN_TEXTURE_SCORE - _MAX_NOISE_SCORE), 0, 1
    )
    # A sensor's channels have independent noise, so luminance has about as much of it as chroma has.
    chroma_power = min((_ring_means(floor.power)[0] for floor in floors[1:]), default=0.0)
    return power**weight * np.minimum(power, max(chroma_power, _ring_means(power)[-1])) ** (1 - weight)


def _filtered_weight(floor: _FloorSpectrum) -> float:
    """How clearly the floor is filtered noise: from 0, if white noise plus texture could give it, to 1."""
    departure = 2 * np.log(floor.power[_RINGS >= 3]).std()
    excess = (
        departure - _MAX_WHITE_DEPARTURE - _DEPARTURE_PER_SCORE * min(floor.texture_score, _MIN_TEXTURE_SCORE)
    )
    # White noise plus texture flattens out at the highest frequencies, whereas filtered noise keeps falling.
    falls = -np.diff(np.log(_ring_means(floor.power)))
    falling = max(falls[-1] / _MIN_LAST_FALL - 1, falls[-3:].sum() - _MIN_TOTAL_FALL)
    return float(np.clip([excess / _FULL_EXCESS_DEPARTURE, falling], 0, 1).prod())


def _has_blotches(floor: _FloorSpectrum) -> bool:
    """Whether the floor has noise at low frequencies on top of white noise.

    Unlike the picture's own shading, such noise ends abruptly above ring 0 and levels off below it.
    """
    white = floor.power[_RINGS >= 3].mean()
    first, second = _ring_means(floor.power)[:2] - white
    ends_abruptly = first > _MIN_BLOTCH_FALL * second and floor.shading - white < _MIN_BLOTCH_FALL * first
    return bool(floor.texture_score < _MAX_NOISE_SCORE and first > white and ends_abruptly)


def _gaussian_smoothed(
    table: Float[np.ndarray, "side side *rest"], width: float
) -> Float[np.ndarray, "side side *rest"]:
    """Smooth a table over its two frequency axes, by a Gaussian whose `width` is in coefficients."""
    cosines = dct_matrix(BLOCK_SIDE)
    return _along_both_axes(
        cosines.T * np.exp(-0.5 * (np.pi * width * np.arange(BLOCK_SIDE) / BLOCK_SIDE) ** 2) @ cosines, table
    )


def _resampled(table: Float[np.ndarray, "side side *rest"]) -> Float[np.ndarray, "G G *rest"]:
    """Interpolate a table linearly from the frequencies of a block's DCT to `FREQUENCIES`."""
    rows = [
        np.interp(FREQUENCIES, np.arange(BLOCK_SIDE) / (2 * BLOCK_SIDE), row) for row in np.eye(BLOCK_SIDE)
    ]
    return _along_both_axes(np.stack(rows, axis=1), table)


def _along_both_axes(
    weights: Float[np.ndarray, "G side"], table: Float[np.ndarray, "side side *rest"]
) -> Float[np.ndarray, "G G *rest"]:
    """Apply the matrix `weights` along each of the table's first two axes."""
    return np.einsum("gi,hj,ij...->gh...", weights, weights, table, optimize=True)
