"""Sampling small blocks of an image, and reducing them to energies in bands of frequency.

Noise is measured on a few thousand evenly spread blocks, however large the image is. Each block is expanded
in an orthonormal basis, in which white noise gives every coefficient the same variance while the picture's
texture falls with frequency. The basis is the DCT. If the mask leaves too few complete blocks, "scattered"
blocks are used instead: each is the known pixels nearest to a point, and its basis is a set of polynomials,
whose degree plays the part of frequency. The squared coefficients are then averaged in bands, which is what
`levels` fits its model to.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Real, Shaped
from numpy.lib.stride_tricks import sliding_window_view

from plejax.core.bases import dct_matrix, frozen
from plejax.spec.axes import as_picture

# The side in pixels of the DCT blocks in which the noise level is measured.
BLOCK_SIDE = 8
# The sides in pixels of the cells that check a model. They fit between the letters and lines of small print.
CELL_SIDES = (2, 4)
# The boundaries of the intervals into which the DCT indices along one axis are grouped. A band is a pair of
# these intervals, one for each axis.
_BAND_EDGES = (0, 1, 2, 3, 5, 8)
# A scattered block's basis is the polynomials of two variables up to this degree. Each degree is one band.
_MAX_DEGREE = 6
# The windows of one sample hold about this many pixels at most, which bounds the time.
MAX_PIXELS = 2**18
# With fewer complete blocks than this, no spectrum is measured, and the level is found in scattered blocks.
MIN_BLOCKS = 60
# This share of an image's windows or cells, the quietest, is taken to hold the least of the picture.
QUIET_SHARE = 0.1
# A variance that is 0 but for the errors of float32. It keeps logarithms and divisions finite.
TINY = 1e-7
# A pixel is a spike if it departs from its neighbours this many times as far as its block's pixels do on
# average. For Gaussian noise that is over 6 standard deviations.
_MIN_SPIKE_RATIO = 8.0
# The picture's texture is modelled by power spectra 1 / frequency^p, with these exponents p.
_TEXTURE_EXPONENTS = (1.0, 2.0, 3.5)


class ScaledImage(NamedTuple):
    """An image and its mask, with the units that put each channel on a scale of about 0 to 255.

    A scaled value is (value - offset) / step. The image stays in its own dtype, and only the windows that are
    sampled are converted.
    """

    values: Real[np.ndarray, "H W C"]
    missing: Bool[np.ndarray, "H W C"]
    offset: Float[np.ndarray, " C"]
    step: Float[np.ndarray, " C"]

    def select(self, channels: slice | list[int]) -> "ScaledImage":
        """The image with only these channels."""
        return ScaledImage(
            self.values[..., channels],
            self.missing[..., channels],
            self.offset[channels],
            self.step[channels],
        )

    def subsampled(self) -> "ScaledImage":
        """The image with only every second row and column."""
        return self._replace(values=self.values[::2, ::2], missing=self.missing[::2, ::2])

    @classmethod
    def unscaled(cls, values: Real[np.ndarray, "*S C"], missing: Bool[np.ndarray, "*S C"]) -> "ScaledImage":
        """A picture, or a volume's slices laid out as one, in its own units."""
        count = values.shape[-1]
        return cls(as_picture(values), as_picture(missing), np.zeros(count), np.ones(count))

    def windows(self, shape: tuple[int, int], max_count: int | None = None) -> Float[np.ndarray, "B C h w"]:
        """Evenly spread windows of scaled values, with NaN for missing pixels.

        There are about `max_count` at most; by default as many as hold `MAX_PIXELS`.
        """
        if (np.array(shape) > self.values.shape[:2]).any():
            return np.zeros((0, self.values.shape[2], *shape), np.float32)
        stride = self._stride(shape, max_count)
        values, missing = (
            sliding_window_view(array, shape, axis=(0, 1))[::stride, ::stride].reshape(
                -1, array.shape[2], *shape
            )
            for array in (self.values, self.missing)
        )
        offset, step = self.offset[:, None, None], self.step[:, None, None]
        return ((np.where(missing, np.nan, values) - offset) / step).astype(np.float32)

    def centres(self, shape: tuple[int, int]) -> Float[np.ndarray, "B 2"]:
        """Where the centres of those `windows` lie, as shares of the image's height and width."""
        stride = self._stride(shape, None)
        rows, columns = (
            (np.arange(0, side - extent + 1, stride) + extent / 2) / side
            for side, extent in zip(self.values.shape, shape, strict=False)
        )
        return np.stack(np.meshgrid(rows, columns, indexing="ij"), axis=-1).reshape(-1, 2)

    def _stride(self, shape: tuple[int, int], max_count: int | None) -> int:
        """The step between windows. It is odd, so that they meet every phase of a mosaic or a JPEG's grid."""
        max_count = max_count or MAX_PIXELS // math.prod(shape)
        positions = np.maximum(np.subtract(self.values.shape[:2], shape) + 1, 1)
        spread_evenly = round(math.sqrt(positions.prod() / max_count))
        return int(max(spread_evenly, min(shape) // 4, positions.max() // max_count)) | 1


class SampledBlocks(NamedTuple):
    """Square blocks of scaled values, and their places."""

    values: Float[np.ndarray, "B C side side"]
    centres: Float[np.ndarray, "B 2"]
    """As shares of the image's height and width."""


def complete_blocks(image: ScaledImage, side: int) -> SampledBlocks:
    """Sample blocks that have no missing pixel and lie outside padding and saturated areas.

    Such areas hold no noise. A block is taken to touch one if two adjacent rows or columns are each constant.
    """
    blocks = image.windows((side, side))
    complete = np.isfinite(blocks).all(axis=(1, 2, 3))
    blocks, centres = blocks[complete], image.centres((side, side))[complete]
    constant_rows, constant_columns = ((np.diff(blocks, axis=axis) == 0).all(axis=axis) for axis in (3, 2))
    varied = ~(constant_rows.all(axis=2) & constant_columns.all(axis=2)).any(axis=1)
    usable = ~(
        (constant_rows[..., 1:] & constant_rows[..., :-1])
        | (constant_columns[..., 1:] & constant_columns[..., :-1])
    ).any(axis=(1, 2))
    # At very low photon counts nearly every block has rows of zeros. Then only the blocks with a wholly
    # constant channel are dropped.
    kept = usable if usable.sum() >= varied.sum() / 4 else varied
    return SampledBlocks(_without_spikes(blocks[kept]), centres[kept])


def neighbour_medians(blocks: Float[np.ndarray, "B C side side"]) -> Float[np.ndarray, "B C side side"]:
    """The median of each pixel's four neighbours, with the blocks' borders mirrored."""
    padded = np.pad(blocks, ((0, 0), (0, 0), (1, 1), (1, 1)), "reflect")
    around = padded[..., 2:, 1:-1], padded[..., :-2, 1:-1], padded[..., 1:-1, 2:], padded[..., 1:-1, :-2]
    return (sum(around) - functools.reduce(np.maximum, around) - functools.reduce(np.minimum, around)) / 2


def _without_spikes(blocks: Float[np.ndarray, "B C side side"]) -> Float[np.ndarray, "B C side side"]:
    """The blocks with hot and dead pixels replaced by the median of their four neighbours.

    A few such pixels would add white noise to most blocks, and hide the spectrum of the real noise.
    """
    medians = neighbour_medians(blocks)
    sizes = np.abs(blocks - medians)
    return np.where(sizes > _MIN_SPIKE_RATIO * sizes.mean(axis=(2, 3), keepdims=True), medians, blocks)


def block_dct(blocks: Float[np.ndarray, "*batch side side"]) -> Float[np.ndarray, "*batch side side"]:
    """The orthonormal DCT of each block."""
    cosines = dct_matrix(blocks.shape[-1]).astype(blocks.dtype)
    return cosines @ blocks @ cosines.T


def block_pixels(
    coefficients: Float[np.ndarray, "*batch side side"],
) -> Float[np.ndarray, "*batch side side"]:
    """The inverse of `block_dct`."""
    cosines = dct_matrix(coefficients.shape[-1]).astype(coefficients.dtype)
    return cosines.T @ coefficients @ cosines


class Bands(NamedTuple):
    """The blocks of one channel, each reduced to its mean and to its energy in F bands of frequency."""

    means: Float[np.ndarray, " B"]
    """Each block's mean intensity."""
    energies: Float[np.ndarray, "B F"]
    """The mean square of each block's coefficients in each band."""
    sizes: Float[np.ndarray, " F"]
    """The number of coefficients in each band."""
    textures: Float[np.ndarray, "T F"]
    """The spectra that the picture's texture may have, as a variance in each band, scaled to a mean of 1."""
    overlap: float
    """The mean number of blocks that a known pixel lies in, and at least 1. Overlapping blocks are not
    independent, so the variance of an estimate is multiplied by it."""
    centres: Float[np.ndarray, "B 2"] | None
    """Where each block lies, as in `SampledBlocks`; None for scattered blocks."""
    cell_variances: tuple[Float[np.ndarray, "B _"], ...]
    """For each of `CELL_SIDES`, the variances of each block's cells. Scattered blocks have none."""
    run_variances: Float[np.ndarray, "B side"] | None
    """As from the function of that name; None for scattered blocks."""

    def divided(self, variances: Float[np.ndarray, "*B"]) -> "Bands":
        """The bands with each block's energies divided by its noise's variance."""
        column = np.reshape(variances, (-1, 1))
        cell_variances = tuple(part / column for part in self.cell_variances)
        runs = None if self.run_variances is None else self.run_variances / column
        return self._replace(
            energies=self.energies / column, cell_variances=cell_variances, run_variances=runs
        )


def band_energies(image: ScaledImage) -> Bands | None:
    """The band energies of a one-channel image, or None if fewer than four blocks are usable."""
    blocks, centres = complete_blocks(image, BLOCK_SIDE)
    if is_complete := len(blocks) >= MIN_BLOCKS:
        coefficients, (membership, textures) = block_dct(blocks).reshape(len(blocks), -1), _dct_bands()
    else:
        coefficients, (membership, textures) = _scattered_coefficients(image), _scattered_bands()
    if len(coefficients) < 4:
        return None
    sizes, length = membership.sum(axis=1), coefficients.shape[1]
    known_count = image.missing.size - np.count_nonzero(image.missing)
    return Bands(
        coefficients[:, 0].astype(float) / math.sqrt(length),
        coefficients**2 @ (membership.T / sizes),
        sizes,
        textures / (textures @ sizes / sizes.sum())[:, None],
        max(coefficients.size / known_count, 1.0),
        centres if is_complete else None,
        tuple(cells_of(blocks[:, 0], side).var(axis=(2, 3), ddof=1) for side in CELL_SIDES if is_complete),
        run_variances(blocks[:, 0]) if is_complete else None,
    )


def run_variances(blocks: Float[np.ndarray, "B side side"]) -> Float[np.ndarray, "B side"]:
    """The variances of runs of each block's sorted values; 0 for a run that may have been clipped."""
    runs = np.sort(blocks.reshape(len(blocks), -1)).reshape(blocks.shape)
    return runs.var(axis=2) * ((runs[..., 0] > blocks.min()) & (runs[..., -1] < blocks.max()))


def cells_of(planes: Shaped[np.ndarray, "*batch H W"], side: int) -> Shaped[np.ndarray, "*batch _ side side"]:
    """The whole square cells of this side in each plane, from its first pixel on."""
    batch, (rows, columns) = planes.shape[:-2], (length // side for length in planes.shape[-2:])
    grid = planes[..., : rows * side, : columns * side].reshape(*batch, rows, side, columns, side)
    return grid.swapaxes(-3, -2).reshape(*batch, rows * columns, side, side)


@functools.cache
def _dct_bands() -> tuple[Float[np.ndarray, "F N"], Float[np.ndarray, "T F"]]:
    """The 0/1 matrix of the DCT coefficients in each band, and each model texture's variance in each band.

    The constant coefficient is in no band. The textures are power laws, either isotropic or stretched
    fourfold along one axis.
    """
    band = np.searchsorted(_BAND_EDGES, np.arange(BLOCK_SIDE), "right") - 1
    index = (band[:, None] * (band[-1] + 1) + band).ravel()
    membership = (index == np.arange(1, index.max() + 1)[:, None]).astype(float)
    # A DCT coefficient also responds to frequencies far from its own, which matters under a steep spectrum.
    # So each spectrum is integrated against the basis functions' power responses.
    responses = np.abs(np.fft.fft(dct_matrix(BLOCK_SIDE), 64)) ** 2
    down, across = np.meshgrid(*[np.fft.fftfreq(64)] * 2, indexing="ij")
    spectra = [
        responses @ ((a * down) ** 2 + (b * across) ** 2 + 1e-4) ** (-decay / 2) @ responses.T
        for decay in _TEXTURE_EXPONENTS
        for a, b in ((1, 1), (1, 4), (4, 1))
    ]
    return frozen(membership), frozen(
        np.reshape(spectra, (-1, BLOCK_SIDE**2)) @ membership.T / membership.sum(axis=1)
    )


def _exponents() -> Int[np.ndarray, "N 2"]:
    """The exponents of the monomials of two variables, in order of rising degree."""
    return np.array(
        [(degree - power, power) for degree in range(_MAX_DEGREE + 1) for power in range(degree + 1)]
    )


def _scattered_bands() -> tuple[Float[np.ndarray, "F N"], Float[np.ndarray, "T F"]]:
    """The 0/1 matrix of the polynomials of each degree, and each model texture's variance at each degree."""
    band, degrees = _exponents().sum(axis=1), np.arange(1.0, _MAX_DEGREE + 1)
    return (band == degrees[:, None]).astype(float), degrees ** -np.array(_TEXTURE_EXPONENTS)[:, None]


def _scattered_coefficients(image: ScaledImage) -> Float[np.ndarray, "B N"]:
    """Sample scattered blocks, and return their coefficients in order of rising degree.

    A block is the known pixels nearest to the centre of a window, as many as there are monomials. Its basis
    is the monomials, made orthonormal on exactly those pixels, so that white noise gives every coefficient
    the same variance whatever the mask. Constant blocks are dropped.
    """
    (height, width, _), size = image.values.shape, len(_exponents())
    area = 1.5 * size / max(1 - image.missing.mean(), 1e-3)
    rows = min(max(math.ceil(math.sqrt(area)), math.ceil(area / width)), height)
    shape = rows, min(math.ceil(area / rows), width)
    down, across = np.indices(shape).reshape(2, -1) - (np.array(shape)[:, None] - 1) / 2
    order = np.argsort(np.hypot(down, across), kind="stable")
    # Each block needs a QR factorisation of its own, which takes about as long as six times its pixels do.
    windows = image.windows(shape, MAX_PIXELS // (6 * size)).reshape(-1, len(order))[:, order]
    windows = windows[np.isfinite(windows).sum(axis=1) >= size]
    if not len(windows):
        return np.zeros((0, size))
    nearest = np.argsort(np.isnan(windows), axis=1, kind="stable")[:, :size]
    values = np.take_along_axis(windows, nearest, axis=1)
    varied = np.ptp(values, axis=1) > 0
    monomials = np.stack([(down / shape[0]) ** a * (across / shape[1]) ** b for a, b in _exponents()], axis=1)
    basis = np.linalg.qr(monomials[order][nearest[varied]])[0]
    return np.einsum("bnk,bn->bk", basis * np.sign(basis[:, :1, :1]), values[varied])
