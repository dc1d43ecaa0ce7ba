"""Fitting a kernel to a picture of marks on a plain ground, such as print or stars.

The scene is the picture less its ground, so the sharp picture is non-negative and mostly zero. Its marks are
too thin to have the step edges that `edges` and `likelihood` rely on. `fit_to_marks` takes the place of the
first, and `refine_on_marks` that of the second.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.numpy.fft import irfft2, rfft2
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from plejax.core.compiling import quick_jit
from plejax.core.operators import transfer
from plejax.solvers.shake.kernel import (
    L0_WEIGHT_PER_SIGMA,
    RELAXATION,
    SCORING_MODEL_SIGMA,
    Kernel,
    Plane,
    Scene,
    blurred,
    central_lags,
    filled_spectrum,
    gradient_gain,
    hessian_spectrum,
    known_residual,
    laplacian_of_edges,
    ridge_step,
    shading_weights,
    without_faint_weights,
)

# The number of alternations between estimating the picture and estimating the kernel, in either fit.
_ROUNDS = 40
# The number of splitting steps in each estimate of the picture.
_SPLITTING_STEPS = 8
# The square root of the L0 weight in the first round, as a share of the marks' typical amplitude.
_FIRST_L0_WEIGHT = 0.4
# The same in the last round, when the kernel is good enough to use faint marks.
_LAST_L0_WEIGHT = 0.03
# The first splitting step keeps only values above this multiple of the marks' typical amplitude.
_FIRST_THRESHOLD = 3.0
# The weight of the L0 penalty on gradients, against that on values. It keeps strokes in one piece.
_GRADIENT_WEIGHT = 0.4
# Frequencies whose square, in (radians per pixel)^2, is under this get less weight in the kernel's fit,
# because lines of print can be mistaken for a horizontal blur.
_LOW_FREQUENCY_CUTOFF = 1.0
# The weight of the penalty on the kernel's squared norm, relative to the marks' energy.
_RIDGE = 0.011
# Each round starts from the kernel plus this share of its last change, since plain alternation is slow.
_MOMENTUM = 0.6
# ADMM's penalty, as a share of the kernel's squared norm.
_ADMM_PENALTY = 0.1
# A pixel's prior variance is the energy around it, under a Gaussian of this width in pixels. Without that,
# every stroke would shrink to a row of points, and its width would go into the kernel.
_MARK_WIDTH = 0.7
# The ground is corrected by the residual under a Gaussian blur of this width in pixels.
_GROUND_WIDTH = 12.0


class _State(NamedTuple):
    """The state between the rounds of `refine_on_marks`."""

    kernel: Kernel
    previous_kernel: Kernel
    image: Plane
    """The sharp picture, after the prior's step."""
    fitted: Plane
    """The data step's output."""
    multiplier: Plane
    """ADMM's scaled dual variable."""
    prior: Plane
    """Each pixel's prior variance."""
    ground: Plane
    residual: Plane


