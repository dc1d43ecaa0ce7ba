"""A rough kernel from a picture's strong edges, which finds its way from a poor start.

It alternates a sharp picture with few slopes that are not zero (Xu, Zheng and Jia 2013) with the kernel that
best turns those slopes into the observed ones.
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
    near_lags,
    newton_step,
    slope_gain,
    slopes,
)

_ROUNDS, _STEPS = 12, 12
# The threshold on slopes starts at this and is divided by the second at each step.
_STEEPEST, _FALL = 180.0, 1.48
# The misfit that a slope must save to be kept, in the first and last round; noise adds the third times sigma.
_FIRST_PRICE, _LAST_PRICE, _NOISE_PRICE = 10.0, 4.0, 2.5
# Frequencies whose square is under this count less, since shading passes for a wide blur.
_SHADING = 0.1
_RIDGE = 0.04
# Weights are judged under this blur, so that a lone one counts less than a line of them.
_SOFTENING = 0.2, 0.6, 0.2
# Weights under this share of a typical one are dropped: more loses faint tails, less lets haze in.
_CUT = 0.08
# So are those under this many times the median, in a support of twice so many pixels: a path fills few.
_HAZE, _ROOMY = 3.0, 150


@jax.jit
def fit_to_edges(
    scene: Scene, kernel: Kernel, support: Bool[Array, "k k"], dearness: Float[ArrayLike, ""]
) -> Kernel:
    """A better kernel within `support`. `dearness` multiplies the price of a slope."""
    shape, gain = scene.values.shape, slope_gain(len(scene.values))
    seen = scene.known & jnp.roll(scene.known, -1, 0) & jnp.roll(scene.known, -1, 1)
    emphasis = (gain + 0.1 * _SHADING) / (gain + _SHADING)
    soften = Convolution(np.outer(_SOFTENING, _SOFTENING), "wrap")

    def blurred(image: Plane, response: Array) -> Plane:
        return irfft2(rfft2(image) * response)

    def run_round(state: tuple[Kernel, Plane], price: Float[Array, ""]) -> tuple[tuple[Kernel, Plane], None]:
        kernel, image = state
        response = transfer(kernel, shape)
        data = rfft2(jnp.where(scene.known, scene.values, blurred(image, response))) * response.conj()

        def flatten(image: Plane, threshold: Float[Array, ""]) -> tuple[Plane, None]:
            steep, pull_back = jax.vjp(slopes, image)
            (wanted,) = pull_back(jnp.where((steep**2).sum(axis=0, keepdims=True) > threshold**2, steep, 0))
            weight = (price / threshold) ** 2
            power = jnp.abs(response) ** 2 + weight * gain
            return irfft2((data + rfft2(weight * wanted)) * (1 / power).astype(complex)), None

        image, _ = lax.scan(flatten, image, _STEEPEST / _FALL ** jnp.arange(_STEPS, dtype=float))

        edges = slopes(image)
        misfit = jnp.where(seen[None], slopes(scene.values - blurred(image, response)), 0)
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
        haze = jnp.nanmedian(jnp.where(support, soft, jnp.nan)) * jnp.clip(support.sum() / _ROOMY - 1, 0, 1)
        least = jnp.minimum(_CUT * (kernel * soft).sum() + _HAZE * haze, soft.max() / 2)
        kernel = jnp.where(soft > least, kernel, 0)
        return (kernel / kernel.sum(), image), None

    first, last = (
        jnp.hypot(dearness * price, _NOISE_PRICE * scene.sigma) for price in (_FIRST_PRICE, _LAST_PRICE)
    )
    return lax.scan(run_round, (kernel, scene.values), jnp.geomspace(first, last, _ROUNDS))[0][0]
