"""What the kernel fits share, chiefly a Newton step with non-negative weights."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Inexact

from plejax.core.operators import Convolution, transfer

Plane = Float[Array, "S S"]
Kernel = Float[Array, "k k"]

# The number of ADMM iterations that solve for one Newton step.
_ADMM_STEPS = 40
# A circulant Hessian is approximate, so it is raised by this factor to keep a step from overshooting.
_CURVATURE_MARGIN = 1.1
# ADMM's over-relaxation, within the usual 1.5 to 1.8.
RELAXATION = 1.6
# This multiple of the noise's sigma is added in quadrature to the square root of an L0 penalty's weight.
L0_WEIGHT_PER_SIGMA = 2.5
# While a kernel is scored, this is added in quadrature to the noise's sigma, for the model's error.
SCORING_MODEL_SIGMA = 2.0
# The kernel is smoothed by this separable filter to decide which weights to drop, so that an isolated weight
# is dropped sooner than a line of them.
_SMOOTHING_TAPS = 0.2, 0.6, 0.2
# Kernel weights under this fraction of a typical weight are dropped. A higher threshold loses faint tails,
# and a lower one leaves a diffuse background in the kernel.
_RELATIVE_THRESHOLD = 0.08
# The threshold on the kernel's weights is raised by this multiple of their median. A shake's path covers few
# pixels of the support, so the median measures the diffuse background.
_BACKGROUND_FACTOR = 3.0
# The median is ignored in a support of up to this many pixels, and counts fully in one of twice as many.
_SMALL_SUPPORT = 150


class Scene(NamedTuple):
    """A square, gray, blurred picture: values = kernel * f + noise of level `sigma`, wherever `known`.

    Convolutions are circular, and a margin of unknown pixels keeps them from wrapping around.
    """

    values: Float[Array, "S S"]
    """The picture, filled smoothly where it is not known."""
    known: Bool[Array, "S S"]
    sigma: Float[Array, ""]


def blurred(image: Plane, response: Inexact[Array, "S _"]) -> Plane:
    """The circular convolution of an image by the kernel whose transfer function is `response`."""
    return jnp.fft.irfft2(jnp.fft.rfft2(image) * response.astype(complex))


def filled_spectrum(scene: Scene, image: Plane, response: Complex[Array, "S _"]) -> Complex[Array, "S _"]:
    """The scene's `rfft2`, with its unknown pixels filled in from the blur of the sharp `image`."""
    return jnp.fft.rfft2(jnp.where(scene.known, scene.values, blurred(image, response)))


def known_residual(scene: Scene, image: Plane, response: Complex[Array, "S _"]) -> Plane:
    """The scene minus the blur of the sharp `image`, and 0 where the scene is unknown."""
    return jnp.where(scene.known, scene.values - blurred(image, response), 0)


def gradients(image: Plane) -> Float[Array, "2 S S"]:
    """The circular forward differences of an image, down and across."""
    return jnp.stack([jnp.roll(image, -1, axis) - image for axis in (0, 1)])


def gradient_gain(side: int) -> Float[Array, "S _"]:
    """|D_y|^2 + |D_x|^2 for the transfer functions D of `gradients`, laid out as by `rfft2`."""
    down, across = (4 * jnp.sin(jnp.pi * f(side)) ** 2 for f in (jnp.fft.fftfreq, jnp.fft.rfftfreq))
    return down[:, None] + across[None]


def laplacian_of_edges(image: Plane, threshold: Float[Array, ""]) -> Plane:
    """The adjoint of `gradients`, applied to those of the image's gradients that exceed `threshold`."""
    # The barrier makes XLA store the padded image once. Its slices are three times as fast as rolls.
    padded = lax.optimization_barrier(jnp.pad(image, 1, "wrap"))
    down, across = padded[1:, :-1] - padded[:-1, :-1], padded[:-1, 1:] - padded[:-1, :-1]
    is_edge = down**2 + across**2 > threshold**2
    down, across = jnp.where(is_edge, down, 0), jnp.where(is_edge, across, 0)
    return down[:-1, 1:] - down[1:, 1:] + across[1:, :-1] - across[1:, 1:]


