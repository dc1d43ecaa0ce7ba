"""Whether a volume's slices show the same things."""

import numpy as np
from jaxtyping import Bool, Real

from plejax.core.fill import cell_sums

# A volume that is shorter than this along an axis is a stack along that axis.
_THIN = 16
# Slices are compared by the means of cells of this side, which leaves little noise.
_CELL = 4


def stacking_axis(shape: tuple[int, ...]) -> int:
    """The axis along which a volume with channels last is cut into slices."""
    return int(np.argmin(shape[:-1])) if min(shape[1:-1]) < _THIN else 0


def are_related(values: Real[np.ndarray, "D H W C"], missing: Bool[np.ndarray, "D H W C"]) -> bool:
    """Whether neighbouring slices differ no more, in the mean square, than neighbouring cells in a slice do.

    That is judged on the middle of the volume. Slices that cannot be compared count as related.
    """
    if len(values) == 1:
        return False
    middle = tuple(
        slice(max((side - most) // 2, 0), (side + most) // 2)
        for side, most in zip(values.shape, (16, 256, 256), strict=False)
    )
    known = ~missing[middle]
    # With slices as channels, cells stay within them.
    sums, counts = (
        cell_sums(np.moveaxis(part.sum(axis=-1, dtype=float), 0, -1), _CELL)
        for part in (np.where(known, values[middle], 0), known)
    )
    means = np.ma.masked_array(sums / np.maximum(counts, 1), counts == 0)
    down, across, between = (
        (np.ma.diff(means - means.mean(axis=(0, 1)), axis=axis) ** 2) for axis in range(3)
    )
    if not (down.count() and across.count() and between.count()):
        return True
    return bool(between.mean() <= (down.mean() + across.mean()) / 2)
