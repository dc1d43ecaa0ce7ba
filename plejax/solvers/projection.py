"""A start for deblurring that needs no prior."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from plejax.core.operators import Operator

# A pixel that reaches the data with less of its light than this is treated as if it had this much.
_FAINTEST = 0.02
_POWER_STEPS = 8


@functools.partial(jax.jit, static_argnames="steps")
def back_projection(
    observed: Float[Array, "..."],
    operator: Operator,
    start: Float[Array, "*S C"],
    least: Float[ArrayLike, " C"],
    steps: int,
) -> Float[Array, "*S C"]:
    """Gradient steps on the misfit with Nesterov's momentum, kept above `least`.

    Each pixel's step is divided by the light that it gives to the data, as in Richardson-Lucy. Unknowns
    beyond the border so take their share of the misfit, which the border itself would otherwise be given.
    """

    def normal(image: Float[Array, "*S C"]) -> Float[Array, "*S C"]:
        return operator.adjoint(operator(image), start.shape)

    reach = normal(jnp.ones_like(start))
    rates = 1 / jnp.maximum(reach, _FAINTEST * jnp.abs(reach).max() + 1e-12)

    def power(probe: Array, _: None) -> tuple[Array, Array]:
        pushed = rates * normal(probe)
        gain = jnp.sqrt((pushed**2 / rates).sum()) + 1e-12
        return pushed / gain, gain

    # An operator with negative weights can pass some detail more strongly than it passes a constant.
    probe = jax.random.normal(jax.random.key(0), start.shape, start.dtype)
    rates = rates / jnp.maximum(lax.stop_gradient(lax.scan(power, probe, length=_POWER_STEPS)[1][-1]), 1)

    def step(carry: tuple[Array, Array], pace: Array) -> tuple[tuple[Array, Array], None]:
        image, last = carry
        ahead = image + pace * (image - last)
        moved = ahead + rates * operator.adjoint(observed - operator(ahead), start.shape)
        return (jnp.maximum(moved, jnp.broadcast_to(least, moved.shape)), image), None

    counts = jnp.arange(steps, dtype=start.dtype)
    return lax.scan(step, (start, start), counts / (counts + 3))[0][0]
