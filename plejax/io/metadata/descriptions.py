"""The three kinds of TIFF description that state an image's axes: OME's, ImageJ's and tifffile's own."""

import json
import math
import re
from contextlib import suppress
from typing import Any

import tifffile

from plejax.io.errors import warn
from plejax.io.grid import Grid, Zoom

_OME_FILE = re.compile(rb"<(?:\w+:)?UUID\b[^>]*>([^<]*)</(?:\w+:)?UUID>")


def read(page: tifffile.TiffPage) -> tuple[bytes | None, tuple[str, ...]]:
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


def is_ome(text: bytes) -> bool:
    return text.rstrip().endswith(b"OME>")


def is_imagej(text: bytes) -> bool:
    return text.startswith(b"ImageJ=")


def shaped(text: bytes) -> dict[str, Any] | None:
    """tifffile's own description of an array."""
    with suppress(ValueError, TypeError, KeyError, RecursionError):
        if isinstance((found := json.loads(text))["shape"], list):
            return found
    return None


def name(text: bytes) -> str | None:
    """What a warning calls it; None if it says nothing but the shape."""
    if is_ome(text) or is_imagej(text):
        return "OME metadata" if is_ome(text) else "ImageJ metadata"
    return None if (found := shaped(text)) and found.keys() == {"shape"} else "description"


def fitted(text: bytes | None, samples: int) -> bytes | None:
    """Without the shape of an array, if a palette or an alpha has changed the number of samples."""
    found = shaped(text) if text else None
    return None if found and samples % max(math.prod(found["shape"]), 1) else text


def grid(file: tifffile.TiffFile) -> Grid | None:
    """The voxels that OME or ImageJ metadata states."""
    with suppress(KeyError, TypeError, ValueError, ZeroDivisionError, SyntaxError):
        if file.ome_metadata:
            pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
            sides = {axis: pixels.get(f"PhysicalSize{axis}") for axis in "ZYX"}
            return Grid.stated(sides, {axis: pixels.get(f"PhysicalSize{axis}Unit", "um") for axis in "ZYX"})
        if (imagej := file.imagej_metadata) and imagej.keys() & {"unit", "spacing"}:
            across, down = file.pages.first.resolution
            sides = {"Z": imagej.get("spacing", 1.0), "Y": 1 / down, "X": 1 / across}
            units = {axis: imagej.get(f"{axis.lower()}unit", imagej.get("unit")) for axis in sides}
            # ImageJ counts its origin from the first pixel's corner, but from the first slice's centre.
            origin = {
                axis: side * ((axis != "Z") / 2 - imagej.get(f"{axis.lower()}origin", 0.0))
                for axis, side in sides.items()
            }
            return Grid.stated(sides, units, origin)
    return None


def zoomed(text: bytes, zoom: Zoom, plane: tuple[int, ...]) -> bytes | None:
    """The description of the enlarged image. `plane` is the height and width of a page before the zoom."""
    if is_ome(text):
        return _zoomed_ome(text, zoom)
    if is_imagej(text):
        return _zoomed_imagej(text, zoom)
    return _zoomed_shape(found, zoom, plane) if (found := shaped(text)) else text


def _zoomed_ome(text: bytes, zoom: Zoom) -> bytes | None:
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
    for pixels in (image.pixels for image in ome.images):
        for axis, factor in zoom.factors.items():
            count = f"size_{axis.lower()}"
            step = "time_increment" if axis == "T" else f"physical_{count}"
            setattr(pixels, count, factor * getattr(pixels, count))
            if length := getattr(pixels, step):
                setattr(pixels, step, length / factor)
        if zoom.factor("T") * zoom.factor("Z") > 1:
            if pixels.planes:
                warn("the OME positions and times of single planes are left out")
            # Without attributes this means all the pages, in the stated order of dimensions.
            pixels.planes, pixels.tiff_data_blocks = [], [ome_types.model.TiffData()]
    if ome.rois:
        warn("the OME regions of interest are not rescaled")
    return ('<?xml version="1.0" encoding="UTF-8"?>' + ome.to_xml()).encode()


def _zoomed_imagej(text: bytes, zoom: Zoom) -> bytes:
    """ImageJ leaves out a spacing of 1 and an origin of 0, which a zoom makes something else."""
    fields: dict[str, Any] = dict(line.partition("=")[::2] for line in text.decode("latin-1").splitlines())
    for axis, factor in zoom.factors.items():
        if factor == 1:
            continue
        for count in fields.keys() & {"Z": ("images", "slices"), "T": ("images", "frames")}.get(axis, ()):
            fields[count] = factor * int(fields[count])
        if axis == "T":
            if "finterval" in fields:
                fields["finterval"] = float(fields["finterval"]) / factor
            continue
        if axis == "Z":
            fields["spacing"] = float(fields.get("spacing", 1)) / factor
        key, moved = f"{axis.lower()}origin", zoom.from_centre if axis == "Z" else zoom.from_corner
        if (origin := moved(axis, float(fields.get(key, 0)))) or key in fields:
            fields[key] = origin
    return "".join(f"{key}={value}\n" for key, value in fields.items() if key).encode("latin-1")


def _zoomed_shape(found: dict[str, Any], zoom: Zoom, plane: tuple[int, ...]) -> bytes | None:
    shape, names = found["shape"], str(found.get("axes", ""))
    rows = max(
        (index for index in range(len(shape)) if tuple(shape[index : index + 2]) == plane), default=None
    )
    if rows is None:
        return None
    depth = max(
        (index for index in range(rows) if shape[index] > 1 and names[index : index + 1] not in ("C", "S")),
        default=-1,
    )
    if depth < 0 and zoom.factor("T") * zoom.factor("Z") > 1:
        return None  # It describes one page, and the new pages would have no description.
    for axis, factor in zoom.factors.items():
        shape[names.index(axis) if axis in names else {"Y": rows, "X": rows + 1}.get(axis, depth)] *= factor
    return json.dumps(found).encode()
