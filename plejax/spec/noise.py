"""The description of an image's noise that callers hold, in the image's own units."""

import dataclasses
from collections.abc import Iterable

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from plejax.spec import rice
from plejax.spec.curve import Curve
from plejax.spec.jpeg import Quantisation
from plejax.spec.levelmap import LevelMap

FREQUENCIES = np.linspace(0, 0.5, 33)
"""Where spectra are tabulated, in cycles per pixel along each axis."""
# The photon counts at the two knots of the variance curve of `from_gain`. `Curve.extended` continues the line
# beyond them, but never lets the variance fall below a tenth of that at the first knot.
_KNOT_PHOTON_COUNTS = np.array([0.25, 100.0])


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Noise:
    """A model of noise: its level at each intensity, its spectrum, and the correlation between channels.

    Get one from `estimate_noise`, `Noise.from_gain`, `Noise.from_spectrum` or `Noise.rician`; its fields are
    not public. One made for a single channel applies to each channel of an image. A `Noise` is false if there
    is nothing to remove.

    Examples:
        >>> import plejax
        >>> print(plejax.Noise.from_gain(2.0, read_noise=3.0))
        white noise of sigma 3.16 at the value 0.5 and 20.2 at the value 200
    """

    curves: tuple[Curve, ...]
    """Each channel's variance as a function of its intensity."""
    power: Float[np.ndarray, "G G C"]
    """Each channel's spectrum at `FREQUENCIES`, with a mean of 1; G is 1 for white noise."""
    coherence: Float[np.ndarray, "g g C C"]
    """The correlation between channels at each of `FREQUENCIES`; g is 1 if it is the same at all of them."""
    median: bool = False
    """Whether a gamma curve or clipping skewed the noise, so that the true value is the median of the noisy
    values and not their mean."""
    jpeg: Quantisation | None = None
    """The quantisation of the JPEG that the image was decoded from, if its artefacts are to be removed."""
    strength: float = 1.0
    """Multiplies the standard deviation of the noise that models the JPEG's artefacts, and a Rician floor."""
    level_map: LevelMap | None = None
    """Factors on the level that change with place. An image of another shape than the map's ignores them."""
    fixed_share: float = 0.0
    """The share of the variance that is a pattern which stays the same in all slices of a volume."""
    jpeg_shape: tuple[int, ...] | None = None
    """If `jpeg` was found in an image's pixels, that image's shape. An image of another shape ignores it."""
    is_rician: bool = False
    """Whether the values are magnitudes, whose mean lies above the signal. The curves are then against that
    mean, and the first knot of each is its floor."""

    @classmethod
    def from_gain(cls, gain: ArrayLike, read_noise: ArrayLike = 0.0, offset: ArrayLike = 0.0) -> "Noise":
        """A sensor's noise, of variance `gain * (value - offset) + read_noise ** 2`.

        Each argument is one number, or one for each channel.

        Args:
            gain: The image's units per photon: 1 for counts.
            read_noise: The standard deviation in the dark, in the image's units.
            offset: The value of black.

        Examples:
            >>> import plejax
            >>> plejax.Noise.from_gain(1.0, read_noise=3.0).sigma(16).round(3).tolist()
            [5.0]
        """
        gains, reads, offsets = np.broadcast_arrays(
            per_channel("gain", gain),
            per_channel("read_noise", read_noise),
            per_channel("offset", offset, -np.inf),
        )
        return white_noise(
            *(
                Curve(black + unit * _KNOT_PHOTON_COUNTS, read**2 + unit**2 * _KNOT_PHOTON_COUNTS)
                if unit
                else Curve.constant(read**2)
                for unit, read, black in zip(gains, reads, offsets, strict=True)
            )
        )

    @classmethod
    def from_spectrum(cls, power: ArrayLike) -> "Noise":
        """Noise that is the same at every intensity, and correlated between pixels.

        Args:
            power: (h, w), or (h, w, C) for channels with their own; of any size, laid out as `np.fft.fft2`
                lays out frequencies, and with the noise's variance as its mean. For a frame `n` of noise
                alone, that is `abs(np.fft.fft2(n - n.mean())) ** 2 / n.size`.

        Examples:
            >>> import numpy as np
            >>> import plejax
            >>> plejax.Noise.from_spectrum(np.full((8, 8), 25.0)).sigma().round(3).tolist()
            [5.0]
        """
        table = np.asarray(power)
        if table.dtype.kind not in "iuf":
            raise TypeError(f"power must hold real numbers, not {table.dtype}")
        if table.ndim not in (2, 3) or not table.size:
            raise ValueError(f"power must have shape (h, w) or (h, w, C), not {table.shape}")
        if not (np.isfinite(table).all() and (table >= 0).all()):
            raise ValueError("power must be finite and not negative")
        table = np.atleast_3d(table).astype(float)
        binned = np.einsum("gi,hj,ijc->ghc", *map(_binning, table.shape[:2]), table, optimize=True)
        shape = stationary(binned[..., None] * np.eye(table.shape[2])).power
        return dataclasses.replace(white_noise(*map(Curve.constant, table.mean(axis=(0, 1)))), power=shape)

    @classmethod
    def rician(cls, sigma: ArrayLike) -> "Noise":
        """The noise of a magnitude image such as an MR scan, which raises dark values and the background.

        Args:
            sigma: The standard deviation in each of the real and imaginary parts, which is also that of
                bright values: one number, or one for each channel. The background's mean is 1.25 times it.

        Examples:
            >>> import plejax
            >>> print(plejax.Noise.rician(12))
            Rician noise of sigma 12, which lifts black to 15 in this magnitude image
        """
        curves = map(rice.variance_curve, per_channel("sigma", sigma))
        return dataclasses.replace(white_noise(*curves), is_rician=True)

    def sigma(self, value: ArrayLike = 0.0) -> Float[np.ndarray, "*shape C"]:
        """The standard deviation at this value, or these values, with a last axis for channels.

        Examples:
            >>> import plejax
            >>> plejax.Noise.from_gain(1.0).sigma([4, 100]).round(3).tolist()
            [[2.0], [10.0]]
        """
        return np.sqrt(np.stack([curve.at(np.asarray(value, float)) for curve in self.curves], axis=-1))

    def __bool__(self) -> bool:
        """Whether there is anything to remove."""
        return self.jpeg is not None or any(curve.variances.any() for curve in self.curves)

    def __str__(self) -> str:
        found = [str(self.jpeg)] if self.jpeg else []
        if any(curve.variances.any() for curve in self.curves):
            found.insert(0, f"{self._kind()} of sigma {self._levels()}{self._qualifiers()}")
        return ", and ".join(found) or "no noise"

    def __repr__(self) -> str:
        return f"<Noise: {self}>"

    def _qualifiers(self) -> str:
        """What the noise does besides, and how it changes with place and from slice to slice, in words."""
        words = ""
        if self.is_rician:
            floors = [curve.intensities[0] for curve in self.curves]
            words += f", which lifts black to {np.mean(floors):.3g} in this magnitude image"
        if self.level_map is not None:
            gains = self.level_map.gains
            words += (
                f", times {gains.min():.2g} to {gains.max():.2g} by {'slice' if gains.ndim > 2 else 'place'}"
            )
        if self.fixed_share:
            words += f", of whose variance {100 * self.fixed_share:.0f} % is the same in every slice"
        return words

    def _kind(self) -> str:
        """The spectrum in words. Scan lines show as excess power along a frequency axis."""
        if self.is_rician:
            return "correlated " * (len(self.power) > 1) + "Rician noise"
        if len(self.power) == 1:
            return "white noise"
        across, down = self.power[:, 0] / self.power[:, 2], self.power[0] / self.power[2]
        lines = max(np.median(ratio, axis=0).max() for ratio in (across, down)) > 8
        return "correlated noise" + " with scan lines" * bool(lines)

    def _levels(self) -> str:
        """The standard deviation in words: one value, one for each channel, or a range."""
        # Rician noise is named by the level that it reaches at its curve's end.
        variances = [curve.variances[-1:] if self.is_rician else curve.variances for curve in self.curves]
        levels = np.sqrt(np.concatenate(variances))
        if self.is_rician or all(curve.is_constant for curve in self.curves):
            each = [f"{own[0] ** 0.5:.3g}" for own in variances]
            if len(set(each)) == 1:
                return each[0]
            return (
                ", ".join(each) if len(each) <= 4 else f"{levels.min():.3g} to {levels.max():.3g}, by channel"
            )
        if len(self.curves) > 1:
            return f"{levels.min():.3g} to {levels.max():.3g}, by channel and brightness"
        values = self.curves[0].intensities
        return " and ".join(
            f"{levels[i]:.3g} at the value {values[i]:.4g}"
            for i in sorted((levels.argmin(), levels.argmax()))
        )


