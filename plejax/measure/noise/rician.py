"""Recognising the Rician noise of a magnitude image, such as an MR scan.

Where the signal is weak, magnitudes are skewed, and their density falls linearly to nothing at 0. So the
darkest pixels are tested for Rice's distribution, against a clipped normal one and Poisson's. They are chosen
by the pixels around them, which leaves their own noise as it is. Speckle and the counts of a dark texture can
have that shape too, but they grow with the signal, whereas the dark and the bright parts of a magnitude image
have about one sigma.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Real

from plejax.measure.noise.blocks import ScaledImage
from plejax.measure.noise.channels import measure_noise, typical_variances
from plejax.measure.units import known_samples
from plejax.spec import rice
from plejax.spec.curve import Curve
from plejax.spec.noise import Noise

# A pixel's darkness is the mean on the border of a window of this side. Nearer pixels share its noise if the
# scanner has interpolated the image.
_WINDOW_SIDE = 5
# About this many windows are examined at most, which bounds the time.
_MAX_WINDOWS = 2**16
# The darkest pixels are within this factor of the first percentile of darkness: nearly all of a background.
_DARK_RANGE = 1.6
# Their histogram has this many bins, so that the first is narrow enough to show values that were clipped.
_N_BINS = 24
# Its last bin holds the values above this percentile, among which are the edges of brighter things.
_TOP_PERCENTILE = 95
# With fewer dark pixels than this, most bins would be empty.
_MIN_PIXELS = 100
# The log-likelihood ratio, in nats, by which Rice's distribution must beat the normal one.
_MIN_EVIDENCE = 8.0
# It may itself fall short of the histogram by this share of that ratio, beyond what chance allows.
_MAX_MISFIT_SHARE = 0.15
# The sigmas of the darkest pixels and of the others may differ by this factor.
_MAX_SIGMA_RATIO = 1.3
# Scanners that combine several coils leave tissue with as little as this share of the background's sigma.
_MIN_TISSUE_RATIO = 0.45
# The fit to a background without any signal finds one of up to this many sigmas by chance.
_MAX_BACKGROUND_SIGNAL = 1.4
# Such pixels are a background if they lie within this factor of the floor that the others' sigma predicts.
_MAX_BACKGROUND_RATIO = 1.12
# They are also a background if the others' mean is this many sigmas.
_HIGH_SNR = 6.0
# From the background's sigma to the others', the level changes over this many knots, which is two sigmas.
_BLENDED_KNOTS = 4
# Where the two predict nearly the same variance in the dark, photon noise needs this share of Rice's or less.
_MAX_PHOTON_SHARE = 0.8
# Rounds of the fixed-point iteration from a measured variance to the sigma that would give it.
_ROUNDS = 3
# A window is bright if its mean is this multiple of the darkest pixels', which their noise hardly reaches.
_MIN_CONTRAST = 1.5
# If less than this share of an image is bright, it shows nothing but noise.
_MIN_BRIGHT_SHARE = 0.02


class _Dark(NamedTuple):
    """Rice's distribution as fitted to the darkest pixels of a channel."""

    signal: float
    sigma: float
    mean: float
    variance: float
    """As their differences from their nearest neighbours show it, if the noise is white."""

    @property
    def rayleigh_sigma(self) -> float:
        """The sigma that gives the same mean square without any signal."""
        return float(np.hypot(self.sigma, self.signal / 2**0.5))


