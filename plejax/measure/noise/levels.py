"""Estimating the noise's variance as a function of intensity, in one channel.

Blocks are sorted into bins by their mean intensity. The coefficients of a block in bin k are modelled as
independent zero-mean Gaussians, whose variance in the frequency band f is

    levels[k] * shape[f] + textures[t, f].

The first term is the noise floor, which all blocks of the bin share. The second is the picture's own texture.
Each block draws its texture t from a fixed dictionary of spectra that fall with frequency, at several
amplitudes, or has none. EM fits the levels, the shape and the probability of each texture, so textured blocks
contribute too and no threshold has to pick out flat ones. A curve is then fitted through the levels, each
weighted according to its standard error.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from plejax.measure.noise.blocks import Bands

# The largest number of intensity bins, each of which gets a noise level of its own.
_MAX_BINS = 10
# A cut that would leave a bin with fewer blocks than this is not made.
_MIN_BLOCKS_PER_BIN = 25
# The number of EM iterations in the fit of the noise floor.
_EM_ITERATIONS = 10
# The number of geometrically spaced amplitudes at which each texture spectrum enters the dictionary.
_N_AMPLITUDES = 7
# Added to energies and ranges to keep logarithms and divisions finite.
_TINY = 1e-6
# The systematic error that is assumed for the log-variance of a bin that holds only noise. It keeps a bin
# with many blocks from being taken as exact.
_MIN_SYSTEMATIC_ERROR = 0.04
# The systematic error of a bin's log-variance grows by up to this much as texture hides its noise.
_TEXTURE_SYSTEMATIC_ERROR = 0.5
# A line is preferred to a constant only if it lowers the chi-square by more than this.
_MIN_LINE_GAIN = 8.0
# A free curve is used only if the chi-square of both exceeds the number of bins by more than this. Texture at
# some intensities easily passes for such a curve.
_MIN_CURVE_EXCESS = 20.0


class Floor(NamedTuple):
    """The noise floor: the variance that is estimated in each of K intensity bins."""

    intensities: Float[np.ndarray, " K"]
    """The mean intensity of each bin."""
    variances: Float[np.ndarray, " K"]
    errors: Float[np.ndarray, " K"]
    """The standard error of each variance's logarithm."""
    shares: Float[np.ndarray, " K"]
    """The share of the blocks in each bin."""


