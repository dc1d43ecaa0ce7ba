"""One restoration, in the form that every task reduces to: blur, subsample, mask, add noise."""

import dataclasses
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Real

from plejax.measure.model import Noise
from plejax.restore.fill import Holes
from plejax.restore.kernels import kernel_radius
from plejax.restore.solver_noise import SolverNoise
from plejax.restore.units import Units

Box = tuple[range, range]


class Degradation(NamedTuple):
    """What a task undoes, besides the picture's own mask."""

    noise: float | Noise | Literal["auto"]
    """A float is the sigma of white noise, in the caller's units."""
    factor: int = 1
    kernel: Float[np.ndarray, "_ _"] | None = None
    pattern: Bool[np.ndarray, "_ _ C"] | None = None
    """The cell in which known pixels repeat, if the task knows it."""


class Observation(NamedTuple):
    """Part of a problem's data on the output's grid and the solvers' scale."""

    values: Float[np.ndarray, "H W C"]
    """Zero where not known."""
    known: Bool[np.ndarray, "H W C"]


@dataclasses.dataclass(frozen=True)
class Problem:
    """The input stays in its own dtype; only the window being solved is ever converted."""

    values: Real[np.ndarray, "h w C"]
    missing: Bool[np.ndarray, "h w C"]
    units: Units
    holes: Holes | None
    sigma: float
    """On the solvers' scale."""
    factor: int = 1
    kernel: Float[np.ndarray, "_ _"] | None = None
    pattern: Bool[np.ndarray, "_ _ C"] | None = None
    """The cell in which known pixels repeat on the output's grid, if they do and nothing is blurred."""
    noise: SolverNoise | None = None
    """A model of the noise, if it is more than a sigma; `sigma` is then its typical level."""

    @property
    def shape(self) -> tuple[int, int, int]:
        """The output's shape."""
        height, width, channels = self.values.shape
        return height * self.factor, width * self.factor, channels

    @property
    def radius(self) -> int:
        """How far the blur reaches."""
        return 0 if self.kernel is None else kernel_radius(self.kernel)

    def select(self, channels: slice) -> "Problem":
        """The same problem on some channels, before it has a model of noise."""
        return dataclasses.replace(
            self,
            values=self.values[..., channels],
            missing=self.missing[..., channels],
            units=self.units.select(channels),
            holes=self.holes and Holes(self.holes.deep[..., channels], self.holes.fill[..., channels]),
            pattern=None if self.pattern is None else self.pattern[..., channels],
        )

    def clip(self, box: Box) -> Box:
        """The part of `box` inside the output."""
        rows, columns = (
            range(max(r.start, 0), min(r.stop, side)) for r, side in zip(box, self.shape, strict=False)
        )
        return rows, columns

    def read(self, box: Box) -> Observation:
        """The data in a `box` inside the output. The smooth fill of large holes counts as known."""
        rows, columns = (slice(-(-r.start // self.factor), -(-r.stop // self.factor)) for r in box)
        known = ~self.missing[rows, columns]
        values = self.units.to_solver(self.values[rows, columns], known)
        if self.holes is not None:
            deep, fill = self.holes.read(rows, columns)
            values, known = np.where(deep, fill, values), known | deep
        if self.factor == 1:
            return Observation(values, known)
        shape = (len(box[0]), len(box[1]), values.shape[2])
        spread = Observation(np.zeros(shape, values.dtype), np.zeros(shape, bool))
        samples = tuple(slice(-r.start % self.factor, None, self.factor) for r in box)
        spread.values[samples], spread.known[samples] = values, known
        return spread


def slices(box: Box, within: Box | None = None) -> tuple[slice, slice]:
    """The index of `box` in the output, or in an array that covers `within`."""
    top, left = (0, 0) if within is None else (within[0].start, within[1].start)
    return slice(box[0].start - top, box[0].stop - top), slice(box[1].start - left, box[1].stop - left)


def padding(inner: Box, outer: Box) -> list[tuple[int, int]]:
    """What `np.pad` needs to grow an (H, W, C) array from `inner` to `outer`."""
    return [*((a.start - b.start, b.stop - a.stop) for a, b in zip(inner, outer, strict=True)), (0, 0)]
