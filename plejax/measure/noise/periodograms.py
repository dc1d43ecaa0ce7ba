"""Periodograms of large tapered windows, averaged as by Welch (1967).

A block's DCT spreads a strong frequency over all the others. A taper keeps it in place, so that a blur's
zeros and a periodic pattern's peaks can be seen.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from plejax.measure.noise.blocks import QUIET_SHARE, ScaledImage

# The side in pixels of the windows that resolve a spectrum's zeros and peaks, if the image is large enough.
LARGE_SIDE = 96
# The side of the windows that fit into a picture's quiet parts. A smaller image yields no windows at all.
SMALL_SIDE = 32
# A window is dropped if more than this share of its values is missing.
_MAX_MISSING_SHARE = 0.03


class Periodogram(NamedTuple):
    """The mean power of windows in each channel, laid out as by `rfft2`. White noise gives its variance."""

    powers: Float[np.ndarray, "C side _"]
    frequencies: Complex[np.ndarray, "side _"]
    """In cycles per pixel, as horizontal + i * vertical."""


def sample_windows(
    image: ScaledImage, side: int, max_count: int | None = None
) -> Float[np.ndarray, "B C side side"]:
    """Square windows of at most this side, with their few missing pixels filled from their neighbours.

    There may be none, if the image is small or has many missing pixels.
    """
    side = max(min(side, *image.values.shape[:2]), SMALL_SIDE)
    windows = image.windows((side, side), max_count)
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


def quietest(windows: Float[np.ndarray, "B C side side"]) -> Float[np.ndarray, "_ C side side"]:
    """The windows whose gradients have the least energy. Constant ones hold no noise, and come last."""
    squares = (np.diff(windows, axis=2)[..., 1:] ** 2 + np.diff(windows, axis=3)[:, :, 1:] ** 2).sum(axis=1)
    weights = taper(squares.shape[-1]) ** 2
    order = np.lexsort((squares @ weights @ weights, (squares == 0).mean(axis=(1, 2)) > 0.5))
    return windows[order[: int(QUIET_SHARE * len(order)) + 1]]


def taper(side: int) -> Float[np.ndarray, " side"]:
    """Hann's window, with a norm of 1."""
    weights = np.hanning(side + 2)[1:-1]
    return weights / np.linalg.norm(weights)


def radial_frequencies(side: int) -> Float[np.ndarray, "side _"]:
    """The magnitude of each frequency in the periodogram of a window of this side, in cycles per pixel."""
    return np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side))


def welch(windows: Float[np.ndarray, "B C side side"], colours: Float[np.ndarray, "C C"]) -> Periodogram:
    """The periodogram of the windows, in the colours that are the columns of `colours`."""
    side = windows.shape[-1]
    centred = windows - windows.mean(axis=(2, 3), keepdims=True)
    tapered = np.tensordot(colours, centred, (0, 1)) * np.outer(taper(side), taper(side))
    powers = (np.abs(np.fft.rfft2(tapered)) ** 2).mean(axis=1)
    return Periodogram(powers, np.fft.rfftfreq(side) + 1j * np.fft.fftfreq(side)[:, None])
