"""Detecting two effects of a sensor: clipping, and unequal gains of its colours."""

import numpy as np
from jaxtyping import Bool, Float, Real

from plejax.measure.units import known_samples
from plejax.spec.noise import Noise

# A channel's maximum counts as a clipping level only if at least this many pixels have it.
_MIN_CLIPPED_PIXELS = 4
# A clipping level must also have at least this many times as many pixels as the values just below it.
_MIN_PILE_UP_RATIO = 3
# Colours whose gains differ by less than this factor count as balanced, and are not rescaled.
_MAX_BALANCED_RATIO = 1.25


def find_clipped(
    values: Real[np.ndarray, "H W C"], missing: Bool[np.ndarray, "H W C"]
) -> Bool[np.ndarray, "H W C"]:
    """True for the clipped values: those at their channel's maximum, if the histogram has a spike there."""
    clipped = np.zeros(values.shape, bool)
    for channel in range(values.shape[-1]):
        plane, known = values[..., channel], ~missing[..., channel]
        any_known = plane.flat[known.argmax()]
        low, top = (
            float(plane.min(where=known, initial=any_known)),
            float(plane.max(where=known, initial=any_known)),
        )
        at_top = known & (plane == top)
        step = max((top - low) / 250, 0.0 if plane.dtype.kind == "f" else 1.0)
        near = np.count_nonzero(known & (plane >= top - step))
        count = int(np.count_nonzero(at_top))
        if top > low and count >= max(_MIN_CLIPPED_PIXELS, _MIN_PILE_UP_RATIO * (int(near) - count)):
            clipped[..., channel] = at_top
    return clipped


def missing_or_burnt_out(
    values: Real[np.ndarray, "H W C"], missing: Bool[np.ndarray, "H W C"]
) -> Bool[np.ndarray, "H W"]:
    """The pixels that lack a channel or are clipped in all. Neither kind follows the picture's blur."""
    return np.asarray(missing.any(axis=2) | find_clipped(values, missing).all(axis=2))


def colour_gains(
    values: Real[np.ndarray, "H W 3"], missing: Bool[np.ndarray, "H W 3"], noise: Noise | None = None
) -> Float[np.ndarray, "3"] | None:
    """The gains that give a mosaic's three colours equally strong detail, as the mixture expects.

    Detail is the mean absolute difference between pixels two columns apart, and green gets a gain of 1. The
    result is None if the colours are already balanced, or if they cannot be measured.

    A white balance gives red and blue more `noise` than green, which must not pass for detail. So each
    colour's own noise is replaced by the mean one. Subtracting it alone would be unstable under heavy noise.
    """
    rows = slice(None, None, len(values) // 512 | 1)
    both_known = ~(missing[rows, 2:] | missing[rows, :-2])
    differences = np.abs(
        np.subtract(
            *(np.where(both_known, part, 0) for part in (values[rows, 2:], values[rows, :-2])), dtype=float
        )
    )
    detail = differences.sum(axis=(0, 1)) / np.maximum(both_known.sum(axis=(0, 1)), 1)
    if both_known.sum() < 300:
        return None
    if noise is not None:
        sigmas = [
            np.sqrt(curve.at(known)).mean()
            for curve, known in zip(noise.curves, known_samples(values, missing), strict=True)
        ]
        # Two normal values of deviation sigma differ by 2 sigma / sqrt(pi) on average.
        squares = 4 / np.pi * np.square(sigmas)
        detail = np.sqrt(np.maximum(detail**2 - squares, 0) + squares.mean())
    if not detail.all() or detail.max() < _MAX_BALANCED_RATIO * detail.min():
        return None
    return detail[1] / detail
