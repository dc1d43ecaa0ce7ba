"""The layer that gives a mosaic the values that the mixture expects: even noise, and balanced colours.

Demosaicing rests on the three colours having the same detail. Scaling each by its own noise would undo that,
so the colours are balanced last, and share one level of noise.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Real

from plejax.functional import mixtures
from plejax.measure.sensor import colour_gains
from plejax.measure.units import known_samples
from plejax.pipeline.call import Call
from plejax.pipeline.layers import Inner, Work, after, like_input
from plejax.spec.curve import Curve
from plejax.spec.noise import white_noise

# The transform is tabulated at this many values.
_TABLE_SIZE = 2048
# The table reaches this share of the known values' range beyond them, since an estimate may overshoot.
_MARGIN = 0.5
# The variance is taken to be at least this share of the typical one, which bounds the harm of a read
# noise that is underestimated.
_MIN_VARIANCE_SHARE = 0.01
# Adding this many photons evens out the noise of low counts best (Anscombe 1948).
_ANSCOMBE_PHOTONS = 3 / 8
# The square of the mean of roots lies this many photons under the mean.
_BIAS_PHOTONS = 1 / 4


class _Stabiliser(NamedTuple):
    """The integral of 1 / sigma(value), which for a sensor is the generalised Anscombe transform.

    It is scaled to leave the typical level of noise as it is.
    """

    values: Float[np.ndarray, " N"]
    stabilised: Float[np.ndarray, " N"]
    bias: float
    """How far the inverse of a mean lies under the mean of the values."""

    @classmethod
    def of(cls, curve: Curve, typical: float, low: float, high: float, keeps_mean: bool) -> "_Stabiliser":
        """The transform for known values from `low` to `high`, whose noise has this `typical` variance.

        With `keeps_mean`, the inverse is unbiased for photon counts. Otherwise it keeps their median.
        """
        margin = _MARGIN * (high - low) + typical**0.5
        # The table is densest at the lowest known value, where a sensor's transform bends most.
        values = np.r_[low - margin, low + (high + margin - low) * np.linspace(0, 1, _TABLE_SIZE) ** 2]
        photon = max(np.diff(curve.variances).sum() / (np.ptp(curve.intensities) or np.inf), 0.0)
        # A value under the curve's first is mostly noise, and says nothing of a lower level.
        variances = curve.at(np.maximum((values[1:] + values[:-1]) / 2, curve.intensities[0]))
        shares = (variances + _ANSCOMBE_PHOTONS * photon**2) / typical
        steps = np.diff(values) / np.sqrt(np.maximum(shares, _MIN_VARIANCE_SHARE))
        return cls(values, np.r_[0, np.cumsum(steps)], _BIAS_PHOTONS * photon if keeps_mean else 0.0)

    def forward(self, values: Real[np.ndarray, "H W"]) -> Float[np.ndarray, "H W"]:
        return np.interp(values, self.values, self.stabilised)

    def inverse(self, stabilised: Float[np.ndarray, "H W"]) -> Float[np.ndarray, "H W"]:
        return np.interp(stabilised, self.stabilised, self.values + self.bias)


def balanced_colours(inner: Inner, call: Call) -> Work:
    """Restore a mosaic with its noise stabilised and its colours scaled to equally strong detail."""
    values, missing, damage, initial = call.values, call.missing, call.damage, call.options.mixture
    if damage.pattern is None or values.shape[-1] != 3:
        return (yield from inner(call))
    gains, noise, dtype = colour_gains(values, missing), damage.noise, np.result_type(values, np.float32)
    if gains is None and noise is None:
        return (yield from inner(call))
    variances, stabilisers = np.full(3, damage.sigma**2), {}
    if noise is not None:
        samples = list(known_samples(values, missing))
        # Colours that are balanced already stay so, if all are scaled at the same values.
        samples = [np.concatenate(samples)] * 3 if gains is None else samples
        variances = np.array(
            [curve.at(known).mean() for curve, known in zip(noise.curves, samples, strict=True)]
        )
        values = values.astype(dtype)
        for colour in np.flatnonzero([not curve.is_constant for curve in noise.curves]):
            known = values[..., colour][~missing[..., colour]]
            ends = float(known.min()), float(known.max())
            stabilisers[colour] = _Stabiliser.of(
                noise.curves[colour], variances[colour], *ends, not noise.median
            )
            values[..., colour] = stabilisers[colour].forward(values[..., colour])

    gains = np.ones(3) if gains is None else gains
    sigma = float(np.sqrt(np.average(variances * gains**2, weights=damage.pattern.sum(axis=(0, 1)))))
    even = call.changed(values=np.multiply(values, gains, dtype=dtype), sigma=sigma, noise=None)
    if noise is not None and noise.level_map is not None:
        shared = white_noise(*[Curve.constant(sigma**2)] * 3)
        even = even.changed(sigma=0.0, noise=dataclasses.replace(shared, level_map=noise.level_map))
    del values
    result = yield from inner(even.changed(mixture=initial and mixtures.recombined(initial, np.diag(gains))))
    image = np.divide(result.image, gains, out=result.image, casting="same_kind")
    for colour, stabiliser in stabilisers.items():
        image[..., colour] = stabiliser.inverse(image[..., colour])
    return after(
        "even out the colours and their noise",
        result,
        image=like_input(image, call),
        mixture=result.mixture and mixtures.recombined(result.mixture, np.diag(1 / gains)),
        sigma=float(np.sqrt(variances.mean())),
    )
