"""Reading which pixels a mask file marks."""

from pathlib import Path

import numpy as np
from jaxtyping import Bool

from plejax.io import formats
from plejax.io.convert import to_rgb
from plejax.io.picture import MAX_MEGAPIXELS, FileError, FilePath, Picture, opaque, warn

Mask = Bool[np.ndarray, "height width _channels"]

_LUMA = np.array([0.299, 0.587, 0.114], np.float32)
# Less contrast than this share of white is compression noise, not a mark.
_FAINTEST_MARK = 0.06
# A picture with this many tones, and this share of its pixels far from both extremes, is likely a photograph.
_PHOTO_TONES, _PHOTO_MIDTONES = 32, 0.25


def read_mask(
    path: FilePath, *, invert: bool = False, max_megapixels: float = MAX_MEGAPIXELS
) -> Bool[np.ndarray, "height width *channels"]:
    """True where the file marks a pixel as missing."""
    mask, *others = read_masks(Path(path), invert, max_megapixels)
    if others:
        raise FileError(path, f"holds {len(others) + 1} frames, not one mask")
    return mask[..., 0] if mask.shape[2] == 1 else mask


def read_masks(path: Path, invert: bool = False, limit: float = MAX_MEGAPIXELS) -> list[Mask]:
    """True where a pixel is missing, for each frame. Only an NPY mask can differ between channels."""
    frames = formats.read(path, limit)
    if any(np.isnan(frame.pixels).any() for frame in frames):
        raise FileError(path, "the mask holds NaN; use 0 for known pixels and 1 for missing ones")
    numeric = formats.format_of(path) in (formats.NPY, formats.FITS)
    return [(frame.pixels != 0 if numeric else _drawn(frame, path)[..., None]) ^ invert for frame in frames]


def _drawn(picture: Picture, path: Path) -> Bool[np.ndarray, "height width"]:
    alpha = picture.alpha
    if alpha is not None and not alpha.all():
        return alpha > 0  # strokes on a transparent layer count whatever their colour

    pixels = (to_rgb(picture) if picture.cmyk else picture).pixels
    # JPEG stores luma at full resolution and smears the colours.
    luma = pixels @ _LUMA if pixels.shape[2] == 3 else pixels.max(axis=2).astype(np.float32)
    low, high = float(luma.min()), float(luma.max())
    midtones = np.abs(luma - (low + high) / 2) < 0.3 * (high - low)
    if midtones.mean() > _PHOTO_MIDTONES and np.unique(luma).size > _PHOTO_TONES:
        warn(f"{path} looks like a photograph; a mask is white where pixels are missing and black elsewhere")

    non_zero = (pixels != 0).any(axis=2)
    if not picture.lossy and (low == high or not non_zero.all()):
        return non_zero
    # With ripples, or with no true black at all, "non-zero" would mark far too much: take the brighter part.
    white = opaque(pixels.dtype)
    if picture.lossy and high - low < _FAINTEST_MARK * white:
        return luma > _FAINTEST_MARK * white
    bright = luma > (low + high) / 2
    if picture.lossy and low < _FAINTEST_MARK * white:
        bright |= pixels.max(axis=2) > 0.6 * white  # red or blue strokes beside white ones
    return bright
