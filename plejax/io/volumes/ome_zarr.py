"""OME-Zarr 0.4 and 0.5, and plain Zarr arrays. Both are read and written block by block."""

import copy
from pathlib import Path
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import zarr

from plejax.io.atomic import folder_in_place
from plejax.io.formats import damaged
from plejax.io.picture import Refusal
from plejax.io.volumes.stack import (
    AXES,
    Stack,
    in_order,
    needed_axes,
    plain_axes,
    unit_named,
    valid_spacing,
    with_axes,
)

_KINDS = {"T": "time", "C": "channel"}
# The side of the chunks that an array in memory is stored in.
_CHUNK = 128


class _Group(NamedTuple):
    attributes: dict[str, Any]
    axes: str
    """What each of the array's axes is to the stack."""
    version: int
    extras: tuple[str, ...]

    def names(self) -> list[str]:
        return ["OME-Zarr metadata"]


def _image(attributes: dict[str, Any]) -> dict[str, Any]:
    return attributes.get("ome", attributes)["multiscales"][0]


def _transform(image: dict[str, Any], kind: str, default: float) -> list[float]:
    steps = image["datasets"][0].get("coordinateTransformations", [])
    return next((step[kind] for step in steps if step["type"] == kind), [default] * len(image["axes"]))


def read(path: Path, limit: float) -> Stack:
    path.stat()
    with damaged("Zarr"):
        node = zarr.open(zarr.storage.LocalStore(path, read_only=True), mode="r")
        if isinstance(node, zarr.Array):
            return Stack(in_order(da.from_zarr(node), plain_axes(node.shape)))
        attributes: dict[str, Any] = dict(node.attrs)
        if "multiscales" not in attributes.get("ome", attributes):
            raise Refusal(
                "is a Zarr group but no OME-Zarr image; give the folder of one image or array in it"
            )
        image = _image(attributes)
        if not all(isinstance(axis, dict) for axis in image.get("axes", [None])):
            raise Refusal("is older than OME-Zarr 0.4; convert it")
        array = node[image["datasets"][0]["path"]]
        axes = "".join(axis["name"].upper() for axis in image["axes"])
        if not isinstance(array, zarr.Array) or len(set(axes) & set(AXES)) != array.ndim:
            raise Refusal(f"has the axes {axes.lower()}; only t, c, z, y and x are known")
        sides = dict(zip(axes, _transform(image, "scale", 1.0), strict=True))
        units = {axis.get("unit") for axis in image["axes"] if axis["name"].upper() in "ZYX"}
        spacing = valid_spacing(map(sides.get, "ZYX")) if len(units) == 1 else None
        if dict(zip(axes, array.shape, strict=True)).get("Z", 1) == 1:
            axes, spacing = axes.translate(str.maketrans("TZ", "ZT")), None
        extras = ("smaller resolutions",) * (len(image["datasets"]) > 1) + ("labels",) * ("labels" in node)
        source = _Group(attributes, axes, node.metadata.zarr_format, extras)
        return Stack(in_order(da.from_zarr(array), axes), spacing, unit_named(units.pop()), source)


def check(path: Path, stack: Stack) -> list[str]:
    extras = stack.source.extras if isinstance(stack.source, _Group) else ()
    return [*stack.beyond(_Group), *extras, *stack.marks()]


def _described(stack: Stack) -> _Group:
    """The metadata of one resolution, on the stack's own grid."""
    if isinstance(source := stack.source, _Group) and (stack.factor[0] == 1 or "Z" in source.axes):
        attributes = copy.deepcopy(source.attributes)
        image = _image(attributes)
        factor, origin = (
            [dict(zip("ZYX", field, strict=True)).get(axis, default) for axis in source.axes]
            for field, default in ((stack.factor, 1), (stack.origin, 0))
        )
        scale = np.divide(_transform(image, "scale", 1.0), factor)
        shift = _transform(image, "translation", 0.0) - scale * origin
        steps = [
            {"type": "scale", "scale": scale.tolist()},
            {"type": "translation", "translation": shift.tolist()},
        ]
        image["datasets"] = [{"path": "0", "coordinateTransformations": steps}]
        attributes.get("ome", attributes)["multiscales"] = [image]
        return source._replace(attributes=attributes)
    axes, sides = needed_axes(stack.values, "TCZYX"), dict(zip("ZYX", stack.spacing or (), strict=False))
    image = {
        "axes": [
            {"name": axis.lower(), "type": _KINDS.get(axis, "space")}
            | ({"unit": stack.unit} if stack.unit and axis in sides else {})
            for axis in axes
        ],
        "datasets": [
            {
                "path": "0",
                "coordinateTransformations": [
                    {"type": "scale", "scale": [sides.get(axis, 1.0) for axis in axes]}
                ],
            }
        ],
    }
    return _Group({"ome": {"version": "0.5", "multiscales": [image]}}, axes, 3, ())


def write(path: Path, stack: Stack, overwrite: bool) -> None:
    attributes, axes, version, _ = _described(stack)
    values = stack.filled()
    values = (
        values
        if isinstance(values, da.Array)
        else da.from_array(values, (1, _CHUNK, _CHUNK, _CHUNK, 1), name=False)
    )
    values = with_axes(values, axes)
    layout: dict[str, Any] = (
        {"dimension_names": [axis["name"] for axis in _image(attributes)["axes"]]}
        if version == 3
        else {"chunk_key_encoding": {"name": "v2", "separator": "/"}}
    )
    with folder_in_place(path, overwrite) as folder:
        group = zarr.create_group(
            zarr.storage.LocalStore(folder), zarr_format=3 if version == 3 else 2, attributes=attributes
        )
        array: Any = group.create_array(
            "0", shape=values.shape, dtype=values.dtype, chunks=values.chunksize, **layout
        )
        da.store(values.rechunk(values.chunksize), array, lock=False)
