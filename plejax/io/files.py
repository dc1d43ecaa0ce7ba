"""Reading documents from files and writing them. The command and `plejax.io` both use these functions."""

import gzip
import os
from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from plejax.io import atomic, convert, foreign, formats
from plejax.io.document import Document
from plejax.io.errors import (
    MAX_MEGAPIXELS,
    STREAMING_ALLOWANCE,
    FileError,
    FilePath,
    blaming,
    decoding,
    quiet_codecs,
    warn,
)


def read(
    path: FilePath, *, volume: bool = False, linear: bool = False, max_megapixels: float = MAX_MEGAPIXELS
) -> Document:
    """The picture or the volume in a file. The format is told from the content.

    With `volume`, the frames of a file or the first axis of an array form a volume. NIfTI and Zarr say so
    themselves. The pixels of a Zarr store stay on the disk, as a Dask array.

    A camera's raw file gives its sensor's values, which any task develops into sRGB. With `linear`, the task
    leaves out the white balance, the colour matrix and the curve.

    Examples:
        >>> import pathlib, tempfile
        >>> import numpy as np
        >>> import plejax
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     plejax.io.write(path := pathlib.Path(folder, "eye.png"), np.eye(3, dtype=np.uint8))
        ...     document = plejax.io.read(path)
        >>> document.axes, document.image.shape
        ('YXC', (3, 3))
    """
    document, *others = load(Path(path), max_megapixels, bool(volume), lazy=True)
    if others:
        raise FileError(
            path, f"holds {len(others) + 1} frames, not one picture; use read_frames, or give volume=True"
        )
    with blaming(path):
        return document.as_linear() if linear else document


def read_frames(path: FilePath, *, max_megapixels: float = MAX_MEGAPIXELS) -> list[Document]:
    """Every frame of an image file, upright. A NIfTI or Zarr volume gives its slices, without metadata.

    Examples:
        >>> import pathlib, tempfile
        >>> import numpy as np
        >>> import plejax
        >>> frames = [plejax.io.Document.of(np.full((3, 3), level, np.uint8)) for level in (10, 20)]
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     plejax.io.write(path := pathlib.Path(folder, "pages.tif"), frames)
        ...     [int(frame.image.mean()) for frame in plejax.io.read_frames(path)]
        [10, 20]
    """
    documents = load(Path(path), max_megapixels)
    if not documents[0].is_volume:
        return documents
    return list(replace(documents[0], nifti=None, zarr=None, grid=None).parts("YXC"))


def write(
    path: FilePath, picture: Document | Sequence[Document] | ArrayLike, *, overwrite: bool = False
) -> None:
    """Write a document, frames or an array, whole or not at all, in the format that the extension names.

    An array of three or four axes is a volume in NIfTI and Zarr. For other formats, see `Document.of`.

    Examples:
        >>> import pathlib, tempfile
        >>> import numpy as np
        >>> import plejax
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     plejax.io.write(path := pathlib.Path(folder, "eye.tif"), np.eye(3, dtype=np.float32))
        ...     plejax.io.read(path).image.dtype
        dtype('float32')
    """
    format = formats.format_for(Path(path))
    with blaming(path):
        are_frames = isinstance(picture, Sequence) and picture and isinstance(picture[0], Document)
        given: Any = picture if are_frames else [picture]
        documents = [
            item
            if isinstance(item, Document)
            else Document.of(item, volume=format.volumetric and np.ndim(item) > 2)
            for item in given
        ]
    check_writable(Path(path), overwrite)
    check_holds(Path(path), documents)
    save(Path(path), documents, overwrite)


def load(
    path: Path, max_megapixels: float = MAX_MEGAPIXELS, volume: bool | None = False, lazy: bool = False
) -> list[Document]:
    """Read a file as one document for each frame, or as a single volume.

    This is the only place that decides what is a volume. NIfTI and Zarr files say so by their axes. In any
    other format, several planes are separate frames if `volume` is False, and a volume if it is True or None.
    True also rejects a file with a single plane, which None accepts.

    A file of more than `max_megapixels` is rejected before it is decoded. With `lazy`, the pixels of a Zarr
    store stay on the disk as a Dask array.
    """
    format = formats.format_of(path)
    with blaming(path):
        try:
            format = format or _format_without_signature(path)
            reader, streams = format.function(format.reader), lazy and format is formats.ZARR
            with decoding(format.name):
                documents = reader(
                    path,
                    max_megapixels * STREAMING_ALLOWANCE if streams else max_megapixels,
                    volume is not False,
                )
                documents = documents if streams else [document.in_memory() for document in documents]
        except ValueError:
            # A DICOM file can begin like a TIFF, and be read as one. So unsupported formats are looked for
            # only after reading has failed.
            if (
                format is not formats.RAW
                and path.is_file()
                and (reason := foreign.refusal(_first_bytes(path)))
            ):
                raise ValueError(reason) from None
            raise
        if volume and not (documents[0].is_volume or format.volumetric):
            raise ValueError("has neither slices nor time points, so it is no volume; leave out volume=True")
    return documents


def _first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(formats.SIGNATURE_BYTES)


def _format_without_signature(path: Path) -> formats.Format:
    """The format of a file that has no known signature: NIfTI if it is named `.nii`, else a ValueError.

    NIfTI's signature lies at byte 344, so a truncated file may lack it.
    """
    if formats.extension_of(path) == ".nii":
        return formats.NIFTI
    if _first_bytes(path).startswith(formats.GZIP):
        raise ValueError("is compressed by gzip, and holds no FITS file or NIfTI file, or a truncated one")
    raise ValueError(
        f"not an image in a known format ({', '.join(dict.fromkeys(f.name for f in formats.FORMATS))})"
    )


def check_writable(path: Path, overwrite: bool, needed: Iterable[Path] = ()) -> None:
    """Raise the `FileError` that writing any document to `path` would.

    `needed` lists files that are still to be read. Replacing a Zarr store's image must not delete them.
    """
    is_store = formats.format_for(path) is formats.ZARR
    atomic.check_writable(path, overwrite, is_store)
    if is_store:
        with blaming(path):
            formats.ZARR.function("zarr_writer.replaced_entries")(path, needed)


def check_holds(path: Path, documents: Sequence[Document]) -> None:
    """Raise `FileError` if the output cannot store the documents, and warn of what it would lose.

    Pixel values are not read, so this can be called before they are computed.
    """
    format, node = formats.format_for(path), documents[0].zarr
    with blaming(path):
        convert.check_holds(format, documents)
        if format.checker:
            format.function(format.checker)(path, documents)
        if node and node.members and os.path.realpath(node.path) != os.path.realpath(path):
            warn(f"only the image is written, without the input's {', '.join(node.members)}")


def save(path: Path, documents: Sequence[Document], overwrite: bool) -> None:
    """Write documents that have passed `check_holds`."""
    format = formats.format_for(path)
    writer = format.function(format.writer)
    with blaming(path):
        if format is formats.ZARR:
            return writer(path, [convert.fitted(document, format) for document in documents], overwrite)
        documents = [convert.fitted(document.in_memory(), format) for document in documents]
        with (
            atomic.new_file(path, overwrite) as file,
            # Without a name and a time, equal contents give equal files.
            gzip.GzipFile("", "wb", 6, file, mtime=0) if format.gzipped else nullcontext(file) as stream,
            quiet_codecs(),
        ):
            writer(stream, documents)
