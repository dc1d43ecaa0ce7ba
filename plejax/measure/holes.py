"""Finding large holes, whose interiors are beyond the reach of patches and get only a smooth fill."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Real

from plejax.core.fill import cell_sums, enlarge, smooth_fill
from plejax.measure.channels import distinct_planes
from plejax.measure.units import Units
from plejax.spec.axes import samples, spatial

# The side in pixels of the cells on which holes are found and filled.
_CELL_SIDE = 4
# The tension of the spline that fills holes. It is lower than `smooth_fill`'s default because gradients
# between the means of cells are less noisy than those between pixels, and can be extrapolated further.
_HOLE_TENSION = 0.004


class Holes(NamedTuple):
    """The interiors of large holes, filled once for the whole image so that all tiles agree on them."""

    deep: Bool[np.ndarray, "*s C"]
    """For each cell, whether there is no known pixel within two cells of it."""
    fill: Float[np.ndarray, "*s C"]
    """The smooth fill of each cell, on the solvers' scale."""

    def read(self, box: tuple[slice, ...]) -> tuple[Bool[np.ndarray, "*S C"], Float[np.ndarray, "*S C"]]:
        """Which pixels of this box lie in deep cells, and the fill interpolated at all its pixels."""
        pixels = [np.arange(side.start, side.stop) for side in box]
        return self.deep[np.ix_(*(index // _CELL_SIDE for index in pixels))], enlarge(
            self.fill, _CELL_SIDE, *pixels
        )


def fill_holes(
    values: Real[np.ndarray, "*S C"], missing: Bool[np.ndarray, "*S C"], units: Units
) -> Holes | None:
    """Find and fill what lies beyond the reach of any patch with a known pixel; None if nothing does."""
    planes = distinct_planes(missing)
    if not planes.any():
        return None
    counts = cell_sums((~planes).view(np.uint8), _CELL_SIDE)
    # A deep cell is the centre of five empty cells along each axis, so testing every third cell finds it.
    if counts[samples((3,) * (counts.ndim - 1))].all():
        return None
    from scipy import ndimage  # It is slow to import, and most masks have no large hole.

    deep = ndimage.minimum_filter(counts == 0, 5, mode="nearest", axes=spatial(counts))
    if not deep.any():
        return None
    fill = np.zeros((*deep.shape[:-1], values.shape[-1]), np.float32)
    # Each hole is solved in its own box, with the ring of known cells around it.
    regions, _ = ndimage.label(ndimage.maximum_filter(deep.any(axis=-1), 13))
    for label, box in enumerate(ndimage.find_objects(regions), start=1):
        others = [slice(_CELL_SIDE * side.start, _CELL_SIDE * side.stop) for side in box[1:]]
        sums = []
        # The pixels are converted one row of cells at a time, because the box can be the whole image.
        for row in range(box[0].start, box[0].stop):
            strip = slice(_CELL_SIDE * row, _CELL_SIDE * (row + 1)), *others
            sums.append(cell_sums(units.to_solver(values[strip], ~missing[strip]), _CELL_SIDE))
        means = np.concatenate(sums) / np.maximum(counts[box], 1)
        solved = smooth_fill(
            means, np.broadcast_to(counts[box] > 0, means.shape), 32, _HOLE_TENSION * _CELL_SIDE**2
        )
        np.copyto(fill[box], solved, where=(regions[box] == label)[..., None])
    return Holes(np.broadcast_to(deep, fill.shape), fill)
