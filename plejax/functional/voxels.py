"""Fitting a recipe's cubes to a volume that is thin, or sampled unequally along its axes."""

import math
from typing import NamedTuple

# No side grows beyond this to make up for the others.
_LONGEST = 9
# The initial mixture takes voxels to be at most this many times as long as they are wide.
_MOST_ELONGATED = 4.0


class Voxels(NamedTuple):
    """The grid that a volume is restored on."""

    shape: tuple[int, ...]
    """A tile's."""
    spacing: tuple[float, ...] | None = None

    @property
    def steps(self) -> tuple[float, ...]:
        """The spacing, in units of the finest."""
        spacing = self.spacing or (1.0,) * len(self.shape)
        return tuple(round(min(step / min(spacing), _MOST_ELONGATED), 2) for step in spacing)

    def patch(self, side: int, period: tuple[int, ...] = (1, 1, 1)) -> tuple[int, ...]:
        """At most a cube's voxels: fewer along an axis where they are long, more where samples are rare."""
        sides = [min(gap + 1, length) for gap, length in zip(period, self.shape, strict=True)]
        costs = [math.sqrt(step / gap) for step, gap in zip(self.steps, period, strict=True)]
        while open := [
            axis
            for axis, own in enumerate(sides)
            if own < min(self.shape[axis], _LONGEST) and math.prod(sides) // own * (own + 1) <= side**3
        ]:
            sides[min(reversed(open), key=lambda axis: sides[axis] * costs[axis])] += 1
        return tuple(sides)
