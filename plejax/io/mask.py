"""Reading which pixels a mask file marks."""

from pathlib import Path

import numpy as np
from jaxtyping import Bool, Float

from plejax.io import formats
from plejax.io.convert import to_rgb
from plejax.io.picture import MAX_MEGAPIXELS, FileError, FilePath, Mask, Picture, Pixels, opaque, warn

_LUMA = np.array([0.299, 0.587, 0.114], np.float32)
# Less contrast than this share of white is compression noise, not a mark.
_FAINTEST_MARK = 0.06
# Faint marks are noise if this share of them are brighter than both of their neighbours in a row.
_SPECKLED = 0.05
_NEARLY_ALL = 0.85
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
    numeric = getattr(formats.format_of(path), "module", None) in ("npy", "fits")
    masks = [(f.pixels != 0) ^ invert if numeric else _marks(f, invert, path)[..., None] for f in frames]
    if (share := np.mean([mask.mean() for mask in masks])) > _NEARLY_ALL:
        warn(f"{path} marks {100 * share:.4g} % as missing; if that is the wrong way round, invert it")
    return masks


def _marks(picture: Picture, invert: bool, path: Path) -> Bool[np.ndarray, "height width"]:
    """A soft edge is partly damaged, so it is missing whichever way round the mask is drawn."""
    pixels, alpha = (to_rgb(picture) if picture.cmyk else picture).pixels, picture.alpha
    if alpha is not None and not alpha.all():
        solid = pixels[alpha > alpha.max() / 2]
        if (alpha > 0).mean() < 0.5 or not np.ptp(solid, axis=0).any():
            pixels = alpha[..., None]  # Strokes on a transparent layer count whatever their colour.
        elif _is_photograph(solid.mean(axis=1)):
            warn(f"{path} is a picture with parts erased; the erased parts are taken to be missing")
            return _bright(alpha.max() - alpha[..., None], False) ^ invert
        else:
            # Stray transparency shows the ground that the mask is drawn on.
            pixels = np.where(alpha[..., None] > 0, pixels, np.median(solid, axis=0).astype(pixels.dtype))
    if _is_photograph(pixels.mean(axis=2)):
        warn(f"{path} looks like a photograph; a mask is white where pixels are missing and black elsewhere")
    top = pixels.max()
    if invert and top > 0 and (pixels.min(axis=2) > 0.9 * top).mean() > 0.5:
        return _bright(top - pixels, picture.lossy)  # Ink on white.
    return _bright(pixels, picture.lossy) ^ invert


def _is_photograph(tones: Float[np.ndarray, "..."]) -> bool:
    low, high = tones.min(), tones.max()
    midtones = np.abs(tones - (low + high) / 2) < 0.3 * (high - low)
    return bool(midtones.mean() > _PHOTO_MIDTONES and np.unique(tones).size > _PHOTO_TONES)


def _bright(pixels: Pixels, lossy: bool) -> Bool[np.ndarray, "height width"]:
    # JPEG stores luma at full resolution and smears the colours.
    luma = pixels @ _LUMA if pixels.shape[2] == 3 else pixels.max(axis=2).astype(np.float32)
    low, high = float(luma.min()), float(luma.max())
    strongest = pixels.max(axis=2)
    if not lossy and (low == high or not strongest.all()):
        faint = (strongest > 0) & (strongest <= _FAINTEST_MARK * strongest.max())
        wide = np.pad(strongest, ((0, 0), (1, 1)), "edge")
        specks = faint & (strongest > wide[:, :-2]) & (strongest > wide[:, 2:])
        noisy = specks.sum() > _SPECKLED * faint.sum() and faint.mean() > 0.001
        return strongest > (strongest[specks].max() if noisy else 0)
    # With ripples, or with no true black at all, "non-zero" would mark far too much: take the brighter part.
    white = opaque(pixels.dtype)
    if lossy and high - low < _FAINTEST_MARK * white:
        return luma > _FAINTEST_MARK * white
    bright = luma > (low + high) / 2
    if lossy and low < _FAINTEST_MARK * white:
        bright |= pixels.max(axis=2) > 0.6 * white  # red or blue strokes beside white ones
    return bright
