"""The frames' samples as measurements of a finer picture, one tile at a time.

Against the reference alone, aliasing cannot be told from slight motion. Against a fit to all the samples it
can, because a still picture explains only the first. So a linear fit is made, and the samples that it misses
get less weight. The reference keeps its own, so that the fit turns to it wherever the frames disagree.
"""

from typing import NamedTuple

import cv2
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import sparse

from plejax.core import Convolution
from plejax.core.samples import NormalEquations, Resampling, from_moments
from plejax.functional.observation import Box
from plejax.functional.programs import program
from plejax.measure.frames.images import Picture, Places, is_inside, own_places, sampled, smoothed
from plejax.measure.frames.registration import FULL_WEIGHT, Burst, Registered
from plejax.measure.units import Units

# A tile is followed into a frame at every so many of the reference's pixels.
_OUTLINE_STEP = 8
# The part of the frame that is read reaches this many pixels further.
_OUTLINE_MARGIN = 3
# A sample is hidden in the reference if the way there and back misses it by more than this many pixels.
_MAX_ROUND_TRIP = 0.1
# The most fits that are made.
_ROUNDS = 3
# The conjugate-gradient iterations of each.
_ITERATIONS = 20
# They take the picture to differ from its start by white noise of this sigma.
_START_ERROR = 25.0
# A frame's squared residuals are averaged in a window of this width.
_WINDOW_WIDTH = 1.5
# Noise explains up to this many times its variance.
_CHANCE = 2.5
# What exceeds that is added this many times to the samples' variance, since the fit has absorbed most of it.
_EXCESS_GAIN = 10.0
# The fits end once a frame's samples lose less than this share of their weight.
_TOLERANCE = 0.003


class _Window(NamedTuple):
    """The part of a frame that falls on a tile, on a solver's scale."""

    places: Places
    values: Picture
    sigmas: Picture
    weights: Picture
    """From 0 to 1. They have one channel if all have the same."""

    def misfits(self, blurred: Picture) -> Picture:
        """The local mean of the squared residuals, over the noise's variance."""
        counted = np.broadcast_to(self.weights > 0, self.values.shape).astype(np.float32)
        squares = ((self.values - sampled(blurred, self.places, cv2.INTER_LANCZOS4)) / self.sigmas) ** 2
        total, count = (
            smoothed(part.sum(axis=-1, keepdims=True), _WINDOW_WIDTH) for part in (squares * counted, counted)
        )
        return total / (count + 1e-6)


