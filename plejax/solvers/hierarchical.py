"""The paper's hierarchical MAP-EM for deblurring: select a direction, then a position within it."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from plejax.core.blocks import Blocks, fold_blocks, sort_into_blocks
from plejax.core.mixture import Mixture, m_step
from plejax.core.operators import Operator
from plejax.core.patches import extract_patches
from plejax.core.selection import energies, penalties, select
from plejax.core.wiener import WienerFilter, apply_filters, wiener_filters
from plejax.solvers.iteration import Info, Steps, misfit, run, share_changed
from plejax.solvers.layout import Layout
from plejax.solvers.sampling import as_sampling
from plejax.solvers.solution import Solution

# The number of patches in a block of the second layer's selection. It is large because each block has to
# gather and rearrange the precision matrices of a whole family of Gaussians.
_BLOCK_SIZE = 256


class HierarchicalState(NamedTuple):
    """What one iteration of hierarchical MAP-EM hands to the next."""

    iteration: Int[Array, ""]
    """The number of iterations done."""
    directions: Mixture
    positions: Mixture
    image: Float[Array, "H W C"]
    """The average of the patches, with the margin that the convolution adds."""
    labels: Int[Array, " I"]
    """Each patch's Gaussian in `positions`."""


def _select_in_family(
    filters: WienerFilter,
    penalty: Float[Array, " KP"],
    observations: Float[Array, "I M"],
    families: Int[Array, " I"],
    count: int,
) -> tuple[Int[Array, " I"], Float[Array, " I"]]:
    """Select the best of the P Gaussians in each observation's family, of which there are `count`.

    Returns its index among all K * P Gaussians, and its energy.
    """
    size = len(penalty) // count
    by_family = jax.tree.map(lambda field: field.reshape(count, size, *field.shape[1:]), (filters, penalty))

    def choose(chosen: tuple[Array, Array], blocks: Blocks) -> tuple[Array, Array]:
        labels, min_energies = chosen
        family, family_penalty = jax.tree.map(lambda field: field[blocks.labels], by_family)
        energy = jax.vmap(energies)(family, family_penalty, observations[blocks.members])
        slots = jnp.where(blocks.filled, blocks.members, len(labels))
        return (
            labels.at[slots].set(blocks.labels[:, None] * size + select(energy), mode="drop"),
            min_energies.at[slots].set(energy.min(axis=-1), mode="drop"),
        )

    blank = jnp.zeros_like(families), jnp.zeros(len(families), penalty.dtype)
    return fold_blocks(choose, blank, sort_into_blocks(families, count, _BLOCK_SIZE))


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

    Examples:
        >>> import jax.numpy as jnp
        >>> from plejax import core, solvers
        >>> ramp = jnp.add.outer(jnp.arange(12.0), jnp.arange(12.0))[..., None]
        >>> blur = core.Convolution(jnp.ones((3, 3)) / 9)
        >>> layers = core.edge_mixture(4, directions=2), core.position_mixture(4, directions=2, positions=3)
        >>> _, second = solvers.hierarchical_em(blur(ramp), blur, *layers, 3.0, iterations=1)
        >>> round(second.image[5, 5, 0].item())
        10
    """
    return run(hierarchical_em_steps(observed, operator, directions, positions, sigma, iterations, epsilon))


def hierarchical_em_steps(
    observed: Float[Array, "H W C"],
    operator: Operator,
    directions: Mixture,
    positions: Mixture,
    sigma: Float[ArrayLike, ""],
    iterations: int,
    epsilon: Float[ArrayLike, ""],
) -> Steps:
    """`hierarchical_em` as `Steps`. One step is an E-step and an M-step of both layers."""
    sampling, count = as_sampling(observed, operator), len(directions.weights)
    if sampling.period != (1, 1):
        raise TypeError(
            "hierarchical MAP-EM needs every pixel observed; use `map_em` for masks and subsampling"
        )
    if len(positions.weights) % count:
        raise ValueError(f"{len(positions.weights)} position Gaussians do not form {count} equal families")
    layout = Layout.of(sampling, directions)
    blur = sampling.blur_matrix(layout.size)
    observations = extract_patches(sampling.values, layout.corners, layout.inner)

    def layer(mixture: Mixture) -> tuple[WienerFilter, Float[Array, " K"]]:
        filters = wiener_filters(mixture, blur, sigma)
        return filters, penalties(mixture, filters.log_det, "paper")

    def init() -> HierarchicalState:
        image, labels = jnp.zeros(layout.shape, observed.dtype), jnp.zeros(len(observations), int)
        return HierarchicalState(jnp.zeros((), int), directions, positions, image, labels)

    def step(state: HierarchicalState) -> tuple[HierarchicalState, Info]:
        families = select(energies(*layer(state.directions), observations))
        filters, penalty = layer(state.positions)
        labels, min_energies = _select_in_family(filters, penalty, observations, families, count)
        patches = apply_filters(filters, observations, labels)
        first = m_step(patches, families, state.directions, epsilon=epsilon)
        second = m_step(patches, labels, state.positions, epsilon=epsilon)
        image = layout.average(patches, math.inf)
        info = Info(
            min_energies.mean(),
            misfit(observed, operator, layout.crop(image)),
            share_changed(state.labels, labels, state.iteration),
        )
        return HierarchicalState(state.iteration + 1, first, second, image, labels), info

    def result(state: HierarchicalState) -> tuple[Solution, Solution]:
        families = state.labels // (len(positions.weights) // count)
        return (
            layout.solution(state.image, state.directions, families),
            layout.solution(state.image, state.positions, state.labels),
        )

    return Steps(init, step, result, iterations)
