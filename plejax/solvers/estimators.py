"""The six estimators that the paper compares over one dictionary: the PCA bases of a learned mixture."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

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
from plejax.solvers.sampling import Sampling, as_sampling

# The number of patches coded at once. It bounds the memory, since a union of bases has many coefficients.
_CHUNK = 256
# OMP stops at this many atoms, which is the number of values that an 8x8 patch observes in the paper's zoom.
_MAX_ATOMS = 16
# Eigenvalues are raised to this fraction of the largest. Smaller ones are float32's rounding errors, and may
# be negative.
_MIN_RELATIVE_EIGENVALUE = 1e-7

Solve = Callable[[Float[Array, "M N"], Float[Array, "Q M"]], Float[Array, "Q N"]]


class PatchProblems(NamedTuple):
    """The inverse problem y_i = U_i f_i + noise of every patch."""

    sampling: Sampling
    layout: Layout
    max_observed: int | None

    def map(self, solve: Solve, centred: bool = False) -> Float[Array, "P N"]:
        """Every patch's estimate, from `solve(U, observations)` on each set of patches that share a U.

        With `centred`, each channel's observed mean is taken off before `solve` and put back after it.
        """
        blur = self.sampling.blur_matrix(self.layout.size)

        def solve_phase(corners: Int[Array, "Q A"]) -> Float[Array, "Q N"]:
            seen = self.sampling.observe(corners, self.layout.inner, self.max_observed, centred)
            patches = solve(seen.matrix(blur), seen.values)
            _check_shape("`solve`", patches, (len(corners), blur.shape[1]))
            return patches + seen.means

        return self.layout.by_phase(solve_phase, self.sampling.period)


Estimator = Callable[[PatchProblems, Mixture, Float[ArrayLike, ""]], Float[Array, "P N"]]
# From a dictionary, observations, each atom's standard deviation and sigma, to codes and their penalties.
Coder = Callable[[Array, Array, Array, Float[ArrayLike, ""]], tuple[Array, Array]]


def _check_shape(name: str, patches: ArrayLike, shape: tuple[int, int]) -> None:
    if jnp.shape(patches) != shape:
        raise ValueError(f"{name} must return a row for each patch, shape {shape}, not {jnp.shape(patches)}")


def _omp_code(
    dictionary: Float[Array, "M D"],
    observations: Float[Array, "Q M"],
    deviations: Float[Array, " D"],
    sigma: Float[ArrayLike, ""],
) -> tuple[Float[Array, "Q D"], Float[Array, " Q"]]:
    """Codes by orthogonal matching pursuit. A code's penalty is its number of atoms."""
    codes = omp(dictionary, observations, min(_MAX_ATOMS, len(dictionary)), sigma)
    return codes, (codes != 0).sum(axis=1).astype(codes.dtype)


def _l1_code(
    dictionary: Float[Array, "M D"],
    observations: Float[Array, "Q M"],
    deviations: Float[Array, " D"],
    sigma: Float[ArrayLike, ""],
    *,
    iterations: int | Array,
    weighted: bool,
) -> tuple[Float[Array, "Q D"], Float[Array, " Q"]]:
    """Codes a by the lasso, with the penalty sum(w |a| - log w); w is 1 / deviation if `weighted`, else 1."""
    weights = 1 / deviations if weighted else jnp.ones_like(deviations)
    codes = lasso(dictionary, observations, sigma**2 * weights, iterations)
    return codes, matmul(jnp.abs(codes), weights) - jnp.log(weights).sum()


def _pca(mixture: Mixture) -> tuple[Float[Array, "K N N"], Float[Array, "K N"]]:
    """Each Gaussian's basis, and the standard deviation along each atom."""
    eigenvalues, bases = map_each(jnp.linalg.eigh, mixture.covariances)
    return bases, jnp.sqrt(jnp.maximum(eigenvalues, _MIN_RELATIVE_EIGENVALUE * eigenvalues.max()))


def _best_code(
    coder: Coder,
    bases: Float[Array, "K N D"],
    deviations: Float[Array, "K D"],
    means: Float[Array, "K N"],
    sigma: Float[ArrayLike, ""],
) -> Solve:
    """Code each observation in every basis, and keep the estimate of least energy."""

    def code(
        matrix: Array, values: Array, basis: Array, deviation: Array, mean: Array
    ) -> tuple[Array, Array]:
        dictionary, residuals = matmul(matrix, basis), values - matmul(matrix, mean)[None]
        codes, penalty = coder(dictionary, residuals, deviation, sigma)
        misfit = ((matmul(codes, dictionary.T) - residuals) ** 2).sum(axis=1)
        return mean[None] + matmul(codes, basis.T), misfit + sigma**2 * penalty

    def solve(matrix: Float[Array, "M N"], observations: Float[Array, "Q M"]) -> Float[Array, "Q N"]:
        def best(values: Float[Array, "S M"]) -> Float[Array, "S N"]:
            patches, energy = lax.map(lambda block: code(matrix, values, *block), (bases, deviations, means))
            return patches[select(energy.T), jnp.arange(len(values))]

        total, step = len(observations), min(_CHUNK, len(observations))
        chunks = jnp.pad(observations, ((0, -total % step), (0, 0))).reshape(-1, step, len(matrix))
        return lax.map(best, chunks).reshape(-1, bases.shape[1])[:total]

    return solve


