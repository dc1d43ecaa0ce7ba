"""Writing TIFF: a page for each frame, in the input's layout or else as OME-TIFF."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile

from plejax.io.codecs import tiff_exif
from plejax.io.codecs.tiff import sidecars_of
from plejax.io.document import Document
from plejax.io.errors import warn
from plejax.io.grid import SYMBOLS, Resolution
from plejax.io.metadata import descriptions
from plejax.io.metadata.tiff import Page, PageStack, first_page, nodata_tags
from plejax.io.samples import Mask, rearranged

# More uncompressed bytes than this are written as BigTIFF, since a classic TIFF has 32-bit offsets.
_MAX_CLASSIC_TIFF_BYTES = 2**31
# The dtypes that OME-TIFF lacks, and the float dtype in which each is written instead.
_OME_SUBSTITUTE_DTYPES = {"float16": "f4", "int64": "f8", "uint64": "f8"}


def check(path: Path, documents: Sequence[Document]) -> None:
    """Warn of a description that is dropped, a dtype that changes, and side-car files that become stale."""
    first = documents[0]
    if (page := _stale_page(documents)) and (name := descriptions.name(page.description or b"")):
        warn(f"the input's {name} describes other pages than these, and is left out")
    if _needs_ome(_without_stale_description(documents)) and first.pixels.dtype.name in ("int64", "uint64"):
        warn("OME-TIFF has no 64-bit integers, so they are written as floats")
    if path.exists() and (beside := sidecars_of(path)):
        warn(f"{', '.join(file.name for file in beside)} will still describe the file that is replaced")


def _stale_page(documents: Sequence[Document]) -> Page | None:
    """The first page's metadata if its description would be wrong for the output; otherwise None.

    It is wrong if it states another number of pages or, in OME, another dtype than will be written.
    """
    first = documents[0]
    if (page := first_page(first.tiff)) is None or not page.describes_axes:
        return None
    same_count = isinstance(first.tiff, PageStack) or page.page_count == len(documents)
    same_type = page.dtype == first.pixels.dtype or not descriptions.is_ome(page.description or b"")
    return None if same_count and same_type else page


def _without_stale_description(documents: Sequence[Document]) -> Sequence[Document]:
    if page := _stale_page(documents):
        return [replace(documents[0], tiff=page.without_layout()), *documents[1:]]
    return documents


def _needs_ome(documents: Sequence[Document]) -> bool:
    """Whether there are axes or a voxel size that the input's own description does not state."""
    first = documents[0]
    if len(documents) > 1 or isinstance(first.tiff, PageStack):
        return False
    return first.is_volume or bool(first.grid and not (first.tiff and first.tiff.description))


def write(file: BinaryIO, documents: Sequence[Document]) -> None:
    """Write a page for each frame or plane, each followed by its mask band if it has one."""
    documents = _without_stale_description(documents)
    documents = [_as_ome(documents[0])] if _needs_ome(documents) else documents
    # A no-data value replaces the mask band in two cases. A description of a stack's axes would count the
    # band's page as an image plane, and one band cannot hold a mask that differs between channels.
    is_stack = len(documents) > 1 or isinstance(documents[0].tiff, PageStack)
    has_described_axes = is_stack and (first_page(documents[0].tiff) or Page()).describes_axes
    documents = [
        original.with_nodata() if has_described_axes or _differs_by_channel(original.invalid) else original
        for original in documents
    ]
    frames = [frame for document in documents for frame in _frames(document)]
    total_samples = sum(
        frame.pixels.size + (0 if frame.alpha is None else frame.alpha.size) for frame in frames
    )
    big = total_samples * frames[0].pixels.itemsize > _MAX_CLASSIC_TIFF_BYTES
    page = frames[0].tiff or Page()
    with tiff_exif.adding(file, frames[0]) as (stream, tags):
        own = {tag[0] for tag in page.tags} | (
            {tifffile.TIFF.TAGS["ImageDescription"]} if page.description else set()
        )
        frames[0] = replace(
            frames[0], tiff=page._replace(tags=(*page.tags, *(t for t in tags if t[0] not in own)))
        )
        with tifffile.TiffWriter(stream, bigtiff=big, byteorder=page.byteorder) as writer:
            for frame in frames:
                _write_page(writer, frame, total_samples)


def _differs_by_channel(mask: Mask | None) -> bool:
    return mask is not None and bool((mask != mask[..., :1]).any())


