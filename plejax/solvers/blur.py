"""Fitting a Gaussian blur's width and the noise level, by gradient on a mixture's marginal likelihood.

The mixture describes sharp pictures: stationary fields whose spectrum falls as a step edge's does. Blurring
a stationary field only blurs its autocovariance, so the likelihood is cheap and smooth in the width. Softer
copies of every field account for what is out of focus, so the width fitted is that of the sharper parts.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, ArrayLike, Float

from plejax.core.bases import dct_basis, frozen
from plejax.core.linalg import matmul
from plejax.core.mixture import Mixture
from plejax.core.selection import energies, penalties
from plejax.core.wiener import wiener_filters

_DIRECTIONS = 6
_VARIANCES = (10.0, 100.0, 1000.0, 10000.0)
_ALONG, _ACROSS = 30.0, 6.0
# Extra blurs and their shares. The shares are fixed, or the soft fields could stand in for the blur itself.
_DEFOCUS, _SHARES = (0.0, 1.5), (0.8, 0.2)
# How far a blurred autocovariance is followed, in pixels: enough for widths up to 5.
_REACH = 22
_STEPS = 20


@functools.cache
def _autocovariances(size: int) -> Float[np.ndarray, "F L L"]:
    down, right = np.indices((2 * (size + _REACH) - 1,) * 2) - (size + _REACH - 1)
    distances = [np.hypot(down, right) / _ACROSS]
    for angle in np.linspace(0, np.pi, _DIRECTIONS, endpoint=False):
        cos, sin = np.cos(angle), np.sin(angle)
        distances.append(np.hypot((right * cos - down * sin) / _ALONG, (down * cos + right * sin) / _ACROSS))
    return frozen(np.exp(-np.stack(distances)))


def _blurred_covariances(size: int, width: Float[Array, ""]) -> Float[Array, "K N N"]:
    fields = jnp.asarray(_autocovariances(size), width.dtype)
    lags = np.arange(1 - size, size)[:, None] - (np.arange(fields.shape[1]) - fields.shape[1] // 2)[None]
    rows, columns = np.indices((size, size)).reshape(2, -1)
    stacks = []
    for defocus in _DEFOCUS:
        # Blurring a field by a Gaussian blurs its autocovariance by one of twice the variance.
        smooth = jax.nn.softmax(-(lags**2) / (4 * (width**2 + defocus**2)), axis=1)
        blurred = matmul(matmul(smooth, fields), smooth.T)
        unit = blurred[:, rows[:, None] - rows + size - 1, columns[:, None] - columns + size - 1]
        stacks += [variance * unit for variance in _VARIANCES]
    return jnp.concatenate(stacks)


@jax.jit
def fit_blur(
    patches: Float[Array, "P N"], sigma: Float[ArrayLike, ""]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The most likely (width, sigma) for gray patches on a scale of 0 to 255, from a first guess of sigma."""
    import optax  # Only here, because importing it would slow every start of the command.

    size = math.isqrt(patches.shape[1])
    features = jnp.asarray(dct_basis(size).T[1:], patches.dtype)
    seen = matmul(patches, features.T)

    def loss(
        logs: Float[Array, "2"], weights: Float[Array, " K"]
    ) -> tuple[Float[Array, ""], Float[Array, " K"]]:
        covariances = _blurred_covariances(size, jnp.exp(logs[0]))
        mixture = Mixture(jnp.zeros(covariances.shape[:2]), covariances, weights)
        filters = wiener_filters(mixture, features, jnp.exp(logs[1]))
        joint = -energies(filters, penalties(mixture, filters.log_det, "marginal"), seen) / 2
        return -logsumexp(joint, axis=1).mean(), jax.nn.softmax(joint, axis=1).mean(axis=0)

    # Rprop goes by the gradient's sign, which suits two logarithms whose curvatures differ a hundredfold.
    optimiser = optax.rprop(0.2, max_step_size=0.3)

    def step(carry: tuple[Array, Array, Any], _: None) -> tuple[tuple[Array, Array, Any], None]:
        logs, weights, state = carry
        # The weights take EM's closed-form step from the same evaluation.
        gradient, weights = jax.grad(loss, has_aux=True)(logs, weights)
        weights = weights.reshape(len(_DEFOCUS), -1) + 1e-6
        weights = (weights * jnp.array(_SHARES)[:, None] / weights.sum(axis=1, keepdims=True)).ravel()
        moves, state = optimiser.update(gradient, state)
        bounds = jnp.log(jnp.array([[0.2, 0.3], [5.0, 200.0]]))
        return (jnp.clip(logs + moves, *bounds), weights, state), None

    start = jnp.log(jnp.stack([jnp.asarray(1.2), jnp.maximum(sigma, 0.3)]))
    count = (_DIRECTIONS + 1) * len(_VARIANCES) * len(_DEFOCUS)
    (logs, _, _), _ = lax.scan(
        step, (start, jnp.full(count, 1 / count), optimiser.init(start)), length=_STEPS
    )
    return jnp.exp(logs[0]), jnp.exp(logs[1])
