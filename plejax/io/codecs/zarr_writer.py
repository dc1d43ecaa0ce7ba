"""Writing a new Zarr store block by block, or replacing the image in one and leaving the rest as it is."""

import os
import threading
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import zarr

from plejax.io import atomic
from plejax.io.codecs import zarr_store as stores
from plejax.io.document import Document
from plejax.io.errors import quiet_codecs, warn
from plejax.io.metadata.zarr import IMAGE_KEYS, Node
from plejax.io.samples import rearranged

# The side of a chunk when the pixels have no Dask chunks to follow, for a picture (2) and for a volume (3).
_CHUNK_SIDES = {2: 1024, 3: 128}
# The entries that writing may create: "0" for an image's array, and "c" for a plain array's chunks. An entry
# that stays in the store must not have one of these names.
_WRITTEN_ENTRY_NAMES = ("0", "c")


def replaced_entries(path: Path, needed: Iterable[Path] = ()) -> list[Path]:
    """The entries of the store at `path` that writing an image there would replace.

    Raises ValueError if anything but the old image would be lost, or any of the `needed` files.
    """
    if image := stores.image_around(path):
        raise ValueError(f"is one resolution of the image {image}; name that, or write a new store")
    if not path.exists():
        return []
    if not stores.is_node(path):
        raise ValueError("exists and is not a Zarr store")
    old, entries, others = stores.open_node(path), stores.image_entries(path), stores.other_entries(path)
    if isinstance(old, zarr.Group) and not stores.multiscales(old) and (others or old.attrs):
        held = f" ({', '.join(entry.name for entry in others[:3])})" if others else ""
        raise ValueError(f"is a collection{held}, not one image; name an image in it, or write a new store")
    if len(stores.multiscales(old)) > 1:
        raise ValueError("describes several images, and only one would be left; write a new store")
    if any(entry.is_symlink() or path.resolve() not in entry.resolve().parents for entry in entries):
        raise ValueError("keeps its image in another folder, which is not replaced; write a new store")
    lost = [stray for entry in entries if entry.is_dir() for stray in stores.strays(entry)]
    lost += [file for file in needed if any(file.is_relative_to(entry.resolve()) for entry in entries)]
    if lost:
        raise ValueError(f"replacing its image would delete {lost[0]}; write a new store")
    return entries


def check(path: Path, documents: Sequence[Document]) -> None:
    """Raise ValueError if the new image clashes with the entries that stay, and warn of what may go stale."""
    (document,) = documents
    node, versions = _output_node(path, document), _neighbouring_versions(path)
    others = stores.other_entries(path) if stores.is_node(path) else []
    members = [entry.name for entry in others if stores.is_node(entry)]
    if clashing := [entry.name for entry in others if entry.name in _WRITTEN_ENTRY_NAMES] + members * (
        not node.is_image
    ):
        raise ValueError(f"holds {clashing[0]}, which would not fit the new image; write a new store")
    if versions - {node.zarr_format}:
        raise ValueError(
            f"the image is in Zarr {node.zarr_format}, unlike what lies beside it; write a new store"
        )
    if members and not (node.path and os.path.realpath(node.path) == os.path.realpath(path)):
        warn(f"it keeps what belonged to the image that is replaced: {', '.join(members)}")
    if document.grid and not node.is_image:
        warn("a plain Zarr array cannot hold the voxel size")


def _neighbouring_versions(path: Path) -> set[int]:
    """The Zarr versions of the group that contains the store, and of the members that stay in it.

    The new image must have the same version, because a group sees only members of its own version.
    """
    members = filter(stores.is_node, stores.other_entries(path)) if stores.is_node(path) else ()
    return {
        stores.open_node(node).metadata.zarr_format for node in (*stores.groups_around(path)[:1], *members)
    }


def _output_node(path: Path, document: Document) -> Node:
    """The metadata to write: the input's if it was a Zarr store, and else that of a new OME-Zarr image."""
    axes = "".join(
        axis for axis in "TCZYX" if axis in document.axes and (axis != "C" or document.channels > 1)
    )
    return document.zarr or Node.describing(axes, document.grid, min(_neighbouring_versions(path), default=3))


def write(path: Path, documents: Sequence[Document], overwrite: bool) -> None:
    """Compute and store the pixels chunk by chunk in a temporary folder, and then move that into place."""
    (document,) = documents
    replaced_entries(path)  # `new_folder` checks this too, but only after the pixels have been computed.
    node, values = _output_node(path, document), document.pixels
    if not isinstance(values, da.Array):
        side = _CHUNK_SIDES[len(document.image_axes)]
        chunks = [side if axis in document.image_axes else 1 for axis in document.axes]
        values = da.from_array(values, chunks, name=False)
    values = rearranged(values, document.axes, node.axes)
    attributes = node.attributes
    if path.exists() and node.is_image and stores.multiscales(old := stores.open_node(path)):
        attributes = {key: value for key, value in old.attrs.items() if key not in IMAGE_KEYS} | attributes
    consolidated = list(filter(stores.is_consolidated, [path, *stores.groups_around(path)]))

    with atomic.new_folder(path, overwrite, replaced_entries) as folder:
        with _ClosableArray(_create(folder, node._replace(attributes=attributes), values)) as array:
            da.store(values.rechunk(values.chunksize), array, lock=False)
        # This raises if the folder was removed meanwhile, since later chunks recreate it without metadata.
        stores.open_node(folder)
    for group in consolidated:
        if isinstance(stores.open_node(group), zarr.Group):
            with quiet_codecs():
                zarr.consolidate_metadata(zarr.storage.LocalStore(group))


def _create(folder: Path, node: Node, values: Any) -> Any:
    """Create and return the empty Zarr array for `values`, inside a new group if it is an OME-Zarr image."""
    layout: dict[str, Any] = {"shape": values.shape, "dtype": values.dtype, "chunks": values.chunksize}
    # The input's fill value is kept, because in Zarr 2 xarray takes it to mark missing values.
    if node.fill is not None and node.fill[0] == values.dtype:
        layout["fill_value"] = node.fill[1]
    if node.zarr_format == 3:
        layout["dimension_names"] = node.dimension_names
    elif node.is_image:
        layout["chunk_key_encoding"] = {"name": "v2", "separator": "/"}
    store: dict[str, Any] = {"store": zarr.storage.LocalStore(folder), "zarr_format": node.zarr_format}
    if not node.is_image:
        return zarr.create_array(**store, attributes=node.attributes, **layout)
    group = zarr.create_group(**store, attributes=node.attributes)
    return group.create_array("0", attributes=node.array_attributes, **layout)


class _ClosableArray:
    """Wraps a Zarr array, and ignores writes to it after the `with` block has ended.

    After an interrupt, Dask's threads still finish their blocks. Writing those would recreate the temporary
    folder that has just been removed.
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
        return _ClosableArray, (self._array,)  # A scheduler with other processes cannot share the lock.
