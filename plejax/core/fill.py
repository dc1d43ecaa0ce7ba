"""Smooth interpolation, which gives the solvers their initial estimate. It runs on NumPy and JAX arrays."""

import math
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int, Real

from plejax.core.linalg import AnyArray, conjugate_gradients, namespace
from plejax.spec.axes import Size, per_axis

# The default weight of the gradient term in `smooth_fill`. Beyond 1 / sqrt(tension) pixels from the known
# values the fill stops extrapolating their gradients, so it does not overshoot as a biharmonic fill does.
_TENSION = 0.05
# The radius in samples at which the cubic spline's interpolation weights are cut off. They have fallen below
# a millionth there.
SPLINE_REACH = 11


def smooth_fill(
    values: Float[AnyArray, "*shape C"],
    known: Bool[AnyArray, "*shape C"],
    iterations: int,
    tension: float = _TENSION,
    limit: Any = None,
) -> Float[AnyArray, "*shape C"]:
    """A spline in tension through the known values: it minimises |Laplacian|^2 + tension |gradient|^2.

    It is solved from coarse to fine, with `iterations` steps of conjugate gradients at the finest scale and
    twice as many, up to 100, at each coarser one. `iterations` must be static; `limit` is a second bound on
    the steps at the finest scale, which may be traced.
    """
    xp = namespace(values, known)
    if max(values.shape[:-1]) == 1 or (xp is np and known.all()):
        return values
    counts = cell_sums(known.astype(values.dtype), 2)
    means = cell_sums(xp.where(known, values, 0), 2) / xp.maximum(counts, 1)
    limit = iterations if limit is None else limit
    coarse = smooth_fill(means, counts > 0, min(2 * iterations, 100), 4 * tension, 2 * limit)
    filled = xp.where(known, values, enlarge(coarse, 2, *map(np.arange, values.shape[:-1])))
    unknown = (~known).astype(values.dtype)

    def apply_hessian(image: Float[AnyArray, "*shape C"]) -> Float[AnyArray, "*shape C"]:
        curvature = _laplacian(image)
        return (_laplacian(curvature) + tension * curvature) * unknown

    return filled + conjugate_gradients(
        apply_hessian, -apply_hessian(filled), min(iterations, values.size), limit
    )


def _along(axis: int, *bounds: int | None) -> tuple[slice, ...]:
    """The index that applies `slice(*bounds)` to one axis."""
    return (*[slice(None)] * axis, slice(*bounds))


def _padded(image: AnyArray, axis: int, widths: tuple[int, int], mode: str) -> AnyArray:
    return namespace(image).pad(image, [widths if i == axis else (0, 0) for i in range(image.ndim)], mode)


def _laplacian(image: Float[AnyArray, "*shape C"]) -> Float[AnyArray, "*shape C"]:
    """Minus the discrete Laplacian of each channel, with border pixels repeated."""
    total = 2 * (image.ndim - 1) * image
    for axis in range(image.ndim - 1):
        padded = _padded(image, axis, (1, 1), "edge")
        total = total - padded[_along(axis, 2, None)] - padded[_along(axis, -2)]
    return total


def cell_sums(image: Real[AnyArray, "*shape C"], cell: int) -> Real[AnyArray, "*cells C"]:
    """The sum of each channel over non-overlapping cells of `cell` pixels a side, padded with zeros."""
    for axis in range(image.ndim - 1):
        image = _padded(image, axis, (0, -image.shape[axis] % cell), "constant")
        first, *others = (image[_along(axis, offset, None, cell)] for offset in range(cell))
        image = sum(others, first)
    return image


def cell_counts(image: Float[np.ndarray, "*shape C"], cell: int) -> Float[np.ndarray, "*cells 1"]:
    """The number of pixels in each cell of this side. Cells on the far borders may have fewer."""
    return cell_sums(np.ones((*image.shape[:-1], 1), image.dtype), cell)


def enlarge(
    coarse: Float[AnyArray, "*shape C"], cell: int, *pixels: Int[np.ndarray, " _"]
) -> Float[AnyArray, "*pixels C"]:
    """Interpolate linearly between the centres of cells of side `cell`, at these `pixels` of each axis."""
    for axis, index in enumerate(pixels):
        position = np.clip((index + 0.5) / cell - 0.5, 0, coarse.shape[axis] - 1)
        fraction = (
            (position % 1).astype(coarse.dtype).reshape([-1 if i == axis else 1 for i in range(coarse.ndim)])
        )
        before, after = (
            coarse.take(rounding(position).astype(int), axis) for rounding in (np.floor, np.ceil)
        )
        coarse = before + fraction * (after - before)
    return coarse


def known_density(known: Bool[AnyArray, "*shape C"]) -> Float[AnyArray, ""]:
    """The fraction of known pixels within two pixels of a missing one, averaged over the missing pixels.

    For a random mask it is the fraction of pixels kept, and for a large hole it is near 0. It is 1 if nothing
    is missing.
    """
    xp = namespace(known)
    nearby = xp.asarray(known, np.uint8)
    for axis, side in enumerate(nearby.shape[:-1]):
        padded = _padded(nearby, axis, (2, 2), "symmetric")
        nearby = sum(padded[_along(axis, shift, shift + side)] for shift in range(5))
    total, count = (xp.where(known, 0, part).sum(dtype=float) for part in (nearby, 1))
    return xp.where(count > 0, total / xp.maximum(count, 1) / (5 ** (nearby.ndim - 1) - 1), 1)


def cubic_zoom(image: Float[AnyArray, "*shape C"], factor: Size) -> Float[AnyArray, "*zoomed C"]:
    """The cubic spline through the samples, which land on every `factor`-th pixel. Borders reflect."""
    xp, pole = namespace(image), math.sqrt(3) - 2
    # The interpolating spline is the cubic B-spline convolved with the inverse of the B-spline's own samples.
    # That inverse filter is sqrt(3) pole^|n|.
    shifts = np.arange(-SPLINE_REACH, SPLINE_REACH + 1)
    for axis, (side, step) in enumerate(zip(image.shape, per_axis(factor, image.ndim - 1), strict=False)):
        distances = np.abs(np.arange(step)[:, None] / step - shifts)
        splines = (np.maximum(2 - distances, 0) ** 3 - 4 * np.maximum(1 - distances, 0) ** 3) / 6
        weights = (splines @ (math.sqrt(3) * pole ** np.abs(shifts[:, None] - shifts))).tolist()
        padded = _padded(image, axis, (SPLINE_REACH, SPLINE_REACH), "symmetric")
        phases = [sum(w * padded[_along(axis, i, i + side)] for i, w in enumerate(row)) for row in weights]
        image = xp.stack(phases, axis + 1).reshape(*image.shape[:axis], -1, *image.shape[axis + 1 :])
    return image
