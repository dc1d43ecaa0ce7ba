"""Measuring the noise of any picture or volume, in its own units.

This module prepares the data for `estimate.fit_noise` and assembles its results. Hot pixels and highlights
are left out, as are copied and constant channels, and each channel is put on a scale of 0 to 255 by itself.
Up to four channels are fitted together, which also gives the correlations between them. More are fitted one
by one, and each band's level is then checked against the residual of its regression on the other bands. A
volume is measured within its slices.
"""

import dataclasses
import math

import numpy as np
from jaxtyping import Bool, Float, Real

from plejax.functional import presets
from plejax.functional.plan import MAX_JOINT_CHANNELS
from plejax.measure.channels import compare_channels
from plejax.measure.highlights import HIGHLIGHT_CONTRAST, spreads
from plejax.measure.noise.blocks import MAX_PIXELS, ScaledImage
from plejax.measure.noise.counts import photon_curve
from plejax.measure.noise.drawings import is_drawing
from plejax.measure.noise.estimate import fit_noise
from plejax.measure.sensor import find_clipped
from plejax.measure.slices import stacking_axis
from plejax.measure.spectra import regression_residuals
from plejax.measure.units import known_samples, own_units, survey, wild_values
from plejax.spec.axes import as_picture
from plejax.spec.checks import warn
from plejax.spec.curve import Curve
from plejax.spec.levelmap import LevelMap
from plejax.spec.noise import Noise, select

# The lowest and the highest factor by which a regression on the other bands may correct a band's noise level.
_CORRECTION_RANGE = 0.3, 1.25
# A cell of a level map has at least this side in pixels, which measures its level to about 5 %.
_MIN_CELL_SIDE = 24
# A level map has at most this many cells along an axis.
_MAX_CELLS = 8
# A smaller share of fixed noise than this is within the error of the two levels that are compared.
_MIN_FIXED_SHARE = 0.3


def white_sigma(values: Real[np.ndarray, "*S C"], missing: Bool[np.ndarray, "*S C"]) -> float:
    """One standard deviation for the whole image, assuming that its noise is white and uniform."""
    noise = measure_noise(values, missing, white=True, cells=(1, 1))
    variances = [np.median(curve.variances) for curve in noise.curves if curve.variances.any()]
    return float(np.sqrt(np.mean(variances))) if variances else 0.0


def typical_variances(
    noise: Noise, values: Real[np.ndarray, "*S C"], missing: Bool[np.ndarray, "*S C"]
) -> Float[np.ndarray, " C"]:
    """Each channel's noise variance, averaged over a sample of its known pixels."""
    pairs = zip(noise.curves, known_samples(values, missing), strict=True)
    return np.array([curve.at(known).mean() for curve, known in pairs])


def typical_sigma(noise: Noise, values: Real[np.ndarray, "*S C"], missing: Bool[np.ndarray, "*S C"]) -> float:
    """One standard deviation that stands for the noise: the root of the mean of `typical_variances`."""
    return float(np.sqrt(typical_variances(noise, values, missing).mean()))


def measure_for_zoom(values: Real[np.ndarray, "*S C"], missing: Bool[np.ndarray, "*S C"]) -> Noise:
    """The noise of a picture that is to be zoomed under a blur.

    The faint texture of a downscaled picture looks like correlated noise. So if the noise is found to be
    faint and correlated, between pixels or between channels, it is measured again as white noise.
    """
    noise, step = measure_noise(values, missing), survey(values, missing, None).units.step
    faint = typical_variances(noise, values, missing).mean() < (presets.FAINT_GRAIN * step) ** 2
    is_correlated = len(noise.power) > 1 or np.count_nonzero(noise.coherence) > len(noise.curves)
    return measure_noise(values, missing, white=True) if faint and is_correlated else noise


