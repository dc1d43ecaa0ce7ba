"""A plan together with the data that its tiles are read from."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Real

from plejax.core.fill import cubic_zoom, smooth_fill
from plejax.core.operators import square_kernel
from plejax.functional import presets
from plejax.functional.observation import Box, darkest, spread, whole
from plejax.functional.plan import Plan, plan
from plejax.measure.channels import distinct_planes
from plejax.measure.holes import Holes, fill_holes
from plejax.measure.units import Units, known_samples
from plejax.pipeline.call import Call
from plejax.spec.axes import zoomed
from plejax.spec.kernels import blur_margins

# Kernels are padded to a multiple of this radius, so that most share one compilation.
_RADIUS_STEP = 16


class Problem(NamedTuple):
    """Channels that are solved together. They stay in their own dtype; only a tile is ever converted."""

    values: Real[np.ndarray, "*s C"]
    missing: Bool[np.ndarray, "*s C"]
    units: Units
    holes: Holes | None
    plan: Plan
    radius: tuple[int, ...]
    """How far the blur reaches along each axis."""

    def read(self, box: Box) -> tuple[Float[np.ndarray, "*S C"], Bool[np.ndarray, "*S C"]]:
        """The values in a box of the output, and which are known. So is the smooth fill of large holes."""
        factor = self.plan.degradation.factor
        samples = tuple(
            slice(side.start // step, -(-side.stop // step)) for side, step in zip(box, factor, strict=True)
        )
        known = ~self.missing[samples]
        values = self.units.to_solver(self.values[samples], known)
        if self.holes is not None:
            deep, fill = self.holes.read(samples)
            values, known = np.where(deep, fill, values), known | deep
        return spread(values, known, factor, box)

    @property
    def output(self) -> Box:
        return whole(zoomed(self.values.shape, self.plan.degradation.factor))

    def clip(self, box: Box) -> Box:
        """The part of `box` inside the output."""
        return tuple(
            range(max(r.start, 0), min(r.stop, len(side))) for r, side in zip(box, self.output, strict=True)
        )


def pose(call: Call, units: Units, variances: Float[np.ndarray, " C"] | None) -> Iterator[Problem]:
    """A problem for each group of channels. `variances` are the typical values of a `Noise`'s curves."""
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

    for own in plan(damage, call.options, *units, variances):
        own_values, own_missing, own_units = (
            values[..., own.channels],
            missing[..., own.channels],
            units.select(own.channels),
        )
        if kernel is not None and kernel.ndim > 2:
            black = np.array([*map(darkest, known_samples(own_values, own_missing))])
            least = ((black - own_units.offset) / own_units.step).astype(dtype)
            own = own._replace(degradation=replace(own.degradation, least=least))
        own_holes = holes and Holes._make(field[..., own.channels] for field in holes)
        problem = Problem(own_values, own_missing, own_units, own_holes, own, radius)
        yield _interpolated(problem) if as_in_paper and kernel is not None else problem


def _interpolated(problem: Problem) -> Problem:
    """The paper deblurs an image that has every pixel, and zooms it by a cubic spline first."""
    factor = problem.plan.degradation.factor
    unzoomed = problem.plan._replace(degradation=replace(problem.plan.degradation, factor=(1, 1)))
    values, known = problem._replace(plan=unzoomed).read(whole(problem.values.shape))
    values = smooth_fill(values, known, presets.SPARSE_FILL)
    if max(factor) > 1:
        values = cubic_zoom(values, factor)
    values = problem.units.to_caller(values, np.dtype(np.float64))
    return Problem(values, np.broadcast_to(False, values.shape), problem.units, None, unzoomed, (0, 0))
