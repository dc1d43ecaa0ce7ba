"""Small blocks of an image as coefficients of rising frequency, which is where noise is measured."""

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Real
from numpy.lib.stride_tricks import sliding_window_view

from plejax.core.bases import dct_matrix, frozen

SIDE = 8
_EDGES = (0, 1, 2, 3, 5, 8)
# Where too few blocks are whole, a block is this many known pixels near a point.
_SCATTERED = 28
_SCATTERED_EDGES = (1, 3, 6, 10, 15, 21, _SCATTERED)
_MOST, _MOST_SCATTERED, _ENOUGH = 4000, 1500, 100
# The powers of frequency by which a picture's own spectrum is taken to fall.
_DECAYS = (1.0, 2.0, 3.5)


class ScaledImage(NamedTuple):
    """An image in its own dtype, of which only the blocks that are looked at are converted."""

    values: Real[np.ndarray, "H W C"]
    missing: Bool[np.ndarray, "H W C"]
    offset: Float[np.ndarray, " C"]
    step: Float[np.ndarray, " C"]

    def select(self, channels: slice | list[int]) -> "ScaledImage":
        """Some of the channels."""
        return ScaledImage(
            self.values[..., channels],
            self.missing[..., channels],
            self.offset[channels],
            self.step[channels],
        )

    def windows(self, shape: tuple[int, int], most: int) -> Float[np.ndarray, "B C h w"]:
        """About `most` evenly spread windows, on a scale of 0 to 255 and NaN where pixels are missing."""
        spare = [side - extent + 1 for side, extent in zip(self.values.shape, shape, strict=False)]
        if min(spare) < 1:
            return np.zeros((0, self.values.shape[2], *shape), np.float32)
        # An odd stride meets every phase of a mosaic, or of a JPEG's blocks.
        stride = max(round(math.sqrt(spare[0] * spare[1] / most)), min(shape) // 4, max(spare) // most) | 1
        values, missing = (
            sliding_window_view(array, shape, axis=(0, 1))[::stride, ::stride].reshape(
                -1, array.shape[2], *shape
            )
            for array in (self.values, self.missing)
        )
        offset, step = self.offset[:, None, None], self.step[:, None, None]
        return ((np.where(missing, np.nan, values) - offset) / step).astype(np.float32)


def whole_blocks(source: ScaledImage, side: int, most: int) -> Float[np.ndarray, "B C side side"]:
    """Blocks with nothing missing, away from padding and burnt-out areas, which hold no noise."""
    blocks = source.windows((side, side), most)
    blocks = blocks[np.isfinite(blocks).all(axis=(1, 2, 3))]
    rows, columns = ((np.diff(blocks, axis=axis) == 0).all(axis=axis) for axis in (3, 2))
    varied = ~(rows.all(axis=2) & columns.all(axis=2)).any(axis=1)
    clear = ~((rows[..., 1:] & rows[..., :-1]) | (columns[..., 1:] & columns[..., :-1])).any(axis=(1, 2))
    # Where counts are very low, nearly every block has empty rows.
    return blocks[clear if clear.sum() >= varied.sum() / 4 else varied]


def transform(blocks: Float[np.ndarray, "*batch side side"]) -> Float[np.ndarray, "*batch side side"]:
    """The orthonormal DCT of each block."""
    cosines = dct_matrix(blocks.shape[-1]).astype(blocks.dtype)
    return cosines @ blocks @ cosines.T


class Bands(NamedTuple):
    """One channel's blocks, each reduced to its mean and its mean square in a few bands."""

    means: Float[np.ndarray, " B"]
    energies: Float[np.ndarray, "B F"]
    sizes: Float[np.ndarray, " F"]
    """The coefficients in each band."""
    textures: Float[np.ndarray, "T F"]
    """Spectra that the picture itself may have in a block."""
    overlap: float
    """How many blocks a pixel is in, which makes them worth less as evidence."""


def band_energies(source: ScaledImage) -> Bands | None:
    """The bands of a one-channel image; None if too little of it is known and varies."""
    blocks = whole_blocks(source, SIDE, _MOST)[:, 0]
    if len(blocks) >= _ENOUGH:
        coefficients, (members, textures) = transform(blocks).reshape(len(blocks), -1), _square_bands()
    else:
        coefficients, (members, textures) = _scattered(source), _scattered_bands()
    if len(coefficients) < 4:
        return None
    sizes, length = members.sum(axis=1), coefficients.shape[1]
    known = source.missing.size - np.count_nonzero(source.missing)
    return Bands(
        coefficients[:, 0].astype(float) / math.sqrt(length),
        coefficients**2 @ (members.T / sizes),
        sizes,
        textures / (textures @ sizes / sizes.sum())[:, None],
        max(coefficients.size / known, 1.0),
    )


@functools.cache
def _square_bands() -> tuple[Float[np.ndarray, "F N"], Float[np.ndarray, "T F"]]:
    band = np.searchsorted(_EDGES, np.arange(SIDE), "right") - 1
    index = (band[:, None] * (band[-1] + 1) + band).ravel()
    members = (index == np.arange(1, index.max() + 1)[:, None]).astype(float)
    # A coefficient answers to frequencies far from its own, and a steep spectrum shows it.
    leak = np.abs(np.fft.fft(dct_matrix(SIDE), 64)) ** 2
    down, across = np.meshgrid(*[np.fft.fftfreq(64)] * 2, indexing="ij")
    spectra = [
        leak @ ((a * down) ** 2 + (b * across) ** 2 + 1e-4) ** (-decay / 2) @ leak.T
        for decay in _DECAYS
        for a, b in ((1, 1), (1, 4), (4, 1))
    ]
    return frozen(members), frozen(np.reshape(spectra, (-1, SIDE**2)) @ members.T / members.sum(axis=1))


def _scattered_bands() -> tuple[Float[np.ndarray, "F N"], Float[np.ndarray, "T F"]]:
    band = np.searchsorted(_SCATTERED_EDGES, np.arange(_SCATTERED), "right")
    degrees = np.arange(1.0, len(_SCATTERED_EDGES))
    return (band == degrees[:, None]).astype(float), degrees ** -np.array(_DECAYS)[:, None]


def _scattered(source: ScaledImage) -> Float[np.ndarray, "B N"]:
    """Known pixels near a point, in polynomials made orthonormal on just those pixels.

    White noise gives such coefficients one variance, as it gives a DCT's, whatever the mask.
    """
    height, width, _ = source.values.shape
    area = 1.5 * _SCATTERED / max(1 - source.missing.mean(), 1e-3)
    rows = min(max(math.ceil(math.sqrt(area)), math.ceil(area / width)), height)
    shape = rows, min(math.ceil(area / rows), width)
    down, across = np.indices(shape).reshape(2, -1) - (np.array(shape)[:, None] - 1) / 2
    order = np.argsort(np.hypot(down, across), kind="stable")
    windows = source.windows(shape, _MOST_SCATTERED).reshape(-1, len(order))[:, order]
    windows = windows[np.isfinite(windows).sum(axis=1) >= _SCATTERED]
    if not len(windows):
        return np.zeros((0, _SCATTERED))
    nearest = np.argsort(np.isnan(windows), axis=1, kind="stable")[:, :_SCATTERED]
    values = np.take_along_axis(windows, nearest, axis=1)
    varied = np.ptp(values, axis=1) > 0
    powers = [(degree - power, power) for degree in range(7) for power in range(degree + 1)]
    atoms = np.stack([(down / shape[0]) ** a * (across / shape[1]) ** b for a, b in powers], axis=1)[order]
    basis = np.linalg.qr(atoms[nearest[varied]])[0]
    return np.einsum("bnk,bn->bk", basis * np.sign(basis[:, :1, :1]), values[varied])
