"""Large holes, whose insides get a smooth fill and nothing else."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Real

from plejax.core.fill import cell_sums, enlarge, smooth_fill
from plejax.measure.channels import distinct_planes
from plejax.measure.units import Units
from plejax.spec.axes import samples, spatial

# Holes are surveyed on cells of this side. A cell with no known pixel within two cells is deep.
_CELL = 4
# Slopes between cell means hold less noise than those between pixels, and can be followed further.
_HOLE_TENSION = 0.004


class Holes(NamedTuple):
    """The insides of large holes, filled once for the whole image so that every tile agrees on them."""

    deep: Bool[np.ndarray, "*s C"]
    fill: Float[np.ndarray, "*s C"]

    def read(self, box: tuple[slice, ...]) -> tuple[Bool[np.ndarray, "*S C"], Float[np.ndarray, "*S C"]]:
        """Which of these pixels are deep, and their fill."""
        pixels = [np.arange(side.start, side.stop) for side in box]
        return self.deep[np.ix_(*(index // _CELL for index in pixels))], enlarge(self.fill, _CELL, *pixels)


def fill_holes(
    values: Real[np.ndarray, "*S C"], missing: Bool[np.ndarray, "*S C"], units: Units
) -> Holes | None:
    """Find and fill what lies beyond the reach of any patch with a known pixel; None if nothing does."""
    planes = distinct_planes(missing)
    if not planes.any():
        return None
    counts = cell_sums((~planes).view(np.uint8), _CELL)
    if counts[samples((3,) * (counts.ndim - 1))].all():  # A deep cell has empty ones for two cells each way.
        return None
    from scipy import ndimage  # It is slow to import, and most masks have no hole.

    deep = ndimage.minimum_filter(counts == 0, 5, mode="nearest", axes=spatial(counts))
    if not deep.any():
        return None
    fill = np.zeros((*deep.shape[:-1], values.shape[-1]), np.float32)
    # Each hole is solved in its own box, with the ring of known cells around it.
    regions, _ = ndimage.label(ndimage.maximum_filter(deep.any(axis=-1), 13))
    for label, box in enumerate(ndimage.find_objects(regions), start=1):
        others = [slice(_CELL * side.start, _CELL * side.stop) for side in box[1:]]
        sums = []
        for row in range(box[0].start, box[0].stop):  # A strip at a time: the box can be the whole image.
            strip = slice(_CELL * row, _CELL * (row + 1)), *others
            sums.append(cell_sums(units.to_solver(values[strip], ~missing[strip]), _CELL))
        means = np.concatenate(sums) / np.maximum(counts[box], 1)
        solved = smooth_fill(
            means, np.broadcast_to(counts[box] > 0, means.shape), 32, _HOLE_TENSION * _CELL**2
        )
        np.copyto(fill[box], solved, where=(regions[box] == label)[..., None])
    return Holes(np.broadcast_to(deep, fill.shape), fill)
