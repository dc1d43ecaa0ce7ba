"""Reading EXIF blocks, and updating them for a picture that is turned upright or zoomed.

Pillow's parser raises many kinds of exception on what cameras and editors write. They are all suppressed, so
that bad metadata never stops a picture from being read or written.
"""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, BinaryIO, NamedTuple

from PIL import ExifTags, Image

from plejax.io.errors import quiet_codecs
from plejax.io.grid import Resolution, Zoom

# The bytes that begin an EXIF block in a JPEG and in Pillow. A PNG stores the block without them.
PREFIX = b"Exif\0\0"
# How to turn a picture upright, for each value of the orientation tag but 1 (already upright): whether to
# transpose it, and then the slicing step for its rows and for its columns.
TURNS = {
    2: (False, 1, -1),
    3: (False, -1, -1),
    4: (False, -1, 1),
    5: (True, 1, 1),
    6: (True, 1, -1),
    7: (True, -1, -1),
    8: (True, -1, 1),
}
# The most that fits in one JPEG segment. A larger block is replaced by one with only the resolution.
_MAX_BLOCK_BYTES = 65_533
# Pillow's enumeration of tag numbers, under a shorter name.
_TAG = ExifTags.Base
# The tags for the pixels per unit of length on the sensor, along x and y. A turn or a zoom changes them.
_FOCAL_PLANE_TAGS: tuple[int, int] = _TAG.FocalPlaneXResolution, _TAG.FocalPlaneYResolution
# The tags SubjectArea and SubjectLocation, which a turn or a zoom changes. Each holds a centre (x, y) in
# pixels, which may be followed by a diameter, or by a width and a height.
_SUBJECT_TAGS = 0x9214, 0xA214
# XMP's names for its copies of the size, resolution and orientation tags.
_XMP_NAMES = (
    rb"(?:tiff:(?:ImageWidth|ImageLength|Orientation|[XY]Resolution)"
    rb"|exif:(?:Pixel[XY]Dimension|FocalPlane[XY]Resolution))"
)
# One of `_XMP_NAMES` with its value, as an XML attribute or as an element, for `without_geometry` to remove.
_XMP_GEOMETRY = re.compile(rb"""\s%b=(?:"[^"]*"|'[^']*')|<(%b)>[^<]*</\1>""" % (_XMP_NAMES, _XMP_NAMES))


# The tags of a TIFF's first directory that describe the photograph, and not how its pixels are stored.
_DESCRIPTIVE_TAGS = (
    _TAG.ImageDescription,
    _TAG.Make,
    _TAG.Model,
    _TAG.Software,
    _TAG.DateTime,
    _TAG.Artist,
    _TAG.Copyright,
    _TAG.ImageHistory,
)
# The tags that point to the directories of the exposure and of the place.
DIRECTORIES = ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo

Tags = dict[int, Any]
"""Tags by their numbers. Each of `DIRECTORIES` holds the tags of that directory."""


class Parsed(NamedTuple):
    """What `parse` finds in an EXIF block."""

    block: bytes
    """The block itself, with its sizes and positions as they are in the upright picture."""
    orientation: object
    resolution: Resolution | None
    lost: tuple[str, ...]
    """The names of the block's parts that no output keeps, for a warning."""


def _load(block: bytes | None) -> Image.Exif:
    tags = Image.Exif()
    if block:
        tags.load(block)
    return tags


def _serialised(tags: Image.Exif) -> bytes:
    """The tags as a block. Pillow reads text as Latin-1, and writes it as ASCII unless it is given bytes."""
    nested = (
        tags[key] if isinstance(tags[key], dict) else tags.get_ifd(key) for key in DIRECTORIES if key in tags
    )
    for directory in (tags, *nested):
        directory.update(_text_as_bytes(directory))
    return tags.tobytes()


def _text_as_bytes(directory: Mapping[int, Any]) -> Tags:
    """The tags with text beyond ASCII, as the bytes that they were read from."""
    texts = ((tag, value) for tag, value in directory.items() if isinstance(value, str))
    return {tag: text.encode("latin-1", "replace") for tag, text in texts if not text.isascii()}


def parse(block: bytes, shape: tuple[int, ...]) -> Parsed | None:
    """Parse as much as possible of the block of a picture stored in this `shape`; None if nothing is."""
    found = None
    with suppress(Exception):
        tags = _load(block)
        found = Parsed(block, tags.get(_TAG.Orientation), None, ())
        if _TAG.XResolution in tags:
            x, y = tags[_TAG.XResolution], tags.get(_TAG.YResolution, tags[_TAG.XResolution])
            found = found._replace(resolution=Resolution.from_tags(x, y, tags.get(_TAG.ResolutionUnit, 2)))
        if _TAG.MakerNote in (exif_ifd := tags.get_ifd(ExifTags.IFD.Exif)):
            found = found._replace(lost=("EXIF maker note",))
        if exif_ifd and isinstance(found.orientation, int) and found.orientation in TURNS:
            _turn_tags(exif_ifd, TURNS[found.orientation], shape)
            found = found._replace(block=_serialised(tags))
    return found


def descriptive(tags: Image.Exif) -> Tags:
    """The tags that describe the photograph, without those that point to other places in their file."""
    found: Tags = {tag: tags[tag] for tag in _DESCRIPTIVE_TAGS if tag in tags}
    for pointer in DIRECTORIES:
        if directory := tags.get_ifd(pointer):
            found[pointer] = {
                tag: value
                for tag, value in directory.items()
                if tag not in (_TAG.MakerNote, ExifTags.IFD.Interop)
            }
            found[pointer] |= _text_as_bytes(found[pointer])
    return found | _text_as_bytes(found)


