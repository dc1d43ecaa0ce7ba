"""Running one step on data whose noise is white."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from plejax.core import Mask, Mixture, Operator, mixture_from_covariances
from plejax.core.linalg import matmul
from plejax.functional import presets
from plejax.functional.method import Step
from plejax.functional.observation import Observation
from plejax.functional.programs import program
from plejax.functional.recipes import Loop, Stage
from plejax.solvers import MapEM, Refinement, Splitting, map_em, refine, split

Scalar = Float[ArrayLike, ""]

# With fewer pairs of values than this, the channels' correlation is not measured.
_LEAST_PAIRS = 500


class Restored(NamedTuple):
    """A tile's result; a numerical failure leaves NaN in it."""

    image: Float[Array, "*S C"]
    mixture: Mixture
    labels: Int[Array, "*S"]


class Equation(NamedTuple):
    """y = U f + white noise, and the arguments of `Stage.at`, which set a recipe's noise levels."""

    observed: Float[ArrayLike, "..."]
    operator: Operator
    sigma: Scalar
    difficulty: Scalar
    raised: Scalar
    least: Float[ArrayLike, " C"] | None = None

    def settings(self, stage: Stage[Loop]) -> Loop:
        """The stage's settings for this equation."""
        return dataclasses.replace(stage.at(self.difficulty, self.raised), least=self.least)


def run(step: Step, data: Observation, equation: Equation) -> Restored:
    """Start from the data's values. Each stage is compiled apart, so that recipes share most of them."""
    mixture, degradation = step.initial, data.degradation
    if not step.given and data.values.shape[-1] > 1:
        mixture = _coloured(mixture, data.values, data.known, equation.sigma, degradation.factor[-2:])
    if isinstance(step.solver, Stage):
        restored = _split(step.solver, mixture, equation, data.values)
    else:
        assert degradation.pattern is not None
        mask = Mask(data.known, degradation.pattern.shape[:-1])
        restored = _map_em(step.solver, mixture, data.values, mask, equation.sigma)
    for stage in step.refinements:
        restored = restored._replace(image=refined(stage, equation, restored.image))
    return restored


def denoise(step: Step, data: Observation) -> Restored:
    """Run a recipe for noise."""
    return run(step, data, noisy(data))


def noisy(data: Observation) -> Equation:
    """The equation of a recipe for noise."""
    sigma = data.degradation.sigma
    return Equation(data.values, Mask(data.known), sigma, sigma, 0.0)


def fill(step: Step, data: Observation) -> Restored:
    """Run a recipe made for noiseless masks, and trust the known pixels as far as sigma allows."""
    sigma = data.degradation.sigma
    difficulty = -jnp.log(jnp.maximum(data.density, presets.LEAST_DENSITY))
    equation = Equation(data.values, Mask(data.known), sigma, difficulty, sigma)
    restored = run(step, data, equation)
    return restored._replace(image=_trusting(restored.image, data.values, data.known, sigma))


@jax.jit
def _trusting(image: Array, values: Array, known: Array, sigma: Scalar) -> Float[Array, "*S C"]:
    return image + jnp.where(known, values - image, 0) / (1 + (sigma / presets.FILL_ERROR) ** 2)


@program
def _split(stage: Stage[Splitting], mixture: Mixture, equation: Equation, start: Array) -> Restored:
    observed, operator, sigma = equation[:3]
    return Restored(*split(observed, operator, mixture, sigma, start, equation.settings(stage))[:3])


@program
def _map_em(settings: MapEM, mixture: Mixture, observed: Array, mask: Mask, sigma: Scalar) -> Restored:
    return Restored(
        *map_em(observed, mask, mixture, jnp.sqrt(sigma**2 + presets.EXACT_SIGMA**2), settings)[:3]
    )


@program
def refined(stage: Stage[Refinement], equation: Equation, start: Array) -> Float[Array, "*S C"]:
    """One stage of groups."""
    return refine(*equation[:3], start, equation.settings(stage))


def in_colour(gray: Mixture, channels: int, chroma: Scalar = 1.0) -> Mixture:
    """A synthetic mixture for this many channels."""
    return mixture_from_covariances(gray.covariances, channels, chroma)._replace(weights=gray.weights)


@functools.partial(jax.jit, static_argnums=4)
def _coloured(
    gray: Mixture,
    values: Float[Array, "*S C"],
    known: Bool[Array, "*S C"],
    sigma: Scalar,
    lags: tuple[int, int],
) -> Mixture:
    """Let the channels differ as much as their fine detail does: little in photographs, freely in stains."""
    count, (down, across) = values.shape[-1], lags
    neighbours = (
        (jnp.s_[..., down:, :, :], jnp.s_[..., :-down, :, :]),
        (jnp.s_[..., across:, :], jnp.s_[..., :-across, :]),
    )
    seen = jnp.concatenate([(known[a] & known[b]).reshape(-1, count) for a, b in neighbours]).astype(float)
    steps = seen * jnp.concatenate([(values[a] - values[b]).reshape(-1, count) for a, b in neighbours])
    pairs, energy, shared = (
        (matmul(a.T, b) * (1 - jnp.eye(count))).sum()
        for a, b in ((seen, seen), (steps**2, seen), (steps, steps))
    )
    energy = energy - 2 * sigma**2 * pairs
    measured = (pairs >= _LEAST_PAIRS) & (energy > 0)
    chroma = jnp.clip(1 - shared / jnp.where(measured, energy, 1), presets.LEAST_CHROMA, 1)
    return in_colour(gray, count, jnp.where(measured, chroma, presets.USUAL_CHROMA))