def find_rician(values: Real[np.ndarray, "*S C"], missing: Bool[np.ndarray, "*S C"]) -> Noise | None:
    """The noise of an image if it is Rician in every channel, and else None."""
    from scipy import ndimage

    image, darks = ScaledImage.unscaled(values, missing), []
    for channel in range(values.shape[-1]):
        if (dark := _fit_darkest(image.select(slice(channel, channel + 1)))) is None:
            return None
        darks.append(dark)
    # The level and the spectrum are measured in the brighter parts, where the noise is nearly Gaussian.
    known = np.where(image.missing, 0, image.values).astype(np.float32)
    sums, shares = (
        ndimage.uniform_filter(part, _WINDOW_SIDE, np.float32, axes=(0, 1))
        for part in (known, ~image.missing)
    )
    ignored = missing | (sums <= shares * np.float32([_MIN_CONTRAST * dark.mean for dark in darks])).reshape(
        values.shape
    )
    if (~ignored).sum() < _MIN_BRIGHT_SHARE * (~missing).sum():
        ignored = missing
    measured = measure_noise(values, ignored)
    variances = typical_variances(measured, values, ignored)
    if not variances.all():
        return None
    bright_sigmas = np.sqrt(variances)
    for _ in range(_ROUNDS):
        bright_sigmas *= np.sqrt(variances / typical_variances(Noise.rician(bright_sigmas), values, ignored))
    means = [known.mean() for known in known_samples(values, ignored)]
    curves = tuple(filter(None, map(_curve, darks, bright_sigmas, means)))
    is_white = len(measured.power) == 1
    if len(curves) < len(darks) or (is_white and any(map(_is_photon_noise, darks, bright_sigmas, means))):
        return None
    return dataclasses.replace(Noise.rician(bright_sigmas), curves=curves, power=measured.power)


def with_kernel_error(noise: Noise, under_blur: Noise) -> Noise:
    """Rician noise that is nowhere weaker than the noise `under_blur`, which includes a kernel's error."""
    curves = (
        Curve(own.intensities, np.maximum(own.variances, other.at(own.intensities)))
        for own, other in zip(noise.curves, under_blur.curves, strict=True)
    )
    return dataclasses.replace(noise, curves=tuple(curves))


def _curve(dark: _Dark, bright_sigma: float, bright_mean: float) -> Curve | None:
    """One channel's variance curve; None if its darkest pixels and the others do not have the same noise."""
    floor_sigma = dark.rayleigh_sigma
    # The shape alone cannot tell faint tissue from a background, which is the likelier beside bright tissue.
    is_background = dark.signal < _MAX_BACKGROUND_SIGNAL * dark.sigma and (
        floor_sigma < _MAX_BACKGROUND_RATIO * bright_sigma or bright_mean > _HIGH_SNR * floor_sigma
    )
    if not is_background:
        agrees = 1 / _MAX_SIGMA_RATIO < bright_sigma / dark.sigma < _MAX_SIGMA_RATIO
        return rice.variance_curve(bright_sigma) if agrees else None
    if not _MIN_TISSUE_RATIO < bright_sigma / floor_sigma < _MAX_SIGMA_RATIO:
        return None
    means, variances = rice.variance_curve(floor_sigma)
    gains = np.geomspace(1, bright_sigma / floor_sigma, _BLENDED_KNOTS)
    return Curve(means, variances * np.pad(gains, (0, len(means) - len(gains)), "edge") ** 2)


def _is_photon_noise(dark: _Dark, bright_sigma: float, bright_mean: float) -> bool:
    """Whether the darkest pixels' variance is nearer to being proportional to their mean than to Rice's.

    The counts of a dark texture can have the histogram of Rician noise.
    """
    rician, bright = np.interp([dark.mean, bright_mean], *rice.variance_curve(bright_sigma))
    photon = min(bright * dark.mean / bright_mean, _MAX_PHOTON_SHARE * rician)
    return bool(dark.variance**2 < rician * photon)


