"""The usual reconstruction from few views: total variation, with its weight tuned against the truth."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import optimize

from experiments.harness.protocol import Case, Image
from plejax import core

# The rounds of ADMM.
_ROUNDS = 60
# The conjugate-gradient iterations in each.
_ITERATIONS = 5
# ADMM's penalty is such that gradients are shrunk by this many gray levels in each round.
_THRESHOLD = 8.0
# The weights that are tried.
_TRIALS = 6
# They lie in this range, for each pixel of the picture's side.
_WEIGHT_RANGE = (0.1, 90.0)


def _gradient(image: Float[Array, "H W C"]) -> Float[Array, "2 H W C"]:
    return jnp.stack(
        [jnp.diff(image, axis=0, append=image[-1:]), jnp.diff(image, axis=1, append=image[:, -1:])]
    )


@jax.jit
def total_variation(observed: Array, operator: core.Operator, weight: float, start: Array) -> Array:
    """The f >= 0 that minimises |U f - y|^2 / 2 + weight TV(f), by ADMM on its gradient and on itself."""
    penalty = weight / _THRESHOLD

    def split(image: Array) -> Array:
        return jnp.concatenate([_gradient(image), image[None]])

    def normal(image: Array) -> Array:
        return operator.adjoint(operator(image), start.shape) + penalty * joined(split(image))[0]

    def one_round(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        image, multiplier = state
        shifted = split(image) + multiplier
        lengths = jnp.linalg.norm(shifted[:2], axis=0, keepdims=True)
        shrunk = shifted[:2] * (1 - _THRESHOLD / jnp.maximum(lengths, _THRESHOLD))
        copies = jnp.concatenate([shrunk, jnp.maximum(shifted[2:], 0)])
        multiplier = shifted - copies
        target = data + penalty * joined(copies - multiplier)[0]
        return jax.scipy.sparse.linalg.cg(normal, target, image, tol=0, maxiter=_ITERATIONS)[0], multiplier

    joined, data = jax.linear_transpose(split, start), operator.adjoint(observed, start.shape)
    return jnp.maximum(jax.lax.fori_loop(0, _ROUNDS, one_round, (start, 0 * split(start)))[0], 0)


def tuned(case: Case, start: Image, score: Callable[[Image], float]) -> Image:
    """`total_variation` at the weight that scores best."""
    observed, first, results = jnp.asarray(case.observed, float), jnp.asarray(np.atleast_3d(start), float), {}

    def loss(log_weight: float) -> float:
        weight = float(len(start) * np.exp(log_weight))
        image = np.reshape(total_variation(observed, case.keywords["operator"], weight, first), start.shape)
        results[found := score(image)] = image
        return -found

    bounds = np.log(_WEIGHT_RANGE)
    optimize.minimize_scalar(loss, bounds=bounds, method="bounded", options={"maxiter": _TRIALS})
    return results[max(results)]
