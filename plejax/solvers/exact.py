"""Exact MAP-EM: the paper's E-step and M-step, on every patch."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from plejax.core.fill import smooth_fill
from plejax.core.linalg import matmul
from plejax.core.mixture import Mixture, m_step
from plejax.core.operators import Operator, static
from plejax.core.patches import extract_patches
from plejax.core.selection import Rule
from plejax.solvers.expectation import Estimates, e_step
from plejax.solvers.iteration import Info, Steps, misfit, run, share_changed
from plejax.solvers.layout import Layout
from plejax.solvers.sampling import Sampling, as_sampling
from plejax.solvers.solution import Solution

# Centred Gaussians learn no variance for a patch's mean, so the E-step gives its DC coefficient a large one:
# this multiple of the initial covariances' average trace per channel.
_DC_VARIANCE_FACTOR = 2.0
# In the aggregation weights, a posterior variance is raised to at least this fraction of sigma^2. It is the
# difference of two far larger variances, so a smaller one is mostly float32's rounding error.
_MIN_RELATIVE_VARIANCE = 0.25
# The conjugate-gradient steps of the smooth fill. It only starts the first E-step's search, so few will do.
_FILL_STEPS = 10


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class MapEM:
    """Settings of `map_em`. The defaults are the paper's; only the floats are traced."""

    iterations: int = static(5)
    """How many E- and M-steps to run."""
    rule: Rule = static("paper")
    """The selection rule: "paper", "marginal" or a function, as for `core.penalties`."""
    centred: bool = static(False)
    """Remove each patch's mean and keep the Gaussians at zero mean."""
    learn_from_average: bool = static(False)
    """Run the M-step on patches of the averaged image instead of each patch's own estimate."""
    max_observed: int | None = static(None)
    """A bound on the known values in a patch, which sets the size of C. Values beyond it are ignored."""
    patch: tuple[int, ...] | None = static(None)
    """The sides of the mixture's patches, if they are not equal."""
    epsilon: float = 30.0
    """Added to the diagonal of each covariance."""
    shrinkage: float = 0.0
    """How many patches each initial covariance counts for in the M-step."""
    window: float = math.inf
    """The width in pixels of the Gaussian window under which patches are averaged."""
    trust: float | None = None
    """The aggregation weight exponent: under a periodic mask, each value is weighted by its posterior
    variance to the power `-trust`."""


class MapEMState(NamedTuple):
    """What one iteration of MAP-EM hands to the next."""

    iteration: Int[Array, ""]
    """The number of iterations done."""
    mixture: Mixture
    image: Float[Array, "*S C"]
    """The average of the patches, with the margin that a convolution adds."""
    labels: Int[Array, " P"]


@jax.jit
def map_em(
    observed: Float[Array, "*s C"],
    operator: Operator,
    mixture: Mixture,
    sigma: Float[ArrayLike, ""],
    settings: MapEM = MapEM(),
) -> Solution:
    """Restore an image by the paper's MAP-EM.

    Patches share their filters under a subsampling, a convolution or a `Mask` with a period. Any other
    mask is ten times slower. It is a hundred times slower if it comes with a convolution, centred patches or
    a rule that uses log |C|, such as "marginal": these need a Cholesky factor for each patch and Gaussian.

    Under a convolution only the centre of a patch is observed and kept, so a mixture over 12x12 patches
    and a 5x5 kernel restore 8x8 pixels at a time. Pixels beyond the border are unknowns.

    Args:
        observed: y = U f + noise.
        operator: U: a `Mask`, a `Subsample`, a `Convolution`, or a composition that convolves first.
        mixture: The initial Gaussians.
        sigma: The noise level, above zero.
        settings: The defaults are the paper's, for an image scaled 0 to 255.

    Examples:
        >>> import jax.numpy as jnp
        >>> from plejax import core, solvers
        >>> ramp = jnp.add.outer(jnp.arange(12.0), jnp.arange(12.0))[..., None]
        >>> edges, settings = core.edge_mixture(4, directions=2), solvers.MapEM(iterations=1)
        >>> zoomed = solvers.map_em(ramp[::2, ::2], core.Subsample(2), edges, 3.0, settings)
        >>> round(zoomed.image[5, 5, 0].item())
        10
    """
    return run(map_em_steps(observed, operator, mixture, sigma, settings))


