"""Reading TIFF of any sample type and compression; every full-size page is a frame."""

import itertools
import os
import struct
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile
from jaxtyping import Num
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from plejax.io.document import Document, stacked
from plejax.io.errors import Refusal, check_size
from plejax.io.grid import Resolution
from plejax.io.metadata import descriptions, exif, geotiff
from plejax.io.metadata.tiff import Page, PageStack, read_tags
from plejax.io.samples import Mask, Pixels, as_pixels, opaque
from plejax.spec.rounding import cast

# The number of the tag ImageDescription, which holds a caption or else the layout of a stack.
_DESCRIPTION = 270
# The compressions that make a page lossy, and whose decoder converts YCbCr to RGB itself.
_JPEG_COMPRESSIONS = (COMPRESSION.JPEG, COMPRESSION.OJPEG)
# The photometric interpretations whose stored samples are intensities, and need no conversion.
_INTENSITY_PHOTOMETRICS = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB, PHOTOMETRIC.CFA)
# The photometric interpretations that map samples through a palette or invert them. ImageJ uses them only for
# display, so in its files the stored samples are kept.
_LOOKUP_PHOTOMETRICS = (PHOTOMETRIC.PALETTE, PHOTOMETRIC.MINISWHITE)
# The suffixes of side-car files that replace the TIFF's own suffix, and what a warning calls each file.
_REPLACING_SUFFIXES = {**dict.fromkeys((".tfw", ".tifw", ".wld"), "world file"), ".prj": "projection file"}
# The suffixes of side-car files that are appended to the TIFF's whole name, and what each file is called.
_ADDED_SUFFIXES = {".aux.xml": "GDAL metadata", ".msk": "mask", ".MSK": "mask", ".ovr": "overviews"}


def read(path: Path, max_megapixels: float, volume: bool) -> list[Document]:
    """A document for each full-size page, or with `volume` one that stacks the pages."""
    with tifffile.TiffFile(path) as file:
        every_page = [page.aspage() for page in file.pages]
        _check_complete(file, every_page)
        pages = [page for page in every_page if not (page.is_reduced or page.is_mask)]
        if not pages or any(page.subifds for page in every_page if page.is_reduced):
            raise Refusal("holds only a preview where the image should be; give a raw file its own extension")
        if any(page.imagedepth > 1 for page in pages) or file.series[0].is_truncated:
            raise Refusal("holds a volume in one page; save it with one page for each frame")
        pixels = sum(page.imagelength * page.imagewidth for page in pages)
        check_size((pixels, max(page.samplesperpixel for page in pages)), max_megapixels)
        # A mask band follows the page that it belongs to.
        masks = {
            id(a): b for a, b in itertools.pairwise(p for p in every_page if not p.is_reduced) if b.is_mask
        }
        sidecars = sidecars_of(path)
        # GDAL, ImageJ and Bio-Formats ignore the orientation tag, and their coordinates count stored pixels.
        has_coordinates = (
            file.is_imagej or file.is_ome or any(tag in pages[0].tags for tag in geotiff.PLACEMENT)
        )
        as_stored = has_coordinates or "world file" in sidecars.values()
        frames = [_read_page(page, masks.get(id(page)), file.is_imagej, as_stored) for page in pages]
        frames = [replace(frame, tiff=frame.tiff._replace(page_count=len(pages))) for frame in frames]
        first = _with_sidecars(frames[0], sidecars)
        has_pyramid = any(page.is_reduced or page.subifds for page in every_page)
        lost = first.lost + ("smaller resolutions",) * has_pyramid
        frames[0] = replace(first, grid=descriptions.grid(file), lost=lost)
        if not as_stored:
            frames = [
                frame.turned(page.tags.valueof("Orientation"))
                for frame, page in zip(frames, pages, strict=True)
            ]
        if any(pointer in pages[0].tags for pointer in exif.DIRECTORIES):
            frames[0] = _with_exif(
                frames[0], path, None if as_stored else pages[0].tags.valueof("Orientation")
            )
        if not volume or len(frames) == 1:
            return frames
        stack = PageStack.read(file, tuple(frame.tiff for frame in frames))
    return [replace(stacked(frames, stack.numbers), tiff=stack)]


def _with_exif(picture: Document, path: Path, orientation: object) -> Document:
    """The upright picture with its file's EXIF, which takes over the page's descriptive tags."""
    with path.open("rb") as file:
        tags, page = exif.read_from_tiff(file), picture.tiff
    if page.describes_axes:
        tags.pop(_DESCRIPTION, None)
    if not (picture := picture.with_upright_exif(tags, orientation)).exif:
        return picture
    others = tuple(tag for tag in page.tags if tag[0] not in tags)
    description = None if _DESCRIPTION in tags else page.description
    return replace(picture, tiff=page._replace(tags=others, description=description))


