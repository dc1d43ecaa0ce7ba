"""Error bars for a finished restoration, from a Gaussian field that is fitted around each pixel."""

import functools
import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Real
from scipy import signal

from plejax.core.patterns import grid_pattern, repeat_pattern
from plejax.functional import presets
from plejax.functional.noise import total_variances
from plejax.functional.observation import Box, slices, whole
from plejax.functional.presets import errors
from plejax.measure.errors.context import at_pixels, context
from plejax.measure.errors.holes import hole_variance
from plejax.measure.errors.signs import (
    REACH,
    Field,
    Posterior,
    curvature,
    finest_energy,
    gap_signs,
    known_mean,
    local,
    noise_signs,
)
from plejax.measure.units import own_units
from plejax.pipeline.problem import Call
from plejax.spec.axes import repeated, samples, spans, spatial, zoomed
from plejax.spec.kernels import axis_profiles
from plejax.spec.noise import Noise
from plejax.threads import in_threads

# The sides of the blocks that are worked on at once, and of the grid of frequencies, by the number of axes.
_BLOCK, _FREQUENCIES = {2: 256, 3: 96}, {2: 48, 3: 16}
# The energy of a kernel's slopes over its own, for a Gaussian of width 0.9.
_THIN = 1.06


class _Noisy(NamedTuple):
    """What noise or blur adds to the evidence."""

    kind: str
    posterior: Posterior
    variance: Field
    misfit: Field
    """The squares of what was taken for noise."""
    finest: Field
    """Those of the finest detail that was not."""
    rim: Field | None
    """The share of each pixel's light that a blur takes out of the picture."""


class Evidence(NamedTuple):
    """One restoration, on the grid of its output. Each channel is on the solvers' scale."""

    image: Field
    step: Float[np.ndarray, " C"]
    """The caller's units in one of those."""
    known: Bool[np.ndarray, "*S C"]
    """Under a blur, a zoom's sample stands for its whole block."""
    usual: Float[np.ndarray, " C"]
    """The mean squared curvature at known pixels."""
    periodic: bool
    holes: Field | None
    noisy: _Noisy | None
    context: list[Field]

    def signs(self, box: Box) -> Iterator[tuple[str, Iterator[Field], Bool[np.ndarray, "*S C"]]]:
        """Each source of error in the box: its kind, its signs, and where it applies."""
        where, noisy = slices(box), self.noisy
        image, known, variance = self.image[where], self.known[where], noisy and noisy.variance[where]
        wider = list(at_pixels(self.context, box))

        def joined(signs: Iterator[Field], last: Iterable[Field] = ()) -> Iterator[Field]:
            # The weights' order: the start and the constant, the surroundings, and the local signs.
            return itertools.chain(itertools.islice(signs, 2), wider, signs, last)

        if not known.all():
            kind = "noisy gaps" if noisy else "grid" if self.periodic else "gaps"
            yield kind, joined(gap_signs(image, known, self.usual, variance)), ~known
        if noisy:
            applies = (noisy.variance[where] > 0) & (known | (noisy.rim is not None))
            variance, seen = np.maximum(noisy.variance[where], np.float32(1e-6)), known.astype(image.dtype)
            removed = (local(noisy.misfit[where] * seen, 2.5) + 0.01 * variance) / (local(seen, 2.5) + 0.01)
            signs = noise_signs(image, variance, removed, noisy.finest[where], noisy.posterior)
            rim = [] if noisy.rim is None else [noisy.rim[where], np.sqrt(noisy.rim[where])]
            yield noisy.kind, joined(signs, rim), applies


