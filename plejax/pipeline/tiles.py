"""Reading the tiles of a problem for the solvers, and writing their results into the output."""

import functools
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Real

from plejax.functional import mixtures
from plejax.functional.method import Method
from plejax.functional.observation import Box, Observation, observe, slices
from plejax.functional.options import Options
from plejax.functional.plan import Coverage
from plejax.functional.scales import Colours
from plejax.functional.steps import Restored
from plejax.functional.whitening import measure_colours
from plejax.pipeline.pooling import MixturePool
from plejax.pipeline.problem import Problem
from plejax.pipeline.tiling import Tile

if TYPE_CHECKING:
    from plejax.measure.frames.samples import Samples

# At most this many tiles are read to decide how the channels differ.
_MAX_SAMPLED_TILES = 5


class Loader:
    """Reads each tile of a problem, and chooses its method."""

    def __init__(self, problem: Problem, tiles: list[Tile], samples: "Samples | None" = None) -> None:
        self._problem, self._tiles, self._samples = problem, tiles, samples
        self._methods: dict[tuple[bool, bool], Method] = {}
        self._shared: Method | None = None
        if problem.plan.options.rules.region:
            # Regions whose results are averaged share one method, chosen for the whole image.
            known = problem.read(problem.output)[1]
            coverage = Coverage.of(known, problem.plan.degradation.pattern, problem.output)
            self._shared = problem.plan.method(known.shape[:-1], coverage)

    def load(self, box: Box) -> tuple[Observation, Method]:
        """The observation and the method of the tile `box`. Methods are cached by the kind of coverage."""
        data, coverage = self._read(box)
        if self._shared:
            return data, self._shared
        plan = self._problem.plan
        if self._samples:
            margin, units = self._problem.radius[0], self._problem.units
            kernel = np.asarray(plan.degradation.kernel)
            equations, start = self._samples.fitted(box, margin, plan.channels, units, kernel, data.values)
            return data._replace(values=start, equations=equations), self._methods.setdefault(
                (False, False), plan.merging()
            )
        kind = coverage.gaps, (denoises := plan.denoises(coverage))
        if kind not in self._methods:
            self._methods[kind] = plan.method(
                tuple(map(len, box)), coverage, self._colours if denoises else "unmeasured"
            )
        return data, self._methods[kind]

    def steps(self) -> list[str]:
        """The names of the steps of all methods chosen so far, with those for tiles with gaps first."""
        methods = (
            [self._shared] if self._shared else [self._methods[kind] for kind in sorted(self._methods)[::-1]]
        )
        return [name for method in methods for name in method.names()]

    def _read(self, box: Box) -> tuple[Observation, Coverage]:
        problem, inside = self._problem, self._problem.clip(box)
        (values, known), degradation = problem.read(inside), problem.plan.degradation
        coverage = Coverage.of(known, degradation.pattern, inside)
        fill = problem.plan.starts_from_fill(coverage)
        return observe(values, known, inside, box, degradation, problem.radius, fill), coverage

    @functools.cached_property
    def _colours(self) -> Colours:
        """How the channels differ, as judged on a few evenly spread tiles."""
        noise = self._problem.plan.degradation.noise
        if noise is None or noise.compressed or self._problem.values.shape[-1] == 1:
            return "unmeasured"
        sample = self._tiles[:: -(-len(self._tiles) // _MAX_SAMPLED_TILES)]
        # The method is guessed, so that measuring compiles a program that denoising will use too. Correlated
        # noise suggests a camera, and only then can the colours turn out to be coarse.
        likeliest: Colours = "fine" if noise.is_white else "coarse"
        method = self._problem.plan.method(tuple(map(len, sample[0].box)), Coverage(), likeliest)
        return measure_colours([self._read(tile.box)[0] for tile in sample], method.scales)


class Canvas:
    """Writes tiles into the output. If their cores overlap, as the paper's regions do, it averages them.

    With `full_output`, it also collects the tiles' labels and pools their mixtures. `counts` says whether the
    values are photon counts, whose mean must survive rounding.
    """

    def __init__(self, output: Real[np.ndarray, "*S C"], options: Options, counts: bool) -> None:
        self._output, self._options, self._counts = output, options, counts
        self._averages = options.rules.region is not None
        self._total = np.zeros(output.shape if self._averages else 0)
        self._overlaps = np.zeros(self._total.shape, np.uint8)
        self.labels = np.full(output.shape[:-1] if options.full_output else 0, -1, np.int32)
        self.pool = MixturePool()

    def add(self, problem: Problem, tile: Tile, restored: Restored) -> None:
        """Write the core of one restored tile into the output, in the caller's units."""
        units, channels = problem.units, problem.plan.channels
        kept, core = slices(tile.core, tile.box), (*slices(tile.core), channels)
        if self._averages:
            self._total[core] += restored.image[kept]
            self._overlaps[core] += 1
        image = (
            self._total[core] / self._overlaps[core] if self._averages else np.asarray(restored.image[kept])
        )
        self._output[core] = units.to_caller(image, self._output.dtype, self._counts)
        if self._options.full_output:
            mixture = jax.tree.map(np.float64, restored.mixture)
            self.pool.add(mixtures.to_caller(mixture, *units, centred=not self._options.rules.as_in_paper))
            if channels.start == 0:
                self.labels[core[:-1]] = restored.labels[kept]
