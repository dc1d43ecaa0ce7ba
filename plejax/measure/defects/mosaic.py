"""Finding the hot and dead pixels of a mosaic, whatever its pattern.

A lens spreads even a point of light over neighbouring pixels, which have other colours. So a value that
stands out from those of its own colour, while its neighbours do not stand out from theirs, is the sensor's.
"""

import numpy as np
from jaxtyping import Bool, Float, Real

from plejax.core.patterns import repeat_pattern
from plejax.spec.axes import spans, widened
from plejax.threads import in_threads

# The side of the window in which a value is compared with those of its colour.
_WINDOW = 5
# A defect stands out this many times as far as the window's others do on average. Noise does so about once in
# 100,000 values, and replacing those does no harm.
_MIN_RATIO = 7.0
# On average, the four pixels beside it stand out by less than this share of that, in the same direction.
_MAX_SPREAD = 0.08
# Values are compared by their square roots, which evens out photon noise, after this share of white is added.
_PEDESTAL = 0.01
# The others are taken to stand out by at least this much, which is half a level of an 8-bit picture.
_MIN_EXCESS = 0.002
# The mosaic is examined in bands of this many rows, which bounds the memory.
_BAND = 256


def find_hot_pixels(
    mosaic: Real[np.ndarray, "H W"],
    missing: Bool[np.ndarray, "H W"],
    cell: Bool[np.ndarray, "h w C"],
    levels: tuple[float, float],
    strength: float = 1.0,
) -> Bool[np.ndarray, "H W"]:
    """True for the defects of a mosaic with balanced colours, and with these `levels` of black and white.

    More `strength` takes more of the doubtful ones.
    """
    from scipy import ndimage

    (black, white), beside = levels, np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]]) / 4

    def examine(core: range) -> Bool[np.ndarray, "rows W"]:
        rows = widened(core, _WINDOW, len(mosaic))
        known = ~missing[rows.start : rows.stop]
        colours = repeat_pattern(cell, (rows, range(mosaic.shape[1]))) & known[..., None]
        light = (mosaic[rows.start : rows.stop].astype(np.float32) - black) / (white - black)
        excess = _excess(np.sqrt((light + _PEDESTAL).clip(0)), colours)
        usual = _sum_around(np.abs(excess)) / np.maximum(_sum_around(known.astype(np.float32)), 1)
        stands_out = strength**0.5 * np.abs(excess) > _MIN_RATIO * np.maximum(usual, _MIN_EXCESS)
        is_alone = excess * ndimage.convolve(excess, beside, mode="mirror") < _MAX_SPREAD * excess**2
        return (stands_out & is_alone)[core.start - rows.start : core.stop - rows.start]

    return np.concatenate(list(in_threads(examine, spans(len(mosaic), _BAND))))


def replace_by_neighbours(
    mosaic: Real[np.ndarray, "H W"],
    defects: Bool[np.ndarray, "H W"],
    unknown: Bool[np.ndarray, "H W"],
    cell: Bool[np.ndarray, "h w C"],
) -> Bool[np.ndarray, "H W"]:
    """Give each defect the mean of its colour in its window, in place. Returns where that was possible."""
    places, colours = np.nonzero(defects), cell.argmax(axis=-1)
    offsets = np.indices((_WINDOW, _WINDOW)).reshape(2, 1, -1) - _WINDOW // 2
    rows, columns = (
        (place[:, None] + offset).clip(0, side - 1)
        for place, offset, side in zip(places, offsets, mosaic.shape, strict=True)
    )
    around = colours[rows % len(cell), columns % cell.shape[1]]
    used = (around == around[:, _WINDOW**2 // 2, None]) & ~unknown[rows, columns]
    replaced = np.zeros_like(defects)
    replaced[places] = has_any = used.any(axis=1)
    mosaic[replaced] = mosaic[rows, columns][has_any].mean(axis=1, where=used[has_any])
    return replaced


def _excess(values: Float[np.ndarray, "H W"], colours: Bool[np.ndarray, "H W C"]) -> Float[np.ndarray, "H W"]:
    """Each value minus the mean of the others of its colour in its window; 0 where there are none."""
    excess = np.zeros_like(values)
    for own in np.moveaxis(colours, -1, 0):
        counts = _sum_around(own.astype(np.float32))
        means = _sum_around(np.where(own, values, 0)) / np.maximum(counts, 1)
        np.copyto(excess, values - means, where=own & (counts > 1 / 2))
    return excess


def _sum_around(plane: Float[np.ndarray, "H W"]) -> Float[np.ndarray, "H W"]:
    """The sum over each pixel's window, without the pixel itself."""
    from scipy import ndimage

    return _WINDOW**2 * ndimage.uniform_filter(plane, _WINDOW, mode="constant") - plane
