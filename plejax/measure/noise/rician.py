"""Measuring the Rician noise of a magnitude image, such as an MR scan.

Its darkest pixels have Rice's distribution (see `darkest`). Speckle and the counts of a dark texture can have
that shape too, but they grow with the signal, whereas the dark and the bright parts of a magnitude image have
about one sigma.
"""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float, Real

from plejax.measure.noise.blocks import ScaledImage
from plejax.measure.noise.channels import measure_noise, typical_variances
from plejax.measure.noise.darkest import Darkest, rician_darkest
from plejax.measure.units import known_samples
from plejax.spec import rice
from plejax.spec.axes import spatial
from plejax.spec.curve import Curve
from plejax.spec.noise import Noise

# The most windows that are examined, by the number of axes. It keeps the test brief beside a restoration.
_MAX_WINDOWS = {2: 2**16, 3: 2**18}
# Bright parts are found in windows of this side, so that no pixel is chosen for its own noise.
_WINDOW_SIDE = 9
# A window is bright if its mean is this multiple of the darkest pixels', which their noise hardly reaches.
_MIN_CONTRAST = 1.5
# If less than this share of an image is bright, it shows nothing but noise.
_MIN_BRIGHT_SHARE = 0.02
# The sigmas of the darkest pixels and of the bright ones may differ by this factor.
_MAX_SIGMA_RATIO = 1.3
# Scanners that combine several coils leave tissue with as little as this share of the background's sigma.
_MIN_TISSUE_RATIO = 0.45
# Uniform dark pixels are a background if their mean is within this factor of the bright parts' floor.
_MAX_BACKGROUND_RATIO = 1.12
# Or within this factor of their own floor, which a few percent of error in their variance moves that far.
_MAX_OWN_BACKGROUND_RATIO = 1.4
# Tissue whose mean is this many sigmas has too much texture beside its noise to predict the floor.
_HIGH_SNR = 6.0
# From the background's sigma to the tissue's, the level changes over this many knots, which is two sigmas.
_BLENDED_KNOTS = 4
# Values are counts if their variance is within this factor of their mean times the gap between them.
_MAX_COUNTS_RATIO = 1.4
# If photon noise would have more than this share of Rice's variance in the dark, only shape tells them apart.
_MAX_PHOTON_SHARE = 0.8


def find_rician(
    values: Real[np.ndarray, "*S C"],
    missing: Bool[np.ndarray, "*S C"],
    kernel: Float[np.ndarray, "*k"] | None = None,
) -> Noise | None:
    """The noise of an image if it is Rician in every channel, and else None.

    The arguments are those of `measure_noise`.
    """
    image, darks = ScaledImage.unscaled(values, missing), []
    for channel in range(values.shape[-1]):
        plane = image.select(slice(channel, channel + 1))
        if (dark := rician_darkest(plane, _MAX_WINDOWS[values.ndim - 1])) is None:
            return None
        darks.append(dark)
    # The level and the spectrum are measured in the bright parts, where the noise is nearly Gaussian.
    ignored = missing | ~_is_bright(image, darks).reshape(values.shape)
    if (
        (~ignored).sum(axis=spatial(values)) < _MIN_BRIGHT_SHARE * (~missing).sum(axis=spatial(values))
    ).any():
        ignored = missing
    measured, curves = measure_noise(values, ignored), []
    variances, samples = typical_variances(measured, values, ignored), known_samples(values, ignored)
    for dark, variance, mean in zip(darks, variances, (float(s.mean()) for s in samples), strict=True):
        curve = _curve(dark, rice.sigma_of(mean, variance), mean) if variance else None
        if curve is None or (len(measured.power) == 1 and _is_photon_noise(dark, variance, mean)):
            return None
        curves.append(curve)
    if kernel is not None:
        errors = typical_variances(measure_noise(values, ignored, kernel), values, ignored) - variances
        curves = [Curve(c.intensities, c.variances + max(e, 0)) for c, e in zip(curves, errors, strict=True)]
    return dataclasses.replace(Noise.rician([0] * len(curves)), curves=tuple(curves), power=measured.power)


def _is_bright(image: ScaledImage, darks: list[Darkest]) -> Bool[np.ndarray, "H W C"]:
    """Where the mean of the known values in a window is well above the darkest pixels', in any channel."""
    from scipy import ndimage

    limits = np.array([_MIN_CONTRAST * dark.mean for dark in darks], np.float32)
    excess = np.where(image.missing, 0, image.values - limits)
    bright = (ndimage.uniform_filter(excess, _WINDOW_SIDE, axes=(0, 1)) > 0).any(axis=2, keepdims=True)
    # A window reaches beyond a bright edge, into the background.
    return np.broadcast_to(ndimage.minimum_filter(bright, _WINDOW_SIDE, axes=(0, 1)), excess.shape)


def _curve(dark: Darkest, bright_sigma: float, bright_mean: float) -> Curve | None:
    """One channel's variance curve; None if its darkest pixels and the others do not have the same noise."""
    floor_sigma = dark.mean / rice.FLOOR
    # Their own shape hardly tells faint tissue from a background, so the bright parts decide where they can.
    if _MIN_CONTRAST * dark.mean < bright_mean < _HIGH_SNR * floor_sigma:
        is_background = floor_sigma < _MAX_BACKGROUND_RATIO * bright_sigma
    else:
        is_background = floor_sigma < _MAX_OWN_BACKGROUND_RATIO * dark.sigma
    if not (dark.is_uniform and is_background):
        least = min(dark.sigma, rice.sigma_of(dark.mean, dark.fine_variance))
        agrees = least / _MAX_SIGMA_RATIO < bright_sigma < dark.sigma * _MAX_SIGMA_RATIO
        return rice.variance_curve(bright_sigma) if agrees else None
    if not _MIN_TISSUE_RATIO < bright_sigma / floor_sigma < _MAX_SIGMA_RATIO:
        return None
    # A background's mean measures the floor far better than any variance does.
    means, variances = rice.variance_curve(floor_sigma)
    gains = np.geomspace(1, bright_sigma / floor_sigma, _BLENDED_KNOTS)
    return Curve(means, variances * np.pad(gains, (0, len(means) - len(gains)), "edge") ** 2)


def _is_photon_noise(dark: Darkest, bright_variance: float, bright_mean: float) -> bool:
    """Whether the values are counts, or their variance is nearer to a multiple of the mean than to Rice's."""
    gains = dark.fine_variance / dark.mean, bright_variance / bright_mean
    if all(dark.gap / _MAX_COUNTS_RATIO < gain < dark.gap * _MAX_COUNTS_RATIO for gain in gains):
        return True
    rician = np.interp(dark.mean, *rice.variance_curve(rice.sigma_of(bright_mean, bright_variance)))
    if (photon := bright_variance * dark.mean / bright_mean) > _MAX_PHOTON_SHARE * rician:
        return not dark.excludes_photons
    return bool(dark.fine_variance < rician**0.5 * photon**0.5)
