"""Constraining an estimate to the quantisation intervals of a JPEG's DCT coefficients."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from plejax.core.filters import along_axes
from plejax.core.linalg import matmul
from plejax.spec.jpeg import BLOCK


class QuantisationBounds(NamedTuple):
    """How far each DCT coefficient of the true picture can be from the decoded picture's."""

    colours: Float[ArrayLike, "C C"]
    """The matrix from the image's channels to the file's colour components."""
    reach: Float[ArrayLike, "C 8 8"]
    """The largest distance for each component and each frequency of a block."""
    subsampling: Int[ArrayLike, "C 2"]
    """Each component's subsampling factors, down and across."""
    origin: Int[ArrayLike, "2"]
    """Where the image's first pixel lies on the file's grid of blocks."""


def _block_cosines(length: int, factor: Int[Array, ""], origin: Int[Array, ""]) -> Float[Array, "n length"]:
    """The matrix of the block DCT along an axis of `length` pixels, with eight rows for each block.

    A component that is subsampled by `factor` has blocks of 8 * `factor` pixels, of which only the lowest
    eight frequencies are taken. `origin` is the first pixel's position on the grid of blocks.
    """
    side = BLOCK * factor
    block, frequency = (part[:, None] for part in divmod(jnp.arange(BLOCK * (length // BLOCK + 2)), BLOCK))
    pixel_block, position = (part[None] for part in divmod(jnp.arange(length) + origin % side, side))
    phases, span = (frequency * (2 * position + 1)).astype(float), side.astype(float)
    wave = jnp.cos(np.pi / 2 * phases / span) * jnp.sqrt(jnp.where(frequency == 0, 1.0, 2.0) / span)
    return jnp.where(block == pixel_block, wave, 0)


@jax.jit
def limit_to_bounds(
    bounds: QuantisationBounds,
    decoded: Float[Array, "H W C"],
    known: Bool[Array, "H W C"],
    estimate: Float[Array, "H W C"],
) -> Float[Array, "H W C"]:
    """Pull `estimate` towards the pictures that would be compressed to the same file as `decoded`.

    Each block DCT coefficient c of their difference becomes L tanh(c / L), where L is its entry in `bounds`.
    Pixels that are not `known` are left as they are.
    """
    change = jnp.where(known, estimate - decoded, 0)

    def excess(plane: Array, reach: Array, factors: Array) -> Array:
        """The part of one component's change that exceeds the bounds, as an image."""
        rows, columns = (
            _block_cosines(plane.shape[i], factors[i], jnp.asarray(bounds.origin)[i]) for i in (0, 1)
        )
        coefficients = along_axes(rows, columns, plane[..., None])
        limits = jnp.tile(
            reach * jnp.sqrt(factors.prod().astype(float)), (len(rows) // BLOCK, len(columns) // BLOCK)
        )[..., None]
        # The limit is soft, like the mean of a Gaussian that is truncated to the quantisation interval.
        return along_axes(rows.T, columns.T, coefficients - limits * jnp.tanh(coefficients / limits))[..., 0]

    colours = jnp.asarray(bounds.colours, change.dtype)
    beyond = jax.vmap(excess, in_axes=(2, 0, 0), out_axes=2)(
        matmul(change, colours.T), jnp.asarray(bounds.reach, float), jnp.asarray(bounds.subsampling)
    )
    return estimate - jnp.where(known, matmul(beyond, jnp.linalg.inv(colours).T), 0)
