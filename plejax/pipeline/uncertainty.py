"""Error bars for a finished restoration, from a Gaussian field that is fitted around each pixel."""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Real
from scipy import signal

from plejax.core import VaryingBlur
from plejax.core.patterns import grid_pattern, repeat_pattern
from plejax.functional import presets
from plejax.functional.noise import total_variances
from plejax.functional.observation import Box, slices, whole
from plejax.functional.presets import errors
from plejax.measure.errors.context import at_pixels, context
from plejax.measure.errors.features import (
    BASELINE,
    REACH,
    Features,
    Field,
    Posterior,
    curvature,
    finest_energy,
    gap_features,
    known_mean,
    local,
    noise_features,
)
from plejax.measure.errors.holes import hole_variance
from plejax.measure.units import own_units
from plejax.pipeline.call import Call
from plejax.spec.axes import repeated, samples, spans, spatial, widened, zoomed
from plejax.spec.damage import is_noisy, is_subsampled
from plejax.spec.kernels import axis_profiles
from plejax.threads import in_threads

# The side of the blocks that are worked on at once, by the number of axes.
_BLOCK = {2: 256, 3: 96}
# The side of the grid of frequencies on which a Wiener filter's error is summed.
_FREQUENCIES = {2: 48, 3: 16}
# A kernel counts as a thin path if the energy of its gradients is more than this multiple of its own energy.
# That is the ratio for a Gaussian of width 0.9.
_MIN_THIN_RATIO = 1.06


class _Noisy(NamedTuple):
    """The part of the evidence that exists only if there was noise or blur."""

    kind: str
    """The key of its weights in `errors.WEIGHTS`."""
    posterior: Posterior
    variance: Field
    """The noise's variance at each pixel."""
    misfit: Field
    """The squared residual between the data and the result, degraded as the data were."""
    finest: Field
    """The energy of the finest detail in that degraded result."""
    rim: Field | None
    """The share of each pixel's light that a blur takes out of the picture."""


class Evidence(NamedTuple):
    """All that a result's error is predicted from, on the output's grid and on the solvers' scale."""

    image: Field
    step: Float[np.ndarray, " C"]
    """The caller's units for each unit of the solvers' scale."""
    known: Bool[np.ndarray, "*S C"]
    """True for the measured values. In a zoom with a blur, a sample counts for its whole block."""
    usual: Float[np.ndarray, " C"]
    """The mean squared curvature at known pixels."""
    periodic: bool
    holes: Field | None
    noisy: _Noisy | None
    context: dict[str, Field]

    def features(self, box: Box) -> Iterator[tuple[str, Features, Bool[np.ndarray, "*S C"]]]:
        """Each source of error in the box: its kind, its features, and where it applies."""
        where, noisy = slices(box), self.noisy
        image, known, variance = self.image[where], self.known[where], noisy and noisy.variance[where]
        wider = list(at_pixels(self.context, box))
        if not known.all():
            kind = "noisy gaps" if noisy else "grid" if self.periodic else "gaps"
            yield kind, itertools.chain(gap_features(image, known, self.usual, variance), wider), ~known
        if noisy:
            applies = (noisy.variance[where] > 0) & (known | (noisy.rim is not None))
            variance, seen = np.maximum(noisy.variance[where], np.float32(1e-6)), known.astype(image.dtype)
            removed = (local(noisy.misfit[where] * seen, 2.5) + 0.01 * variance) / (local(seen, 2.5) + 0.01)
            features = noise_features(image, variance, removed, noisy.finest[where], noisy.posterior)
            rim = (
                {}
                if noisy.rim is None
                else {"rim": noisy.rim[where], "root of rim": np.sqrt(noisy.rim[where])}
            )
            yield noisy.kind, itertools.chain(features, wider, rim.items()), applies


