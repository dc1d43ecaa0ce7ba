"""Patches of an (H, W, C) picture or a (D, H, W, C) volume, addressed by their first corners.

A patch is a vector of N values, ordered by its A axes and then by channel. Its `size` is one side for all
axes, or a side for each.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, Int, Shaped

from plejax.spec.axes import Size, per_axis


def patch_strides(patch: tuple[int, ...], stride: int) -> tuple[int, ...]:
    """`stride` along a patch's longest axis, and in proportion along the others."""
    return tuple(-(-stride * side // max(patch)) for side in patch)


def patch_grid(
    shape: tuple[int, ...], size: Size, stride: int = 1, offset: Int[ArrayLike, " A"] | None = None
) -> Int[Array, "*grid A"]:
    """Corners every `stride` pixels, with one on each border so that every pixel is covered.

    `offset`, from 0 to `stride - 1` on each axis, moves the grid up and left. The number of corners
    does not depend on it, so it may be traced; corners pushed over a border stay on it. A single number as
    `size` means a square patch, so a volume needs three.

    Examples:
        >>> from plejax import core
        >>> core.patch_grid((2, 4, 1), 2, stride=2).reshape(-1, 2).tolist()
        [[0, 0], [0, 2]]
    """
    patch, axes = per_axis(size), []
    if stride > max(patch):
        raise ValueError(f"a stride of {stride} leaves gaps between patches of side {max(patch)}")
    for axis, spacing in enumerate(patch_strides(patch, stride)):
        last = shape[axis] - patch[axis]
        if offset is None or not last:
            steps = spacing * jnp.arange(math.ceil(last / spacing) + 1)
        else:
            steps = (
                spacing * jnp.arange(math.ceil((last + spacing - 1) / spacing) + 1)
                - jnp.asarray(offset)[axis]
            )
        axes.append(jnp.clip(steps, 0, last))
    return jnp.stack(jnp.meshgrid(*axes, indexing="ij"), axis=-1)


def _folded(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape with channels folded into the columns, which makes each row of a patch contiguous."""
    return (*shape[:-2], shape[-2] * shape[-1])


def _starts(corners: Int[Array, "*batch A"], channels: int) -> Int[Array, "P A"]:
    """The corners as indices into an image whose channels are folded into its columns."""
    axes = corners.shape[-1]
    values_per_pixel = (1,) * (axes - 1) + (channels,)
    return corners.reshape(-1, axes) * jnp.array([values_per_pixel], corners.dtype)


def _dimension_numbers(axes: int) -> tuple[tuple[int, ...], ...]:
    """The dimension numbers with which `lax.gather` and `lax.scatter_add` move one patch per corner."""
    return tuple(range(1, axes + 1)), (), tuple(range(axes))


def extract_patches(
    image: Shaped[Array, "*S C"], corners: Int[Array, "*batch A"], size: Size
) -> Shaped[Array, "*batch N"]:
    """The patches at `corners`, which must lie wholly inside the image.

    Examples:
        >>> import jax.numpy as jnp
        >>> from plejax import core
        >>> image = jnp.arange(6.0).reshape(2, 3, 1)
        >>> core.extract_patches(image, jnp.array([[0, 0], [0, 1]]), 2).tolist()
        [[0.0, 1.0, 3.0, 4.0], [1.0, 2.0, 4.0, 5.0]]
    """
    extent = _folded((*per_axis(size, image.ndim - 1), image.shape[-1]))
    patches = lax.gather(
        image.reshape(_folded(image.shape)),
        _starts(corners, image.shape[-1]),
        lax.GatherDimensionNumbers(*_dimension_numbers(len(extent))),
        extent,
        mode="promise_in_bounds",
    )
    return patches.reshape(*corners.shape[:-1], math.prod(extent))


def add_patches(
    image: Float[Array, "*S C"],
    patches: Float[Array, "*batch N"],
    corners: Int[Array, "*batch A"],
    size: Size | None = None,
) -> Float[Array, "*S C"]:
    """`image` plus every patch at its corner: the adjoint of `extract_patches`. Unequal sides need `size`.

    Examples:
        >>> import jax.numpy as jnp
        >>> from plejax import core
        >>> corners = jnp.array([[0, 0], [0, 1]])
        >>> core.add_patches(jnp.zeros((2, 3, 1)), jnp.ones((2, 4)), corners)[..., 0].tolist()
        [[1.0, 2.0, 1.0], [1.0, 2.0, 1.0]]
    """
    patch = patch_shape(patches.shape[-1], image.shape[-1], image.ndim - 1, size)
    return add_to_canvas(image.reshape(_folded(image.shape)), patches, corners, patch).reshape(image.shape)


def blank_canvas(shape: tuple[int, ...], dtype: DTypeLike) -> Float[Array, "*canvas"]:
    """A zero image for `add_to_canvas`, with channels folded into the columns. Reshape it when done."""
    return jnp.zeros(_folded(shape), dtype)


def add_to_canvas(
    canvas: Float[Array, "*canvas"],
    patches: Float[Array, "*batch N"],
    corners: Int[Array, "*batch A"],
    patch: tuple[int, ...],
) -> Float[Array, "*canvas"]:
    """`add_patches` on an image whose channels are folded into its columns, as from `blank_canvas`.

    Loops accumulate into this form, because a carry with a channel axis would be copied at every iteration.
    """
    channels = patches.shape[-1] // math.prod(patch)
    return lax.scatter_add(
        canvas,
        _starts(corners, channels),
        patches.reshape(-1, *_folded((*patch, channels))),
        lax.ScatterDimensionNumbers(*_dimension_numbers(len(patch))),
        mode="promise_in_bounds",
    )


def _gaussian_profile(side: int, width: Float[ArrayLike, ""]) -> Float[Array, " side"]:
    return jnp.exp(-0.5 * ((jnp.arange(side, dtype=float) - (side - 1) / 2) / width) ** 2)


def patch_window(size: Size, channels: int, width: Float[ArrayLike, ""]) -> Float[Array, " N"]:
    """Gaussian weights, `width` pixels wide, for averaging patches; infinite width is the plain mean.

    Examples:
        >>> from plejax import core
        >>> core.patch_window(2, 1, float("inf")).tolist()
        [1.0, 1.0, 1.0, 1.0]
    """
    return jnp.repeat(
        functools.reduce(jnp.kron, (_gaussian_profile(side, width) for side in per_axis(size))), channels
    )


def coverage(
    weights: Float[Array, "*batch"],
    corners: Int[Array, "*batch A"],
    shape: tuple[int, ...],
    patch: tuple[int, ...],
    width: Float[ArrayLike, ""],
) -> Float[Array, "*S 1"]:
    """The total weight at each pixel, which normalises an average of patches.

    It is the sum over the patches of their `weights` times `patch_window`, in an image of this `shape`.
    """
    places = [length - side + 1 for length, side in zip(shape, patch, strict=False)]
    total = jnp.zeros(places, weights.dtype).at[jnp.unstack(corners, axis=-1)].add(weights)
    for axis, side in enumerate(patch):
        padded = jnp.pad(total, [(side - 1,) * 2 if other == axis else (0, 0) for other in range(len(patch))])
        shifted = (lax.slice_in_dim(padded, shift, shift + shape[axis], axis=axis) for shift in range(side))
        # Without the barrier, XLA fuses the axes' passes and recomputes each for every shift of the next.
        total = lax.optimization_barrier(sum(map(jnp.multiply, _gaussian_profile(side, width), shifted)))
    return total[..., None]


def patch_shape(values: int, channels: int, axes: int = 2, size: Size | None = None) -> tuple[int, ...]:
    """The sides of a patch with this many values: `size`, checked, or equal sides if it is None."""
    patch = per_axis(size or round((values / channels) ** (1 / axes)), axes)
    if math.prod(patch) * channels != values or len(patch) != axes:
        kind = "an image" if axes == 2 else "a volume"
        raise ValueError(
            f"the mixture is over {values} values, which is no patch of {kind} with {channels} channel(s)"
        )
    return patch


def mean_projector(pixels: int, channels: int) -> Float[np.ndarray, "N N"]:
    """The matrix that replaces each channel of a patch by its mean (the DC directions)."""
    return np.kron(np.full((pixels, pixels), 1 / pixels), np.eye(channels))


def average_patches(
    patches: Float[Array, "*batch N"],
    corners: Int[Array, "*batch A"],
    shape: tuple[int, ...],
    weights: Float[ArrayLike, "..."] = 1.0,
    size: Size | None = None,
) -> Float[Array, "*S C"]:
    """The image whose pixels are weighted means of the patches over them, and zero where there is none.

    `weights` broadcasts against `patches`: a window, a weight per patch, or both.

    Examples:
        >>> import jax.numpy as jnp
        >>> from plejax import core
        >>> patches, corners = jnp.array([[2.0] * 4, [4.0] * 4]), jnp.array([[0, 0], [0, 1]])
        >>> core.average_patches(patches, corners, (2, 3, 1))[..., 0].tolist()
        [[2.0, 3.0, 4.0], [2.0, 3.0, 4.0]]
    """
    blank = jnp.zeros(shape, patches.dtype)
    spread = jnp.broadcast_to(jnp.asarray(weights, patches.dtype), patches.shape)
    total = add_patches(blank, spread, corners, size)
    return add_patches(blank, spread * patches, corners, size) / jnp.where(total > 0, total, 1)
