"""Periodic masks, each described by one period, its cell."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from plejax.core.linalg import AnyArray


def repeat_pattern(cell: Bool[AnyArray, "*period C"], box: Sequence[range]) -> Bool[AnyArray, "*shape C"]:
    """The periodic mask over this box of the image."""
    for axis, pixels in enumerate(box):
        cell = cell.take(np.arange(pixels.start, pixels.stop) % cell.shape[axis], axis)
    return cell


def grid_pattern(factor: tuple[int, ...], channels: int) -> Bool[np.ndarray, "*factor C"]:
    """The cell of a subsampling by `factor`, in which only the first pixel is known."""
    cell = np.zeros((*factor, channels), bool)
    cell[(0,) * len(factor)] = True
    return cell


def most_observed(known: Bool[np.ndarray, "*S C"], patch: tuple[int, ...]) -> int:
    """The largest number of known values in any patch with these sides."""
    counts = known.sum(axis=-1)
    for side in patch:
        sums = np.insert(counts.cumsum(axis=0), 0, 0, axis=0)
        counts = np.moveaxis(sums[side:] - sums[:-side], 0, -1)
    return int(counts.max())