def white_noise(*curves: Curve) -> Noise:
    """Noise that is independent between pixels and between channels."""
    return Noise(curves, np.ones((1, 1, len(curves))), np.eye(len(curves))[None, None])


def stationary(spectrum: Float[np.ndarray, "G G C C"]) -> Noise:
    """Noise with this covariance between channels at each frequency, at every intensity."""
    own = np.diagonal(spectrum, axis1=2, axis2=3)
    variances = mean_power(own)
    power = np.where(variances > 0, own, 1) / np.where(variances > 0, variances, 1)
    return Noise(tuple(map(Curve.constant, variances)), power, correlations(spectrum))


def with_curves(shape: Noise, curves: Iterable[Curve], gains: Float[np.ndarray, " C"] | float) -> Noise:
    """Noise with the spectrum of the stationary noise `shape`, and a level that follows `curves`.

    A channel's standard deviation is the product of its curve's, its gain and its own in `shape`.
    """
    return dataclasses.replace(shape, curves=tuple(map(Curve.scaled, curves, gains * shape.sigma())))


def covariance(noise: Noise, variances: Float[np.ndarray, " C"]) -> Float[np.ndarray, "G G C C"]:
    """The covariance between channels at each frequency, where the channels have these variances."""
    amplitude = np.sqrt(noise.power * variances)
    return amplitude[..., :, None] * noise.coherence * amplitude[..., None, :]


