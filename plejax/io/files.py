"""Whole pictures, to and from files."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from plejax.io import convert, formats
from plejax.io.atomic import write_bytes
from plejax.io.picture import MAX_MEGAPIXELS, FileError, FilePath, Picture, blaming


def read_frames(path: FilePath, *, max_megapixels: float = MAX_MEGAPIXELS) -> list[Picture]:
    """Every frame of an image file, upright. The format is told from the content."""
    return formats.read(Path(path), max_megapixels)


def read(path: FilePath, *, max_megapixels: float = MAX_MEGAPIXELS) -> Picture:
    """The picture in a file that has one frame."""
    picture, *others = read_frames(path, max_megapixels=max_megapixels)
    if others:
        raise FileError(path, f"holds {len(others) + 1} frames, not one picture")
    return picture


def write(
    path: FilePath, picture: Picture | Sequence[Picture] | ArrayLike, *, overwrite: bool = False
) -> None:
    """Write a picture, frames or an array, whole or not at all, in the format that the extension names."""
    format = formats.format_for(Path(path))
    with blaming(path):
        given: Any = (
            picture
            if isinstance(picture, Sequence) and picture and isinstance(picture[0], Picture)
            else [picture]
        )
        frames = [frame if isinstance(frame, Picture) else Picture.of(frame) for frame in given]
        convert.check_holds(format, frames)
        write_bytes(path, convert.encode(format, frames), overwrite=overwrite)
