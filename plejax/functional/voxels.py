"""Adapting a recipe's cubic patches to a volume that is thin, or is sampled unequally along its axes."""

import math
from typing import NamedTuple

# A patch that has to be short along one axis grows along the others, but to no more than this many voxels.
_MAX_PATCH_SIDE = 9
# Voxels are treated as at most this many times as long as they are wide.
_MAX_ELONGATION = 4.0


class Voxels(NamedTuple):
    """The grid that a volume is restored on."""

    shape: tuple[int, ...]
    """The shape of a tile."""
    spacing: tuple[float, ...] | None = None
    """The sides of a voxel, or None if they are equal."""

    @property
    def steps(self) -> tuple[float, ...]:
        """The spacing in units of its smallest side, capped at `_MAX_ELONGATION`."""
        spacing = self.spacing or (1.0,) * len(self.shape)
        return tuple(round(min(step / min(spacing), _MAX_ELONGATION), 2) for step in spacing)

    def patch(self, side: int, period: tuple[int, ...] = (1, 1, 1)) -> tuple[int, ...]:
        """The shape of a patch that takes the place of a cube of this `side`.

        It starts one voxel longer than the mask's `period` along each axis, and grows one side at a time
        while it has no more voxels than the cube. It ends up shorter along axes where voxels are long, and
        longer along axes where samples are far apart.
        """
        sides = [min(repeat + 1, length) for repeat, length in zip(period, self.shape, strict=True)]
        costs = [math.sqrt(step / repeat) for step, repeat in zip(self.steps, period, strict=True)]
        while growable := [
            axis
            for axis, current in enumerate(sides)
            if current < min(self.shape[axis], _MAX_PATCH_SIDE)
            and math.prod(sides) // current * (current + 1) <= side**3
        ]:
            sides[min(reversed(growable), key=lambda axis: sides[axis] * costs[axis])] += 1
        return tuple(sides)
