"""The checked arguments of one call of a task: the image, its damage and the options."""

import dataclasses
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Bool

from plejax.functional.options import Options
from plejax.pipeline.sampling import LazyImage
from plejax.pipeline.sizes import Target
from plejax.pipeline.tiling import Tile
from plejax.spec.damage import Damage
from plejax.spec.jpeg import Quantisation

if TYPE_CHECKING:
    from plejax.measure.frames.samples import Samples


class Call(NamedTuple):
    """An image with the damage to undo and the options for doing so, all in the caller's units."""

    values: Any
    """A view of the image with its channels last, or a `LazyImage`."""
    damage: Damage
    """The degradation. For an image in memory, its `missing` has the shape of `values`."""
    options: Options
    channel_axis: int | None = -1
    """Where the caller keeps channels; None if it has none."""
    unknown: frozenset[Literal["noise", "overlay", "resizer"]] = frozenset()
    """The terms of the damage still to be estimated: the noise, the overlay, or the kernel of a zoom's
    resizer."""
    tiles: list[Tile] | None = None
    """The tiles to restore, if they are already chosen, as for a Dask block. Only their cores are filled."""
    tables: Quantisation | None = None
    """The quantisation of the JPEG file that the image came from, if its noise is to be estimated."""
    samples: "Samples | None" = None
    """For a merge, the samples that are fitted. `values` are then only a start, on the output's grid."""
    target: Target | None = None
    """For a zoom by a factor that is not whole, its geometry. `damage` is then that of its fine grid."""

    @property
    def missing(self) -> Bool[np.ndarray, "*S C"]:
        assert self.damage.missing is not None
        return self.damage.missing

    @property
    def sides(self) -> tuple[int, ...]:
        """The lengths of the image's spatial axes."""
        return (self.values.array if isinstance(self.values, LazyImage) else self.values).shape[:-1]

    def changed(self, **changes: Any) -> "Call":
        """A copy with fields replaced. Each keyword names a field of `Call`, `Damage` or `Options`."""

        def updated(part: Any) -> Any:
            names = changes.keys() & {field.name for field in dataclasses.fields(part)}
            return dataclasses.replace(part, **{name: changes.pop(name) for name in names})

        return self._replace(damage=updated(self.damage), options=updated(self.options))._replace(**changes)
