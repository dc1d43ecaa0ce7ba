"""EXIF blocks, and keeping them true of a picture that is turned upright or zoomed.

Pillow's parser fails in many ways on what cameras and editors write. None of them should cost the picture.
"""

import re
from contextlib import suppress
from typing import NamedTuple

from PIL import ExifTags, Image

from plejax.io.errors import quiet_codecs
from plejax.io.grid import Resolution, Zoom

PREFIX = b"Exif\0\0"
# For each orientation: whether to transpose, and then the step along rows and along columns.
TURNS = {
    2: (False, 1, -1),
    3: (False, -1, -1),
    4: (False, -1, 1),
    5: (True, 1, 1),
    6: (True, 1, -1),
    7: (True, -1, -1),
    8: (True, -1, 1),
}
_MAX_BYTES = 65_533  # one JPEG segment
_TAG = ExifTags.Base
# Pixels per unit of length on the sensor, along x and y.
_FOCAL_PLANE: tuple[int, int] = _TAG.FocalPlaneXResolution, _TAG.FocalPlaneYResolution
# Each is a centre (x, y), and then perhaps a diameter, or a width and a height.
_SUBJECT = 0x9214, 0xA214
# XMP repeats these tags, as attributes or as elements.
_XMP_NAMES = (
    rb"(?:tiff:(?:ImageWidth|ImageLength|Orientation|[XY]Resolution)"
    rb"|exif:(?:Pixel[XY]Dimension|FocalPlane[XY]Resolution))"
)
_XMP_GEOMETRY = re.compile(rb"""\s%b=(?:"[^"]*"|'[^']*')|<(%b)>[^<]*</\1>""" % (_XMP_NAMES, _XMP_NAMES))


class Parsed(NamedTuple):
    """What a block says."""

    block: bytes
    """The block itself, with its sizes and positions as they are in the upright picture."""
    orientation: object
    resolution: Resolution | None
    lost: tuple[str, ...]


def _load(block: bytes | None) -> Image.Exif:
    tags = Image.Exif()
    if block:
        tags.load(block)
    return tags


def parse(block: bytes, shape: tuple[int, ...]) -> Parsed | None:
    """As much as can be read of the block of a picture that is stored in this shape."""
    found = None
    with suppress(Exception):
        tags = _load(block)
        found = Parsed(block, tags.get(_TAG.Orientation), None, ())
        if _TAG.XResolution in tags:
            x, y = tags[_TAG.XResolution], tags.get(_TAG.YResolution, tags[_TAG.XResolution])
            found = found._replace(resolution=Resolution.from_tags(x, y, tags.get(_TAG.ResolutionUnit, 2)))
        if _TAG.MakerNote in (details := tags.get_ifd(ExifTags.IFD.Exif)):
            found = found._replace(lost=("EXIF maker note",))
        if details and isinstance(found.orientation, int) and found.orientation in TURNS:
            _turn(details, TURNS[found.orientation], shape)
            found = found._replace(block=tags.tobytes())
    return found


def _turn(details: dict, turn: tuple[bool, int, int], shape: tuple[int, ...]) -> None:
    transpose, down, across = turn
    height, width = shape[1::-1] if transpose else shape[:2]
    if transpose and all(tag in details for tag in _FOCAL_PLANE):
        details.update(zip(_FOCAL_PLANE, [details[tag] for tag in reversed(_FOCAL_PLANE)], strict=True))
    for tag in details.keys() & _SUBJECT:
        order = -1 if transpose else 1
        (x, y), extent = details[tag][:2][::order], details[tag][2:][::order]
        details[tag] = (x if across > 0 else width - 1 - x, y if down > 0 else height - 1 - y, *extent)


def zoomed(block: bytes, zoom: Zoom) -> bytes:
    """The block with the sensor's pixel pitch and the subject's place rescaled."""
    with suppress(Exception), quiet_codecs():
        tags = _load(block)
        details = tags.get_ifd(ExifTags.IFD.Exif)
        for tag, axis in zip(_FOCAL_PLANE, "XY", strict=True):
            if tag in details:
                details[tag] = float(details[tag]) * zoom.factor(axis)
        for tag in [tag for tag in _SUBJECT if tag in details]:
            centre = (zoom.from_centre(axis, place) for axis, place in zip("XY", details[tag], strict=False))
            extent = (zoom.factor(axis) * side for axis, side in zip("XY", details[tag][2:], strict=False))
            details[tag] = tuple(min(round(value), 2**16 - 1) for value in (*centre, *extent))
        return tags.tobytes()
    return block


def says_more(block: bytes) -> bool:
    """Whether the block holds anything but the orientation and the resolution, which are carried apart."""
    with suppress(Exception), quiet_codecs():
        return bool(
            set(_load(block)) - {_TAG.Orientation, _TAG.XResolution, _TAG.YResolution, _TAG.ResolutionUnit}
        )
    return False


def to_write(block: bytes | None, shape: tuple[int, ...], resolution: Resolution | None) -> bytes:
    """The block of an upright picture of this shape and resolution, without the stale thumbnail."""
    with suppress(Exception):
        if len(updated := _updated(block, shape, resolution)) <= _MAX_BYTES:
            return updated
    return _updated(None, shape, resolution)


def _updated(block: bytes | None, shape: tuple[int, ...], resolution: Resolution | None) -> bytes:
    tags = _load(block)
    for tag in (_TAG.Orientation, _TAG.ImageWidth, _TAG.ImageLength):
        tags.pop(tag, None)
    if ExifTags.IFD.Exif in tags:
        details = tags.get_ifd(ExifTags.IFD.Exif)
        details.pop(_TAG.MakerNote, None)  # It may point into the block, in which everything moves.
        details[_TAG.ExifImageHeight], details[_TAG.ExifImageWidth] = shape[:2]
        if ExifTags.IFD.Interop in details:
            related = tags.get_ifd(ExifTags.IFD.Interop)
            related.pop(_TAG.RelatedImageWidth, None)
            related.pop(_TAG.RelatedImageLength, None)
    if resolution:
        tags[_TAG.XResolution], tags[_TAG.YResolution] = resolution[:2]
        tags[_TAG.ResolutionUnit] = 2 if resolution.absolute else 1
    return tags.tobytes() if tags else b""


def without_geometry(xmp: bytes) -> bytes:
    """An XMP packet without its copies of the size, resolution and orientation, which may change."""
    return _XMP_GEOMETRY.sub(b"", xmp)
