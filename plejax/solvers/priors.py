"""Splitting with a prior of the caller's own, given as a denoiser."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, Int, Real

from plejax.core.operators import Operator
from plejax.solvers.admm import Iterates, admm_steps
from plejax.solvers.denoisers import Denoiser
from plejax.solvers.iteration import Steps, run
from plejax.solvers.splitting import Splitting

Prior = Callable[[Float[Array, "*S C"], Float[Array, ""]], Float[ArrayLike, "*S C"]]

# The default settings. The momentum and the long dual step of `split` are tuned to its mixture, and may make
# another prior diverge.
_PLAIN_ADMM = Splitting(momentum=0.0, feedback=1.0)


def plug_and_play(
    observed: Real[ArrayLike, "..."],
    operator: Operator,
    denoiser: Prior,
    sigma: Float[ArrayLike, ""],
    start: Real[ArrayLike, "*S C"],
    settings: Splitting = _PLAIN_ADMM,
) -> Float[Array, "*S C"]:
    """Restore an image by the loop of `split`, with any denoiser in place of the mixture.

    If the denoiser is the proximal map of s^2 R, plain ADMM at a fixed level s minimises
    |U f - y|^2 / (2 sigma^2) + coupling R(f).

    Args:
        observed: y = U f + noise.
        operator: U.
        denoiser: A JAX function `(noisy, s) -> image` that removes white noise of standard deviation s.
            Each new function compiles anew, but the arrays of a pytree such as `jax.tree_util.Partial` are
            traced. Anything else that it reads, such as an object's attributes, keeps the value that it had
            in the first call. Call a denoiser that is not written in JAX through `jax.pure_callback`.
        sigma: The noise level of `observed`. It may be 0 for a mask.
        start: A rough estimate of f, such as a smooth fill or the blurred image.
        settings: Only `rounds`, `steps`, `data_iterations`, `first_noise`, `last_noise`, `coupling`,
            `momentum`, `feedback`, `memory` and `least` act. The default is plain ADMM,
            `Splitting(momentum=0.0, feedback=1.0)`.

    Examples:
        >>> import jax.numpy as jnp
        >>> from plejax import core, solvers
        >>> flat = jnp.full((8, 8, 1), 100.0)
        >>> to_mean = lambda noisy, level: (noisy + noisy.mean()) / 2
        >>> round(solvers.plug_and_play(flat, core.Identity(), to_mean, 1.0, flat).mean().item())
        100
    """
    return _compiled(observed, operator, as_argument(denoiser), sigma, start, settings)


@jax.jit
def _compiled(*arguments: Any) -> Float[Array, "*S C"]:
    return run(plug_and_play_steps(*arguments))


def as_argument(tree: Any) -> Any:
    """Wrap each function among a pytree's leaves in `Partial`, so that `jit` accepts it as static."""
    return jax.tree.map(lambda leaf: Partial(leaf) if callable(leaf) else leaf, tree)


def plug_and_play_steps(
    observed: Real[Array, "..."],
    operator: Operator,
    denoiser: Prior,
    sigma: Float[ArrayLike, ""],
    start: Real[Array, "*S C"],
    settings: Splitting,
) -> Steps:
    """`plug_and_play` as `Steps`. One step is one round."""

    def learn(
        _: None, iterates: Iterates, index: Int[Array, ""], noise: Float[Array, ""]
    ) -> tuple[None, Denoiser]:
        def denoise(noisy: Float[Array, "*S C"]) -> Float[Array, "*S C"]:
            image = jnp.asarray(denoiser(noisy, noise), noisy.dtype)
            if image.shape != noisy.shape:
                raise ValueError(f"the denoiser must keep the shape {noisy.shape}, not return {image.shape}")
            return image

        return None, denoise

    return admm_steps(observed.astype(float), operator, sigma, start.astype(float), settings, learn)
