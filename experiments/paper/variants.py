"""The paper preset with one choice changed, to measure what that choice is worth."""

from dataclasses import replace

import plejax
from experiments.harness.peers import Method
from plejax.functional import presets
from plejax.functional.recipes import Recipe, Trial
from plejax.functional.starts import Edges
from plejax.solvers import MapEM

_STATED_START = Edges()
_SOFT_START = Edges(softness=2.0, power_law=True)


def _shipped(kind: str, colour: bool) -> Recipe:
    return getattr(presets.recipes(plejax.Preset("paper"), "colour" if colour else "gray"), kind)


def _method(recipe: Recipe) -> Method:
    return lambda case: case.restore(Trial("paper", recipe=recipe))


def averaged(kind: str, colour: bool) -> dict[str, Method]:
    """Its M-step learns from patches of the averaged image, and not from each patch's own estimate."""
    return {
        "paper, averaged": _method(replace(_shipped(kind, colour), solver=MapEM(learn_from_average=True)))
    }


def other_start(kind: str, colour: bool) -> dict[str, Method]:
    """From the start that the paper states; or from soft edges, if the stated start is the preset's."""
    recipe = _shipped(kind, colour)
    if recipe.start == _STATED_START:
        return {"paper, soft start": _method(replace(recipe, start=_SOFT_START))}
    return {"paper, stated start": _method(replace(recipe, start=_STATED_START))}