def _fit_darkest(plane: ScaledImage) -> _Dark | None:
    """Rice's distribution for the darkest pixels of one channel; None if they do not follow it."""
    from scipy import special

    own, darkness, details = _sample(plane)
    if len(own) < _MIN_PIXELS or own.min() < 0:
        return None
    is_dark = darkness <= _DARK_RANGE * np.percentile(darkness, 1)
    own, details = own[is_dark], details[is_dark & np.isfinite(details)]
    if len(own) < _MIN_PIXELS or not (unit := float(own.mean())):
        return None
    edges, counts = _histogram(own / unit)
    normal = _fit(lambda mean, sigma: special.ndtr((edges - mean) / sigma), counts)[0]
    if normal < _MIN_EVIDENCE:
        return None
    misfit, signal, sigma = _fit(
        lambda f, sigma: special.chndtr((edges / sigma) ** 2, 2, (f / sigma) ** 2), counts
    )
    # The incomplete gamma function interpolates the distribution of a gain times Poisson counts.
    poisson = _fit(lambda mean, gain: special.gammaincc(edges / gain + 0.5, mean / gain), counts)[0]
    # By chance, twice the misfit is chi-squared. Its mean and two standard deviations are allowed.
    chance = len(counts) / 2 + (2 * len(counts)) ** 0.5
    evidence = normal - misfit
    if evidence < _MIN_EVIDENCE or misfit > min(poisson, chance + _MAX_MISFIT_SHARE * evidence):
        return None
    return _Dark(unit * signal, unit * sigma, unit, float(np.mean(details**2)) if len(details) else np.inf)


def _sample(plane: ScaledImage) -> Float[np.ndarray, "3 N"]:
    """Known values from all over one channel, with the darkness and the finest diagonal detail of each.

    Masked backgrounds are left out.
    """
    windows = plane.windows((_WINDOW_SIDE, _WINDOW_SIDE), _MAX_WINDOWS)[:, 0]
    zero, on_border = windows == 0, np.pad(np.zeros((_WINDOW_SIDE - 2,) * 2, bool), 1, constant_values=True)
    own, border = windows[:, _WINDOW_SIDE // 2, _WINDOW_SIDE // 2], windows[:, on_border]
    counts = np.isfinite(border).sum(axis=1)
    masked = (zero.all(axis=1) | zero.all(axis=2)).any(axis=1)
    usable = np.isfinite(own) & (2 * counts >= on_border.sum()) & ~masked
    details = np.diff(np.diff(windows[:, 1:3, 1:3], axis=1), axis=2).ravel() / 2
    return np.array([own, np.nansum(border, axis=1) / np.maximum(counts, 1), details], float)[:, usable]


def _histogram(values: Float[np.ndarray, " N"]) -> tuple[Float[np.ndarray, " B-1"], Int[np.ndarray, " B"]]:
    """The inner edges and the counts of bins. An edge lies midway between values, as rounding's limits do."""
    distinct, even = np.unique(values), np.linspace(0, np.percentile(values, _TOP_PERCENTILE), _N_BINS)
    above = np.setdiff1d(np.searchsorted(distinct, even), 0)
    edges = (distinct[above - 1] + distinct[above]) / 2
    return edges, np.bincount(np.searchsorted(edges, values), minlength=len(edges) + 1)


def _fit(
    cdf: Callable[[float, float], Float[np.ndarray, " B-1"]], counts: Int[np.ndarray, " B"]
) -> tuple[float, float, float]:
    """Fit a distribution with two positive parameters to a histogram of values whose mean is 1.

    Returns its misfit, which is the log-likelihood that it loses against the histogram itself, and the
    parameters. `cdf` gives its cumulative distribution at the inner edges.
    """
    from scipy import optimize, special

    def misfit(parameters: Float[np.ndarray, "2"]) -> float:
        shares = np.diff(cdf(*np.abs(parameters) + 1e-3), prepend=0, append=1)
        return float(special.rel_entr(counts, counts.sum() * np.maximum(shares, 1e-12)).sum())

    best = optimize.minimize(misfit, (0.9, 0.4), method="Nelder-Mead", options={"xatol": 0.01, "fatol": 0.05})
    first, second = np.abs(best.x) + 1e-3
    return float(best.fun), float(first), float(second)
