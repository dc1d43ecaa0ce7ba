"""The noise of an image with any channels, in its own units."""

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
from plejax.measure.spectra import unexplained
from plejax.measure.units import known_samples, own_units, survey
from plejax.spec.axes import as_picture
from plejax.spec.curve import Curve
from plejax.spec.noise import Noise, select

# A regression on the other bands corrects a band's level by a factor between these.
_CORRECTIONS = 0.3, 1.25


def white_sigma(values: Real[np.ndarray, "*S C"], missing: Bool[np.ndarray, "*S C"]) -> float:
    """The level of the noise, if it is taken to be white and even."""
    noise = measure_noise(values, missing, white=True)
    variances = [np.median(curve.variances) for curve in noise.curves if curve.variances.any()]
    return float(np.sqrt(np.mean(variances))) if variances else 0.0


def typical_variances(
    noise: Noise, values: Real[np.ndarray, "*S C"], missing: Bool[np.ndarray, "*S C"]
) -> Float[np.ndarray, " C"]:
    """The mean of each channel's curve over its known pixels."""
    pairs = zip(noise.curves, known_samples(values, missing), strict=True)
    return np.array([curve.at(known).mean() for curve, known in pairs])


def measure_for_zoom(values: Real[np.ndarray, "*S C"], missing: Bool[np.ndarray, "*S C"]) -> Noise:
    """A shrunk picture's faint texture looks like filtered noise, so such noise is taken to be white."""
    noise, step = measure_noise(values, missing), survey(values, missing, None).units.step
    faint = typical_variances(noise, values, missing).mean() < (presets.FAINT_GRAIN * step) ** 2
    return measure_noise(values, missing, white=True) if faint and len(noise.power) > 1 else noise


def measure_noise(
    values: Real[np.ndarray, "*S C"],
    missing: Bool[np.ndarray, "*S C"],
    kernel: Float[np.ndarray, "*k"] | None = None,
    white: bool = False,
) -> Noise:
    """In the picture's own units. Each channel is judged on its own scale, and without its hot pixels."""
    if values.ndim > 3:
        return _in_volume(values, missing, kernel is not None, white)
    values = survey(values, missing, None).values
    if (
        kernel is not None
        and (clipped := find_clipped(values, missing) | missing).mean(axis=(0, 1)).max() < 0.5
    ):
        missing = clipped  # No blur explains their edges, which would pass for the kernel's error.
    if (spread := spreads(values, missing)).any():
        # Beside highlights, the rest would be too faint to measure. A curve is carried on to them.
        medians = np.array([np.median(known) for known in known_samples(values, missing)])
        missing = missing | (values > np.where(spread > 0, medians + HIGHLIGHT_CONTRAST * spread, np.inf))
    source, found = (
        ScaledImage(values, missing, *own_units(values, missing)),
        compare_channels(values, missing),
    )
    count, varied = values.shape[2], found.distinct
    groups = [varied] if 0 < len(varied) <= MAX_JOINT_CHANNELS else [[channel] for channel in varied]
    parts = [(channels, fit_noise(source.select(channels), kernel, white)) for channels in groups]

    # Rounding comes back with an integer result, so removing it only matters before a blur is undone.
    rounding = presets.ROUNDING_SIGMA * (values.dtype.kind != "f" and kernel is None and not white)
    curves = [Curve.constant(0)] * count
    power = np.ones((*[max((len(part.power) for _, part in parts), default=1)] * 2, count))
    coherence = np.tile(np.eye(count), (*[len(parts[0][1].coherence) if len(parts) == 1 else 1] * 2, 1, 1))
    for channels, part in parts:
        for channel, curve in zip(channels, part.curves, strict=True):
            least = max(presets.NEGLIGIBLE_SIGMA, rounding / source.step[channel])
            if curve.variances.max() >= least**2:
                curves[channel] = curve.converted(source.offset[channel], source.step[channel])
        power[..., channels] = part.power
        if len(channels) > 1:
            coherence[:, :, np.array(channels)[:, None], channels] = part.coherence
    if len(groups) > 1 and (residuals := unexplained(values, missing)) is not None:
        curves = list(map(_by_regression, curves, residuals))
    median = bool(parts) and all(part.median for _, part in parts)
    return select(Noise(tuple(curves), power, coherence, median), found.originals)


def _in_volume(
    values: Real[np.ndarray, "D H W C"], missing: Bool[np.ndarray, "D H W C"], blurred: bool, white: bool
) -> Noise:
    """Measured within slices, and as white where a spectrum would mislead.

    Blurred fibres would pass for grain, and a stack along a later axis is not filtered as it is cut.
    """
    axis = stacking_axis(values.shape)
    planes, gaps = (as_picture(np.moveaxis(array, axis, 0)) for array in (values, missing))
    noise = measure_noise(planes, gaps, None, white or blurred or axis > 0)
    if not blurred:
        return noise
    errors = presets.KERNEL_ERROR * own_units(planes, gaps)[1]
    curves = (Curve(c.intensities, c.variances + e**2) for c, e in zip(noise.curves, errors, strict=True))
    return dataclasses.replace(noise, curves=tuple(curves))


def _by_regression(curve: Curve, residual: float) -> Curve:
    """What the other bands leave of a band is its noise, unless they repeat it or tell nothing of it."""
    ratio = residual / (float(np.median(curve.variances)) ** 0.5 or np.inf)
    return curve.scaled(max(ratio, _CORRECTIONS[0])) if 0.01 < ratio < _CORRECTIONS[1] else curve
