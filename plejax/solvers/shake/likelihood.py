"""A blurred picture's likelihood under a kernel and the mixture of sharp pictures, and EM on it.

Given each patch's Gaussian, restoring is linear, and is done by ADMM. The gradient also needs the estimate's
covariance (Levin et al. 2011), which is read from how a probe of white noise is restored.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.numpy.fft import irfft2, rfft2
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from plejax.core import sharp
from plejax.core.linalg import matmul
from plejax.core.mixture import Mixture
from plejax.core.operators import transfer
from plejax.core.patches import extract_patches, mean_projector, patch_grid
from plejax.solvers.denoisers import Filtering, by_symmetry, classify, mixture_denoiser, selection_matrix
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
from plejax.solvers.splitting import grid_offset

# The sides of the mixture's patches.
_PATCH = (6, 6)
# The pixels between two patches.
_STRIDE = 3
# The denoising and data steps in each round.
_STEPS = 3
_FILTERING = Filtering(_PATCH, window=2.0, trust=0.5)
# The sigma that is allowed for the model's own error while a kernel is fitted.
_FITTING_MISFIT = 0.7
# The same while kernels are compared.
_SCORING_MISFIT = 2.0
# The blur of a sharp photograph.
_WIDTH = 0.6
# Rounds before the kernel moves.
_SETTLING = 2
# Lengthens the steps at low frequencies, where plain EM crawls; more lets haze in.
_BOLDNESS = 3.0
# The determinant is taken on so many frequencies a side.
_FREQUENCIES = 64


class _State(NamedTuple):
    kernel: Float[Array, "k k"]
    denoised: Float[Array, "B S S"]
    """Of the picture and of any probe, as are the next two."""
    fitted: Float[Array, "B S S"]
    multiplier: Float[Array, "B S S"]
    weights: Float[Array, " K"]
    labels: Int[Array, " P"]


@functools.partial(jax.jit, static_argnums=(3, 4))
def fit_to_mixture(
    scene: Scene,
    kernel: Kernel,
    support: Bool[Array, "k k"],
    rounds: int,
    moves: bool,
) -> tuple[Kernel, Float[Array, ""]]:
    """Restore the scene, and if the kernel `moves`, improve it within `support` after each round.

    Returns the kernel, and minus twice the log-likelihood of a known pixel. Its determinant is taken as if
    each Gaussian's field went on for ever, which slightly favours kernels that lack their tails.
    """
    known, side, radius = scene.known, len(scene.known), len(kernel) // 2
    shape, size = (side, side, 1), _PATCH[0] * _PATCH[1]
    centre = (jnp.eye(size) - mean_projector(size, 1))[None]
    covariances = matmul(
        matmul(centre, sharp.blurred_covariances(_PATCH[0], jnp.asarray(_WIDTH, float))), centre
    )
    mixture = Mixture(
        jnp.zeros((sharp.COUNT, size)), covariances, jnp.full(sharp.COUNT, 1 / sharp.COUNT, float)
    )
    parts = [jnp.asarray(part, float) for part in by_symmetry(selection_matrix(_PATCH, 1, 0), 1)]
    sigma = jnp.hypot(scene.sigma, _FITTING_MISFIT if moves else _SCORING_MISFIT)
    # ADMM settles soonest if patches are filtered at about the level that undoing the blur gives the noise.
    variance, level = sigma**2, sigma / jnp.linalg.norm(kernel)
    probe = jnp.where(known, jax.random.rademacher(jax.random.key(0), known.shape, float), 0)
    observed, ones = jnp.stack([scene.values, probe][: 1 + moves]), jnp.ones(sharp.COUNT)

    def corners(index: Int[ArrayLike, ""]) -> Int[Array, "P 2"]:
        return patch_grid(shape, _PATCH, _STRIDE, grid_offset(jnp.asarray(index), _PATCH, _STRIDE)).reshape(
            -1, 2
        )

    def residual(image: Plane, response: Array) -> Plane:
        return jnp.where(known, scene.values - irfft2(rfft2(image) * response), 0)

    def run_round(index: Int[Array, ""], state: _State) -> _State:
        kernel, denoised, fitted, multiplier, weights, _ = state
        response, where = transfer(kernel, known.shape), corners(index)
        power = jnp.abs(response) ** 2
        patches = extract_patches((fitted + multiplier)[0, ..., None], where, _PATCH)
        labels = classify(mixture._replace(weights=weights), parts, patches, level)
        denoise = mixture_denoiser(mixture, labels, where, shape, level * ones, ones, _FILTERING)
        gains = (response.conj() * (1 / (power + variance / level**2)).astype(complex))[None]

        def step(_: Array, images: tuple[Array, ...]) -> tuple[Array, ...]:
            denoised, fitted, multiplier = images
            # What is not known is taken to be as the last fit has it.
            anchor, last = rfft2(denoised - multiplier), rfft2(fitted)
            data = rfft2(jnp.where(known[None], observed, irfft2(last * response[None])))
            fitted = irfft2(anchor + gains * (data - response[None] * anchor))
            denoised = lax.map(denoise, (fitted + multiplier)[..., None])[..., 0]
            return denoised, fitted, multiplier + fitted - denoised

        denoised, fitted, multiplier = lax.fori_loop(0, _STEPS, step, (denoised, fitted, multiplier))

        def move() -> Kernel:
            spread = rfft2(jnp.where(known, variance * fitted[1], 0)).conj() * rfft2(probe)
            pull = near_lags(rfft2(fitted[0]).conj() * rfft2(residual(fitted[0], response)) - spread, radius)
            edges = (jnp.abs(rfft2(jnp.where(known[None], gradients(fitted[0]), 0))) ** 2).sum(axis=0)
            curvature = curvature_of(edges / (gradient_gain(side) + _BOLDNESS * power / variance), kernel)
            return newton_step(kernel, pull, curvature + curvature.mean(), support)

        moved = (
            lax.cond((index >= _SETTLING) & (index < rounds - 1), move, lambda: kernel) if moves else kernel
        )
        weights = sharp.fitted_weights(jnp.bincount(labels, length=sharp.COUNT).astype(float) + 1)
        return _State(moved, denoised, fitted, multiplier, weights, labels)

    start = observed.at[1:].set(0)
    first = _State(kernel, start, start, 0 * start, mixture.weights, 0 * corners(0)[:, 0])
    last = lax.fori_loop(0, rounds, run_round, first)

    # The multiplier settles at level^2 Sigma^-1 f.
    misfit = residual(last.fitted[0], transfer(last.kernel, known.shape)) ** 2 / variance
    misfit += last.denoised[0] * last.multiplier[0] / level**2
    power = jnp.abs(transfer(last.kernel, (_FREQUENCIES,) * 2))[None] ** 2
    volumes = jnp.log(variance + power * sharp.blurred_spectra(_FREQUENCIES, _WIDTH)).mean(axis=(1, 2))
    shares = (volumes - 2 * jnp.log(last.weights) / size)[last.labels]
    seen = known[jnp.unstack(corners(rounds - 1) + _PATCH[0] // 2, axis=1)]
    return last.kernel, misfit.mean(where=known) + shares.mean(where=seen)
