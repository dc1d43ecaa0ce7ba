"""JPEG, WebP and BMP, through Pillow. They have 8 bits a sample, so Pillow reads them at full depth."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import Image

from plejax.io.document import Document
from plejax.io.errors import Refusal, check_size
from plejax.io.grid import Resolution
from plejax.io.metadata import exif
from plejax.io.samples import as_pixels, split_alpha

# The keys in Pillow's `Image.info` of metadata that no output keeps, and what the warning calls each.
_DROPPED_METADATA = {"xmp": "XMP", "photoshop": "IPTC", "comment": "comment"}


def read(path: Path, max_megapixels: float, volume: bool) -> list[Document]:
    """The file's picture as one document, turned upright by its EXIF orientation."""
    with _open(path) as image:
        check_size((image.height, image.width, 1), max_megapixels)
        # A JPEG's further frames are previews and depth maps, not content.
        if image.format == "WEBP" and getattr(image, "is_animated", False):
            raise Refusal("animations are not supported; save the frames as a multi-page TIFF")
        image.load()
        cmyk = image.mode == "CMYK"
        mode = "RGBA" if image.has_transparency_data else "RGB"
        samples = as_pixels(np.asarray(image if cmyk or image.mode in ("1", "L") else image.convert(mode)))
        pixels, alpha = (samples, None) if cmyk else split_alpha(samples)
        picture = Document(
            pixels,
            alpha,
            cmyk=cmyk,
            lossy=image.format in ("JPEG", "MPO") or (image.format == "WEBP" and _is_lossy_webp(path)),
            icc=image.info.get("icc_profile") or None,
            resolution=_resolution(image),
            lost=tuple(name for key, name in _DROPPED_METADATA.items() if image.info.get(key)),
            jpeg=path.read_bytes() if image.format in ("JPEG", "MPO") else None,
        )
        return [picture.with_exif(image.info.get("exif"))]


def write_jpeg(file: BinaryIO, frames: Sequence[Document]) -> None:
    # Coarser settings would blur away what was just restored.
    _write(file, frames[0], "JPEG", quality=95, subsampling=0)


def write_webp(file: BinaryIO, frames: Sequence[Document]) -> None:
    _write(file, frames[0], "WEBP", lossless=True, exact=True)


def write_bmp(file: BinaryIO, frames: Sequence[Document]) -> None:
    _write(file, frames[0], "BMP")


def to_image(picture: Document) -> Image.Image:
    """An 8-bit picture as Pillow's object."""
    if picture.cmyk:
        height, width, _ = picture.pixels.shape
        return Image.frombytes("CMYK", (width, height), picture.pixels.tobytes())
    return Image.fromarray(picture.samples())


def _open(path: Path) -> Image.Image:
    """Open a file with Pillow's own size limit turned off."""
    # Pillow's own size limit is lower than ours and would defeat --max-megapixels.
    saved, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        return Image.open(path, formats=("JPEG", "BMP", "WEBP"))
    finally:
        Image.MAX_IMAGE_PIXELS = saved


def _resolution(image: Image.Image) -> Resolution | None:
    """The resolution that the file states outside its EXIF block, if any."""
    # Without a JFIF unit Pillow reports a made-up 72 dpi. `Document.with_exif` then supplies EXIF's value.
    if image.format in ("JPEG", "MPO") and image.info.get("jfif_unit") not in (1, 2):
        return None
    return Resolution.if_valid(*image.info.get("dpi", (0.0, 0.0)))


def _is_lossy_webp(path: Path) -> bool:
    """Whether the file's image data is in a lossy "VP8 " chunk, and not in a lossless "VP8L" chunk."""
    with path.open("rb") as file:
        file.seek(12)
        while (chunk := file.read(8)) and chunk[:4] not in (b"VP8 ", b"VP8L"):
            length = int.from_bytes(chunk[4:], "little")
            file.seek(length + length % 2, io.SEEK_CUR)
    return chunk[:4] == b"VP8 "


def _write(file: BinaryIO, picture: Document, name: str, **options: Any) -> None:
    """Save a picture in Pillow's format `name`, with its resolution, ICC profile and EXIF block."""
    resolution = picture.resolution
    # JFIF has 16 bits for the density. A larger one, such as a microscope's, is stored only in the EXIF
    # block.
    if resolution and resolution.absolute and max(resolution[:2]) < 2**16:
        options["dpi"] = resolution[:2]
    elif name == "BMP":
        options["dpi"] = (0, 0)  # This means "unknown". Pillow's default would claim 96 dpi.
    block = exif.to_write(picture.exif, picture.pixels.shape, resolution)
    to_image(picture).save(file, name, icc_profile=picture.icc, exif=block, **options)
