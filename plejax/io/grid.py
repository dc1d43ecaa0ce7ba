"""Where a document's samples lie in space, and where a zoom puts them."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, SupportsFloat

# Metres in each unit, by the names that OME-Zarr gives them.
METRES = {
    "picometer": 1e-12,
    "angstrom": 1e-10,
    "nanometer": 1e-9,
    "micrometer": 1e-6,
    "millimeter": 1e-3,
    "centimeter": 1e-2,
    "inch": 0.0254,
    "decimeter": 0.1,
    "foot": 0.3048,
    "meter": 1.0,
    "kilometer": 1e3,
}
# Their symbols in OME-TIFF.
SYMBOLS = dict(zip(METRES, ("pm", "Å", "nm", "µm", "mm", "cm", "in", "dm", "ft", "m", "km"), strict=True))
_SPELLINGS = {
    **{name: name for name in METRES},
    **{symbol: name for name, symbol in SYMBOLS.items()},
    **dict.fromkeys(("um", "micron", "microns", "\N{GREEK SMALL LETTER MU}m", r"\u00B5m"), "micrometer"),
    r"\u00C5": "angstrom",
}


def unit_named(name: object) -> str | None:
    """One of `METRES`, if this is a way to write it."""
    return _SPELLINGS.get(str(name))


class Zoom(NamedTuple):
    """An enlargement by a whole factor along some named axes."""

    factors: Mapping[str, int]
    centred: bool = False

    def factor(self, axis: str) -> int:
        return self.factors.get(axis, 1)

    def from_centre(self, axis: str, position: float = 0.0) -> float:
        """Where a position moves, in a system that puts the centre of the first pixel at 0."""
        return self.factor(axis) * position + (self.factor(axis) - 1) / 2 * self.centred

    def from_corner(self, axis: str, position: float = 0.0) -> float:
        """Where a position moves, in a system that puts the outer corner of the first pixel at 0."""
        return self.from_centre(axis, position - 0.5) + 0.5

    def shape(self, axes: str, shape: tuple[int, ...]) -> tuple[int, ...]:
        """The new shape of an array whose axes begin with these."""
        return tuple(self.factor(axis) * length for axis, length in zip(axes, shape, strict=False))


class Grid(NamedTuple):
    """A voxel's side along some of the axes Z, Y and X, and the centre of the first voxel, in one unit."""

    sides: Mapping[str, float]
    origin: Mapping[str, float]
    unit: str | None = None
    """One of `METRES`, or None if only the proportions are known."""
    in_header: bool = True
    """Whether the file's own metadata says the same, as opposed to the user."""

    @classmethod
    def stated(
        cls, sides: Mapping[str, Any], units: Mapping[str, Any], origin: Mapping[str, float] | None = None
    ) -> "Grid | None":
        """From what a file states for each axis, in that axis's own unit. The unit of X becomes the grid's.

        An axis is left out if its side is no positive number, or its unit cannot be converted.
        """
        unit, scales = unit_named(units.get("X")), {}
        for axis, side in sides.items():
            if isinstance(side, SupportsFloat) and 0 < abs(float(side)) < math.inf:
                if unit and (own := unit_named(units.get(axis))):
                    scales[axis] = METRES[own] / METRES[unit]
                elif units.get(axis) == units.get("X"):
                    scales[axis] = 1.0
        if not {"Y", "X"} <= scales.keys():
            return None
        return cls(
            {axis: scale * abs(float(sides[axis])) for axis, scale in scales.items()},
            {axis: scale * float((origin or {}).get(axis, 0.0)) for axis, scale in scales.items()},
            unit,
        )

    def zoomed(self, zoom: Zoom) -> "Grid":
        sides = {axis: side / zoom.factor(axis) for axis, side in self.sides.items()}
        origin = {axis: self.origin[axis] - side * zoom.from_centre(axis) for axis, side in sides.items()}
        return self._replace(sides=sides, origin=origin)


class Resolution(NamedTuple):
    """Pixels per inch or, when not `absolute`, per a unit that the file does not name."""

    x: float
    y: float
    absolute: bool = True

    @classmethod
    def if_valid(cls, x: SupportsFloat, y: SupportsFloat, absolute: bool = True) -> "Resolution | None":
        x, y = float(x), float(y)
        return cls(x, y, absolute) if 0 < x < math.inf and 0 < y < math.inf else None

    @classmethod
    def from_tags(cls, x: SupportsFloat, y: SupportsFloat, unit: int) -> "Resolution | None":
        """From the three tags that EXIF shares with TIFF, whose unit 2 is the inch and 3 the centimetre."""
        per_inch = 2.54 if unit == 3 else 1.0
        return cls.if_valid(float(x) * per_inch, float(y) * per_inch, unit in (2, 3))

    def zoomed(self, zoom: Zoom) -> "Resolution":
        return self._replace(x=self.x * zoom.factor("X"), y=self.y * zoom.factor("Y"))
