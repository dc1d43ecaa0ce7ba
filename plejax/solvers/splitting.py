"""Splitting with a Gaussian mixture that is learned from the image itself.

Patches see only white noise, so all those of a Gaussian share one Wiener filter whatever the operator is.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from plejax.core.linalg import matmul
from plejax.core.mixture import Mixture, m_step
from plejax.core.operators import Operator, static
from plejax.core.patches import extract_patches, mean_projector, patch_grid
from plejax.solvers.admm import Iterates, LoopSettings, SplittingState, admm_steps, grid_offset
from plejax.solvers.denoisers import (
    Denoiser,
    Filtering,
    classify,
    mixture_denoiser,
    roughness,
    selection_matrix,
    split_by_symmetry,
)
from plejax.solvers.iteration import Info, Steps, run, share_changed
from plejax.solvers.solution import Solution, checked_patch, label_map, solution


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Splitting(LoopSettings):
    """Settings of `split`. Integers shape the compiled program; floats are traced."""

    patch: tuple[int, ...] | None = static(None)
    """The sides of the mixture's patches, if they are not equal."""
    chroma_atoms: int = static(5)
    """How many DCT atoms of each colour difference take part in selection."""
    symmetric: bool = static(False)
    """Select as if each Gaussian were invariant under a rotation by 180 degrees, which halves the cost."""
    epsilon: float = 0.0
    """Added to the diagonal of each covariance, in addition to `floor * s^2`."""
    adaptation: float = 0.3
    """Each Gaussian is filtered at the noise level s times its roughness to this power, because filled-in
    pixels are least accurate in texture. Roughness is an RMS amplitude that stresses high frequencies, and is
    about 1 for ordinary texture."""
    emphasis: float = 0.8
    """An aggregation weight exponent: patches are weighted by their Gaussian's roughness to this power,
    which lets texture spread."""
    selection_noise: float = 1.5
    """Selection assumes noise of `selection_noise * s`."""
    shrinkage: float = 50.0
    """How many patches each initial covariance counts for in the M-step."""


@jax.jit
def split(
    observed: Float[Array, "..."],
    operator: Operator,
    mixture: Mixture,
    sigma: Float[ArrayLike, ""],
    start: Float[Array, "*S C"],
    settings: Splitting = Splitting(),
) -> Solution:
    """Restore an image under any linear operator, learning the mixture as it goes.

    Under a periodic mask the iterations drift towards an aliased image; use `map_em` for those.

    Args:
        observed: y = U f + noise.
        operator: U.
        mixture: Zero-mean Gaussians over mean-removed patches, such as `stationary_mixture`'s.
        sigma: The noise level of `observed`. It may be 0 for a mask.
        start: A rough estimate of f, such as a smooth fill or the blurred image.
        settings: The defaults suit a random mask on an image scaled 0 to 255.

    Examples:
        >>> import jax.numpy as jnp
        >>> from plejax import core, solvers
        >>> ramp = jnp.add.outer(jnp.arange(12.0), jnp.arange(12.0))[..., None]
        >>> mixture, settings = core.stationary_mixture(4, directions=4), solvers.Splitting(rounds=2, steps=1)
        >>> solution = solvers.split(ramp, core.Identity(), mixture, 3.0, ramp, settings)
        >>> round(solution.image[5, 5, 0].item())
        10
    """
    return run(split_steps(observed, operator, mixture, sigma, start, settings))


def split_steps(
    observed: Float[Array, "..."],
    operator: Operator,
    mixture: Mixture,
    sigma: Float[ArrayLike, ""],
    start: Float[Array, "*S C"],
    settings: Splitting,
) -> Steps:
    """`split` as `Steps`. One step is one round; the prior's state is the mixture and the last labels."""
    shape, size = start.shape, checked_patch(mixture, start.shape, settings.patch)
    filtering = Filtering(size, settings.window, settings.trust, settings.sharpening)
    remove_mean = jnp.asarray(np.eye(mixture.means.shape[1]) - mean_projector(math.prod(size), shape[-1]))
    atoms = selection_matrix(size, shape[-1], settings.chroma_atoms)
    features = jnp.asarray(atoms, start.dtype)
    parts = (
        [jnp.asarray(part, start.dtype) for part in split_by_symmetry(atoms, shape[-1])]
        if settings.symmetric
        else [features]
    )

    def grid(index: Int[Array, ""]) -> Int[Array, "*grid A"]:
        return patch_grid(shape, size, settings.stride, grid_offset(index, size, settings.stride))

    def learn(
        prior: tuple[Mixture, Int[Array, " P"]],
        iterates: Iterates,
        index: Int[Array, ""],
        noise: Float[Array, ""],
    ) -> tuple[tuple[Mixture, Int[Array, " P"]], Denoiser]:
        current, corners = prior[0], grid(index).reshape(-1, len(size))
        # In the first round nothing has been denoised yet. Selection then assumes noise of at least s, and
        # the initial Gaussians are used with equal weights in place of an M-step.
        noise_factor = jnp.maximum(settings.selection_noise, jnp.where(index == 0, 1.0, 0.0))
        current, image, selection_sigma = lax.stop_gradient(
            (current, iterates.blend(settings.select_from), noise_factor * noise)
        )
        labels = classify(current, parts, extract_patches(image, corners, size), selection_sigma)
        learned = lax.cond(
            index == 0,
            lambda: mixture._replace(weights=jnp.sign(mixture.weights) / jnp.sign(mixture.weights).sum()),
            lambda: m_step(
                matmul(extract_patches(iterates.blend(settings.learn_from), corners, size), remove_mean),
                labels,
                mixture,
                epsilon=settings.epsilon + settings.floor * noise**2,
                shrinkage=settings.shrinkage,
                learn_means=False,
            ),
        )
        roughnesses = roughness(learned, features)
        filter_sigmas, weights = noise * roughnesses**settings.adaptation, roughnesses**settings.emphasis
        return (learned, labels), mixture_denoiser(
            learned, labels, corners, shape, filter_sigmas, weights, filtering
        )

    unlabelled = jnp.zeros(grid(jnp.zeros((), int)).size // len(size), int)
    loop = admm_steps(observed, operator, sigma, start, settings, learn, (mixture, unlabelled))

    def pixel_labels(state: SplittingState) -> Int[Array, "*S"]:
        return label_map(state.prior[1], grid(state.iteration - 1), size, shape)

    def step(state: SplittingState) -> tuple[SplittingState, Info]:
        next_state, info = loop.step(state)
        changed = share_changed(pixel_labels(state), pixel_labels(next_state), state.iteration)
        return next_state, info._replace(changed=changed)

    def result(state: SplittingState) -> Solution:
        return solution(loop.result(state), state.prior[0], pixel_labels(state))

    return loop._replace(step=step, result=result)