def measure_noise(
    values: Real[np.ndarray, "*S C"],
    missing: Bool[np.ndarray, "*S C"],
    kernel: Float[np.ndarray, "*k"] | None = None,
    white: bool = False,
    cells: tuple[int, int] | None = None,
) -> Noise:
    """Estimate a model of the image's noise, in the image's own units.

    Args:
        values: A picture or a volume, with its channels last.
        missing: True for the values to ignore.
        kernel: The kernel that blurred the image, if any. Its error is then counted as noise.
        white: Whether to assume white noise and fit only its level.
        cells: The grid on which the level may change with place; by default one of square cells.
    """
    if values.ndim > 3:
        return _measure_volume(values, missing, kernel is not None, white)
    values = survey(values, missing, None).values
    if (wild := wild_values(values, missing)).any():
        missing = missing | wild
    if (
        kernel is not None
        and (clipped := find_clipped(values, missing) | missing).mean(axis=(0, 1)).max() < 0.5
    ):
        # The edges of clipped areas do not follow the blur, and would be mistaken for the kernel's error.
        missing = clipped
    if (ranges := spreads(values, missing)).any():
        # Highlights would set the scale, and make the rest too faint to measure. They are left out, and the
        # variance curve is extrapolated to them.
        medians = np.array([np.median(known) for known in known_samples(values, missing)])
        missing = missing | (values > np.where(ranges > 0, medians + HIGHLIGHT_CONTRAST * ranges, np.inf))
    image, compared = (
        ScaledImage(values, missing, *own_units(values, missing)),
        compare_channels(values, missing),
    )
    count, distinct = values.shape[2], compared.distinct
    groups = [distinct] if 0 < len(distinct) <= MAX_JOINT_CHANNELS else [[channel] for channel in distinct]
    if cells is None:
        rows, columns = np.clip(np.floor_divide(values.shape[:2], _MIN_CELL_SIDE), 1, _MAX_CELLS).tolist()
        cells = rows, columns
    # Bands that are fitted one by one would each get a map of their own, which a `Noise` cannot hold.
    map_cells = cells if len(groups) == 1 and max(cells) > 1 else None
    estimates = [fit_noise(image.select(channels), kernel, white, map_cells) for channels in groups]
    parts = [(channels, estimate.noise) for channels, estimate in zip(groups, estimates, strict=True)]
    if any(estimate.is_doubtful for estimate in estimates):
        warn(
            "the picture has no flat part to tell grain from texture by, so grain may be left or detail "
            "softened; if so, give the noise's level as sigma="
        )

    # An integer result is rounded again, so noise that is only rounding is ignored unless a blur is undone.
    rounding = presets.ROUNDING_SIGMA * (values.dtype.kind != "f" and kernel is None and not white)
    curves = [Curve.constant(0)] * count
    power = np.ones((*[max((len(part.power) for _, part in parts), default=1)] * 2, count))
    coherence = np.tile(np.eye(count), (*[len(parts[0][1].coherence) if len(parts) == 1 else 1] * 2, 1, 1))
    for channels, part in parts:
        for channel, curve in zip(channels, part.curves, strict=True):
            min_sigma = max(presets.NEGLIGIBLE_SIGMA, rounding / image.step[channel])
            if curve.variances.max() >= min_sigma**2:
                curves[channel] = curve.converted(image.offset[channel], image.step[channel])
        power[..., channels] = part.power
        if len(channels) > 1:
            coherence[:, :, np.array(channels)[:, None], channels] = part.coherence
    if len(groups) > 1 and (residuals := regression_residuals(values, missing)) is not None:
        curves = list(map(_corrected_by_regression, curves, residuals))
    median = bool(parts) and all(part.median for _, part in parts)
    noise = Noise(tuple(curves), power, coherence, median, level_map=parts[0][1].level_map if parts else None)
    return select(noise, compared.originals)


