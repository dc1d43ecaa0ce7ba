"""Checking a model of the noise against the image: what it removes must look like what it claims.

Each check compares the image with noise that is drawn from the model.
"""

import functools
import math

import numpy as np
from jaxtyping import Bool, Float

from plejax.core.bases import dct_matrix
from plejax.functional import presets
from plejax.measure.noise.spectrum import BLOCK_SIDE, MIDDLE, FloorSpectrum, gaussian_smoothed

# The share of all cells, the quietest, that bounds the noise's level.
_QUIET_SHARE = 0.1
# A smaller variance than this is 0 but for the errors of float32.
_TINY = 1e-7
# `cost_of_excess` denoises at this multiple of the floor's standard deviation.
_EXCESS = 3.0
# The shapes of the cells between which energy may be uneven. Long ones show the lines of very small print.
_CELL_SHAPES = (4, 4), (1, 16), (16, 1)
# The blocks are examined up to this many, which bounds the time.
_MAX_BLOCKS = 300


def _quiet_energy(cell_variances: Float[np.ndarray, "..."]) -> float:
    """The mean variance of the quietest cells."""
    count = math.ceil(_QUIET_SHARE * cell_variances.size)
    return float(np.partition(cell_variances.ravel(), count - 1)[:count].mean())


@functools.cache
def _quiet_energy_of_noise(side: int) -> float:
    """`_quiet_energy` for cells of this side that hold white noise of variance 1."""
    freedom = side**2 - 1
    return _quiet_energy(np.random.default_rng(0).chisquare(freedom, 20_000) / freedom)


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
    cell_variances = [part[part > _TINY] for part in cell_variances]
    counts = np.array([*map(len, cell_variances)])
    if not counts.all():
        return variances
    bounds = np.array([*map(_quiet_energy, cell_variances)]) / _quiet_energy_of_noise(side)
    if not white:
        bounds /= np.quantile(np.repeat(bounds / variances, counts), 0.75)
    # The bound is raised by about its own standard error.
    return np.minimum(variances, bounds * (1 + 8 / side / np.sqrt(counts)))


def are_scan_lines(floor: FloorSpectrum) -> Bool[np.ndarray, "C 2"]:
    """Whether the offsets of rows, and those of columns, that the floor shows are noise.

    Scan lines shift every row, along its whole length. Print and rules shift only some rows, or only in
    parts. So the median step from one row to the next is typically as large as the floor claims only for scan
    lines.
    """
    found, cosines = np.zeros(floor.lines.shape, bool), dct_matrix(BLOCK_SIDE)
    for colour, axis in np.argwhere(floor.lines):
        pixels = cosines.T @ floor.blocks[colour, :_MAX_BLOCKS] @ cosines
        steps = np.median(np.diff(pixels, axis=1 + axis), axis=2 - axis)
        # The median absolute step between independent Gaussian offsets is about their standard deviation.
        found[colour, axis] = np.median(np.abs(steps)) > 0.75 * np.sqrt(floor.lines[colour, axis])
    return found


def unevenness(floor: FloorSpectrum) -> Float[np.ndarray, " C"]:
    """How much more the energy varies within the flattest blocks than it would in noise of their spectrum.

    For each principal colour, it is the standard deviation of the log energy of a block's cells, less that of
    simulated noise. It is about 0 for noise, 0.3 for grass or gravel, and 0.5 for print and for noise that a
    camera has thinned out.
    """
    cosines = dct_matrix(BLOCK_SIDE).astype(np.float32)
    draws = np.random.default_rng(0).standard_normal((_MAX_BLOCKS, BLOCK_SIDE, BLOCK_SIDE), np.float32)

    def spreads(coefficients: Float[np.ndarray, "B side side"]) -> Float[np.ndarray, " S"]:
        squares = (cosines.T @ coefficients @ cosines) ** 2
        grids = (squares.reshape(-1, BLOCK_SIDE // h, h, BLOCK_SIDE // w, w) for h, w in _CELL_SHAPES)
        return np.array([np.log(grid.mean(axis=(2, 4)) + 1e-9).std(axis=(1, 2)).mean() for grid in grids])

    def excess(blocks: Float[np.ndarray, "B side side"], power: Float[np.ndarray, "side side"]) -> float:
        whitener = (MIDDLE / np.sqrt(_floored(power))).astype(np.float32)
        flattest, simulated = blocks[: len(blocks) // 4], np.sqrt(power, dtype=np.float32) * draws
        squares, rows, columns = spreads(whitener * flattest) - spreads(whitener * simulated)
        # Spiky noise makes rows and columns equally uneven, so only their difference counts.
        return max(squares, abs(rows - columns))

    return np.array([*map(excess, floor.blocks, floor.powers)])


def cost_of_excess(floor: FloorSpectrum) -> float:
    """How many times the floor's variance a denoiser removes from the luminance, if told far too much noise.

    It is 1 for a picture with nothing but noise to lose. The denoiser is a Wiener filter on each block's DCT,
    for the block's own smoothed periodogram.
    """
    squares = floor.blocks[0, :: -(-floor.blocks.shape[1] // _MAX_BLOCKS)] ** 2
    squares[:, :2, :2] = 0  # These hold the shading, which a denoiser keeps.
    ratios = np.moveaxis(squares / (_EXCESS**2 * _floored(floor.powers[0])), 0, 2)
    removed = np.moveaxis(squares, 0, 2) / np.maximum(gaussian_smoothed(ratios, 1.0), 1) ** 2
    return max(float(removed.mean() / floor.powers[0].mean()), 1.0)


def _floored(power: Float[np.ndarray, "side side"]) -> Float[np.ndarray, "side side"]:
    """The spectrum as the solvers' whitening takes it."""
    return np.maximum(power, presets.MIN_POWER * power.mean())
