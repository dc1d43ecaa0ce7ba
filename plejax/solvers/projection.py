"""An initial estimate for deblurring, by iterative back-projection, which needs no prior."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from plejax.core.operators import Operator

# A pixel's sensitivity, U^T U 1, is raised to this fraction of the largest, which bounds its step size.
_MIN_SENSITIVITY = 0.02
# The power iterations that estimate the largest eigenvalue of the scaled U^T U, to keep the steps stable.
_POWER_STEPS = 8


@functools.partial(jax.jit, static_argnames="steps")
def back_projection(
    observed: Float[Array, "..."],
    operator: Operator,
    start: Float[Array, "*S C"],
    least: Float[ArrayLike, " C"],
    steps: int,
) -> Float[Array, "*S C"]:
    """Gradient descent on |U f - y|^2 from `start`, with Nesterov's momentum and the lower bound `least`.

    Each pixel's step is divided by its sensitivity U^T U 1, much as in Richardson-Lucy. Unknown pixels beyond
    the border contribute little to the data and so take long steps. Otherwise the pixels on the border would
    absorb their part of the residual.
    """

    def normal(image: Float[Array, "*S C"]) -> Float[Array, "*S C"]:
        return operator.adjoint(operator(image), start.shape)

    sensitivity = normal(jnp.ones_like(start))
    step_sizes = 1 / jnp.maximum(sensitivity, _MIN_SENSITIVITY * jnp.abs(sensitivity).max() + 1e-12)

    def power_step(probe: Array, _: None) -> tuple[Array, Array]:
        applied = step_sizes * normal(probe)
        gain = jnp.sqrt((applied**2 / step_sizes).sum()) + 1e-12
        return applied / gain, gain

    # An operator with negative weights can pass some detail more strongly than it passes a constant.
    probe = jax.random.normal(jax.random.key(0), start.shape, start.dtype)
    step_sizes = step_sizes / jnp.maximum(
        lax.stop_gradient(lax.scan(power_step, probe, length=_POWER_STEPS)[1][-1]), 1
    )

    def step(carry: tuple[Array, Array], momentum: Array) -> tuple[tuple[Array, Array], None]:
        image, last = carry
        extrapolated = image + momentum * (image - last)
        moved = extrapolated + step_sizes * operator.adjoint(observed - operator(extrapolated), start.shape)
        return (jnp.maximum(moved, jnp.broadcast_to(least, moved.shape)), image), None

    counts = jnp.arange(steps, dtype=start.dtype)
    return lax.scan(step, (start, start), counts / (counts + 3))[0][0]
