"""The attributes of a Zarr array or of an OME-Zarr image. yaozarrs holds the latter to its specification."""

import copy
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from yaozarrs import v04, v05

from plejax.io.errors import warn
from plejax.io.grid import Grid, Zoom

Attributes = dict[str, Any]

# What a group's attributes say of its image, and of nothing else in it.
IMAGE_KEYS = ("multiscales", "omero", "image-label", "ome")
_AXIS_TYPES = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}


def ome_part(attributes: Attributes) -> Attributes:
    """OME-Zarr 0.5 puts its keys under "ome", and earlier versions at the top."""
    return attributes.get("ome", attributes)


def parse(attributes: Attributes, axes: int) -> v04.Multiscale:
    """The group's first image, whose array has this many axes. Raises ValueError if it is not valid.

    Its model is the same in 0.4 and 0.5. An axis need not state its type, and then its name tells.
    """
    image = copy.deepcopy(ome_part(attributes)["multiscales"][0])
    image.pop("version", None)
    for axis in image.get("axes", ()):
        if isinstance(axis, dict):
            axis.setdefault("type", _AXIS_TYPES.get(str(axis.get("name")).upper()))
    if (found := v04.Multiscale.model_validate(image)).ndim != axes:
        raise ValueError("the metadata and the array differ in their number of axes")
    return found


def axes_of(image: v04.Multiscale) -> str:
    """A letter for each axis, by its type. Axes of space without the names z, y and x are in that order."""
    names = [axis.name.upper() for axis in image.axes if axis.type == "space"]
    usual = "ZYX"[-len(names) :]
    space = iter(names if set(names) == set(usual) else usual)
    return "".join(
        next(space) if axis.type == "space" else "T" if axis.type == "time" else "C" for axis in image.axes
    )


def _scale_and_shift(steps: Any, count: int) -> Float[np.ndarray, "2 axes"]:
    found = {step.type: getattr(step, step.type) for step in steps or ()}
    return np.array([found.get("scale", [1.0] * count), found.get("translation", [0.0] * count)])


def grid_of(image: v04.Multiscale) -> Grid | None:
    """The full resolution's own transformation is followed by the one that all resolutions share."""
    scale, shift = _scale_and_shift(image.datasets[0].coordinateTransformations, image.ndim)
    shared_scale, shared_shift = _scale_and_shift(image.coordinateTransformations, image.ndim)
    space = {axis: index for index, axis in enumerate(axes_of(image)) if axis in "ZYX"}
    sides, origin = shared_scale * scale, shared_scale * shift + shared_shift
    return Grid.stated(
        {axis: sides[index] for axis, index in space.items()},
        {axis: image.axes[index].unit for axis, index in space.items()},
        {axis: origin[index] for axis, index in space.items()},
    )


def _dataset(scale: Any, shift: Any) -> Attributes:
    steps: list[Any] = [
        v05.ScaleTransformation(scale=list(scale)),
        v05.TranslationTransformation(translation=list(shift)),
    ]
    return v05.Dataset(path="0", coordinateTransformations=steps).model_dump(mode="json")


def with_one_dataset(attributes: Attributes, dataset: Attributes) -> Attributes:
    """A copy that describes only the first image, and as its only resolution this one, in the array "0"."""
    attributes = copy.deepcopy(attributes)
    first = ome_part(attributes)["multiscales"][0]
    ome_part(attributes)["multiscales"] = [first | {"datasets": [dataset | {"path": "0"}]}]
    return attributes


class Node(NamedTuple):
    """A plain array, or a group with an image of one resolution in its array "0"."""

    attributes: Attributes
    axes: str
    """A letter for each of the stored array's axes."""
    zarr_format: int
    is_image: bool
    dimension_names: tuple[str | None, ...] | None = None
    fill: tuple[np.dtype, Any] | None = None
    """The array's dtype, and the value of its absent chunks."""
    array_attributes: Attributes | None = None
    """Those of an image's array, beside its group's."""
    path: Path | None = None
    members: tuple[str, ...] = ()
    """What else the group at `path` holds, such as labels and tables."""

    @classmethod
    def describing(cls, axes: str, grid: Grid | None, zarr_format: int) -> "Node":
        """A new image: OME-Zarr 0.4 in Zarr 2, and 0.5 in Zarr 3."""
        sides, origin, unit, _ = grid or Grid({}, {})
        described = [
            {
                "name": axis.lower(),
                "type": _AXIS_TYPES[axis],
                "unit": unit if axis in sides and axis != "T" else None,
            }
            for axis in axes
        ]
        dataset = _dataset([sides.get(axis, 1.0) for axis in axes], [origin.get(axis, 0.0) for axis in axes])
        model = v05.Image if zarr_format == 3 else v04.Image
        image = model.model_validate({"multiscales": [{"axes": described, "datasets": [dataset]}]})
        own = image.model_dump(mode="json", exclude_none=True)
        return cls({"ome": own} if zarr_format == 3 else own, axes, zarr_format, True, tuple(axes.lower()))

    def names(self) -> list[str]:
        return ["OME-Zarr metadata"] if self.is_image else ["Zarr attributes"] * bool(self.attributes)

    def zoomed(self, zoom: Zoom) -> "Node":
        if not self.is_image:
            if keys := self.attributes.keys() - {"_ARRAY_DIMENSIONS"}:
                warn(f"the array's attributes ({', '.join(sorted(keys))}) are copied, and not rescaled")
            return self
        steps = parse(self.attributes, len(self.axes)).datasets[0].coordinateTransformations
        scale, shift = _scale_and_shift(steps, len(self.axes))
        scale = scale / [*map(zoom.factor, self.axes)]
        dataset = _dataset(scale, shift - scale * [*map(zoom.from_centre, self.axes)])
        return self._replace(attributes=with_one_dataset(self.attributes, dataset))

    def place_only(self) -> "Node":
        attributes = copy.deepcopy(self.attributes)
        ome_part(attributes).pop("omero", None)  # It says how the values are displayed.
        return self._replace(attributes=attributes, members=())

    def with_other_channels(self) -> None:
        """Its axes and the names of its channels do not describe other channels."""
        if self.names():
            warn(f"the input's {self.names()[0]} would not fit the result's channels, and is left out")
