"""The paper's E-step under any mask, using only products with matrices that all patches share.

Let Q = (Sigma + sigma^2 I)^-1. A patch's energy r^T C^-1 r equals the minimum of (x - mu)^T Q (x - mu) over
the patches x that agree with its known values. The minimiser is the completed patch, and the Wiener estimate
is x - sigma^2 Q (x - mu). Conjugate gradients find x without factoring a matrix for each mask. Their residual
also gives a lower bound on the energy, so a Gaussian is dropped as soon as it cannot be the best.

"Squared residual" below means g^T M g, for the residual g of conjugate gradients and their preconditioner M.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from plejax.core.blocks import Blocks, fold_blocks, sort_into_blocks
from plejax.core.linalg import inverses, matmul, row_sums
from plejax.core.loops import fold_selected, map_each
from plejax.core.mixture import Mixture
from plejax.core.selection import Rule, penalties, select
from plejax.core.wiener import observation_factor

# The preconditioner is (Q + d I)^-1, where d is this fraction of Q's mean diagonal. The known values
# constrain the modes of largest variance, so Q's smallest eigenvalues should not be inverted in full.
_DAMPING = 0.12
# The energy can still fall by at most this times the squared residual. The bound is empirical, not proven.
_BOUND_FACTOR = 3.0
# `_BOUND_FACTOR` grows by this with each step, since the remaining error lies in modes that converge slowly.
_BOUND_FACTOR_PER_STEP = 1.5
# Where less than this fraction of a patch is known, the bound on the energy is less reliable and is widened.
_SPARSE_FRACTION = 0.25
# A patch has converged when its squared residual is below this many machine epsilons: 1e-5 in float32.
_TOLERANCE_IN_EPS = 84
# The conjugate-gradient steps that each Gaussian gets before the most promising one is run to convergence.
_FIRST_STEPS = 2
# The number of patches that are completed at once on a CPU, few enough to fit its cache.
_CPU_CHUNK = 128
# The number of patches that are completed at once on an accelerator, where each chunk costs a kernel launch.
_ACCELERATOR_CHUNK = 16384


class _Gaussian(NamedTuple):
    """What conjugate gradients need of one Gaussian, or of a stack of them."""

    mean: Float[Array, "*K 1 N"]
    precision: Float[Array, "*K N N"]
    """Q."""
    preconditioner: Float[Array, "*K N N"]
    precomputed: Float[Array, "*K 2 N"]
    """Q 1 and Q mu. They come from a Cholesky solve, since a product with Q would lose them to rounding."""

    def gradient(self, patches: Float[Array, "*K S N"]) -> Float[Array, "*K S N"]:
        """Q (x - mu). Each patch's first value is split off as a constant, to limit rounding errors."""
        offset, (q_ones, q_mean) = patches[..., :1], jnp.split(self.precomputed, 2, axis=-2)
        return matmul(patches - offset, self.precision) + offset * q_ones - q_mean


class _Best(NamedTuple):
    """For each patch, the lowest energy found so far, with its completed patch and its Gaussian."""

    energies: Float[Array, " P"]
    patches: Float[Array, "P N"]
    labels: Int[Array, " P"]


def complete(
    mixture: Mixture,
    guesses: Float[Array, "P N"],
    missing: Bool[Array, "P N"],
    sigma: Float[ArrayLike, ""],
    rule: Rule = "paper",
) -> tuple[Float[Array, "P N"], Int[Array, " P"], Float[Array, " P"]]:
    """Each patch's estimate, its Gaussian and its energy, under a rule that does not use log |C|.

    `guesses` holds the known values, and an initial guess where `missing` is true. A better guess only saves
    time.
    """
    gaussians = _prepared(mixture, sigma)
    penalty = penalties(mixture, jnp.zeros_like(mixture.weights), rule)
    unknown = missing.astype(guesses.dtype)
    energies, found, labels = _search(*lax.stop_gradient((gaussians, penalty, guesses)), unknown)
    completed = jnp.where(missing, found, guesses)

    def estimate(estimates: Float[Array, "P N"], blocks: Blocks) -> Float[Array, "P N"]:
        gaussian = jax.tree.map(lambda field: field[blocks.labels], gaussians)
        patches = _estimate(gaussian, completed[blocks.members], unknown[blocks.members], sigma)
        return estimates.at[jnp.where(blocks.filled, blocks.members, len(labels))].set(patches, mode="drop")

    estimates = fold_blocks(estimate, jnp.zeros_like(guesses), sort_into_blocks(labels, len(penalty)))
    return estimates, labels, energies


