"""Square patches of an (H, W, C) image, addressed by their top-left corners.

A patch is a vector of N = size * size * C values, ordered by row, column and channel.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, Int, Shaped


def patch_grid(
    shape: tuple[int, ...], size: int, stride: int = 1, offset: Int[ArrayLike, "2"] | None = None
) -> Int[Array, "rows columns 2"]:
    """Corners every `stride` pixels, with one on each border so that every pixel is covered.

    `offset`, from 0 to `stride - 1` on each axis, moves the grid up and left. The number of corners
    does not depend on it, so it may be traced; corners pushed over a border stay on it.
    """
    if stride > size:
        raise ValueError(f"a stride of {stride} leaves gaps between patches of side {size}")
    axes = []
    for axis in (0, 1):
        last = shape[axis] - size
        if offset is None:
            steps = stride * jnp.arange(math.ceil(last / stride) + 1)
        else:
            steps = stride * jnp.arange(math.ceil((last + stride - 1) / stride) + 1)
            steps = steps - jnp.asarray(offset)[axis]
        axes.append(jnp.clip(steps, 0, last))
    return jnp.stack(jnp.meshgrid(*axes, indexing="ij"), axis=-1)


def _starts(corners: Int[Array, "*batch 2"], channels: int) -> Int[Array, "P 2"]:
    # Channels are folded into the columns, which makes each row of a patch one contiguous run.
    return corners.reshape(-1, 2) * jnp.array([[1, channels]], corners.dtype)


def extract_patches(
    image: Shaped[Array, "H W C"], corners: Int[Array, "*batch 2"], size: int
) -> Shaped[Array, "*batch N"]:
    """The patches at `corners`, which must lie wholly inside the image."""
    height, _, channels = image.shape
    patches = lax.gather(
        image.reshape(height, -1),
        _starts(corners, channels),
        lax.GatherDimensionNumbers((1, 2), (), (0, 1)),
        (size, size * channels),
        mode="promise_in_bounds",
    )
    return patches.reshape(*corners.shape[:-1], size * size * channels)


def add_patches(
    image: Float[Array, "H W C"], patches: Float[Array, "*batch N"], corners: Int[Array, "*batch 2"]
) -> Float[Array, "H W C"]:
    """`image` plus every patch at its corner: the adjoint of `extract_patches`."""
    return add_to_canvas(image.reshape(len(image), -1), patches, corners, image.shape[2]).reshape(image.shape)


def blank_canvas(shape: tuple[int, ...], dtype: DTypeLike) -> Float[Array, "H WC"]:
    """Zeros for an (H, W, C) image, with channels folded into the columns."""
    return jnp.zeros((shape[0], shape[1] * shape[2]), dtype)


def add_to_canvas(
    canvas: Float[Array, "H WC"],
    patches: Float[Array, "*batch N"],
    corners: Int[Array, "*batch 2"],
    channels: int,
) -> Float[Array, "H WC"]:
    """`add_patches` for loops, which would copy a three-dimensional carry at every turn."""
    size = patch_side(patches.shape[-1], channels)
    return lax.scatter_add(
        canvas,
        _starts(corners, channels),
        patches.reshape(-1, size, size * channels),
        lax.ScatterDimensionNumbers((1, 2), (), (0, 1)),
        mode="promise_in_bounds",
    )


def patch_window(size: int, channels: int, width: Float[ArrayLike, ""]) -> Float[Array, " N"]:
    """Gaussian weights, `width` pixels wide, for averaging patches; infinite width is the plain mean."""
    profile = jnp.exp(-0.5 * ((jnp.arange(size, dtype=float) - (size - 1) / 2) / width) ** 2)
    return jnp.repeat(jnp.outer(profile, profile).ravel(), channels)


def patch_side(values: int, channels: int) -> int:
    """The side of a patch with this many values."""
    side = math.isqrt(values // channels)
    if side * side * channels != values:
        raise ValueError(
            f"the mixture is over {values} values, which is no patch of an image with {channels} channel(s)"
        )
    return side


def mean_projector(size: int, channels: int) -> Float[np.ndarray, "N N"]:
    """The matrix that replaces each channel of a patch by its mean (the DC directions)."""
    return np.kron(np.full((size * size, size * size), 1 / size**2), np.eye(channels))


def average_patches(
    patches: Float[Array, "*batch N"],
    corners: Int[Array, "*batch 2"],
    shape: tuple[int, ...],
    weights: Float[ArrayLike, "..."] = 1.0,
) -> Float[Array, "H W C"]:
    """The image whose pixels are weighted means of the patches over them, and zero where there is none.

    `weights` broadcasts against `patches`: a window, a weight per patch, or both.
    """
    blank = jnp.zeros(shape, patches.dtype)
    spread = jnp.broadcast_to(jnp.asarray(weights, patches.dtype), patches.shape)
    coverage = add_patches(blank, spread, corners)
    return add_patches(blank, spread * patches, corners) / jnp.where(coverage > 0, coverage, 1)
