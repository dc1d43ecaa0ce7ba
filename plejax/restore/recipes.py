"""What a preset says about one kind of problem."""

import dataclasses
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from plejax.solvers import MapEM, Refinement, Splitting

Loop = TypeVar("Loop", Splitting, Refinement)


@dataclasses.dataclass(frozen=True)
class Stage(Generic[Loop]):
    """A splitting loop whose noise levels follow how hard the problem is."""

    settings: Loop
    levels: dict[float, tuple[float, float]]
    """First and last noise level at a few difficulties: sigma, or the density of known pixels for a mask."""

    def changed(self, **changes: Any) -> "Stage[Loop]":
        """The stage with some settings replaced."""
        return Stage(dataclasses.replace(self.settings, **changes), self.levels)

    def at(self, difficulty: float, noise: float = 0.0) -> Loop:
        """The settings, with levels interpolated between the table's and raised in quadrature by `noise`."""
        keys = sorted(self.levels)
        first, last = (
            float(np.hypot(np.interp(difficulty, keys, [self.levels[key][end] for key in keys]), noise))
            for end in (0, 1)
        )
        return dataclasses.replace(self.settings, first_noise=first, last_noise=last)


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
    noise: Recipe
    whitened: Recipe
    """For noise that a model has made white, which it never quite is."""
    compressed: Recipe
    """The estimate is confined to a JPEG's cells after each stage."""
    blur: Recipe
    blurred_zoom: Recipe