def _prepared(mixture: Mixture, sigma: Float[ArrayLike, ""]) -> _Gaussian:
    """The precision Q, the preconditioner, Q 1 and Q mu of every Gaussian."""

    def solve_ones_and_mean(mean: Float[Array, " N"], covariance: Float[Array, "N N"]) -> Float[Array, "2 N"]:
        factor = observation_factor(covariance, sigma)
        return cho_solve((factor, True), jnp.stack([jnp.ones_like(mean), mean], axis=1)).T

    means, covariances, _ = mixture
    identity = jnp.eye(means.shape[1], dtype=means.dtype)[None]
    precisions = inverses(covariances + sigma**2 * identity)
    damping = _DAMPING * jnp.diagonal(precisions, axis1=1, axis2=2).mean(axis=1)[:, None, None]
    preconditioners = inverses(lax.stop_gradient(precisions + damping * identity))
    return _Gaussian(
        means[:, None], precisions, preconditioners, map_each(solve_ones_and_mean, means, covariances)
    )


def _minimise(
    gaussian: _Gaussian,
    unknown: Float[Array, "*S N"],
    residual: Float[Array, "*S N"],
    gap: Float[Array, "*S 1"],
    steps: Float[ArrayLike, ""],
) -> tuple[Float[Array, "*S N"], Float[Array, "*S 1"], Float[Array, "*S 1"]]:
    """Lower each patch's energy by preconditioned conjugate gradients on its missing values.

    The loop ends early once every patch has converged, or cannot lower its energy by its `gap`.

    Args:
        gaussian: The Gaussian whose energy is minimised.
        unknown: 1 for the missing values and 0 for the known ones.
        residual: -Q (x - mu) at the missing values, and 0 elsewhere.
        gap: How far each energy must fall to beat the best one so far.
        steps: The largest number of steps.

    Returns:
        The change to the patches, the decrease of their energies, and a bound on the further decrease,
        which is 0 for a patch that has converged.
    """
    size, tolerance = unknown.shape[-1], _TOLERANCE_IN_EPS * float(jnp.finfo(unknown.dtype).eps)
    widening = jnp.maximum(_SPARSE_FRACTION * size / jnp.maximum(size - row_sums(unknown), 0.5), 1) ** 2

    def decrease_bound(count: Array, norm2: Array) -> Array:
        return jnp.where(
            widening * norm2 > tolerance,
            (_BOUND_FACTOR + _BOUND_FACTOR_PER_STEP * count) * widening * norm2,
            0,
        )

    def should_continue(state: tuple[Array, ...]) -> Array:
        count, norm2, decrease = state[:3]
        return (count < steps) & (decrease_bound(count, norm2) > jnp.maximum(gap - decrease, 0)).any()

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, norm2, decrease, change, residual, direction = state
        applied, active = unknown * matmul(direction, gaussian.precision), norm2 > 1e-7 * tolerance
        alpha = jnp.where(active, norm2 / row_sums(direction * applied), 0)
        residual = residual - alpha * applied
        preconditioned = unknown * matmul(residual, gaussian.preconditioner)
        next_norm2 = row_sums(residual * preconditioned)
        next_direction = preconditioned + jnp.where(active, next_norm2 / norm2, 0) * direction
        return (
            count + 1,
            next_norm2,
            decrease + alpha * norm2,
            change + alpha * direction,
            residual,
            next_direction,
        )

    first_direction, zero = unknown * matmul(residual, gaussian.preconditioner), jnp.zeros((), unknown.dtype)
    progress = zero, row_sums(residual * first_direction), jnp.zeros_like(gap)
    start: tuple[Array, ...] = *progress, jnp.zeros_like(unknown), residual, first_direction
    count, norm2, decrease, change = lax.while_loop(should_continue, step, start)[:4]
    return change, decrease, decrease_bound(count, norm2)


