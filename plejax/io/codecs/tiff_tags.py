"""The tags of a TIFF page that are carried to the output, and keeping them true of a zoom."""

import io
import json
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import tifffile

from plejax.io.picture import TiffSource, warn

_PLACEMENT = (33550, 33922, 34264, 50844)
_GDAL = 42112
IMAGEJ_DATA = (50838, 50839)
# By what a warning calls them. None of these holds an offset into the file.
_CARRIED = {
    **dict.fromkeys((*_PLACEMENT, 34735, 34736, 34737), "georeferencing"),
    _GDAL: "scale, offset and band names",
    **dict.fromkeys(IMAGEJ_DATA, "ImageJ metadata"),
    **dict.fromkeys((269, 271, 272, 285, 297, 306, 315, 316, 700, 33432, 33723, 51123), "text tags"),
}
# These say how the samples were stored or are written anew.
_STRUCTURE = {
    *range(254, 269),
    270,
    *range(273, 285),
    *range(292, 297),
    305,
    *range(317, 348),
    *range(512, 533),
}
_STRUCTURE |= {32995, 32996, 32997, 32998, 34675, 42113, 50674}


def read_tags(page: tifffile.TiffPage) -> tuple[tuple[tuple[Any, ...], ...], tuple[str, ...]]:
    """The tags to carry, byte for byte, and the names of those that are not."""
    carried = {tag.code: (*tag.astuple()[:4], False) for tag in page.tags if tag.code in _CARRIED}
    if _GDAL in carried:  # A restored picture has other statistics.
        text = re.sub(rb'\s*<Item name="STATISTICS_[^>]*>[^<]*</Item>', b"", carried[_GDAL][3])
        carried[_GDAL] = _GDAL, 2, len(text), text, False
    lost = (f"TIFF tag {tag.name}" for tag in page.tags if tag.code not in {*_CARRIED, *_STRUCTURE})
    return tuple(carried.values()), tuple(lost)


def read_description(page: tifffile.TiffPage) -> tuple[bytes | None, tuple[str, ...]]:
    """The description in its own encoding; or, if it would be false of the output, its name."""
    tag = page.tags.get(270)
    text = tag.astuple()[3].rstrip(b"\0") if tag is not None and tag.dtype == 2 else b""
    if is_ome(text):
        # Planes that name their file would be looked for in the input.
        own, named = re.search(rb'<(?:\w+:)?OME\b[^>]*\bUUID="([^"]*)"', text), _OME_FILE.findall(text)
        if any(uuid.strip() != (own and own[1]) for uuid in named) or b"BinaryOnly" in text:
            return None, ("OME metadata, which spans several files",)
        text = _OME_FILE.sub(b"", text)
    return text or None, ()


_OME_FILE = re.compile(rb"<(?:\w+:)?UUID\b[^>]*>([^<]*)</(?:\w+:)?UUID>")


def is_ome(description: bytes | None) -> bool:
    return bool(description and description.rstrip().endswith(b"OME>"))


def names(source: TiffSource) -> list[str]:
    """What another format would lose."""
    found, text = [_CARRIED[tag[0]] for tag in source.tags], source.description
    if text and (shaped(text) or {"": ""}).keys() - {"shape"}:
        found.append(
            "OME metadata"
            if is_ome(text)
            else "ImageJ metadata"
            if text.startswith(b"ImageJ=")
            else "description"
        )
    return list(dict.fromkeys(found))


def placement_only(source: TiffSource) -> TiffSource:
    """For other values on the same ground."""
    tags = tuple(tag for tag in source.tags if _CARRIED[tag[0]] == "georeferencing")
    return TiffSource(tags, centimetres=source.centimetres)


def in_colour(source: TiffSource) -> TiffSource:
    """For a mosaic that has become three channels."""
    stale = TiffSource(
        tuple(tag for tag in source.tags if tag[0] in (_GDAL, *IMAGEJ_DATA)), source.description
    )
    if names(stale):
        warn(f"the input's {' and '.join(names(stale))} would not fit three channels, and is left out")
    return TiffSource(tuple(tag for tag in source.tags if tag not in stale.tags), None, source.byteorder)


