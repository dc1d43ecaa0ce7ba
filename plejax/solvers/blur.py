"""Fitting a Gaussian blur's width and the noise level, by maximising a mixture's marginal likelihood.

Blurring a stationary field only blurs its autocovariance, so the likelihood is cheap and smooth in the width.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, ArrayLike, Float

from plejax.core import sharp
from plejax.core.bases import dct_basis
from plejax.core.linalg import matmul
from plejax.core.mixture import Mixture
from plejax.core.selection import energies, penalties
from plejax.core.wiener import wiener_filters

# The number of optimiser steps on the logarithms of the width and of sigma.
_RPROP_STEPS = 20


@jax.jit
def fit_blur(
    patches: Float[Array, "P N"], sigma: Float[ArrayLike, ""]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The most likely (width, sigma) for gray patches on a scale of 0 to 255, from a first guess of sigma."""
    import optax  # Only here, because importing it would slow every start of the command.

    size = math.isqrt(patches.shape[1])
    features = jnp.asarray(dct_basis(size).T[1:], patches.dtype)
    coefficients = matmul(patches, features.T)

    def loss(
        log_params: Float[Array, "2"], weights: Float[Array, " K"]
    ) -> tuple[Float[Array, ""], Float[Array, " K"]]:
        """The mean negative log-likelihood at (log width, log sigma), and the mean responsibilities."""
        covariances = sharp.blurred_covariances(size, jnp.exp(log_params[0]))
        mixture = Mixture(jnp.zeros(covariances.shape[:2]), covariances, weights)
        filters = wiener_filters(mixture, features, jnp.exp(log_params[1]))
        log_joint = -energies(filters, penalties(mixture, filters.log_det, "marginal"), coefficients) / 2
        return -logsumexp(log_joint, axis=1).mean(), jax.nn.softmax(log_joint, axis=1).mean(axis=0)

    # Rprop uses only the gradient's sign, which suits two parameters whose curvatures differ a hundredfold.
    optimiser = optax.rprop(0.2, max_step_size=0.3)

    def step(carry: tuple[Array, Array, Any], _: None) -> tuple[tuple[Array, Array, Any], None]:
        log_params, weights, state = carry
        # The weights take EM's closed-form step from the same evaluation.
        gradient, weights = jax.grad(loss, has_aux=True)(log_params, weights)
        weights = sharp.fitted_weights(weights + 1e-6)
        updates, state = optimiser.update(gradient, state)
        bounds = jnp.log(jnp.array([[0.2, 0.3], [5.0, 200.0]]))
        return (jnp.clip(log_params + updates, *bounds), weights, state), None

    start = jnp.log(jnp.stack([jnp.asarray(1.2), jnp.maximum(sigma, 0.3)]))
    weights = jnp.full(sharp.N_GAUSSIANS, 1 / sharp.N_GAUSSIANS)
    (log_params, _, _), _ = lax.scan(step, (start, weights, optimiser.init(start)), length=_RPROP_STEPS)
    return jnp.exp(log_params[0]), jnp.exp(log_params[1])
