"""What every reader of volumes returns and every writer takes."""

import dataclasses
from typing import Any, Protocol

import numpy as np

from plejax.io.picture import Refusal, as_pixels

AXES = "TZYXC"
# Metres in the units that files name, by OME-Zarr's names and then by their symbols.
METRES = {"nanometer": 1e-9, "micrometer": 1e-6, "millimeter": 1e-3, "centimeter": 1e-2, "meter": 1.0}
SYMBOLS = {
    "nm": "nanometer",
    "\N{MICRO SIGN}m": "micrometer",
    "mm": "millimeter",
    "cm": "centimeter",
    "m": "meter",
}
_SPELLINGS = dict.fromkeys(
    ("um", "micron", "microns", "\N{GREEK SMALL LETTER MU}m", r"\u00B5m"), "micrometer"
)


class Source(Protocol):
    """A format's own metadata."""

    def names(self) -> list[str]:
        """What another format would lose."""


@dataclasses.dataclass(frozen=True, eq=False)
class Stack:
    """One volume for each time point. In a file with only time, that is the volume's first axis."""

    values: Any
    """(T, D, H, W, C), in NumPy or Dask; masked where the file marks them missing by more than NaN."""
    spacing: tuple[float, ...] | None = None
    unit: str | None = None
    """One of `METRES`, if the spacing's is known."""
    source: Source | None = None
    nodata: float | None = None
    step: float = 1.0
    """What one step of the file's own values has become."""
    factor: tuple[int, ...] = (1, 1, 1)
    """The zoom since `source` was read."""
    centred: bool = False
    history: str | None = None

    @property
    def origin(self) -> tuple[float, ...]:
        """Where the centre of the source's first voxel lies."""
        return tuple((step - 1) / 2 * self.centred for step in self.factor)

    @property
    def _masked(self) -> bool:
        return np.ma.isMaskedArray(getattr(self.values, "_meta", self.values))

    def beyond(self, own: type | None = None, spacing: bool = True) -> list[str]:
        """What a format loses whose metadata is `own`, and that can or cannot hold a `spacing`."""
        lost = [] if self.source is None or (own and isinstance(self.source, own)) else self.source.names()
        return [*lost, *["voxel size"] * bool(self.spacing and not spacing)]

    def marks(self) -> list[str]:
        """What a format loses in which only NaN can mean that a voxel is missing."""
        return ["marks of missing voxels"] * (
            self._masked and (self.nodata is not None or self.values.dtype.kind != "f")
        )

    def filled(self) -> Any:
        """The values, with the no-data value or NaN where they are masked."""
        if not self._masked:
            return self.values
        mark = self.nodata if self.nodata is not None else np.nan if self.values.dtype.kind == "f" else 0
        if isinstance(self.values, np.ndarray):
            return np.ma.filled(self.values, mark)
        return self.values.map_blocks(np.ma.filled, mark, meta=np.empty((0,) * 5, self.values.dtype))


def unit_named(name: object) -> str | None:
    """One of `METRES`, if this is a way to write it."""
    return str(name) if name in METRES else {**SYMBOLS, **_SPELLINGS}.get(str(name))


def valid_spacing(sides: Any) -> tuple[float, ...] | None:
    """Three positive lengths, or None."""
    try:
        spacing = tuple(abs(float(side)) for side in sides)
    except (TypeError, ValueError):
        return None
    return spacing if len(spacing) == 3 and all(0 < side < np.inf for side in spacing) else None


def in_order(array: Any, axes: str) -> Any:
    """An array whose axes are some of `AXES`, with all of them."""
    if array.dtype.kind not in "uif":
        array = array.astype(as_pixels(np.zeros((1, 1), array.dtype)).dtype)
    absent = "".join(axis for axis in AXES if axis not in axes)
    return array[(..., *[None] * len(absent))].transpose(*((axes + absent).index(axis) for axis in AXES))


def with_axes(values: Any, axes: str) -> Any:
    """The reverse of `in_order`."""
    kept = [axis for axis in AXES if axis in axes]
    return values[tuple(slice(None) if axis in axes else 0 for axis in AXES)].transpose(
        *map(kept.index, axes)
    )


def plain_axes(shape: tuple[int, ...]) -> str:
    """Of an array that does not name them."""
    if len(shape) not in (3, 4) or (len(shape) == 4 and shape[3] > 4 and shape[3] > min(shape[:3])):
        raise Refusal(
            f"an array of shape {shape} is not a volume: expected (depth, height, width) and then channels"
        )
    return "ZYXC"[: len(shape)]


def needed_axes(values: Any, order: str) -> str:
    """`order`, without time or channels if there is just one."""
    return "".join(axis for axis in order if axis in "ZYX" or values.shape[AXES.index(axis)] > 1)
