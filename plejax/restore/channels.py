"""Which channels are solved together, and which are copies of others."""

import numpy as np
from jaxtyping import Bool, Real


def channel_groups(count: int) -> list[slice]:
    """The cost of a patch grows with the square of its channels, so many are taken three at a time."""
    if count <= 4:
        return [slice(0, count)]
    return [slice(min(first, count - 3), min(first + 3, count)) for first in range(0, count, 3)]


def twins(values: Real[np.ndarray, "H W C"], missing: Bool[np.ndarray, "H W C"]) -> list[int]:
    """For each channel, the first that is the same in every pixel: all 0 for gray stored as RGB."""

    def same(first: int, second: int, rows: slice) -> bool:
        gaps, planes = missing[rows], values[rows]
        return bool(
            (gaps[..., first] == gaps[..., second]).all()
            and ((planes[..., first] == planes[..., second]) | gaps[..., first]).all()
        )

    count, glance = values.shape[2], slice(None, None, max(len(values) // 8, 1))
    if count > 4:
        return list(range(count))
    return [
        next((first for first in range(channel) if same(first, channel, glance) and same(first, channel, slice(None))), channel)
        for channel in range(count)
    ]
