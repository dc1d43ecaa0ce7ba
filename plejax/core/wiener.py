"""The Wiener filter: the MAP estimate of a Gaussian patch f from y = U f + noise.

With C = U Sigma U^T + sigma^2 I, the paper's (U^T U + sigma^2 Sigma^-1)^-1 U^T equals Sigma U^T C^-1.
This form factors a matrix only as large as the observation and never inverts Sigma.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from plejax.core.blocks import Blocks, fold_blocks, sort_into_blocks
from plejax.core.linalg import cholesky, log_det, matmul, whitener
from plejax.core.loops import map_each
from plejax.core.mixture import Mixture


class WienerFilter(NamedTuple):
    """The filter of one Gaussian under one patch operator, or a stack of K such filters."""

    gain: Float[Array, "*K N M"]
    """W = Sigma U^T C^-1."""
    mean: Float[Array, "*K N"]
    """mu."""
    observed_mean: Float[Array, "*K M"]
    """U mu."""
    precision: Float[Array, "*K M M"]
    """C^-1."""
    log_det: Float[Array, "*K"]
    """log |C|."""


def observation_factor(covariance: Float[Array, "M M"], sigma: Float[ArrayLike, ""]) -> Float[Array, "M M"]:
    """The Cholesky factor of C, given U Sigma U^T."""
    return cholesky(covariance + sigma**2 * jnp.eye(len(covariance), dtype=covariance.dtype))


def wiener_filter(
    mean: Float[Array, " N"],
    covariance: Float[Array, "N N"],
    matrix: Float[Array, "M N"] | None,
    sigma: Float[ArrayLike, ""],
) -> WienerFilter:
    """The Wiener filter W = Sigma U^T C^-1 of one Gaussian, where C = U Sigma U^T + sigma^2 I.

    This equals the paper's equation (6). `matrix` is the patch operator U, and None is the identity. The
    filter is NaN if C cannot be factored.

    Examples:
        >>> import jax.numpy as jnp
        >>> from plejax import core
        >>> round(core.wiener_filter(jnp.zeros(1), jnp.array([[9.0]]), None, 1.0).gain.item(), 3)
        0.9
    """
    cross = covariance if matrix is None else matmul(matrix, covariance)
    factor = observation_factor(cross if matrix is None else matmul(cross, matrix.T), sigma)
    whiten = whitener(factor)
    precision = matmul(whiten.T, whiten)
    if matrix is None:
        gain = jnp.eye(len(mean), dtype=mean.dtype) - sigma**2 * precision
        return WienerFilter(gain, mean, mean, precision, log_det(factor))
    gain = matmul(matmul(whiten, cross).T, whiten)
    return WienerFilter(gain, mean, matmul(matrix, mean), precision, log_det(factor))


def wiener_filters(
    mixture: Mixture, matrix: Float[Array, "M N"] | None, sigma: Float[ArrayLike, "*K"]
) -> WienerFilter:
    """The stacked filters of every Gaussian in `mixture`. `sigma` may differ between them.

    Examples:
        >>> import jax.numpy as jnp
        >>> from plejax import core
        >>> mixture = core.mixture_from_covariances(jnp.array([[[1.0]], [[9.0]]]))
        >>> [round(gain, 3) for gain in core.wiener_filters(mixture, None, 1.0).gain.ravel().tolist()]
        [0.5, 0.9]
    """
    return map_each(
        lambda mean, covariance, noise: wiener_filter(mean, covariance, matrix, noise),
        mixture.means,
        mixture.covariances,
        jnp.broadcast_to(jnp.asarray(sigma, mixture.means.dtype), mixture.weights.shape),
    )


def apply_filters(
    filters: WienerFilter, observations: Float[Array, "P M"], labels: Int[Array, " P"]
) -> Float[Array, "P N"]:
    """mu + W (y - U mu) for each observation, with the filter it is labelled with; zero for label -1.

    These are the paper's equations (5) and (8).

    Examples:
        >>> import jax.numpy as jnp
        >>> from plejax import core
        >>> mixture = core.mixture_from_covariances(jnp.array([[[1.0]], [[9.0]]]))
        >>> filters = core.wiener_filters(mixture, None, 1.0)
        >>> core.apply_filters(filters, jnp.full((2, 1), 10.0), jnp.array([0, 1])).round().tolist()
        [[5.0], [9.0]]
    """
    count, size = filters.mean.shape
    total = len(observations)
    gains = filters.gain.mT

    def estimate(estimates: Float[Array, "P N"], blocks: Blocks) -> Float[Array, "P N"]:
        residuals = observations[blocks.members] - filters.observed_mean[blocks.labels][:, None]
        values = filters.mean[blocks.labels][:, None] + matmul(residuals, gains[blocks.labels])
        return estimates.at[jnp.where(blocks.filled, blocks.members, total)].set(values, mode="drop")

    blank = jnp.zeros((total, size), observations.dtype)
    return fold_blocks(estimate, blank, sort_into_blocks(labels, count))
