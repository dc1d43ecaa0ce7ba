"""Reading which pixels a mask file marks, and fitting it to an image."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Float

from plejax.io import files, formats
from plejax.io.convert import to_rgb
from plejax.io.document import Document
from plejax.io.errors import MAX_MEGAPIXELS, FileError, FilePath, warn
from plejax.io.metadata import geotiff
from plejax.io.samples import AXES, Mask, Pixels, opaque, rearranged, significant_axes
from plejax.spec.axes import is_lazy

_LUMA = np.array([0.299, 0.587, 0.114], np.float32)
# Less contrast than this share of white is compression noise, not a mark.
_FAINTEST_MARK = 0.06
# Faint marks are noise if this share of them are brighter than both of their neighbours in a row.
_SPECKLED = 0.05
_NEARLY_ALL = 0.85
# A photograph has more tones than this, which a drawn mask seldom has.
_PHOTO_TONES = 32
# More than this share of its pixels also lie far from both extremes.
_PHOTO_MIDTONES = 0.25


def read_mask(
    path: FilePath,
    *,
    invert: bool = False,
    like: Document | None = None,
    max_megapixels: float = MAX_MEGAPIXELS,
) -> Bool[np.ndarray, "*axes"]:
    """True where the file marks a pixel as missing.

    With `like`, the mask is checked against that document and laid out like its image: one picture serves
    every slice of a volume, and a NIfTI mask is turned to the document's orientation.
    """
    if like is not None:
        try:
            (mask,) = masks_for([like], Path(path), invert, max_megapixels)
        except ValueError as error:
            raise FileError(path, f"the image {error}") from None
        mask = np.broadcast_to(mask, (*like.pixels.shape[:-1], mask.shape[-1]))
    else:
        first, *others = read_masks(Path(path), invert, max_megapixels)
        if others:
            raise FileError(path, f"holds {len(others) + 1} frames, not one mask")
        mask = first.pixels
    return mask[..., 0] if mask.shape[-1] == 1 else mask


def read_masks(
    path: Path,
    invert: bool = False,
    limit: float = MAX_MEGAPIXELS,
    volume: bool | None = False,
    lazy: bool = False,
) -> list[Document]:
    """The file's documents, with pixels that are True where the image's are missing.

    A format for arrays marks whatever is not zero, in each channel. A picture is judged as a drawing.
    """
    documents, format = files.load(path, limit, volume, lazy), formats.format_of(path)
    if any(document.pixels.dtype.kind == "f" and np.isnan(document.pixels).any() for document in documents):
        raise FileError(path, "the mask holds NaN; use 0 for known pixels and 1 for missing ones")
    is_array = format is not None and format.holds_floats and format is not formats.TIFF
    masks = [(own.pixels != 0) ^ invert if is_array else _drawn(own, invert, path) for own in documents]
    if (share := np.mean([float(mask.mean()) for mask in masks])) > _NEARLY_ALL:
        warn(f"{path} marks {100 * share:.4g} % as missing; if that is the wrong way round, invert it")
    return [replace(document, pixels=mask) for document, mask in zip(documents, masks, strict=True)]


def masks_for(documents: Sequence[Document], path: Path, invert: bool, limit: float) -> list[Mask]:
    """For each document, a mask that broadcasts to its pixels. Raises ValueError if the file does not fit."""
    first = documents[0]
    masks = read_masks(path, invert, limit, None if first.is_volume else False, is_lazy(first.pixels))
    masks[0] = _on_the_grid_of(first, masks[0], path)
    if first.is_volume:
        return [_for_volume(first, masks[0], path)]
    planes = [plane.pixels for mask in masks for plane in mask.parts("YXC")]
    planes *= len(documents) if len(planes) == 1 else 1
    if len(planes) != len(documents):
        raise ValueError(f"has {len(documents)} frame(s) but the mask {path} has {len(planes)}")
    for document, mask in zip(documents, planes, strict=True):
        (height, width, channels), (rows, columns, layers) = document.pixels.shape, mask.shape
        if (rows, columns) != (height, width):
            hint = "; draw it on the upright picture" if (columns, rows) == (height, width) else ""
            raise ValueError(f"is {width}x{height} but the mask {path} is {columns}x{rows}{hint}")
        if layers not in (1, channels):
            raise ValueError(f"has {channels} channel(s) but the mask {path} has {layers}")
    return planes


def _for_volume(volume: Document, mask: Document, path: Path) -> Mask:
    """The mask has one picture for all slices, one volume for all time points, or a plane for each."""
    shape, values = volume.pixels.shape, mask.pixels
    if volume.axes == AXES and "T" in mask.axes:
        values = rearranged(values, mask.axes, AXES)
    elif math.prod(values.shape[:-3]) == math.prod(shape[:-3]):
        values = values.reshape(*shape[:-3], *values.shape[-3:])
    pairs = zip(reversed(values.shape), reversed(shape), strict=False)
    if (
        values.ndim > len(shape)
        or values.shape[-3:-1] != shape[-3:-1]
        or any(own not in (1, side) for own, side in pairs)
    ):
        shown = slice(None) if values.shape[-1] > 1 else slice(-1)
        raise ValueError(f"has the shape {shape[shown]} but the mask {path} has {mask.pixels.shape[shown]}")
    return values


def _on_the_grid_of(image: Document, mask: Document, path: Path) -> Document:
    """If both files say where they lie, a NIfTI mask is flipped and transposed to the image's orientation."""
    if image.nifti and mask.nifti:
        if (
            turned := mask.nifti.reoriented(rearranged(mask.pixels, mask.axes, AXES), image.nifti)
        ) is not None:
            axes = significant_axes(AXES, turned.shape)
            return replace(mask, pixels=rearranged(turned, AXES, axes), alpha=None, axes=axes)
    elif not (
        image.tiff and mask.tiff and geotiff.differ(*(own.tiff.place_only().tags for own in (image, mask)))
    ):
        return mask
    if mask.pixels.shape[-3:-1] == image.pixels.shape[-3:-1]:
        warn(f"the header of {path} puts it elsewhere than the image; it is matched by its indices")
    return mask


def _drawn(document: Document, invert: bool, path: Path) -> Mask:
    """Each page is a drawing of its own, also where a stack has a page for each channel."""
    pages = document.tiff.channel_pages if document.tiff else 1
    marks = [
        np.dstack(
            [_marks(replace(plane, pixels=own), invert, path) for own in np.split(plane.pixels, pages, -1)]
        )
        for plane in document.parts("YXC")
    ]
    return np.reshape(marks, (*document.pixels.shape[:-1], pages))


def _marks(picture: Document, invert: bool, path: Path) -> Bool[np.ndarray, "height width"]:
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
