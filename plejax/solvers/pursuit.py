"""Sparse coding of many observations over one dictionary: l1 minimisation and matching pursuit."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Float

from plejax.core.linalg import matmul


class ProximalState(NamedTuple):
    """The state of `proximal_gradient`."""

    solution: Any
    """The last thresholded iterate, which is exactly sparse."""
    momentum: Float[Array, ""]
    """FISTA's t."""


def proximal_gradient(step: Float[ArrayLike, ""], penalty: Float[ArrayLike, "..."]) -> Any:
    """FISTA (Beck and Teboulle 2009) for a smooth loss plus `sum(penalty * abs(params))`.

    Returns an `optax.GradientTransformation`. Feed it the gradient of the smooth part. The parameters it
    moves are the look-ahead point; read the answer from `state.solution`. `step` must not exceed one
    over the gradient's Lipschitz constant.

    Examples:
        >>> import jax.numpy as jnp
        >>> from plejax import solvers
        >>> target, params = jnp.array([5.0, 0.5]), jnp.zeros(2)
        >>> optimiser = solvers.proximal_gradient(step=1.0, penalty=1.0)
        >>> updates, state = optimiser.update(params - target, optimiser.init(params), params)
        >>> state.solution.tolist()
        [4.0, 0.0]
    """
    import optax  # Only here, because importing it would slow every start of the command.

    def proximal_step(point: Array, gradient: Array) -> Array:
        moved = point - step * gradient
        threshold = jnp.broadcast_to(step * penalty, moved.shape)
        return moved - jnp.clip(moved, -threshold, threshold)

    def init(params: Any) -> ProximalState:
        return ProximalState(params, jnp.ones(()))

    def update(gradients: Any, state: Any, params: Any = None) -> tuple[Any, ProximalState]:
        if params is None:
            raise ValueError("proximal_gradient needs the parameters: call update(gradients, state, params)")
        solution = jax.tree.map(proximal_step, params, gradients)
        momentum = (1 + jnp.sqrt(1 + 4 * state.momentum**2)) / 2
        extrapolation = (state.momentum - 1) / momentum
        updates = jax.tree.map(
            lambda new, old, point: new + extrapolation * (new - old) - point,
            solution,
            state.solution,
            params,
        )
        return updates, ProximalState(solution, momentum)

    return optax.GradientTransformation(init, update)


@jax.jit
def lasso(
    dictionary: Float[Array, "M D"],
    observations: Float[Array, "P M"],
    penalty: Float[ArrayLike, "..."],
    iterations: int | Array = 1000,
) -> Float[Array, "P D"]:
    """For each y, the a that minimises |D a - y|^2 + sum(penalty * |a|). `penalty` may be per atom.

    Examples:
        >>> import jax.numpy as jnp
        >>> from plejax import solvers
        >>> solvers.lasso(jnp.eye(2), jnp.array([[5.0, 0.5]]), 2.0).round().tolist()
        [[4.0, 0.0]]
    """
    max_eigenvalue = jnp.linalg.eigvalsh(matmul(dictionary, dictionary.T))[-1]
    optimiser = proximal_gradient(0.5 / jnp.maximum(max_eigenvalue, 1e-12), penalty)

    def step(_: Any, carry: tuple[Array, Any]) -> tuple[Array, Any]:
        point, state = carry
        gradient = 2 * matmul(matmul(point, dictionary.T) - observations, dictionary)
        updates, state = optimiser.update(gradient, state, point)
        return point + updates, state

    zero = jnp.zeros((len(observations), dictionary.shape[1]), observations.dtype)
    return lax.fori_loop(0, iterations, step, (zero, optimiser.init(zero)))[1].solution


@functools.partial(jax.jit, static_argnames="max_atoms")
def omp(
    dictionary: Float[Array, "M D"],
    observations: Float[Array, "P M"],
    max_atoms: int,
    threshold: Float[ArrayLike, ""] = 0.0,
) -> Float[Array, "P D"]:
    """Orthogonal matching pursuit of each observation.

    It stops at `max_atoms`, or when no normalised atom's correlation with the residual exceeds `threshold`.

    Examples:
        >>> import jax.numpy as jnp
        >>> from plejax import solvers
        >>> solvers.omp(jnp.eye(2), jnp.array([[5.0, 0.5]]), max_atoms=1).round().tolist()
        [[5.0, 0.0]]
    """
    norms = jnp.linalg.norm(dictionary, axis=0)
    # An atom that the operator all but erases would get a huge coefficient from rounding alone.
    scales = jnp.where(norms > 1e-4 * norms.max(), 1 / jnp.maximum(norms, 1e-30), 0)
    atoms = (dictionary * scales[None]).T

    def pursue(observation: Float[Array, " M"]) -> Float[Array, " D"]:
        def add_atom(carry: tuple[Array, Array], slot: Array) -> tuple[tuple[Array, Array], Any]:
            basis, residual = carry
            correlations = jnp.abs(matmul(atoms, residual))
            index = correlations.argmax()
            overlap = matmul(basis, atoms[index])
            orthogonal = atoms[index] - matmul(overlap, basis)
            length = jnp.linalg.norm(orthogonal)
            active = (correlations[index] > threshold) & (length > 1e-3)
            direction = jnp.where(active, orthogonal / jnp.maximum(length, 1e-3), 0)
            weight = matmul(direction, residual)
            column = (overlap * active).at[slot].set(jnp.where(active, length, 1))
            return (basis.at[slot].set(direction), residual - weight * direction), (index, column, weight)

        # The chosen atoms are kept as a QR factorisation, so adding one costs one Gram-Schmidt step.
        empty = jnp.zeros((max_atoms, len(observation)), observation.dtype)
        _, (chosen, columns, weights) = lax.scan(add_atom, (empty, observation), jnp.arange(max_atoms))
        coefficients = solve_triangular(columns.T, weights, lower=False)
        return jnp.zeros_like(scales).at[chosen].add(coefficients) * scales

    return jax.vmap(pursue)(observations)