def _over_union(
    coder: Coder, problems: PatchProblems, mixture: Mixture, sigma: Float[ArrayLike, ""]
) -> Float[Array, "P N"]:
    """A global estimator: mean-removed patches are coded over the union of the bases."""
    bases, deviations = _pca(mixture)
    union = jnp.concatenate(list(bases), axis=1)[None]
    solve = _best_code(coder, union, deviations.reshape(1, -1), 0 * mixture.means[:1], sigma)
    return problems.map(solve, centred=True)


def _in_best_basis(
    coder: Coder, problems: PatchProblems, mixture: Mixture, sigma: Float[ArrayLike, ""]
) -> Float[Array, "P N"]:
    """A block estimator: patches are coded in each basis, about its Gaussian's mean."""
    return problems.map(_best_code(coder, *_pca(mixture), mixture.means, sigma))


def _piecewise_linear(
    problems: PatchProblems, mixture: Mixture, sigma: Float[ArrayLike, ""]
) -> Float[Array, "P N"]:
    """The paper's own estimator, which is MAP-EM's E-step."""
    return e_step(problems.sampling, mixture, sigma, "paper", False, problems.max_observed).patches


def _named_estimators(iterations: int | Array) -> dict[str, Estimator]:
    l1 = functools.partial(_l1_code, iterations=iterations, weighted=False)
    weighted_l1 = functools.partial(_l1_code, iterations=iterations, weighted=True)
    return {
        "global-l1": functools.partial(_over_union, l1),
        "global-omp": functools.partial(_over_union, _omp_code),
        "block-l1": functools.partial(_in_best_basis, l1),
        "block-omp": functools.partial(_in_best_basis, _omp_code),
        "block-weighted-l1": functools.partial(_in_best_basis, weighted_l1),
        "block-weighted-l2": _piecewise_linear,
    }


ESTIMATORS = tuple(_named_estimators(iterations=0))
"""The names of the six estimators that the paper compares, for `estimate`: "global-l1", "global-omp",
"block-l1", "block-omp", "block-weighted-l1" and "block-weighted-l2"."""


@functools.partial(jax.jit, static_argnames=("estimator", "max_observed"))
def estimate(
    observed: Float[Array, "h w C"],
    operator: Operator,
    mixture: Mixture,
    estimator: str | Estimator,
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

    An estimator of your own is a JAX function `(problems, mixture, sigma) -> patches`. It prepares what all
    patches share, and returns `problems.map(solve)`. That calls `solve(matrix, observations)` on each set
    of Q patches with the same mask: `matrix` is their U, (M, N), `observations` is (Q, M), and the result is
    their estimates, (Q, N). Rows of U beyond the known values are zero, and observe zero. With
    `problems.map(solve, centred=True)`, each channel's observed mean is taken off first and put back after.

    Args:
        observed: y = U f + noise.
        operator: U, as for `map_em`.
        mixture: Gaussians over patches with their means left in, as the paper's MAP-EM learns them.
        estimator: One of the names in `ESTIMATORS`, or a hashable function. Each new one compiles anew.
        sigma: The weight of the penalty.
        iterations: Proximal-gradient steps of the l1 estimators.
        max_observed: As in `MapEM`.

    Examples:
        >>> import jax.numpy as jnp
        >>> from plejax import core, solvers
        >>> ramp = jnp.add.outer(jnp.arange(12.0), jnp.arange(12.0))[..., None]
        >>> edges = core.edge_mixture(4, directions=2)
        >>> zoomed = solvers.estimate(ramp[::2, ::2], core.Subsample(2), edges, "block-weighted-l2", 3.0)
        >>> round(zoomed[5, 5, 0].item())
        10
    """
    function = estimator if callable(estimator) else _named_estimators(iterations).get(estimator)
    if function is None:
        raise ValueError(f"estimator must be one of {ESTIMATORS} or a function, not {estimator!r}")
    sampling = as_sampling(observed, operator)
    layout = Layout.of(sampling, mixture)
    patches = function(PatchProblems(sampling, layout, max_observed), mixture, sigma)
    _check_shape("an estimator", patches, (len(layout.corners), mixture.means.shape[1]))
    return layout.crop(layout.average(patches, math.inf))
