"""The step that both fits of a kernel share: a Newton step that keeps its weights positive."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from plejax.core.operators import transfer

Plane = Float[Array, "S S"]
Kernel = Float[Array, "k k"]

# The ADMM iterations that solve for one Newton step.
_STEPS = 40
# ADMM's over-relaxation, within the usual 1.5 to 1.8.
_RELAXATION = 1.6


class Scene(NamedTuple):
    """values = kernel * f + noise, where known. An unknown margin keeps the blur from wrapping around."""

    values: Float[Array, "S S"]
    """Filled smoothly where they are not known."""
    known: Bool[Array, "S S"]
    sigma: Float[Array, ""]


def gradients(image: Plane) -> Float[Array, "2 S S"]:
    """The differences to the next pixel down and across."""
    return jnp.stack([jnp.roll(image, -1, axis) - image for axis in (0, 1)])


def gradient_gain(side: int) -> Float[Array, "S _"]:
    """The summed squares of what `gradients` multiplies each frequency by."""
    down, across = (4 * jnp.sin(jnp.pi * f(side)) ** 2 for f in (jnp.fft.fftfreq, jnp.fft.rfftfreq))
    return down[:, None] + across[None]


def near_lags(spectrum: Complex[Array, "S _"] | Float[Array, "S _"], radius: int) -> Float[Array, "r r"]:
    """The middle of the correlation that has this spectrum."""
    lags = np.arange(-radius, radius + 1)
    return jnp.fft.irfft2(spectrum)[np.ix_(lags, lags)]


def curvature_of(power: Float[Array, "S _"], kernel: Kernel) -> Float[Array, "T _"]:
    """A picture's power spectrum, at the coarser frequencies that matter to this kernel."""
    radius = 3 * len(kernel) // 4 + 1
    taper = 1 - jnp.abs(jnp.arange(-radius, radius + 1)) / (radius + 1)
    tapered = near_lags(power, radius) * jnp.outer(taper, taper)
    return jnp.maximum(transfer(tapered, (2 * radius + 2,) * 2).real, 0)


def newton_step(
    kernel: Kernel, pull: Kernel, curvature: Float[Array, "T _"], support: Bool[Array, "k k"]
) -> Kernel:
    """Minimise d H d / 2 - pull d over moves d that leave a kernel within `support`; H is a convolution.

    Solved by ADMM. The result is scaled to sum to 1; if nothing is left of it, the kernel stays.
    """
    start, pull, support = (
        jnp.pad(part, (0, len(curvature) - len(kernel))) for part in (kernel, pull, support)
    )
    coupling = jnp.exp(jnp.log(curvature + 1e-3 * curvature.mean() + 1e-12).mean())
    target = jnp.fft.rfft2(pull) + jnp.fft.rfft2(start) * curvature.astype(complex)

    def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        allowed, excess = state
        spectrum = (target + jnp.fft.rfft2(coupling * (allowed - excess))) / (curvature + coupling).astype(
            complex
        )
        free = allowed + _RELAXATION * (jnp.fft.irfft2(spectrum) - allowed) + excess
        allowed = jnp.where(support, jnp.maximum(free, 0), 0)
        return allowed, free - allowed

    moved = lax.fori_loop(0, _STEPS, step, (start, jnp.zeros_like(start)))[0][: len(kernel), : len(kernel)]
    return jnp.where(moved.sum() > 0, moved / moved.sum(), kernel)
