"""Products and factorisations that behave the same on every device."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from plejax.core.loops import map_each

AnyArray: TypeAlias = Any
"""A NumPy or JAX array."""


def matmul(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """`a @ b` in full precision; accelerators would round float32 factors to bfloat16 or TF32."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def row_sums(rows: Float[Array, "*batch N"]) -> Float[Array, "*batch 1"]:
    """The sum of each row, computed as a matrix product, which on a CPU is three times faster than `sum`."""
    return matmul(rows, jnp.ones((rows.shape[-1], 1), rows.dtype))


def cholesky(matrix: Float[Array, "M M"]) -> Float[Array, "M M"]:
    """The lower Cholesky factor, or NaN if the matrix is not positive definite.

    The diagonal is raised by a few relative rounding errors, so that a matrix which is singular only to
    working precision can be factored at any scale.
    """
    jitter = 8 * jnp.finfo(matrix.dtype).eps * jnp.eye(len(matrix), dtype=matrix.dtype)
    return lax.linalg.cholesky(matrix + jitter * matrix, symmetrize_input=False)


def log_det(factor: Float[Array, "M M"]) -> Float[Array, ""]:
    """The log-determinant of the matrix with this Cholesky factor."""
    return 2 * jnp.log(jnp.diagonal(factor)).sum()


def whitener(factor: Float[Array, "M M"]) -> Float[Array, "M M"]:
    """The inverse of a lower triangular factor."""
    return solve_triangular(factor, jnp.eye(len(factor), dtype=factor.dtype), lower=True)


@jax.custom_jvp
def inverses(matrices: Float[Array, "B M M"]) -> Float[Array, "B M M"]:
    """The inverse of each of a stack of positive definite matrices."""
    inverse_factors = map_each(lambda matrix: whitener(cholesky(matrix)), matrices)
    return matmul(inverse_factors.mT, inverse_factors)


@inverses.defjvp
def _inverses_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """d(A^-1) = -A^-1 dA A^-1, which costs far less than differentiating the factorisation."""
    inverse = inverses(*primals)
    return inverse, -matmul(matmul(inverse, tangents[0]), inverse)


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any of these is JAX's, else NumPy.

    Code written against it can be traced, and also runs on the host at any shape with nothing to compile.
    """
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def conjugate_gradients(
    apply: Callable[[Any], Any],
    target: Float[AnyArray, "*shape"],
    iterations: int,
    limit: Any = None,
    precondition: Callable[[Any], Any] = lambda x: x,
) -> Float[AnyArray, "*shape"]:
    """Solve `apply(x) = target` from x = 0, stopping early once the residual's norm has fallen by 10^4.

    JAX's own solver is differentiated as if it had converged, which is wrong after only a few steps, so this
    one is differentiated through its steps. `iterations` must be static; `limit` is a second bound on the
    steps, which may be traced. `precondition` is a rough inverse of `apply`.
    """
    xp, limit = namespace(target), iterations if limit is None else limit
    first_direction = precondition(target)
    # The squared norm of the residual, in the preconditioner's metric.
    norm2 = (target * first_direction).sum()
    tolerance = 1e-8 * norm2 + 1e-12

    def step(solution: Any, residual: Any, direction: Any, norm2: Any) -> tuple[Any, ...]:
        # Under `vmap` a step is computed even where it is skipped, and must not divide by zero there.
        active, applied = norm2 > tolerance, apply(direction)
        alpha = norm2 / xp.where(active, (direction * applied).sum(), 1)
        residual = residual - alpha * applied
        preconditioned = precondition(residual)
        next_norm2 = (residual * preconditioned).sum()
        beta = next_norm2 / xp.where(active, norm2, 1)
        return solution + alpha * direction, residual, preconditioned + beta * direction, next_norm2

    def step_if_needed(index: Any, state: tuple[Any, ...]) -> tuple[Any, ...]:
        return lax.cond((state[3] > tolerance) & (index < limit), step, lambda *state: state, *state)

    state = xp.zeros_like(target), target, first_direction, norm2
    if xp is jnp:
        return lax.fori_loop(0, iterations, step_if_needed, state)[0]
    for _ in range(min(iterations, limit)):
        state = step(*state) if state[3] > tolerance else state
    return state[0]
