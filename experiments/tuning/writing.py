"""Putting a fitted recipe into the presets' table, with the table's comments kept."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import tomlkit

from experiments.harness.store import write_file
from experiments.tuning.constants import Constants, constants, field, stages
from plejax.functional.presets import table
from plejax.functional.recipes import Layout, Recipe

# A change is worth a number in the table if it earns this many dB on the held-out pictures.
MIN_GAIN = 0.02


def worth_writing(start: Constants, fitted: Constants, score: Callable[[Constants], float]) -> dict[str, Any]:
    """The fitted constants, rounded, and without the changes that earn too little.

    Constants are put back to their `start`, the least useful first, while the score falls by under `MIN_GAIN`
    in all.
    """
    kept = {name: float(f"{value:.3g}") for name, value in fitted.items()}
    least = score(kept) - MIN_GAIN
    for name in sorted(kept, key=lambda name: -score(kept | {name: start[name]})):
        if score(kept | {name: start[name]}) > least:
            kept[name] = start[name]
    return kept


def write_recipe(path: Path, preset: str, layout: Layout, kind: str, recipe: Recipe) -> None:
    """Make this the table's recipe. What differs is set in the recipe's own line, never in a shared stage."""
    document = tomlkit.parse(path.read_text(encoding="utf-8"))
    written = document.unwrap()
    entries = table.entries(written, preset, layout, kind)
    own: dict[str, dict[str, Any]] = {
        name: {"like": entry} if isinstance(entry, str) else dict(entry)
        for name, entry in zip(stages(recipe), entries, strict=True)
    }
    written[preset][layout][kind] = list(own.values())
    # A last level that was not written follows the first one, so each constant is compared afresh.
    for name, value in constants(recipe).items():
        if constants(table.recipe(written, preset, layout, kind))[name] != value:
            # TOML has no None; the settings that may be None do nothing at 0 either.
            own[name.rpartition(".")[0] or "solver"][field(name)] = 0.0 if value is None else value
    line = tomlkit.array()
    for entry in own.values():
        inline = tomlkit.inline_table()
        inline.update(entry)
        line.append(entry["like"] if list(entry) == ["like"] else inline)
    section: Any = document[preset]
    section[layout][kind] = line
    write_file(path, tomlkit.dumps(document).encode())
