"""What the iterative solvers share: their form as `init` and `step`, and what a step reports."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from plejax.core.operators import Operator


class Info(NamedTuple):
    """What one step reports. `trace` stacks these along a first axis."""

    energy: Float[Array, "*T"]
    """For `map_em` and `hierarchical_em`, the mean over patches of the energy that the E-step minimised:
    r^T C^-1 r plus the rule's penalty, under the selected Gaussian and before the M-step. Here r = y - U mu
    and C = U Sigma U^T + sigma^2 I. Under the paper's rule it equals
    |U f - y|^2 / sigma^2 + (f - mu)^T Sigma^-1 (f - mu) + log |Sigma| at the patch's estimate f.
    `hierarchical_em` reports that of its second layer. With `centred`, y has lost its mean and Sigma includes
    the variance of that mean. With the paper's settings and `epsilon=0`, the energy never increases.

    For `split`, `refine` and `plug_and_play`, |U z - y|^2 / sigma^2 + coupling |z - x|^2 / s^2, divided by
    the number of values in the image. Here x and z are the round's last outputs of the denoiser and of the
    data step, and s is that data step's noise level, which is the next round's. If sigma is 0 the first term
    is left out. This is the energy of half-quadratic splitting without the prior's term, which a denoiser
    does not state, so it need not fall."""
    misfit: Float[Array, "*T"]
    """The root mean square of U f - y over the values that U observes, to be compared with sigma. Here f is
    the step's image; for `refine`, before its blend with the start."""
    changed: Float[Array, "*T"]
    """The share of patches whose Gaussian differs from the step before, and 1 in the first step. The patches
    of `split` move every round, so there it is the share of pixels whose `Solution.labels` differs. It is NaN
    for `refine`, whose groups are new in every round, and for `plug_and_play`: neither has labels."""


class Steps(NamedTuple):
    """A solver that is bound to one problem. Its states are NamedTuples of arrays."""

    init: Callable[[], Any]
    """The state before the first step."""
    step: Callable[[Any], tuple[Any, Info]]
    """From a state to the next one and its `Info`."""
    result: Callable[[Any], Any]
    """What the solver returns if it stops at a state."""
    iterations: int
    """How many steps the solver takes."""


def run(steps: Steps) -> Any:
    """Run all the steps and return the result. Their `Info` is unused, so XLA does not compute it."""
    state, _ = lax.scan(lambda state, _: (steps.step(state)[0], None), steps.init(), length=steps.iterations)
    return steps.result(state)


def _is_observed(operator: Operator, image: Float[Array, "*S C"]) -> Bool[Array, "..."]:
    """True for the values of y that depend on the image, and false for those that a mask drops.

    The dropped values are the zero rows of U, and only those map a random positive image to exactly zero.
    """
    return operator(jax.random.uniform(jax.random.key(0), image.shape, image.dtype, 1, 2)) != 0


def residual(
    observed: Float[Array, "..."], operator: Operator, image: Float[Array, "*S C"]
) -> Float[Array, "..."]:
    """U f - y, and zero where nothing is observed, whatever y holds there."""
    return jnp.where(_is_observed(operator, image), operator(image) - observed, 0)


def misfit(
    observed: Float[Array, "..."], operator: Operator, image: Float[Array, "*S C"]
) -> Float[Array, ""]:
    """The root mean square of U f - y over the observed values."""
    count = _is_observed(operator, image).sum(dtype=image.dtype)
    return jnp.sqrt((residual(observed, operator, image) ** 2).sum() / jnp.maximum(count, 1))


def share_changed(
    before: Int[Array, "*P"], after: Int[Array, "*P"], iteration: Int[Array, ""]
) -> Float[Array, ""]:
    """The share of labels that differ. In iteration 0 all are new."""
    return ((before != after) | (iteration == 0)).mean(dtype=float)