def map_em_steps(
    observed: Float[Array, "*s C"],
    operator: Operator,
    mixture: Mixture,
    sigma: Float[ArrayLike, ""],
    settings: MapEM,
) -> Steps:
    """`map_em` as `Steps`. One step is an E-step and an M-step."""
    observed = observed.astype(float)
    sampling = as_sampling(observed, operator)._replace(patch=settings.patch)
    layout = Layout.of(sampling, mixture)
    expect, maximise = _e_step(sampling, layout, mixture, sigma, settings), _m_step(layout, mixture, settings)

    def init() -> MapEMState:
        guess = jnp.zeros(layout.shape, observed.dtype)
        if sampling.period is None and sampling.kernel is None:
            guess = smooth_fill(lax.stop_gradient(sampling.values), sampling.known, _FILL_STEPS)
        return MapEMState(jnp.zeros((), int), mixture, guess, jnp.zeros(len(layout.corners), int))

    def step(state: MapEMState) -> tuple[MapEMState, Info]:
        patches, labels, energies, variances = expect(state.mixture, state.image)
        # A patch without a finite energy has no Gaussian, which is a failure and must show in the result.
        patches, weights = jnp.where(jnp.isfinite(energies)[:, None], patches, jnp.nan), None
        if settings.trust is not None and variances is not None:
            weights = jnp.maximum(variances / sigma**2, _MIN_RELATIVE_VARIANCE) ** -settings.trust
        image = layout.average(patches, settings.window, weights)
        learned = maximise(patches, labels, image, state.mixture)
        info = Info(
            energies.mean(),
            misfit(observed, operator, layout.crop(image)),
            share_changed(state.labels, labels, state.iteration),
        )
        return MapEMState(state.iteration + 1, learned, image, labels), info

    def result(state: MapEMState) -> Solution:
        return layout.solution(state.image, state.mixture, state.labels)

    return Steps(init, step, result, settings.iterations)


def _e_step(
    sampling: Sampling, layout: Layout, initial: Mixture, sigma: Float[ArrayLike, ""], settings: MapEM
) -> Callable[[Mixture, Array], Estimates]:
    """Build the E-step, a function of the current mixture and a guess of the image.

    It is the paper's, except that `settings.centred` adds a large variance for each patch's mean.
    """
    used = initial.weights > 0
    variance = jnp.trace(initial.covariances, axis1=1, axis2=2).mean(where=used) / layout.shape[-1]
    dc_projector = layout.dc_projector[None]

    def expect(mixture: Mixture, guess: Float[Array, "*S C"]) -> Estimates:
        if settings.centred:
            mixture = mixture._replace(
                covariances=mixture.covariances + _DC_VARIANCE_FACTOR * variance * dc_projector
            )
        return e_step(sampling, mixture, sigma, settings.rule, settings.centred, settings.max_observed, guess)

    return expect


def _m_step(
    layout: Layout, initial: Mixture, settings: MapEM
) -> Callable[[Array, Array, Array, Mixture], Mixture]:
    """Build the M-step, a function of the patch estimates, their labels, their average and the last mixture.

    By default it is the paper's. The settings can make it learn from patches of the averaged image, remove
    the patches' means, and shrink the covariances towards the initial ones.
    """

    def maximise(patches: Array, labels: Array, image: Array, last: Mixture) -> Mixture:
        if settings.learn_from_average:
            patches = extract_patches(image, layout.corners, layout.size)
        if settings.centred:
            patches = patches - matmul(patches, layout.dc_projector)
        # Without shrinkage the prior only says what an empty cluster keeps: its last Gaussian.
        prior = jax.tree.map(lambda *both: jnp.where(settings.shrinkage > 0, *both), initial, last)
        return m_step(
            patches,
            labels,
            prior,
            epsilon=settings.epsilon,
            shrinkage=settings.shrinkage,
            learn_means=not settings.centred,
        )

    return maximise
