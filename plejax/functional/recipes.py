"""What a preset says about one kind of problem."""

import dataclasses
from typing import Any, Generic, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, Float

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
    """With the first and last noise levels for a difficulty of 0."""
    first_slope: float = 0.0
    """What the first level gains for each unit of difficulty."""
    last_slope: float = 0.0

    def changed(self, **changes: Any) -> "Stage[Loop]":
        """The stage with some settings replaced."""
        return dataclasses.replace(self, settings=dataclasses.replace(self.settings, **changes))

    def at(self, difficulty: Float[ArrayLike, ""], raised: Float[ArrayLike, ""]) -> Loop:
        """The settings for this difficulty, with `raised` added to both levels in quadrature."""
        levels: dict[str, Any] = {
            "first_noise": jnp.hypot(self.settings.first_noise + self.first_slope * difficulty, raised),
            "last_noise": jnp.hypot(self.settings.last_noise + self.last_slope * difficulty, raised),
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
    sparse_patch_size: int | None = None
    """Takes the place of `patch_size` where few pixels are known."""

    def adjusted(self, patch_size: int | None, epsilon: float | None, iterations: int | None) -> "Recipe":
        """The recipe with those of its mixture's constants replaced that are not None."""
        solver = self.solver
        loop = "rounds" if isinstance(solver, Stage) else "iterations"
        changes: dict[str, Any] = {
            name: value for name, value in (("epsilon", epsilon), (loop, iterations)) if value is not None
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
    periodic: Recipe
    mosaic: Recipe
    """For a periodic mask that differs between channels."""
    noise: Recipe
    whitened: Recipe
    """For noise that a model has made white, which it never quite is."""
    spectra: Recipe
    """The same, in the weights of a cube's principal spectra."""
    compressed: Recipe
    """The estimate is confined to a JPEG's cells after each stage."""
    blur: Recipe
    blurred_zoom: Recipe


@dataclasses.dataclass(frozen=True, kw_only=True)
class Trial(Preset):
    """One recipe for whatever the problem is. Its numbers may be traced, which is how they are tuned."""

    recipe: Recipe
