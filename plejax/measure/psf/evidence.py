"""Cheap measures of whether a gray picture is blurred, from the periodograms of small windows.

A "transfer" is the power that a picture has in a band of high frequencies, over what a sharp photograph with
the same power at low frequencies would have there. It is about 1 for a sharp one, and |K|^2 under a blur K.
"""

import numpy as np
from jaxtyping import Float

from plejax.functional import presets
from plejax.measure.noise.blocks import TINY, ScaledImage
from plejax.measure.noise.blurred import windowed_gain
from plejax.measure.noise.periodograms import SMALL_SIDE, radial_frequencies, sample_windows, taper, welch
from plejax.measure.noise.spectrum import RING_EDGES

# A sharp photograph's power falls with about this power of the frequency; the median of the tuning pictures.
SHARP_EXPONENT = 2.6
# It also falls as under a Gaussian blur of this width in pixels, again the median.
SHARP_WIDTH = 0.4

# Each frequency of a small window in cycles per pixel, laid out as by `rfft2`.
_RADII = radial_frequencies(SMALL_SIDE)
# A sharp photograph's power at those frequencies, but for a factor.
_SHARP_POWER = np.maximum(_RADII, 1 / SMALL_SIDE) ** -SHARP_EXPONENT * np.exp(
    -((2 * np.pi * SHARP_WIDTH * _RADII) ** 2)
)
# Above this frequency, a blurred picture holds only noise.
_NOISE_FREQUENCY = 0.45
# The relative error of the noise's power, which detail may hide in.
_NOISE_ERROR = 0.02
# The whole picture's transfer is measured below this frequency, where compression has not yet removed it.
_MAX_BAND_FREQUENCY = 0.35
# A band holds at least this share of the frequencies, the weakest. So it turns to where a shake ran.
_BAND_SHARE = 1 / 3
# A kernel's stop band is where |K|^2 is below this.
_MAX_STOP_GAIN = 0.03
# Its pass band is where |K|^2 is above this.
_MIN_PASS_GAIN = 0.1
# A window's noise is allowed this multiple of the median window's power, since its level varies.
_NOISE_ALLOWANCE = 3.0
# This share of the mean contrast is added to each window's, or a flat one's noise would look like detail.
_CONTRAST_FLOOR = 0.1
# A sharp part has to show in this many windows, which overlap by half.
_MIN_SHARP_WINDOWS = 3
# At most this many windows are searched for a sharp part, which bounds the memory.
_MAX_WINDOWS = 2**13
# The side of the windows that resolve the ripples of a shake's spectrum.
_RIPPLE_SIDE = 64
# Ripples are measured below this frequency, above which noise hides them.
_MAX_RIPPLE_FREQUENCY = 0.25


def overall_transfer(gray: ScaledImage) -> float:
    """The whole picture's transfer in its weakest band, less white noise; infinite without any windows."""
    windows = sample_windows(gray, SMALL_SIDE)
    if not len(windows):
        return np.inf
    power = _periodograms(windows).mean(axis=0)
    ratios = power / _SHARP_POWER
    high = (RING_EDGES[1] < _RADII) & (_RADII < _MAX_BAND_FREQUENCY)
    band = high & (ratios <= np.quantile(ratios[high], _BAND_SHARE))
    noise = np.median(power[_RADII > _NOISE_FREQUENCY])
    # Power that rises with frequency is no sign of a blur, and nor is a band that is lost in the noise.
    detail = (abs(power[band].mean() - noise) + _NOISE_ERROR * noise) / _SHARP_POWER[band].mean()
    return float((detail + TINY) / (ratios[(_RADII > 0) & (RING_EDGES[1] > _RADII)].mean() + TINY))


