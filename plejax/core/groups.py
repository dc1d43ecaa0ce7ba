"""Groups of similar patches: for each patch of a grid, its nearest neighbours close by."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from plejax.core.linalg import matmul
from plejax.core.patches import extract_patches, patch_grid

# A square of this many grid patches a side shares one search window, which makes distances a product.
_CELL = 4


def match_patches(
    image: Float[Array, "H W C"],
    size: int,
    stride: int,
    radius: int,
    count: int,
    offset: Int[ArrayLike, "2"] | None = None,
) -> Int[Array, "G count 2"]:
    """The corners of the `count` patches most like each patch of `patch_grid`, itself first.

    Patches are compared by their mean over channels, at least `radius` pixels each way.
    """
    gray = image.mean(axis=2, keepdims=True)
    gray = gray - gray.mean()
    grid = patch_grid(image.shape, size, stride, offset)
    grid = jnp.pad(grid, ((0, -grid.shape[0] % _CELL), (0, -grid.shape[1] % _CELL), (0, 0)), mode="edge")
    cells = grid.reshape(len(grid) // _CELL, _CELL, -1, _CELL, 2).swapaxes(1, 2).reshape(-1, _CELL**2, 2)
    height, width = (min(side, 2 * radius + (_CELL - 1) * stride + size) for side in image.shape[:2])
    window = patch_grid((height, width), size).reshape(-1, 2)

    def match(references: Int[Array, "R 2"]) -> Int[Array, "R count 2"]:
        last = jnp.array([image.shape[0] - height, image.shape[1] - width])
        corners = jnp.clip(references[0] - radius, 0, last)[None] + window
        candidates = extract_patches(gray, corners, size)
        closeness = 2 * matmul(extract_patches(gray, references, size), candidates.T)
        closeness = closeness - (candidates**2).sum(axis=1)[None]
        # In a flat area every candidate ties; each reference must still be covered by its own group.
        itself = (references[:, :1] == corners[None, :, 0]) & (references[:, 1:] == corners[None, :, 1])
        return corners[lax.top_k(jnp.where(itself, jnp.inf, closeness), count)[1]]

    return lax.map(match, cells).reshape(-1, count, 2)
