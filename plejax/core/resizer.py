"""Estimating which filter downscaled a picture, from its spectrum just under the Nyquist frequency.

A block average passes 1.4 times as much there as the cubic, bilinear and Lanczos filters do. A scene's own
sharpness changes the slope of the whole log spectrum, so the filters are told apart by its curvature.
"""

import numpy as np
from jaxtyping import Bool, Float

from plejax.core.linalg import AnyArray, namespace
from plejax.spec.kernels import DEFAULT_BLOCK_SHARE

# The height in pixels of the windows whose spectra are averaged.
_WINDOW_ROWS = 8
# The width of a window, which is the length of its Fourier transform.
_WINDOW_COLUMNS = 16
# A large picture gets about this many windows along each axis, which bounds the cost.
_WINDOWS_PER_AXIS = 64
# The frequencies that are compared, in cycles per window.
_CYCLES = (2, 5, 8)
# The weights of the log powers at `_CYCLES` in the spectrum's curvature, which is a second difference.
_CURVATURE_WEIGHTS = (0.6, -1.6, 1.0)
# Most pictures from an antialiasing resizer have a curvature under this, which gives a share of 0.
_ANTIALIASED_CURVATURE = -0.5
# Most block-averaged pictures have a curvature near this, which would give a share of 1.
_BLOCK_CURVATURE = -0.15
# The block average's share is capped, so that every kernel keeps some of the cubic and has the same radius.
_MAX_BLOCK_SHARE = 0.9


def block_share(values: Float[AnyArray, "H W C"], known: Bool[AnyArray, "H W C"]) -> Float[AnyArray, ""]:
    """The weight of the block average, against the cubic filter, in the kernel that downscaled a picture.

    It runs from 0 for an antialiasing resizer to nearly 1 for a block average, and is `DEFAULT_BLOCK_SHARE`
    if the picture is too small or too flat to tell. The arrays may be NumPy's or JAX's.
    """
    if min(values.shape[:2]) <= _WINDOW_COLUMNS:
        return np.asarray(DEFAULT_BLOCK_SHARE)
    xp = namespace(values, known)
    powers = xp.concatenate([_powers(values, known), _powers(values.swapaxes(0, 1), known.swapaxes(0, 1))])
    # Each window is normalised by its energy, so that no single strong texture dominates the spectrum.
    energy = powers.sum(axis=1, keepdims=True)
    spectrum = (powers / (energy + 0.3 * energy.mean() + 1e-30)).sum(axis=0)
    curvature = (xp.log(spectrum + 1e-30) * np.array(_CURVATURE_WEIGHTS)).sum()
    return xp.where(
        spectrum.min() > 0,
        xp.clip(
            (curvature - _ANTIALIASED_CURVATURE) / (_BLOCK_CURVATURE - _ANTIALIASED_CURVATURE),
            0,
            _MAX_BLOCK_SHARE,
        ),
        DEFAULT_BLOCK_SHARE,
    )


def _powers(values: Float[AnyArray, "H W C"], known: Bool[AnyArray, "H W C"]) -> Float[AnyArray, "P 3"]:
    """The power of the horizontal gradient at `_CYCLES` in each window, or 0 if it has a missing pixel."""
    xp = namespace(values, known)
    rows, columns = (
        np.arange(0, length - side + 1, max(4, length // _WINDOWS_PER_AXIS))[:, None] + np.arange(side)
        for length, side in zip(values.shape, (_WINDOW_ROWS, _WINDOW_COLUMNS + 1), strict=False)
    )
    where = rows[:, None, :, None], columns[None, :, None, :]
    complete = known[where].all(axis=(2, 3, 4), keepdims=True)
    gradients = xp.diff(xp.where(complete, values[where], 0).astype(float).mean(axis=-1), axis=-1)
    gradients = gradients / xp.maximum(abs(gradients).max(), np.finfo(gradients.dtype).tiny)
    angles = 2 * np.pi * np.outer(np.arange(_WINDOW_COLUMNS), _CYCLES) / _WINDOW_COLUMNS
    taper = np.hanning(_WINDOW_COLUMNS + 2)[1:-1, None]
    parts = (
        (gradients[..., None] * (taper * wave(angles))[None, None, None]).sum(axis=3)
        for wave in (np.cos, np.sin)
    )
    return xp.square(xp.stack([*parts])).sum(axis=(0, 3)).reshape(-1, len(_CYCLES))