def sidecars_of(path: Path) -> dict[Path, str]:
    """The files that GDAL and GIS programs keep beside a TIFF, and what each is."""
    beside = {path.with_suffix(suffix): name for suffix, name in _REPLACING_SUFFIXES.items()}
    beside |= {path.with_name(path.name + suffix): name for suffix, name in _ADDED_SUFFIXES.items()}
    return {file: name for file, name in beside.items() if os.path.isfile(file)}


def _with_sidecars(picture: Document, sidecars: dict[Path, str]) -> Document:
    """The picture with a side-car mask applied, and with the other side-car files listed as lost."""
    for path, name in sidecars.items():
        if name == "mask":
            with tifffile.TiffFile(path) as file:
                picture = picture.with_missing(_mask_band(file.pages.first, picture.pixels.shape))
        else:
            picture = replace(picture, lost=(*picture.lost, f"{name} {path.name}"))
    return picture


def _check_complete(file: tifffile.TiffFile, pages: Sequence[tifffile.TiffPage]) -> None:
    """Raise EOFError if the file is truncated, which tifffile hides by returning the pages it can reach."""
    handle = file.filehandle
    handle.seek(file.pages.next_page_offset or 0)
    (next_page,) = struct.unpack(file.tiff.offsetformat, handle.read(file.tiff.offsetsize))
    ends = (sum(strip) for page in pages for strip in zip(page.dataoffsets, page.databytecounts, strict=True))
    if next_page or max(ends, default=0) > handle.size:
        raise EOFError


def _read_page(
    page: tifffile.TiffPage, mask: tifffile.TiffPage | None, imagej: bool, as_stored: bool
) -> Document:
    """One page as a document, with its mask band, and without its orientation applied.

    `as_stored` says that the orientation will never be applied, so its tag is kept for the output.
    """
    photometric, planar = page.photometric, page.planarconfig == 2 and page.samplesperpixel > 1
    if planar and page.compression in _JPEG_COMPRESSIONS and photometric == PHOTOMETRIC.RGB:
        # Each band is a gray JPEG, which tifffile would take for RGB.
        page.photometric = PHOTOMETRIC.MINISBLACK
    # Samples lie in separate planes (first axis) or side by side (last axis), never both.
    planes = page.asarray(squeeze=False)[:, 0]
    samples = as_pixels(np.moveaxis(planes, 0, -1).reshape(page.imagelength, page.imagewidth, -1))
    pixels, alpha, page.photometric, invalid = samples, None, photometric, _unstored_pixels(page)
    if mask is not None:
        invalid = _mask_band(mask, samples.shape) | (False if invalid is None else invalid)
    for index, extra in enumerate(page.extrasamples, samples.shape[2] - len(page.extrasamples)):
        if extra != EXTRASAMPLE.UNSPECIFIED:
            pixels, alpha = np.delete(samples, index, axis=2), samples[..., index]
            if invalid is not None and invalid.shape[2] > 1:
                invalid = np.delete(invalid, index, axis=2)
            if extra == EXTRASAMPLE.ASSOCALPHA:
                coverage = np.where(alpha > 0, alpha / opaque(alpha.dtype), 1.0)
                pixels = cast(pixels / coverage[..., None], pixels.dtype)
            break
    stored, pixels, nodata = pixels, _colours(pixels, page, imagej), _nodata(page)
    # The no-data value refers to the stored samples, so it becomes a mask once they are converted.
    if pixels is not stored and nodata is not None:
        invalid, nodata = (stored == nodata) | (False if invalid is None else invalid), None
    (tags, lost), (description, lost_description) = read_tags(page, as_stored), descriptions.read(page)
    # An ImageJ palette only says how measured values are displayed, so it is written back with them.
    keeps_photometric = pixels is stored and (
        photometric in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB)
        or (imagej and photometric in _LOOKUP_PHOTOMETRICS)
    )
    page_metadata = Page(
        tags=tags,
        description=description,
        byteorder=page.parent.byteorder,
        photometric=PHOTOMETRIC(photometric).name.lower() if keeps_photometric else None,
        planar=planar,
        colormap=page.colormap if keeps_photometric and imagej else None,
        centimetres=page.tags.valueof("ResolutionUnit") == tifffile.RESUNIT.CENTIMETER,
        shape=samples.shape[:2],
        dtype=pixels.dtype,
    )
    if alpha is not None and alpha.dtype != pixels.dtype:
        alpha = cast(alpha * (opaque(pixels.dtype) / opaque(alpha.dtype)), pixels.dtype)
    picture = Document(
        pixels,
        alpha,
        cmyk=page.photometric == PHOTOMETRIC.SEPARATED and pixels.shape[2] == 4,
        lossy=page.compression in _JPEG_COMPRESSIONS,
        nodata=nodata,
        invalid=invalid,
        icc=page.iccprofile,
        resolution=_resolution(page),
        tiff=page_metadata,
        lost=lost + lost_description,
    )
    bits = page.bitspersample
    if (
        isinstance(bits, int)
        and 1 < bits < 16
        and pixels.dtype.kind == "u"
        and photometric != PHOTOMETRIC.PALETTE
    ):
        return picture.with_white(2**bits - 1)
    return picture


