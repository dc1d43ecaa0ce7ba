"""Exact MAP-EM: the paper's E-step and M-step, on every patch."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from plejax.core.linalg import matmul
from plejax.core.mixture import Mixture, m_step
from plejax.core.operators import Operator, static
from plejax.core.patches import extract_patches, mean_projector
from plejax.core.selection import Rule
from plejax.solvers.expectation import e_step
from plejax.solvers.layout import Layout
from plejax.solvers.sampling import as_sampling
from plejax.solvers.solution import Solution

# The variance of a patch's mean when it is not learned, as a multiple of the mixture's mean variance.
_MEAN_VARIANCE = 2.0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class MapEM:
    """Settings of `map_em`. The defaults are the paper's; only the floats are traced."""

    iterations: int = static(5)
    rule: Rule = static("paper")
    """The selection energy: "paper" or "marginal"."""
    centred: bool = static(False)
    """Remove each patch's mean and keep the Gaussians at zero mean."""
    learn_from_average: bool = static(False)
    """Run the M-step on patches of the averaged image instead of each patch's own estimate."""
    max_observed: int | None = static(None)
    """A bound on the known values in a patch, which sets the size of C. Values beyond it are ignored."""
    epsilon: float = 30.0
    """Added to the diagonal of each covariance."""
    shrinkage: float = 0.0
    """How many patches each initial covariance counts for in the M-step."""
    window: float = math.inf
    """The width in pixels of the Gaussian window under which patches are averaged."""


@jax.jit
def map_em(
    observed: Float[Array, "h w C"],
    operator: Operator,
    mixture: Mixture,
    sigma: Float[ArrayLike, ""],
    settings: MapEM = MapEM(),
) -> Solution:
    """Restore an image by the paper's MAP-EM.

    Patches share their filters under a subsampling, a convolution or a `Mask` with a period. Any other
    mask needs a Cholesky factor per patch and Gaussian, which is a hundred times slower.

    Under a convolution only the centre of a patch is observed and kept, so a mixture over 12x12 patches
    and a 5x5 kernel restore 8x8 pixels at a time. Pixels beyond the border are unknowns.

    Args:
        observed: y = U f + noise.
        operator: U: a `Mask`, a `Subsample`, a `Convolution`, or a composition that convolves first.
        mixture: The initial Gaussians.
        sigma: The noise level, above zero.
        settings: The defaults are the paper's, for an image scaled 0 to 255.
    """
    sampling = as_sampling(observed, operator)
    layout = Layout.of(sampling, mixture)
    means = mean_projector(layout.size, layout.shape[2])
    variance = jnp.trace(mixture.covariances, axis1=1, axis2=2).mean() / layout.shape[2]
    free_means = settings.centred * _MEAN_VARIANCE * variance * means[None]

    def iterate(carry: tuple[Mixture, Array, Array], _: None) -> tuple[tuple[Mixture, Array, Array], None]:
        last = carry[0]
        current = last._replace(covariances=last.covariances + free_means)
        patches, labels = e_step(
            sampling, current, sigma, settings.rule, settings.centred, settings.max_observed
        )
        image = layout.average(patches, settings.window)
        if settings.learn_from_average:
            patches = extract_patches(image, layout.corners, layout.size)
        if settings.centred:
            patches = patches - matmul(patches, means)
        # Without shrinkage the prior only says what an empty cluster keeps: its last Gaussian.
        prior = jax.tree.map(
            lambda first, last: jnp.where(settings.shrinkage > 0, first, last), mixture, last
        )
        learned = m_step(
            patches,
            labels,
            prior,
            epsilon=settings.epsilon,
            shrinkage=settings.shrinkage,
            learn_means=not settings.centred,
        )
        return (learned, image, labels), None

    start = (mixture, jnp.zeros(layout.shape, observed.dtype), jnp.zeros(len(layout.corners), int))
    (learned, image, labels), _ = lax.scan(iterate, start, length=settings.iterations)
    return layout.solution(image, learned, labels)
