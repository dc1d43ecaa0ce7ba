"""A rough estimate of a kernel from a picture's strong edges, which works even from a poor initial kernel.

It alternates between estimating a sharp picture with an L0 penalty on its gradients (Xu, Zheng and Jia 2013)
and estimating the kernel that best maps those gradients to the observed ones.
"""

import jax.numpy as jnp
from jax import lax
from jax.numpy.fft import irfft2, rfft2
from jaxtyping import Array, ArrayLike, Bool, Float

from plejax.core.compiling import quick_jit
from plejax.core.operators import transfer
from plejax.solvers.shake.kernel import (
    L0_WEIGHT_PER_SIGMA,
    Kernel,
    Plane,
    Scene,
    blurred,
    central_lags,
    filled_spectrum,
    gradient_gain,
    gradients,
    hessian_spectrum,
    laplacian_of_edges,
    ridge_step,
    shading_weights,
    without_faint_weights,
)

# The number of alternations between estimating the picture and estimating the kernel.
_ROUNDS = 12
# The number of half-quadratic splitting steps in each estimate of the picture.
_SPLITTING_STEPS = 12
# In the first splitting step, gradients of a smaller magnitude than this are set to zero.
_FIRST_THRESHOLD = 180.0
# The threshold on the gradients is divided by this at each splitting step.
_THRESHOLD_DECAY = 1.48
# The square root of the weight of the gradients' L0 penalty in the first round.
_FIRST_L0_WEIGHT = 10.0
# The square root of the L0 weight in the last round, when the kernel is good enough to use weaker edges.
_LAST_L0_WEIGHT = 4.0
# Frequencies whose square, in (radians per pixel)^2, is under this get less weight in the kernel's fit,
# because smooth shading can be mistaken for a wide blur.
_SHADING_CUTOFF = 0.1
# The weight of the penalty on the kernel's squared norm, relative to the energy of the sharp gradients.
_RIDGE = 0.04


@quick_jit
def fit_to_edges(
    scene: Scene, kernel: Kernel, support: Bool[Array, "k k"], penalty_scale: Float[ArrayLike, ""]
) -> Kernel:
    """Improve `kernel` within `support`, by alternating estimates of the sharp picture and of the kernel.

    `penalty_scale` multiplies the square root of the weight of the gradients' L0 penalty.
    """
    shape, gain = scene.values.shape, gradient_gain(len(scene.values))
    gradient_known = scene.known & jnp.roll(scene.known, -1, 0) & jnp.roll(scene.known, -1, 1)
    frequency_weights = shading_weights(len(scene.values), _SHADING_CUTOFF)

    def run_round(
        state: tuple[Kernel, Plane], l0_weight: Float[Array, ""]
    ) -> tuple[tuple[Kernel, Plane], None]:
        kernel, image = state
        response = transfer(kernel, shape)
        data = filled_spectrum(scene, image, response) * response.conj()

        def splitting_step(image: Plane, threshold: Float[Array, ""]) -> tuple[Plane, None]:
            """Set the gradients under `threshold` to zero, and fit the image to them and to the data."""
            weight, prior_term = (l0_weight / threshold) ** 2, laplacian_of_edges(image, threshold)
            power = jnp.abs(response) ** 2 + weight * gain
            return irfft2((data + rfft2(weight * prior_term)) * (1 / power).astype(complex)), None

        image, _ = lax.scan(
            splitting_step,
            image,
            _FIRST_THRESHOLD / _THRESHOLD_DECAY ** jnp.arange(_SPLITTING_STEPS, dtype=float),
        )

        # Update the kernel by a Newton step on the misfit between blurred and observed gradients.
        edges = gradients(image)
        misfit = jnp.where(gradient_known[None], gradients(scene.values - blurred(image, response)), 0)
        descent = central_lags(
            (rfft2(edges).conj() * rfft2(misfit)).sum(axis=0) * frequency_weights.astype(complex),
            len(kernel) // 2,
        )
        visibility = jnp.sqrt(jnp.maximum(blurred(gradient_known.astype(float), response.conj()), 0))
        curvature = hessian_spectrum(
            frequency_weights * (jnp.abs(rfft2(edges * visibility[None])) ** 2).sum(axis=0), kernel
        )
        ridge = _RIDGE * jnp.where(gradient_known[None], edges**2, 0).sum()
        kernel = ridge_step(kernel, descent, curvature, ridge, support)
        return (without_faint_weights(kernel, support), image), None

    first, last = (
        jnp.hypot(penalty_scale * l0_weight, L0_WEIGHT_PER_SIGMA * scene.sigma)
        for l0_weight in (_FIRST_L0_WEIGHT, _LAST_L0_WEIGHT)
    )
    return lax.scan(run_round, (kernel, scene.values), jnp.geomspace(first, last, _ROUNDS))[0][0]
