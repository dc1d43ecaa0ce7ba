"""Running one `Step` on a tile whose noise is white."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from plejax.core import Mask, Mixture, Operator, mixture_from_covariances
from plejax.core.linalg import matmul
from plejax.core.operators import static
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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Start:
    """The mixture and the tile that a solver starts from."""

    initial: Mixture
    values: Float[Array, "*S C"]
    known: Bool[Array, "*S C"]
    lags: tuple[int, ...] | None = static(None)
    """If a gray mixture is to be extended to the tile's channels, the distance between known pixels."""

    def mixture(self, sigma: Scalar) -> Mixture:
        if self.lags is None:
            return self.initial
        return in_tile_colours(self.initial, self.values, self.known, sigma, self.lags)


def run(step: Step, data: Observation, equation: Equation) -> Restored:
    """Solve `equation` by the step's solver and then its refinements, starting from `data.values`.

    Each stage is compiled separately, so that different recipes share most of their programs.
    """
    degradation = data.degradation
    is_gray = not step.given and data.values.shape[-1] > 1
    start = _Start(step.initial, data.values, data.known, degradation.factor[-2:] if is_gray else None)
    if isinstance(step.solver, Stage):
        restored = _split(step.solver, start, equation)
    else:
        assert degradation.pattern is not None
        restored = _map_em(
            step.solver, start, Mask(data.known, degradation.pattern.shape[:-1]), equation.sigma
        )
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
def _split(stage: Stage[Splitting], start: _Start, equation: Equation) -> Restored:
    """Run `split` as a compiled stage."""
    observed, operator, sigma = equation[:3]
    return Restored(
        *split(observed, operator, start.mixture(sigma), sigma, start.values, equation.settings(stage))[:3]
    )


@program
def _map_em(settings: MapEM, start: _Start, mask: Mask, sigma: Scalar) -> Restored:
    """Run `map_em` as a compiled stage, with `presets.EXACT_SIGMA` added to sigma in quadrature."""
    return Restored(
        *map_em(
            start.values, mask, start.mixture(sigma), jnp.sqrt(sigma**2 + presets.EXACT_SIGMA**2), settings
        )[:3]
    )


@program
def refined(stage: Stage[Refinement], equation: Equation, start: Array) -> Float[Array, "*S C"]:
    """Run one stage of `refine`, which filters groups of similar patches."""
    return refine(*equation[:3], start, equation.settings(stage))


def in_colour(gray: Mixture, channels: int, chroma: Scalar = 1.0) -> Mixture:
    """Extend a gray mixture to this many channels, which are independent if `chroma` is 1 and equal if 0."""
    return mixture_from_covariances(gray.covariances, channels, chroma)._replace(weights=gray.weights)


def in_tile_colours(
    gray: Mixture,
    values: Float[Array, "*S C"],
    known: Bool[Array, "*S C"],
    sigma: Scalar,
    lags: tuple[int, ...],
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