def _measure_volume(
    values: Real[np.ndarray, "D H W C"], missing: Bool[np.ndarray, "D H W C"], blurred: bool, white: bool
) -> Noise:
    """The noise of a volume, measured within its slices. Under a blur, a fixed kernel error is added.

    The noise is taken to be white in two cases. Under a blur, fibres would be mistaken for correlated noise.
    And if the slices are not stacked along the first axis, the whitening filter would act in other planes
    than those in which the spectrum was measured.
    """
    axis = stacking_axis(values.shape)
    planes, gaps = (as_picture(np.moveaxis(array, axis, 0)) for array in (values, missing))
    depth = values.shape[axis]
    noise = measure_noise(planes, gaps, None, white or blurred or axis > 0, (min(depth, _MAX_CELLS), 1))
    if noise.level_map is not None:
        gains = np.moveaxis(noise.level_map.gains[..., None], 0, axis)
        noise = dataclasses.replace(noise, level_map=LevelMap(gains, values.shape[:-1]))
    if axis == 0 and depth > 1 and noise and not white:
        noise = dataclasses.replace(noise, fixed_share=_fixed_share(noise, values, missing))
    if not blurred:
        return noise
    kernel_errors = presets.KERNEL_ERROR * own_units(planes, gaps)[1]
    curves = (
        Curve(c.intensities, c.variances + e**2) for c, e in zip(noise.curves, kernel_errors, strict=True)
    )
    return dataclasses.replace(noise, curves=tuple(curves))


def _fixed_share(
    noise: Noise, values: Real[np.ndarray, "D H W C"], missing: Bool[np.ndarray, "D H W C"]
) -> float:
    """The share of the noise's variance that cancels in the difference between distant slices.

    It is measured on the finest diagonal detail, by medians, where noise is the least mixed with the picture.
    """
    # Eight pairs of slices, half the volume apart, in windows that together hold `MAX_PIXELS`.
    firsts, side = np.unique(np.linspace(0, len(values) // 2 - 1, 8).astype(int)), math.isqrt(MAX_PIXELS // 8)
    slices = (
        np.where(missing[i, :side, :side], np.nan, values[i, :side, :side])
        for i in (firsts, firsts + len(values) // 2)
    )
    first, second = (np.diff(np.diff(part.astype(float), axis=1), axis=2) / 2 for part in slices)
    known = np.isfinite(first + second) & (first != second)
    if not known.any():
        return 0.0
    # The median absolute value of a Gaussian is 0.6745 standard deviations.
    total, fresh = (
        (np.median(np.abs(part[known])) / 0.6745) ** 2 for part in (first, (first - second) / 2**0.5)
    )
    # A still scene's own fine texture cancels too, but the model of the noise does not count it.
    half = len(noise.power) // 2
    diagonal_power = noise.power[half:, half:].mean(axis=(0, 1))
    modelled = np.mean(typical_variances(noise, values, missing) * diagonal_power)
    share = 1 - fresh / max(min(total, modelled), fresh, 1e-300)
    return float(share) if share > _MIN_FIXED_SHARE else 0.0


def is_drawing_or_counts(values: Real[np.ndarray, "*S C"], missing: Bool[np.ndarray, "*S C"]) -> bool:
    """Whether the image is a drawing or holds low photon counts. Both have flat regions of their own."""
    image = ScaledImage.unscaled(values, missing)
    return is_drawing(image) or photon_curve(image.select([0])) is not None


def _corrected_by_regression(curve: Curve, residual: float) -> Curve:
    """Scale a band's curve to `residual`, the standard deviation left by regression on the other bands.

    That residual is normally the band's noise. The curve is kept as it is if the residual is almost zero,
    because another band repeats this one, or too large, because the other bands do not predict it.
    """
    ratio = residual / (float(np.median(curve.variances)) ** 0.5 or np.inf)
    return curve.scaled(max(ratio, _CORRECTION_RANGE[0])) if 0.01 < ratio < _CORRECTION_RANGE[1] else curve
