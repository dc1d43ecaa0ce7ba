"""The likelihood of a blurred picture under a kernel and the mixture of `core.sharp`, and EM to raise it.

Given each patch's Gaussian, the restoration is linear, and is computed by ADMM. The gradient with respect to
the kernel also needs the posterior covariance of the sharp picture (Levin et al. 2011). That term is
estimated stochastically, by restoring a probe image of white noise alongside the picture.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.numpy.fft import irfft2, rfft2
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from plejax.core import sharp
from plejax.core.compiling import quick_jit
from plejax.core.linalg import matmul
from plejax.core.mixture import Mixture
from plejax.core.operators import transfer
from plejax.core.patches import extract_patches, mean_projector, patch_grid
from plejax.solvers.denoisers import (
    Filtering,
    classify,
    mixture_denoiser,
    selection_matrix,
    split_by_symmetry,
)
from plejax.solvers.shake.kernel import (
    SCORING_MODEL_SIGMA,
    Kernel,
    Plane,
    Scene,
    central_lags,
    filled_spectrum,
    gradient_gain,
    gradients,
    hessian_spectrum,
    known_residual,
    newton_step,
)
from plejax.solvers.splitting import grid_offset

# The sides of the mixture's patches.
_PATCH = (6, 6)
# The distance in pixels between neighbouring patches.
_STRIDE = 3
# The number of ADMM iterations in each round, each a data step and a denoising step.
_ADMM_STEPS = 3
# The window and the aggregation weight exponent with which the denoiser averages its patches.
_FILTERING = Filtering(_PATCH, window=2.0, trust=0.5)
# While a kernel is fitted, this is added in quadrature to the noise's sigma, to allow for the model's error.
_FITTING_MODEL_SIGMA = 0.7
# The standard deviation in pixels of the Gaussian blur that even a sharp photograph has.
_SHARP_WIDTH = 0.6
# The number of rounds in which only the picture is updated, before the kernel's first step.
_WARMUP_ROUNDS = 2
# Lowers the curvature at low frequencies, which lengthens the kernel's steps where plain EM is slow. A larger
# value leaves a diffuse background in the kernel.
_STEP_BOOST = 3.0
# The likelihood's log-determinant is averaged over a grid of this many frequencies a side.
_LOG_DET_GRID = 64


class _State(NamedTuple):
    """The state between rounds. The two images are the picture and the probe."""

    kernel: Float[Array, "k k"]
    denoised: Float[Array, "2 S S"]
    """The denoiser's output."""
    fitted: Float[Array, "2 S S"]
    """The data step's output."""
    multiplier: Float[Array, "2 S S"]
    """ADMM's scaled dual variable."""
    weights: Float[Array, " K"]
    """The mixture's weights."""
    labels: Int[Array, " P"]
    """The Gaussian of each patch of the picture."""


