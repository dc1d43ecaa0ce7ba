"""The spectrum of the wider surroundings, which tells how much detail too fine to see is to be expected."""

from collections.abc import Iterator

import numpy as np

from plejax.core.fill import cell_sums, enlarge
from plejax.functional.observation import Box
from plejax.measure.errors.signs import Field, bands, cell_counts, curvature, finest_energy, local

# The side of a cell in pixels, and the surroundings' width in cells.
_CELL, _WIDTH = 16, 4.0
# No energy counts as less than this.
_LEAST = 0.05


def context(image: Field, finest: Field | None) -> list[Field]:
    """Signs, with a value for each cell. `finest` is the square of the finest detail in noisy data."""
    counts = local(cell_counts(image, _CELL), _WIDTH)

    def mean(values: Field) -> Field:
        return local(cell_sums(values, _CELL), _WIDTH) / counts

    bends = curvature(image)
    energies = mean(finest_energy(bends)), *(mean(band**2) for band in bands(bends))
    signs = [np.log(energy + _LEAST) for energy in energies]
    if finest is not None:
        # The mean follows edges, and the mean logarithm grain.
        signs += [np.log(mean(finest) + _LEAST / 5), mean(np.log(local(finest, 1.5) + _LEAST / 5))]
    return signs


def at_pixels(signs: list[Field], box: Box) -> Iterator[Field]:
    """The cells' values, interpolated in a box."""
    return (enlarge(sign, _CELL, *map(np.array, box)) for sign in signs)
