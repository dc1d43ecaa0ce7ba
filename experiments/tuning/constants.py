"""A recipe's constants by name, such as `solver.momentum`, `groups1.stride` or `solver.first_noise@0.5`."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp

from plejax.functional.recipes import Recipe, Stage

Constants = Mapping[str, Any]

_ENDS = "first_noise", "last_noise"
# These are fitted by their logarithms, in steps of this relative size. The others move by steps of 1.
_SCALES = {"first_noise": 1, "last_noise": 1, "selection_noise": 1, "coupling": 2, "window": 2}
_SCALES |= {"floor": 4, "epsilon": 3, "shrinkage": 4}
_SMALL_STEPS = {"learn_from": 0.3, "blend": 0.5, "memory": 0.3}
# The value at which a constant does nothing, if that is not 0.
_OFF = {"window": math.inf, "memory": 1.0, "selection_noise": 1.0, "select_from": 1.0}


def _stages(recipe: Recipe) -> dict[str, Any]:
    return {"solver": recipe.solver} | {f"groups{n}": stage for n, stage in enumerate(recipe.refinements, 1)}


def field(name: str) -> str:
    return name.rpartition("@")[0].partition(".")[2] or name.partition(".")[2]


def constants(recipe: Recipe) -> dict[str, Any]:
    """Every setting of the recipe."""
    found: dict[str, Any] = {name: getattr(recipe, name) for name in ("patch_size", "directions", "stripes")}
    for stage_name, stage in _stages(recipe).items():
        settings = vars(stage.settings if isinstance(stage, Stage) else stage)
        found |= {f"{stage_name}.{name}": value for name, value in settings.items() if name not in _ENDS}
        for key, levels in stage.levels.items() if isinstance(stage, Stage) else ():
            found |= {
                f"{stage_name}.{end}@{key:g}": float(level) for end, level in zip(_ENDS, levels, strict=True)
            }
    return found


def changed(recipe: Recipe, changes: Constants) -> Recipe:
    """The recipe with these constants, which may be traced."""
    values, stages = constants(recipe) | dict(changes), []
    for name, stage in _stages(recipe).items():
        own = {
            field(key): value
            for key, value in values.items()
            if key.startswith(f"{name}.") and "@" not in key
        }
        if isinstance(stage, Stage):
            levels: Any = {
                key: tuple(values[f"{name}.{end}@{key:g}"] for end in _ENDS) for key in stage.levels
            }
            stages.append(Stage(dataclasses.replace(stage.settings, **own), levels))
        else:
            stages.append(dataclasses.replace(stage, **own))
    return Recipe(values["patch_size"], values["directions"], stages[0], tuple(stages[1:]), values["stripes"])


def continuous(recipe: Recipe) -> dict[str, float]:
    """The constants that are floats and switched on."""
    return {
        name: value
        for name, value in constants(recipe).items()
        if isinstance(value, float) and value != off(name) and value != 0
    }


def off(name: str) -> float:
    return _OFF.get(field(name), 0.0)


def no_moves(start: Constants) -> dict[str, Any]:
    """What the optimiser starts from: a move for each constant, and one for each whole table of levels."""
    return {key: jnp.zeros(()) for name in start for key in (name, name.partition("@")[0])}


def moved(start: Constants, moves: Constants) -> dict[str, Any]:
    """The constants after these moves."""
    found = {}
    for name, value in start.items():
        move = moves[name.partition("@")[0]] + (moves[name] / 2 if "@" in name else 0)
        if field(name) in _SCALES:
            found[name] = value * jnp.exp(_SCALES[field(name)] * move)
        else:
            found[name] = value + _SMALL_STEPS.get(field(name), 1.0) * move
    return found
