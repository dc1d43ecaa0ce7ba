"""Checking a model of the noise against the image: what it removes must look like what it claims.

Each check compares the image with what noise alone would give.
"""

import functools
import math

import numpy as np
from jaxtyping import Bool, Float

from plejax.functional import presets
from plejax.measure.noise.blocks import MAX_PIXELS, QUIET_SHARE, TINY, block_pixels, run_variances
from plejax.measure.noise.periodograms import welch
from plejax.measure.noise.spectrum import (
    BLOCK_SIDE,
    MIDDLE,
    FloorSpectrum,
    gaussian_smoothed,
)
from plejax.spec.curve import Curve

# `cost_of_excess` denoises at this multiple of the floor's standard deviation.
_EXCESS = 3.0
# The shapes of the cells between which energy may be uneven. Long ones show the lines of very small print.
_CELL_SHAPES = (4, 4), (1, 16), (16, 1)
# The bound from clusters of values is multiplied by this, since correlated noise varies less within a block.
_CLUSTER_MARGIN = 4
# That bound applies only to a variance of over this multiple of it. Photon counts lie in looser clusters.
_MIN_CLUSTER_EXCESS = 4


def _quiet_energy(cell_variances: Float[np.ndarray, "..."]) -> float:
    """The mean variance of the quietest cells."""
    count = math.ceil(QUIET_SHARE * cell_variances.size)
    return float(np.partition(cell_variances.ravel(), count - 1)[:count].mean())


