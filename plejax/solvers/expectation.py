"""The exact E-step: select a Gaussian for every patch and estimate the patch with its Wiener filter."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from plejax.core.linalg import log_det, matmul
from plejax.core.loops import map_each
from plejax.core.mixture import Mixture
from plejax.core.patches import extract_patches
from plejax.core.selection import Rule, energies, penalties, reads_log_dets, select
from plejax.core.wiener import apply_filters, observation_factor, wiener_filters
from plejax.solvers.completion import complete
from plejax.solvers.layout import Layout
from plejax.solvers.sampling import Sampling


class Estimates(NamedTuple):
    """The E-step's result for P patches."""

    patches: Float[Array, "*P N"]
    """The estimates f_i."""
    labels: Int[Array, "*P"]
    """The selected Gaussians k_i."""
    energies: Float[Array, "*P"]
    """r^T C^-1 r plus the rule's penalty, under the Gaussian k_i."""
    variances: Float[Array, "*P N"] | None = None
    """The diagonal of each estimate's posterior covariance, where patches share their filters."""


def e_step(
    sampling: Sampling,
    mixture: Mixture,
    sigma: Float[ArrayLike, ""],
    rule: Rule,
    centred: bool = False,
    max_observed: int | None = None,
    guess: Float[Array, "*S C"] | None = None,
) -> Estimates:
    """Select a Gaussian for every patch and estimate the patch, in row order.

    One of three methods is used. Under a periodic mask, patches with the same mask share their Wiener
    filters. Under any other mask, `complete` uses conjugate gradients, and a `guess` of the image saves it
    time. If such a mask comes with a blur, `centred` or a rule that uses log |C|, C is factored for each
    patch and Gaussian.
    """
    layout = Layout.of(sampling, mixture)
    blur = sampling.blur_matrix(layout.size)

    def unpadded(log_dets: Float[Array, " K"], used: Bool[Array, " M"]) -> Float[Array, " K"]:
        """log |C| without the log sigma^2 that each unused slot of `Observations` adds to it."""
        return log_dets - (~used).sum(dtype=log_dets.dtype) * jnp.log(jnp.asarray(sigma, log_dets.dtype) ** 2)

    def share_filters(corners: Int[Array, "P A"]) -> Estimates:
        """The estimates of patches that all have the same mask."""
        seen = sampling.observe(corners, layout.inner, max_observed, centred)
        filters = wiener_filters(mixture, matrix := seen.matrix(blur), sigma)
        penalty = penalties(mixture, filters.log_det, rule)
        labels = select(energy := energies(filters, penalty, seen.values))
        shift = penalties(mixture, unpadded(filters.log_det, seen.used), rule) - penalty
        explained = (filters.gain * matmul(mixture.covariances, matrix.T)).sum(axis=2)
        variances = jnp.diagonal(mixture.covariances, axis1=1, axis2=2) - explained
        patches = apply_filters(filters, seen.values, labels) + seen.means
        return Estimates(patches, labels, energy.min(axis=1) + shift[labels], variances[labels])

    if sampling.period is not None:
        return layout.by_phase(share_filters, sampling.period)

    needs_log_dets = reads_log_dets(rule, mixture)
    if sampling.kernel is None and not needs_log_dets and not centred:
        known = extract_patches(sampling.known, layout.corners, layout.size)
        if max_observed is not None:
            known &= known.cumsum(axis=1) <= max_observed
        start = jnp.where(sampling.known, sampling.values, 0 if guess is None else guess)
        return Estimates(
            *complete(mixture, extract_patches(start, layout.corners, layout.size), ~known, sigma, rule)
        )

    # The remaining cases need each patch's own C. Solving for one vector costs a third of forming a filter.
    cross_covariances = matmul(blur, mixture.covariances)
    blurred_covariances = matmul(cross_covariances, blur.T)
    blurred_means = matmul(mixture.means, blur.T)
    shared_penalty = penalties(mixture, jnp.zeros_like(mixture.weights), rule)

    def penalty_at(log_dets: Float[Array, " K"]) -> Float[Array, " K"]:
        return penalties(mixture, log_dets, rule) if needs_log_dets else shared_penalty

    def whiten(covariance: Float[Array, "M M"], residual: Float[Array, " M"]) -> tuple[Array, Array]:
        factor = observation_factor(covariance, sigma)
        return factor, solve_triangular(factor, residual, lower=True)

    def factor_patch(corner: Int[Array, " A"]) -> Estimates:
        """One patch's estimate, from a Cholesky factor of its C under each Gaussian."""
        values, rows, used, patch_means = sampling.observe(corner[None], layout.inner, max_observed, centred)
        covariances = jnp.where(
            (used[:, None] & used[None, :])[None], blurred_covariances[:, rows][:, :, rows], 0
        )
        factors, whitened = map_each(
            whiten, covariances, jnp.where(used[None], values - blurred_means[:, rows], 0)
        )
        distances, log_dets = (whitened**2).sum(axis=1), jax.vmap(log_det)(factors)
        label = select(distances + penalty_at(log_dets))
        solved = solve_triangular(factors[label], whitened[label], lower=True, trans="T")
        patch = (
            mixture.means[label]
            + matmul(jnp.where(used, solved, 0), cross_covariances[label][rows])
            + patch_means[0]
        )
        return Estimates(patch, label, (distances + penalty_at(unpadded(log_dets, used)))[label])

    # A row of patches at a time bounds the memory that an accelerator's batch of factors takes.
    grid = layout.grid
    patches, labels, min_energies, _ = lax.map(
        lambda corners: map_each(factor_patch, corners), grid.reshape(-1, *grid.shape[-2:])
    )
    return Estimates(patches.reshape(labels.size, -1), labels.ravel(), min_energies.ravel())