@quick_jit
def fit_to_mixture(
    scene: Scene,
    kernel: Kernel,
    support: Bool[Array, "k k"],
    rounds: Int[ArrayLike, ""],
    update_kernel: Bool[ArrayLike, ""],
) -> tuple[Kernel, Plane]:
    """Restore the scene in `rounds` rounds. With `update_kernel`, also improve the kernel within `support`.

    Returns the kernel, and each known pixel's share of minus twice the log-likelihood; NaN elsewhere. The
    likelihood's log-determinant is computed as if each Gaussian were an infinite stationary field, which
    slightly favours kernels that lack their tails.

    `rounds` and `update_kernel` are traced, so that scoring and refining share one compilation.
    """
    known, side, radius = scene.known, len(scene.known), len(kernel) // 2
    shape, size = (side, side, 1), _PATCH[0] * _PATCH[1]
    remove_mean = (jnp.eye(size) - mean_projector(size, 1))[None]
    covariances = matmul(
        matmul(remove_mean, sharp.blurred_covariances(_PATCH[0], jnp.asarray(_SHARP_WIDTH, float))),
        remove_mean,
    )
    mixture = Mixture(
        jnp.zeros((sharp.N_GAUSSIANS, size)),
        covariances,
        jnp.full(sharp.N_GAUSSIANS, 1 / sharp.N_GAUSSIANS, float),
    )
    parts = [jnp.asarray(part, float) for part in split_by_symmetry(selection_matrix(_PATCH, 1, 0), 1)]
    sigma = jnp.hypot(scene.sigma, jnp.where(update_kernel, _FITTING_MODEL_SIGMA, SCORING_MODEL_SIGMA))
    # ADMM converges fastest if the denoiser assumes about the noise level that deconvolution produces.
    variance, filter_sigma = sigma**2, sigma / jnp.linalg.norm(kernel)
    probe = jnp.where(known, jax.random.rademacher(jax.random.key(0), known.shape, float), 0)
    observed, ones = jnp.stack([scene.values, probe]), jnp.ones(sharp.N_GAUSSIANS)

    def corners(index: Int[ArrayLike, ""]) -> Int[Array, "P 2"]:
        return patch_grid(shape, _PATCH, _STRIDE, grid_offset(jnp.asarray(index), _PATCH, _STRIDE)).reshape(
            -1, 2
        )

    def run_round(index: Int[Array, ""], state: _State) -> _State:
        kernel, denoised, fitted, multiplier, weights, _ = state
        response, where = transfer(kernel, known.shape), corners(index)
        power = jnp.abs(response) ** 2
        patches = extract_patches((fitted + multiplier)[0, ..., None], where, _PATCH)
        labels = classify(mixture._replace(weights=weights), parts, patches, filter_sigma)
        denoise = mixture_denoiser(mixture, labels, where, shape, filter_sigma * ones, ones, _FILTERING)
        gains = response.conj() * (1 / (power + variance / filter_sigma**2)).astype(complex)

        def step(number: Array, stacks: tuple[Array, ...]) -> tuple[Array, ...]:
            """One ADMM iteration. The first `_ADMM_STEPS` restore the picture, and the rest the probe."""
            which = number // _ADMM_STEPS
            denoised, fitted, multiplier = (stack[which] for stack in stacks)
            data = filled_spectrum(scene._replace(values=observed[which]), fitted, response)
            anchor = rfft2(denoised - multiplier)
            fitted = irfft2(anchor + gains * (data - response * anchor))
            denoised = denoise((fitted + multiplier)[..., None])[..., 0]
            images = denoised, fitted, multiplier + fitted - denoised
            return tuple(stack.at[which].set(image) for stack, image in zip(stacks, images, strict=True))

        n_steps = _ADMM_STEPS * jnp.where(update_kernel, 2, 1)
        denoised, fitted, multiplier = lax.fori_loop(0, n_steps, step, (denoised, fitted, multiplier))

        def improved_kernel() -> Kernel:
            """One Newton step on the expected misfit, under the posterior of the sharp picture."""
            covariance_term = rfft2(jnp.where(known, variance * fitted[1], 0)).conj() * rfft2(probe)
            descent = central_lags(
                rfft2(fitted[0]).conj() * rfft2(known_residual(scene, fitted[0], response)) - covariance_term,
                radius,
            )
            gradient_power = (jnp.abs(rfft2(jnp.where(known[None], gradients(fitted[0]), 0))) ** 2).sum(
                axis=0
            )
            curvature = hessian_spectrum(
                gradient_power / (gradient_gain(side) + _STEP_BOOST * power / variance), kernel
            )
            return newton_step(kernel, descent, curvature + curvature.mean(), support)

        moving = (index >= _WARMUP_ROUNDS) & (index < rounds - 1) & update_kernel
        next_kernel = lax.cond(moving, improved_kernel, lambda: kernel)
        weights = sharp.fitted_weights(jnp.bincount(labels, length=sharp.N_GAUSSIANS).astype(float) + 1)
        return _State(next_kernel, denoised, fitted, multiplier, weights, labels)

    start = observed.at[1:].set(0)
    first = _State(kernel, start, start, 0 * start, mixture.weights, 0 * corners(0)[:, 0])
    last = lax.fori_loop(0, rounds, run_round, first)

    # At convergence the multiplier is filter_sigma^2 Sigma^-1 f, which gives the prior's term f^T Sigma^-1 f.
    misfit = known_residual(scene, last.fitted[0], transfer(last.kernel, known.shape)) ** 2 / variance
    misfit += last.denoised[0] * last.multiplier[0] / filter_sigma**2
    power = jnp.abs(transfer(last.kernel, (_LOG_DET_GRID,) * 2))[None] ** 2
    log_dets = jnp.log(variance + power * sharp.blurred_spectra(_LOG_DET_GRID, _SHARP_WIDTH)).mean(
        axis=(1, 2)
    )
    patch_penalties = (log_dets - 2 * jnp.log(last.weights) / size)[last.labels]
    # Each patch's penalty goes to the pixels around its centre.
    centres = jnp.unstack(corners(rounds - 1) + _PATCH[0] // 2, axis=1)
    penalties, counts = (
        lax.reduce_window(
            jnp.zeros_like(misfit).at[centres].add(part), 0.0, lax.add, (_STRIDE,) * 2, (1, 1), "SAME"
        )
        for part in (patch_penalties, 1.0)
    )
    return last.kernel, jnp.where(known & (counts > 0), misfit + penalties / counts, jnp.nan)
