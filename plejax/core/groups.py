"""Groups of similar patches: for each patch of a grid, its nearest neighbours close by."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from plejax.core.linalg import matmul
from plejax.core.loops import map_each
from plejax.core.patches import extract_patches, patch_grid

# A square of this many grid patches a side shares one search window, which makes distances a product.
_CELL = 4
# Candidates first meet in heats of this many, far apart, and only winners are ranked. That makes the
# search twice as fast and misses about one neighbour in twenty.
_HEAT = 6
_ACCELERATOR_CELLS = 512


def match_patches(
    image: Float[Array, "H W C"],
    size: int,
    stride: int,
    radius: int,
    count: int,
    offset: Int[ArrayLike, "2"] | None = None,
) -> Int[Array, "G count 2"]:
    """The corners of `count` patches very like each patch of `patch_grid`, itself first.

    Patches are compared by their mean over channels, at least `radius` pixels each way.
    """
    gray = lax.stop_gradient(image).mean(axis=2, keepdims=True)
    gray = gray - gray.mean()
    energy = gray[..., 0] ** 2
    for extent in ((size, 1), (1, size)):
        energy = lax.reduce_window(energy, 0.0, lax.add, extent, (1, 1), "VALID")
    grid = patch_grid(image.shape, size, stride, offset)
    grid = jnp.pad(grid, ((0, -grid.shape[0] % _CELL), (0, -grid.shape[1] % _CELL), (0, 0)), mode="edge")
    cells = grid.reshape(len(grid) // _CELL, _CELL, -1, _CELL, 2).swapaxes(1, 2).reshape(-1, _CELL**2, 2)
    height, width = (min(side, 2 * radius + (_CELL - 1) * stride + size) for side in image.shape[:2])
    window = patch_grid((height, width), size).reshape(-1, 2)

    if count > len(window):
        raise ValueError(f"groups of {count} need more than the {len(window)} patches within reach")
    heats = max(min(_HEAT, len(window) // (8 * count)), 1)
    total, rows, columns = len(window) // heats * heats, height - size + 1, width - size + 1
    index_bits = (1 << (len(window) - 1).bit_length()) - 1

    def match(references: Int[Array, "R 2"]) -> Int[Array, "R count 2"]:
        last = jnp.array([image.shape[0] - height, image.shape[1] - width])
        origin = jnp.clip(references[0] - radius, 0, last)
        area = lax.dynamic_slice(gray[..., 0], origin, (height, width))
        # Shifted copies of the window hold its patches as columns, far faster than a gather would.
        shifted = jnp.stack([area[:, shift : shift + columns] for shift in range(size)]).reshape(size, -1)
        candidates = jnp.concatenate([shifted[:, shift * columns :][:, :total] for shift in range(size)])
        patches = extract_patches(gray, references, size)
        norms = lax.dynamic_slice(energy, origin, (rows, columns)).reshape(1, -1)[:, :total]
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

    return map_each(match, cells, accelerator=_ACCELERATOR_CELLS).reshape(-1, count, 2)
