"""OME-Zarr images and plain Zarr arrays. Both are read and written block by block."""

import itertools
import json
import re
import threading
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import zarr

from plejax.io import atomic
from plejax.io.document import Document
from plejax.io.errors import Refusal, check_size, decoding, quiet_codecs
from plejax.io.metadata import zarr as ome
from plejax.io.samples import AXES, as_pixels, placeholder, rearranged, significant_axes, unnamed_axes

_METADATA_FILES = ("zarr.json", ".zgroup", ".zarray", ".zattrs", ".zmetadata")
# The names in an array's folder that belong to its chunks: "c" in Zarr 3, and indices in Zarr 2.
_CHUNK_NAME = re.compile(r"(c|\d+)(\.\d+)*")
_AXIS_NAMES = {**{axis: axis for axis in AXES}, "TIME": "T", "CHANNEL": "C", "BAND": "C"}
# The side of a chunk, for a picture and for a volume that are held in memory.
_CHUNK_SIDES = {2: 1024, 3: 128}
# A plate's images lie this deep: under its rows, their wells, and their fields.
_COLLECTION_DEPTH = 3


def _open(path: Path) -> Any:
    return zarr.open(zarr.storage.LocalStore(path, read_only=True), mode="r", use_consolidated=False)


def _is_image(node: Any) -> bool:
    return isinstance(node, zarr.Group) and "multiscales" in ome.ome_part(dict(node.attrs))


def read(path: Path, limit: float, volume: bool) -> list[Document]:
    node = _open(path)
    if isinstance(node, zarr.Array):
        return [_read_array(node, limit)]
    if _is_image(node):
        return [_read_image(node, path, limit)]
    found = sorted(str(path / name) for name in _images_in(node, _COLLECTION_DEPTH))
    if len(found) == 1:
        return read(Path(found[0]), limit, volume)
    if not found:
        raise Refusal("is a Zarr group that holds no image or array")
    listed = ", ".join(found[:3]) + ", ..." * (len(found) > 3)
    raise Refusal(f"is a collection of {len(found)} images or arrays; give one or more of them: {listed}")


def _images_in(group: Any, depth: int) -> Iterator[str]:
    for name, member in group.members():
        if isinstance(member, zarr.Array) or _is_image(member):
            yield name
        elif depth > 1:
            yield from (f"{name}/{inner}" for inner in _images_in(member, depth - 1))


def _lazily(array: Any, stored_axes: str, limit: float) -> Document:
    axes = significant_axes(stored_axes, array.shape)
    check_size(rearranged(placeholder(array.shape, bool), stored_axes, axes).shape, limit)
    return Document(as_pixels(rearranged(da.from_zarr(array), stored_axes, axes)), axes=axes)


def _named_axes(names: Sequence[Any] | None, shape: tuple[int, ...]) -> str:
    """From an array's dimension names if they are all known, and otherwise from its shape."""
    axes = "".join(_AXIS_NAMES.get(str(name).upper(), "?") for name in names or ())
    known = len(set(axes) - {"?"}) == len(axes) == len(shape) and {"Y", "X"} <= set(axes)
    return axes if known else unnamed_axes(shape, len(shape) > 2)


def _read_array(array: Any, limit: float) -> Document:
    names = getattr(array.metadata, "dimension_names", None)
    axes = _named_axes(names or array.attrs.get("_ARRAY_DIMENSIONS"), array.shape)
    node = ome.Node(dict(array.attrs), axes, array.metadata.zarr_format, False, names)
    return replace(_lazily(array, axes, limit), zarr=node)


def _read_image(group: Any, path: Path, limit: float) -> Document:
    attributes = dict(group.attrs)
    first, *others = ome.ome_part(attributes)["multiscales"]
    array, is_labels = group[first["datasets"][0]["path"]], "image-label" in ome.ome_part(attributes)
    lost = ("smaller resolutions",) * (len(first["datasets"]) > 1) + ("further multiscale images",) * bool(
        others
    )
    try:
        image = ome.parse(attributes)
        if image.ndim != array.ndim:
            raise ValueError
    except ValueError:
        # Before 0.4 the axes were bare names, and before 0.3 they were always these five.
        stated = [axis["name"] if isinstance(axis, dict) else axis for axis in first.get("axes", "tczyx")]
        lost += ("voxel size and other metadata, which is not valid OME-Zarr 0.4 or 0.5",)
        return replace(
            _lazily(array, _named_axes(stated, array.shape), limit), lost=lost, label_map=is_labels
        )
    axes, names = ome.axes_of(image), tuple(axis.name for axis in image.axes)
    members = tuple(entry.name for entry in _others(path))
    attributes = ome.with_one_dataset(attributes, first["datasets"][0])
    node = ome.Node(
        attributes, axes, group.metadata.zarr_format, True, names, dict(array.attrs), path, members
    )
    document = _lazily(array, axes, limit)
    return replace(document, zarr=node, grid=ome.grid_of(image), lost=lost, label_map=is_labels)


def _image_entries(path: Path) -> list[Path]:
    """The files and folders of a store that are its image: its metadata, and its arrays or chunks."""
    with decoding("Zarr"):
        node = _open(path)
        images = ome.ome_part(dict(node.attrs))["multiscales"] if _is_image(node) else []
        folders = [path / dataset["path"] for image in images[:1] for dataset in image["datasets"]]
    if isinstance(node, zarr.Array):
        folders = [entry for entry in path.iterdir() if _CHUNK_NAME.fullmatch(entry.name)]
    elif any(folder.is_symlink() or path.resolve() not in folder.resolve().parents for folder in folders):
        raise ValueError("keeps its pixels in another folder, which is not replaced; write a new store")
    return [entry for entry in (*(path / name for name in _METADATA_FILES), *folders) if entry.exists()]