def _colours(stored: Pixels, page: tifffile.TiffPage, imagej: bool) -> Num[np.ndarray, "height width _"]:
    """The samples as intensities or CMYK inks, with a palette or an inversion applied.

    Returns the array `stored` itself if it needs no conversion.
    """
    photometric, bits = page.photometric, page.bitspersample
    # tifffile labels every boolean array "0 is white".
    from_booleans = bits == 1 and page.parent.pages.first.software.startswith("tifffile")
    if photometric in _LOOKUP_PHOTOMETRICS and (imagej or from_booleans):
        return stored
    if photometric == PHOTOMETRIC.PALETTE and page.colormap is not None:
        palette = page.colormap.T
        palette = (palette >> 8 if palette.max() > 255 else palette).astype(np.uint8)
        return palette[np.minimum(stored[..., 0], len(palette) - 1)]
    if photometric == PHOTOMETRIC.MINISWHITE:
        white = 2 ** (8 if bits == 1 else bits) - 1 if stored.dtype.kind == "u" else 0
        return white - stored
    if photometric in (*_INTENSITY_PHOTOMETRICS, PHOTOMETRIC.SEPARATED) or (
        photometric == PHOTOMETRIC.YCBCR and page.compression in _JPEG_COMPRESSIONS
    ):
        return stored
    raise Refusal(
        f"the {getattr(photometric, 'name', photometric)} colour model is not supported; convert it to RGB"
    )


def _resolution(page: tifffile.TiffPage) -> Resolution | None:
    """The resolution in the page's tags; None if they are absent, not valid or only placeholders."""
    with suppress(KeyError, TypeError, ValueError, ZeroDivisionError):
        (x, per_x), (y, per_y) = page.tags["XResolution"].value, page.tags["YResolution"].value
        resolution = Resolution.from_tags(x / per_x, y / per_y, page.tags.valueof("ResolutionUnit", 2))
        # Writers that know no resolution fill the obligatory tags with 1 x 1 and no unit.
        if resolution != (1, 1, False) or page.parent.is_imagej:
            return resolution
    return None


def _nodata(page: tifffile.TiffPage) -> float | None:
    with suppress(KeyError, TypeError, ValueError):
        return float(page.tags["GDAL_NODATA"].value)
    return None


def _mask_band(mask: tifffile.TiffPage, shape: tuple[int, ...]) -> Mask:
    """True where a GDAL mask page is 0, which marks missing samples in an image of this shape."""
    if (mask.imagelength, mask.imagewidth) != shape[:2]:
        raise Refusal("its mask band has another size than the image")
    bands = np.moveaxis(mask.asarray(squeeze=False)[:, 0], 0, -1).reshape(*shape[:2], -1)
    # A side-car mask has either one band for all the channels, or one band for each.
    return bands[..., : shape[2] if bands.shape[2] >= shape[2] else 1] == 0


def _unstored_pixels(page: tifffile.TiffPage) -> Mask | None:
    """True for the pixels of absent tiles and those that LERC compression masks; None if there are none.

    tifffile returns both kinds as if they were ordinary values.
    """
    lerc = page.compression == COMPRESSION.LERC
    if not lerc and all(page.databytecounts):
        return None
    planes, _, height, width, _ = page.shaped
    rows, columns = (page.tilelength, page.tilewidth) if page.is_tiled else (page.rowsperstrip, width)
    invalid, handle = np.zeros((height, width, planes), bool), page.parent.filehandle
    corners = itertools.product(range(planes), range(0, height, rows), range(0, width, columns))
    for (plane, top, left), offset, length in zip(
        corners, page.dataoffsets, page.databytecounts, strict=False
    ):
        part = invalid[top : top + rows, left : left + columns, plane]
        if not length:
            part[...] = True
        elif lerc:
            handle.seek(offset)
            if (valid := imagecodecs.lerc_decode(handle.read(length), masks=True)[1]) is not None:
                part[...] = ~np.min(valid.reshape(-1, *valid.shape[-2:]), axis=0)[
                    : len(part), : part.shape[1]
                ]
    return invalid if invalid.any() else None
