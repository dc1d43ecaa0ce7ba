"""One call of a task, checked: an image, its damage and the options."""

import dataclasses
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Bool

from plejax.functional.options import Options
from plejax.pipeline.tiling import Tile
from plejax.spec.damage import Damage


class Call(NamedTuple):
    """What a task is to undo, in the caller's units."""

    values: Any
    """A view of the image with its channels last, or a `LazyImage`."""
    damage: Damage
    """For an image in memory its `missing` has the shape of `values`, often as a broadcast view."""
    options: Options
    channel_axis: int | None = -1
    """Where the caller keeps channels; None if it has none."""
    unknown: frozenset[Literal["noise", "resizer"]] = frozenset()
    """The terms of the damage that are yet to be estimated."""
    tiles: list[Tile] | None = None
    """If given, only their cores are restored."""

    @property
    def missing(self) -> Bool[np.ndarray, "*S C"]:
        assert self.damage.missing is not None
        return self.damage.missing

    def changed(self, **changes: Any) -> "Call":
        """With some fields replaced: its own, those of its damage, or those of its options."""

        def updated(part: Any) -> Any:
            names = changes.keys() & {field.name for field in dataclasses.fields(part)}
            return dataclasses.replace(part, **{name: changes.pop(name) for name in names})

        return self._replace(damage=updated(self.damage), options=updated(self.options))._replace(**changes)
