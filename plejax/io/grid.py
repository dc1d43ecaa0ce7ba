"""Where a document's samples lie in space, and where a zoom puts them."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, SupportsFloat

# The length of each unit in metres, for converting between units. The keys are OME-Zarr's names.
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
# The symbol that OME-TIFF uses for each unit of `METRES`.
SYMBOLS = dict(zip(METRES, ("pm", "Å", "nm", "µm", "mm", "cm", "in", "dm", "ft", "m", "km"), strict=True))
# The key of `METRES` for each way in which files spell a unit, ImageJ's Unicode escapes included.
_UNIT_BY_SPELLING = {
    **{name: name for name in METRES},
    **{symbol: name for name, symbol in SYMBOLS.items()},
    **dict.fromkeys(("um", "micron", "microns", "\N{GREEK SMALL LETTER MU}m", r"\u00B5m"), "micrometer"),
    r"\u00C5": "angstrom",
}


def unit_named(name: object) -> str | None:
    """The key of `METRES` for a unit as a file spells it; None if it is not recognised."""
    return _UNIT_BY_SPELLING.get(str(name))


class Zoom(NamedTuple):
    """An enlargement along some named axes."""

    factors: Mapping[str, float]
    centred: bool = False
    """Whether an old pixel lies at the centre of its block of new pixels, rather than on the first."""

    def factor(self, axis: str) -> float:
        return self.factors.get(axis, 1)

    def length(self, axis: str, old: int) -> int:
        return round(self.factor(axis) * old)

    def from_centre(self, axis: str, position: float = 0.0) -> float:
        """The zoomed coordinate of a position, where 0 is the centre of the first pixel on both grids."""
        return self.factor(axis) * position + (self.factor(axis) - 1) / 2 * self.centred

    def from_corner(self, axis: str, position: float = 0.0) -> float:
        """The zoomed coordinate of a position, where 0 is the first pixel's outer corner on both grids."""
        return self.from_centre(axis, position - 0.5) + 0.5

    def shape(self, axes: str, shape: tuple[int, ...]) -> tuple[int, ...]:
        """The zoomed lengths of an array's leading axes, which `axes` names."""
        return tuple(map(self.length, axes, shape))


class Grid(NamedTuple):
    """A voxel's side along some of the axes Z, Y and X, and the centre of the first voxel, in one unit."""

    sides: Mapping[str, float]
    origin: Mapping[str, float]
    unit: str | None = None
    """One of `METRES`, or None if only the proportions are known."""
    in_header: bool = True
    """Whether the grid came from the file's metadata. It is False if the user gave the spacing."""

    @classmethod
    def stated(
        cls, sides: Mapping[str, Any], units: Mapping[str, Any], origin: Mapping[str, float] | None = None
    ) -> "Grid | None":
        """Build a grid from the side, unit and origin that a file states for each axis.

        All lengths are converted to the unit of X. An axis is left out if its side is zero or not a finite
        number, or if its unit cannot be converted. Returns None if X or Y is left out.
        """
        unit, scales = unit_named(units.get("X")), {}
        for axis, side in sides.items():
            if isinstance(side, SupportsFloat) and 0 < abs(float(side)) < math.inf:
                if unit and (axis_unit := unit_named(units.get(axis))):
                    scales[axis] = METRES[axis_unit] / METRES[unit]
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
        """The grid of the zoomed image, on which every point keeps its physical position."""
        sides = {axis: side / zoom.factor(axis) for axis, side in self.sides.items()}
        origin = {axis: self.origin[axis] - side * zoom.from_centre(axis) for axis, side in sides.items()}
        return self._replace(sides=sides, origin=origin)


class Resolution(NamedTuple):
    """Pixels per inch along x and y. If not `absolute`, they are per a unit that the file does not name."""

    x: float
    y: float
    absolute: bool = True

    @classmethod
    def if_valid(cls, x: SupportsFloat, y: SupportsFloat, absolute: bool = True) -> "Resolution | None":
        """The resolution, or None unless both densities are positive and finite."""
        x, y = float(x), float(y)
        return cls(x, y, absolute) if 0 < x < math.inf and 0 < y < math.inf else None

    @classmethod
    def from_tags(cls, x: SupportsFloat, y: SupportsFloat, unit: int) -> "Resolution | None":
        """From the tags XResolution, YResolution and ResolutionUnit (2: inch, 3: cm) of TIFF and EXIF."""
        per_inch = 2.54 if unit == 3 else 1.0
        return cls.if_valid(float(x) * per_inch, float(y) * per_inch, unit in (2, 3))

    def zoomed(self, zoom: Zoom) -> "Resolution":
        return self._replace(x=self.x * zoom.factor("X"), y=self.y * zoom.factor("Y"))
