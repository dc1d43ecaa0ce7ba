"""Resampling a zoom's result from its fine grid to the size that was asked for."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int, Real

from plejax.core.linalg import AnyArray, namespace
from plejax.spec.enlargement import Enlargement

# The radius of the Lanczos filter, in the result's pixels. With 3, a factor of 1.25 loses 0.1 dB.
_RADIUS = 4


def taps(
    enlargement: Enlargement, axis: int, pixels: range, by_area: bool = False
) -> tuple[Int[np.ndarray, "N T"], Float[np.ndarray, "N T"]]:
    """The fine grid's pixels that each of these pixels of the result is made of, and their weights.

    The weights are Lanczos's, or else the shares of the pixel's area. Those are softer, but never negative,
    so they draw no dark ring around a star.
    """
    whole = enlargement.whole_factors[axis]
    step, half = whole / enlargement.factors[axis], (enlargement.align == "center") / 2
    places = step * (np.array(pixels)[:, None] + half) - half
    if step == 1:
        return places.astype(int), np.ones(places.shape)
    reach = int(np.ceil(_RADIUS * step))
    indices = np.floor(places).astype(int) + np.arange(1 - reach, 1 + reach)
    distances = np.abs(indices - places) / step
    if by_area:
        weights = ((step + 1) / 2 - step * distances).clip(0, 1)
    else:
        weights = np.sinc(distances) * np.sinc(distances / _RADIUS) * (distances < _RADIUS)
    return indices.clip(0, whole * enlargement.sides[axis] - 1), weights / weights.sum(axis=1, keepdims=True)


def regridded(
    fine: Real[AnyArray, "*fine C"],
    enlargement: Enlargement,
    box: Sequence[range],
    origin: Sequence[int],
    by_area: bool = False,
) -> Float[AnyArray, "*box C"]:
    """A box of the result, from a part of the fine grid that starts at `origin`."""
    dtype = namespace(fine).result_type(fine.dtype, np.float32)
    for axis, (pixels, first) in enumerate(zip(box, origin, strict=True)):
        indices, weights = taps(enlargement, axis, pixels, by_area)
        shape = [-1 if other == axis else 1 for other in range(fine.ndim)]
        pairs = zip(indices.T - first, weights.T.astype(dtype), strict=True)
        fine = sum(fine.take(index, axis) * weight.reshape(shape) for index, weight in pairs)
    return fine
