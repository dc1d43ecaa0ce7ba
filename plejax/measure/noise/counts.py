"""Recognising low photon counts, whose noise follows from their gain alone.

Where most pixels hold no count or one, the noise is far from Gaussian and looks like the dots of a drawing.
But the values then lie on a lattice, black + gain * n. And if two neighbours have the same mean, the sum of
their counts is shared between them as by tosses of a coin, so their squared difference has that sum as its
mean. The strokes of a drawing give less than that along some direction.
"""

import numpy as np

from plejax.measure.noise.blocks import BLOCK_SIDE, ScaledImage
from plejax.spec.curve import Curve
from plejax.spec.noise import Noise

# Only pairs of neighbours with up to this many counts are compared, since brighter ones differ in their mean.
_MAX_PAIR_COUNTS = 6
# Counts are low if at least this share of the pixels have none. Then black is known, as their value.
_MIN_DARK_SHARE = 0.02
# The pairs' squared differences may depart from those of Poisson noise by this share.
_TOLERANCE = 0.2
# The values' mean distance from the lattice is at most this many counts. That allows for rounding, and for a
# few values off it, such as hot pixels that were replaced.
_MAX_LATTICE_DISTANCE = 0.005


def photon_curve(plane: ScaledImage) -> Curve | None:
    """The variance of a channel that holds nothing but low counts; None for any other channel."""
    windows = plane.windows((BLOCK_SIDE, BLOCK_SIDE))[:, 0].astype(float)
    levels, frequencies = np.unique(windows[np.isfinite(windows)], return_counts=True)
    if len(levels) < 3 or frequencies[0] < _MIN_DARK_SHARE * frequencies.sum():
        return None
    black, gain = levels[0], levels[1] - levels[0]
    counts = (windows - black) / gain
    if np.nanmean(np.abs(counts - np.rint(counts))) > _MAX_LATTICE_DISTANCE:
        return None
    first = counts[:, :-1, 1:-1]
    for second in (counts[:, :-1, 2:], counts[:, 1:, 2:], counts[:, 1:, 1:-1], counts[:, 1:, :-2]):
        low = first + second < _MAX_PAIR_COUNTS + 0.5
        squares, total = ((first - second)[low] ** 2).sum(), (first + second)[low].sum()
        if not abs(squares - total) < _TOLERANCE * total:
            return None
    return Noise.from_gain(gain, offset=black).curves[0]
