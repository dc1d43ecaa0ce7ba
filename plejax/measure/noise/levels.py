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

from plejax.measure.noise.blocks import CELL_SIDES, TINY, Bands
from plejax.measure.noise.check import limited_by_clusters, limited_by_quiet_cells

# The largest number of intensity bins, each of which gets a noise level of its own.
_MAX_BINS = 10
# A cut that would leave a bin with fewer blocks than this is not made.
_MIN_BLOCKS_PER_BIN = 25
# A bin's spectrum is flat if its median block has at most this many times the energy of its highest band.
_MAX_WHITE_TILT = 1.5
# The number of EM iterations in the fit of the noise floor.
_EM_ITERATIONS = 10
# The number of geometrically spaced amplitudes at which each texture spectrum enters the dictionary.
_N_AMPLITUDES = 7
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
# A level map must raise the log-likelihood of a block by this much over a curve, for its parameters.
_MIN_MAP_GAIN = 0.3


class Floor(NamedTuple):
    """The noise floor: the variance that is estimated in each of K intensity bins."""

    intensities: Float[np.ndarray, " K"]
    """The mean intensity of each bin."""
    variances: Float[np.ndarray, " K"]
    errors: Float[np.ndarray, " K"]
    """The standard error of each variance's logarithm."""
    log_likelihood: float
    """The fit's mean log-likelihood per block, up to a constant."""