def shading_weights(side: int, cutoff: float) -> Float[Array, "S _"]:
    """Weights for a kernel's fit, which fall to a tenth where the squared frequency is under `cutoff`."""
    return (gradient_gain(side) + cutoff / 10) / (gradient_gain(side) + cutoff)


def central_lags(spectrum: Complex[Array, "S _"] | Float[Array, "S _"], radius: int) -> Float[Array, "r r"]:
    """The correlation whose `rfft2` is `spectrum`, at the lags from `-radius` to `radius` on both axes."""
    lags = np.arange(-radius, radius + 1)
    return jnp.fft.irfft2(spectrum)[np.ix_(lags, lags)]


def hessian_spectrum(power: Float[Array, "S _"], kernel: Kernel) -> Float[Array, "T _"]:
    """The Fourier eigenvalues of a circulant approximation to the Hessian of the misfit in the kernel.

    That Hessian is the sharp picture's autocorrelation, whose spectrum is `power`. Only short lags matter to
    a small kernel, so the autocorrelation is cut off by a triangular window and transformed on a small grid.
    """
    from scipy.fft import next_fast_len  # Only here, because SciPy is slow to import.

    radius = 3 * len(kernel) // 4 + 1
    taper = 1 - jnp.abs(jnp.arange(-radius, radius + 1)) / (radius + 1)
    tapered = central_lags(power, radius) * jnp.outer(taper, taper)
    return jnp.maximum(transfer(tapered, (2 * next_fast_len(radius + 1),) * 2).real, 0)


def newton_step(
    kernel: Kernel, descent: Kernel, curvature: Float[Array, "T _"], support: Bool[Array, "k k"]
) -> Kernel:
    """The kernel plus the step d that minimises d^T H d / 2 - descent^T d, scaled to sum to 1.

    The new kernel is constrained to be non-negative, and zero outside `support`. `descent` is minus the
    gradient, and H is the circular convolution with the Fourier eigenvalues `curvature`. The problem is
    solved by ADMM. If every weight becomes zero, the kernel is returned unchanged.
    """
    start, descent, support = (
        jnp.pad(part, (0, len(curvature) - len(kernel))) for part in (kernel, descent, support)
    )
    # The ADMM penalty is about the geometric mean of H's eigenvalues.
    rho = jnp.exp(jnp.log(curvature + 1e-3 * curvature.mean() + 1e-12).mean())
    target = jnp.fft.rfft2(descent) + jnp.fft.rfft2(start) * curvature.astype(complex)

    def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        feasible, multiplier = state
        spectrum = (target + jnp.fft.rfft2(rho * (feasible - multiplier))) / (curvature + rho).astype(complex)
        unconstrained = feasible + RELAXATION * (jnp.fft.irfft2(spectrum) - feasible) + multiplier
        feasible = jnp.where(support, jnp.maximum(unconstrained, 0), 0)
        return feasible, unconstrained - feasible

    new = lax.fori_loop(0, _ADMM_STEPS, step, (start, jnp.zeros_like(start)))[0][: len(kernel), : len(kernel)]
    return jnp.where(new.sum() > 0, new / new.sum(), kernel)


def ridge_step(
    kernel: Kernel,
    descent: Kernel,
    curvature: Float[Array, "T _"],
    ridge: Float[Array, ""],
    support: Bool[Array, "k k"],
) -> Kernel:
    """A cautious `newton_step`, with a penalty of `ridge` times the kernel's squared norm."""
    return newton_step(kernel, descent - ridge * kernel, _CURVATURE_MARGIN * curvature + ridge, support)


def without_faint_weights(kernel: Kernel, support: Bool[Array, "k k"]) -> Kernel:
    """The kernel without its faint weights and its diffuse background, scaled to sum to 1."""
    smoothed = Convolution(np.outer(_SMOOTHING_TAPS, _SMOOTHING_TAPS), "wrap")(kernel[..., None])[..., 0]
    background = jnp.nanmedian(jnp.where(support, smoothed, jnp.nan)) * jnp.clip(
        support.sum() / _SMALL_SUPPORT - 1, 0, 1
    )
    min_weight = jnp.minimum(
        _RELATIVE_THRESHOLD * (kernel * smoothed).sum() + _BACKGROUND_FACTOR * background, smoothed.max() / 2
    )
    kernel = jnp.where(smoothed > min_weight, kernel, 0)
    return kernel / kernel.sum()
