"""Estimating the offsets and gains of all lines together.

The error of line j is `basis @ theta[j]`, where the basis holds the picture's level, for the gain, and
functions of the place along the line, for the offset. The vectors `theta[j]` are independent, with one
covariance that is learnt by expectation-maximisation. So a picture with constant offsets alone learns to
expect neither gains nor drift. The scene's steps from line to line follow Cauchy's law, at a scale that is
read from how they change along the line, which stripes do not affect. Each round of reweighted least squares
solves one block-tridiagonal system.
"""

import numpy as np
from jaxtyping import Float, Real

from plejax.measure.stripes.evidence import fit_spectrum, spectral_terms
from plejax.spec.stripes import knot_weights

# An offset is linear between this many knots along its line.
_KNOTS = 9
# Rounds of reweighting, each with one update of the covariance.
_ROUNDS = 10
# The side of the window in which the scale of the scene's steps is measured.
_WINDOW = 3
# No scale is taken to be below this share of the median one, so that no flat patch decides alone.
_MIN_SCALE_SHARE = 0.2
# The scene's steps are correlated along a line, so that a pixel counts as this share of an independent one.
_PIXEL_WEIGHT = 0.3
# A step between lines of more than this many standard deviations is an edge, or a bad line to fit alone.
_EDGE_SIGMAS = 4.0
# This share of the covariance's trace is added to its diagonal, to keep it well conditioned.
_JITTER = 1e-6
# No line is taken to be more than this many times as sensitive as the others, or less.
MAX_GAIN = 3.0


def fit(
    sample: Float[np.ndarray, "L N C"], places: Real[np.ndarray, " L"], length: int
) -> tuple[Float[np.ndarray, "K N C"], Float[np.ndarray, "N C"], float]:
    """The offsets, gains and root mean square error of lines of `length` pixels, sampled at `places`."""
    drift = knot_weights(places, length, _KNOTS)
    fits = [_fit_channel(channel, drift) for channel in np.moveaxis(sample, 2, 0)]
    offsets, gains, squares = (np.stack(parts, axis=-1) for parts in zip(*fits, strict=True))
    return offsets, gains, float(np.sqrt(squares[squares > 0].mean())) if squares.any() else 0.0


def _fit_channel(
    sample: Float[np.ndarray, "L N"], drift: Float[np.ndarray, "L K"]
) -> tuple[Float[np.ndarray, "K N"], Float[np.ndarray, " N"], float]:
    """The offsets, gains and mean square error of one channel's lines."""
    steps, count = np.diff(sample, axis=1), sample.shape[1]
    known = ~np.isnan(steps)
    if not np.nan_to_num(steps).any():
        return np.zeros((_KNOTS, count)), np.ones(count), 0.0
    unit = np.median(np.abs(steps[known & (steps != 0)]))
    level = sample[:, 1:] - steps / 2
    low, centre, high = np.percentile(level[known], (5, 50, 95))
    spread = high - low + unit
    # Levels are clipped, so that highlights have no more leverage on a gain than the bulk of the picture.
    level, steps = np.nan_to_num((level - centre) / spread).clip(-1, 1), steps / unit
    variance = _scales(steps) ** 2
    steps = np.nan_to_num(steps)
    # The search starts from constant offsets, and allows for a little of everything else.
    covariance = np.eye(_KNOTS + 1) / 4
    covariance[:-1, :-1] += 1
    medians = np.median(steps, axis=0)
    residual = steps - medians
    # Nine tenths of a normal variable's magnitudes are below 1.645 standard deviations.
    usual = np.percentile(np.abs(medians[known.any(axis=0)]), 90) / 1.645
    scene = np.maximum((medians / max(usual, 1)) ** 2 - _EDGE_SIGMAS**2, 0)
    # A steady slope across the lines is the scene's.
    steps -= np.polyfit(np.arange(count - 1), np.where(scene > 0, 0, medians).cumsum(), 1)[0]
    products = (drift[:, :, None] * drift[:, None]).reshape(len(drift), -1)
    for _ in range(_ROUNDS):
        weights = known * (2 * _PIXEL_WEIGHT) / (variance + residual**2)
        weighted = weights * level
        information = np.empty((count - 1, _KNOTS + 1, _KNOTS + 1))
        information[:, :-1, :-1] = (weights.T @ products).reshape(-1, _KNOTS, _KNOTS)
        information[:, -1, :-1] = information[:, :-1, -1] = weighted.T @ drift
        information[:, -1, -1] = (weighted * level).sum(axis=0)
        scores = np.c_[(weights * steps).T @ drift, (weighted * steps).sum(axis=0)]
        # The scene's lasting steps are integrated out.
        damping = np.eye(_KNOTS + 1) + scene[:, None, None] * information @ covariance
        damped = np.linalg.solve(damping, np.concatenate([information, scores[..., None]], axis=2))
        information, scores, precision = damped[..., :-1], damped[..., -1], np.linalg.inv(covariance)
        theta = posterior_mean(information, scores, precision)
        change = np.diff(theta, axis=0)
        residual = steps - drift @ change[:, :-1].T - level * change[:, -1]
        # The covariance is learnt from the differences, into which little of the scene leaks.
        covariance = change.T @ change / (2 * len(change)) + uncertainty(information.mean(axis=0), precision)
        covariance += _JITTER * np.trace(covariance) * np.eye(_KNOTS + 1)
    slopes = (theta[:, -1] * unit / spread).clip(1 - MAX_GAIN, 1 - 1 / MAX_GAIN)
    offsets = unit * theta[:, :-1].T - slopes * centre
    bulk = np.nan_to_num(sample, nan=centre).clip(centre - spread, centre + spread)
    errors = offsets + slopes * (drift.T @ bulk) / drift.sum(axis=0)[:, None]
    offsets -= _shading(errors.T).T
    # So far the error is `offsets + slopes * y` of the recorded y, which is solved here for `gain * f`.
    gains = 1 / (1 - slopes)
    return offsets * gains, gains, float(np.mean((drift @ offsets + slopes * bulk) ** 2))


