"""Deciding whether a volume's slices resemble each other enough to be restored together."""

import numpy as np
from jaxtyping import Bool, Real

from plejax.core.fill import cell_sums

# If a volume's second or third axis is shorter than this, it is taken to be a stack along its shortest axis.
_MIN_SLICE_SIDE = 16
# Slices are compared by their means over cells of this side, which averages out most of the noise.
_CELL_SIDE = 4


def stacking_axis(shape: tuple[int, ...]) -> int:
    """The axis along which a volume with channels last is cut into slices."""
    return int(np.argmin(shape[:-1])) if min(shape[1:-1]) < _MIN_SLICE_SIDE else 0


def are_related(values: Real[np.ndarray, "D H W C"], missing: Bool[np.ndarray, "D H W C"]) -> bool:
    """Whether neighbouring slices differ no more, in the mean square, than neighbouring cells in a slice do.

    That is judged on the middle of the volume. Slices that cannot be compared count as related.
    """
    if len(values) == 1:
        return False
    middle = tuple(
        slice(max((side - max_side) // 2, 0), (side + max_side) // 2)
        for side, max_side in zip(values.shape, (16, 256, 256), strict=False)
    )
    known = ~missing[middle]
    # The slices are moved to the channel axis, so that no cell spans two of them.
    sums, counts = (
        cell_sums(np.moveaxis(part.sum(axis=-1, dtype=float), 0, -1), _CELL_SIDE)
        for part in (np.where(known, values[middle], 0), known)
    )
    means = np.ma.masked_array(sums / np.maximum(counts, 1), counts == 0)
    down, across, between = (
        (np.ma.diff(means - means.mean(axis=(0, 1)), axis=axis) ** 2) for axis in range(3)
    )
    if not (down.count() and across.count() and between.count()):
        return True
    return bool(between.mean() <= (down.mean() + across.mean()) / 2)
