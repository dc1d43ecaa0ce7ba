"""Choosing a `Noise` model for one group of channels.

The candidates, in the order in which they are tried:

1. Low photon counts, if the values are nothing else (`counts`).
2. No noise, if the picture is a drawing, whose exactly flat parts prove that it has none.
3. The noise of every second pixel, if the picture has been enlarged (`enlarged`).
4. Filtered noise with the spectrum of the flattest blocks, if that is not white (`spectrum`, `filtered`).
5. White noise, whose level may follow the intensity and the place (`levels`).

The last two are checked against the picture (`check`). Filtered noise is lowered if removing it would take
the picture's own structure too; if it has to be halved, white noise may take its place, with a warning. Any
level is lowered to what the quietest parts of the picture allow. Under a known blur, the spectrum comes from
`blurred`, and these candidates only bound it.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from plejax.measure.noise import blurred, check, periodograms, spectrum
from plejax.measure.noise.blocks import (
    MIN_BLOCKS,
    Bands,
    ScaledImage,
    band_energies,
    block_dct,
    complete_blocks,
)
from plejax.measure.noise.counts import photon_curve
from plejax.measure.noise.drawings import is_noiseless_drawing
from plejax.measure.noise.enlarged import is_enlarged, on_full_grid
from plejax.measure.noise.filtered import filtered_noise, is_filtered, without_peaks
from plejax.measure.noise.levels import Floor, fit_floor, fit_level_map, simplest_curve, smooth_curve
from plejax.spec.curve import Curve
from plejax.spec.levelmap import LevelMap
from plejax.spec.noise import Noise, covariance, stationary, white_noise, with_curves

# A weaker correlation between channels than this is put down to chance or to the picture, and is ignored.
_MIN_CORRELATION = 0.3
# An image counts as clipped if more than this share of its pixels have its lowest or its highest value.
_MIN_CLIPPED_SHARE = 0.005
# Photon noise rises with intensity. Noise is taken to be of another kind if its standard deviation in the
# dark is more than this multiple of that in the bright.
_MAX_PHOTON_RATIO = 0.85
# Noise is taken to have been through a gamma curve if its standard deviation in the dark is more than this
# multiple of that in the bright.
_MIN_GAMMA_RATIO = 1.3


@dataclasses.dataclass(frozen=True)
class _Sample:
    """An image with the band energies of each channel's blocks, and the fits that several models share."""

    image: ScaledImage
    bands: list[Bands]
    cells: tuple[int, int] | None
    """The grid on which the level may change with place, if it may."""

    @functools.cached_property
    def free_floors(self) -> list[Floor]:
        """Each channel's noise variance against intensity, under a spectrum of any shape."""
        return [fit_floor(band, False) for band in self.bands]

    @functools.cached_property
    def white(self) -> Noise:
        return _white(self)


class Estimate(NamedTuple):
    """A model of the noise, and whether it is what a failed check has left of a larger one."""

    noise: Noise
    is_doubtful: bool = False


def fit_noise(
    image: ScaledImage,
    kernel: Float[np.ndarray, "h w"] | None,
    white: bool,
    cells: tuple[int, int] | None,
) -> Estimate:
    """Fit a model of the noise, in the scaled units of `image`.

    Args:
        image: Up to four channels, none of which is constant or a copy of another.
        kernel: The kernel that blurred the image, if there is one.
        white: Whether to assume white noise and fit only its level.
        cells: The grid on which the level may change with place, if it may.
    """
    planes = [image.select(slice(channel, channel + 1)) for channel in range(image.values.shape[2])]
    if all(counts := [photon_curve(plane) for plane in planes]):
        return Estimate(white_noise(*filter(None, counts)))
    if kernel is None and is_noiseless_drawing(image):
        return Estimate(white_noise(*[Curve.constant(0)] * len(planes)))
    bands = [band_energies(plane) for plane in planes]
    if not all(bands):
        curves = (_simplest(fit_floor(band, True)) if band else Curve.constant(0) for band in bands)
        return Estimate(white_noise(*curves))
    sample = _Sample(image, [*filter(None, bands)], cells)
    if white:
        return Estimate(sample.white)
    plain = _from_flat_blocks(sample)
    return plain if kernel is None else Estimate(_under_blur(sample, kernel, plain.noise))


