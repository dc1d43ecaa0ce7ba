"""The floor spectrum: the power spectrum of an image's flattest blocks, which bounds that of its noise.

The channels are rotated to their principal colours, of which the first is called luminance here and the
others chroma. In each, the floor is the mean squared DCT coefficients of the blocks with the least energy.
Even the flattest blocks hold some of the picture, so `filtered` decides how much of the floor is noise.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from plejax.core.bases import dct_matrix
from plejax.measure.noise.blocks import TINY
from plejax.spec.noise import FREQUENCIES, correlations

# The side in pixels of the DCT blocks in which the spectrum is measured.
BLOCK_SIDE = 16
# The radial frequency of each DCT coefficient, in cycles per pixel.
RADIUS = np.hypot(*np.indices((BLOCK_SIDE, BLOCK_SIDE))) / (2 * BLOCK_SIDE)
# The lower edges of the rings of radial frequency. Below the first lies little but the picture's shading.
RING_EDGES = 0.04, 0.1, 0.18, 0.28, 0.4, 0.55
# The ring that each coefficient lies in, from 0 (lowest) to 5, and -1 for the shading.
_RINGS = np.digitize(RADIUS, RING_EDGES) - 1
# The mean radial frequency of each ring, between which the rings' values are interpolated.
RING_CENTRES = np.array([RADIUS[ring == _RINGS].mean() for ring in range(len(RING_EDGES))])
# The coefficients of the middle frequencies, where neither shading nor rounding dominates.
MIDDLE = (_RINGS >= 1) & (_RINGS <= 3)

# A block counts as flat if its energy is at most this multiple of a low quantile of all blocks' energies.
_MAX_FLAT_ENERGY_RATIO = 1.6
# That quantile in luminance. In chroma it is the median, because pictures have little texture there.
_LUMINANCE_QUANTILE = 0.05
# Scan lines are detected if the coefficients on a frequency axis have this many times the power of those
# beside the axis.
_MIN_LINE_RATIO = 2.2


class FloorSpectrum(NamedTuple):
    """What the flattest blocks hold, in each of the C principal colours."""

    colours: Float[np.ndarray, "C C"]
    """The principal colours as columns, with luminance first."""
    blocks: Float[np.ndarray, "C B side side"]
    """The DCT coefficients of all blocks in those colours, the flattest blocks first."""
    powers: Float[np.ndarray, "C side side"]
    """The smoothed power of each DCT coefficient, without scan lines."""
    lines: Float[np.ndarray, "C 2"]
    """The variance of the offsets of rows, and that of the offsets of columns; 0 if none are detected."""
    coherence: Float[np.ndarray, "side side C C"]
    """The correlation between the principal colours at each frequency."""

    @property
    def flattest(self) -> Float[np.ndarray, "C _ side side"]:
        """The flattest quarter of the blocks."""
        return self.blocks[:, : self.blocks.shape[1] // 4]

    @property
    def is_demosaicked(self) -> bool:
        """Whether chroma is far weaker than luminance, as it is after a camera's demosaicking."""
        return bool(
            len(self.powers) > 1 and 2 * self.powers[1:, MIDDLE].mean() < self.powers[0, MIDDLE].mean()
        )

    def scaled(self, gains: Float[np.ndarray, " C"]) -> "FloorSpectrum":
        """The floor with each colour's standard deviation multiplied by its gain."""
        squares = gains[:, None] ** 2
        return self._replace(powers=squares[..., None] * self.powers, lines=squares * self.lines)

    def flattened(self) -> "FloorSpectrum":
        """The white noise that the highest frequencies allow, with the scan lines."""
        levels = self.powers[:, _RINGS >= 4].mean(axis=1)
        coherence = np.broadcast_to(self.coherence[_RINGS >= 4].mean(axis=0), self.coherence.shape)
        return self._replace(powers=levels[:, None, None] * np.ones(_RINGS.shape), coherence=coherence)

    def covariance(self) -> Float[np.ndarray, "G G C C"]:
        """The covariance between the image's channels at `FREQUENCIES`."""
        amplitude = np.exp(_resampled(np.log(np.moveaxis(self.powers, 0, 2))) / 2)
        power = amplitude[..., :, None] * _resampled(self.coherence) * amplitude[..., None, :]
        # An offset for each row or column puts all its power on one frequency axis.
        period = 2 * (len(FREQUENCIES) - 1)
        power[:, 0] += period * np.diag(self.lines[:, 0])
        power[0, :] += period * np.diag(self.lines[:, 1])
        return self.colours @ power @ self.colours.T