def _kernel_step(image: Plane, residual: Plane, kernel: Kernel, support: Bool[Array, "k k"]) -> Kernel:
    """One Newton step on the misfit between the blurred `image` and the scene."""
    spectrum, weights = rfft2(image), shading_weights(len(image), _LOW_FREQUENCY_CUTOFF)
    descent = central_lags(spectrum.conj() * rfft2(residual) * weights.astype(complex), len(kernel) // 2)
    curvature = hessian_spectrum(weights * jnp.abs(spectrum) ** 2, kernel)
    return ridge_step(kernel, descent, curvature, _RIDGE * curvature.mean(), support)


def _extrapolated(kernel: Kernel, previous: Kernel) -> Kernel:
    ahead = jnp.maximum(kernel + _MOMENTUM * (kernel - previous), 0)
    return ahead / ahead.sum()


@quick_jit
def fit_to_marks(
    scene: Scene, kernel: Kernel, support: Bool[Array, "k k"], penalty_scale: Float[ArrayLike, ""]
) -> Kernel:
    """A rough kernel within `support`, from a poor initial one.

    The sharp picture is estimated under an L0 penalty on both its values and its gradients (Pan et al. 2014),
    whose first weight `penalty_scale` multiplies.
    """
    shape, gain = scene.values.shape, gradient_gain(len(scene.values))
    squares = jnp.where(scene.known, scene.values, 0) ** 2
    amplitude = jnp.sqrt((squares * (squares / squares.sum())).sum())
    offsets = np.indices(kernel.shape) - len(kernel) // 2

    def run_round(
        state: tuple[Kernel, Kernel, Plane], l0_weight: Float[Array, ""]
    ) -> tuple[tuple[Kernel, Kernel, Plane], None]:
        # The kernel is kept in the middle of its support, and the picture moves the other way.
        shift = jnp.rint((offsets * state[0][None]).sum(axis=(1, 2))).astype(int)
        previous, before = (jnp.roll(part, -shift, (0, 1)) for part in state[:2])
        kernel, image = _extrapolated(previous, before), jnp.roll(state[2], shift, (0, 1))
        response = transfer(kernel, shape)
        data = filled_spectrum(scene, image, response) * response.conj()

        def splitting_step(image: Plane, threshold: Float[Array, ""]) -> tuple[Plane, None]:
            """Set the values and gradients under `threshold` to zero, and fit the image to both terms."""
            edges = laplacian_of_edges(image, threshold)
            prior_term = jnp.where(image > threshold, image, 0) + _GRADIENT_WEIGHT * edges
            weight = (l0_weight / threshold) ** 2
            power = jnp.abs(response) ** 2 + weight * (1 + _GRADIENT_WEIGHT * gain)
            return irfft2((data + rfft2(weight * prior_term)) * (1 / power).astype(complex)), None

        thresholds = jnp.geomspace(_FIRST_THRESHOLD * amplitude, 1.5 * l0_weight, _SPLITTING_STEPS)
        image, _ = lax.scan(splitting_step, image, thresholds)
        image = jnp.where(image > thresholds[-1], image, 0)
        residual = known_residual(scene, image, response)
        kernel = without_faint_weights(_kernel_step(image, residual, kernel, support), support)
        return (kernel, previous, image), None

    shares = jnp.geomspace(penalty_scale * _FIRST_L0_WEIGHT, _LAST_L0_WEIGHT, _ROUNDS)
    l0_weights = jnp.hypot(shares * amplitude, L0_WEIGHT_PER_SIGMA * scene.sigma)
    return lax.scan(run_round, (kernel, kernel, jnp.maximum(scene.values, 0)), l0_weights)[0][0]


@quick_jit
def refine_on_marks(
    scene: Scene, kernel: Kernel, support: Bool[Array, "k k"]
) -> tuple[Kernel, Float[Array, ""]]:
    """Improve a rough kernel within `support`, by sparse Bayesian learning (Wipf and Zhang 2014).

    Each pixel of the sharp picture has a prior variance of its own, which EM fits.

    Returns the kernel, and a cost that can be compared with that of `fit_to_mixture`: twice the nats per
    known pixel that describe where the marks are, their values, and the residual.
    """
    known, shape, gain = scene.known, scene.values.shape, gradient_gain(len(scene.values))
    variance = scene.sigma**2 + SCORING_MODEL_SIGMA**2

    def run_round(index: Int[Array, ""], state: _State) -> _State:
        previous, before, image, fitted, multiplier, prior, ground, _ = state
        kernel = _extrapolated(previous, before)
        response, energy, precision = transfer(kernel, shape), (kernel**2).sum(), variance / prior
        penalty, above_ground = _ADMM_PENALTY * energy, scene._replace(values=scene.values - ground)
        gains = (1 / (jnp.abs(response) ** 2 + penalty)).astype(complex)

        def admm_step(_: Array, images: tuple[Array, ...]) -> tuple[Array, ...]:
            image, fitted, multiplier = images
            data = filled_spectrum(above_ground, fitted, response) * response.conj()
            fitted = irfft2(gains * (data + rfft2(penalty * (image - multiplier))))
            target = image + RELAXATION * (fitted - image) + multiplier
            image = jnp.maximum(target, 0) * penalty / (penalty + precision)
            return image, fitted, target - image

        image, fitted, multiplier = lax.fori_loop(0, _SPLITTING_STEPS, admm_step, (image, fitted, multiplier))
        # The M-step for the variances, with the diagonal of the posterior covariance.
        second_moments = image**2 + variance / (energy + precision)
        prior = jnp.maximum(blurred(second_moments, jnp.exp(-gain * _MARK_WIDTH**2 / 2)), variance / 100)
        residual = known_residual(above_ground, image, response)
        ground += blurred(residual, jnp.exp(-gain * _GROUND_WIDTH**2 / 2))
        # The picture settles first, and again at the end, so that the cost is that of the final kernel.
        moving = (index > 2) & (index < _ROUNDS - 3)
        kernel = jnp.where(moving, _kernel_step(image, residual, kernel, support), previous)
        return _State(kernel, previous, image, fitted, multiplier, prior, ground, residual)

    start, zeros = jnp.where(known, jnp.maximum(scene.values, 0), 0), jnp.zeros_like(scene.values)
    first = _State(kernel, kernel, start, start, zeros, start**2 + (start**2).mean() + variance, zeros, zeros)
    kernel, _, image, *_, residual = lax.fori_loop(0, _ROUNDS, run_round, first)

    ratios = image**2 * (kernel**2).sum() / variance
    share = jnp.clip((ratios > 1).mean(where=known, dtype=float), 1e-4, 1 - 1e-4)
    places = -2 * (share * jnp.log(share) + (1 - share) * jnp.log1p(-share))
    values = jnp.log1p(ratios) + ratios / (1 + ratios)
    return kernel, places + jnp.log(variance) + (values + residual**2 / variance).mean(where=known)
