"""Testing whether the darkest pixels of an image follow Rice's distribution.

Where the signal is weak, magnitudes are skewed, and their density falls linearly to nothing at 0. The darkest
pixels are chosen by those around them, which leaves their own noise as it is. Their histogram is then fitted
as any mixture of signals under Rician noise, under clipped normal noise, and under photon noise, all of the
same variance. The test is the likelihood ratio.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from plejax.measure.noise.blocks import ScaledImage
from plejax.measure.units import usual_gap
from plejax.spec import rice

# A pixel's darkness is the mean on the border of a window of this side. Nearer pixels share its noise if the
# scanner has interpolated the image.
_WINDOW_SIDE = 5
# The darkest pixels are within this factor of the first percentile of darkness: nearly all of a background.
_DARK_RANGE = 1.6
# With fewer of them than this, most bins of their histogram would be empty.
_MIN_PIXELS = 100
# It has this many bins, so that the first is narrow enough to show values that were clipped.
_N_BINS = 24
# Its last bin holds the values above this percentile.
_TOP_PERCENTILE = 95
# Values count as at most this multiple of their median, which only the edges of brighter things exceed.
_MAX_MEDIANS = 3.0
# The signals that a mixture may hold, in units of the pixels' mean.
_SIGNALS = np.linspace(0.01, 3, 60)
# Noise of a smaller variance than this, in those units, is ten sigmas from 0, where Rice's law is normal.
_MIN_VARIANCE = 0.01
# The log-likelihood ratio, in nats, by which Rician noise must beat normal noise.
_MIN_EVIDENCE = 8.0
# It may itself fall short of the histogram by this share of that ratio, beyond what chance allows.
_MAX_MISFIT_SHARE = 0.08


class Darkest(NamedTuple):
    """The darkest pixels of a channel."""

    mean: float
    fine_variance: float
    """That of their finest detail, which is their noise's if that is white."""
    gap: float
    """The usual one between their distinct values."""
    is_uniform: bool
    """Whether they can all have the same signal, as a background's do."""
    sigma: float
    """That of their Rician noise."""
    excludes_photons: bool
    """Whether their histogram alone rules out photon noise, and does not merely favour Rician noise."""


def rician_darkest(plane: ScaledImage, max_windows: int) -> Darkest | None:
    """The darkest pixels among about `max_windows` of one channel; None if their noise is not Rician."""
    values, darkness, details = _sample(plane, max_windows)
    if len(values) < _MIN_PIXELS or values.min() < 0:
        return None
    is_dark = darkness <= _DARK_RANGE * np.percentile(darkness, 1)
    values, details = values[is_dark], details[is_dark & np.isfinite(details)]
    if len(values) < _MIN_PIXELS or not np.median(values):
        return None
    values = values.clip(max=_MAX_MEDIANS * np.median(values))
    mean, fine_variance = float(values.mean()), float(np.mean(details**2)) if len(details) else 0.0
    edges, counts = _histogram(values / mean)
    # All the variance of a background is noise, correlated or not. In tissue, only the finest detail is.
    for variance, is_uniform in ((values.var(), True), (fine_variance, False)):
        if variance and (lead := _lead_over_photons(edges, counts, variance / mean**2)) > 0:
            return Darkest(
                mean,
                fine_variance,
                usual_gap(values),
                is_uniform,
                rice.sigma_of(mean, variance),
                lead > _MIN_EVIDENCE,
            )
    return None


def _lead_over_photons(
    edges: Float[np.ndarray, " B-1"], counts: Int[np.ndarray, " B"], variance: float
) -> float:
    """The log-likelihood ratio of Rician to photon noise of this variance, in a histogram whose mean is 1.

    It is 0 unless Rician noise explains the histogram and normal noise does not.
    """
    from scipy import special

    edges, sigma = edges[:, None], rice.sigma_of(1, variance)
    normal = _misfit(special.ndtr((edges - _SIGNALS) / variance**0.5), counts)
    if normal < _MIN_EVIDENCE or variance < _MIN_VARIANCE:
        return 0.0
    rician = _misfit(special.chndtr((edges / sigma) ** 2, 2, (_SIGNALS / sigma) ** 2), counts)
    # The incomplete gamma function interpolates the distribution of a gain times Poisson counts.
    photon = _misfit(special.gammaincc(edges / variance + 0.5, _SIGNALS / variance), counts)
    # By chance, twice a misfit is chi-squared. Its mean and two standard deviations are allowed.
    chance, evidence = len(counts) / 2 + (2 * len(counts)) ** 0.5, normal - rician
    explains = evidence > _MIN_EVIDENCE and rician < chance + _MAX_MISFIT_SHARE * evidence
    return photon - rician if explains else 0.0


def _misfit(cumulative: Float[np.ndarray, "B-1 K"], counts: Int[np.ndarray, " B"]) -> float:
    """The log-likelihood that the best mixture of some distributions loses against the histogram itself."""
    from scipy import optimize, special

    shares, deviations = np.diff(cumulative, axis=0, prepend=0, append=1), np.sqrt(counts + 1)
    fitted = shares @ optimize.nnls(shares / deviations[:, None], counts / deviations, maxiter=10**4)[0]
    fitted = np.maximum(fitted, 1e-9)
    return float(special.rel_entr(counts, fitted * counts.sum() / fitted.sum()).sum())


def _sample(plane: ScaledImage, max_windows: int) -> Float[np.ndarray, "3 N"]:
    """Known values from all over one channel, with the darkness and the finest diagonal detail of each.

    Backgrounds that have been set to 0 are left out.
    """
    windows, middle = plane.windows((_WINDOW_SIDE, _WINDOW_SIDE), max_windows)[:, 0], _WINDOW_SIDE // 2
    zero, on_border = windows == 0, np.pad(np.zeros((_WINDOW_SIDE - 2,) * 2, bool), 1, constant_values=True)
    values, border = windows[:, middle, middle], windows[:, on_border]
    counts = np.isfinite(border).sum(axis=1)
    masked = (zero.all(axis=1) | zero.all(axis=2)).any(axis=1)
    usable = np.isfinite(values) & (2 * counts >= on_border.sum()) & ~masked
    cell = windows[:, middle : middle + 2, middle : middle + 2]
    details = np.diff(np.diff(cell, axis=1), axis=2).ravel() / 2
    return np.array([values, np.nansum(border, axis=1) / np.maximum(counts, 1), details], float)[:, usable]


def _histogram(values: Float[np.ndarray, " N"]) -> tuple[Float[np.ndarray, " B-1"], Int[np.ndarray, " B"]]:
    """The inner edges and the counts of bins. An edge lies midway between values, as rounding's limits do."""
    distinct, even = np.unique(values), np.linspace(0, np.percentile(values, _TOP_PERCENTILE), _N_BINS)
    above = np.setdiff1d(np.searchsorted(distinct, even), 0)
    edges = (distinct[above - 1] + distinct[above]) / 2
    return edges, np.bincount(np.searchsorted(edges, values), minlength=len(edges) + 1)
