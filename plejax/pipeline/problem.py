"""A `Problem`: the plan for a group of channels, together with the data that its tiles are read from."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Real

from plejax.core.fill import cubic_zoom, smooth_fill
from plejax.core.operators import square_kernel
from plejax.functional import presets
from plejax.functional.observation import Box, black_level, on_output_grid, whole
from plejax.functional.plan import Plan, plan
from plejax.measure.channels import distinct_planes
from plejax.measure.holes import Holes, fill_holes
from plejax.measure.units import Units, known_samples
from plejax.pipeline.call import Call
from plejax.spec.axes import zoomed
from plejax.spec.kernels import blur_margins

# A picture's kernel is padded to a radius that is a multiple of this, so that most kernels share one compiled
# program.
_RADIUS_STEP = 16


class Problem(NamedTuple):
    """Channels that are solved together. They stay in their own dtype, and are converted tile by tile."""

    values: Real[np.ndarray, "*s C"]
    missing: Bool[np.ndarray, "*s C"]
    units: Units
    holes: Holes | None
    plan: Plan
    radius: tuple[int, ...]
    """How far the blur reaches along each axis."""

    def read(self, box: Box) -> tuple[Float[np.ndarray, "*S C"], Bool[np.ndarray, "*S C"]]:
        """The values in a box of the output, on the solvers' scale, and which of them are known.

        The interiors of large holes get their smooth fill, and count as known.
        """
        factor = self.plan.degradation.factor
        samples = tuple(
            slice(side.start // step, -(-side.stop // step)) for side, step in zip(box, factor, strict=True)
        )
        known = ~self.missing[samples]
        values = self.units.to_solver(self.values[samples], known)
        if self.holes is not None:
            deep, fill = self.holes.read(samples)
            values, known = np.where(deep, fill, values), known | deep
        return on_output_grid(values, known, factor, box)

    @property
    def output(self) -> Box:
        """The box of the whole output."""
        return whole(zoomed(self.values.shape, self.plan.degradation.factor))

    def clip(self, box: Box) -> Box:
        """The part of `box` inside the output."""
        return tuple(
            range(max(r.start, 0), min(r.stop, len(side))) for r, side in zip(box, self.output, strict=True)
        )


def pose(call: Call, units: Units, variances: Float[np.ndarray, " C"] | None) -> Iterator[Problem]:
    """Yield a problem for each group of channels. `variances` are the channels' mean noise variances."""
    values, missing, kernel, as_in_paper = (
        call.values,
        call.missing,
        call.damage.psf,
        call.options.rules.as_in_paper,
    )
    dtype, radius, holes = (
        jnp.result_type(float),
        (0,) * (values.ndim - 1),
        fill_holes(values, missing, units),
    )
    if kernel is not None:
        radius = blur_margins(kernel)
        if kernel.ndim == 2 and not as_in_paper:
            kernel = square_kernel(kernel, max(-(-radius[0] // _RADIUS_STEP), 1) * _RADIUS_STEP)
        kernel = kernel.astype(dtype)
    damage = replace(call.damage, psf=kernel, missing=missing if distinct_planes(missing).any() else None)

    for group in plan(damage, call.options, values.shape[:-1], *units, variances):
        group_values, group_missing, group_units = (
            values[..., group.channels],
            missing[..., group.channels],
            units.select(group.channels),
        )
        if kernel is not None and kernel.ndim > 2:
            black = np.array([*map(black_level, known_samples(group_values, group_missing))])
            least = ((black - group_units.offset) / group_units.step).astype(dtype)
            group = group._replace(degradation=replace(group.degradation, least=least))
        group_holes = holes and Holes._make(field[..., group.channels] for field in holes)
        problem = Problem(group_values, group_missing, group_units, group_holes, group, radius)
        yield _interpolated(problem) if as_in_paper and kernel is not None else problem


def _interpolated(problem: Problem) -> Problem:
    """The problem with its missing pixels filled, and zoomed by a cubic spline if it is a zoom.

    The paper's deblurring needs every pixel, and its zoom deblurs such an interpolated image.
    """
    factor = problem.plan.degradation.factor
    unzoomed = problem.plan._replace(degradation=replace(problem.plan.degradation, factor=(1, 1)))
    values, known = problem._replace(plan=unzoomed).read(whole(problem.values.shape))
    values = smooth_fill(values, known, presets.SPARSE_FILL)
    if max(factor) > 1:
        values = cubic_zoom(values, factor)
    values = problem.units.to_caller(values, np.dtype(np.float64))
    return Problem(values, np.broadcast_to(False, values.shape), problem.units, None, unzoomed, (0, 0))
