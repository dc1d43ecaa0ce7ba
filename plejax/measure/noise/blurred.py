"""Estimating the noise's spectrum in an image whose blur kernel is known.

A blur removes most of the picture at some frequencies, and what remains there is noise. The periodogram,
averaged over large tapered windows, is fitted by |K|^2 S + N with Whittle's likelihood. K is the kernel's
transfer function. S is the sharp picture's spectrum, which is close to a power law. N is the noise's
spectrum, which is isotropic and either flat or falling with frequency. If the kernel is inexact, its error
ends up in N, so that deblurring treats it as noise.
"""

import numpy as np
from jaxtyping import Complex, Float

from plejax.core.bases import dct_matrix
from plejax.measure.noise.blocks import ScaledImage
from plejax.spec.noise import FREQUENCIES

# The side in pixels of the windows whose periodograms are averaged, if the image is large enough.
_MAX_WINDOW_SIDE = 96
# An image with a shorter side than this yields no windows, and its noise is measured in flat blocks instead.
_MIN_WINDOW_SIDE = 32
# About this many windows are sampled at most, which bounds the time.
_MAX_WINDOWS = 40
# A window is dropped if more than this share of its values is missing.
_MAX_MISSING_SHARE = 0.03
# The radial frequencies, in cycles per pixel, between which log N is linear. It is constant outside them.
_KNOTS = np.array([0.12, 0.2, 0.3, 0.42, 0.58])
# Lower frequencies than this are left out of the fit, because they hold little but the picture's shading.
_MIN_FREQUENCY = 0.04
# The weight of a penalty on the total fall of log N, against the mean log-likelihood per frequency. It
# favours white noise.
_FALL_PENALTY = 0.001
# The noise counts as white if log N falls by less than this in total.
_MAX_WHITE_FALL = 0.7
# The returned N is held constant above this frequency, where deblurring would amplify an underestimate most.
_MAX_FALLING_FREQUENCY = 0.35
# A frequency counts as removed by the blur, so that its noise is seen directly, if |K|^2 is under this.
_MAX_SUPPRESSED_GAIN = 0.02
# A blur counts as strong if it removes some frequency below this one. A milder blur leaves the picture
# covering the noise at low frequencies.
_STRONG_BLUR_FREQUENCY = 0.25


def usable_windows(image: ScaledImage) -> Float[np.ndarray, "B C side side"]:
    """Sample square windows, with their few missing pixels filled from their neighbours.

    There may be none, if the image is small or has many missing pixels.
    """
    side = max(min(_MAX_WINDOW_SIDE, *image.values.shape[:2]), _MIN_WINDOW_SIDE)
    windows = image.windows((side, side), _MAX_WINDOWS)
    windows = windows[np.isnan(windows).mean(axis=(1, 2, 3)) <= _MAX_MISSING_SHARE]
    known = np.isfinite(windows)
    if known.all():
        return windows
    from scipy import ndimage

    total, weight = (
        ndimage.gaussian_filter(part, 0.5, axes=(2, 3)) for part in (np.nan_to_num(windows), known * 1.0)
    )
    filled = np.where(known, windows, total / np.where(weight > 0, weight, np.nan))
    return filled[np.isfinite(filled).all(axis=(1, 2, 3))]


def fit_blurred(
    windows: Float[np.ndarray, "B C side side"], kernel: Float[np.ndarray, "h w"]
) -> tuple[Float[np.ndarray, "G G C C"], bool]:
    """Fit the noise's spectrum to windows of an image that was blurred by `kernel`.

    The channels are rotated by a DCT into luminance and colour differences, which are fitted separately.

    Returns:
        The covariance between channels at `FREQUENCIES` (G is 1 if the noise is white), and whether that is
            all of the noise. It is not if the noise is correlated and the blur is too mild to reveal it at
            low frequencies.
    """
    side, colours = windows.shape[-1], dct_matrix(windows.shape[1])
    taper = np.hanning(side + 2)[1:-1]
    taper /= np.linalg.norm(taper)
    rotated = np.einsum("ac,bcij->abij", colours, windows - windows.mean(axis=(2, 3), keepdims=True))
    periodograms = (np.abs(np.fft.rfft2(rotated * np.outer(taper, taper))) ** 2).mean(axis=1)
    down, across = np.meshgrid(np.fft.fftfreq(side), np.fft.rfftfreq(side), indexing="ij")
    used = np.hypot(down, across) > _MIN_FREQUENCY
    frequencies, gain = (across + 1j * down)[used], _windowed_gain(kernel, taper)[used]
    fits = [_fit_whittle(periodogram[used] + 1e-8, gain, frequencies) for periodogram in periodograms]
    if max(falls.sum() for _, falls in fits) < _MAX_WHITE_FALL:
        levels = [np.exp(log_floor + falls[-1] / 2) for log_floor, falls in fits]
        return (colours.T * levels @ colours)[None, None], True
    ramps = _ramps(np.minimum(np.hypot(FREQUENCIES[:, None], FREQUENCIES), _MAX_FALLING_FREQUENCY))
    powers = [np.exp(log_floor + ramps @ falls) for log_floor, falls in fits]
    strong = gain[np.abs(frequencies) < _STRONG_BLUR_FREQUENCY].min() < _MAX_SUPPRESSED_GAIN
    return np.einsum("ac,agh,ad->ghcd", colours, powers, colours), bool(strong)


