"""The noise's spectrum under a known blur: whatever lies at frequencies that the kernel has emptied.

The mean periodogram is fitted by |K|^2 S + N, with a picture's spectrum S near a power law and a noise
spectrum N that falls with frequency, or is flat. An inexact kernel leaves its error in N.
"""

import numpy as np
from jaxtyping import Complex, Float

from plejax.core.bases import dct_matrix
from plejax.measure.noise.blocks import ScaledImage
from plejax.spec.noise import FREQUENCIES

_SIDE, _LEAST_SIDE, _MOST_WINDOWS = 96, 32, 40
# A window may lack this share of its pixels.
_MOST_MISSING = 0.03
# N is flat below the first of these frequencies, and its logarithm is linear between them.
_KNOTS = np.array([0.12, 0.2, 0.3, 0.42, 0.58])
# Below this frequency, a window sees little but the picture's shading.
_LOWEST = 0.04
# What a fall of N's logarithm by 1 must gain in likelihood, per frequency.
_FALL_COST = 0.001
# N counts as flat if its logarithm falls by less than this.
_FLAT = 0.7
# Beyond this frequency N is taken to fall no further: an error there would be amplified most.
_TRUSTED = 0.35
# A kernel is mild unless its gain falls under the first, at some frequency under the second.
_EMPTY, _TELLING = 0.02, 0.25


def usable_windows(source: ScaledImage) -> Float[np.ndarray, "B C side side"]:
    """Windows in which a few dead pixels are replaced by their neighbours; none, if the image is small."""
    side = max(min(_SIDE, *source.values.shape[:2]), _LEAST_SIDE)
    windows = source.windows((side, side), _MOST_WINDOWS)
    windows = windows[np.isnan(windows).mean(axis=(1, 2, 3)) <= _MOST_MISSING]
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
    """The covariance between channels at `FREQUENCIES`, or at just one if the noise is white.

    Second, whether that is all of the noise. A mild blur hides what coloured noise has at low frequencies.
    """
    side, colours = windows.shape[-1], dct_matrix(windows.shape[1])
    taper = np.hanning(side + 2)[1:-1]
    taper /= np.linalg.norm(taper)
    rotated = np.einsum("ac,bcij->abij", colours, windows - windows.mean(axis=(2, 3), keepdims=True))
    periodograms = (np.abs(np.fft.rfft2(rotated * np.outer(taper, taper))) ** 2).mean(axis=1)
    down, across = np.meshgrid(np.fft.fftfreq(side), np.fft.rfftfreq(side), indexing="ij")
    seen = np.hypot(down, across) > _LOWEST
    frequencies, gain = (across + 1j * down)[seen], _gain(kernel, taper)[seen]
    fits = [_fit(periodogram[seen] + 1e-8, gain, frequencies) for periodogram in periodograms]
    if max(falls.sum() for _, falls in fits) < _FLAT:
        levels = [np.exp(floor + falls[-1] / 2) for floor, falls in fits]
        return (colours.T * levels @ colours)[None, None], True
    ramps = _ramps(np.minimum(np.hypot(FREQUENCIES[:, None], FREQUENCIES), _TRUSTED))
    powers = [np.exp(floor + ramps @ falls) for floor, falls in fits]
    telling = gain[np.abs(frequencies) < _TELLING].min() < _EMPTY
    return np.einsum("ac,agh,ad->ghcd", colours, powers, colours), bool(telling)


def _gain(kernel: Float[np.ndarray, "h w"], taper: Float[np.ndarray, " side"]) -> Float[np.ndarray, "side _"]:
    """|K|^2 as a tapered window sees it, which partly fills the kernel's zeros."""
    side, spread = len(taper), [2 * extent - 1 for extent in kernel.shape]
    correlation = np.fft.fftshift(
        np.fft.irfft2(np.abs(np.fft.rfft2(kernel, spread, (0, 1))) ** 2, spread, (0, 1))
    )
    overlaps = np.correlate(taper, taper, "full")
    rows, columns = (
        np.exp(-2j * np.pi * np.outer(np.fft.fftfreq(side), lags))
        * np.interp(lags, np.arange(1 - side, side), overlaps, 0, 0)
        for lags in (np.arange(1 - extent, extent) for extent in kernel.shape)
    )
    return np.maximum((rows @ correlation @ columns[: side // 2 + 1].T).real, 1e-12)


def _ramps(radius: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape K"]:
    return np.clip((_KNOTS[1:] - radius[..., None]) / np.diff(_KNOTS), 0, 1)


def _fit(
    periodogram: Float[np.ndarray, " F"],
    gain: Float[np.ndarray, " F"],
    frequencies: Complex[np.ndarray, " F"],
) -> tuple[float, Float[np.ndarray, " K"]]:
    """log N at the highest frequencies, and its falls between knots, by Whittle's likelihood."""
    from scipy import optimize  # Like all of SciPy, only where it is needed: it is slow to import.

    radius, angle = np.abs(frequencies), np.angle(frequencies)
    scale = np.log(radius / _KNOTS[0])
    waves = [wave(turns * angle) for turns in (2, 4) for wave in (np.cos, np.sin)]
    picture = np.stack([np.ones_like(scale), scale, scale**2, *waves], axis=1)
    noise = np.c_[np.ones_like(scale), _ramps(radius)]
    count = picture.shape[1]

    def cost(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        blurred, floor = gain * np.exp(picture @ parameters[:count]), np.exp(noise @ parameters[count:])
        total = blurred + floor
        pull = (1 - periodogram / total) / total / len(total)
        gradient = np.r_[(pull * blurred) @ picture, (pull * floor) @ noise]
        gradient[count + 1 :] += _FALL_COST
        misfit = np.mean(np.log(total) + periodogram / total)
        return misfit + _FALL_COST * parameters[count + 1 :].sum(), gradient

    start = np.zeros(count + noise.shape[1])
    start[:2] = np.log(periodogram[radius < _KNOTS[0]].mean()), -2.5
    start[count] = np.log(np.median(periodogram[radius > _KNOTS[-1]]))
    # A picture's spectrum does not level off, which is what tells it from noise.
    bounds = [
        (-30, 30),
        (-5, -1.5),
        (-1, 0),
        *[(-2, 2)] * len(waves),
        (-30, 30),
        *[(0, 3)] * (len(_KNOTS) - 1),
    ]
    found = optimize.minimize(cost, start, jac=True, bounds=bounds, tol=1e-8).x
    return found[count], found[count + 1 :]