def gather(call: Call, restored: Real[np.ndarray, "*S C"]) -> Evidence:
    """For a call whose noise is settled."""
    noise, factor, on_grid = call.noise, call.factor, call.zooms and call.kernel is None
    offset, step = own_units(restored, np.broadcast_to(False, restored.shape))
    # A constant channel has no scale but its noise's.
    level = np.diagonal(noise.sigma(offset)) if isinstance(noise, Noise) else float(noise)
    step = np.where(step > 0, step, level + 1e-6 * np.where(offset, np.abs(offset), 1))
    image, seen = ((restored - offset) / step).astype(np.float32), repeated(~call.picture.missing, factor)
    known = seen & repeat_pattern(grid_pattern(factor, 1), whole(seen.shape)) if on_grid else seen
    sparse = samples((-(-max(image.shape) // 1024),))
    usual = known_mean(curvature(image[sparse]) ** 2, known[sparse])

    noisy = None
    if call.kernel is not None:
        padding = [*(((side - 1) // 2, side // 2) for side in call.kernel.shape), (0, 0)]
        padded, kernel = np.pad(image, padding, "symmetric"), call.kernel[..., None].astype(np.float32)
        blurred = signal.oaconvolve(padded, kernel, "valid", spatial(image))
        noisy = _noisy(call, offset + step * blurred[samples(factor)], offset, step)
    elif noise:
        noisy = _noisy(call, restored[samples(factor)], offset, step)
    periodic, wider = on_grid or call.pattern is not None, context(image, noisy and noisy.finest)
    return Evidence(image, step, known, usual, periodic, hole_variance(image, seen), noisy, wider)


def _noisy(
    call: Call,
    fitted: Real[np.ndarray, "*s C"],
    offset: Float[np.ndarray, " C"],
    step: Float[np.ndarray, " C"],
) -> _Noisy:
    """`fitted` is the result, degraded as the data were but for their noise."""
    (values, missing, _), _, noise, factor, kernel = call[:5]
    misfit = np.where(missing, 0, (values - fitted.astype(float)) / step).astype(np.float32) ** 2
    if isinstance(noise, Noise):
        levels = [curve.at(fitted[..., c].astype(float)) for c, curve in enumerate(noise.curves)]
        variance = (total_variances(noise, np.stack(levels, axis=-1)) / step**2).astype(np.float32)
    else:
        variance = np.broadcast_to((noise / step).astype(np.float32) ** 2, misfit.shape)
    if kernel is not None:
        least = presets.LEAST_ZOOM_SIGMA if call.zooms else presets.LEAST_BLUR_SIGMA
        variance = np.maximum(variance, least**2)
    finest = finest_energy(curvature(((fitted - offset) / step).astype(np.float32)))
    return _Noisy._make(
        (
            _kind(call),
            Posterior.of(_gains(call) * (1 - missing.mean())),
            *(repeated(field, factor) for field in (variance, misfit, finest)),
            None if kernel is None else _rim(kernel, zoomed(values.shape, factor)),
        )
    )


def _kind(call: Call) -> str:
    """A thin kernel only weakens fine detail; a smooth one erases it."""
    if call.kernel is None or call.zooms:
        return "noise" if call.kernel is None else "shrinking"
    kernel = np.pad(call.kernel, 1)
    steps = sum((np.diff(kernel, axis=axis) ** 2).sum() for axis in (-2, -1))
    return "shake" if steps > _THIN * (kernel**2).sum() else "defocus"


def _rim(kernel: Float[np.ndarray, "*k"], shape: tuple[int, ...]) -> Field:
    kept = []
    for side, profile in zip(shape[:-1], axis_profiles(kernel), strict=True):
        inside = np.convolve(np.ones(side), profile[::-1])[(len(profile) - 1) // 2 :][:side]
        kept.append(np.minimum(inside, 1).astype(np.float32))
    return np.broadcast_to(1 - functools.reduce(np.multiply.outer, kept)[..., None], shape)


def _gains(call: Call) -> Float[np.ndarray, "*F"]:
    """How well the data tell each frequency of the output, for noise of variance 1."""
    cycles = np.fft.fftfreq(_FREQUENCIES[len(call.factor)])
    response = np.ones((1,) * len(call.factor)) if call.kernel is None else call.kernel
    for step in call.factor:
        waves = np.exp(-2j * np.pi * np.outer(np.arange(len(response)), cycles))
        passed = (np.abs(cycles) <= 0.5 / step) | (call.kernel is None)
        response = np.tensordot(response, waves * passed / step**0.5, (0, 0))
    if not isinstance(call.noise, Noise):
        return np.abs(response) ** 2
    power = np.maximum(call.noise.power.mean(axis=2), presets.LEAST_POWER)
    places = (
        np.rint(np.minimum(2 * step * np.abs(cycles), 1) * (len(power) - 1)).astype(int)
        for step in call.factor[-2:]
    )
    return np.abs(response) ** 2 / power[np.ix_(*places)]


def deviations(call: Call, restored: Real[np.ndarray, "*S C"]) -> Float[np.ndarray, "*S C"]:
    """The standard deviation of each value's error, in the caller's units."""
    evidence = gather(call, restored)
    holes, variance = evidence.holes, np.zeros_like(evidence.image)

    def add(core: Box) -> None:
        box = tuple(
            range(max(r.start - REACH, 0), min(r.stop + REACH, side))
            for r, side in zip(core, restored.shape, strict=False)
        )
        for kind, signs, applies in evidence.signs(box):
            in_holes, weights = errors.WEIGHTS[kind]
            # The last signs of gaps arise only where channels have masks of their own.
            padded = itertools.zip_longest((1.0, *weights), signs, fillvalue=None)
            own = np.exp(sum(weight * sign for weight, sign in padded if sign is not None))
            own = own if holes is None else own + in_holes * holes[slices(box)]
            variance[slices(core)] += np.where(applies, own, 0)[slices(core, box)]

    pieces = (spans(length, _BLOCK[restored.ndim - 1]) for length in restored.shape[:-1])
    list(in_threads(add, itertools.product(*pieces)))
    if restored.dtype.kind != "f":
        variance += (variance > 0) * (1 / 12 / evidence.step**2).astype(np.float32)
    return np.sqrt(variance) * evidence.step.astype(np.result_type(restored, np.float32))
