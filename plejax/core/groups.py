"""Groups of similar patches: for each patch of a grid, its nearest neighbours close by."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from plejax.core.linalg import matmul
from plejax.core.loops import map_each
from plejax.core.patches import extract_patches, patch_grid, patch_strides
from plejax.spec.axes import Size, per_axis

# A square of this many grid patches a side shares one search window, which makes distances a product.
_CELL = 4
# Candidates first meet in heats of this many, far apart, and only winners are ranked. That makes the
# search twice as fast and misses about one neighbour in twenty.
_HEAT = 6
_ACCELERATOR_CELLS = 512


def _cells(grid: Int[Array, "*grid A"]) -> tuple[Int[Array, "cells R A"], list[int]]:
    """The corners, cell by cell, and a cell's sides. A volume's short axes take the side that pads least."""
    *counts, axes = grid.shape
    sides = [
        _CELL if axes == 2 else min((min(count, _CELL), 3, 5), key=lambda side: -count % side)
        for count in counts
    ]
    grid = jnp.pad(
        grid, [*((0, -count % side) for count, side in zip(counts, sides, strict=True)), (0, 0)], "edge"
    )
    split = [part for count, side in zip(grid.shape, sides, strict=False) for part in (count // side, side)]
    cells = grid.reshape(*split, axes).transpose(*range(0, 2 * axes, 2), *range(1, 2 * axes, 2), 2 * axes)
    return cells.reshape(-1, math.prod(sides), axes), sides


def _columns(area: Float[Array, "*window"], patch: tuple[int, ...], total: int) -> Float[Array, "N total"]:
    """The window's first patches as columns. Shifted copies of it are far faster than a gather."""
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
    """The corners of `count` patches very like each patch of `patch_grid`, itself first.

    Patches are compared by their mean over channels, at least `radius` pixels each way.
    """
    shape, axes = image.shape[:-1], image.ndim - 1
    patch = per_axis(size, axes)
    gray = lax.stop_gradient(image).mean(axis=-1, keepdims=True)
    gray = gray - gray.mean()
    energy = gray[..., 0] ** 2
    for axis, side in enumerate(patch):
        extent = [side if other == axis else 1 for other in range(axes)]
        energy = lax.reduce_window(energy, 0.0, lax.add, extent, (1,) * axes, "VALID")
    cells, sides = _cells(patch_grid(shape, patch, stride, offset))
    area = tuple(
        min(length, 2 * radius + (cell - 1) * hop + side)
        for length, cell, hop, side in zip(shape, sides, patch_strides(patch, stride), patch, strict=True)
    )
    places = patch_grid(area, patch)
    counts, window = places.shape[:-1], places.reshape(-1, axes)

    if count > len(window):
        raise ValueError(f"groups of {count} need more than the {len(window)} patches within reach")
    heats = max(min(_HEAT, len(window) // (8 * count)), 1)
    # In a volume, a heat must not hold the same place in several slices, which are likely matches all.
    total = heats * (
        len(window) // heats - (axes > 2 and heats > 1 and counts[0] % heats == 0) * (counts[-1] // 2)
    )
    index_bits = (1 << (len(window) - 1).bit_length()) - 1

    def match(references: Int[Array, "R A"]) -> Int[Array, "R count A"]:
        origin = jnp.clip(references[0] - radius, 0, jnp.array(shape) - jnp.array(area))
        candidates = _columns(lax.dynamic_slice(gray[..., 0], origin, area), patch, total)
        patches = extract_patches(gray, references, patch)
        norms = lax.dynamic_slice(energy, origin, counts).reshape(1, -1)[:, :total]
        distances = norms + (patches**2).sum(axis=1, keepdims=True) - 2 * matmul(patches, candidates)
        # Each distance carries its index in its lowest bits, so a plain minimum keeps track of the winner.
        bits = lax.bitcast_convert_type(jnp.maximum(distances, 1e-30).astype(jnp.float32), jnp.int32)
        keys = lax.bitcast_convert_type(
            bits & ~index_bits | jnp.arange(total, dtype=jnp.int32)[None], jnp.float32
        )
        nearest = -lax.top_k(-keys.reshape(len(keys), heats, -1).min(axis=1), count)[0]
        corners = origin[None, None] + window[lax.bitcast_convert_type(nearest, jnp.int32) & index_bits]
        # In a flat area every candidate ties; each reference must still be covered by its own group.
        return corners.at[:, 0].set(references)

    at_once = _ACCELERATOR_CELLS // _CELL ** (2 * (axes - 2))
    return map_each(match, cells, accelerator=at_once).reshape(-1, count, axes)