def _frames(document: Document) -> Iterator[Document]:
    """The pictures to write, in the order of their pages."""
    if not isinstance(document.tiff, PageStack):
        yield document
        return
    pages, numbers, _ = document.tiff
    planes, samples = list(document.parts("YXC")), document.channels // numbers.shape[2]
    for page, position in zip(pages, np.argsort(numbers, axis=None), strict=True):
        index, channel = divmod(int(position), numbers.shape[2])
        plane, channels = planes[index], np.s_[..., channel * samples : (channel + 1) * samples]
        invalid = (
            None if plane.invalid is None else np.broadcast_to(plane.invalid, plane.pixels.shape)[channels]
        )
        yield replace(plane, pixels=plane.pixels[channels], invalid=invalid, tiff=page)


def _as_ome(document: Document) -> Document:
    """The document with a new OME description, the only kind that can state any axes and a voxel size."""
    pixels = document.pixels.astype(
        _OME_SUBSTITUTE_DTYPES.get(document.pixels.dtype.name, document.pixels.dtype), copy=False
    )
    times, channels, depth, height, width = rearranged(pixels, document.axes, "TCZYX").shape
    # A colour picture keeps its samples together. Any other channel gets pages of its own.
    is_colour = channels == 3 and pixels.dtype == np.uint8 and not document.is_volume
    channels, samples = (1, channels) if is_colour or document.alpha is not None else (channels, 1)
    samples += document.alpha is not None
    sizes: dict[str, Any] = {}
    if grid := document.grid:
        for axis in grid.sides.keys() & set("ZYX"):
            sizes[f"PhysicalSize{axis}"] = grid.sides[axis]
            sizes[f"PhysicalSize{axis}Unit"] = SYMBOLS[grid.unit] if grid.unit else "pixel"
    count, extra = times * channels * depth, (samples,) * (samples > 1)
    (ome := tifffile.OmeXml()).addimage(
        pixels.dtype,
        (times, channels, depth, height, width, *extra),
        (count, 1, 1, height, width, samples),
        axes="TCZYX" + "S" * len(extra),
        **sizes,
    )
    page = document.tiff or Page()
    pages = (page._replace(description=ome.tostring(declaration=True).encode()), *[page] * (count - 1))
    numbers = np.arange(count).reshape(times, channels, depth).swapaxes(1, 2)
    alpha = None if document.alpha is None else document.alpha.astype(pixels.dtype, copy=False)
    return replace(document, pixels=pixels, alpha=alpha, tiff=PageStack(pages, numbers, "TCZ"))


def _write_page(writer: tifffile.TiffWriter, frame: Document, total_samples: int) -> None:
    """Write one picture as a page, and its mask band as another if it has missing pixels.

    `total_samples` counts the whole file, and tells whether the shape in the description is still true.
    """
    page, samples = frame.tiff or Page(), frame.samples()
    photometric = (
        "separated" if frame.cmyk else page.photometric or ("rgb" if frame.channels == 3 else "minisblack")
    )
    if photometric == "rgb" and frame.channels < 3:
        photometric = "minisblack"
    colours = {"separated": 4, "rgb": 3}.get(photometric, 1)
    extras = ["unspecified"] * (frame.channels - colours) + ["unassalpha"] * (frame.alpha is not None)
    planar = page.planar and samples.ndim == 3
    # tifffile packs 10 or 12 bits only without compression.
    depth: dict[str, Any] = (
        {"bitspersample": frame.maxval.bit_length()} if frame.maxval else {"compression": "zlib"}
    )
    samples = np.minimum(samples, frame.maxval) if frame.maxval else samples
    writer.write(
        np.moveaxis(samples, 2, 0) if planar else samples,
        photometric=photometric,
        planarconfig="separate" if planar else "contig" if samples.ndim == 3 else None,
        extrasamples=extras or None,
        colormap=page.colormap,
        iccprofile=frame.icc,
        description=descriptions.fitted(page.description, total_samples),
        extratags=[*page.tags, *nodata_tags(frame.nodata)],
        metadata=None,
        software=False,
        **depth,
        **_resolution_tags(frame.resolution, page.centimetres),
    )
    if frame.invalid is not None and frame.invalid.any():
        valid = ~frame.invalid.any(axis=2)
        writer.write(
            valid, photometric="mask", subfiletype=4, compression="zlib", metadata=None, software=False
        )


def _resolution_tags(resolution: Resolution | None, centimetres: bool) -> dict[str, Any]:
    """The keywords of `TiffWriter.write` for a resolution, in the unit that the input used.

    The unit must not change, because ImageJ takes the number from these tags and the unit from its
    description.
    """
    if resolution is None or max(resolution) >= 2**32:  # The tags are fractions of 32-bit integers.
        return {"resolutionunit": "none"}
    unit, per = ("centimeter", 2.54) if centimetres else ("inch" if resolution.absolute else "none", 1)
    return {"resolution": (resolution.x / per, resolution.y / per), "resolutionunit": unit}
