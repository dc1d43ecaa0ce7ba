"""Smooth interpolation, which is where the solvers start. All of it runs on NumPy's arrays and on JAX's."""

import math
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int, Real

from plejax.core.linalg import AnyArray, conjugate_gradients, namespace
from plejax.spec.axes import Size, per_axis

# Over distances beyond 1 / sqrt(tension) pixels the fill stops extrapolating slopes, so it cannot
# overshoot as a biharmonic one does.
_TENSION = 0.05
# A cubic spline's weights have fallen to a millionth at this many samples.
SPLINE_REACH = 11


def smooth_fill(
    values: Float[AnyArray, "*shape C"],
    known: Bool[AnyArray, "*shape C"],
    iterations: int,
    tension: float = _TENSION,
    limit: Any = None,
) -> Float[AnyArray, "*shape C"]:
    """A spline in tension through the known values: it minimises |Laplacian|^2 + tension |gradient|^2.

    Solved from coarse to fine, with `iterations` of conjugate gradients at the finest level and twice as
    many at each coarser one. `limit` is a lower number of them, which may be traced.
    """
    xp = namespace(values, known)
    if max(values.shape[:-1]) == 1 or (xp is np and known.all()):
        return values
    counts = cell_sums(known.astype(values.dtype), 2)
    means = cell_sums(xp.where(known, values, 0), 2) / xp.maximum(counts, 1)
    limit = iterations if limit is None else limit
    coarse = smooth_fill(means, counts > 0, min(2 * iterations, 100), 4 * tension, 2 * limit)
    filled = xp.where(known, values, enlarge(coarse, 2, *map(np.arange, values.shape[:-1])))
    free = (~known).astype(values.dtype)

    def stiffness(image: Float[AnyArray, "*shape C"]) -> Float[AnyArray, "*shape C"]:
        curvature = _laplacian(image)
        return (_laplacian(curvature) + tension * curvature) * free

    return filled + conjugate_gradients(stiffness, -stiffness(filled), min(iterations, values.size), limit)


def _along(axis: int, *bounds: int | None) -> tuple[slice, ...]:
    return (*[slice(None)] * axis, slice(*bounds))


def _padded(image: AnyArray, axis: int, widths: tuple[int, int], mode: str) -> AnyArray:
    return namespace(image).pad(image, [widths if i == axis else (0, 0) for i in range(image.ndim)], mode)


def _laplacian(image: Float[AnyArray, "*shape C"]) -> Float[AnyArray, "*shape C"]:
    total = 2 * (image.ndim - 1) * image
    for axis in range(image.ndim - 1):
        padded = _padded(image, axis, (1, 1), "edge")
        total = total - padded[_along(axis, 2, None)] - padded[_along(axis, -2)]
    return total


def cell_sums(image: Real[AnyArray, "*shape C"], cell: int) -> Real[AnyArray, "*cells C"]:
    """Sums over cells of this side, for each channel."""
    for axis in range(image.ndim - 1):
        image = _padded(image, axis, (0, -image.shape[axis] % cell), "constant")
        first, *others = (image[_along(axis, offset, None, cell)] for offset in range(cell))
        image = sum(others, first)
    return image


def enlarge(
    coarse: Float[AnyArray, "*shape C"], cell: int, *pixels: Int[np.ndarray, " _"]
) -> Float[AnyArray, "*pixels C"]:
    """Linear interpolation of cell values at the given pixels along each axis."""
    for axis, index in enumerate(pixels):
        position = np.clip((index + 0.5) / cell - 0.5, 0, coarse.shape[axis] - 1)
        share = (
            (position % 1).astype(coarse.dtype).reshape([-1 if i == axis else 1 for i in range(coarse.ndim)])
        )
        before, after = (coarse.take(side(position).astype(int), axis) for side in (np.floor, np.ceil))
        coarse = before + share * (after - before)
    return coarse


def known_density(known: Bool[AnyArray, "*shape C"]) -> Float[AnyArray, ""]:
    """The share of pixels known around a missing one: the share kept by a random mask, low in a hole."""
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
    # The interpolating spline is the B-spline, convolved with the inverse of its values at whole numbers.
    shifts = np.arange(-SPLINE_REACH, SPLINE_REACH + 1)
    for axis, (side, step) in enumerate(zip(image.shape, per_axis(factor, image.ndim - 1), strict=False)):
        gaps = np.abs(np.arange(step)[:, None] / step - shifts)
        splines = (np.maximum(2 - gaps, 0) ** 3 - 4 * np.maximum(1 - gaps, 0) ** 3) / 6
        weights = (splines @ (math.sqrt(3) * pole ** np.abs(shifts[:, None] - shifts))).tolist()
        padded = _padded(image, axis, (SPLINE_REACH, SPLINE_REACH), "symmetric")
        phases = [sum(w * padded[_along(axis, i, i + side)] for i, w in enumerate(row)) for row in weights]
        image = xp.stack(phases, axis + 1).reshape(*image.shape[:axis], -1, *image.shape[axis + 1 :])
    return image
