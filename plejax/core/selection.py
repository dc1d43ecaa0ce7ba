"""Model selection: which Gaussian explains each observed patch best.

With r = y - U mu, a Gaussian's energy is r^T C^-1 r plus a penalty. A selection rule is the function that
gives the penalties, from the mixture and from log |C| of each Gaussian.
"""

from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float, Int

from plejax.core.linalg import cholesky, log_det, matmul
from plejax.core.loops import map_each, scan_chunks
from plejax.core.mixture import Mixture
from plejax.core.wiener import WienerFilter

Penalty = Callable[[Mixture, Float[Array, " K"]], Float[Array, " K"]]
Rule = Penalty | Literal["paper", "marginal"]

# The number of patches scored by one matrix product on a CPU, few enough for their terms to fit the cache.
_CPU_CHUNK = 128
# The number of patches scored by one matrix product on an accelerator, where each costs a kernel launch.
_ACCELERATOR_CHUNK = 16384
# The number of Gaussians is padded to a multiple of this, because a matrix product runs a quarter faster when
# its columns fill whole vector registers.
_LANES = 16


def _covariance_log_det(covariance: Float[Array, "N N"]) -> Float[Array, ""]:
    """log |Sigma|, computed so that a large variance of the patch's mean does not spoil its precision.

    Rounding errors from that variance would decide between Gaussians that should tie. So most of it, c 1 1^T,
    is subtracted before factoring, and put back by the matrix determinant lemma.
    """
    ones = jnp.ones(len(covariance), covariance.dtype)
    mean_variance = lax.stop_gradient(0.99 / cho_solve((cholesky(covariance), True), ones).sum())
    factor = cholesky(covariance - mean_variance)
    return log_det(factor) + jnp.log1p(mean_variance * cho_solve((factor, True), ones).sum())


def _paper_penalty(mixture: Mixture, log_dets: Float[Array, " K"]) -> Float[Array, " K"]:
    return map_each(_covariance_log_det, mixture.covariances)


def _marginal_penalty(mixture: Mixture, log_dets: Float[Array, " K"]) -> Float[Array, " K"]:
    return log_dets - 2 * jnp.log(mixture.weights)


_NAMED_RULES: dict[str, Penalty] = {"paper": _paper_penalty, "marginal": _marginal_penalty}


def _as_function(rule: Rule) -> Penalty:
    if callable(rule):
        return rule
    if rule not in _NAMED_RULES:
        raise ValueError(f"rule must be 'paper' or 'marginal', or a function, not {rule!r}")
    return _NAMED_RULES[rule]


def penalties(mixture: Mixture, log_dets: Float[Array, "*batch K"], rule: Rule) -> Float[Array, "*batch K"]:
    """The part of each energy that does not depend on the observed values.

    Under every rule, a Gaussian of weight 0 has an infinite penalty.

    Args:
        mixture: The K Gaussians.
        log_dets: log |C| of each. The solvers give it up to a constant that all K share.
        rule: A JAX function `(mixture, log_dets) -> penalties` from K numbers to K numbers, or the name
            of one. "paper" is log |Sigma|, which makes the energy the paper's at its minimiser, divided
            by sigma^2. "marginal" is log |C| - 2 log weight, which makes it -2 log p(y, k) up to a constant.

    Examples:
        >>> import jax.numpy as jnp
        >>> from plejax import core
        >>> mixture = core.mixture_from_covariances(jnp.array([[[1.0]], [[9.0]]]))
        >>> [round(value, 2) for value in core.penalties(mixture, jnp.zeros(2), "marginal").tolist()]
        [1.39, 1.39]
    """
    if log_dets.ndim > 1:
        return jax.vmap(lambda row: penalties(mixture, row, rule))(log_dets)
    penalty = _as_function(rule)(mixture, log_dets)
    if jnp.shape(penalty) != log_dets.shape:
        raise ValueError(
            f"a rule must return one penalty for each of {len(log_dets)} Gaussians, "
            f"not shape {jnp.shape(penalty)}"
        )
    return jnp.where(mixture.weights > 0, penalty, jnp.inf)


def reads_log_dets(rule: Rule, mixture: Mixture) -> bool:
    """Whether the rule uses log |C|. If it does not, patches with different masks share their penalties."""
    program = jax.make_jaxpr(_as_function(rule))(mixture, mixture.weights).jaxpr
    used = [*program.outvars, *(operand for equation in program.eqns for operand in equation.invars)]
    return any(variable is program.invars[-1] for variable in used)


def energies(
    filters: WienerFilter, penalty: Float[Array, " K"], observations: Float[Array, "P M"]
) -> Float[Array, "P K"]:
    """Every Gaussian's energy for every observation: r^T C^-1 r + penalty, where r = y - U mu.

    A quadratic form is linear in the products y[i] y[j], so all K forms are one matrix product with
    them. Taking each pair once, as y[i] y[(i + lag) % M], halves the work of whitening by each Gaussian.

    Examples:
        >>> import jax.numpy as jnp
        >>> from plejax import core
        >>> mixture = core.mixture_from_covariances(jnp.array([[[1.0]], [[9.0]]]))
        >>> filters = core.wiener_filters(mixture, None, 1.0)
        >>> [round(value) for value in core.energies(filters, jnp.zeros(2), jnp.array([[10.0]]))[0].tolist()]
        [50, 10]
    """
    total, size = observations.shape
    lags, index = np.arange(size // 2 + 1)[:, None], np.arange(size)[None, :]
    multiplicity = np.where((lags == 0) | (2 * lags == size), 1, 2)[None].astype(observations.dtype)
    quadratic = filters.precision[:, index + 0 * lags, (index + lags) % size] * multiplicity
    precision_mean = matmul(filters.precision, filters.observed_mean[..., None])[..., 0]
    coefficients = jnp.concatenate([quadratic.reshape(len(penalty), -1), -2 * precision_mean], axis=1).T
    coefficients = jnp.pad(coefficients, ((0, 0), (0, -len(penalty) % _LANES)))
    constants = penalty + (precision_mean * filters.observed_mean).sum(axis=1)

    def score(_: None, chunk: Float[Array, "S M"]) -> tuple[None, Float[Array, "S K"]]:
        doubled = jnp.concatenate([chunk, chunk], axis=1)
        products = [
            lax.mul(chunk, lax.slice_in_dim(doubled, lag, lag + size, axis=1)) for lag in range(len(lags))
        ]
        return None, matmul(jnp.concatenate([*products, chunk], axis=1), coefficients)

    padded = jnp.pad(observations, ((0, -total % _CPU_CHUNK), (0, 0)))
    scores = scan_chunks(score, None, padded, _CPU_CHUNK, _ACCELERATOR_CHUNK)[1]
    return scores[:total, : len(penalty)] + constants[None]


def select(energy: Float[Array, "*batch K"]) -> Int[Array, "*batch"]:
    """The first Gaussian of least energy: k_i in the paper's equation (7).

    Examples:
        >>> import jax.numpy as jnp
        >>> from plejax import core
        >>> core.select(jnp.array([[50.0, 10.0], [1.0, 2.0]])).tolist()
        [1, 0]
    """
    # Two float reductions run three times faster than `argmin` on a CPU.
    count = energy.shape[-1]
    index = lax.broadcasted_iota(energy.dtype, energy.shape, energy.ndim - 1)
    return jnp.where(energy == energy.min(axis=-1, keepdims=True), index, count - 1).min(axis=-1).astype(int)