def _scales(steps: Float[np.ndarray, "L N"]) -> Float[np.ndarray, "L N"]:
    """The local scale of the scene's steps, from their changes along the lines."""
    from scipy import ndimage

    changes = np.abs(np.diff(steps, axis=0, prepend=steps[1:2]))
    known = ~np.isnan(changes)
    total, share = (ndimage.uniform_filter(x, _WINDOW) for x in (np.nan_to_num(changes), known.astype(float)))
    measured = share > 0.5 / _WINDOW**2
    scales = np.divide(total, share, out=np.ones_like(total), where=measured)
    # The steps are in units of their median, and a hundredth of that keeps a noiseless picture solvable.
    return np.hypot(scales, _MIN_SCALE_SHARE * np.median(scales[known]) + 0.01 if known.any() else 0)


def posterior_mean(
    information: Float[np.ndarray, "N-1 P P"],
    scores: Float[np.ndarray, "N-1 P"],
    precision: Float[np.ndarray, "P P"],
) -> Float[np.ndarray, "N P"]:
    """The x that minimises the sum over j of `x' precision x + d' information d - 2 scores' d`, where
    `d[j] = x[j + 1] - x[j]`."""
    from scipy import linalg

    count, size = len(scores) + 1, len(precision)
    # Each block column, from the diagonal down, padded so that all its diagonals have one length.
    blocks = np.zeros((count, 3 * size, size))
    blocks[:, :size] = precision
    blocks[1:, :size] += information
    blocks[:-1, :size] += information
    blocks[:-1, size : 2 * size] = -information
    columns = np.arange(size)
    bands = blocks[:, np.arange(2 * size)[:, None] + columns, columns].swapaxes(0, 1).reshape(2 * size, -1)
    right = -np.diff(scores, axis=0, prepend=0, append=0)
    return linalg.solveh_banded(bands, right.ravel(), lower=True).reshape(count, size)


def uncertainty(
    information: Float[np.ndarray, "P P"], precision: Float[np.ndarray, "P P"]
) -> Float[np.ndarray, "P P"]:
    """Half the posterior covariance of the difference of adjacent lines, if all had the same `information`.

    A generalised eigenvector of eigenvalue r has the variance `mean(q / (1 + r q)) / 2` over the frequencies,
    which is `2 / (t + t^2)` with `t^2 = 1 + 4 r`.
    """
    from scipy import linalg

    ratios, vectors = linalg.eigh(information, precision)
    roots = np.sqrt(1 + 4 * ratios.clip(0))
    return 2 * vectors / (roots + roots**2) @ vectors.T


def _shading(errors: Float[np.ndarray, "N K"]) -> Float[np.ndarray, "N K"]:
    """Wiener's estimate of what, in each principal component of the errors, is not white from line to line.

    That is the scene's shading, which the steps alone cannot tell from stripes.
    """
    from scipy import fft

    changes = np.diff(errors, axis=0)
    vectors = np.linalg.eigh(changes.T @ changes)[1]
    spectra, terms = fft.dct(errors @ vectors, axis=0, norm="ortho"), spectral_terms(len(changes))
    for spectrum in spectra[1:].T:
        if spectrum.any():
            variances = fit_spectrum(terms[:, 0] * spectrum**2, terms, np.zeros(len(terms)))[0]
            spectrum *= 1 - terms[:, 0] * variances[0] / (terms @ variances)
    return fft.idct(spectra, axis=0, norm="ortho") @ vectors.T
