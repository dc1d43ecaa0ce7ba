"""What the presets need to know about a degraded image, measured on that image alone."""

import numpy as np
from jaxtyping import Bool, Float, Real
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from plejax.restore.units import Units

_MOST_PATCHES = 20_000


def known_patches(
    values: Real[np.ndarray, "H W C"], missing: Bool[np.ndarray, "H W C"], units: Units, size: int
) -> Float[np.ndarray, "P N"]:
    rows, columns = (max(side - size + 1, 0) for side in values.shape[:2])
    length = size * size * values.shape[2]
    if not rows * columns:
        return np.zeros((0, length))
    chosen = np.random.default_rng(0).choice(
        rows * columns, min(rows * columns, _MOST_PATCHES), replace=False
    )
    patches, gaps = (
        np.moveaxis(sliding_window_view(array, (size, size), axis=(0, 1))[np.divmod(chosen, columns)], 1, 3)
        for array in (values, missing)
    )
    patches = units.to_solver(patches, ~gaps)[~gaps.any(axis=(1, 2, 3))]
    # Padding and burnt-out areas hold no noise, and say nothing about the rest.
    constant = (patches == patches[:, :1, :1]).mean(axis=(1, 2)).min(axis=1, initial=1) > 0.9
    return patches[~constant].reshape(-1, length).astype(np.float64)


def known_density(known: Bool[np.ndarray, "H W C"]) -> float:
    """The share of pixels known around a missing one: the share kept by a random mask, low in a hole."""
    if known.all():
        return 1.0
    nearby = ndimage.uniform_filter(known.astype(np.float32), (5, 5, 1))
    return float(nearby[~known].mean() * 25 / 24)


def chroma_share(
    values: Float[np.ndarray, "H W C"], known: Bool[np.ndarray, "H W C"], sigma: float
) -> float | None:
    """One minus the correlation of channels' fine detail; None if they are seldom known together."""
    steps = np.concatenate([np.diff(values, axis=axis).reshape(-1, values.shape[2]) for axis in (0, 1)])
    seen = np.concatenate(
        [
            pairs.reshape(-1, values.shape[2])
            for pairs in (known[1:] & known[:-1], known[:, 1:] & known[:, :-1])
        ]
    )
    steps, seen = steps * seen, seen.astype(np.float32)
    others = 1 - np.eye(values.shape[2])
    pairs = (seen.T @ seen * others).sum()
    if pairs < 500:
        return None
    energy = ((steps**2).T @ seen * others).sum() / pairs - 2 * sigma**2
    return float(1 - (steps.T @ steps * others).sum() / pairs / energy) if energy > 0 else None
