"""Which resizer shrank a picture, read from its spectrum just under the Nyquist frequency.

A block average lets 1.4 times as much through there as the cubic, bilinear and Lanczos filters do. A scene's
own sharpness tilts the whole spectrum, so it is the bend that tells them apart.
"""

import numpy as np
from jaxtyping import Bool, Float

from plejax.core.linalg import AnyArray, namespace
from plejax.spec.kernels import USUAL_BLOCKS

# The height of the windows whose spectrum is taken.
_ROWS = 8
# Their width.
_COLUMNS = 16
# A large picture gets about this many windows along each axis.
_MOST_ACROSS = 64
# The frequencies that are compared, in cycles per window.
_CYCLES = (2, 5, 8)
# The weights of their log powers in the bend of the spectrum, which is a second difference.
_BEND = (0.6, -1.6, 1.0)
# The bends of most antialiased pictures lie under this.
_SMOOTH = -0.5
# Those of most block averages lie near this.
_BLOCKY = -0.15
# Some cubic stays in every kernel, so that all have one reach.
_MOST = 0.9


def block_share(values: Float[AnyArray, "H W C"], known: Bool[AnyArray, "H W C"]) -> Float[AnyArray, ""]:
    """From 0 for an antialiasing resizer to nearly 1 for a block average. It runs on the host, or traced."""
    if min(values.shape[:2]) <= _COLUMNS:
        return np.asarray(USUAL_BLOCKS)
    xp = namespace(values, known)
    powers = xp.concatenate([_powers(values, known), _powers(values.swapaxes(0, 1), known.swapaxes(0, 1))])
    # Every window with detail counts about equally, so that no one texture rules.
    energy = powers.sum(axis=1, keepdims=True)
    spectrum = (powers / (energy + 0.3 * energy.mean() + 1e-30)).sum(axis=0)
    bend = (xp.log(spectrum + 1e-30) * np.array(_BEND)).sum()
    return xp.where(
        spectrum.min() > 0, xp.clip((bend - _SMOOTH) / (_BLOCKY - _SMOOTH), 0, _MOST), USUAL_BLOCKS
    )


def _powers(values: Float[AnyArray, "H W C"], known: Bool[AnyArray, "H W C"]) -> Float[AnyArray, "P 3"]:
    """Of the steps along rows, in windows all over the picture; 0 in those that lack a pixel."""
    xp = namespace(values, known)
    rows, columns = (
        np.arange(0, length - side + 1, max(4, length // _MOST_ACROSS))[:, None] + np.arange(side)
        for length, side in zip(values.shape, (_ROWS, _COLUMNS + 1), strict=False)
    )
    where = rows[:, None, :, None], columns[None, :, None, :]
    whole = known[where].all(axis=(2, 3, 4), keepdims=True)
    steps = xp.diff(xp.where(whole, values[where], 0).astype(float).mean(axis=-1), axis=-1)
    steps = steps / xp.maximum(abs(steps).max(), np.finfo(steps.dtype).tiny)
    angles = 2 * np.pi * np.outer(np.arange(_COLUMNS), _CYCLES) / _COLUMNS
    taper = np.hanning(_COLUMNS + 2)[1:-1, None]
    parts = (
        (steps[..., None] * (taper * wave(angles))[None, None, None]).sum(axis=3) for wave in (np.cos, np.sin)
    )
    return xp.square(xp.stack([*parts])).sum(axis=(0, 3)).reshape(-1, len(_CYCLES))
