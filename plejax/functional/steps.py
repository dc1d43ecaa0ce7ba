"""Running one `Step` on a tile whose noise is white."""

import dataclasses
import functools
from typing import Any, NamedTuple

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

# The correlation between channels is measured only if there are at least this many pairs of known gradients.
_MIN_PAIRS = 500


class Restored(NamedTuple):
    """A tile's result; a numerical failure leaves NaN in it."""

    image: Float[Array, "*S C"]
    mixture: Mixture
    labels: Int[Array, "*S"]


class Equation(NamedTuple):
    """The problem y = U f + white noise of level `sigma`, with what sets a recipe's noise levels for it."""

    observed: Float[ArrayLike, "..."]
    operator: Operator
    sigma: Scalar
    difficulty: Scalar
    """How hard the problem is, as `Stage` defines it."""
    added_noise: Scalar
    """Added in quadrature to the noise levels of each stage."""
    least: Float[ArrayLike, " C"] | None = None
    """A lower bound on each channel of f, if there is one."""
    any_noise: bool | None = None
    """Set if the recipe has to serve every level of noise, which then decides what the prior learns from."""

    def settings(self, stage: Stage[Loop]) -> Loop:
        """The stage's settings for this equation."""
        settings = dataclasses.replace(stage.at(self.difficulty, self.added_noise), least=self.least)
        if self.any_noise is None:
            return settings
        # What the data step adds to the denoised image is detail if the data are exact, and noise if they are
        # not. A prior that learned that noise would keep it.
        detail: Any = 1 - self.added_noise**2 / (settings.first_noise * settings.last_noise)
        return dataclasses.replace(
            settings, learn_from=detail * settings.learn_from, select_from=detail * settings.select_from
        )


def run(step: Step, data: Observation, equation: Equation) -> Restored:
    """Solve `equation` by the step's solver and then its refinements, starting from `data.values`.

    Each stage is compiled separately, so that different recipes share most of their programs.
    """
    mixture, degradation = step.initial, data.degradation
    if not step.given and data.values.shape[-1] > 1:
        mixture = _in_tile_colours(mixture, data.values, data.known, equation.sigma, degradation.factor[-2:])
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
    """Run a denoising recipe."""
    return run(step, data, denoising_equation(data))


def denoising_equation(data: Observation) -> Equation:
    """The equation for denoising a tile: U is its mask, and the difficulty is its sigma."""
    sigma = data.degradation.sigma
    return Equation(data.values, Mask(data.known), sigma, sigma, 0.0)


def fill(step: Step, data: Observation) -> Restored:
    """Fill missing pixels with a recipe that is tuned for masks without noise.

    The noise's sigma is added to the recipe's noise levels, and known pixels are blended back in afterwards.
    """
    sigma = data.degradation.sigma
    difficulty = -jnp.log(jnp.maximum(data.density, presets.MIN_DENSITY))
    equation = Equation(data.values, Mask(data.known), sigma, difficulty, sigma)
    restored = run(step, data, equation)
    return restored._replace(image=_blend_with_known(restored.image, data.values, data.known, sigma))


@jax.jit
def _blend_with_known(image: Array, values: Array, known: Array, sigma: Scalar) -> Float[Array, "*S C"]:
    """Move the estimate towards the known values: all the way without noise, and less as sigma grows."""
    return image + jnp.where(known, values - image, 0) / (1 + (sigma / presets.FILL_ERROR) ** 2)


@program
def _split(stage: Stage[Splitting], mixture: Mixture, equation: Equation, start: Array) -> Restored:
    """Run `split` as a compiled stage."""
    observed, operator, sigma = equation[:3]
    return Restored(*split(observed, operator, mixture, sigma, start, equation.settings(stage))[:3])


@program
def _map_em(settings: MapEM, mixture: Mixture, observed: Array, mask: Mask, sigma: Scalar) -> Restored:
    """Run `map_em` as a compiled stage, with `presets.EXACT_SIGMA` added to sigma in quadrature."""
    return Restored(
        *map_em(observed, mask, mixture, jnp.sqrt(sigma**2 + presets.EXACT_SIGMA**2), settings)[:3]
    )


@program
def refined(stage: Stage[Refinement], equation: Equation, start: Array) -> Float[Array, "*S C"]:
    """Run one stage of `refine`, which filters groups of similar patches."""
    return refine(*equation[:3], start, equation.settings(stage))


def in_colour(gray: Mixture, channels: int, chroma: Scalar = 1.0) -> Mixture:
    """Extend a gray mixture to this many channels, which are independent if `chroma` is 1 and equal if 0."""
    return mixture_from_covariances(gray.covariances, channels, chroma)._replace(weights=gray.weights)


@functools.partial(jax.jit, static_argnums=4)
def _in_tile_colours(
    gray: Mixture,
    values: Float[Array, "*S C"],
    known: Bool[Array, "*S C"],
    sigma: Scalar,
    lags: tuple[int, int],
) -> Mixture:
    """Extend a gray mixture to the tile's channels, with the correlation that their gradients have.

    That correlation is high in photographs, and can be low between stains. Gradients are differences between
    known pixels `lags` apart, and the noise's part of their energy is subtracted.
    """
    count, (down, across) = values.shape[-1], lags
    neighbours = (
        (jnp.s_[..., down:, :, :], jnp.s_[..., :-down, :, :]),
        (jnp.s_[..., across:, :], jnp.s_[..., :-across, :]),
    )
    both_known = jnp.concatenate([(known[a] & known[b]).reshape(-1, count) for a, b in neighbours]).astype(
        float
    )
    gradients = both_known * jnp.concatenate(
        [(values[a] - values[b]).reshape(-1, count) for a, b in neighbours]
    )
    pairs, energy, cross_energy = (
        (matmul(a.T, b) * (1 - jnp.eye(count))).sum()
        for a, b in ((both_known, both_known), (gradients**2, both_known), (gradients, gradients))
    )
    energy = energy - 2 * sigma**2 * pairs
    measured = (pairs >= _MIN_PAIRS) & (energy > 0)
    chroma = jnp.clip(1 - cross_energy / jnp.where(measured, energy, 1), presets.MIN_CHROMA, 1)
    return in_colour(gray, count, jnp.where(measured, chroma, presets.USUAL_CHROMA))
