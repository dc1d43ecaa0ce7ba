"""Reading `recipes.toml`, the table of every preset's recipes. Its header describes the format."""

import functools
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from plejax.functional.recipes import Layout, Recipe, Recipes, Stage
from plejax.functional.starts import Edges, Stationary
from plejax.solvers import MapEM, Refinement, Splitting

PATH = Path(__file__).with_name("recipes.toml")

Table = Mapping[str, Any]
Entry = str | Mapping[str, Any]
"""A stage as it is written: the names of its parts, or its settings with those names under "like"."""

# A kind of problem without a recipe of its own takes this one's.
FALLBACKS = {
    "mosaic": "periodic",
    "noisy_mosaic": "mosaic",
    "whitened": "noise",
    "fine_colours": "noise",
    "coarse_colours": "whitened",
    "spectra": "whitened",
    "compressed": "whitened",
    "blurred_zoom": "blur",
    "linear": "mask",
    "frames": "linear",
}


@functools.cache
def shipped() -> Table:
    return tomllib.loads(PATH.read_text(encoding="utf-8"))


def entries(table: Table, preset: str, layout: Layout, kind: str) -> list[Entry]:
    """The stages that are written for this kind of problem, or for the one that it falls back on."""
    own = table[preset][layout]
    return own[kind] if kind in own else entries(table, preset, layout, FALLBACKS[kind])


def settings(table: Table, entry: Entry) -> dict[str, Any]:
    """Those of an entry's parts, from left to right, and then its own."""
    own = {"like": entry} if isinstance(entry, str) else dict(entry)
    inherited: dict[str, Any] = {}
    for name in own.pop("like", "").replace("+", " ").split():
        inherited |= settings(table, table["stages"][name])
    return inherited | own


def recipe(table: Table, preset: str, layout: Layout, kind: str) -> Recipe:
    """A preset's recipe for gray, colour or volume data, and for a kind of problem such as "mask".

    The first stage also describes the initial mixture: synthetic `edges` as in the paper, or else stationary
    fields, with band-pass ones at the frequencies in `stripes`.
    """
    first, *later = (settings(table, entry) for entry in entries(table, preset, layout, kind))
    start = Edges(**first.pop("edges")) if "edges" in first else Stationary(tuple(first.pop("stripes", ())))
    patch_size, directions = first.pop("patch_size"), first.pop("directions")
    sparse_patch_size = first.pop("sparse_patch_size", None)
    return Recipe(patch_size, directions, _stage(first), tuple(map(_stage, later)), start, sparse_patch_size)


def recipes(table: Table, preset: str, layout: Layout) -> Recipes:
    """A preset's recipe for each kind of problem."""
    return Recipes._make(recipe(table, preset, layout, kind) for kind in Recipes._fields)


def _stage(values: dict[str, Any]) -> Any:
    """The settings of the loop that `values` names, with the noise levels' defaults filled in."""
    values = {name: tuple(value) if isinstance(value, list) else value for name, value in values.items()}
    loop = values.pop("loop")
    if loop == "map_em":
        return MapEM(**values)
    values.setdefault("last_noise", values.setdefault("first_noise", 0.0))
    first_slope = values.pop("first_slope", 0.0)
    last_slope = values.pop("last_slope", first_slope)
    return Stage({"splitting": Splitting, "groups": Refinement}[loop](**values), first_slope, last_slope)
