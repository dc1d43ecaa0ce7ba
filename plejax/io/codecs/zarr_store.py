"""Inspecting a Zarr store's folder: which entries make up its image, and which groups contain it."""

import itertools
import json
import re
from pathlib import Path
from typing import Any

import zarr

from plejax.io.errors import decoding
from plejax.io.metadata.zarr import ome_part

# The metadata files of Zarr 3 and Zarr 2. A folder that has one is an array or a group (a "node").
_METADATA_FILES = ("zarr.json", ".zgroup", ".zarray", ".zattrs", ".zmetadata")
# The names in an array's folder that belong to its chunks: "c" in Zarr 3, and indices in Zarr 2.
_CHUNK_NAME = re.compile(r"(c|\d+)(\.\d+)*")


def open_node(path: Path) -> Any:
    """The array or the group in this folder, for reading."""
    with decoding("Zarr"):
        return zarr.open(zarr.storage.LocalStore(path, read_only=True), mode="r", use_consolidated=False)


def is_node(folder: Path) -> bool:
    return any((folder / name).is_file() for name in _METADATA_FILES)


def multiscales(node: Any) -> list[dict[str, Any]]:
    """The list of images in an OME-Zarr group's "multiscales" attribute; empty for any other node."""
    return ome_part(dict(node.attrs)).get("multiscales", []) if isinstance(node, zarr.Group) else []


def _resolutions(path: Path) -> list[Path]:
    """The folders of the arrays of a group's first image."""
    with decoding("Zarr"):
        return [
            path / level["path"] for image in multiscales(open_node(path))[:1] for level in image["datasets"]
        ]


def groups_around(path: Path) -> list[Path]:
    """The Zarr groups that contain `path`, from the nearest outwards."""
    return list(itertools.takewhile(is_node, path.resolve().parents))


def image_around(path: Path) -> Path | None:
    """The OME-Zarr image that has this folder as one of its resolutions; None if there is none."""
    return next((group for group in groups_around(path) if path.resolve() in _resolutions(group)), None)


def image_entries(path: Path) -> list[Path]:
    """The files and folders of a store that are its image: its metadata, and its arrays or chunks."""
    if isinstance(open_node(path), zarr.Array):
        data = [entry for entry in path.iterdir() if _CHUNK_NAME.fullmatch(entry.name)]
    else:
        data = _resolutions(path)
    return [entry for entry in (*(path / name for name in _METADATA_FILES), *data) if entry.exists()]


def other_entries(path: Path) -> list[Path]:
    """The entries of a store that are no part of its image, such as labels. Hidden files are left out."""
    image = image_entries(path)
    visible = (entry for entry in path.iterdir() if not entry.name.startswith("."))
    return sorted(entry for entry in visible if not any(part.is_relative_to(entry) for part in image))


def strays(array: Path) -> list[Path]:
    """The entries in an array's folder that are neither its metadata nor its chunks."""
    return [e for e in array.iterdir() if e.name not in _METADATA_FILES and not _CHUNK_NAME.fullmatch(e.name)]


def is_consolidated(group: Path) -> bool:
    """Whether a group has consolidated metadata: a copy of its members' metadata, which can go stale."""
    if (group / "zarr.json").is_file():
        return bool(json.loads((group / "zarr.json").read_bytes()).get("consolidated_metadata"))
    return (group / ".zmetadata").is_file()