@functools.cache
def _quiet_energy_of_noise(side: int) -> float:
    """`_quiet_energy` for cells of this side that hold white noise of variance 1."""
    freedom = side**2 - 1
    return _quiet_energy(np.random.default_rng(0).chisquare(freedom, MAX_PIXELS // side**2) / freedom)


def limited_by_quiet_cells(
    variances: Float[np.ndarray, " K"], cell_variances: list[Float[np.ndarray, "_ _"]], side: int, white: bool
) -> Float[np.ndarray, " K"]:
    """The noise's variances in K sets of blocks, lowered to what the quietest cells of each set allow.

    Whatever picture is added to Gaussian noise, a cell is no likelier to be quiet than it is with the noise
    alone (Anderson 1955). So the quietest cells bound the noise, even in blocks that all hold an edge or a
    letter. Unless the noise is `white`, it is not known how much of it a cell holds, and the sets are only
    compared with each other.
    """
    # Exactly flat cells are left out, since rounding and clipping make those too.
    cell_variances = [part[part > TINY] for part in cell_variances]
    counts = np.array([*map(len, cell_variances)])
    if not counts.all():
        return variances
    bounds = np.array([*map(_quiet_energy, cell_variances)]) / _quiet_energy_of_noise(side)
    if not white:
        # The sets whose cells are the least quiet for their variance, the upper quartile, set the scale.
        bounds /= np.quantile(np.repeat(bounds / variances, counts), 3 / 4)
    # The bound is raised by about its own standard error.
    return np.minimum(variances, bounds * (1 + 8 / side / np.sqrt(counts)))


@functools.cache
def _quiet_energy_of_runs() -> float:
    """`_quiet_energy` for the `run_variances` of white noise of variance 1."""
    return _quiet_energy(run_variances(np.random.default_rng(0).standard_normal((512, 8, 8))))


def limited_by_clusters(
    variances: Float[np.ndarray, " K"], runs: list[Float[np.ndarray, "_ _"]]
) -> Float[np.ndarray, " K"]:
    """The noise's variances in K sets of blocks, lowered to what the `run_variances` of each set allow.

    A halftone has no quiet cells, but its values lie in tight clusters, which noise would spread out.
    """
    runs = [part[part > TINY] for part in runs]
    bounds = [
        _CLUSTER_MARGIN * _quiet_energy(part) / _quiet_energy_of_runs() if part.size else np.inf
        for part in runs
    ]
    return np.where(variances > _MIN_CLUSTER_EXCESS * np.array(bounds), bounds, variances)


def share_under_peaks(windows: Float[np.ndarray, "B side side"], curve: Curve) -> float:
    """The share of white noise's variance, as `curve` gives it, that the windows' median frequency allows.

    White noise has its power at every frequency, and a fine weave at only a few. The median of noise's
    periodogram is 0.69 times its variance, so the factor of 3 leaves a margin of about two.
    """
    if not len(windows):
        return 1.0
    powers = welch(windows[None], np.eye(len(windows))).powers
    allowed = 3 * np.median(powers, axis=(1, 2)) / (curve.at(windows[:, ::4, ::4]).mean(axis=(1, 2)) + TINY)
    return min(float(allowed.max()), 1.0)


def are_scan_lines(floor: FloorSpectrum) -> Bool[np.ndarray, "C 2"]:
    """Whether the offsets of rows, and those of columns, that the floor shows are noise.

    Scan lines shift every row, along its whole length. Print and rules shift only some rows, or only in
    parts. So the median step from one row to the next is typically as large as the floor claims only for scan
    lines.
    """
    found = np.zeros(floor.lines.shape, bool)
    for colour, axis in np.argwhere(floor.lines):
        pixels = block_pixels(floor.flattest[colour])
        steps = np.median(np.diff(pixels, axis=1 + axis), axis=2 - axis)
        # The median absolute step between independent Gaussian offsets is about their standard deviation.
        # Three quarters of that allow for the error of both estimates.
        found[colour, axis] = np.median(np.abs(steps)) > 3 / 4 * np.sqrt(floor.lines[colour, axis])
    return found


def unevenness(floor: FloorSpectrum) -> Float[np.ndarray, " C"]:
    """How much more the energy varies within the flattest blocks than it would in noise of their spectrum.

    For each principal colour, it is the standard deviation of the log energy of a block's cells, less that of
    the same blocks with random signs on their DCT coefficients, which keeps their spectra and destroys their
    structure. It is about 0 for noise, 0.3 for grass or gravel, and 0.5 for print and for noise that a camera
    has thinned out.
    """
    shape = MAX_PIXELS // 4 // BLOCK_SIDE**2, BLOCK_SIDE, BLOCK_SIDE
    signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), shape)

    def spreads(coefficients: Float[np.ndarray, "B side side"]) -> Float[np.ndarray, " S"]:
        squares = block_pixels(coefficients) ** 2
        grids = (squares.reshape(-1, BLOCK_SIDE // h, h, BLOCK_SIDE // w, w) for h, w in _CELL_SHAPES)
        return np.array([np.log(grid.mean(axis=(2, 4)) + TINY).std(axis=(1, 2)).mean() for grid in grids])

    def excess(blocks: Float[np.ndarray, "B side side"], power: Float[np.ndarray, "side side"]) -> float:
        # Weak frequencies are not raised, since they hold little but leakage from the blocks' borders.
        white = blocks * (MIDDLE / np.sqrt(np.maximum(power, power[MIDDLE].mean()))).astype(np.float32)
        squares, rows, columns = spreads(white) - spreads(signs * np.resize(white, shape))
        # Spiky noise makes rows and columns equally uneven, so only their difference counts.
        return max(squares, abs(rows - columns))

    return np.array([*map(excess, floor.flattest, floor.powers)])


def cost_of_excess(floor: FloorSpectrum) -> float:
    """How many times the floor's variance a denoiser removes from the luminance, if told far too much noise.

    It is 1 for a picture with nothing but noise to lose. The denoiser is a Wiener filter on each block's DCT,
    for the block's own smoothed periodogram.
    """
    squares = floor.blocks[0, ::4] ** 2
    squares[:, :2, :2] = 0  # These hold the shading, which a denoiser keeps.
    # The spectrum as the solvers' whitening takes it.
    power = np.maximum(floor.powers[0], presets.MIN_POWER * floor.powers[0].mean())
    ratios = np.moveaxis(squares / (_EXCESS**2 * power), 0, 2)
    removed = np.moveaxis(squares, 0, 2) / np.maximum(gaussian_smoothed(ratios, 1.0), 1) ** 2
    return max(float(removed.mean() / floor.powers[0].mean()), 1.0)
