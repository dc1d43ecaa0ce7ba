"""From a problem to one job for each tile, and from their results to the output."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Real

from plejax.core.patterns import repeat_pattern
from plejax.functional import mixtures, presets
from plejax.functional.method import Method, Wishes, choose, choose_printed
from plejax.functional.observation import Box, Observation, observe, slices, whole
from plejax.functional.steps import Restored
from plejax.functional.whitening import are_unrelated
from plejax.pipeline.pooling import MixturePool
from plejax.pipeline.problem import Problem
from plejax.pipeline.tiling import Tile

Loader = Callable[[Box], tuple[Observation, Method]]

# How many tiles tell whether the channels show different things.
_TELLING_TILES = 5


def loader(problem: Problem, wishes: Wishes, tiles: list[Tile]) -> Loader:
    """A function from a tile's box to its data and the method that suits them."""
    degradation, channels = problem.degradation, problem.values.shape[-1]
    pattern, noise = degradation.pattern, degradation.noise
    method = functools.cache(functools.partial(choose, wishes, degradation, channels))
    printed = None
    if wishes.preset.name == "paper":
        irregular = pattern is None and degradation.kernel is None
        known = problem.read(whole(problem.values.shape))[1].mean() if irregular else 1.0
        printed = choose_printed(wishes, degradation, channels, known)

    def read(box: Box) -> tuple[Observation, bool, float]:
        inside = problem.clip(box)
        values, known = problem.read(inside)
        gaps = not (known if pattern is None else known | ~repeat_pattern(pattern, inside)).all()
        fill = gaps and pattern is not None if printed else gaps or noise is not None
        return (
            observe(values, known, inside, box, degradation, problem.radius, fill),
            gaps,
            known.mean() if gaps else 1,
        )

    @functools.cache
    def apart() -> bool:
        if noise is None or noise.compressed or channels == 1:
            return False
        return are_unrelated([read(tile.box)[0] for tile in tiles[:: -(-len(tiles) // _TELLING_TILES)]])

    def load(box: Box) -> tuple[Observation, Method]:
        data, gaps, share = read(box)
        if printed or degradation.kernel is not None or pattern is not None:
            return data, printed or method(gaps, False)
        denoise = bool(degradation.sigma) and share > presets.MOSTLY_KNOWN
        return data, method(gaps or not denoise, denoise, denoise and apart())

    return load


class Canvas:
    """Puts tiles into the output. If their cores overlap, as the paper's regions do, it averages them."""

    def __init__(self, output: Real[np.ndarray, "*S C"], printed: bool, counts: bool, full: bool) -> None:
        self._output, self._printed, self._counts, self._full = output, printed, counts, full
        self._total = np.zeros(output.shape if printed else 0)
        self._times = np.zeros(self._total.shape, np.uint8)
        self.labels = np.full(output.shape[:-1] if full else 0, -1, np.int32)
        self.pool = MixturePool()

    def add(self, problem: Problem, channels: slice, tile: Tile, restored: Restored) -> None:
        """Take in one tile's result."""
        units, kept, core = problem.units, slices(tile.core, tile.box), (*slices(tile.core), channels)
        if self._printed:
            self._total[core] += restored.image[kept]
            self._times[core] += 1
        image = self._total[core] / self._times[core] if self._printed else np.asarray(restored.image[kept])
        self._output[core] = units.to_caller(image, self._output.dtype, self._counts)
        if self._full:
            mixture = jax.tree.map(np.float64, restored.mixture)
            self.pool.add(mixtures.to_caller(mixture, *units, centred=not self._printed))
            if channels.start == 0:
                self.labels[core[:-1]] = restored.labels[kept]