def correlations(covariances: Float[np.ndarray, "*batch C C"]) -> Float[np.ndarray, "*batch C C"]:
    """The correlation matrices of these covariances. A channel without variance is uncorrelated."""
    deviations = np.sqrt(np.diagonal(covariances, axis1=-2, axis2=-1))
    deviations = np.where(deviations > 0, deviations, np.inf)
    unit = np.eye(covariances.shape[-1], dtype=bool)
    return np.where(unit, 1, covariances / deviations[..., :, None] / deviations[..., None, :])


def select(noise: Noise, channels: list[int]) -> Noise:
    """The noise of the given channels. Two copies of one channel are perfectly correlated."""
    return dataclasses.replace(
        noise,
        curves=tuple(noise.curves[channel] for channel in channels),
        power=noise.power[..., channels],
        coherence=noise.coherence[..., channels, :][..., channels],
        jpeg=noise.jpeg and noise.jpeg.select(channels),
    )


def for_image(noise: Noise, shape: tuple[int, ...]) -> Noise:
    """The noise for an image of this shape, with its channels last.

    One channel's model is repeated, uncorrelated. A level map or JPEG tables that were found in an image of
    another shape are dropped.
    """
    channels = shape[-1]
    if noise.level_map is not None and noise.level_map.shape != shape[:-1]:
        noise = dataclasses.replace(noise, level_map=None)
    if noise.jpeg_shape not in (None, shape):
        noise = dataclasses.replace(noise, jpeg=None)
    if len(noise.curves) == channels:
        return noise
    if len(noise.curves) > 1 or noise.jpeg:
        raise ValueError(
            f"the noise is given for {len(noise.curves)} channel(s), and the image has {channels}"
        )
    return dataclasses.replace(select(noise, [0] * channels), coherence=np.eye(channels)[None, None])


def scaled(noise: Noise, strength: float) -> Noise:
    """The noise with every standard deviation, and that of a JPEG's artefacts, multiplied by `strength`."""
    curves = tuple(curve.scaled(strength) for curve in noise.curves)
    return dataclasses.replace(noise, curves=curves, strength=strength * noise.strength)


def in_units(noise: Noise, unit: float) -> Noise:
    """The noise of the same image after its values are multiplied by `unit`."""
    return dataclasses.replace(noise, curves=tuple(curve.converted(0, unit) for curve in noise.curves))


def mean_power(power: Float[np.ndarray, "G G *rest"]) -> Float[np.ndarray, "*rest"]:
    """The mean over all frequencies, which is the variance."""
    weights = np.ones(len(power))
    weights[[0, -1]] = 0.5
    return np.einsum("i,j,ij...->...", weights, weights, power) / weights.sum() ** 2


def per_channel(name: str, value: ArrayLike, least: float = 0.0) -> Float[np.ndarray, " C"]:
    """Check one finite number of at least `least`, or one for each channel, and return a 1-D float array."""
    values = np.atleast_1d(value)
    if values.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a number or one for each channel, not {type(value).__name__}")
    if values.ndim > 1 or not values.size:
        raise ValueError(f"{name} must be a number or one for each channel, not of shape {values.shape}")
    if not (np.isfinite(values).all() and (values >= least).all()):
        raise ValueError(f"{name} must be finite{' and not negative' * (least == 0)}; got {values.tolist()}")
    return values.astype(float)


def _binning(length: int) -> Float[np.ndarray, "G length"]:
    """The matrix that resamples a spectrum from the `length` frequencies of an FFT to `FREQUENCIES`.

    It averages where the FFT's frequencies are the denser, and interpolates linearly where they are the
    sparser.
    """
    spacing = max(FREQUENCIES[1], 1 / length)
    weights = np.maximum(1 - np.abs(FREQUENCIES[:, None] - np.abs(np.fft.fftfreq(length))) / spacing, 1e-12)
    return weights / weights.sum(axis=1, keepdims=True)
