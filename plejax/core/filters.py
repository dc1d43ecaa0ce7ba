"""Linear filters of a whole tile, as a matrix product along each axis. Volumes are filtered by slice."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from plejax.core.linalg import matmul


def along_axes(
    rows: Float[ArrayLike, "h H"], columns: Float[ArrayLike, "w W"], image: Float[Array, "*D H W C"]
) -> Float[Array, "*D h w C"]:
    """The separable linear map `rows @ plane @ columns.T`, applied to each channel of each slice."""
    down, across = jnp.asarray(rows, image.dtype), jnp.asarray(columns, image.dtype)
    planes = jnp.moveaxis(image, -1, 0).reshape(-1, *image.shape[-3:-1])
    planes = jax.vmap(lambda plane: matmul(matmul(down, plane), across.T))(planes)
    return jnp.moveaxis(planes.reshape(-1, *image.shape[:-3], *planes.shape[1:]), 0, -1)


def smooth(image: Float[Array, "*S C"], width: Float[ArrayLike, ""]) -> Float[Array, "*S C"]:
    """A Gaussian blur of standard deviation `width`, which may be traced. Borders are renormalised."""
    distances = (jnp.arange(side, dtype=image.dtype) for side in image.shape[-3:-1])
    squares = [((pixels[:, None] - pixels[None]) / width) ** 2 / 2 for pixels in distances]
    rows, columns = (jnp.where(square < 20, jnp.exp(-jnp.minimum(square, 20)), 0) for square in squares)
    return along_axes(
        rows / rows.sum(axis=1, keepdims=True), columns / columns.sum(axis=1, keepdims=True), image
    )


def cosines(side: int) -> Float[Array, "side side"]:
    """`dct_matrix`, computed in the program so that it is not compiled in as a constant."""
    phases = (jnp.outer(jnp.arange(side), 2 * jnp.arange(side) + 1) % (4 * side)).astype(float)
    return (
        jnp.cos(phases * (np.pi / 2 / side))
        * (jnp.where(jnp.arange(side) == 0, 1.0, 2.0)[:, None] / side) ** 0.5
    )


def interpolate_table(
    table: Float[Array, "G G C C"], down: Float[Array, " h"], across: Float[Array, " w"]
) -> Float[Array, "h w C C"]:
    """Interpolate a table of matrices bilinearly at the vertical and horizontal frequencies given.

    The table spans 0 to 0.5 cycles per pixel along each axis, and is taken to be even in both.
    """
    count = len(table)
    rows, columns = (
        jnp.maximum(
            1 - jnp.abs(2 * (count - 1) * jnp.abs(axis)[:, None] - jnp.arange(count, dtype=float)[None]), 0
        )
        for axis in (down, across)
    )
    return along_axes(rows, columns, table.reshape(count, count, -1)).reshape(
        len(down), len(across), *table.shape[2:]
    )


def mix(matrices: Float[Array, "H W C C"], image: Float[Array, "*D H W C"]) -> Float[Array, "*D H W C"]:
    """Multiply each pixel's vector of channels by the matrix for its row and column."""
    columns = jnp.unstack(jnp.broadcast_to(matrices, (*image.shape, image.shape[-1])), axis=-1)
    # On a CPU, a reduction along so short an axis would take twenty times as long as these sums.
    terms = (column * image[..., channel, None] for channel, column in enumerate(columns))
    return functools.reduce(jnp.add, terms)


def apply_filter(table: Float[Array, "G G C C"], image: Float[Array, "*S C"]) -> Float[Array, "*S C"]:
    """Filter an image in the DCT domain, which makes its borders reflect.

    `table` holds the frequency response, as a matrix between channels at each frequency from 0 to 0.5 cycles
    per pixel along each axis.
    """
    if len(table) == 1:
        return matmul(image, table[0, 0].T)
    sides = image.shape[-3:-1]
    response = interpolate_table(table, *(jnp.arange(side, dtype=float) / (2 * side) for side in sides))
    rows, columns = map(cosines, sides)
    return along_axes(rows.T, columns.T, mix(response, along_axes(rows, columns, image)))


def enlarger(side: int, length: int, gains: Float[ArrayLike, "..."] = 1.0) -> Float[Array, "length side"]:
    """The matrix that undoes `dct_downscale` along one axis, with these `gains` on the DCT's coefficients."""
    return matmul(cosines(length)[:side].T * jnp.reshape(gains, (1, -1)), cosines(side))


def dct_downscale(image: Float[Array, "H W C"], shape: tuple[int, ...]) -> Float[Array, "h w C"]:
    """Downscale to `shape` by truncating the orthonormal DCT, so that white noise keeps its level."""
    rows, columns = map(enlarger, shape, image.shape)
    return along_axes(rows.T, columns.T, image)


def merge_scales(
    fine: Float[Array, "H W C"],
    coarse: Float[Array, "h w C"],
    share: Float[ArrayLike, ""],
    reach: Float[ArrayLike, ""],
) -> Float[Array, "H W C"]:
    """Correct the low frequencies of `fine` with `coarse`, an estimate of the image after `dct_downscale`.

    Along an axis where `coarse` has n pixels, the k-th DCT coefficient of the difference between the two is
    weighted by exp(-(k / (reach n))^2), because a sharp cut-off would ring. `share` scales the whole
    correction.
    """

    def enlarge(side: int, length: int) -> Float[Array, "length side"]:
        return enlarger(side, length, jnp.exp(-((jnp.arange(side, dtype=float) / (reach * side)) ** 2)))

    rows, columns = map(enlarge, coarse.shape[:2], fine.shape[:2])
    return fine + share * along_axes(rows, columns, coarse - dct_downscale(fine, coarse.shape[:2]))
