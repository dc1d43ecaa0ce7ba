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
from plejax.io.samples import ALL_AXES, Mask, Pixels, opaque, rearranged, significant_axes
from plejax.spec.axes import is_lazy

# The weights of red, green and blue in luma (ITU-R BT.601), as JPEG uses them.
_LUMA_WEIGHTS = np.array([0.299, 0.587, 0.114], np.float32)
# The least contrast of a deliberate mark, as a share of white. Anything fainter may be compression noise.
_MIN_MARK_CONTRAST = 0.06
# Faint pixels count as noise, and not as soft edges, if more than this share of them are brighter than both
# their left and right neighbours.
_MIN_SPECKLE_SHARE = 0.05
# A mask that marks more than this share of the pixels gets a warning that it may be inverted.
_MAX_PLAUSIBLE_MISSING_SHARE = 0.85
# A drawn mask seldom has more distinct gray levels than this. It is one of two tests for a photograph.
_MAX_DRAWING_TONES = 32
# A drawn mask seldom has more than this share of its pixels far from both its darkest and its brightest
# value. It is one of two tests for a photograph.
_MAX_DRAWING_MIDTONE_SHARE = 0.25


def read_mask(
    path: FilePath,
    *,
    invert: bool = False,
    like: Document | None = None,
    max_megapixels: float = MAX_MEGAPIXELS,
) -> Bool[np.ndarray, "*axes"]:
    """True where the file marks a pixel as missing.

    With `like`, the mask is checked against that document and laid out like its image: one picture serves
    every slice of a volume, and a NIfTI mask is reoriented to match the document.

    Examples:
        >>> import pathlib, tempfile
        >>> import numpy as np
        >>> import plejax
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     plejax.io.write(path := pathlib.Path(folder, "mask.png"), 255 * np.eye(3, dtype=np.uint8))
        ...     plejax.io.read_mask(path)[0].tolist()
        [True, False, False]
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
    max_megapixels: float = MAX_MEGAPIXELS,
    volume: bool | None = False,
    lazy: bool = False,
) -> list[Document]:
    """Read a mask file as documents whose pixels are True where the image's are missing.

    In NPY, FITS, NIfTI and Zarr, every non-zero sample is missing, in each channel separately. Any other
    format is interpreted as a drawing, by `_mask_from_drawing`. The other arguments are as for
    `files.load`.
    """
    documents, format = files.load(path, max_megapixels, volume, lazy), formats.format_of(path)
    if any(document.pixels.dtype.kind == "f" and np.isnan(document.pixels).any() for document in documents):
        raise FileError(path, "the mask holds NaN; use 0 for known pixels and 1 for missing ones")
    is_array = format is not None and format.holds_floats and format is not formats.TIFF
    masks = [
        (frame.pixels != 0) ^ invert if is_array else _mask_from_drawings(frame, invert, path)
        for frame in documents
    ]
    if (share := np.mean([float(mask.mean()) for mask in masks])) > _MAX_PLAUSIBLE_MISSING_SHARE:
        warn(f"{path} marks {100 * share:.4g} % as missing; if that is the wrong way round, invert it")
    return [replace(document, pixels=mask) for document, mask in zip(documents, masks, strict=True)]


def masks_for(documents: Sequence[Document], path: Path, invert: bool, max_megapixels: float) -> list[Mask]:
    """For each document, a mask that broadcasts to its pixels. Raises ValueError if the file does not fit."""
    first = documents[0]
    masks = read_masks(
        path, invert, max_megapixels, None if first.is_volume else False, is_lazy(first.pixels)
    )
    masks[0] = _aligned_with(first, masks[0], path)
    if first.is_volume:
        return [_fitted_to_volume(first, masks[0], path)]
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


def _fitted_to_volume(volume: Document, mask: Document, path: Path) -> Mask:
    """The mask's values in a shape that broadcasts to the volume. Raises ValueError if there is none.

    The mask may be one picture for all slices, one volume for all time points, or have every plane.
    """
    shape, values = volume.pixels.shape, mask.pixels
    if volume.axes == ALL_AXES and "T" in mask.axes:
        values = rearranged(values, mask.axes, ALL_AXES)
    elif math.prod(values.shape[:-3]) == math.prod(shape[:-3]):
        values = values.reshape(*shape[:-3], *values.shape[-3:])
    pairs = zip(reversed(values.shape), reversed(shape), strict=False)
    if (
        values.ndim > len(shape)
        or values.shape[-3:-1] != shape[-3:-1]
        or any(mask_side not in (1, side) for mask_side, side in pairs)
    ):
        shown = slice(None) if values.shape[-1] > 1 else slice(-1)
        raise ValueError(f"has the shape {shape[shown]} but the mask {path} has {mask.pixels.shape[shown]}")
    return values


def _aligned_with(image: Document, mask: Document, path: Path) -> Document:
    """The mask, flipped and transposed to the image's orientation if both are NIfTI files.

    Warns if the NIfTI or GeoTIFF headers put the mask somewhere else than the image.
    """
    if image.nifti and mask.nifti:
        if (
            turned := mask.nifti.reoriented(rearranged(mask.pixels, mask.axes, ALL_AXES), image.nifti)
        ) is not None:
            axes = significant_axes(ALL_AXES, turned.shape)
            return replace(mask, pixels=rearranged(turned, ALL_AXES, axes), alpha=None, axes=axes)
    elif not (
        image.tiff
        and mask.tiff
        and geotiff.differ(*(document.tiff.place_only().tags for document in (image, mask)))
    ):
        return mask
    if mask.pixels.shape[-3:-1] == image.pixels.shape[-3:-1]:
        warn(f"the header of {path} puts it elsewhere than the image; it is matched by its indices")
    return mask


def _mask_from_drawings(document: Document, invert: bool, path: Path) -> Mask:
    """Apply `_mask_from_drawing` to each plane, and to each channel that has a TIFF page of its own."""
    pages = document.tiff.channel_pages if document.tiff else 1
    marks = [
        np.dstack(
            [
                _mask_from_drawing(replace(plane, pixels=page), invert, path)
                for page in np.split(plane.pixels, pages, -1)
            ]
        )
        for plane in document.parts("YXC")
    ]
    return np.reshape(marks, (*document.pixels.shape[:-1], pages))


def _mask_from_drawing(picture: Document, invert: bool, path: Path) -> Bool[np.ndarray, "height width"]:
    """True where a drawn mask marks a pixel: where it is bright, or painted on a transparent layer.

    The soft edge of a stroke covers partly damaged pixels, so it counts as missing both for white on black
    and, with `invert`, for black on white.
    """
    pixels, alpha = (to_rgb(picture) if picture.cmyk else picture).pixels, picture.alpha
    if alpha is not None and not alpha.all():
        solid = pixels[alpha > alpha.max() / 2]
        if (alpha > 0).mean() < 0.5 or not np.ptp(solid, axis=0).any():
            pixels = alpha[..., None]  # Strokes on a transparent layer count whatever their colour.
        elif _is_photograph(solid.mean(axis=1)):
            warn(f"{path} is a picture with parts erased; the erased parts are taken to be missing")
            return _bright_pixels(alpha.max() - alpha[..., None], False) ^ invert
        else:
            # The transparency is incidental, so transparent pixels get the background's (median) colour.
            pixels = np.where(alpha[..., None] > 0, pixels, np.median(solid, axis=0).astype(pixels.dtype))
    if _is_photograph(pixels.mean(axis=2)):
        warn(f"{path} looks like a photograph; a mask is white where pixels are missing and black elsewhere")
    top = pixels.max()
    if invert and top > 0 and (pixels.min(axis=2) > 0.9 * top).mean() > 0.5:
        return _bright_pixels(top - pixels, picture.lossy)  # The mask is dark ink on a white background.
    return _bright_pixels(pixels, picture.lossy) ^ invert


def _is_photograph(tones: Float[np.ndarray, "..."]) -> bool:
    """Whether these gray values have too many levels and too many midtones to be a drawn mask."""
    low, high = tones.min(), tones.max()
    midtones = np.abs(tones - (low + high) / 2) < 0.3 * (high - low)
    return bool(midtones.mean() > _MAX_DRAWING_MIDTONE_SHARE and np.unique(tones).size > _MAX_DRAWING_TONES)


def _bright_pixels(pixels: Pixels, lossy: bool) -> Bool[np.ndarray, "height width"]:
    """True where a drawing is brighter than its dark background.

    In a lossless drawing with true black, that is every non-zero pixel except faint speckle. Otherwise it is
    every pixel whose luma is above the middle of the range.
    """
    # Luma is used because JPEG stores it at full resolution, while it smears the colours.
    luma = pixels @ _LUMA_WEIGHTS if pixels.shape[2] == 3 else pixels.max(axis=2).astype(np.float32)
    low, high = float(luma.min()), float(luma.max())
    max_channel = pixels.max(axis=2)
    if not lossy and (low == high or not max_channel.all()):
        faint = (max_channel > 0) & (max_channel <= _MIN_MARK_CONTRAST * max_channel.max())
        padded = np.pad(max_channel, ((0, 0), (1, 1)), "edge")
        specks = faint & (max_channel > padded[:, :-2]) & (max_channel > padded[:, 2:])
        noisy = specks.sum() > _MIN_SPECKLE_SHARE * faint.sum() and faint.mean() > 0.001
        return max_channel > (max_channel[specks].max() if noisy else 0)
    # With compression ringing, or without true black, marking all non-zero pixels would mark far too many.
    white = opaque(pixels.dtype)
    # A lossy picture without contrast is either all marked or not marked at all.
    if lossy and high - low < _MIN_MARK_CONTRAST * white:
        return luma > _MIN_MARK_CONTRAST * white
    bright = luma > (low + high) / 2
    if lossy and low < _MIN_MARK_CONTRAST * white:
        # Pure red and blue strokes have a low luma beside white ones.
        bright |= pixels.max(axis=2) > 0.6 * white
    return bright
