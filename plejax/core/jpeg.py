"""What a JPEG's quantisation says about the picture that was compressed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from plejax.core.filters import along_axes
from plejax.core.linalg import matmul
from plejax.spec.jpeg import BLOCK


class Cells(NamedTuple):
    """How far each DCT coefficient of the true picture can be from the decoded picture's."""

    colours: Float[ArrayLike, "C C"]
    """From the image's channels to the file's components."""
    reach: Float[ArrayLike, "C 8 8"]
    subsampling: Int[ArrayLike, "C 2"]
    origin: Int[ArrayLike, "2"]
    """Where the image's first pixel lies on the file's grid of blocks."""


def _block_cosines(length: int, factor: Int[Array, ""], origin: Int[Array, ""]) -> Float[Array, "n length"]:
    """Each block's lowest eight cosines, block after block, where a sample stands for `factor` pixels."""
    side = BLOCK * factor
    block, frequency = (part[:, None] for part in divmod(jnp.arange(BLOCK * (length // BLOCK + 2)), BLOCK))
    owner, position = (part[None] for part in divmod(jnp.arange(length) + origin % side, side))
    turns, span = (frequency * (2 * position + 1)).astype(float), side.astype(float)
    wave = jnp.cos(np.pi / 2 * turns / span) * jnp.sqrt(jnp.where(frequency == 0, 1.0, 2.0) / span)
    return jnp.where(block == owner, wave, 0)


@jax.jit
def confine(
    cells: Cells, decoded: Float[Array, "H W C"], known: Bool[Array, "H W C"], estimate: Float[Array, "H W C"]
) -> Float[Array, "H W C"]:
    """Limit an estimate to one that would, more or less, be stored as the same file."""
    change = jnp.where(known, estimate - decoded, 0)

    def excess(plane: Array, reach: Array, factors: Array) -> Array:
        rows, columns = (
            _block_cosines(plane.shape[i], factors[i], jnp.asarray(cells.origin)[i]) for i in (0, 1)
        )
        coefficients = along_axes(rows, columns, plane[..., None])
        limits = jnp.tile(
            reach * jnp.sqrt(factors.prod().astype(float)), (len(rows) // BLOCK, len(columns) // BLOCK)
        )[..., None]
        # A soft limit, as the mean of a Gaussian cut to the cell would give.
        return along_axes(rows.T, columns.T, coefficients - limits * jnp.tanh(coefficients / limits))[..., 0]

    colours = jnp.asarray(cells.colours, change.dtype)
    beyond = jax.vmap(excess, in_axes=(2, 0, 0), out_axes=2)(
        matmul(change, colours.T), jnp.asarray(cells.reach, float), jnp.asarray(cells.subsampling)
    )
    return estimate - jnp.where(known, matmul(beyond, jnp.linalg.inv(colours).T), 0)
