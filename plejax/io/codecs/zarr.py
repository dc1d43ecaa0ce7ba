"""Reading OME-Zarr images and plain Zarr arrays. Their pixels stay on the disk."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask.array as da
import zarr

from plejax.io.codecs import zarr_store as stores
from plejax.io.document import Document
from plejax.io.errors import Refusal, check_size
from plejax.io.metadata import zarr as ome
from plejax.io.samples import ALL_AXES, as_pixels, placeholder, rearranged, significant_axes, unnamed_axes

# The document's axis for each dimension name that is recognised, in upper case.
_AXIS_NAMES = {**{axis: axis for axis in ALL_AXES}, "TIME": "T", "CHANNEL": "C", "BAND": "C"}
# How many levels of a group are searched for images. An OME-Zarr plate has three: row, well and field.
_MAX_COLLECTION_DEPTH = 3


def read(path: Path, max_megapixels: float, volume: bool) -> list[Document]:
    """The array or OME-Zarr image at `path` as one document. A group with a single image stands for it."""
    node = stores.open_node(path)
    if isinstance(node, zarr.Array):
        image = stores.image_around(path)
        is_labels = image is not None and _is_labels(stores.open_node(image))
        return [replace(_read_array(node, max_megapixels), label_map=is_labels)]
    if stores.multiscales(node):
        return [replace(_read_image(node, path, max_megapixels), label_map=_is_labels(node))]
    found = sorted(str(path / name) for name in _images_in(node, _MAX_COLLECTION_DEPTH))
    if len(found) == 1:
        (only,) = read(Path(found[0]), max_megapixels, volume)
        return [replace(only, lost=(*only.lost, "collection's own metadata"))]
    if not found:
        raise Refusal("is a Zarr group that holds no image or array")
    listed = ", ".join(found[:3]) + ", ..." * (len(found) > 3)
    raise Refusal(f"is a collection of {len(found)} images or arrays; give one or more of them: {listed}")


def _is_labels(group: Any) -> bool:
    return "image-label" in ome.ome_part(dict(group.attrs))


def _images_in(group: Any, depth: int) -> Iterator[str]:
    """The relative paths of the arrays and OME-Zarr images in a group, down to `depth` levels."""
    for name, member in group.members():
        if isinstance(member, zarr.Array) or stores.multiscales(member):
            yield name
        elif depth > 1:
            yield from (f"{name}/{inner}" for inner in _images_in(member, depth - 1))


def _lazy_document(array: Any, stored_axes: str, max_megapixels: float) -> Document:
    """A document without metadata whose pixels are a Dask view of the Zarr array."""
    axes = significant_axes(stored_axes, array.shape)
    check_size(rearranged(placeholder(array.shape, bool), stored_axes, axes).shape, max_megapixels)
    return Document(as_pixels(rearranged(da.from_zarr(array), stored_axes, axes)), axes=axes)


def _named_axes(names: Sequence[Any] | None, shape: tuple[int, ...]) -> str:
    """An array's axis letters: from its dimension names if all are recognised, and else from its shape."""
    axes = "".join(_AXIS_NAMES.get(str(name).upper(), "?") for name in names or ())
    if len(set(axes) - {"?"}) == len(axes) == len(shape) and {"Y", "X"} <= set(axes):
        return axes
    if len(shape) > 4:
        raise Refusal(
            "has five axes or more; give the OME-Zarr image around it, or name them t, c, z, y and x"
        )
    return unnamed_axes(shape, len(shape) > 2)


def _read_array(array: Any, max_megapixels: float) -> Document:
    """A plain Zarr array as a document, with its attributes."""
    names = getattr(array.metadata, "dimension_names", None)
    axes = _named_axes(names or array.attrs.get("_ARRAY_DIMENSIONS"), array.shape)
    node = ome.Node(
        dict(array.attrs), axes, array.metadata.zarr_format, False, names, (array.dtype, array.fill_value)
    )
    return replace(_lazy_document(array, axes, max_megapixels), zarr=node)


def _read_image(group: Any, path: Path, max_megapixels: float) -> Document:
    """The full resolution of an OME-Zarr group's first image. Metadata that is not valid is dropped."""
    attributes, (first, *others) = dict(group.attrs), stores.multiscales(group)
    array = group[first["datasets"][0]["path"]]
    lost: tuple[str, ...] = ("smaller resolutions",) if len(first["datasets"]) > 1 else ()
    lost += ("further multiscale images",) if others else ()
    try:
        image = ome.parse(attributes, array.ndim)
    except ValueError:
        # Before 0.4 the axes were bare names, and before 0.3 they were always these five.
        names = [axis["name"] if isinstance(axis, dict) else axis for axis in first.get("axes", "tczyx")]
        invalid = "voxel size and other metadata, which is not valid OME-Zarr 0.4 or 0.5"
        return replace(
            _lazy_document(array, _named_axes(names, array.shape), max_megapixels), lost=(*lost, invalid)
        )
    node = ome.Node(
        ome.with_one_dataset(attributes, first["datasets"][0]),
        ome.axes_of(image),
        group.metadata.zarr_format,
        is_image=True,
        dimension_names=tuple(axis.name for axis in image.axes),
        fill=(array.dtype, array.fill_value),
        array_attributes=dict(array.attrs),
        path=path,
        members=tuple(entry.name for entry in stores.other_entries(path)),
    )
    return replace(
        _lazy_document(array, node.axes, max_megapixels), zarr=node, grid=ome.grid_of(image), lost=lost
    )