def _bin_edges(means: Float[np.ndarray, " B"]) -> Int[np.ndarray, " K+1"]:
    """The indices at which the sorted block means are cut into bins, including both ends.

    The cuts are a compromise between bins of equal count and bins of equal width, so that rare bright blocks
    still get a bin of their own.
    """
    count = min(_MAX_BINS, max(len(means) // (4 * _MIN_BLOCKS_PER_BIN), 1))
    position = 0.6 * np.linspace(0, 1, len(means)) + 0.4 * (means - means[0]) / (np.ptp(means) + TINY)
    cuts = [0]
    for cut in np.searchsorted(position, np.arange(1, count) / count):
        if (
            cuts[-1] + _MIN_BLOCKS_PER_BIN <= cut <= len(means) - _MIN_BLOCKS_PER_BIN
            and means[cut] > means[cuts[-1]] + TINY
        ):
            cuts.append(cut)
    return np.array([*cuts, len(means)])


def fit_floor(bands: Bands, white: bool) -> Floor:
    """Fit the noise floor in bins of intensity. Its spectral shape is flat if `white`, and else is fitted."""
    order = np.argsort(bands.means)
    return _fit_bins(bands, order, _bin_edges(bands.means[order]), white)


def fit_level_map(
    bands: Bands, by_intensity: Floor, cells: tuple[int, int]
) -> Float[np.ndarray, "rows columns"] | None:
    """The variance of white noise in each cell of a grid over the image, if it changes with place.

    It does if the cells explain the blocks better than the white floor `by_intensity` does.
    """
    assert bands.centres is not None
    labels = np.ravel_multi_index(tuple((bands.centres * cells).astype(int).T), cells)
    order = np.argsort(labels)
    occupied, starts = np.unique(labels[order], return_index=True)
    floor = _fit_bins(bands, order, np.r_[starts, len(order)], True)
    if floor.log_likelihood < by_intensity.log_likelihood + _MIN_MAP_GAIN:
        return None
    variances, errors = np.ones(cells), np.full(cells, np.inf)
    variances.flat[occupied], errors.flat[occupied] = floor.variances, floor.errors
    smoothed = _smoothed(variances, errors)
    return None if np.allclose(smoothed, smoothed.mean(), atol=0) else smoothed


def _fit_bins(
    bands: Bands, order: Int[np.ndarray, " B"], cuts: Int[np.ndarray, " K+1"], white: bool
) -> Floor:
    """Fit the floor by EM, in the bins that `cuts` make of the blocks in this `order`."""
    means, energies, sizes = bands.means[order], bands.energies[order] + TINY, bands.sizes
    band_shares = sizes / sizes.sum()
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
        np.concatenate([np.zeros((1, len(sizes))), *(amplitudes[:, None, None] * bands.textures)]) + TINY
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
        posteriors = [_posterior(affine @ rows.T) for affine, rows in zip(affine_maps, bins, strict=True)]
        sums = np.stack([posterior @ rows for (posterior, _), rows in zip(posteriors, bins, strict=True)])
        log_likelihood = sum(evidence for _, evidence in posteriors) / len(means)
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
    information = (counts * (floor / (floor + textures)) ** 2).sum(axis=1) @ sizes + TINY
    noise_share = information / (np.diff(cuts) * sizes.sum())
    errors = np.sqrt(
        2 * bands.overlap / information
        + (_MIN_SYSTEMATIC_ERROR + _TEXTURE_SYSTEMATIC_ERROR * (1 - noise_share) ** 2) ** 2
    )
    intensities = np.add.reduceat(means, cuts[:-1]) / np.diff(cuts)
    variances = levels * (shape @ band_shares)
    # Faint photon noise is quiet in most cells too, but its spectrum is flat, which that of detail never is.
    has_detail = (
        np.array([np.median(rows[:, :-1] @ band_shares / rows[:, -2]) for rows in bins]) > _MAX_WHITE_TILT
    )
    for side, cells in zip(CELL_SIDES, bands.cell_variances, strict=False):
        limited = limited_by_quiet_cells(variances, np.split(cells[order], cuts[1:-1]), side, white)
        variances = np.where(has_detail, limited, variances)
    if bands.run_variances is not None:
        variances = limited_by_clusters(variances, np.split(bands.run_variances[order], cuts[1:-1]))
    return Floor(intensities, variances + TINY**2, errors, log_likelihood)


def _posterior(log_joint: Float[np.ndarray, "T B"]) -> tuple[Float[np.ndarray, "T B"], float]:
    """The probability of each texture for each block, and the log-likelihood of all the blocks."""
    peaks = log_joint.max(axis=0)
    odds = np.exp(np.maximum(log_joint - peaks, -40))  # Denormal numbers would be slow.
    totals = odds.sum(axis=0)
    return odds / totals, float((peaks + np.log(totals)).sum())


def simplest_curve(floor: Floor) -> Float[np.ndarray, " K"]:
    """The variance in each bin according to the simplest curve that explains the floor within its errors.

    The candidates are a constant, a rising line (photon noise plus read noise) and `smooth_curve`. Simple
    curves are preferred because texture that occurs only at some intensities looks like a varying level.
    """
    rise = (floor.intensities - floor.intensities[0]) / (np.ptp(floor.intensities) + TINY)
    constant_cost, constant = _best_fit(floor, np.ones((1, len(rise))))
    line_cost, line = best_line(floor, rise)
    if min(constant_cost, line_cost) > _MIN_CURVE_EXCESS + len(rise):
        return smooth_curve(floor)
    return line if line_cost + _MIN_LINE_GAIN < constant_cost else constant


def best_line(floor: Floor, rise: Float[np.ndarray, " K"]) -> tuple[float, Float[np.ndarray, " K"]]:
    """`_best_fit` among the variances that grow in proportion to `rise`, which runs from 0 to about 1."""
    return _best_fit(floor, 1 + np.geomspace(0.05, 1e5, 200)[:, None] * rise)


def _best_fit(floor: Floor, curves: Float[np.ndarray, "M K"]) -> tuple[float, Float[np.ndarray, " K"]]:
    """Scale each candidate curve to the floor, and return the lowest robust chi-square and its curve."""
    misfits, weights = np.log(floor.variances) - np.log(curves), floor.errors**-2.0
    log_scales = misfits @ weights / weights.sum()
    # Texture can only raise the floor, so bins above the curve get a Cauchy loss and bins below it a squared
    # one. This is minimised by iteratively reweighted least squares.
    for _ in range(5):
        scores = (misfits - log_scales[:, None]) / floor.errors
        robust_weights = weights / (1 + np.maximum(scores, 0) ** 2 / 4)
        log_scales = (misfits * robust_weights).sum(axis=1) / robust_weights.sum(axis=1)
    costs = np.where(scores > 0, 4 * np.log1p(scores**2 / 4), scores**2).sum(axis=1)
    best = costs.argmin()
    return costs[best], curves[best] * np.exp(log_scales[best])


def smooth_curve(floor: Floor) -> Float[np.ndarray, " K"]:
    """The variance in each bin, with uncertain bins drawn towards their neighbours."""
    return _smoothed(floor.variances, floor.errors)


def _smoothed(variances: Float[np.ndarray, "*K"], errors: Float[np.ndarray, "*K"]) -> Float[np.ndarray, "*K"]:
    """The x that minimises sum((log(x / variances) / errors)^2) + sum((diff(log x) / 0.35)^2) on a grid."""
    units = np.eye(errors.size).reshape(*errors.shape, -1)
    differences = np.concatenate(
        [np.diff(units, axis=axis).reshape(-1, errors.size) for axis in range(errors.ndim)]
    )
    weights = errors.ravel() ** -2.0
    precision = np.diag(weights) + differences.T @ differences / 0.35**2
    return np.exp(np.linalg.solve(precision, weights * np.log(variances.ravel()))).reshape(errors.shape)
