"""Splitting with one Gaussian for each group of similar patches."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from plejax.core.groups import match_patches
from plejax.core.operators import Operator, static
from plejax.core.patches import extract_patches
from plejax.solvers.admm import Iterates, LoopSettings, SplittingState, admm_steps, grid_offset
from plejax.solvers.denoisers import Denoiser, Filtering, group_denoiser
from plejax.solvers.iteration import Steps, run
from plejax.spec.axes import Size, per_axis

# A group's misfit is measured on only this many of its best matches, the most like its reference patch.
_MISFIT_MATCHES = 8
# A group's mean squared misfit is capped at this multiple of sigma^2, since little more than the noise can
# have been removed.
_MAX_MISFIT = 1.2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Refinement(LoopSettings):
    """Settings of `refine`. Integers and `across` shape the compiled program; floats are traced."""

    patch_size: Size = static(8)
    """One side, or one for each axis."""
    group_size: int = static(48)
    """Patches in a group."""
    radius: int = static(12)
    """How far, in pixels, similar patches are looked for."""
    across: bool = static(False)
    """Model a group across its patches instead of across pixels: cheaper, and better against noise."""
    centring: float | None = None
    """The mean that is subtracted from a patch before filtering is a blend of its group's mean (0 or None)
    and its own (1)."""
    ranking: float = 0.0
    """The n-th best match in a group is weighted by n to the power `-ranking`."""
    adaptation: float | None = None
    """A group is filtered at the noise level s exp(-adaptation m), where m is its mean squared misfit to the
    data over sigma^2. A large misfit means that much of the noise has already been removed there."""
    blend: float = 0.0
    """The share of the starting estimate kept in the result; the two make different mistakes."""


@jax.jit
def refine(
    observed: Float[Array, "..."],
    operator: Operator,
    sigma: Float[ArrayLike, ""],
    start: Float[Array, "*S C"],
    settings: Refinement,
) -> Float[Array, "*S C"]:
    """Improve a good estimate by splitting with one Gaussian for each group of similar patches.

    A mixture's clusters hold thousands of patches; groups hold a few dozen, and so follow texture more
    closely. They can only be found in an image that is nearly right, so `start` is another solver's result.

    Examples:
        >>> import jax.numpy as jnp
        >>> from plejax import core, solvers
        >>> ramp = jnp.add.outer(jnp.arange(12.0), jnp.arange(12.0))[..., None]
        >>> settings = solvers.Refinement(rounds=1, steps=1, patch_size=4, group_size=8, radius=4)
        >>> solvers.refine(ramp, core.Identity(), 3.0, ramp, settings).shape
        (12, 12, 1)
    """
    return run(refine_steps(observed, operator, sigma, start, settings))


def refine_steps(
    observed: Float[Array, "..."],
    operator: Operator,
    sigma: Float[ArrayLike, ""],
    start: Float[Array, "*S C"],
    settings: Refinement,
) -> Steps:
    """`refine` as `Steps`. One step is one round, which finds its groups anew, so the prior has no state."""
    size = per_axis(settings.patch_size, start.ndim - 1)
    filtering = Filtering(size, *(getattr(settings, name) for name in Filtering._fields[1:]))

    def learn(
        _: None, iterates: Iterates, index: Int[Array, ""], noise: Float[Array, ""]
    ) -> tuple[None, Denoiser]:
        groups = match_patches(
            iterates.blend(settings.select_from),
            size,
            settings.stride,
            settings.radius,
            settings.group_size,
            grid_offset(index, size, settings.stride),
        )
        group_noise = jnp.full(len(groups), noise, start.dtype)
        if settings.adaptation is not None:
            # Without noise there is none to remove, and the misfit counts as 0.
            scale = jnp.where(jnp.asarray(sigma) > 0, sigma, jnp.inf)
            misfit = operator.adjoint(observed - operator(iterates.noisy), start.shape) / scale
            squares = extract_patches(
                (misfit**2).mean(axis=-1, keepdims=True), groups[:, :_MISFIT_MATCHES], size
            )
            group_noise *= jnp.exp(-settings.adaptation * jnp.minimum(squares.mean(axis=(1, 2)), _MAX_MISFIT))
        pilot = iterates.blend(settings.learn_from)
        return None, group_denoiser(pilot, groups, group_noise, settings.floor, filtering, settings.steps > 1)

    loop = admm_steps(observed, operator, sigma, start, settings, learn)

    def result(state: SplittingState) -> Float[Array, "*S C"]:
        image = loop.result(state)
        return image + settings.blend * (start - image)

    return loop._replace(result=result)
