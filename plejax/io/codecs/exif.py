"""Turning pictures upright, and keeping their EXIF block true afterwards."""

from contextlib import suppress
from dataclasses import replace
from typing import SupportsFloat

import numpy as np
from jaxtyping import Shaped
from PIL import ExifTags, Image

from plejax.io.picture import Picture, Resolution

PREFIX = b"Exif\0\0"
_MAX_BYTES = 65_533  # one JPEG segment
_TAG = ExifTags.Base
# Orientation -> (transpose, then step along rows, step along columns).
_TURNS = {
    2: (False, 1, -1),
    3: (False, -1, -1),
    4: (False, -1, 1),
    5: (True, 1, 1),
    6: (True, 1, -1),
    7: (True, -1, -1),
    8: (True, -1, 1),
}


def upright(picture: Picture, orientation: object) -> Picture:
    """Apply an EXIF or TIFF orientation. Viewers ignore values that are not defined, and so does this."""
    if not isinstance(orientation, int) or orientation not in _TURNS:
        return picture
    transpose, down, across = _TURNS[orientation]

    def turn(array: Shaped[np.ndarray, "..."]) -> Shaped[np.ndarray, "..."]:
        return (array.swapaxes(0, 1) if transpose else array)[::down, ::across]

    resolution = picture.resolution
    if transpose and resolution:
        resolution = resolution._replace(x=resolution.y, y=resolution.x)
    alpha = None if picture.alpha is None else turn(picture.alpha)
    invalid = None if picture.invalid is None else turn(picture.invalid)
    return replace(picture, pixels=turn(picture.pixels), alpha=alpha, invalid=invalid, resolution=resolution)


def with_exif(picture: Picture, block: bytes | None) -> Picture:
    """Attach an EXIF block and obey its orientation, as far as the block can be parsed."""
    if not block:
        return picture
    orientation = None
    # Pillow's parser fails in many ways on what cameras and editors write; none should cost the picture.
    with suppress(Exception):
        tags = Image.Exif()
        tags.load(block)
        orientation = tags.get(_TAG.Orientation)
        picture = replace(picture, exif=block)
        if picture.resolution is None and _TAG.XResolution in tags:
            x, y = tags[_TAG.XResolution], tags.get(_TAG.YResolution, tags[_TAG.XResolution])
            picture = replace(picture, resolution=tagged_resolution(x, y, tags.get(_TAG.ResolutionUnit, 2)))
        if _TAG.MakerNote in tags.get_ifd(ExifTags.IFD.Exif):
            picture = replace(picture, lost=(*picture.lost, "EXIF maker note"))
    return upright(picture, orientation)


def says_more(block: bytes) -> bool:
    """Whether the block holds anything but the orientation and the resolution, which are carried apart."""
    with suppress(Exception):
        tags = Image.Exif()
        tags.load(block)
        return bool(set(tags) - {_TAG.Orientation, _TAG.XResolution, _TAG.YResolution, _TAG.ResolutionUnit})
    return False


def tagged_resolution(x: SupportsFloat, y: SupportsFloat, unit: int) -> Resolution | None:
    """The resolution meant by the three tags that EXIF shares with TIFF."""
    per_inch = 2.54 if unit == 3 else 1.0
    return Resolution.if_valid(float(x) * per_inch, float(y) * per_inch, unit in (2, 3))


def exif_block(picture: Picture) -> bytes:
    """The block to write: upright, with the present size and resolution, and without the stale thumbnail."""
    with suppress(Exception):
        if len(block := _updated(picture, picture.exif)) <= _MAX_BYTES:
            return block
    return _updated(picture, None)


def _updated(picture: Picture, block: bytes | None) -> bytes:
    tags = Image.Exif()
    if block:
        tags.load(block)
    for tag in (_TAG.Orientation, _TAG.ImageWidth, _TAG.ImageLength):
        tags.pop(tag, None)
    if ExifTags.IFD.Exif in tags:
        details = tags.get_ifd(ExifTags.IFD.Exif)
        details.pop(_TAG.MakerNote, None)  # It may point into the block, in which everything moves.
        details[_TAG.ExifImageHeight], details[_TAG.ExifImageWidth] = picture.pixels.shape[:2]
    if picture.resolution:
        tags[_TAG.XResolution], tags[_TAG.YResolution] = picture.resolution[:2]
        tags[_TAG.ResolutionUnit] = 2 if picture.resolution.absolute else 1
    return tags.tobytes() if tags else b""