def _simplest(floor: Floor) -> Curve:
    """The variance curve that `simplest_curve` chooses for this floor."""
    return Curve(floor.intensities, simplest_curve(floor))


def _white(sample: _Sample) -> Noise:
    """White noise, with the simplest level that explains the blocks' floors."""
    floors, cells, level_map = [fit_floor(band, True) for band in sample.bands], sample.cells, None
    # All channels share one map, which is measured in the middle one.
    bands, by_intensity = sample.bands[len(floors) // 2], floors[len(floors) // 2]
    centres = [band.centres for band in sample.bands if band.centres is not None]
    variances = fit_level_map(bands, by_intensity, cells) if cells and len(centres) == len(floors) else None
    if variances is not None:
        level_map = LevelMap(np.sqrt(variances / variances.mean()), sample.image.values.shape[:2])
        evened = map(Bands.divided, sample.bands, (level_map.at_shares(places) ** 2 for places in centres))
        floors = [fit_floor(bands, True) for bands in evened]
    windows = periodograms.sample_windows(sample.image, periodograms.LARGE_SIDE).swapaxes(0, 1)
    curves = zip(map(_simplest, floors), windows, strict=True)
    noise = white_noise(
        *(curve.scaled(check.share_under_peaks(part, curve) ** 0.5) for curve, part in curves)
    )
    return dataclasses.replace(noise, level_map=level_map, median=_is_skewed(sample.image, floors))


def _from_flat_blocks(sample: _Sample) -> Estimate:
    """Filtered noise if the flattest blocks show it and it passes the check, and otherwise white noise."""
    blocks = complete_blocks(sample.image, spectrum.BLOCK_SIDE).values
    if len(blocks) < MIN_BLOCKS:
        return Estimate(sample.white)
    floors = sample.free_floors
    curves = [Curve(floor.intensities, smooth_curve(floor)) for floor in floors]
    levels = np.sqrt(list(map(Curve.at, curves, blocks.mean(axis=(2, 3)).T)), dtype=np.float32)
    measured = spectrum.fit_spectrum(block_dct(blocks) / levels.T[..., None, None])
    measured = measured._replace(lines=measured.lines * check.are_scan_lines(measured))
    if not is_filtered(measured, unevenness := check.unevenness(measured)):
        return Estimate(_white_with_floor(sample, measured))
    typical_levels = np.sqrt((levels**2).mean(axis=1))
    windows = periodograms.sample_windows(sample.image, periodograms.LARGE_SIDE)
    measured = without_peaks(measured, windows / typical_levels[:, None, None])
    if is_enlarged(measured):
        noise, is_doubtful = fit_noise(sample.image.subsampled(), None, False, sample.cells)
        shape = sample.image.values.shape[:2]
        return Estimate(on_full_grid(noise, measured, typical_levels, shape), is_doubtful)
    filtered, passed = filtered_noise(measured, unevenness, curves, levels)
    filtered = dataclasses.replace(filtered, median=filtered.median or _is_skewed(sample.image, floors))
    if passed:
        return Estimate(filtered)
    # Of the white noise and what the check has left of the filtered noise, the larger counts.
    white = _white_with_floor(sample, measured)
    middle = np.median(blocks.mean(axis=(1, 2, 3)))
    return Estimate(max(white, filtered, key=lambda n: n.sigma(middle).mean()), True)


def _white_with_floor(sample: _Sample, measured: spectrum.FloorSpectrum) -> Noise:
    """White noise, with the scan lines or the correlation between channels of the `measured` floor."""
    noise, flattened = sample.white, measured.flattened()
    flat = stationary(flattened._replace(lines=0 * measured.lines).covariance())
    if measured.lines.any():
        # The lines were measured against the level of the flattest blocks, and do not rise with texture.
        total = stationary(flattened.covariance())
        shares = (flat.sigma() / total.sigma()) ** 2
        curves = (
            Curve(curve.intensities, curve.variances + (1 / share - 1) * curve.variances.min())
            for curve, share in zip(noise.curves, shares, strict=True)
        )
        lined = dataclasses.replace(total, curves=tuple(curves))
        return dataclasses.replace(lined, median=noise.median)
    correlation = flat.coherence[-1:, -1:]
    is_correlated = np.abs(correlation - np.eye(len(noise.curves))).max() > _MIN_CORRELATION
    return dataclasses.replace(noise, coherence=correlation) if is_correlated else noise


def _under_blur(sample: _Sample, kernel: Float[np.ndarray, "h w"], plain: Noise) -> Noise:
    """The noise of an image that was blurred by `kernel`, including the error of that kernel.

    `plain` is what the flat blocks show. Alone, it would mistake blurred texture for noise, and would miss
    the kernel's error.
    """
    sides = periodograms.LARGE_SIDE, periodograms.SMALL_SIDE
    # Where missing pixels leave windows of only one size, those serve for both fits.
    windows = [found for side in sides if len(found := periodograms.sample_windows(sample.image, side))]
    if not windows:
        return plain
    large, quiet = windows[0], periodograms.quietest(windows[-1])

    def typical_sigmas(curves: Sequence[Curve]) -> Float[np.ndarray, " C"]:
        """The root mean square of the noise level that each curve gives over the windows' pixels."""
        return np.sqrt([curve.at(large[:, c, ::4, ::4]).mean() for c, curve in enumerate(curves)])

    curves: Sequence[Curve] = list(map(_simplest, sample.free_floors))
    # The fit assumes equal noise in all channels, so they are scaled to that first.
    levels = typical_sigmas(curves)
    levels /= levels.mean()
    plain_power = covariance(plain, typical_sigmas(plain.curves) ** 2)
    power, quiet_power = (
        blurred.bounded(part * np.outer(levels, levels), plain_power, kernel)
        for part in blurred.fit_blurred(large / levels[:, None, None], quiet / levels[:, None, None], kernel)
    )
    white = sample.white
    if len(power) == 1:
        noise = with_curves(stationary(power), white.curves, 1 / typical_sigmas(white.curves))
    else:
        noise = with_curves(stationary(power), curves, 1 / typical_sigmas(curves))
        # Texture bends these curves, but nowhere is there less noise than in the quietest windows.
        least = stationary(quiet_power).sigma() ** 2
        curves = [
            Curve(c.intensities, np.maximum(c.variances, v)) for c, v in zip(noise.curves, least, strict=True)
        ]
        noise = dataclasses.replace(noise, curves=tuple(curves))
    return dataclasses.replace(noise, level_map=white.level_map, median=white.median)


def _is_skewed(image: ScaledImage, floors: list[Floor]) -> bool:
    """Whether most channels' noise has been through a gamma curve, or is clipped and is not photon noise.

    Either shifts the noise's mean but not its median, so a restoration has to keep the data's median. Both
    are judged from the noise levels of the darkest and the brightest bin, among those that lie at least two
    standard deviations inside the range of the values.
    """

    def is_skewed(values: Float[np.ndarray, " P"], floor: Floor) -> bool:
        values, levels = values[np.isfinite(values)], np.sqrt(floor.variances)
        if not values.size:
            return False
        low, high = values.min(), values.max()
        inside = np.flatnonzero(
            (floor.intensities - 2 * levels > low) & (floor.intensities + 2 * levels < high)
        )
        if len(inside) < 2 or np.ptp(floor.intensities[inside]) < 2 * levels[inside].mean():
            return False
        is_clipped = ((values == low) | (values == high)).mean() > _MIN_CLIPPED_SHARE
        return bool(
            levels[inside[0]] / levels[inside[-1]] > (_MAX_PHOTON_RATIO if is_clipped else _MIN_GAMMA_RATIO)
        )

    return 2 * sum(map(is_skewed, image.windows((1, 1), 20_000)[:, :, 0, 0].T, floors)) > len(floors)
