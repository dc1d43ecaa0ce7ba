"""The noise level against intensity: a floor that blocks share under whatever texture each one has.

A block's coefficients are modelled as Gaussian, with the noise's variance plus that of one of many textures
whose spectra fall with frequency. EM finds how common each texture is, and the floor at each intensity.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from plejax.measure.noise.blocks import Bands

_BINS, _LEAST_PER_BIN = 10, 25
_ITERATIONS = 10
_AMPLITUDES = 7
_TINY = 1e-6
# The error of a log-variance from bias, when all of a bin's energy is noise and when none is.
_LEAST_DOUBT, _TEXTURE_DOUBT = 0.04, 0.5
# The chi-square by which a curve must beat a simpler one.
_EVIDENCE = 14.0


class Floor(NamedTuple):
    """The noise found in each bin of intensity."""

    intensities: Float[np.ndarray, " K"]
    variances: Float[np.ndarray, " K"]
    errors: Float[np.ndarray, " K"]
    """The standard error of each variance's logarithm."""
    shares: Float[np.ndarray, " K"]
    """The share of the blocks in each bin."""


def _bins(means: Float[np.ndarray, " B"]) -> Int[np.ndarray, " K+1"]:
    """Where sorted means are cut: between equal counts and equal widths, so that rare brights get bins."""
    count = min(_BINS, max(len(means) // (4 * _LEAST_PER_BIN), 1))
    position = 0.6 * np.linspace(0, 1, len(means)) + 0.4 * (means - means[0]) / (np.ptp(means) + _TINY)
    cuts = [0]
    for cut in np.searchsorted(position, np.arange(1, count) / count):
        if (
            cuts[-1] + _LEAST_PER_BIN <= cut <= len(means) - _LEAST_PER_BIN
            and means[cut] > means[cuts[-1]] + _TINY
        ):
            cuts.append(cut)
    return np.array([*cuts, len(means)])


def fit_floor(bands: Bands, white: bool) -> Floor:
    """The floor's variance at each intensity, if its spectrum is `white`, or else of any one shape."""
    order = np.argsort(bands.means)
    means, energies, sizes = bands.means[order], bands.energies[order] + _TINY, bands.sizes
    weights, cuts = sizes / sizes.sum(), _bins(means)
    parts = np.split(energies, cuts[1:-1])
    flattest = np.stack(
        [part[np.argsort(np.log(part) @ sizes)[: len(part) // 5 + 1]].mean(axis=0) for part in parts]
    )
    levels = flattest[:, -1] if white else flattest @ weights
    shape = np.ones(len(sizes)) if white else (flattest / levels[:, None]).mean(axis=0)

    # Texture fainter than a floor of free shape could stand in for that floor.
    faintest = np.median(levels) * (0.1 if white else 1.0)
    amplitudes = np.geomspace(
        faintest, max(np.quantile(energies @ weights, 0.995), 4 * faintest), _AMPLITUDES
    )
    textures = (
        np.concatenate([np.zeros((1, len(sizes))), *(amplitudes[:, None, None] * bands.textures)]) + _TINY
    )
    frequencies = np.r_[0.1, np.full(len(textures) - 1, 0.9 / (len(textures) - 1))]
    parts = [np.c_[part, np.ones(len(part))].astype(np.float32) for part in parts]

    for _ in range(_ITERATIONS):
        variances = levels[:, None, None] * shape + textures
        constants = np.log(frequencies) - np.log(variances) @ sizes / 2
        forms = np.concatenate([-sizes / variances / 2, constants[..., None]], axis=2).astype(np.float32)
        sums = np.stack([_posterior(form @ part.T) @ part for form, part in zip(forms, parts, strict=True)])
        seen, counts = sums[..., :-1].astype(float), sums[..., -1:].astype(float)
        frequencies = (counts.sum(axis=(0, 2)) + 0.1) / len(means)
        for _ in range(2):  # Multiplicative steps, as in Itakura-Saito factorisation.
            variances = levels[:, None, None] * shape + textures
            found, expected = (seen / variances**2).sum(axis=1), (counts / variances).sum(axis=1)
            ratios = (found @ (sizes * shape)) / (expected @ (sizes * shape))
            if not white:
                shape = shape * (levels @ found) / ((levels * ratios) @ expected)
            levels = levels * ratios

    floor = levels[:, None, None] * shape
    information = (counts * (floor / (floor + textures)) ** 2).sum(axis=1) @ sizes + _TINY
    purity = information / (np.diff(cuts) * sizes.sum())
    errors = np.sqrt(
        2 * bands.overlap / information + (_LEAST_DOUBT + _TEXTURE_DOUBT * (1 - purity) ** 2) ** 2
    )
    intensities = np.add.reduceat(means, cuts[:-1]) / np.diff(cuts)
    return Floor(intensities, levels * (shape @ weights) + _TINY**2, errors, np.diff(cuts) / len(means))


def _posterior(logs: Float[np.ndarray, "T B"]) -> Float[np.ndarray, "T B"]:
    odds = np.exp(np.maximum(logs - logs.max(axis=0), -40))  # Denormal numbers would be slow.
    return odds / odds.sum(axis=0)


def simplest_curve(floor: Floor) -> Float[np.ndarray, " K"]:
    """The variances on a constant, a rising line (photons and read noise) or a free curve.

    Texture that only some intensities have looks like a level that varies, so a simple curve that explains
    the floor within its errors is preferred.
    """
    intensities, variances, errors, _ = floor
    logs, weights = np.log(variances), errors**-2.0

    def fitted(curves: Float[np.ndarray, "M K"]) -> tuple[float, Float[np.ndarray, " K"]]:
        misfits = logs - np.log(curves)
        scales = misfits @ weights / weights.sum()
        # Texture only ever raises the floor, so a bin above the curve counts for less than one below.
        for _ in range(5):
            scores = (misfits - scales[:, None]) / errors
            robust = weights / (1 + np.maximum(scores, 0) ** 2 / 4)
            scales = (misfits * robust).sum(axis=1) / robust.sum(axis=1)
        costs = np.where(scores > 0, 4 * np.log1p(scores**2 / 4), scores**2).sum(axis=1)
        best = costs.argmin()
        return costs[best], curves[best] * np.exp(scales[best])

    rise = (intensities - intensities[0]) / (np.ptp(intensities) + _TINY)
    constant, level = fitted(np.ones((1, len(rise))))
    linear, line = fitted(1 + np.geomspace(0.05, 1e5, 200)[:, None] * rise)
    if min(constant, linear) > _EVIDENCE + len(rise):
        return smooth_curve(floor)
    return line if linear + _EVIDENCE < constant else level


def smooth_curve(floor: Floor) -> Float[np.ndarray, " K"]:
    """The variances, with doubtful ones drawn towards their neighbours."""
    steps = np.diff(np.eye(len(floor.errors)), axis=0)
    weights = floor.errors**-2.0
    return np.exp(
        np.linalg.solve(np.diag(weights) + steps.T @ steps / 0.35**2, weights * np.log(floor.variances))
    )
