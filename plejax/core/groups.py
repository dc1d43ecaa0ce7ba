"""Block matching: for each patch of a grid, the most similar patches in a search window around it."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from plejax.core.linalg import matmul
from plejax.core.loops import map_each
from plejax.core.patches import extract_patches, patch_grid, patch_strides
from plejax.spec.axes import Size, per_axis

# Reference patches are handled in square cells of this many a side. A cell shares one search window, so all
# its distances come from one matrix product.
_CELL_SIDE = 4
# Candidates that lie far apart are put in pools of up to this many, and only the best of each pool is ranked.
# That makes the search twice as fast and misses about one neighbour in twenty.
_MAX_POOL_SIZE = 6
# The number of a picture's cells that an accelerator matches at once, which bounds the memory used.
_ACCELERATOR_CELLS = 512


def _cells(grid: Int[Array, "*grid A"]) -> tuple[Int[Array, "cells R A"], list[int]]:
    """Split a grid of patch corners into cells. Returns the corners of each cell, and a cell's sides.

    The grid is padded to whole cells by repeating its last corners. A volume's axes can be short, so each
    takes the side that needs the least padding.
    """
    *counts, axes = grid.shape
    sides = [
        _CELL_SIDE if axes == 2 else min((min(count, _CELL_SIDE), 3, 5), key=lambda side: -count % side)
        for count in counts
    ]
    grid = jnp.pad(
        grid, [*((0, -count % side) for count, side in zip(counts, sides, strict=True)), (0, 0)], "edge"
    )
    split = [part for count, side in zip(grid.shape, sides, strict=False) for part in (count // side, side)]
    cells = grid.reshape(*split, axes).transpose(*range(0, 2 * axes, 2), *range(1, 2 * axes, 2), 2 * axes)
    return cells.reshape(-1, math.prod(sides), axes), sides


def _patch_columns(
    area: Float[Array, "*window"], patch: tuple[int, ...], total: int
) -> Float[Array, "N total"]:
    """The first `total` patches of a search window, in row order, as the columns of a matrix (im2col).

    They are built from shifted copies of the window, which is far faster than a gather.
    """
    shifted = area[None]
    for axis in reversed(range(1, area.ndim)):
        count = area.shape[axis] - patch[axis] + 1
        shifted = jnp.concatenate(
            [lax.slice_in_dim(shifted, shift, shift + count, axis=axis + 1) for shift in range(patch[axis])]
        )
    step, shifted = math.prod(shifted.shape[2:]), shifted.reshape(len(shifted), -1)
    return jnp.concatenate([shifted[:, shift * step :][:, :total] for shift in range(patch[0])])


def match_patches(
    image: Float[Array, "*S C"],
    size: Size,
    stride: int,
    radius: int,
    count: int,
    offset: Int[ArrayLike, " A"] | None = None,
) -> Int[Array, "G count A"]:
    """For each patch of `patch_grid`, the corners of the `count` most similar patches, itself first.

    The distance is the sum of squared differences of the mean over channels. The search reaches at least
    `radius` pixels each way, and is approximate. A few groups may be repeated, to pad the grid.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> from plejax import core
        >>> ramp = jnp.arange(64.0).reshape(8, 8, 1)
        >>> groups = jax.jit(lambda image: core.match_patches(image, 4, 4, radius=2, count=3))(ramp)
        >>> groups[0].tolist()
        [[0, 0], [0, 1], [0, 2]]
    """
    shape, axes = image.shape[:-1], image.ndim - 1
    patch = per_axis(size, axes)
    gray = lax.stop_gradient(image).mean(axis=-1, keepdims=True)
    gray = gray - gray.mean()
    squared_norms = gray[..., 0] ** 2
    for axis, side in enumerate(patch):
        extent = [side if other == axis else 1 for other in range(axes)]
        squared_norms = lax.reduce_window(squared_norms, 0.0, lax.add, extent, (1,) * axes, "VALID")
    cells, sides = _cells(patch_grid(shape, patch, stride, offset))
    window_shape = tuple(
        min(length, 2 * radius + (cell - 1) * spacing + side)
        for length, cell, spacing, side in zip(shape, sides, patch_strides(patch, stride), patch, strict=True)
    )
    window_grid = patch_grid(window_shape, patch)
    counts, window_corners = window_grid.shape[:-1], window_grid.reshape(-1, axes)

    if count > len(window_corners):
        raise ValueError(f"groups of {count} need more than the {len(window_corners)} patches within reach")
    pool_size = max(min(_MAX_POOL_SIZE, len(window_corners) // (8 * count)), 1)
    # The members of a pool lie total / pool_size candidates apart. In a volume, the same place in several
    # slices is likely to match in all of them, so that spacing must not be a whole number of slices.
    total = pool_size * (
        len(window_corners) // pool_size
        - (axes > 2 and pool_size > 1 and counts[0] % pool_size == 0) * (counts[-1] // 2)
    )
    index_mask = (1 << (len(window_corners) - 1).bit_length()) - 1

    def match(references: Int[Array, "R A"]) -> Int[Array, "R count A"]:
        origin = jnp.clip(references[0] - radius, 0, jnp.array(shape) - jnp.array(window_shape))
        candidates = _patch_columns(lax.dynamic_slice(gray[..., 0], origin, window_shape), patch, total)
        patches = extract_patches(gray, references, patch)
        norms = lax.dynamic_slice(squared_norms, origin, counts).reshape(1, -1)[:, :total]
        distances = norms + (patches**2).sum(axis=1, keepdims=True) - 2 * matmul(patches, candidates)
        # Each distance stores its candidate's index in its lowest bits, so a minimum also gives the index.
        bits = lax.bitcast_convert_type(jnp.maximum(distances, 1e-30).astype(jnp.float32), jnp.int32)
        keys = lax.bitcast_convert_type(
            bits & ~index_mask | jnp.arange(total, dtype=jnp.int32)[None], jnp.float32
        )
        nearest = -lax.top_k(-keys.reshape(len(keys), pool_size, -1).min(axis=1), count)[0]
        corners = (
            origin[None, None] + window_corners[lax.bitcast_convert_type(nearest, jnp.int32) & index_mask]
        )
        # In a flat area every candidate ties; each reference must still be covered by its own group.
        return corners.at[:, 0].set(references)

    at_once = _ACCELERATOR_CELLS // _CELL_SIDE ** (2 * (axes - 2))
    return map_each(match, cells, accelerator=at_once).reshape(-1, count, axes)