def gather(call: Call, restored: Real[np.ndarray, "*S C"]) -> Evidence:
    """Collect the evidence on `restored`, the result of a call whose damage has been estimated."""
    noise, factor, on_grid = (
        call.damage.noise,
        call.damage.factor,
        is_subsampled(call.damage) and call.damage.psf is None,
    )
    offset, step = own_units(restored, np.broadcast_to(False, restored.shape))
    # A constant channel has no scale but its noise's.
    level = call.damage.sigma if noise is None else np.diagonal(noise.sigma(offset))
    step = np.where(step > 0, step, level + 1e-6 * np.where(offset, np.abs(offset), 1))
    image, seen = ((restored - offset) / step).astype(np.float32), repeated(~call.missing, factor)
    known = seen & repeat_pattern(grid_pattern(factor, 1), whole(seen.shape)) if on_grid else seen
    sparse = samples((-(-max(image.shape) // 1024),))
    usual = known_mean(curvature(image[sparse]) ** 2, known[sparse])

    noisy = None
    if call.damage.psf_grid is not None:
        blurred = np.asarray(VaryingBlur(call.damage.psf_grid)(jnp.asarray(image)))
        noisy = _noisy(call, offset + step * blurred, offset, step)
    elif call.damage.psf is not None:
        padding = [*(((side - 1) // 2, side // 2) for side in call.damage.psf.shape), (0, 0)]
        padded, kernel = np.pad(image, padding, "symmetric"), call.damage.psf[..., None].astype(np.float32)
        blurred = signal.oaconvolve(padded, kernel, "valid", spatial(image))
        noisy = _noisy(call, offset + step * blurred[samples(factor)], offset, step)
    elif is_noisy(call.damage):
        noisy = _noisy(call, restored[samples(factor)], offset, step)
    periodic, wider = on_grid or call.damage.pattern is not None, context(image, noisy and noisy.finest)
    return Evidence(image, step, known, usual, periodic, hole_variance(image, seen), noisy, wider)


def _noisy(
    call: Call,
    fitted: Real[np.ndarray, "*s C"],
    offset: Float[np.ndarray, " C"],
    step: Float[np.ndarray, " C"],
) -> _Noisy:
    """The evidence from noise and blur. `fitted` is the result, blurred and subsampled as the data were."""
    values, missing, noise, factor, kernel = (
        call.values,
        call.missing,
        call.damage.noise,
        call.damage.factor,
        call.damage.psf,
    )
    misfit = np.where(missing, 0, (values - fitted.astype(float)) / step).astype(np.float32) ** 2
    if noise is not None:
        levels = [curve.at(fitted[..., c].astype(float)) for c, curve in enumerate(noise.curves)]
        variance = (total_variances(noise, np.stack(levels, axis=-1)) / step**2).astype(np.float32)
    else:
        variance = np.broadcast_to((call.damage.sigma / step).astype(np.float32) ** 2, misfit.shape)
    if kernel is not None:
        variance = np.maximum(variance, presets.MIN_DEBLURRING_NOISE**2)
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
    """Which weights apply. A shake only weakens fine detail while a defocus erases it, so they differ."""
    if call.damage.psf is None or is_subsampled(call.damage):
        return "noise" if call.damage.psf is None else "shrinking"
    kernel = np.pad(call.damage.psf, 1)
    steps = sum((np.diff(kernel, axis=axis) ** 2).sum() for axis in (-2, -1))
    return "shake" if steps > _MIN_THIN_RATIO * (kernel**2).sum() else "defocus"


def _rim(kernel: Float[np.ndarray, "*k"], shape: tuple[int, ...]) -> Field:
    """The share of each pixel's light that the blur moves beyond the border, treating it as separable."""
    kept = []
    for side, profile in zip(shape[:-1], axis_profiles(kernel), strict=True):
        inside = np.convolve(np.ones(side), profile[::-1])[(len(profile) - 1) // 2 :][:side]
        kept.append(np.minimum(inside, 1).astype(np.float32))
    return np.broadcast_to(1 - functools.reduce(np.multiply.outer, kept)[..., None], shape)


def _gains(call: Call) -> Float[np.ndarray, "*F"]:
    """The operator's squared gain over the noise's normalised power, at each frequency of the output."""
    cycles = np.fft.fftfreq(_FREQUENCIES[len(call.damage.factor)])
    response = np.ones((1,) * len(call.damage.factor)) if call.damage.psf is None else call.damage.psf
    for step in call.damage.factor:
        waves = np.exp(-2j * np.pi * np.outer(np.arange(len(response)), cycles))
        passed = (np.abs(cycles) <= 0.5 / step) | (call.damage.psf is None)
        response = np.tensordot(response, waves * passed / step**0.5, (0, 0))
    if call.damage.noise is None:
        return np.abs(response) ** 2
    power = np.maximum(call.damage.noise.power.mean(axis=2), presets.MIN_POWER)
    places = (
        np.rint(np.minimum(2 * step * np.abs(cycles), 1) * (len(power) - 1)).astype(int)
        for step in call.damage.factor[-2:]
    )
    return np.abs(response) ** 2 / power[np.ix_(*places)]


def deviations(call: Call, restored: Real[np.ndarray, "*S C"]) -> Float[np.ndarray, "*S C"]:
    """The standard deviation of each value's error, in the caller's units."""
    evidence = gather(call, restored)
    holes, variance = evidence.holes, np.zeros_like(evidence.image)

    def add(core: Box) -> None:
        box = tuple(widened(span, REACH, side) for span, side in zip(core, restored.shape, strict=False))
        for kind, features, applies in evidence.features(box):
            weights = {BASELINE: 1.0, **errors.WEIGHTS[kind]}
            own = np.exp(sum(weights[name] * feature for name, feature in features if name in weights))
            if holes is not None and errors.HOLES in weights:
                own = own + weights[errors.HOLES] * holes[slices(box)]
            variance[slices(core)] += np.where(applies, own, 0)[slices(core, box)]

    pieces = (spans(length, _BLOCK[restored.ndim - 1]) for length in restored.shape[:-1])
    list(in_threads(add, itertools.product(*pieces)))
    if restored.dtype.kind != "f":
        variance += (variance > 0) * (1 / 12 / evidence.step**2).astype(np.float32)
    return np.sqrt(variance) * evidence.step.astype(np.result_type(restored, np.float32))