def _others(path: Path) -> list[Path]:
    """What a store holds besides its image, hidden files apart."""
    try:
        own = {entry.relative_to(path).parts[0] for entry in _image_entries(path)}
    except ValueError:
        return []
    return sorted(
        entry for entry in path.iterdir() if entry.name not in own and not entry.name.startswith(".")
    )


def check_replaceable(path: Path, needed: Iterable[Path] = (), new: Document | None = None) -> list[Path]:
    """The entries of an existing store that the `new` image replaces. All else in it has to stay usable."""
    if not _is_node(path):
        raise ValueError("exists and is not a Zarr store")
    entries, others, old = _image_entries(path), _others(path), _open(path)
    if isinstance(old, zarr.Group) and not _is_image(old) and (others or old.attrs):
        held = f" ({', '.join(entry.name for entry in others[:3])})" if others else ""
        raise ValueError(f"is a collection{held}, not one image; name an image in it, or write a new store")
    if _is_image(old) and len(ome.ome_part(dict(old.attrs))["multiscales"]) > 1:
        raise ValueError("describes several images, and only one would be left; write a new store")
    inside = [inner for entry in entries if entry.is_dir() for inner in entry.iterdir()]
    strays = [e for e in inside if e.name not in _METADATA_FILES and not _CHUNK_NAME.fullmatch(e.name)]
    strays += [file for file in needed if any(file.is_relative_to(entry.resolve()) for entry in entries)]
    if strays:
        raise ValueError(f"replacing its image would delete {strays[0]}; write a new store")
    if new is not None:
        node = _node(new)
        members = [entry for entry in others if _is_node(entry)]
        fits = node.is_image and node.zarr_format == old.metadata.zarr_format
        if clashing := [
            entry for entry in others if entry.name in ("0", "c") or (entry in members and not fits)
        ]:
            raise ValueError(
                f"holds {clashing[0].name}, which would not fit the new image; write a new store"
            )
    return entries


def _node(document: Document) -> ome.Node:
    axes = "".join(
        axis for axis in "TCZYX" if axis in document.axes and (axis != "C" or document.channels > 1)
    )
    return document.zarr or ome.Node.describing(axes, document.grid)


def write(path: Path, documents: Sequence[Document], overwrite: bool) -> None:
    """Write a new store, or replace the image in an existing one and leave the rest of it as it is."""
    (document,) = documents
    node, values = _node(document), document.pixels
    if not isinstance(values, da.Array):
        side = _CHUNK_SIDES[len(document.image_axes)]
        values = da.from_array(
            values, [side if axis in document.image_axes else 1 for axis in document.axes], name=False
        )
    values = rearranged(values, document.axes, node.axes)
    layout: dict[str, Any] = {"shape": values.shape, "dtype": values.dtype, "chunks": values.chunksize}
    if node.zarr_format == 3:
        layout["dimension_names"] = node.dimension_names
    elif node.is_image:
        layout["chunk_key_encoding"] = {"name": "v2", "separator": "/"}
    attributes = node.attributes
    if path.exists() and node.is_image and _is_image(old := _open(path)):
        attributes = {
            key: value for key, value in old.attrs.items() if key not in ome.IMAGE_KEYS
        } | attributes

    consolidated = _consolidated_groups(path)

    with atomic.new_folder(path, overwrite, lambda: check_replaceable(path, new=document)) as folder:
        store: dict[str, Any] = {"store": zarr.storage.LocalStore(folder), "zarr_format": node.zarr_format}
        if node.is_image:
            array = zarr.create_group(**store, attributes=attributes).create_array(
                "0", attributes=node.array_attributes, **layout
            )
        else:
            array = zarr.create_array(**store, attributes=attributes, **layout)
        with _Closable(array) as target:
            da.store(values.rechunk(values.chunksize), target, lock=False)
        _open(folder)  # Had the folder been removed meanwhile, later chunks would have made a new one.
    for group in consolidated:
        if isinstance(_open(group), zarr.Group):
            with quiet_codecs():
                zarr.consolidate_metadata(zarr.storage.LocalStore(group))


def _consolidated_groups(path: Path) -> list[Path]:
    """The store and those around it that keep a copy of their members' metadata, which would go stale."""

    def is_consolidated(folder: Path) -> bool:
        if (folder / "zarr.json").is_file():
            return bool(json.loads((folder / "zarr.json").read_bytes()).get("consolidated_metadata"))
        return (folder / ".zmetadata").is_file()

    around = itertools.takewhile(_is_node, path.resolve().parents)
    return list(filter(is_consolidated, [path, *around]))


def _is_node(folder: Path) -> bool:
    return any((folder / name).is_file() for name in _METADATA_FILES)


class _Closable:
    """An array that takes no more chunks once it is closed.

    After an interrupt, Dask's threads finish their blocks. Writing those would bring the removed folder back.
    """

    def __init__(self, array: Any) -> None:
        self._array, self._lock = array, threading.Lock()

    def __enter__(self) -> Any:
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._array = None

    def __setitem__(self, index: Any, block: np.ndarray) -> None:
        with self._lock:
            if self._array is not None:
                self._array[index] = block

    def __reduce__(self) -> tuple[Any, ...]:
        return _Closable, (self._array,)  # A scheduler with other processes cannot share the lock.
