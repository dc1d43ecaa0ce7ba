"""The presets for volumes. A size is the side of a cube, which `Voxels` fits to the volume."""

from dataclasses import replace
from typing import Any

from plejax.functional.presets import blur, masks, noise
from plejax.functional.recipes import Recipe, Recipes, Stage
from plejax.solvers import Refinement


def _in_volume(stage: Stage, first: float = 1.0, last: float = 1.0, **changes: Any) -> Stage:
    """A picture's stage, with its first and last noise levels scaled and some settings replaced."""
    levels = {key: (first * pair[0], last * pair[1]) for key, pair in stage.levels.items()}
    cubes = (
        {"patch_size": 4, "stride": 3, "radius": 5}
        if isinstance(stage.settings, Refinement)
        else {"stride": 2}
    )
    return Stage(stage.settings, levels).changed(**cubes | changes)


_MASK = _in_volume(masks.MIXTURE, 0.7, 0.6, adaptation=0.0, window=1.5, learn_from=0.2)
_MASK_GROUPS = _in_volume(masks.PERIODIC_GROUPS, 0.7, 0.42, rounds=3, blend=0.0)
_PERIODIC_GROUPS = _in_volume(masks.PERIODIC_GROUPS, rounds=3, trust=0.0, blend=0.0)
_NOISE = _in_volume(noise.MIXTURE, 0.9, 0.9)
_NOISE_GROUPS = _in_volume(noise.WHITENED_GROUPS, rounds=4, stride=4, radius=4, select_from=0.0, window=1.3)
# A microscope's kernel hides whole cones of frequencies, which take many steps with momentum to fill.
_BLUR = _in_volume(
    blur.MIXTURE,
    2.25,
    1.5,
    rounds=8,
    steps=3,
    stride=3,
    data_iterations=4,
    coupling=0.3,
    momentum=0.7,
    memory=1.0,
    feedback=1.0,
    shrinkage=5.0,
)
_BLUR_GROUPS = _in_volume(blur.GROUPS, 1.5, 1.5, stride=4, data_iterations=4)


def _fast(recipe: Recipe) -> Recipe:
    solver, (groups,) = recipe.solver, recipe.refinements
    if isinstance(solver, Stage):
        solver = solver.changed(rounds=solver.settings.rounds // 2 + 1, stride=3)
    else:
        solver = replace(solver, iterations=1)
    return replace(recipe, solver=solver, refinements=(groups.changed(rounds=1, stride=4, radius=4),))


def _best(recipe: Recipe) -> Recipe:
    solver, (groups,) = recipe.solver, recipe.refinements
    wide = groups.changed(rounds=groups.settings.rounds + 2, radius=7, group_size=40)
    small = groups.changed(rounds=2, patch_size=3, stride=2, group_size=16, blend=0.6)
    solver = solver.changed(stride=2) if isinstance(solver, Stage) else solver
    return Recipe(recipe.patch_size, 24, solver, (wide, small))


def recipes(name: str) -> Recipes:
    mask = Recipe(4, 13, _MASK, (_MASK_GROUPS,))
    periodic = Recipe(5, 13, replace(masks.PERIODIC, trust=masks.WEIGHTED.trust), (_PERIODIC_GROUPS,))
    noisy = Recipe(4, 13, _NOISE, (_NOISE_GROUPS,))
    blurred = Recipe(4, 13, _BLUR, (_BLUR_GROUPS,))
    if name == "fast":
        mask, periodic, noisy, blurred = map(_fast, (mask, periodic, noisy, blurred))
    elif name == "best":
        mask, periodic, blurred = map(_best, (mask, periodic, blurred))
        noisy = Recipe(4, 24, _NOISE, (_NOISE_GROUPS.changed(stride=3, radius=6, group_size=48),))
    return Recipes(mask, periodic, periodic, noisy, noisy, noisy, noisy, blurred, blurred)
