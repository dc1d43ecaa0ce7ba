"""The layer that gives a mosaic the values that the mixture expects: even noise, and balanced colours.

Demosaicing rests on the three colours having the same detail. Scaling each by its own noise would undo that,
and a transform of its own would tint gray edges. So they share one transform, and one level of noise.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Real

from plejax.functional import mixtures
from plejax.measure.noise.channels import typical_sigma
from plejax.measure.sensor import colour_gains
from plejax.measure.units import known_samples
from plejax.pipeline.call import Call
from plejax.pipeline.layers import Inner, Work, after, like_input
from plejax.spec.curve import N_KNOTS, Curve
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
# The transform's mean under noise is computed by Gauss-Hermite quadrature with this many nodes.
_QUADRATURE_NODES = 15


class _Stabiliser(NamedTuple):
    """The integral of 1 / sigma(value), which for a sensor is the generalised Anscombe transform."""

    values: Float[np.ndarray, " N"]
    stabilised: Float[np.ndarray, " N"]

    @classmethod
    def of(cls, curve: Curve, typical: float, low: float, high: float) -> "_Stabiliser":
        """The transform for known values from `low` to `high`. It leaves a `typical` variance as it is."""
        margin = _MARGIN * (high - low) + typical**0.5
        # The table is densest at the lowest known value, where a sensor's transform bends most.
        values = np.r_[low - margin, low + (high + margin - low) * np.linspace(0, 1, _TABLE_SIZE) ** 2]
        # A value under the curve's first is mostly noise, and says nothing of a lower level.
        variances = curve.at(np.maximum((values[1:] + values[:-1]) / 2, curve.intensities[0]))
        photon = max(np.diff(curve.variances).sum() / np.ptp(curve.intensities), 0.0)
        shares = (variances + _ANSCOMBE_PHOTONS * photon**2) / typical
        steps = np.diff(values) / np.sqrt(np.maximum(shares, _MIN_VARIANCE_SHARE))
        return cls(values, np.r_[0, np.cumsum(steps)])

    def forward(self, values: Real[np.ndarray, "H W"]) -> Float[np.ndarray, "H W"]:
        return np.interp(values, self.values, self.stabilised)

    def inverse(self, stabilised: Float[np.ndarray, "H W"], noise: Curve) -> Float[np.ndarray, "H W"]:
        """The values whose transforms have these means under this `noise` (Mäkitalo and Foi 2011)."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(_QUADRATURE_NODES)
        sigmas = np.sqrt(noise.at(np.maximum(self.values, noise.intensities[0])))
        means = self.forward(self.values[:, None] + sigmas[:, None] * nodes) @ weights / weights.sum()
        return np.interp(stabilised, np.maximum.accumulate(means), self.values)


def _mean_curve(curves: list[Curve], shares: Float[np.ndarray, " C"]) -> Curve:
    """The weighted mean of the variances, from the lowest knot of any curve to the highest."""
    varying = [curve.intensities for curve in curves if not curve.is_constant]
    knots = np.unique(np.concatenate(varying)) if varying else np.zeros(1)
    knots = np.quantile(knots, np.linspace(0, 1, min(len(knots), N_KNOTS - 2)))
    return Curve(knots, shares @ [curve.at(knots) for curve in curves])


def balanced_colours(inner: Inner, call: Call) -> Work:
    """Restore a mosaic with its colours scaled to equally strong detail, and with its noise stabilised."""
    values, missing, damage, initial = call.values, call.missing, call.damage, call.options.mixture
    if damage.pattern is None or values.shape[-1] != 3:
        return (yield from inner(call))
    if (gains := colour_gains(values, missing, damage.noise)) is None and damage.noise is None:
        return (yield from inner(call))
    gains, dtype = np.ones(3) if gains is None else gains, np.result_type(values, np.float32)
    noise = damage.noise or white_noise(*[Curve.constant(damage.sigma**2)] * 3)
    # The gains act from black on, which is where a sensor's curve starts.
    black = min((curve.intensities[0] for curve in noise.curves if not curve.is_constant), default=0.0)
    curves = list(map(Curve.converted, noise.curves, -black * gains, gains))
    shared = _mean_curve(curves, damage.pattern.mean(axis=(0, 1)))
    even = np.subtract(values, black, dtype=dtype)
    even *= gains.astype(dtype)
    typical, stabiliser = float(shared.at(np.concatenate([*known_samples(even, missing)])).mean()), None
    if not shared.is_constant:
        ends = (float(end(even, where=~missing, initial=0)) for end in (np.min, np.max))
        stabiliser = _Stabiliser.of(shared, typical, *ends)
        for plane in np.moveaxis(even, -1, 0):
            plane[...] = stabiliser.forward(plane)

    posed = call.changed(values=even, sigma=typical**0.5, noise=None)
    if noise.level_map is not None:
        uniform = white_noise(*[Curve.constant(typical)] * 3)
        posed = posed.changed(sigma=0.0, noise=dataclasses.replace(uniform, level_map=noise.level_map))
    result = yield from inner(posed.changed(mixture=initial and mixtures.recombined(initial, np.diag(gains))))
    for plane, curve, gain in zip(np.moveaxis(result.image, -1, 0), curves, gains, strict=True):
        # A median needs no correction, since it commutes with the transform.
        spread = Curve.constant(0) if noise.median else curve
        plane[...] = black + (plane if stabiliser is None else stabiliser.inverse(plane, spread)) / gain
    return after(
        "even out the colours and their noise",
        result,
        image=like_input(result.image, call),
        mixture=result.mixture and mixtures.recombined(result.mixture, np.diag(1 / gains)),
        sigma=typical_sigma(noise, values, missing) if damage.noise else damage.sigma,
    )
