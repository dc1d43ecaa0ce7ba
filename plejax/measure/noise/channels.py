"""Measuring the noise of any picture or volume, in its own units.

This module prepares the data for `estimate.fit_noise` and assembles its results. Hot pixels and highlights
are left out, as are copied and constant channels, and each channel is put on a scale of 0 to 255 by itself.
Up to four channels are fitted together, which also gives the correlations between them. More are fitted one
by one, and each band's level is then checked against the residual of its regression on the other bands. A
volume is measured within its slices.
"""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float, Real

from plejax.functional import presets
from plejax.functional.plan import MAX_JOINT_CHANNELS
from plejax.measure.channels import compare_channels
from plejax.measure.highlights import HIGHLIGHT_CONTRAST, spreads
from plejax.measure.noise.blocks import ScaledImage
from plejax.measure.noise.estimate import fit_noise
from plejax.measure.sensor import find_clipped
from plejax.measure.slices import stacking_axis
from plejax.measure.spectra import regression_residuals
from plejax.measure.units import known_samples, own_units, survey
from plejax.spec.axes import as_picture
from plejax.spec.curve import Curve
from plejax.spec.noise import Noise, select

# The lowest and the highest factor by which a regression on the other bands may correct a band's noise level.
_CORRECTION_RANGE = 0.3, 1.25


def white_sigma(values: Real[np.ndarray, "*S C"], missing: Bool[np.ndarray, "*S C"]) -> float:
    """One standard deviation for the whole image, assuming that its noise is white and uniform."""
    noise = measure_noise(values, missing, white=True)
    variances = [np.median(curve.variances) for curve in noise.curves if curve.variances.any()]
    return float(np.sqrt(np.mean(variances))) if variances else 0.0


def typical_variances(
    noise: Noise, values: Real[np.ndarray, "*S C"], missing: Bool[np.ndarray, "*S C"]
) -> Float[np.ndarray, " C"]:
    """Each channel's noise variance, averaged over a sample of its known pixels."""
    pairs = zip(noise.curves, known_samples(values, missing), strict=True)
    return np.array([curve.at(known).mean() for curve, known in pairs])


def measure_for_zoom(values: Real[np.ndarray, "*S C"], missing: Bool[np.ndarray, "*S C"]) -> Noise:
    """The noise of a picture that is to be zoomed under a blur.

    The faint texture of a downscaled picture looks like correlated noise. So if the noise is found to be
    correlated but faint, it is measured again as white noise.
    """
    noise, step = measure_noise(values, missing), survey(values, missing, None).units.step
    faint = typical_variances(noise, values, missing).mean() < (presets.FAINT_GRAIN * step) ** 2
    return measure_noise(values, missing, white=True) if faint and len(noise.power) > 1 else noise


def measure_noise(
    values: Real[np.ndarray, "*S C"],
    missing: Bool[np.ndarray, "*S C"],
    kernel: Float[np.ndarray, "*k"] | None = None,
    white: bool = False,
) -> Noise:
    """Estimate a model of the image's noise, in the image's own units.

    Args:
        values: A picture or a volume, with its channels last.
        missing: True for the values to ignore.
        kernel: The kernel that blurred the image, if any. Its error is then counted as noise.
        white: Whether to assume white noise and fit only its level.
    """
    if values.ndim > 3:
        return _measure_volume(values, missing, kernel is not None, white)
    values = survey(values, missing, None).values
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
    parts = [(channels, fit_noise(image.select(channels), kernel, white)) for channels in groups]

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
    return select(Noise(tuple(curves), power, coherence, median), compared.originals)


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
    noise = measure_noise(planes, gaps, None, white or blurred or axis > 0)
    if not blurred:
        return noise
    kernel_errors = presets.KERNEL_ERROR * own_units(planes, gaps)[1]
    curves = (
        Curve(c.intensities, c.variances + e**2) for c, e in zip(noise.curves, kernel_errors, strict=True)
    )
    return dataclasses.replace(noise, curves=tuple(curves))


def _corrected_by_regression(curve: Curve, residual: float) -> Curve:
    """Scale a band's curve to `residual`, the standard deviation left by regression on the other bands.

    That residual is normally the band's noise. The curve is kept as it is if the residual is almost zero,
    because another band repeats this one, or too large, because the other bands do not predict it.
    """
    ratio = residual / (float(np.median(curve.variances)) ** 0.5 or np.inf)
    return curve.scaled(max(ratio, _CORRECTION_RANGE[0])) if 0.01 < ratio < _CORRECTION_RANGE[1] else curve