def _windowed_gain(
    kernel: Float[np.ndarray, "h w"], taper: Float[np.ndarray, " side"]
) -> Float[np.ndarray, "side _"]:
    """|K|^2 as it appears in the periodogram of a tapered window, whose leakage partly fills its zeros.

    That is the Fourier transform of the kernel's autocorrelation times the taper's.
    """
    side, lag_shape = len(taper), [2 * extent - 1 for extent in kernel.shape]
    correlation = np.fft.fftshift(
        np.fft.irfft2(np.abs(np.fft.rfft2(kernel, lag_shape, (0, 1))) ** 2, lag_shape, (0, 1))
    )
    taper_correlation = np.correlate(taper, taper, "full")
    rows, columns = (
        np.exp(-2j * np.pi * np.outer(np.fft.fftfreq(side), lags))
        * np.interp(lags, np.arange(1 - side, side), taper_correlation, 0, 0)
        for lags in (np.arange(1 - extent, extent) for extent in kernel.shape)
    )
    return np.maximum((rows @ correlation @ columns[: side // 2 + 1].T).real, 1e-12)


def _ramps(radius: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape K"]:
    """The basis of log N: for each pair of adjacent knots, a ramp that falls from 1 to 0 between them."""
    return np.clip((_KNOTS[1:] - radius[..., None]) / np.diff(_KNOTS), 0, 1)


def _fit_whittle(
    periodogram: Float[np.ndarray, " F"],
    gain: Float[np.ndarray, " F"],
    frequencies: Complex[np.ndarray, " F"],
) -> tuple[float, Float[np.ndarray, " K"]]:
    """Fit `gain` * S + N to a periodogram. Return log N at high frequencies, and its falls between knots.

    The cost is Whittle's negative log-likelihood, mean(log(model) + periodogram / model), plus a penalty on
    the falls. log S is a quadratic in the logarithm of the radial frequency, plus harmonics of the angle.
    Each of `frequencies` is a complex number, horizontal + i * vertical.
    """
    from scipy import optimize  # Like all of SciPy, only where it is needed: it is slow to import.

    radius, angle = np.abs(frequencies), np.angle(frequencies)
    log_radius = np.log(radius / _KNOTS[0])
    harmonics = [wave(order * angle) for order in (2, 4) for wave in (np.cos, np.sin)]
    picture_basis = np.stack([np.ones_like(log_radius), log_radius, log_radius**2, *harmonics], axis=1)
    noise_basis = np.c_[np.ones_like(log_radius), _ramps(radius)]
    count = picture_basis.shape[1]

    def cost(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        blurred, floor = (
            gain * np.exp(picture_basis @ parameters[:count]),
            np.exp(noise_basis @ parameters[count:]),
        )
        total = blurred + floor
        derivative = (1 - periodogram / total) / total / len(total)
        gradient = np.r_[(derivative * blurred) @ picture_basis, (derivative * floor) @ noise_basis]
        gradient[count + 1 :] += _FALL_PENALTY
        misfit = np.mean(np.log(total) + periodogram / total)
        return misfit + _FALL_PENALTY * parameters[count + 1 :].sum(), gradient

    start = np.zeros(count + noise_basis.shape[1])
    start[:2] = np.log(periodogram[radius < _KNOTS[0]].mean()), -2.5
    start[count] = np.log(np.median(periodogram[radius > _KNOTS[-1]]))
    # The bounds on the slope and the curvature keep S from levelling off, which is what separates it from N.
    bounds = [
        (-30, 30),
        (-5, -1.5),
        (-1, 0),
        *[(-2, 2)] * len(harmonics),
        (-30, 30),
        *[(0, 3)] * (len(_KNOTS) - 1),
    ]
    solution = optimize.minimize(cost, start, jac=True, bounds=bounds, tol=1e-8).x
    return solution[count], solution[count + 1 :]
