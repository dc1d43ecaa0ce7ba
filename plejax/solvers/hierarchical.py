"""The paper's hierarchical MAP-EM for deblurring: select a direction, then a position within it."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from plejax.core.blocks import Blocks, fold_blocks, sort_into_blocks
from plejax.core.mixture import Mixture, m_step
from plejax.core.operators import Operator
from plejax.core.patches import extract_patches
from plejax.core.selection import energies, penalties, select
from plejax.core.wiener import WienerFilter, apply_filters, wiener_filters
from plejax.solvers.layout import Layout
from plejax.solvers.sampling import as_sampling
from plejax.solvers.solution import Solution

# Large blocks, because each one rearranges a whole family's precisions.
_BLOCK_SIZE = 256


def _select_in_family(
    filters: WienerFilter,
    penalty: Float[Array, " KP"],
    observations: Float[Array, "I M"],
    families: Int[Array, " I"],
    count: int,
) -> Int[Array, " I"]:
    """The best of the P Gaussians in each observation's family, as an index into all K * P."""
    size = len(penalty) // count
    by_family = jax.tree.map(lambda field: field.reshape(count, size, *field.shape[1:]), (filters, penalty))

    def choose(labels: Int[Array, " I"], blocks: Blocks) -> Int[Array, " I"]:
        family, family_penalty = jax.tree.map(lambda field: field[blocks.labels], by_family)
        best = select(jax.vmap(energies)(family, family_penalty, observations[blocks.members]))
        slots = jnp.where(blocks.filled, blocks.members, len(labels))
        return labels.at[slots].set(blocks.labels[:, None] * size + best, mode="drop")

    return fold_blocks(choose, jnp.zeros_like(families), sort_into_blocks(families, count, _BLOCK_SIZE))


@functools.partial(jax.jit, static_argnames="iterations")
def hierarchical_em(
    observed: Float[Array, "H W C"],
    operator: Operator,
    directions: Mixture,
    positions: Mixture,
    sigma: Float[ArrayLike, ""],
    *,
    iterations: int = 5,
    epsilon: Float[ArrayLike, ""] = 30.0,
) -> tuple[Solution, Solution]:
    """Deblur with two layers of selection, which scores K + P Gaussians per patch instead of K * P.

    Patches are estimated in the second layer, and both layers are re-estimated from those estimates.

    Args:
        observed: y = U f + noise.
        operator: U, a `Convolution` with a kernel smaller than a patch.
        directions: The K Gaussians of the first layer, such as `edge_mixture`'s.
        positions: K families of P Gaussians, family by family, such as `position_mixture`'s.
        sigma: The noise level, above zero.
        iterations: How many E- and M-steps to run.
        epsilon: Added to the diagonal of each covariance.

    Returns:
        The solution of each layer. They hold the same image.
    """
    sampling, count = as_sampling(observed, operator), len(directions.weights)
    if sampling.period != (1, 1):
        raise TypeError(
            "hierarchical MAP-EM needs every pixel observed; use `map_em` for masks and subsampling"
        )
    if len(positions.weights) % count:
        raise ValueError(f"{len(positions.weights)} position Gaussians do not form {count} equal families")
    layout = Layout.of(sampling, directions)
    blur = sampling.blur_matrix(layout.size)
    seen = extract_patches(sampling.values, layout.corners, layout.inner)

    def layer(mixture: Mixture) -> tuple[WienerFilter, Float[Array, " K"]]:
        filters = wiener_filters(mixture, blur, sigma)
        return filters, penalties(mixture, filters.log_det, "paper")

    def iterate(
        carry: tuple[Mixture, Mixture, Array, Array], _: None
    ) -> tuple[tuple[Mixture, Mixture, Array, Array], None]:
        first, second = carry[:2]
        families = select(energies(*layer(first), seen))
        filters, penalty = layer(second)
        labels = _select_in_family(filters, penalty, seen, families, count)
        patches = apply_filters(filters, seen, labels)
        first = m_step(patches, families, first, epsilon=epsilon)
        second = m_step(patches, labels, second, epsilon=epsilon)
        return (first, second, layout.average(patches, math.inf), labels), None

    start = (directions, positions, jnp.zeros(layout.shape, observed.dtype), jnp.zeros(len(seen), int))
    (first, second, image, labels), _ = lax.scan(iterate, start, length=iterations)
    families = labels // (len(positions.weights) // count)
    return layout.solution(image, first, families), layout.solution(image, second, labels)
