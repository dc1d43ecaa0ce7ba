"""The error of a smooth fill: whatever the surroundings hold at the scales that fit in the hole."""

import numpy as np
from jaxtyping import Bool

from plejax.core.fill import cell_counts, cell_sums, enlarge
from plejax.measure.errors.features import Field, curvature, known_mean, local

# The picture's mean curvature enters a local mean with this weight, so it takes over far from known cells.
_GLOBAL_WEIGHT = 0.02


def hole_variance(image: Field, known: Bool[np.ndarray, "*S C"]) -> Field | None:
    """The error's variance up to a factor, or None if no cell of two pixels a side is wholly unknown.

    At each halving of the resolution, unknown cells get the mean squared curvature of the known ones nearby.
    """
    seen = cell_sums(known.view(np.uint8), 2) > 0
    if seen.all() or min(sorted(seen.shape[:-1])[-2:]) < 2:
        return None
    means = cell_sums(image, 2) / cell_counts(image, 2)
    shares, squares = seen.astype(image.dtype), curvature(means) ** 2
    around = (local(shares * squares, 1.5) + _GLOBAL_WEIGHT * known_mean(squares, seen)) / (
        local(shares, 1.5) + _GLOBAL_WEIGHT
    )
    variance = around * (1 - local(shares, 0.6)) ** 4
    if (coarser := hole_variance(means, seen)) is not None:
        variance += coarser
    return enlarge(variance, 2, *map(np.arange, image.shape[:-1]))
