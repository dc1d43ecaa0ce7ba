"""The Gaussian mixture over patches, and the M-step that estimates it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from plejax.core.blocks import Blocks, fold_blocks, sort_into_blocks
from plejax.core.linalg import matmul


class Mixture(NamedTuple):
    """K Gaussians over patches of N values."""

    means: Float[Array, "K N"]
    """mu_k."""
    covariances: Float[Array, "K N N"]
    """Sigma_k."""
    weights: Float[Array, " K"]
    """The share of patches drawn from each Gaussian. The paper's energy ignores it, unless it is 0: such
    a Gaussian only pads the mixture to a common size, and is never selected."""


def m_step(
    patches: Float[Array, "P N"],
    labels: Int[Array, " P"],
    prior: Mixture,
    *,
    epsilon: Float[ArrayLike, ""] = 0.0,
    shrinkage: Float[ArrayLike, ""] = 0.0,
    learn_means: bool = True,
) -> Mixture:
    """Each cluster's empirical mean and covariance, plus `epsilon` times the identity: equation (10).

    Args:
        patches: The estimates f_i.
        labels: The clusters k_i. A patch labelled -1 is left out.
        prior: What an empty cluster keeps, and what `shrinkage` pulls towards.
        epsilon: The paper's regularisation.
        shrinkage: How many patches the prior covariance counts for. The paper has none.
        learn_means: If false, the prior's means are kept and covariances are taken about them.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> from plejax import core
        >>> prior = core.mixture_from_covariances(jnp.ones((1, 1, 1)))
        >>> learn = jax.jit(lambda patches, labels: core.m_step(patches, labels, prior, epsilon=0.5))
        >>> learned = learn(jnp.array([[1.0], [5.0]]), jnp.array([0, 0]))
        >>> learned.means.item(), learned.covariances.item()
        (3.0, 4.5)
    """
    count, size = prior.means.shape
    bins = jnp.where(labels < 0, count, labels)
    sizes = jnp.bincount(bins, length=count + 1)[:count].astype(patches.dtype)
    means = prior.means
    if learn_means:
        totals = jnp.zeros_like(means).at[bins].add(patches, mode="drop")
        means = jnp.where(sizes[:, None] > 0, totals / jnp.maximum(sizes, 1)[:, None], means)

    def add_scatter(scatter: Float[Array, "K N N"], blocks: Blocks) -> Float[Array, "K N N"]:
        residuals = patches[blocks.members] - means[blocks.labels][:, None]
        residuals = jnp.where(blocks.filled[..., None], residuals, 0)
        return scatter.at[blocks.labels].add(matmul(residuals.mT, residuals))

    scatter = fold_blocks(add_scatter, jnp.zeros_like(prior.covariances), sort_into_blocks(labels, count))
    nonempty = (sizes > 0)[:, None, None]
    sample_counts = jnp.where(nonempty, sizes[:, None, None] + shrinkage, 1)
    covariances = (scatter + shrinkage * prior.covariances) / sample_counts + epsilon * jnp.eye(size)[None]
    # Counting one extra patch in each cluster keeps an empty one's weight above 0, so it can be selected.
    weights = jnp.where(prior.weights > 0, sizes + 1, 0)
    return Mixture(means, jnp.where(nonempty, covariances, prior.covariances), weights / weights.sum())
