"""Masks that repeat a small cell."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from plejax.core.linalg import AnyArray


def repeat_pattern(cell: Bool[AnyArray, "*period C"], box: Sequence[range]) -> Bool[AnyArray, "*shape C"]:
    """The periodic mask over these rows and columns of the image."""
    for axis, pixels in enumerate(box):
        cell = cell.take(np.arange(pixels.start, pixels.stop) % cell.shape[axis], axis)
    return cell


def grid_pattern(factor: int, channels: int) -> Bool[np.ndarray, "factor factor C"]:
    """The cell of `[::factor, ::factor]`."""
    cell = np.zeros((factor, factor, channels), bool)
    cell[0, 0] = True
    return cell


def bayer_pattern(name: str) -> Bool[np.ndarray, "2 2 3"]:
    """The cell of a colour filter array, named by its top-left 2x2 block in reading order."""
    return np.array([[letter == colour for colour in "RGB"] for letter in name]).reshape(2, 2, 3)


def most_observed(known: Bool[np.ndarray, "H W C"], size: int) -> int:
    """The most known values in any `size` by `size` patch."""
    sums = np.pad(known.sum(axis=2).cumsum(axis=0).cumsum(axis=1), (1, 0))
    return int((sums[size:, size:] - sums[:-size, size:] - sums[size:, :-size] + sums[:-size, :-size]).max())
