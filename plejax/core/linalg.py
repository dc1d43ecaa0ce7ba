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
"""NumPy's or JAX's."""


def matmul(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """`a @ b` in full precision; accelerators would round float32 factors to bfloat16 or TF32."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def row_sums(rows: Float[Array, "*batch N"]) -> Float[Array, "*batch 1"]:
    """As a product, which on a CPU is three times faster than a sum."""
    return matmul(rows, jnp.ones((rows.shape[-1], 1), rows.dtype))


def cholesky(matrix: Float[Array, "M M"]) -> Float[Array, "M M"]:
    """The lower factor, or NaN if the matrix is not positive definite.

    The diagonal is raised by a few roundings, so that a matrix which is only singular to working
    precision factors at any scale.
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
    """Of positive definite matrices."""
    white = map_each(lambda matrix: whitener(cholesky(matrix)), matrices)
    return matmul(white.mT, white)


@inverses.defjvp
def _inverses_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Two products, which cost far less than differentiating the factorisation."""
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
    """Steps from zero towards the x with `apply(x) = target`, until the residual has fallen 10,000 times.

    JAX's own solver is differentiated as if it had converged, which a few steps have not. `limit` is a
    further bound on the steps, which may be traced. `precondition` is a rough inverse of `apply`.
    """
    xp, limit = namespace(target), iterations if limit is None else limit
    first = precondition(target)
    energy = (target * first).sum()
    enough = 1e-8 * energy + 1e-12

    def step(index: Any, state: tuple[Any, ...]) -> tuple[Any, ...]:
        solution, residual, direction, energy = state
        active, pushed = (energy > enough) & (index < limit), apply(direction)
        rate = xp.where(active, energy / xp.where(active, (direction * pushed).sum(), 1), 0)
        residual = residual - rate * pushed
        towards = precondition(residual)
        left = (residual * towards).sum()
        turn = xp.where(active, left / xp.where(active, energy, 1), 0)
        return solution + rate * direction, residual, towards + turn * direction, left

    state = xp.zeros_like(target), target, first, energy
    if xp is jnp:
        return lax.fori_loop(0, iterations, step, state)[0]
    for index in range(min(iterations, limit)):
        state = step(index, state) if state[3] > enough else state
    return state[0]
