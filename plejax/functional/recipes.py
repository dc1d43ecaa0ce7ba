"""What a preset says about one kind of problem."""

import dataclasses
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from plejax.solvers import MapEM, Refinement, Splitting
from plejax.spec.preset import Preset

Loop = TypeVar("Loop", Splitting, Refinement)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stage(Generic[Loop]):
    """A splitting loop whose noise levels follow how hard the problem is."""

    settings: Loop
    levels: dict[float, tuple[float, float]]
    """First and last noise level at a few difficulties: sigma, or the density of known pixels for a mask."""

    def changed(self, **changes: Any) -> "Stage[Loop]":
        """The stage with some settings replaced."""
        return Stage(dataclasses.replace(self.settings, **changes), self.levels)

    def at(self, difficulty: Float[ArrayLike, ""], raised: Float[ArrayLike, ""]) -> Loop:
        """The settings, with levels interpolated between the table's and `raised` in quadrature."""
        keys = sorted(self.levels)
        knots = np.array(keys, jnp.result_type(float))
        shares = jnp.clip((difficulty - knots[:-1]) / np.diff(knots), 0, 1)
        first, last = (
            jnp.sqrt((row[0] + (shares * jnp.diff(row)).sum()) ** 2 + raised**2)
            for row in jnp.array([self.levels[key] for key in keys], float).T
        )
        levels: dict[str, Any] = {"first_noise": first, "last_noise": last}
        return dataclasses.replace(self.settings, **levels)


@dataclasses.dataclass(frozen=True)
class Recipe:
    """A mixture solver, then any refinements, each starting from the last one's result."""

    patch_size: int
    directions: int
    solver: Stage[Splitting] | MapEM
    refinements: tuple[Stage[Refinement], ...] = ()
    stripes: tuple[float, ...] = ()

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
        return dataclasses.replace(self, patch_size=patch_size or self.patch_size, solver=solver)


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