def _bin_edges(means: Float[np.ndarray, " B"]) -> Int[np.ndarray, " K+1"]:
    """The indices at which the sorted block means are cut into bins, including both ends.

    The cuts are a compromise between bins of equal count and bins of equal width, so that rare bright blocks
    still get a bin of their own.
    """
    count = min(_MAX_BINS, max(len(means) // (4 * _MIN_BLOCKS_PER_BIN), 1))
    position = 0.6 * np.linspace(0, 1, len(means)) + 0.4 * (means - means[0]) / (np.ptp(means) + _TINY)
    cuts = [0]
    for cut in np.searchsorted(position, np.arange(1, count) / count):
        if (
            cuts[-1] + _MIN_BLOCKS_PER_BIN <= cut <= len(means) - _MIN_BLOCKS_PER_BIN
            and means[cut] > means[cuts[-1]] + _TINY
        ):
            cuts.append(cut)
    return np.array([*cuts, len(means)])


def fit_floor(bands: Bands, white: bool) -> Floor:
    """Fit the noise floor by EM. Its spectral shape is flat if `white`, and is otherwise fitted too."""
    order = np.argsort(bands.means)
    means, energies, sizes = bands.means[order], bands.energies[order] + _TINY, bands.sizes
    band_shares, cuts = sizes / sizes.sum(), _bin_edges(means)
    bins = np.split(energies, cuts[1:-1])
    # The floor starts from the fifth of each bin's blocks that have the least energy.
    flattest = np.stack(
        [rows[np.argsort(np.log(rows) @ sizes)[: len(rows) // 5 + 1]].mean(axis=0) for rows in bins]
    )
    levels = flattest[:, -1] if white else flattest @ band_shares
    shape = np.ones(len(sizes)) if white else (flattest / levels[:, None]).mean(axis=0)

    # If the floor's shape is free, a texture fainter than the floor could take its place, so none is offered.
    faintest = np.median(levels) * (0.1 if white else 1.0)
    amplitudes = np.geomspace(
        faintest, max(np.quantile(energies @ band_shares, 0.995), 4 * faintest), _N_AMPLITUDES
    )
    textures = (
        np.concatenate([np.zeros((1, len(sizes))), *(amplitudes[:, None, None] * bands.textures)]) + _TINY
    )
    texture_weights = np.r_[0.1, np.full(len(textures) - 1, 0.9 / (len(textures) - 1))]
    bins = [np.c_[rows, np.ones(len(rows))].astype(np.float32) for rows in bins]

    for _ in range(_EM_ITERATIONS):
        variances = levels[:, None, None] * shape + textures
        # E-step. The log-probability of a block and a texture is affine in the block's energies. The column
        # of ones in `bins` carries the constant term, and makes the product that sums the energies for each
        # texture count its blocks too.
        constants = np.log(texture_weights) - np.log(variances) @ sizes / 2
        affine_maps = np.concatenate([-sizes / variances / 2, constants[..., None]], axis=2).astype(
            np.float32
        )
        sums = np.stack(
            [_posterior(affine @ rows.T) @ rows for affine, rows in zip(affine_maps, bins, strict=True)]
        )
        energy_sums, counts = sums[..., :-1].astype(float), sums[..., -1:].astype(float)
        texture_weights = (counts.sum(axis=(0, 2)) + 0.1) / len(means)
        # M-step for the floor, by multiplicative updates as in Itakura-Saito matrix factorisation.
        for _ in range(2):
            variances = levels[:, None, None] * shape + textures
            numerator, denominator = (
                (energy_sums / variances**2).sum(axis=1),
                (counts / variances).sum(axis=1),
            )
            ratios = (numerator @ (sizes * shape)) / (denominator @ (sizes * shape))
            if not white:
                shape = shape * (levels @ numerator) / ((levels * ratios) @ denominator)
            levels = levels * ratios

    # The Fisher information of a log-level is half of `information`, which counts each coefficient by the
    # square of the noise's share of its variance.
    floor = levels[:, None, None] * shape
    information = (counts * (floor / (floor + textures)) ** 2).sum(axis=1) @ sizes + _TINY
    noise_share = information / (np.diff(cuts) * sizes.sum())
    errors = np.sqrt(
        2 * bands.overlap / information
        + (_MIN_SYSTEMATIC_ERROR + _TEXTURE_SYSTEMATIC_ERROR * (1 - noise_share) ** 2) ** 2
    )
    intensities = np.add.reduceat(means, cuts[:-1]) / np.diff(cuts)
    return Floor(intensities, levels * (shape @ band_shares) + _TINY**2, errors, np.diff(cuts) / len(means))


def _posterior(log_joint: Float[np.ndarray, "T B"]) -> Float[np.ndarray, "T B"]:
    """The probability of each texture for each block: a softmax over the first axis."""
    odds = np.exp(np.maximum(log_joint - log_joint.max(axis=0), -40))  # Denormal numbers would be slow.
    return odds / odds.sum(axis=0)


def simplest_curve(floor: Floor) -> Float[np.ndarray, " K"]:
    """The variance in each bin according to the simplest curve that explains the floor within its errors.

    The candidates are a constant, a rising line (photon noise plus read noise) and `smooth_curve`. Simple
    curves are preferred because texture that occurs only at some intensities looks like a varying level.
    """
    intensities, variances, errors, _ = floor
    logs, weights = np.log(variances), errors**-2.0

    def best_fit(curves: Float[np.ndarray, "M K"]) -> tuple[float, Float[np.ndarray, " K"]]:
        """Scale each candidate curve to the floor, and return the lowest robust chi-square and its curve."""
        misfits = logs - np.log(curves)
        log_scales = misfits @ weights / weights.sum()
        # Texture can only raise the floor, so bins above the curve get a Cauchy loss and bins below it a
        # squared one. This is minimised by iteratively reweighted least squares.
        for _ in range(5):
            scores = (misfits - log_scales[:, None]) / errors
            robust_weights = weights / (1 + np.maximum(scores, 0) ** 2 / 4)
            log_scales = (misfits * robust_weights).sum(axis=1) / robust_weights.sum(axis=1)
        costs = np.where(scores > 0, 4 * np.log1p(scores**2 / 4), scores**2).sum(axis=1)
        best = costs.argmin()
        return costs[best], curves[best] * np.exp(log_scales[best])

    rise = (intensities - intensities[0]) / (np.ptp(intensities) + _TINY)
    constant_cost, constant = best_fit(np.ones((1, len(rise))))
    line_cost, line = best_fit(1 + np.geomspace(0.05, 1e5, 200)[:, None] * rise)
    if min(constant_cost, line_cost) > _MIN_CURVE_EXCESS + len(rise):
        return smooth_curve(floor)
    return line if line_cost + _MIN_LINE_GAIN < constant_cost else constant


def smooth_curve(floor: Floor) -> Float[np.ndarray, " K"]:
    """The variance in each bin, with uncertain bins drawn towards their neighbours.

    Its logarithm x minimises sum(((x - log(variances)) / errors)^2) + sum((diff(x) / 0.35)^2).
    """
    differences = np.diff(np.eye(len(floor.errors)), axis=0)
    weights = floor.errors**-2.0
    return np.exp(
        np.linalg.solve(
            np.diag(weights) + differences.T @ differences / 0.35**2, weights * np.log(floor.variances)
        )
    )
