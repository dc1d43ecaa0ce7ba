"""Model selection: which Gaussian explains each observed patch best.

With r = y - U mu, a Gaussian's energy is r^T C^-1 r plus a penalty that depends on the rule:

- "paper": log |Sigma|. This is the paper's energy at its minimiser, divided by sigma^2.
- "marginal": log |C| - 2 log weight. This is -2 log p(y, k), up to a constant.

Under either, a Gaussian of weight 0 has infinite energy.
"""

from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float, Int

from plejax.core.linalg import cholesky, log_det, matmul
from plejax.core.loops import map_each, scan_chunks
from plejax.core.mixture import Mixture
from plejax.core.wiener import WienerFilter

Rule = Literal["paper", "marginal"]

# Patches scored in one product.
_CPU_CHUNK, _ACCELERATOR_CHUNK = 128, 16384
# A product runs a quarter faster when its columns fill whole vector registers.
_LANES = 16


def _log_volume(covariance: Float[Array, "N N"]) -> Float[Array, ""]:
    """log |Sigma|. Most of the variance of a patch's mean is set aside first, or its rounding breaks ties."""
    ones = jnp.ones(len(covariance), covariance.dtype)
    flat = lax.stop_gradient(0.99 / cho_solve((cholesky(covariance), True), ones).sum())
    factor = cholesky(covariance - flat)
    return log_det(factor) + jnp.log1p(flat * cho_solve((factor, True), ones).sum())


def penalties(mixture: Mixture, log_dets: Float[Array, "*batch K"], rule: Rule) -> Float[Array, "*batch K"]:
    """The part of each energy that does not depend on the observed values, given log |C|."""
    if rule == "marginal":
        return log_dets - jnp.broadcast_to(2 * jnp.log(mixture.weights), log_dets.shape)
    if rule == "paper":
        volumes = map_each(_log_volume, mixture.covariances)
        return jnp.broadcast_to(jnp.where(mixture.weights > 0, volumes, jnp.inf), log_dets.shape)
    raise ValueError(f"rule must be 'paper' or 'marginal', not {rule!r}")


def energies(
    filters: WienerFilter, penalty: Float[Array, " K"], observations: Float[Array, "P M"]
) -> Float[Array, "P K"]:
    """Every Gaussian's energy for every observation.

    A quadratic form is linear in the products y[i] y[j], so all K forms are one matrix product with
    them. Taking each pair once, as y[i] y[(i + lag) % M], halves the work of whitening by each Gaussian.
    """
    total, size = observations.shape
    lags, index = np.arange(size // 2 + 1)[:, None], np.arange(size)[None, :]
    repeats = np.where((lags == 0) | (2 * lags == size), 1, 2)[None].astype(observations.dtype)
    quadratic = filters.precision[:, index + 0 * lags, (index + lags) % size] * repeats
    pull = matmul(filters.precision, filters.observed_mean[..., None])[..., 0]
    coefficients = jnp.concatenate([quadratic.reshape(len(penalty), -1), -2 * pull], axis=1).T
    coefficients = jnp.pad(coefficients, ((0, 0), (0, -len(penalty) % _LANES)))
    constants = penalty + (pull * filters.observed_mean).sum(axis=1)

    def score(_: None, chunk: Float[Array, "S M"]) -> tuple[None, Float[Array, "S K"]]:
        twice = jnp.concatenate([chunk, chunk], axis=1)
        products = [
            lax.mul(chunk, lax.slice_in_dim(twice, lag, lag + size, axis=1)) for lag in range(len(lags))
        ]
        return None, matmul(jnp.concatenate([*products, chunk], axis=1), coefficients)

    padded = jnp.pad(observations, ((0, -total % _CPU_CHUNK), (0, 0)))
    scores = scan_chunks(score, None, padded, _CPU_CHUNK, _ACCELERATOR_CHUNK)[1]
    return scores[:total, : len(penalty)] + constants[None]


def select(energy: Float[Array, "*batch K"]) -> Int[Array, "*batch"]:
    """The first Gaussian of least energy, k_i."""
    # Two float reductions run three times faster than `argmin` on a CPU.
    count = energy.shape[-1]
    index = lax.broadcasted_iota(energy.dtype, energy.shape, energy.ndim - 1)
    return jnp.where(energy == energy.min(axis=-1, keepdims=True), index, count - 1).min(axis=-1).astype(int)
