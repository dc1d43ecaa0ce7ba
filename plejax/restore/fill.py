"""Smooth fills: where the solvers start, and all that is put deep inside a large hole."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Real
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator, cg

from plejax.restore.arguments import distinct_planes
from plejax.restore.units import Units

# Over distances beyond 1 / sqrt(tension) pixels the fill stops extrapolating slopes, so it cannot
# overshoot as a biharmonic one does.
_TENSION = 0.05
# Holes are surveyed on cells of this side. A cell with no known pixel within two cells is deep.
_CELL = 4
# Slopes between cell means hold less noise than those between pixels, and can be followed further.
_HOLE_TENSION = 0.004


def smooth_fill(
    values: Float[np.ndarray, "H W C"],
    known: Bool[np.ndarray, "H W C"],
    iterations: int,
    tension: float = _TENSION,
) -> Float[np.ndarray, "H W C"]:
    """A spline in tension through the known values: it minimises |Laplacian|^2 + tension |gradient|^2.

    Solved from coarse to fine, with `iterations` of conjugate gradients at the finest level and twice as
    many at each coarser one.
    """
    if known.all() or max(values.shape[:2]) == 1:
        return values
    counts = _cell_sums(known.astype(values.dtype), 2)
    means = _cell_sums(values * known, 2) / np.maximum(counts, 1)
    coarse = smooth_fill(means, counts > 0, min(2 * iterations, 100), 4 * tension)
    filled = np.where(known, values, _enlarge(coarse, 2, *map(np.arange, values.shape[:2])))
    if not iterations:
        return filled
    free = ~known

    def stiffness(flat: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        curvature = _laplacian(flat.reshape(values.shape))
        return ((_laplacian(curvature) + tension * curvature) * free).ravel()

    system = LinearOperator((values.size, values.size), stiffness, dtype=values.dtype)
    correction, _ = cg(system, -stiffness(filled), maxiter=iterations, rtol=1e-4, atol=1e-6)
    return filled + correction.reshape(values.shape)


def _laplacian(image: Float[np.ndarray, "H W C"]) -> Float[np.ndarray, "H W C"]:
    padded = np.pad(image, ((1, 1), (1, 1), (0, 0)), mode="edge")
    return 4 * image - padded[2:, 1:-1] - padded[:-2, 1:-1] - padded[1:-1, 2:] - padded[1:-1, :-2]


def _cell_sums(image: Real[np.ndarray, "H W C"], cell: int) -> Real[np.ndarray, "h w C"]:
    image = np.pad(image, ((0, -image.shape[0] % cell), (0, -image.shape[1] % cell), (0, 0)))
    rows = sum((image[offset::cell] for offset in range(1, cell)), image[::cell])
    return sum((rows[:, offset::cell] for offset in range(1, cell)), rows[:, ::cell])


def _enlarge(
    coarse: Float[np.ndarray, "h w C"], cell: int, *pixels: np.ndarray
) -> Float[np.ndarray, "H W C"]:
    """Bilinear interpolation of cell values at the given rows and columns of pixels."""
    for axis, index in enumerate(pixels):
        position = np.clip((index + 0.5) / cell - 0.5, 0, coarse.shape[axis] - 1)
        share = (position % 1).astype(coarse.dtype).reshape(-1, *[1] * (2 - axis))
        before, after = (coarse.take(side(position).astype(int), axis) for side in (np.floor, np.ceil))
        coarse = before + share * (after - before)
    return coarse


class Holes(NamedTuple):
    """The insides of large holes, filled once for the whole image so that every tile agrees on them."""

    deep: Bool[np.ndarray, "h w C"]
    fill: Float[np.ndarray, "h w C"]

    def read(
        self, rows: slice, columns: slice
    ) -> tuple[Bool[np.ndarray, "H W C"], Float[np.ndarray, "H W C"]]:
        """Which of these pixels are deep, and their fill."""
        down, across = np.arange(rows.start, rows.stop), np.arange(columns.start, columns.stop)
        return self.deep[down // _CELL][:, across // _CELL], _enlarge(self.fill, _CELL, down, across)


def fill_holes(
    values: Real[np.ndarray, "H W C"], missing: Bool[np.ndarray, "H W C"], units: Units
) -> Holes | None:
    """Find and fill what lies beyond the reach of any patch with a known pixel; None if nothing does."""
    planes = distinct_planes(missing)
    if not planes.any():
        return None
    counts = _cell_sums((~planes).view(np.uint8), _CELL)
    deep = ndimage.minimum_filter(counts == 0, (5, 5, 1), mode="nearest")
    if not deep.any():
        return None
    fill = np.zeros((*deep.shape[:2], values.shape[2]), np.float32)
    # Each hole is solved in its own box, with the ring of known cells around it.
    regions, _ = ndimage.label(ndimage.maximum_filter(deep.any(axis=2), 13))
    for label, box in enumerate(ndimage.find_objects(regions), start=1):
        columns = slice(_CELL * box[1].start, _CELL * box[1].stop)
        sums = []
        for row in range(box[0].start, box[0].stop):  # A strip at a time: the box can be the whole image.
            strip = slice(_CELL * row, _CELL * (row + 1)), columns
            sums.append(_cell_sums(units.to_solver(values[strip], ~missing[strip]), _CELL))
        means = np.concatenate(sums) / np.maximum(counts[box], 1)
        solved = smooth_fill(
            means, np.broadcast_to(counts[box] > 0, means.shape), 32, _HOLE_TENSION * _CELL**2
        )
        np.copyto(fill[box], solved, where=(regions[box] == label)[..., None])
    return Holes(np.broadcast_to(deep, fill.shape), fill)
