"""Running a recipe on a tile whose noise is white."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from plejax.core import Mask, Mixture, Operator, stationary_mixture
from plejax.restore import presets
from plejax.restore.mixtures import patch_side
from plejax.restore.options import Options
from plejax.restore.patterns import most_observed
from plejax.restore.recipes import Recipe, Recipes, Stage
from plejax.restore.statistics import chroma_share
from plejax.solvers import Solution, map_em, refine, split


class Restored(NamedTuple):
    """A `Solution` on the host."""

    image: Float[np.ndarray, "H W C"]
    mixture: Mixture
    labels: Int[np.ndarray, "H W"]


def fetch(solution: Solution) -> Restored:
    """Wait for a solution, and raise if it failed."""
    image, mixture, labels, ok = jax.device_get(solution)
    if not (ok and np.isfinite(image).all()):
        raise FloatingPointError(
            "the solver lost precision and gave no finite result; the image's values may span too many "
            "orders of magnitude, or sigma or data_range may be far from their scale"
        )
    return Restored(np.asarray(image), mixture, np.asarray(labels))


@dataclasses.dataclass(frozen=True)
class TileData:
    """A tile's observation, and what every recipe run on it shares."""

    values: Float[np.ndarray, "H W C"]
    """Filled smoothly where they are not known."""
    known: Bool[np.ndarray, "H W C"]
    sigma: float
    chroma: float
    """How much the initial mixture lets channels differ: little in photographs, freely in stains."""
    density: float
    """The share of pixels known around a missing one."""
    options: Options
    period: tuple[int, int] | None = None

    @property
    def recipes(self) -> Recipes:
        return presets.recipes(self.options.preset, colour=self.values.shape[2] > 1)

    def solve(
        self,
        recipe: Recipe,
        difficulty: float,
        noise: float = 0.0,
        equation: tuple[Operator, jax.Array] | None = None,
    ) -> Restored:
        """Start from the values. `equation` is U and y, if they are more than the mask and the values."""
        mixture, channels = self.options.mixture, self.values.shape[2]
        if mixture is None:
            directions = recipe.directions if self.options.directions is None else self.options.directions
            mixture = stationary_mixture(
                recipe.patch_size, channels, directions, chroma=self.chroma, stripes=recipe.stripes
            )
        operator, observed = equation or (Mask(self.known), jnp.asarray(self.values * self.known, float))
        if isinstance(recipe.solver, Stage):
            settings = recipe.solver.at(difficulty, noise)
            settings = dataclasses.replace(
                settings, stride=min(settings.stride, patch_side(mixture, channels) // 2 + 1)
            )
            solution = split(
                observed, operator, mixture, self.sigma, jnp.asarray(self.values, float), settings
            )
        else:
            exact = dataclasses.replace(
                recipe.solver, max_observed=most_observed(self.known, patch_side(mixture, channels))
            )
            sigma = float(np.hypot(self.sigma, presets.EXACT_SIGMA))
            solution = map_em(observed, Mask(self.known, self.period), mixture, sigma, exact)
        for stage in recipe.refinements:
            image = refine(observed, operator, self.sigma, solution.image, stage.at(difficulty, noise))
            solution = solution._replace(image=image)
        return fetch(solution)

    def fill(self) -> Restored:
        """Run a recipe made for noiseless masks, and trust the known pixels as far as sigma allows."""
        recipe = self.recipes.mask if self.period is None else self.recipes.periodic
        restored = self.solve(recipe, self.density, presets.MASK_NOISE * self.sigma)
        doubt = 1 / (1 + (self.sigma / presets.FILL_ERROR) ** 2)
        return restored._replace(image=restored.image + doubt * self.known * (self.values - restored.image))

    def denoise(self) -> Restored:
        return self.solve(self.recipes.noise, self.sigma)

    def filled(self, guess: Float[np.ndarray, "H W C"]) -> "TileData":
        """With a better guess of the pixels that are not known."""
        return dataclasses.replace(self, values=np.where(self.known, self.values, guess))


def chroma(
    values: Float[np.ndarray, "H W C"], known: Bool[np.ndarray, "H W C"], sigma: float, factor: int = 1
) -> float:
    """`TileData.chroma`, from samples that lie `factor` apart."""
    if values.shape[2] == 1:
        return 1.0
    samples = tuple(slice(np.argmax(known.any(axis=(axis, 2))), None, factor) for axis in (1, 0))
    share = chroma_share(values[samples], known[samples], sigma)
    return presets.USUAL_CHROMA if share is None else float(np.clip(share, presets.LEAST_CHROMA, 1))