def sharpest_transfer(gray: ScaledImage, kernel: Float[np.ndarray, "h w"]) -> float:
    """The transfer in the kernel's stop band, in the sharpest part of the picture."""
    count = min(gray.values.size // (SMALL_SIDE // 2) ** 2, _MAX_WINDOWS)
    powers, gain = (
        _periodograms(sample_windows(gray, SMALL_SIDE, count)),
        windowed_gain(kernel, taper(SMALL_SIDE)),
    )
    if len(powers) < _MIN_SHARP_WINDOWS:
        return np.inf
    used = (_RADII > 0) & (_RADII < _NOISE_FREQUENCY)
    stopped = used & (gain <= max(_MAX_STOP_GAIN, np.quantile(gain[used], _BAND_SHARE / 2)))
    passed = used & (gain >= min(_MIN_PASS_GAIN, gain[used].max()))
    detail = powers[:, stopped].sum(axis=1) / _SHARP_POWER[stopped].sum()
    contrast = powers[:, passed] @ (1 / _SHARP_POWER[passed]) / gain[passed].sum()
    transfers = (detail - _NOISE_ALLOWANCE * np.median(detail)) / (
        contrast + _CONTRAST_FLOOR * contrast.mean() + TINY
    )
    return float(np.sort(transfers)[-_MIN_SHARP_WINDOWS])


def _periodograms(windows: Float[np.ndarray, "B 1 side side"]) -> Float[np.ndarray, "B side _"]:
    """Each window's own periodogram. Its mean is taken under the taper, so that none of it leaks."""
    weights = np.outer(*[taper(windows.shape[-1])] * 2).astype(np.float32)
    means = (windows[:, 0] * weights).sum(axis=(1, 2), keepdims=True) / weights.sum()
    return np.abs(np.fft.rfft2((windows[:, 0] - means) * weights)) ** 2


def gradient_density(windows: Float[np.ndarray, "B 1 side side"]) -> float:
    """The squared mean of the gradient's magnitude over its mean square, after slight smoothing.

    That is pi / 4 for an isotropic Gaussian field and 8 / pi^2 for a sinusoid. Edges make it smaller.
    """
    from scipy import ndimage

    smooth = ndimage.gaussian_filter(windows[:, 0], 1.0, axes=(1, 2))
    magnitudes = np.hypot(*np.gradient(smooth, axis=(1, 2)))
    return float((magnitudes.mean() ** 2 + TINY) / ((magnitudes**2).mean() + TINY))


def shared_ripple(gray: ScaledImage) -> float:
    """The covariance between the ripples in the logarithmic spectra of the picture's halves.

    A kernel multiplies the spectrum of every part alike, while different parts of a scene have little in
    common. The picture is halved both ways, and the smaller covariance counts.
    """
    side, covariances = min(_RIPPLE_SIDE, min(gray.values.shape[:2]) // 2), []
    for axis in (0, 1):
        halves = zip(*(np.array_split(array, 2, axis) for array in (gray.values, gray.missing)), strict=True)
        windows = [sample_windows(gray._replace(values=v, missing=m), side) for v, m in halves]
        covariances.append(
            np.mean(_ripple(windows[0]) * _ripple(windows[1])) if all(map(len, windows)) else 0
        )
    return float(min(covariances))


def _ripple(windows: Float[np.ndarray, "B 1 side side"]) -> Float[np.ndarray, " F"]:
    """The logarithmic periodogram, less any round profile and a scene's broad preference for directions.

    The axes are left out, since buildings and a JPEG's blocks put ridges there.
    """
    side, variances = windows.shape[-1], windows.var(axis=(1, 2, 3), keepdims=True)
    # With their contrast evened, many windows count and not only the strongest edge.
    evened = windows * np.sqrt(variances.mean() / (variances + _CONTRAST_FLOOR * variances.mean() + TINY))
    (power,), frequencies = welch(evened, np.eye(1))
    off_axes = np.minimum(np.abs(frequencies.real), np.abs(frequencies.imag)) > 1.5 / side
    used = off_axes & (np.abs(frequencies) < _MAX_RIPPLE_FREQUENCY)
    radius, angle = side * np.abs(frequencies[used]), np.angle(frequencies[used])
    hats = [
        np.maximum(1 - np.abs(radius - knot), 0) for knot in range(int(radius.min()), int(radius.max()) + 2)
    ]
    basis = np.column_stack([*hats, *(wave(order * angle) for order in (2, 4) for wave in (np.cos, np.sin))])
    logs = np.log(power[used] + presets.NEGLIGIBLE_SIGMA**2)
    return logs - basis @ np.linalg.lstsq(basis, logs)[0]