def enlarged(source: TiffSource, shape: tuple[int, ...], factor: int, origin: float) -> TiffSource:
    """`shape` is the input's, and `origin` where the centre of its first pixel lies in the output."""
    tags, text = source.tags, source.description
    if any(tag[0] in _PLACEMENT for tag in tags):
        tags = (*(tag for tag in tags if tag[0] not in _PLACEMENT), *_placement(source, factor, origin))
    if text and is_ome(text):
        text = edited_ome(text, lambda ome: _enlarge_ome(ome, factor))
    elif text and text.startswith(b"ImageJ="):
        text = re.sub(
            rb"(?m)^([xy]origin=)([-\d.eE]+)$",
            lambda m: m[1] + b"%r" % (factor * float(m[2]) + origin + 0.5 - factor / 2),
            text,
        )
        if any(tag[0] == IMAGEJ_DATA[1] and re.search(rb"roi | ior|over|revo", tag[3][:100]) for tag in tags):
            warn("ImageJ's selections and overlays are not rescaled")
    elif text and (found := shaped(text)):
        sides = found["shape"]
        for axis in [axis for axis in range(len(sides)) if tuple(sides[axis : axis + 2]) == shape[:2]][-1:]:
            sides[axis : axis + 2] = [factor * side for side in shape[:2]]
        text = json.dumps(found).encode()
    return source._replace(tags=tags, description=text)


def shaped(text: bytes) -> dict[str, Any] | None:
    """tifffile's own description of an array."""
    with suppress(ValueError, TypeError, KeyError, RecursionError):
        if isinstance((found := json.loads(text))["shape"], list):
            return found
    return None


def fitted_description(text: bytes | None, samples: int) -> bytes | None:
    """Without the shape of an array, if a palette or an alpha has changed the number of samples."""
    found = shaped(text) if text else None
    return None if found and samples % max(int(np.prod(found["shape"])), 1) else text


def _placement(source: TiffSource, factor: int, origin: float) -> list[tuple[Any, ...]]:
    """GDAL reads the tags from a file of one pixel, and writes the new ones into another."""
    try:
        import rasterio
    except ImportError:
        warn("the georeferencing is left out; rescaling it needs rasterio: pip install 'plejax[geo]'")
        return []
    import warnings

    tifffile.imwrite(
        probe := io.BytesIO(), np.zeros((1, 1), np.uint8), byteorder=source.byteorder, extratags=source.tags
    )
    shift = origin + 0.5 - factor / 2  # Of the first pixel's corner.
    with warnings.catch_warnings(action="ignore"), rasterio.MemoryFile() as output:
        with rasterio.open(io.BytesIO(probe.getvalue())) as old:
            profile, (points, _), rpcs = old.profile, old.gcps, old.rpcs
            kind = {key: value for key, value in old.tags().items() if key == "AREA_OR_POINT"}
        matrix = (
            np.reshape(profile.pop("transform"), (3, 3))
            @ [[1, 0, -shift], [0, 1, -shift], [0, 0, factor]]
            / factor
        )
        if any(tag[0] in (33550, 34264) for tag in source.tags) and not points:
            profile["transform"] = rasterio.Affine(*matrix[:2].ravel())
        for point in points:
            point.row, point.col = factor * point.row + shift, factor * point.col + shift
        if rpcs:
            rpcs.line_off, rpcs.samp_off = factor * rpcs.line_off + origin, factor * rpcs.samp_off + origin
            rpcs.line_scale, rpcs.samp_scale = factor * rpcs.line_scale, factor * rpcs.samp_scale
        profile["crs"] = profile["crs"] or rasterio.CRS.from_epsg(4326)  # Only the placement is taken over.
        with output.open(**profile, gcps=points or None, rpcs=rpcs) as new:
            new.update_tags(**kind)
        with tifffile.TiffFile(io.BytesIO(output.read())) as written:
            tags = written.pages.first.tags
            return [
                (tag.code, tag.dtype, tag.count, tag.value, False) for tag in tags if tag.code in _PLACEMENT
            ]


def edited_ome(text: bytes, edit: Callable[[Any], None]) -> bytes | None:
    """The description after `edit` has changed its model; None, with a warning, if there can be no model."""
    try:
        import ome_types
    except ImportError:
        warn("the OME metadata is left out; rescaling it needs ome-types: pip install 'plejax[ome]'")
        return None
    try:
        ome = ome_types.from_xml(text)
    except Exception:  # Its parsers raise many kinds.
        warn("the OME metadata is left out, as it cannot be parsed to be rescaled")
        return None
    edit(ome)
    return ('<?xml version="1.0" encoding="UTF-8"?>' + ome.to_xml()).encode()


def _enlarge_ome(ome: Any, factor: int) -> None:
    for pixels in (image.pixels for image in ome.images):
        pixels.size_x, pixels.size_y = factor * pixels.size_x, factor * pixels.size_y
        for name in ("physical_size_x", "physical_size_y"):
            if size := getattr(pixels, name):
                setattr(pixels, name, size / factor)
    if ome.rois:
        warn("the OME regions of interest are not rescaled")


def nodata_tags(nodata: float | None) -> list[tuple[int, int, int, str, bool]]:
    """GDAL's tag for the value that marks missing samples, if there is one, as tifffile writes it."""
    return [] if nodata is None else [(42113, 2, 0, f"{nodata:.17g}", False)]
