"""A rough kernel from a picture's strong edges, which finds its way from a poor start.

It alternates a sharp picture with sparse gradients (Xu, Zheng and Jia 2013) with the kernel that
best turns those gradients into the observed ones.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.numpy.fft import irfft2, rfft2
from jaxtyping import Array, ArrayLike, Bool, Float

from plejax.core.operators import Convolution, transfer
from plejax.solvers.shake.kernel import (
    Kernel,
    Plane,
    Scene,
    curvature_of,
    gradient_gain,
    gradients,
    near_lags,
    newton_step,
)

# The times that the picture and the kernel are fitted in turn.
_ROUNDS = 12
# The half-quadratic splitting steps in each fit of the picture.
_STEPS = 12
# In the first of those steps, gradients under this are set to zero.
_FIRST_THRESHOLD = 180.0
# The threshold is divided by this at each step.
_THRESHOLD_DECAY = 1.48
# The root of the weight of the gradients' L0 penalty in the first round.
_FIRST_L0_WEIGHT = 10.0
# The same in the last round, when the kernel is good enough for weaker edges.
_LAST_L0_WEIGHT = 4.0
# Noise adds this times its sigma to both, in quadrature.
_L0_WEIGHT_PER_SIGMA = 2.5
# Frequencies whose square is under this count less, since shading passes for a wide blur.
_SHADING = 0.1
_RIDGE = 0.04
# Weights are judged under this blur, so that a lone one counts less than a line of them.
_SOFTENING = 0.2, 0.6, 0.2
# Weights under this share of a typical one are dropped: more loses faint tails, less lets haze in.
_CUT = 0.08
# So are weights under this many times their median, since a shake's path fills few pixels.
_HAZE = 3.0
# That rule is off in a support of this many pixels, and fully on in one of twice as many.
_SMALL_SUPPORT = 150


@jax.jit
def fit_to_edges(
    scene: Scene, kernel: Kernel, support: Bool[Array, "k k"], penalty_scale: Float[ArrayLike, ""]
) -> Kernel:
    """A better kernel within `support`. `penalty_scale` multiplies the gradients' L0 weight."""
    shape, gain = scene.values.shape, gradient_gain(len(scene.values))
    seen = scene.known & jnp.roll(scene.known, -1, 0) & jnp.roll(scene.known, -1, 1)
    emphasis = (gain + 0.1 * _SHADING) / (gain + _SHADING)
    soften = Convolution(np.outer(_SOFTENING, _SOFTENING), "wrap")

    def blurred(image: Plane, response: Array) -> Plane:
        return irfft2(rfft2(image) * response)

    def run_round(
        state: tuple[Kernel, Plane], l0_weight: Float[Array, ""]
    ) -> tuple[tuple[Kernel, Plane], None]:
        kernel, image = state
        response = transfer(kernel, shape)
        data = rfft2(jnp.where(scene.known, scene.values, blurred(image, response))) * response.conj()

        def flatten(image: Plane, threshold: Float[Array, ""]) -> tuple[Plane, None]:
            steep, pull_back = jax.vjp(gradients, image)
            (wanted,) = pull_back(jnp.where((steep**2).sum(axis=0, keepdims=True) > threshold**2, steep, 0))
            weight = (l0_weight / threshold) ** 2
            power = jnp.abs(response) ** 2 + weight * gain
            return irfft2((data + rfft2(weight * wanted)) * (1 / power).astype(complex)), None

        image, _ = lax.scan(
            flatten, image, _FIRST_THRESHOLD / _THRESHOLD_DECAY ** jnp.arange(_STEPS, dtype=float)
        )

        edges = gradients(image)
        misfit = jnp.where(seen[None], gradients(scene.values - blurred(image, response)), 0)
        pull = near_lags(
            (rfft2(edges).conj() * rfft2(misfit)).sum(axis=0) * emphasis.astype(complex), len(kernel) // 2
        )
        reach = jnp.sqrt(jnp.maximum(blurred(seen.astype(float), response.conj()), 0))
        curvature = 1.1 * curvature_of(
            emphasis * (jnp.abs(rfft2(edges * reach[None])) ** 2).sum(axis=0), kernel
        )
        ridge = _RIDGE * jnp.where(seen[None], edges**2, 0).sum()
        kernel = newton_step(kernel, pull - ridge * kernel, curvature + ridge, support)

        soft = soften(kernel[..., None])[..., 0]
        haze = jnp.nanmedian(jnp.where(support, soft, jnp.nan)) * jnp.clip(
            support.sum() / _SMALL_SUPPORT - 1, 0, 1
        )
        least = jnp.minimum(_CUT * (kernel * soft).sum() + _HAZE * haze, soft.max() / 2)
        kernel = jnp.where(soft > least, kernel, 0)
        return (kernel / kernel.sum(), image), None

    first, last = (
        jnp.hypot(penalty_scale * l0_weight, _L0_WEIGHT_PER_SIGMA * scene.sigma)
        for l0_weight in (_FIRST_L0_WEIGHT, _LAST_L0_WEIGHT)
    )
    return lax.scan(run_round, (kernel, scene.values), jnp.geomspace(first, last, _ROUNDS))[0][0]
