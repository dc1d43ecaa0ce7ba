"""The geometry of a zoom by any factor.

The solvers enlarge by whole factors. For any other, they take the next whole one, which gives the fine grid,
and their result is resampled from there to the size that was asked for.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

from plejax.spec.checks import choice, each_axis, integer, number

# The factor if neither it nor a size is given.
_DEFAULT_FACTOR = 2


class Enlargement(NamedTuple):
    """The lengths of an image's spatial axes before and after a zoom."""

    sides: tuple[int, ...]
    size: tuple[int, ...]
    align: str
    """With "center", both grids cover the same area. With "corner", their first pixels coincide."""

    @property
    def factors(self) -> tuple[float, ...]:
        return tuple(new / old for old, new in zip(self.sides, self.size, strict=True))

    @property
    def whole_factors(self) -> tuple[int, ...]:
        """The factors of the fine grid."""
        return tuple(-(-new // old) for old, new in zip(self.sides, self.size, strict=True))

    @property
    def is_whole(self) -> bool:
        return self.factors == self.whole_factors

    def on_fine_grid(self, blur: Any) -> tuple[float, ...]:
        """Check a blur's width in the result's pixels, and return it for each axis in the fine grid's."""
        parts = zip(each_axis("blur", blur, len(self.sides)), self.whole_factors, self.factors, strict=True)
        return tuple(number("blur", width) * (whole / factor) for width, whole, factor in parts)


def read_enlargement(sides: tuple[int, ...], factor: Any, size: Any, align: Any) -> Enlargement:
    """Check these arguments of `zoom`, for an image with these sides."""
    if factor is not None and size is not None:
        raise ValueError("factor and size both say how large the result is; give one or the other")
    if size is None:
        parts = each_axis("factor", _DEFAULT_FACTOR if factor is None else factor, len(sides))
        factors = [number("factor", part) for part in parts]
        if min(factors) < 1:
            raise ValueError(f"factor must be at least 1, since a zoom only enlarges; got {min(factors):g}")
        lengths = tuple(round(part * side) for part, side in zip(factors, sides, strict=True))
        return Enlargement(sides, lengths, read_align(align, factors))
    return Enlargement(sides, _read_size(sides, size), read_align("center" if align is None else align, ()))


def read_align(align: Any, factors: Iterable[float]) -> str:
    """Check `align`. None stands for "corner" if all the factors are whole, and otherwise for "center"."""
    if align is None:
        return "corner" if all(factor.is_integer() for factor in factors) else "center"
    return choice("align", align, ("corner", "center"))


def _read_size(sides: tuple[int, ...], size: Any) -> tuple[int, ...]:
    """The lengths of `size`. Each None in it is enlarged as much as the last length that is given."""
    if not hasattr(size, "__len__"):
        raise TypeError(f"size must have a length for each axis, such as (None, {size}) for a width")
    given = [
        None if part is None else integer("size", part, 1) for part in each_axis("size", size, len(sides))
    ]
    factors = [new / old for old, new in zip(sides, given, strict=True) if new]
    if not factors:
        raise ValueError("size must have at least one length that is not None")
    lengths = tuple(new or round(factors[-1] * old) for old, new in zip(sides, given, strict=True))
    if min(factors) < 1:
        raise ValueError(f"a zoom only enlarges, but the image is {sides} and the size is {lengths}")
    return lengths
