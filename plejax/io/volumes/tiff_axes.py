"""How a TIFF's pages run through depth, time and channels, and keeping that true of a deeper stack."""

import json
import math
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import tifffile

from plejax.io.codecs import tiff_tags
from plejax.io.formats import damaged
from plejax.io.picture import Picture, Refusal, TiffSource, warn
from plejax.io.volumes.stack import METRES, unit_named, valid_spacing


def read(
    path: Path, first: Picture, pages: int
) -> tuple[dict[str, int], tuple[float, ...] | None, str | None]:
    """The pages along Z, T and C, slowest first; the spacing; and its unit."""
    with damaged("TIFF"), tifffile.TiffFile(path) as file:
        series = file.series[0]
        found = [
            (axis, side) for axis, side in zip(series.axes, series.shape, strict=True) if axis not in "YXS"
        ]
        imagej, ome = file.imagej_metadata, file.ome_metadata
    if math.prod(side for _, side in found) != pages:
        if ome:
            raise Refusal("holds several OME images, or a part of one; save one whole image to a file")
        found = [("Z", pages)]
    spare = [axis for axis in "ZT" if axis not in dict(found)]
    if sum(axis not in "TZC" for axis, _ in found) > len(spare):
        raise Refusal(f"has the axes {series.axes}, which are more than time, depth and channels")
    sides = dict(
        reversed([(axis if axis in "TZC" else spare.pop(0), side) for axis, side in reversed(found)])
    )
    if "Z" not in sides:
        if "T" not in sides:
            raise Refusal("holds channels, but neither slices nor time points; leave out --volume")
        return {"Z" if axis == "T" else axis: side for axis, side in sides.items()}, None, None
    if ome:
        return sides, *_ome_spacing(ome)
    if imagej and first.resolution and "spacing" in imagej:
        per = 2.54 if first.tiff and first.tiff.centimetres else 1
        lengths = imagej["spacing"], per / first.resolution.y, per / first.resolution.x
        units = [imagej.get(key, imagej.get("unit")) for key in ("zunit", "yunit", "unit")]
        return sides, *_in_one_unit(lengths, units)
    return sides, None, None


def _ome_spacing(text: str) -> tuple[tuple[float, ...] | None, str | None]:
    with suppress(KeyError, TypeError):
        pixels = tifffile.xml2dict(text)["OME"]["Image"]["Pixels"]
        units = [pixels.get(f"PhysicalSize{axis}Unit", "um") for axis in "ZYX"]
        return _in_one_unit([pixels[f"PhysicalSize{axis}"] for axis in "ZYX"], units)
    return None, None


def _in_one_unit(lengths: Any, units: list[Any]) -> tuple[tuple[float, ...] | None, str | None]:
    spacing, names = valid_spacing(lengths), [unit_named(unit) or "" for unit in units]
    if spacing and all(names):
        return tuple(
            side * (METRES[name] / METRES[names[-1]]) for side, name in zip(spacing, names, strict=True)
        ), names[-1]
    return spacing if len(set(units)) == 1 else None, None


def without_layout(source: TiffSource) -> TiffSource:
    """For any page but the first."""
    tags = tuple(tag for tag in source.tags if tag[0] not in tiff_tags.IMAGEJ_DATA)
    return source._replace(tags=tags, description=None)


def deepened(source: TiffSource, factor: int, pages: int) -> TiffSource:
    """The first page's tags, for `factor` times as many slices, or time points if there are no slices."""
    text = source.description
    if text and tiff_tags.is_ome(text):
        return source._replace(
            description=tiff_tags.edited_ome(text, lambda ome: _deepen_ome(ome, factor, pages))
        )
    if text and text.startswith(b"ImageJ="):
        in_time = b"\nframes=" in text and not re.search(rb"(?m)^slices=(?!1$)", text)
        count, step = (b"frames", b"finterval") if in_time else (b"slices", b"spacing")
        text = re.sub(
            rb"(?m)^(images=|%b=)(\d+)$" % count, lambda m: m[1] + b"%d" % (factor * int(m[2])), text
        )
        text = re.sub(
            rb"(?m)^(%b=)([-+\d.eE]+)$" % step, lambda m: m[1] + b"%r" % (float(m[2]) / factor), text
        )
        if any(
            tag[0] == tiff_tags.IMAGEJ_DATA[1] and re.search(rb"labl|lbal", tag[3][:100])
            for tag in source.tags
        ):
            warn("ImageJ's slice labels are not rescaled")
    elif text and (shaped := tiff_tags.shaped(text)):
        axes = str(shaped.get("axes", ""))
        planes = 2 + (source.photometric == "rgb")
        axis = next(
            (axes.index(name) for name in "ZT" if name in axes), max(len(shaped["shape"]) - planes - 1, 0)
        )
        shaped["shape"][axis] *= factor
        text = json.dumps(shaped).encode()
    return source._replace(description=text)


def _deepen_ome(ome: Any, factor: int, pages: int) -> None:
    pixels = ome.images[0].pixels
    count, step = ("size_z", "physical_size_z") if pixels.size_z > 1 else ("size_t", "time_increment")
    setattr(pixels, count, factor * getattr(pixels, count))
    if size := getattr(pixels, step):
        setattr(pixels, step, size / factor)
    if pixels.planes:
        warn("the OME positions and times of single planes are left out")
    pixels.planes, pixels.tiff_data_blocks = [], [type(pixels.tiff_data_blocks[0])(ifd=0, plane_count=pages)]
