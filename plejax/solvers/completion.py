"""The paper's E-step under any mask, from products with matrices that all patches share.

With Q = (Sigma + sigma^2 I)^-1, a patch's r^T C^-1 r is the least r^T Q r over its missing values, and the
patch x so completed gives the estimate x - sigma^2 Q (x - mu). Conjugate gradients find it. Their residual
also tells how low a Gaussian's energy can get, so only the few that may still win are followed to the end.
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

# The preconditioner is (Q + this share of Q's mean diagonal)^-1, as known values pin the widest modes down.
_DAMPING = 0.12
# An energy falls by less than this times the preconditioned residual's square. That is observed, not proven.
_REACH = 3.0
# The factor grows by this with each step, since what is left lies in the modes that converge slowly.
_REACH_PER_STEP = 1.5
# Where less than this share of a patch is known, that bound holds less well and is widened.
_SPARSE = 0.25
# A patch is complete when that square is below so many roundings: 1e-5 in float32.
_SETTLED = 84
# The steps that every Gaussian gets before the most promising one sets the bar.
_FIRST_STEPS = 2
_CHUNKS = 128, 16384


class _Gaussian(NamedTuple):
    mean: Float[Array, "*K 1 N"]
    precision: Float[Array, "*K N N"]
    """Q."""
    preconditioner: Float[Array, "*K N N"]
    pulls: Float[Array, "*K 2 N"]
    """Q 1 and Q mu. They are solved for, as a product with Q would lose them to rounding."""

    def gradient(self, patches: Float[Array, "*K S N"]) -> Float[Array, "*K S N"]:
        """Q (x - mu)."""
        level, (flat, pull) = patches[..., :1], jnp.split(self.pulls, 2, axis=-2)
        return matmul(patches - level, self.precision) + level * flat - pull


class _Best(NamedTuple):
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
    """Each patch's estimate, its Gaussian and its energy, under a rule that does not read log |C|.

    Better `guesses` of the missing values only save time.
    """
    gaussians = _prepared(mixture, sigma)
    penalty = penalties(mixture, jnp.zeros_like(mixture.weights), rule)
    free = missing.astype(guesses.dtype)
    energies, found, labels = _search(*lax.stop_gradient((gaussians, penalty, guesses)), free)
    completed = jnp.where(missing, found, guesses)

    def estimate(estimates: Float[Array, "P N"], blocks: Blocks) -> Float[Array, "P N"]:
        gaussian = jax.tree.map(lambda field: field[blocks.labels], gaussians)
        patches = _estimate(gaussian, completed[blocks.members], free[blocks.members], sigma)
        return estimates.at[jnp.where(blocks.filled, blocks.members, len(labels))].set(patches, mode="drop")

    estimates = fold_blocks(estimate, jnp.zeros_like(guesses), sort_into_blocks(labels, len(penalty)))
    return estimates, labels, energies


def _prepared(mixture: Mixture, sigma: Float[ArrayLike, ""]) -> _Gaussian:
    def pulls(mean: Float[Array, " N"], covariance: Float[Array, "N N"]) -> Float[Array, "2 N"]:
        factor = observation_factor(covariance, sigma)
        return cho_solve((factor, True), jnp.stack([jnp.ones_like(mean), mean], axis=1)).T

    means, covariances, _ = mixture
    unit = jnp.eye(means.shape[1], dtype=means.dtype)[None]
    precisions = inverses(covariances + sigma**2 * unit)
    damping = _DAMPING * jnp.diagonal(precisions, axis1=1, axis2=2).mean(axis=1)[:, None, None]
    preconditioners = inverses(lax.stop_gradient(precisions + damping * unit))
    return _Gaussian(means[:, None], precisions, preconditioners, map_each(pulls, means, covariances))


def _descend(
    gaussian: _Gaussian,
    free: Float[Array, "*S N"],
    residual: Float[Array, "*S N"],
    lead: Float[Array, "*S 1"],
    steps: Float[ArrayLike, ""],
) -> tuple[Float[Array, "*S N"], Float[Array, "*S 1"], Float[Array, "*S 1"]]:
    """A change to the `free` values against `residual`; the energy's fall; and how far it may yet fall.

    It stops early once every patch is complete or cannot fall by its `lead`.
    """
    size, settled = free.shape[-1], _SETTLED * float(jnp.finfo(free.dtype).eps)
    doubt = jnp.maximum(_SPARSE * size / jnp.maximum(size - row_sums(free), 0.5), 1) ** 2

    def reach(count: Array, square: Array) -> Array:
        return jnp.where(doubt * square > settled, (_REACH + _REACH_PER_STEP * count) * doubt * square, 0)

    def is_open(state: tuple[Array, ...]) -> Array:
        count, square, fall = state[:3]
        return (count < steps) & (reach(count, square) > jnp.maximum(lead - fall, 0)).any()

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, square, fall, change, residual, direction = state
        pushed, active = free * matmul(direction, gaussian.precision), square > 1e-7 * settled
        rate = jnp.where(active, square / row_sums(direction * pushed), 0)
        residual = residual - rate * pushed
        towards = free * matmul(residual, gaussian.preconditioner)
        left = row_sums(residual * towards)
        turned = towards + jnp.where(active, left / square, 0) * direction
        return count + 1, left, fall + rate * square, change + rate * direction, residual, turned

    first, zero = free * matmul(residual, gaussian.preconditioner), jnp.zeros((), free.dtype)
    progress = zero, row_sums(residual * first), jnp.zeros_like(lead)
    start: tuple[Array, ...] = *progress, jnp.zeros_like(free), residual, first
    count, square, fall, change = lax.while_loop(is_open, step, start)[:4]
    return change, fall, reach(count, square)


def _search(
    gaussians: _Gaussian, penalty: Float[Array, " K"], guesses: Float[Array, "P N"], free: Float[Array, "P N"]
) -> _Best:
    """Branch and bound: a few steps for every Gaussian, then all for the leader, then all for its rivals."""
    total, size = guesses.shape

    def attempt(
        state: tuple[_Best, Array], members: Int[Array, " S"], label: Array, steps: Array
    ) -> tuple[_Best, Array]:
        best, lowest = state
        gaussian, rows = jax.tree.map(lambda field: field[label], gaussians), jnp.minimum(members, total - 1)
        patches, own = best.patches[rows], free[rows]
        gradient = gaussian.gradient(patches)
        energy = row_sums((patches - gaussian.mean) * gradient) + penalty[label]
        lead = jnp.where(members < total, energy[:, 0] - best.energies[rows], jnp.inf)[:, None]
        change, fall, reach = _descend(gaussian, own, -own * gradient, lead, steps)
        winners = jnp.where((fall > lead)[:, 0], members, total)
        found = _Best((energy - fall)[:, 0], patches + change, jnp.full_like(members, label))
        bounds = jnp.where(reach > 0, jnp.maximum(energy - fall - reach, penalty[label]), jnp.inf)
        best = jax.tree.map(lambda old, new: old.at[winners].set(new, mode="drop"), best, found)
        return best, lowest.at[members].set(bounds[:, 0], mode="drop")

    def sweep(state: tuple[_Best, Array], stage: tuple[Array, Array]) -> tuple[tuple[_Best, Array], None]:
        (best, lowest), (leaders_only, steps) = state, stage
        leaders = select(lowest.T)

        def visit(best: _Best, entry: tuple[Array, ...]) -> tuple[_Best, Array]:
            label, lowest, place = entry
            hopeful = (lowest < best.energies) & (~leaders_only | (leaders == place))
            return fold_selected(
                lambda state, members: attempt(state, members, label, steps),
                (best, lowest),
                hopeful,
                *_CHUNKS,
            )

        return lax.scan(visit, best, (order, lowest, jnp.arange(len(order)))), None

    # No energy is below its penalty, so smooth patches never meet the wide Gaussians, which come last.
    order = jnp.argsort(penalty)
    nothing = _Best(jnp.full(total, jnp.inf, guesses.dtype), guesses, jnp.zeros(total, int))
    stages = jnp.array([False, True, False]), jnp.array([_FIRST_STEPS, 2 * size, 2 * size], guesses.dtype)
    return lax.scan(sweep, (nothing, jnp.tile(penalty[order, None], (1, total))), stages)[0][0]


def _estimate(
    gaussian: _Gaussian,
    patches: Float[Array, "B S N"],
    free: Float[Array, "B S N"],
    sigma: Float[ArrayLike, ""],
) -> Float[Array, "B S N"]:
    """From completed patches. The shift is zero: it carries the derivative of their completion."""
    fixed = lax.stop_gradient(gaussian)

    def solve(_: object, target: Array) -> Array:
        length = 1e-2 * jnp.sqrt(row_sums(target * matmul(target, fixed.preconditioner))) + 1e-30
        return length * _descend(fixed, free, free * target / length, 0 * length, 2.0 * free.shape[-1])[0]

    gradient = gaussian.gradient(patches)
    shift = lax.custom_linear_solve(
        lambda change: free * matmul(free * change, fixed.precision),
        free * (lax.stop_gradient(gradient) - gradient),
        solve,
        symmetric=True,
    )
    return patches + shift - sigma**2 * (1 - free) * (gradient + matmul(shift, fixed.precision))
