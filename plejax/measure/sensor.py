"""What a sensor has done to an image: clipped it, or given its colours unequal gains."""

import numpy as np
from jaxtyping import Bool, Float, Real

# The greatest value is a clipping level only if this many pixels have it.
_LEAST_CLIPPED = 4
# They must also be this many times as many as the pixels just under it.
_PILE = 3
# Colours whose gains differ by less than this factor count as balanced.
_BALANCED = 1.25


def find_clipped(
    values: Real[np.ndarray, "H W C"], missing: Bool[np.ndarray, "H W C"]
) -> Bool[np.ndarray, "H W C"]:
    """The pixels that pile up at their channel's greatest value."""
    clipped = np.zeros(values.shape, bool)
    for channel in range(values.shape[-1]):
        plane, known = values[..., channel], ~missing[..., channel]
        some = plane.flat[known.argmax()]
        low, top = float(plane.min(where=known, initial=some)), float(plane.max(where=known, initial=some))
        at_top = known & (plane == top)
        step = max((top - low) / 250, 0.0 if plane.dtype.kind == "f" else 1.0)
        near = np.count_nonzero(known & (plane >= top - step))
        count = int(np.count_nonzero(at_top))
        if top > low and count >= max(_LEAST_CLIPPED, _PILE * (int(near) - count)):
            clipped[..., channel] = at_top
    return clipped


def colour_gains(
    values: Real[np.ndarray, "H W 3"], missing: Bool[np.ndarray, "H W 3"]
) -> Float[np.ndarray, "3"] | None:
    """What gives the colours of a mosaic equally strong detail, as the mixture expects; None if they have."""
    rows = slice(None, None, len(values) // 512 | 1)
    seen = ~(missing[rows, 2:] | missing[rows, :-2])
    steps = np.abs(
        np.subtract(*(np.where(seen, part, 0) for part in (values[rows, 2:], values[rows, :-2])), dtype=float)
    )
    detail = steps.sum(axis=(0, 1)) / np.maximum(seen.sum(axis=(0, 1)), 1)
    if seen.sum() < 300 or not detail.all() or detail.max() < _BALANCED * detail.min():
        return None
    return detail[1] / detail
