"""A recipe's constants by name, such as `solver.momentum`, `groups1.stride` or `solver.first_slope`."""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from plejax.functional.recipes import Recipe, Stage
from plejax.functional.starts import Stationary

Constants = Mapping[str, Any]

_SLOPES = "first_slope", "last_slope"
# The four terms of a stage's noise levels; see `Stage`.
LEVELS = "first_noise", "last_noise", *_SLOPES
# Positive constants are fitted by their logarithms. A move of 1 by the optimiser adds this to the logarithm.
_SCALES = dict.fromkeys(LEVELS, 1) | {"selection_noise": 1, "coupling": 2, "window": 2}
_SCALES |= {"floor": 4, "epsilon": 3, "shrinkage": 4}
# A move of 1 adds 1 to any other constant, except to these sensitive ones.
_SMALL_STEPS = {"learn_from": 0.3, "blend": 0.5, "memory": 0.3}
# The value at which a constant does nothing, if that is not 0.
_OFF = {"window": math.inf, "memory": 1.0, "selection_noise": 1.0, "select_from": 1.0}


def stages(recipe: Recipe) -> dict[str, Any]:
    """The recipe's stages, by the prefix of their constants' names: `solver`, `groups1` and so on."""
    return {"solver": recipe.solver} | {f"groups{n}": stage for n, stage in enumerate(recipe.refinements, 1)}


def field(name: str) -> str:
    """A constant's name without its stage's."""
    return name.rpartition(".")[2]


def constants(recipe: Recipe) -> dict[str, Any]:
    """Every setting of the recipe."""
    assert isinstance(recipe.start, Stationary)
    found = {
        "patch_size": recipe.patch_size,
        "directions": recipe.directions,
        "stripes": recipe.start.stripes,
    }
    for stage_name, stage in stages(recipe).items():
        settings = vars(stage)
        if isinstance(stage, Stage):
            settings = vars(stage.settings) | {slope: getattr(stage, slope) for slope in _SLOPES}
        found |= {f"{stage_name}.{name}": value for name, value in settings.items()}
    return found


def changed(recipe: Recipe, changes: Constants) -> Recipe:
    """The recipe with these constants, which may be traced."""
    values, rebuilt = constants(recipe) | dict(changes), []
    for name, stage in stages(recipe).items():
        own = {field(key): value for key, value in values.items() if key.startswith(f"{name}.")}
        if isinstance(stage, Stage):
            slopes = [own.pop(slope) for slope in _SLOPES]
            rebuilt.append(Stage(dataclasses.replace(stage.settings, **own), *slopes))
        else:
            rebuilt.append(dataclasses.replace(stage, **own))
    start = Stationary(tuple(values["stripes"]))
    return Recipe(values["patch_size"], values["directions"], rebuilt[0], tuple(rebuilt[1:]), start)


def with_levels_as_lines(recipe: Recipe, changes: Constants, of_mask: bool) -> dict[str, Any]:
    """The changes, with levels such as `solver.first_noise@25` turned into the line through them.

    After the @ stands a sigma, or the density of known pixels `of_mask`. One point scales the recipe's line,
    and several are fitted by least squares.
    """
    found, points = {}, defaultdict(list)
    for name, value in changes.items():
        level, _, place = name.partition("@")
        if place:
            points[level].append((-math.log(float(place)) if of_mask else float(place), value))
        else:
            found[name] = value
    for level, own in points.items():
        slope, (difficulties, values) = level.replace("_noise", "_slope"), np.transpose(own)
        line = np.array([constants(recipe)[name] for name in (slope, level)])
        if len(own) > 1:
            line = np.polyfit(difficulties, values, 1)
        elif present := np.polyval(line, difficulties[0]):
            line = line * values[0] / present
        else:  # A line that is 0 there cannot be scaled, so it is shifted.
            line[1] += values[0]
        found[slope], found[level] = line.tolist()
    return found


def continuous(recipe: Recipe) -> dict[str, float]:
    """The constants that are floats and switched on."""
    return {
        name: value
        for name, value in constants(recipe).items()
        if isinstance(value, float) and value != off(name) and value != 0
    }


def off(name: str) -> float:
    """The value at which the constant does nothing."""
    return _OFF.get(field(name), 0.0)


def no_moves(start: Constants) -> dict[str, Any]:
    """What the optimiser starts from: a move of 0 for each constant."""
    return {name: jnp.zeros(()) for name in start}


def moved(start: Constants, moves: Constants) -> dict[str, Any]:
    """The constants after these moves."""
    found = {}
    for name, value in start.items():
        if field(name) in _SCALES:
            found[name] = value * jnp.exp(_SCALES[field(name)] * moves[name])
        else:
            found[name] = value + _SMALL_STEPS.get(field(name), 1.0) * moves[name]
    return found
