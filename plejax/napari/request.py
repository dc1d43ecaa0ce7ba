"""Turning napari layers into calls of a task, and the results into new layers. No widget is used here."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

import plejax
from plejax.io import Document, FileError
from plejax.io.samples import as_pixels, split_alpha
from plejax.napari.defects import DefectObserver, from_labels
from plejax.pipeline import requests
from plejax.pipeline.documents import restore

# The fields of a `Document` that a napari layer lacks, and that are read again from the layer's file.
_FIELDS_FROM_FILE = ("jpeg", "bayer", "nodata", "invalid", "label_map")

LayerData = tuple[np.ndarray, dict[str, Any], str]
"""The array of a new layer, its keywords and its type, as `napari.layers.Layer.create` takes them."""


class Outcome(NamedTuple):
    """What a run gives."""

    layers: list[LayerData]
    found: str | None
    """For `restore`, the first image's diagnosis in words."""


class LayerRequest(NamedTuple):
    """All that a run needs, taken from the layers before it starts so that the user may change them."""

    task: str
    data: Any
    """The layer's array: any leading axes, then the image's `axes` axes, then colour if `rgb`.

    Each index of the leading axes is restored separately.
    """
    rgb: bool
    axes: int
    """The number of axes that are restored together: 2 for pictures, and 3 for volumes."""
    missing: np.ndarray | None
    keywords: dict[str, Any]
    uncertainty: bool
    name: str
    placement: dict[str, Any]
    """The keywords of `add_image` that align the new layers with the input in world coordinates."""
    display: dict[str, Any]
    """The keywords of `add_image` that give the result the input's contrast, gamma and colormap."""
    path: str | None
    """The file that the layer was opened from."""
    defects: np.ndarray | None = None
    """For `restore`, the labels of the defects, if they are not to be sought."""


def _pixels(layer: Any) -> Any:
    """The layer's array, at the full resolution if it has several."""
    return layer.data[0] if layer.multiscale else layer.data


def _unit_lengths(layer: Any, unit: Any) -> np.ndarray:
    """The length of each axis's unit, measured in `unit`; 1 where it cannot be converted, as for pixels."""
    return np.array(
        [
            (1 * axis_unit).m_as(unit) if axis_unit.is_compatible_with(unit) else 1.0
            for axis_unit in layer.units
        ]
    )


def _labels_on(labels: Any, image: Any) -> np.ndarray:
    """The label of each of the image's pixels in a labels layer, which may be on another grid."""
    from scipy import ndimage

    count, shape = labels.ndim, _pixels(image).shape[: image.ndim]
    if count > image.ndim:
        raise ValueError(f"the mask has {count} axes, and the image only {image.ndim}")
    # The affine map from image to labels indices is found by mapping the origin and a step along each axis.
    points = np.pad(np.eye(count + 1, count, -1), ((0, 0), (image.ndim - count, 0)))
    # Each layer's world coordinates are in its own units.
    lengths = [_unit_lengths(image, unit)[axis] for axis, unit in enumerate(labels.units, -count)]
    places = (np.multiply(image.data_to_world(point)[-count:], lengths) for point in points)
    origin, *ends = (np.array(labels.world_to_data(place)) for place in places)
    paint = np.asarray(_pixels(labels))
    under = ndimage.affine_transform(
        paint, (ends - origin).T, origin, shape[-count:], order=0, mode="grid-constant"
    )
    return np.broadcast_to(under, shape)


def _placement(layer: Any, factor: tuple[int, ...], centred: bool) -> dict[str, Any]:
    """The keywords of `add_image` that lay a result, zoomed by `factor`, over the layer it came from."""
    steps = np.array((1,) * (layer.ndim - len(factor)) + factor)
    first = layer.affine.inverse(np.array(layer.data_to_world((1 / steps - 1) / 2 * centred)))
    kept = {name: getattr(layer, name) for name in ("rotate", "shear", "units", "axis_labels")}
    return kept | {"affine": layer.affine.affine_matrix, "scale": layer.scale / steps, "translate": first}


