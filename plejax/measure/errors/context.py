"""The spectrum of the wider surroundings, which tells how much detail too fine to see is to be expected."""

import numpy as np

from plejax.core.fill import cell_counts, cell_sums, enlarge
from plejax.functional.observation import Box
from plejax.measure.errors.features import (
    Features,
    Field,
    bands,
    curvature,
    finest_energy,
    local,
)

# The side of a cell in pixels.
_CELL = 16
# The width of the Gaussian that averages the surroundings, in cells.
_WIDTH = 4.0
# Added to energies to keep their logarithms finite.
_LEAST = 0.05


def context(image: Field, finest: Field | None) -> dict[str, Field]:
    """Features, with a value for each cell. `finest` is the square of the finest detail in noisy data."""
    counts = local(cell_counts(image, _CELL), _WIDTH)

    def mean(values: Field) -> Field:
        return local(cell_sums(values, _CELL), _WIDTH) / counts

    bends = curvature(image)
    energies = {"finest detail": mean(finest_energy(bends))} | {
        name: mean(band**2) for name, band in bands(bends)
    }
    features = {name: np.log(energy + _LEAST) for name, energy in energies.items()}
    if finest is not None:
        # The mean follows edges, and the mean logarithm grain.
        features["edges"] = np.log(mean(finest) + _LEAST / 5)
        features["grain"] = mean(np.log(local(finest, 1.5) + _LEAST / 5))
    return {f"surrounding {name}": feature for name, feature in features.items()}


def at_pixels(features: dict[str, Field], box: Box) -> Features:
    """The cells' values, interpolated in a box."""
    return ((name, enlarge(cells, _CELL, *map(np.array, box))) for name, cells in features.items())