def read_from_tiff(file: BinaryIO) -> Tags:
    """The `descriptive` tags of a file that is built like a TIFF. Any other file has none."""
    with suppress(Exception), quiet_codecs():
        (tags := Image.Exif()).load_from_fp(file)
        return descriptive(tags)
    return {}


def read_from_block(block: bytes) -> Tags:
    """The `descriptive` tags of a block."""
    with suppress(Exception), quiet_codecs():
        return descriptive(_load(block))
    return {}


def upright_block(tags: Tags, orientation: object, shape: tuple[int, ...]) -> bytes | None:
    """The block for a picture that `orientation` has turned into this `shape`; None if there can be none."""
    with suppress(Exception), quiet_codecs():
        (block := Image.Exif()).update(tags)
        if isinstance(orientation, int) and (turn := TURNS.get(orientation)) and ExifTags.IFD.Exif in tags:
            _turn_tags(tags[ExifTags.IFD.Exif], turn, shape[1::-1] if turn[0] else shape)
        return _serialised(block) if tags else None
    return None


def _turn_tags(exif_ifd: dict, turn: tuple[bool, int, int], shape: tuple[int, ...]) -> None:
    """Update the focal-plane and subject tags in place, for a picture of `shape` that is turned upright."""
    transpose, row_step, column_step = turn
    height, width = shape[1::-1] if transpose else shape[:2]
    if transpose and all(tag in exif_ifd for tag in _FOCAL_PLANE_TAGS):
        exif_ifd.update(
            zip(_FOCAL_PLANE_TAGS, [exif_ifd[tag] for tag in reversed(_FOCAL_PLANE_TAGS)], strict=True)
        )
    for tag in exif_ifd.keys() & _SUBJECT_TAGS:
        order = -1 if transpose else 1
        (x, y), extent = exif_ifd[tag][:2][::order], exif_ifd[tag][2:][::order]
        exif_ifd[tag] = (
            x if column_step > 0 else width - 1 - x,
            y if row_step > 0 else height - 1 - y,
            *extent,
        )


def zoomed(block: bytes, zoom: Zoom) -> bytes:
    """The block with the sensor's pixel pitch and the subject's place rescaled."""
    with suppress(Exception), quiet_codecs():
        tags = _load(block)
        exif_ifd = tags.get_ifd(ExifTags.IFD.Exif)
        for tag, axis in zip(_FOCAL_PLANE_TAGS, "XY", strict=True):
            if tag in exif_ifd:
                exif_ifd[tag] = float(exif_ifd[tag]) * zoom.factor(axis)
        for tag in [tag for tag in _SUBJECT_TAGS if tag in exif_ifd]:
            centre = (zoom.from_centre(axis, place) for axis, place in zip("XY", exif_ifd[tag], strict=False))
            extent = (zoom.factor(axis) * side for axis, side in zip("XY", exif_ifd[tag][2:], strict=False))
            exif_ifd[tag] = tuple(min(round(value), 2**16 - 1) for value in (*centre, *extent))
        return _serialised(tags)
    return block


def with_history(block: bytes | None, history: str) -> bytes | None:
    """The block, or a new one, with a line that says how the picture was changed."""
    with suppress(Exception), quiet_codecs():
        (tags := _load(block))[_TAG.ImageHistory] = history
        return _serialised(tags)
    return block


def says_more(block: bytes) -> bool:
    """Whether the block has tags besides orientation, resolution and history, which a document has too."""
    with suppress(Exception), quiet_codecs():
        return bool(
            set(_load(block))
            - {_TAG.Orientation, _TAG.XResolution, _TAG.YResolution, _TAG.ResolutionUnit, _TAG.ImageHistory}
        )
    return False


def to_write(block: bytes | None, shape: tuple[int, ...], resolution: Resolution | None) -> bytes:
    """The block to write for an upright picture of this shape and resolution, without the old thumbnail.

    If `block` cannot be updated or is too large, the result states only the resolution.
    """
    with suppress(Exception):
        if len(updated := _updated(block, shape, resolution)) <= _MAX_BLOCK_BYTES:
            return updated
    return _updated(None, shape, resolution)


def _updated(block: bytes | None, shape: tuple[int, ...], resolution: Resolution | None) -> bytes:
    """The block with the new size and resolution, and without its orientation and maker note."""
    tags = _load(block)
    for tag in (_TAG.Orientation, _TAG.ImageWidth, _TAG.ImageLength):
        tags.pop(tag, None)
    if ExifTags.IFD.Exif in tags:
        exif_ifd = tags.get_ifd(ExifTags.IFD.Exif)
        # A maker note may hold offsets into the block, which are wrong once the block is rewritten.
        exif_ifd.pop(_TAG.MakerNote, None)
        exif_ifd[_TAG.ExifImageHeight], exif_ifd[_TAG.ExifImageWidth] = shape[:2]
        if ExifTags.IFD.Interop in exif_ifd:
            interop_ifd = tags.get_ifd(ExifTags.IFD.Interop)
            interop_ifd.pop(_TAG.RelatedImageWidth, None)
            interop_ifd.pop(_TAG.RelatedImageLength, None)
    if resolution:
        tags[_TAG.XResolution], tags[_TAG.YResolution] = resolution[:2]
        tags[_TAG.ResolutionUnit] = 2 if resolution.absolute else 1
    return _serialised(tags) if tags else b""


def without_geometry(xmp: bytes) -> bytes:
    """An XMP packet without its copies of the size, resolution and orientation, which may change."""
    return _XMP_GEOMETRY.sub(b"", xmp)