def read(
    task: str,
    image: Any,
    mask: Any,
    psf: Any,
    volume: bool,
    uncertainty: bool,
    defects: Any = None,
    **keywords: Any,
) -> LayerRequest:
    """Check the widget's choices, and collect the data and settings of the chosen layers.

    `keywords` are passed on to the task. A `factor` has three parts, of which a picture takes the last two.
    """
    if image is None:
        raise ValueError("choose an image layer")
    axes = 3 if volume and image.ndim > 2 and task != "demosaic" else 2
    if task == "demosaic" and image.rgb:
        raise ValueError(f"{image.name} is already in colour; a Bayer mosaic has one channel")
    if axes == 3:
        keywords["spacing"] = tuple(np.abs(image.scale * _unit_lengths(image, image.units[-1]))[-3:])
    if task == "zoom":
        keywords["factor"] = keywords["factor"][-axes:]
    if task == "deblur" and psf is None:
        keywords["psf"] = "auto"
    elif task == "deblur":
        if psf is image:
            raise ValueError("the kernel must be another layer than the image")
        kernel = np.array(_pixels(psf))
        keywords["psf"] = kernel[..., :3].mean(axis=-1) if psf.rgb else kernel
    return LayerRequest(
        task,
        _pixels(image),
        image.rgb,
        axes,
        None if mask is None else _labels_on(mask, image) != 0,
        keywords,
        uncertainty,
        f"{image.name} ({task})",
        _placement(image, keywords.get("factor", ()), keywords.get("align") == "center"),
        {"contrast_limits": image.contrast_limits, "gamma": image.gamma, "colormap": image.colormap},
        image.source.path,
        _labels_on(defects, image) if task == "restore" and defects is not None else None,
    )


def _as_document(request: LayerRequest, index: tuple[int, ...]) -> Document:
    """The picture or volume at this index of the layer's leading axes, with the painted mask applied."""
    frame = np.array(request.data[index])
    pixels, alpha = split_alpha(frame) if request.rgb else (frame[..., None], None)
    document = Document(as_pixels(pixels), alpha, axes="ZYXC"[-1 - request.axes :])
    if request.path and not index:
        # If the layer still equals its file, the file's JPEG tables, Bayer pattern and missing pixels apply.
        with suppress(FileError):
            stored = plejax.io.read(request.path, volume=request.axes == 3)
            if stored.pixels.shape == pixels.shape and np.array_equal(stored.pixels, pixels, equal_nan=True):
                document = replace(document, **{name: getattr(stored, name) for name in _FIELDS_FROM_FILE})
    return document if request.missing is None else document.with_missing(request.missing[index][..., None])


def run(request: LayerRequest, progress: Callable[[float], None]) -> Outcome:
    """Restore the layer. The new layers are the result, its error bars, and the defects that were sought.

    `progress` is called with the share that is done, from 0 to 1. It may raise to cancel the run.
    """
    leading = request.data.shape[: request.data.ndim - request.axes - request.rgb]
    documents = [_as_document(request, index) for index in np.ndindex(leading)]
    if (
        request.task == "inpaint"
        and request.missing is None
        and not any(document.missing.any() for document in documents)
    ):
        raise ValueError(
            "nothing is missing; paint over the damage in a labels layer, and choose it as the mask"
        )
    task_request = requests.Request(request.task, request.keywords, uncertainty=request.uncertainty)
    images, errors, observers = [], [], []
    for number, (document, planned) in enumerate(
        zip(documents, requests.outline(task_request, documents), strict=True)
    ):

        def advance(done: int, total: int, number: int = number) -> None:
            progress((number + done / total) / len(documents))

        advance(0, 1)
        if request.defects is not None:
            labels = request.defects[np.unravel_index(number, leading)]
            task_request = replace(task_request, defects=from_labels(labels, document.channels))
        observers.append(observer := DefectObserver(advance, document))
        result, error_bars = restore(task_request, document, planned, observer)
        images.append(result.samples())
        if error_bars is not None:
            bars = error_bars.pixels
            errors.append(
                np.sqrt(np.mean(np.square(bars), axis=-1)) if error_bars.channels > 1 else bars[..., 0]
            )

    def layer(parts: list[np.ndarray], kind: str, **settings: Any) -> LayerData:
        return np.reshape(parts, (*leading, *parts[0].shape)), settings | request.placement, kind

    rgb = request.rgb or request.task == "demosaic"
    layers = [layer(images, "image", name=request.name, rgb=rgb, **request.display)]
    if errors:
        name = f"{request.name} error bars"
        layers.append(layer(errors, "image", name=name, rgb=False, colormap="magma", visible=False))
    if request.task != "restore":
        return Outcome(layers, None)
    if request.defects is None:
        layers.append(layer([one.labels for one in observers], "labels", name=f"{request.name} defects"))
    return Outcome(layers, next(filter(None, (one.found for one in observers)), None))