def fit_spectrum(coefficients: Float[np.ndarray, "B C side side"]) -> FloorSpectrum:
    """Measure the floor in blocks of DCT coefficients that have been divided by their noise level."""
    middle = coefficients[..., MIDDLE]
    colours = np.linalg.eigh((middle @ middle.swapaxes(1, 2)).sum(axis=0, dtype=float))[1][:, ::-1]
    rotated = np.einsum("ca,bcij->abij", colours.astype(np.float32), coefficients, optimize=True)
    quantiles = [_LUMINANCE_QUANTILE] + [1 / 2] * (len(colours) - 1)
    powers, lines, energies = map(np.array, zip(*map(_floor_of, rotated, quantiles), strict=True))
    flat = rotated[:, _is_flat(energies.mean(axis=0), _LUMINANCE_QUANTILE)]
    cross = np.moveaxis(flat, (0, 1), (2, 3)) @ np.moveaxis(flat, (0, 1), (3, 2)) / flat.shape[1]
    # The constant coefficient holds the blocks' means and not noise, so a neighbour stands in for it.
    cross[0, 0] = cross[1, 1]
    coherence = correlations(gaussian_smoothed(correlations(cross), 1.5))
    ordered = np.stack([blocks[np.argsort(energy)] for blocks, energy in zip(rotated, energies, strict=True)])
    return FloorSpectrum(colours, ordered, powers, lines, coherence)


def _is_flat(energy: Float[np.ndarray, " B"], quantile: float) -> Bool[np.ndarray, " B"]:
    """Which blocks count as flat, given each one's energy."""
    return energy <= _MAX_FLAT_ENERGY_RATIO * np.quantile(energy, quantile)


def _floor_of(
    coefficients: Float[np.ndarray, "B side side"], quantile: float
) -> tuple[Float[np.ndarray, "side side"], Float[np.ndarray, "2"], Float[np.ndarray, " B"]]:
    """The floor of one principal colour, its scan lines, and each block's energy relative to it.

    Three times in turn, the floor is averaged over the flat blocks, and the blocks' energies are measured
    relative to that floor to choose the flat ones again.
    """
    squares, used = coefficients**2 + TINY, MIDDLE | (_RINGS == 0)
    energies = squares[:, used]
    relative_energy, on_axis = np.exp(np.log(energies).mean(axis=1)), np.arange(BLOCK_SIDE) == 0
    for _ in range(3):
        power, lines = _smooth_and_split_lines(
            squares[_is_flat(relative_energy, quantile)].mean(axis=0, dtype=float)
        )
        expected = power + BLOCK_SIDE * (lines[0] * on_axis + lines[1] * on_axis[:, None])
        relative_energy = (energies / expected[used]).mean(axis=1)
    return power, lines, relative_energy


def _smooth_and_split_lines(
    raw: Float[np.ndarray, "side side"],
) -> tuple[Float[np.ndarray, "side side"], Float[np.ndarray, "2"]]:
    """Split a mean periodogram into a smooth spectrum and the variances of row and column offsets.

    The spectrum is smoothed relative to its radial trend, so that a steep slope is kept.
    """
    raw, lines = raw.copy(), np.zeros(2)
    for axis, view in enumerate((raw, raw.T)):
        on_axis, beside = view[BLOCK_SIDE // 2 :, 0], view[BLOCK_SIDE // 2 :, 1:3].mean(axis=1)
        if np.quantile(on_axis / beside, 0.25) > _MIN_LINE_RATIO:
            lines[axis] = np.median(on_axis - beside) / BLOCK_SIDE
            view[2:, 0] = view[2:, 1:3].mean(axis=1)
    # The coefficients inside the innermost ring of frequencies hold the picture's shading, and not noise, so
    # that ring's mean replaces them.
    raw[_RINGS < 0] = raw[_RINGS == 0].mean()
    trend = np.exp(np.interp(RADIUS, RING_CENTRES, np.log(ring_means(raw))))
    # The smoothing can undershoot below zero beside an isolated peak.
    return trend * np.maximum(gaussian_smoothed(raw / trend, 1.0), TINY), lines


def ring_means(power: Float[np.ndarray, "side side"]) -> Float[np.ndarray, " R"]:
    """The mean power in each ring of radial frequency."""
    return np.bincount(_RINGS.ravel() + 1, power.ravel())[1:] / np.bincount(_RINGS.ravel() + 1)[1:]


def gaussian_smoothed(
    table: Float[np.ndarray, "side side *rest"], width: float
) -> Float[np.ndarray, "side side *rest"]:
    """Smooth a table over its two frequency axes, by a Gaussian whose `width` is in coefficients."""
    cosines = dct_matrix(BLOCK_SIDE)
    return _along_both_axes(
        cosines.T * np.exp(-0.5 * (np.pi * width * np.arange(BLOCK_SIDE) / BLOCK_SIDE) ** 2) @ cosines, table
    )


def _resampled(table: Float[np.ndarray, "side side *rest"]) -> Float[np.ndarray, "G G *rest"]:
    """Interpolate a table linearly from the frequencies of a block's DCT to `FREQUENCIES`."""
    rows = [
        np.interp(FREQUENCIES, np.arange(BLOCK_SIDE) / (2 * BLOCK_SIDE), row) for row in np.eye(BLOCK_SIDE)
    ]
    return _along_both_axes(np.stack(rows, axis=1), table)


def _along_both_axes(
    weights: Float[np.ndarray, "G side"], table: Float[np.ndarray, "side side *rest"]
) -> Float[np.ndarray, "G G *rest"]:
    """Apply the matrix `weights` along each of the table's first two axes."""
    return np.einsum("gi,hj,ij...->gh...", weights, weights, table, optimize=True)
