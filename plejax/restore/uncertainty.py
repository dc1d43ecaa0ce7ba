"""Error bars for a finished restoration, from a Gaussian field that is fitted around each pixel."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Real

from plejax.core.patterns import grid_pattern, repeat_pattern
from plejax.functional import presets
from plejax.functional.noise import total_variances
from plejax.functional.observation import Box, slices, whole
from plejax.functional.presets import errors
from plejax.measure.errors.holes import hole_variance
from plejax.measure.errors.signs import REACH, Field, Posterior, curvature, gap_signs, local, noise_signs
from plejax.measure.units import own_units
from plejax.restore.problem import Call
from plejax.restore.threads import in_threads
from plejax.spec.axes import repeated, samples, spatial
from plejax.spec.noise import Noise

# The sides of the blocks that are worked on at once, and of the grid of frequencies, by the number of axes.
_BLOCK, _FREQUENCIES = {2: 256, 3: 96}, {2: 48, 3: 16}


class Evidence(NamedTuple):
    """One restoration, on the grid of its output. Each channel is on the solvers' scale."""

    image: Field
    step: Float[np.ndarray, " C"]
    """The caller's units in one of those."""
    known: Bool[np.ndarray, "*S C"]
    """Under a blur, a zoom's sample stands for its whole block."""
    usual: Float[np.ndarray, " C"]
    variance: Field | None = None
    """Of the noise, if there is noise or blur."""
    misfit: Field | None = None
    """The squares of what was taken for noise."""
    posterior: Posterior | None = None
    kind: str = "noise"

    def signs(self, box: Box) -> Iterator[tuple[str, Iterator[Field], Bool[np.ndarray, "*S C"]]]:
        """Each source of error in the box: its kind, its signs, and where it applies."""
        image, known = self.image[slices(box)], self.known[slices(box)]
        if not known.all():
            yield "gaps", gap_signs(image, known, self.usual), ~known
        if self.variance is not None and self.misfit is not None and self.posterior:
            variance, misfit = self.variance[slices(box)], self.misfit[slices(box)]
            noisy, variance = variance > 0, np.maximum(variance, np.float32(1e-6))
            removed = (local(misfit * known, 2.5) + 0.01 * variance) / (
                local(known.astype(image.dtype), 2.5) + 0.01
            )
            yield self.kind, noise_signs(image, variance, removed, self.posterior), noisy


def gather(call: Call, restored: Real[np.ndarray, "*S C"]) -> Evidence:
    """For a call whose noise is settled."""
    from scipy import signal

    (values, missing, _), _, noise, factor, kernel = call[:5]
    offset, step = own_units(restored, np.broadcast_to(False, restored.shape))
    step = np.where(step > 0, step, step.max() or 1.0)
    image, known = ((restored - offset) / step).astype(np.float32), repeated(~missing, factor)
    if call.zooms and kernel is None:
        known = known & repeat_pattern(grid_pattern(factor, 1), whole(known.shape))
    sparse = samples((-(-max(image.shape) // 1024),))
    evidence = Evidence(image, step, known, _mean(curvature(image[sparse]) ** 2, known[sparse]))
    if not noise and kernel is None:
        return evidence

    fitted = restored[samples(factor)]
    if kernel is not None:
        padded = np.pad(
            image, [*(((side - 1) // 2, side // 2) for side in kernel.shape), (0, 0)], "symmetric"
        )
        blurred = signal.oaconvolve(padded, kernel[..., None].astype(np.float32), "valid", spatial(image))
        fitted = offset + step * blurred[samples(factor)]
    misfit = np.where(missing, 0, (values - fitted.astype(float)) / step).astype(np.float32) ** 2
    if isinstance(noise, Noise):
        levels = np.stack(
            [curve.at(fitted[..., c].astype(float)) for c, curve in enumerate(noise.curves)], axis=-1
        )
        variance = (total_variances(noise, levels) / step**2).astype(np.float32)
    else:
        variance = np.broadcast_to((noise / step).astype(np.float32) ** 2, misfit.shape)
    if kernel is not None:
        variance = np.maximum(
            variance, (presets.LEAST_ZOOM_SIGMA if call.zooms else presets.LEAST_BLUR_SIGMA) ** 2
        )
    return evidence._replace(
        variance=repeated(variance, factor),
        misfit=repeated(misfit, factor),
        posterior=Posterior.of(_gains(call) * (1 - missing.mean())),
        kind="noise" if kernel is None else "shrinking" if call.zooms else "blur",
    )


def _mean(values: Field, known: Bool[np.ndarray, "*S C"]) -> Float[np.ndarray, " C"]:
    return (values.sum(spatial(values), where=known) / np.maximum(known.sum(spatial(known)), 1)).astype(
        np.float32
    )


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
    holes = hole_variance(evidence.image, repeated(~call.picture.missing, call.factor))
    variance = np.zeros_like(evidence.image) if holes is None else errors.HOLES * holes * ~evidence.known

    def add(core: Box) -> None:
        box = tuple(
            range(max(r.start - REACH, 0), min(r.stop + REACH, side))
            for r, side in zip(core, restored.shape, strict=False)
        )
        for kind, signs, applies in evidence.signs(box):
            logarithm = sum(
                weight * sign for weight, sign in zip((1.0, *errors.WEIGHTS[kind]), signs, strict=False)
            )
            variance[slices(core)] += np.where(applies, np.exp(logarithm), 0)[slices(core, box)]

    side = _BLOCK[restored.ndim - 1]
    spans = (
        [range(start, min(start + side, length)) for start in range(0, length, side)]
        for length in restored.shape[:-1]
    )
    list(in_threads(add, itertools.product(*spans)))
    if restored.dtype.kind != "f":
        variance += (variance > 0) * (1 / 12 / evidence.step**2).astype(np.float32)
    return np.sqrt(variance) * evidence.step.astype(np.result_type(restored, np.float32))
