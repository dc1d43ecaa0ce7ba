"""From layers to calls of a task, and from the results to new layers. Nothing here touches the interface."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import plejax
from plejax.spec.axes import repeated
from plejax.spec.checks import warn

LayerData = tuple[np.ndarray, dict[str, Any]]


class Request(NamedTuple):
    """All that a run needs, read from the layers at once so that they may change while it runs."""

    task: str
    data: Any
    """With any leading axes, which are restored one by one; then two or three; then colour, if `rgb`."""
    rgb: bool
    axes: int
    missing: np.ndarray | None
    keywords: dict[str, Any]
    uncertainty: bool
    name: str
    placement: dict[str, Any]
    """The new layers' place in the world."""
    display: dict[str, Any]


def _pixels(layer: Any) -> Any:
    return layer.data[0] if layer.multiscale else layer.data


def _painted(labels: Any, image: Any) -> np.ndarray:
    """Which of the image's pixels lie under paint. The layers need not share a grid."""
    from scipy import ndimage

    count, shape = labels.ndim, _pixels(image).shape[: image.ndim]
    if count > image.ndim:
        raise ValueError(f"the mask has {count} axes, and the image only {image.ndim}")
    points = np.pad(np.eye(count + 1, count, -1), ((0, 0), (image.ndim - count, 0)))
    origin, *ends = (np.array(labels.world_to_data(image.data_to_world(point))) for point in points)
    paint = (np.asarray(_pixels(labels)) != 0).view(np.uint8)
    under = ndimage.affine_transform(
        paint, (ends - origin).T, origin, shape[-count:], order=0, mode="grid-constant"
    )
    return np.broadcast_to(under > 0, shape)


def _placement(layer: Any, factor: tuple[int, ...], centred: bool) -> dict[str, Any]:
    steps = np.array((1,) * (layer.ndim - len(factor)) + factor)
    first = layer.affine.inverse(np.array(layer.data_to_world((1 / steps - 1) / 2 * centred)))
    kept = {name: getattr(layer, name) for name in ("rotate", "shear", "units", "axis_labels")}
    return kept | {"affine": layer.affine.affine_matrix, "scale": layer.scale / steps, "translate": first}


def read(
    task: str, image: Any, mask: Any, psf: Any, volume: bool, uncertainty: bool, **keywords: Any
) -> Request:
    """`keywords` are the task's own; a `factor` has three parts, of which a picture takes the last two."""
    if image is None:
        raise ValueError("choose an image layer")
    axes = 3 if volume and image.ndim > 2 and task != "demosaic" else 2
    if task == "demosaic" and image.rgb:
        raise ValueError(f"{image.name} is already in colour; a Bayer mosaic has one channel")
    if task != "demosaic":
        keywords["channel_axis"] = -1 if image.rgb else None
    if axes == 3:
        keywords["spacing"] = tuple(np.abs(image.scale[-3:]))
    if task == "zoom":
        keywords["factor"] = keywords["factor"][-axes:]
    if task == "deblur" and psf is not None:
        if psf is image:
            raise ValueError("the kernel must be another layer than the image")
        kernel = np.array(_pixels(psf))
        keywords["psf"] = kernel[..., :3].mean(axis=-1) if psf.rgb else kernel
    return Request(
        task,
        _pixels(image),
        image.rgb,
        axes,
        None if mask is None else _painted(mask, image),
        keywords,
        uncertainty,
        f"{image.name} ({task})",
        _placement(image, keywords.get("factor", ()), keywords.get("align") == "center"),
        {"contrast_limits": image.contrast_limits, "gamma": image.gamma, "colormap": image.colormap},
    )


def _restored(
    request: Request, frame: np.ndarray, progress: Callable[[int, int], None]
) -> plejax.Restoration:
    task, keywords = request.task, request.keywords
    if task == "inpaint" and not np.ma.masked_invalid(frame).mask.any() and request.missing is None:
        raise ValueError(
            "nothing is missing; paint over the damage in a labels layer, and choose it as the mask"
        )
    if task == "deblur" and "psf" not in keywords:
        psf = plejax.estimate_psf(frame, channel_axis=keywords["channel_axis"])
        if psf.size == 1:
            warn("no shake was found, so the pixels are kept as they are")
        task, keywords = ("inpaint", keywords) if psf.size == 1 else (task, keywords | {"psf": psf})
    return getattr(plejax, task)(
        frame, progress=progress, full_output=True, uncertainty=request.uncertainty, **keywords
    )


def run(request: Request, progress: Callable[[float], None]) -> list[LayerData]:
    """The result, and its error bars if they are wanted. `progress` gets the share done, and may raise."""
    leading = request.data.shape[: request.data.ndim - request.axes - request.rgb]
    images: list[Any] = []
    errors: list[Any] = []
    for number, index in enumerate(np.ndindex(leading)):

        def advance(done: int, total: int, number: int = number) -> None:
            progress((number + done / total) / math.prod(leading))

        advance(0, 1)
        frame, alpha = np.array(request.data[index]), np.zeros(0)
        if request.rgb:
            frame, alpha = frame[..., :3], frame[..., 3:]
        if request.missing is not None:
            gaps = request.missing[index][..., None] if request.rgb else request.missing[index]
            frame = np.ma.masked_array(frame, np.broadcast_to(gaps, frame.shape))
        result = _restored(request, frame, advance)
        zoomed_alpha = [repeated(alpha, request.keywords.get("factor", ()))] if alpha.size else []
        images.append(np.concatenate([result.image, *zoomed_alpha], axis=-1))
        errors.append(result.uncertainty)

    rgb = request.rgb or request.task == "demosaic"
    layers = [(images, {"name": request.name, "rgb": rgb, **request.display})]
    if request.uncertainty:
        errors = [np.sqrt(np.mean(np.square(own), axis=-1)) for own in errors] if rgb else errors
        layers.append(
            (
                errors,
                {"name": f"{request.name} error bars", "rgb": False, "colormap": "magma", "visible": False},
            )
        )
    return [
        (np.reshape(parts, (*leading, *parts[0].shape)), own | request.placement) for parts, own in layers
    ]