def _search(
    gaussians: _Gaussian,
    penalty: Float[Array, " K"],
    guesses: Float[Array, "P N"],
    unknown: Float[Array, "P N"],
) -> _Best:
    """Find each patch's Gaussian of least energy by branch and bound, in three sweeps over the Gaussians.

    1. Each Gaussian gets a few steps, which give a lower bound on its energy.
    2. For each patch, the Gaussian with the lowest bound is run to convergence.
    3. So is every other Gaussian whose bound is still below the best energy.

    Each sweep skips the patches for which a Gaussian's bound is not below the best energy so far.
    """
    total, size = guesses.shape

    def attempt(
        state: tuple[_Best, Array], members: Int[Array, " S"], label: Array, steps: Array
    ) -> tuple[_Best, Array]:
        """Try Gaussian `label` on the patches `members`, and update the best results and its lower bounds.

        A bound becomes infinite on convergence, so that the pair is not tried again.
        """
        best, lower_bounds = state
        gaussian, rows = jax.tree.map(lambda field: field[label], gaussians), jnp.minimum(members, total - 1)
        patches, own_unknown = best.patches[rows], unknown[rows]
        gradient = gaussian.gradient(patches)
        energy = row_sums((patches - gaussian.mean) * gradient) + penalty[label]
        gap = jnp.where(members < total, energy[:, 0] - best.energies[rows], jnp.inf)[:, None]
        change, decrease, further = _minimise(gaussian, own_unknown, -own_unknown * gradient, gap, steps)
        improved = jnp.where((decrease > gap)[:, 0], members, total)
        found = _Best((energy - decrease)[:, 0], patches + change, jnp.full_like(members, label))
        bounds = jnp.where(further > 0, jnp.maximum(energy - decrease - further, penalty[label]), jnp.inf)
        best = jax.tree.map(lambda old, new: old.at[improved].set(new, mode="drop"), best, found)
        return best, lower_bounds.at[members].set(bounds[:, 0], mode="drop")

    def sweep(state: tuple[_Best, Array], stage: tuple[Array, Array]) -> tuple[tuple[_Best, Array], None]:
        (best, lower_bounds), (leaders_only, steps) = state, stage
        leaders = select(lower_bounds.T)

        def visit(best: _Best, entry: tuple[Array, ...]) -> tuple[_Best, Array]:
            label, lower_bounds, rank = entry
            candidates = (lower_bounds < best.energies) & (~leaders_only | (leaders == rank))
            return fold_selected(
                lambda state, members: attempt(state, members, label, steps),
                (best, lower_bounds),
                candidates,
                _CPU_CHUNK,
                _ACCELERATOR_CHUNK,
            )

        return lax.scan(visit, best, (order, lower_bounds, jnp.arange(len(order)))), None

    # A penalty is a lower bound on the energy. Gaussians are tried in order of penalty, so a smooth patch
    # finds a low energy early and skips those of large variance.
    order = jnp.argsort(penalty)
    initial = _Best(jnp.full(total, jnp.inf, guesses.dtype), guesses, jnp.zeros(total, int))
    stages = jnp.array([False, True, False]), jnp.array([_FIRST_STEPS, 2 * size, 2 * size], guesses.dtype)
    return lax.scan(sweep, (initial, jnp.tile(penalty[order, None], (1, total))), stages)[0][0]


def _estimate(
    gaussian: _Gaussian,
    patches: Float[Array, "B S N"],
    unknown: Float[Array, "B S N"],
    sigma: Float[ArrayLike, ""],
) -> Float[Array, "B S N"]:
    """The Wiener estimates x - sigma^2 Q (x - mu) of completed patches x.

    The search for x is not differentiated. `shift` is zero in value, and supplies the derivative of the
    missing values by implicit differentiation of their optimality condition, Q (x - mu) = 0.
    """
    fixed = lax.stop_gradient(gaussian)

    def solve(_: object, target: Array) -> Array:
        scale = 1e-2 * jnp.sqrt(row_sums(target * matmul(target, fixed.preconditioner))) + 1e-30
        return (
            scale * _minimise(fixed, unknown, unknown * target / scale, 0 * scale, 2.0 * unknown.shape[-1])[0]
        )

    gradient = gaussian.gradient(patches)
    shift = lax.custom_linear_solve(
        lambda change: unknown * matmul(unknown * change, fixed.precision),
        unknown * (lax.stop_gradient(gradient) - gradient),
        solve,
        symmetric=True,
    )
    return patches + shift - sigma**2 * (1 - unknown) * (gradient + matmul(shift, fixed.precision))
