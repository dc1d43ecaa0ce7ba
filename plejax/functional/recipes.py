"""Recipes: the solvers and settings that a preset uses for each kind of problem."""

import dataclasses
from typing import Any, Generic, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, Float

from plejax.functional.scales import Colours
from plejax.functional.starts import Start, Stationary
from plejax.solvers import MapEM, Refinement, Splitting
from plejax.spec.preset import Preset

Layout = Literal["gray", "colour", "volume"]
Loop = TypeVar("Loop", Splitting, Refinement)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stage(Generic[Loop]):
    """A splitting loop whose noise levels rise linearly with how hard the problem is.

    The difficulty is the noise's sigma, or log(1 / density) of a mask's known pixels.
    """

    settings: Loop
    """The loop's settings, whose first and last noise levels are those for a difficulty of 0."""
    first_slope: float = 0.0
    """The increase of the first noise level for each unit of difficulty."""
    last_slope: float = 0.0
    """The increase of the last noise level for each unit of difficulty."""

    def changed(self, **changes: Any) -> "Stage[Loop]":
        """The stage with some settings replaced."""
        return dataclasses.replace(self, settings=dataclasses.replace(self.settings, **changes))

    def at(self, difficulty: Float[ArrayLike, ""], added_noise: Float[ArrayLike, ""]) -> Loop:
        """The settings for this difficulty, with `added_noise` added to both levels in quadrature."""
        levels: dict[str, Any] = {
            "first_noise": jnp.hypot(self.settings.first_noise + self.first_slope * difficulty, added_noise),
            "last_noise": jnp.hypot(self.settings.last_noise + self.last_slope * difficulty, added_noise),
        }
        return dataclasses.replace(self.settings, **levels)


@dataclasses.dataclass(frozen=True)
class Recipe:
    """A mixture solver, then any refinements, each starting from the last one's result."""

    patch_size: int
    directions: int
    solver: Stage[Splitting] | MapEM
    refinements: tuple[Stage[Refinement], ...] = ()
    start: Start = dataclasses.field(default_factory=Stationary)
    """The kind of synthetic mixture that the solver starts from."""
    sparse_patch_size: int | None = None
    """Takes the place of `patch_size` where few pixels are known."""

    def adjusted(self, patch_size: int | None, epsilon: float | None, iterations: int | None) -> "Recipe":
        """The recipe with these settings of its mixture solver replaced. None keeps a setting as it is."""
        solver = self.solver
        count_field = "rounds" if isinstance(solver, Stage) else "iterations"
        changes: dict[str, Any] = {
            name: value
            for name, value in (("epsilon", epsilon), (count_field, iterations))
            if value is not None
        }
        if isinstance(solver, Stage):
            solver = solver.changed(**changes)
        else:
            solver = dataclasses.replace(solver, **changes)
        recipe = dataclasses.replace(self, solver=solver)
        if patch_size is None:
            return recipe
        return dataclasses.replace(recipe, patch_size=patch_size, sparse_patch_size=None)


class Recipes(NamedTuple):
    """One recipe for each kind of problem."""

    mask: Recipe
    """For missing pixels that follow no pattern."""
    periodic: Recipe
    """For a periodic mask, such as that of a zoom without a blur."""
    mosaic: Recipe
    """For a periodic mask that differs between channels."""
    noisy_mosaic: Recipe
    """For such a mask with noise to remove."""
    noise: Recipe
    """For white noise of one sigma."""
    whitened: Recipe
    """For noise that has been whitened with a model, which leaves it only approximately white."""
    fine_colours: Recipe
    """For such noise in three colours that differ in their detail."""
    coarse_colours: Recipe
    """For such noise in a camera's colours. It runs on the luma, and on a copy of half the size."""
    spectra: Recipe
    """For whitened noise in the coefficients of a many-band image's principal spectra."""
    compressed: Recipe
    """For JPEG artefacts. The estimate is limited to the file's quantisation bounds after each stage."""
    blur: Recipe
    blurred_zoom: Recipe
    linear: Recipe
    """For any other operator."""
    frames: Recipe
    """For the samples of several frames."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Trial(Preset):
    """A preset that uses one recipe for every kind of problem. Tuning traces that recipe's numbers."""

    recipe: Recipe
    colours: Colours = "unmeasured"
    """What `plejax.functional` is to assume, since it cannot measure a traced picture."""
