"""The attributes of a Zarr array or an OME-Zarr image. yaozarrs validates those of OME-Zarr."""

import copy
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from yaozarrs import v04, v05

from plejax.io.errors import warn
from plejax.io.grid import Grid, Zoom

Attributes = dict[str, Any]

# The attributes of a group that describe its image. They are replaced with the image, while all others stay.
IMAGE_KEYS = ("multiscales", "omero", "image-label", "ome")
# OME-Zarr's axis type for each axis letter, for new images and for files that state no types.
_AXIS_TYPES = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}


def ome_part(attributes: Attributes) -> Attributes:
    """The OME attributes, which version 0.5 puts under "ome" and earlier versions at the top level."""
    return attributes.get("ome", attributes)


def parse(attributes: Attributes, axes: int) -> v04.Multiscale:
    """Validate and return the group's first image, whose array has `axes` axes. Raises ValueError.

    Versions 0.4 and 0.5 describe an image alike, so one model serves both. An axis that states no type gets
    it from its name.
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
    """The letter of each axis, from its type. Space axes with other names are taken to be z, y and x."""
    names = [axis.name.upper() for axis in image.axes if axis.type == "space"]
    usual = "ZYX"[-len(names) :]
    space = iter(names if set(names) == set(usual) else usual)
    return "".join(
        next(space) if axis.type == "space" else "T" if axis.type == "time" else "C" for axis in image.axes
    )


def _scale_and_shift(transformations: Any, ndim: int) -> Float[np.ndarray, "2 axes"]:
    """The scale and the translation in a list of OME transformations over `ndim` axes, as two rows."""
    found = {step.type: getattr(step, step.type) for step in transformations or ()}
    return np.array([found.get("scale", [1.0] * ndim), found.get("translation", [0.0] * ndim)])


def grid_of(image: v04.Multiscale) -> Grid | None:
    """The voxel size and origin of the full resolution.

    That resolution's own transformation is applied first, and then the one that all resolutions share.
    """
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
    """The OME "datasets" entry of the array "0", with this scale and translation."""
    steps: list[Any] = [
        v05.ScaleTransformation(scale=list(scale)),
        v05.TranslationTransformation(translation=list(shift)),
    ]
    return v05.Dataset(path="0", coordinateTransformations=steps).model_dump(mode="json")


def with_one_dataset(attributes: Attributes, dataset: Attributes) -> Attributes:
    """A copy of the attributes with only the first image, whose only resolution is `dataset`, at "0"."""
    attributes = copy.deepcopy(attributes)
    first = ome_part(attributes)["multiscales"][0]
    ome_part(attributes)["multiscales"] = [first | {"datasets": [dataset | {"path": "0"}]}]
    return attributes


class Node(NamedTuple):
    """The metadata of a plain Zarr array, or of an OME-Zarr group with one resolution in its array "0"."""

    attributes: Attributes
    axes: str
    """A letter for each of the stored array's axes."""
    zarr_format: int
    is_image: bool
    """True for an OME-Zarr group, and False for a plain array."""
    dimension_names: tuple[str | None, ...] | None = None
    fill: tuple[np.dtype, Any] | None = None
    """The array's dtype, and the value of its absent chunks."""
    array_attributes: Attributes | None = None
    """For an OME-Zarr image, the attributes of its array; `attributes` are then those of its group."""
    path: Path | None = None
    members: tuple[str, ...] = ()
    """What else the group at `path` holds, such as labels and tables."""

    @classmethod
    def describing(cls, axes: str, grid: Grid | None, zarr_format: int) -> "Node":
        """The metadata of a new OME-Zarr image: version 0.4 in Zarr 2, and 0.5 in Zarr 3."""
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
        attributes = image.model_dump(mode="json", exclude_none=True)
        return cls(
            {"ome": attributes} if zarr_format == 3 else attributes,
            axes,
            zarr_format,
            True,
            tuple(axes.lower()),
        )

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
        ome_part(attributes).pop("omero", None)  # "omero" says how the original values are displayed.
        return self._replace(attributes=attributes, members=())

    def with_other_channels(self) -> None:
        """Warn that this metadata is dropped when the number of channels changes, and return None."""
        if self.names():
            warn(f"the input's {self.names()[0]} would not fit the result's channels, and is left out")
