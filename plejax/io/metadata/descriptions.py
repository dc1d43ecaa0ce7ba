"""The TIFF ImageDescription tag, in the three kinds that state axes: OME's, ImageJ's and tifffile's."""

import json
import math
import re
from contextlib import suppress
from typing import Any

import tifffile

from plejax.io.errors import warn
from plejax.io.grid import Grid, Zoom

# The UUID element by which OME-XML says in which file a plane lies.
_OME_FILE_REFERENCE = re.compile(rb"<(?:\w+:)?UUID\b[^>]*>([^<]*)</(?:\w+:)?UUID>")


def read(page: tifffile.TiffPage) -> tuple[bytes | None, tuple[str, ...]]:
    """The page's description as undecoded bytes or None, and the names of what is lost, for a warning.

    OME metadata that refers to other files is lost, since it would be wrong for the output.
    """
    tag = page.tags.get(270)
    text = tag.astuple()[3].rstrip(b"\0") if tag is not None and tag.dtype == 2 else b""
    if is_ome(text):
        # References to the file itself are removed, or readers would look for the output's planes in the
        # input.
        file_uuid, referenced = (
            re.search(rb'<(?:\w+:)?OME\b[^>]*\bUUID="([^"]*)"', text),
            _OME_FILE_REFERENCE.findall(text),
        )
        if any(uuid.strip() != (file_uuid and file_uuid[1]) for uuid in referenced) or b"BinaryOnly" in text:
            return None, ("OME metadata, which spans several files",)
        text = _OME_FILE_REFERENCE.sub(b"", text)
    return text or None, ()


def is_ome(text: bytes) -> bool:
    return text.rstrip().endswith(b"OME>")


def is_imagej(text: bytes) -> bool:
    return text.startswith(b"ImageJ=")


def shaped(text: bytes) -> dict[str, Any] | None:
    """The parsed description if it is tifffile's own kind, a JSON object with a "shape"; otherwise None."""
    with suppress(ValueError, TypeError, KeyError, RecursionError):
        if isinstance((found := json.loads(text))["shape"], list):
            return found
    return None


def name(text: bytes) -> str | None:
    """What a warning calls this description; None if it states only the shape, so that nothing is lost."""
    if is_ome(text) or is_imagej(text):
        return "OME metadata" if is_ome(text) else "ImageJ metadata"
    return None if (found := shaped(text)) and found.keys() == {"shape"} else "description"


def fitted(text: bytes | None, samples: int) -> bytes | None:
    """The description, or None if it states a shape that does not fit the file's number of `samples`.

    That happens when a palette was expanded to RGB, or an alpha channel was dropped.
    """
    found = shaped(text) if text else None
    return None if found and samples % max(math.prod(found["shape"]), 1) else text


def grid(file: tifffile.TiffFile) -> Grid | None:
    """The voxel size and origin that the file's OME or ImageJ metadata states; None if there is none."""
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
    """OME-XML with its sizes and voxel sizes rescaled; None, with a warning, if that is not possible."""
    try:
        import ome_types
    except ImportError:
        warn("the OME metadata is left out; rescaling it needs ome-types: pip install 'plejax[ome]'")
        return None
    try:
        ome = ome_types.from_xml(text)
    except Exception:  # ome-types and its XML parsers raise many kinds of exception.
        warn("the OME metadata is left out, as it cannot be parsed to be rescaled")
        return None
    for pixels in (image.pixels for image in ome.images):
        for axis, factor in zoom.factors.items():
            count = f"size_{axis.lower()}"
            step = "time_increment" if axis == "T" else f"physical_{count}"
            setattr(pixels, count, zoom.length(axis, getattr(pixels, count)))
            if length := getattr(pixels, step):
                setattr(pixels, step, length / factor)
        if zoom.factor("T") * zoom.factor("Z") > 1:
            if pixels.planes:
                warn("the OME positions and times of single planes are left out")
            # An empty TiffData element means all the pages, in the stated order of dimensions.
            pixels.planes, pixels.tiff_data_blocks = [], [ome_types.model.TiffData()]
    if ome.rois:
        warn("the OME regions of interest are not rescaled")
    return ('<?xml version="1.0" encoding="UTF-8"?>' + ome.to_xml()).encode()


def _zoomed_imagej(text: bytes, zoom: Zoom) -> bytes:
    """ImageJ's description with its counts, spacing, frame interval and origins rescaled.

    ImageJ omits a spacing of 1 and an origin of 0, so these fields may have to be added.
    """
    fields: dict[str, Any] = dict(line.partition("=")[::2] for line in text.decode("latin-1").splitlines())
    for axis, factor in zoom.factors.items():
        if factor == 1:
            continue
        for count in fields.keys() & {"Z": ("images", "slices"), "T": ("images", "frames")}.get(axis, ()):
            fields[count] = zoom.length(axis, int(fields[count]))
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


def _zoomed_shape(description: dict[str, Any], zoom: Zoom, plane: tuple[int, ...]) -> bytes | None:
    """tifffile's description with its shape zoomed; None if the zoomed axes cannot be identified in it."""
    shape, names = description["shape"], str(description.get("axes", ""))
    y_axis = max(
        (index for index in range(len(shape)) if tuple(shape[index : index + 2]) == plane), default=None
    )
    if y_axis is None:
        return None
    z_axis = max(
        (index for index in range(y_axis) if shape[index] > 1 and names[index : index + 1] not in ("C", "S")),
        default=-1,
    )
    if z_axis < 0 and zoom.factor("T") * zoom.factor("Z") > 1:
        return None  # It describes one page, and the new pages would have no description.
    for axis in zoom.factors:
        index = names.index(axis) if axis in names else {"Y": y_axis, "X": y_axis + 1}.get(axis, z_axis)
        shape[index] = zoom.length(axis, shape[index])
    return json.dumps(description).encode()
