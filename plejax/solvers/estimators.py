"""The six estimators that the paper compares over one dictionary: the PCA bases of a learned mixture."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from plejax.core.linalg import matmul
from plejax.core.loops import map_each
from plejax.core.mixture import Mixture
from plejax.core.operators import Operator
from plejax.core.selection import select
from plejax.solvers.expectation import e_step
from plejax.solvers.layout import Layout
from plejax.solvers.pursuit import lasso, omp
from plejax.solvers.sampling import as_sampling

ESTIMATORS = ("global-l1", "global-omp", "block-l1", "block-omp", "block-weighted-l1", "block-weighted-l2")

# Patches coded at once: the coefficients of a union of bases are large.
_CHUNK = 256
_MOST_ATOMS = 16


@functools.partial(jax.jit, static_argnames=("estimator", "max_observed"))
def estimate(
    observed: Float[Array, "h w C"],
    operator: Operator,
    mixture: Mixture,
    estimator: str,
    sigma: Float[ArrayLike, ""],
    *,
    iterations: int | Array = 1000,
    max_observed: int | None = None,
) -> Float[Array, "H W C"]:
    """Restore an image with a fixed dictionary, and average the patches.

    Global estimators code each mean-removed patch over the union of the bases. Block estimators code it in
    each basis, about that Gaussian's mean, and keep the least energy |U B a - y|^2 + sigma^2 * penalty:

    | Estimator | Penalty |
    |---|---|
    | l1 | sum of abs(a) |
    | OMP | number of atoms; the pursuit stops at correlations below sigma |
    | weighted l1 | sum of abs(a) / tau + log tau, with tau the square root of the eigenvalue |
    | weighted l2 | sum of a^2 / tau^2 + log tau^2: one E-step of MAP-EM |

    Args:
        observed: y = U f + noise.
        operator: U, as for `map_em`.
        mixture: Gaussians over patches with their means left in, as the paper's MAP-EM learns them.
        estimator: One of `ESTIMATORS`.
        sigma: The weight of the penalty.
        iterations: Proximal-gradient steps of the l1 estimators.
        max_observed: As in `MapEM`.
    """
    if estimator not in ESTIMATORS:
        raise ValueError(f"estimator must be one of {ESTIMATORS}, not {estimator!r}")
    sampling = as_sampling(observed, operator)
    layout = Layout.of(sampling, mixture)
    if estimator == "block-weighted-l2":
        patches = e_step(sampling, mixture, sigma, "paper", False, max_observed).patches
        return layout.crop(layout.average(patches, math.inf))
    blur = sampling.blur_matrix(layout.size)
    eigenvalues, bases = map_each(jnp.linalg.eigh, mixture.covariances)
    spreads = jnp.sqrt(jnp.maximum(eigenvalues, 1e-7 * eigenvalues.max()))
    means, is_global = mixture.means, estimator.startswith("global")
    if is_global:
        bases, spreads, means = (
            jnp.concatenate(list(bases), axis=1)[None],
            spreads.reshape(1, -1),
            0 * means[:1],
        )

    def code(matrix: Array, values: Array, basis: Array, spread: Array, mean: Array) -> tuple[Array, Array]:
        dictionary, residuals = matmul(matrix, basis), values - matmul(matrix, mean)[None]
        if estimator.endswith("omp"):
            coefficients = omp(dictionary, residuals, min(_MOST_ATOMS, len(matrix)), sigma)
            cost = (coefficients != 0).sum(axis=1)
        else:
            weights = 1 / spread if estimator == "block-weighted-l1" else jnp.ones_like(spread)
            coefficients = lasso(dictionary, residuals, sigma**2 * weights, iterations)
            cost = matmul(jnp.abs(coefficients), weights) - jnp.log(weights).sum()
        misfit = ((matmul(coefficients, dictionary.T) - residuals) ** 2).sum(axis=1)
        return mean[None] + matmul(coefficients, basis.T), misfit + sigma**2 * cost

    def estimate_phase(corners: Int[Array, "P 2"]) -> Float[Array, "P N"]:
        seen = sampling.observe(corners, layout.inner, max_observed, centred=is_global)

        def best(values: Float[Array, "S M"]) -> Float[Array, "S N"]:
            patches, energy = lax.map(
                lambda block: code(seen.matrix(blur), values, *block), (bases, spreads, means)
            )
            return patches[select(energy.T), jnp.arange(len(values))]

        total, step = len(corners), min(_CHUNK, len(corners))
        chunks = jnp.pad(seen.values, ((0, -total % step), (0, 0))).reshape(-1, step, len(seen.rows))
        return lax.map(best, chunks).reshape(-1, bases.shape[1])[:total] + seen.levels

    return layout.crop(layout.average(layout.by_phase(estimate_phase, sampling.period), math.inf))