class Samples(NamedTuple):
    """All the samples of a burst."""

    burst: Burst
    factor: int
    shift: float
    """Where the reference's first pixel lies on the finer grid."""
    sigmas: Picture
    """The standard deviation of the reference's values, on the frames' scale."""

    def fitted(
        self,
        box: Box,
        margin: int,
        channels: slice,
        units: Units,
        kernel: Float[np.ndarray, "h w"],
        start: Picture,
    ) -> tuple[NormalEquations, Picture]:
        """The equations of the samples in a tile, and `start` corrected by a linear fit to them.

        Args:
            box: The tile, on the finer grid.
            margin: Samples that lie closer than this to its edge are left out.
            channels, units: The tile's channels, and the scale of its solver.
            kernel: The blur of the optics.
        """
        windows = [self._window(frame, box, margin, channels, units) for frame in self.burst.frames.values()]
        equations, shares = _equations(windows, start.shape), [np.ones((1, 1, 1), np.float32)] * len(windows)
        fit = start
        for _ in range(_ROUNDS):
            fit, blurred = map(np.asarray, _fit(equations, kernel, start, fit))
            excesses = [(window.misfits(blurred) - _CHANCE).clip(0) for window in windows[1:]]
            last, shares = shares, [shares[0], *(1 / (1 + _EXCESS_GAIN * excess) for excess in excesses)]
            if max(np.abs(new - old).mean() for new, old in zip(shares, last, strict=True)) < _TOLERANCE:
                break
            reweighted = [
                window._replace(weights=window.weights * share)
                for window, share in zip(windows, shares, strict=True)
            ]
            equations = _equations(reweighted, start.shape)
        return equations, fit

    def _window(
        self, registered: Registered, box: Box, margin: int, channels: slice, units: Units
    ) -> _Window:
        frame, motion, exposure, weights, variance = registered
        corner = np.array([box[1].start - self.shift, box[0].start - self.shift], np.float32)[:, None, None]
        step = _OUTLINE_STEP * self.factor
        outline = own_places(tuple(len(side) // step + 2 for side in box)) * step
        seen = motion.in_frame((outline + corner) / self.factor)[::-1]
        lows, highs = seen.min(axis=(1, 2)) - _OUTLINE_MARGIN, seen.max(axis=(1, 2)) + _OUTLINE_MARGIN
        rows, columns = (
            range(int(np.clip(low, 0, side - 1)), int(np.clip(high, 0, side - 1)) + 1)
            for low, high, side in zip(lows, highs, motion.sides, strict=True)
        )
        values, known = frame.samples((rows, columns))
        own = own_places(values.shape) + np.array([columns.start, rows.start], np.float32)[:, None, None]
        in_reference = motion.in_reference(own)
        places = in_reference * self.factor - corner

        counted = is_inside(in_reference, motion.sides)
        counted &= is_inside(places - margin, tuple(len(side) - 2 * margin for side in box))
        if motion.flow is not None:
            counted &= np.abs(motion.in_frame(in_reference) - own).max(axis=0) < _MAX_ROUND_TRIP
        shares = (sampled(weights, in_reference, cv2.INTER_LINEAR) * counted / np.float32(FULL_WEIGHT))[
            ..., None
        ]
        shares = shares if known is None else shares * known[..., channels]
        scale = frame.units.step / units.step
        offsets = ((frame.units.offset[channels] - units.offset) / units.step).astype(np.float32)
        sigmas = sampled(self.sigmas, in_reference, cv2.INTER_NEAREST) * np.float32(scale * variance**0.5)
        return _Window(places, np.float32(scale) * exposure(values)[..., channels] + offsets, sigmas, shares)


def _equations(windows: list[_Window], shape: tuple[int, ...]) -> NormalEquations:
    """The normal equations of the samples that have any weight."""
    masks = [window.weights.any(axis=-1) for window in windows]

    def gathered(arrays: list[np.ndarray]) -> Float[np.ndarray, "_ P"]:
        return np.concatenate([array[mask] for array, mask in zip(arrays, masks, strict=True)]).T

    width = max(max(window.weights.shape[-1], window.sigmas.shape[-1]) for window in windows)
    precisions = gathered(
        [np.broadcast_to(w.weights / w.sigmas**2, (*w.values.shape[:2], width)) for w in windows]
    )
    places, values = (
        gathered([np.moveaxis(w.places, 0, -1) for w in windows]),
        gathered([w.values for w in windows]),
    )
    nearest, count = np.rint(places), places.shape[1]
    pixels, columns = nearest[1].astype(int) * shape[1] + nearest[0].astype(int), np.arange(count + 1)
    squares = (offsets := places - nearest) ** 2
    across, down = np.stack([np.ones_like(offsets), offsets, squares, offsets * squares, squares**2], axis=-1)

    def moments(weights: Float[np.ndarray, "C P"], order: int) -> Float[np.ndarray, "C H W n n"]:
        """For each pixel, the weighted sums of the powers of its samples' offsets."""
        powers = (down[:, :order, None] * across[:, None, :order]).reshape(count, order**2)
        sums = [
            sparse.csc_array((row, pixels, columns), (shape[0] * shape[1], count)) @ powers for row in weights
        ]
        return np.reshape(sums, (-1, *shape[:2], order, order))

    return from_moments(moments(precisions, 5), moments(precisions * values, 3))


@program
def _fit(equations: NormalEquations, kernel: Array, start: Array, guess: Array) -> tuple[Array, Array]:
    """The regularised least-squares fit, found from `guess`, and that fit blurred by the optics."""
    operator = Resampling.of(equations.stencil, jnp.asarray(kernel))
    fit = operator.proximal(equations.target, start, _START_ERROR**-2, guess, _ITERATIONS)
    return fit, Convolution(kernel, "wrap")(fit)
