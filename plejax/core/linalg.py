"""Products and factorisations that behave the same on every device."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float


def matmul(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """`a @ b` in full precision; accelerators would round float32 factors to bfloat16 or TF32."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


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


def map_matrices(function: Callable[..., Any], *stacks: Any) -> Any:
    """`vmap` for functions that factor a matrix.

    On a CPU it is a loop. Batched LAPACK calls wait for XLA's thread pool from inside it, so as many
    of them as there are cores deadlock; tiles run on that many threads.
    """
    return lax.platform_dependent(
        *stacks,
        cpu=lambda *arrays: lax.map(lambda entry: function(*entry), arrays),
        default=jax.vmap(function),
    )
