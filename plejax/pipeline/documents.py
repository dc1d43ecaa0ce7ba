"""Running a task on a document. The command, the napari plug-in and Python all come through here.

A document says more than its array does: a JPEG's quantisation tables, a mosaic's pattern, which pixels are
transparent and which planes are empty. This module turns that into calls of the public tasks on arrays.
"""

import dataclasses
import functools
import io
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Float

import plejax
from plejax.io.document import Document
from plejax.io.samples import Mask, Pixels, placeholder
from plejax.pipeline.planes import array_and_axis, as_pixels, bayer_planes, mosaic_from_planes
from plejax.pipeline.progress import Progress, reporter, step_reporter
from plejax.pipeline.requests import (
    ChannelKernels,
    Request,
    along_space,
    blank_planes,
    outline,
    size_along_space,
)
from plejax.spec.axes import is_lazy, stretched
from plejax.spec.blurs import jpeg_noise_gain
from plejax.spec.checks import choice, warn
from plejax.spec.damage import Damage, read_kinds
from plejax.spec.noise import Noise, for_image, in_units, select
from plejax.spec.preset import Preset, rules_of

# The keywords that are dropped when no blur is found, so that the known pixels are returned unchanged.
_DEBLUR_KEYWORDS = ("psf", "sigma", "noise", "strength")


class Observer:
    """Receives the progress and the estimates while a document is restored.

    This base class passes the progress on and warns if no blur is found. The command's subclass prints the
    estimates.
    """

    def __init__(self, progress: Progress = False, full_output: bool = False) -> None:
        self.progress, self.full_output = progress, full_output
        self.first: plejax.Restoration | None = None
        """With `full_output`, the result of the first image that learned a mixture, or else of the last."""

    @property
    def wants_result(self) -> bool:
        return self.full_output and not (self.first and self.first.mixture)

    def keep(self, result: "plejax.Restoration") -> None:
        """Keep a result, without its pixels, as `first` if one is still wanted."""
        if self.wants_result:
            self.first = dataclasses.replace(result, image=np.zeros(0), uncertainty=None)

    @contextmanager
    def image(self, index: int, count: int) -> Iterator[Progress]:
        """Wrap the restoration of image `index` of the document's `count`, and yield its `progress`."""
        with reporter(self.progress) as report:
            yield step_reporter(report, index, count) if self.progress else False

    def found_damage(self, damage: Damage) -> None:
        """Called with the diagnosis of an image, whenever one has been made."""

    def found_defects(self, mask: Document) -> None:
        """Called after each diagnosis of `restore`, with a document that is white at the defects."""

    def found_blur(self, kernel: Float[np.ndarray, "h w"], width: float | None) -> None:
        """Called with an estimated kernel, which is 1x1 if no blur was found.

        `width` is the standard deviation if only a Gaussian was sought, and otherwise None.
        """
        if kernel.size == 1:
            warn("no blur was found, so the pixels are kept as they are")


class RestoredDocument(NamedTuple):
    """The result of a task on a document, and its error bars if they were asked for."""

    document: Document
    error_bars: Document | None


def call(task: str, document: Document, keywords: dict[str, Any]) -> Any:
    """Run the public task of this name on a document, and return a document or a `Restoration`."""
    if keywords.pop("channel_axis", "auto") != "auto":
        raise ValueError("a document names its own axes; leave out channel_axis")
    observer = Observer(keywords.pop("progress", False), keywords.pop("full_output", False))
    keep_missing, uncertainty = (bool(keywords.pop(name, False)) for name in ("keep_missing", "uncertainty"))
    if uncertainty and not observer.full_output:
        raise ValueError("uncertainty needs full_output=True, and is then Restoration.uncertainty")
    if (missing := keywords.pop("missing", None)) is not None:
        document = document.with_missing(_as_mask(missing, document))
    if task == "zoom":
        if keywords.get("size") is None:
            keywords["factor"] = along_space(
                2 if keywords.get("factor") is None else keywords["factor"], 1, document
            )
        else:
            keywords["size"] = size_along_space(keywords["size"], document)
        keywords["blur"] = along_space(keywords.get("blur", 0.0), 0, document)
    request = Request(task, keywords, keep_missing, uncertainty)
    if request.needs_memory or observer.full_output:
        document = document.in_memory()
    restored = restore(request, document, outline(request, [document])[0], observer)
    if not observer.full_output:
        return restored.document
    first = observer.first or plejax.Restoration(np.zeros(0), None, np.zeros(0, int), 0.0)
    return dataclasses.replace(first, image=restored.document, uncertainty=restored.error_bars)


def _as_mask(missing: Any, document: Document) -> Mask:
    """The caller's `missing` argument as a boolean mask that broadcasts to the document's pixels."""
    from plejax.pipeline.arguments import find_missing

    mask, shape = missing if is_lazy(missing) else np.asarray(missing), document.pixels.shape
    if mask.shape not in (shape, shape[:-1], (*shape[:-1], 1)):
        raise ValueError(
            f"the mask's shape {mask.shape} does not match the image's shape {document.image.shape}"
        )
    mask = mask if mask.ndim == len(shape) else mask[..., None]
    return mask != 0 if is_lazy(mask) else find_missing(np.zeros((1,) * len(shape)), mask)


def restore(request: Request, document: Document, planned: Document, observer: Observer) -> RestoredDocument:
    """Restore a document, one picture or volume at a time.

    `planned` is the result without its pixels, from `requests.outline`. It supplies the metadata.
    """
    series_shape = document.pixels.shape[: -1 - len(document.image_axes)]
    restore_image = _restore_image if document.camera is None else _restore_raw
    parts, kept_masks = [], []
    for index, image in enumerate(document.parts(document.image_axes + "C")):
        with observer.image(index, math.prod(series_shape)) as progress:
            arrays, stays_missing = restore_image(request, image, observer, progress)
        blank_result = _zeros_like(image.pixels, planned.pixels.shape[len(series_shape) :])
        parts.append(
            arrays or [blank_result, placeholder(blank_result.shape, np.float32)][: 1 + request.uncertainty]
        )
        kept_masks.append(stays_missing)

    def joined(arrays: Any) -> Any:
        return np.stack(arrays) if series_shape else arrays[0]

    missing = None
    if any(stays_missing is not None for stays_missing in kept_masks):
        no_mask = np.zeros_like(document.pixels, bool, shape=document.pixels.shape[len(series_shape) :])
        masks = (no_mask if stays_missing is None else stays_missing for stays_missing in kept_masks)
        masks = (stretched(mask, planned.sides) for mask in masks)
        missing = np.broadcast_to(joined(list(masks)), planned.pixels.shape)
    pixels, *deviations = map(joined, zip(*parts, strict=True))
    if missing is not None and request.nodata is not None and planned.nodata is None:
        # The user's no-data value cannot be declared, as known samples have it too, but missing pixels still
        # get it.
        pixels = np.where(missing, np.array(request.nodata).astype(pixels.dtype), pixels)
    error_bars = planned.for_error_bars().marked(deviations[0], missing) if deviations else None
    return RestoredDocument(planned.marked(pixels, missing), error_bars)


def _zeros_like(pixels: Pixels, shape: tuple[int, ...]) -> Pixels:
    """Zeros of this shape that take no memory: a Dask array if `pixels` is one, else a broadcast view."""
    return np.zeros_like(pixels, shape=shape) if is_lazy(pixels) else placeholder(shape, pixels.dtype)


def _restore_raw(
    request: Request, raw: Document, observer: Observer, progress: Progress
) -> tuple[list[Pixels], Mask | None]:
    """`_restore_image` for a raw file: develop it, and run what is left of the task on the picture."""
    from plejax.pipeline import development  # As in `_noise_keywords`.

    (damage, found), rest = development.damage_for(request, raw), development.remaining(request, raw)
    observer.found_damage(found)
    observer.found_defects(_mask_document(damage.defects, (*raw.sides, 1), raw.developed().with_channels(1)))
    first, second = (
        step_reporter(progress, i, 1 + bool(rest)) if callable(progress) else False for i in (0, 1)
    )
    result = development.develop(request, raw, damage, first)
    if request.task in development.OWN_TASKS:
        observer.keep(result)
    if rest is None:
        arrays = [result.image, result.uncertainty][: 1 + request.uncertainty]
        return arrays, raw.missing if request.keep_missing else None
    arrays, stays_missing = _restore_image(
        rest, replace(raw.developed(), pixels=result.image), observer, second
    )
    if request.uncertainty:
        arrays[1] = np.hypot(arrays[1], stretched(result.uncertainty, arrays[1].shape[:-1]))
    return arrays, stays_missing


def _restore_image(
    request: Request, image: Document, observer: Observer, progress: Progress
) -> tuple[list[Pixels], Mask | None]:
    """Restore one picture or volume, allowing for empty channels, transparency and a Bayer pattern.

    Returns the list from `_solve`, which is empty if no sample is known, and the mask of the input's samples
    that stay missing, or None.
    """
    solver = _solve_channels if isinstance(request.keywords.get("psf"), ChannelKernels) else _solve
    solve = functools.partial(solver, request, image, observer, progress)
    if not image.may_be_missing and image.alpha is None and not image.bayer:
        return solve(image.pixels, None), None
    pixels, missing = image.pixels, image.missing
    blank = blank_planes(missing, image)
    stays_missing = missing if request.keep_missing else missing & blank if blank.any() else None
    if blank.all():
        return [], stays_missing
    if request.task in ("zoom", "deblur", "inpaint") and image.alpha is not None:
        # What a transparent pixel holds is arbitrary, and must not bleed into what is seen.
        hidden = missing | (image.alpha == 0)[..., None]
        missing = missing if (blank_planes(hidden, image) & ~blank).any() else hidden
    if blank.any():
        pixels, missing = np.where(blank, 0, pixels), missing & ~blank
    if image.bayer and request.task in ("inpaint", "denoise", "restore") and min(pixels.shape[:2]) > 1:
        planes = solve(bayer_planes(pixels), bayer_planes(missing) if missing.any() else None)
        return [mosaic_from_planes(array, pixels.shape) for array in planes], stays_missing
    unknown = missing if missing.any() else None
    del missing  # For a cube, even an empty mask is large.
    arrays = solve(pixels, unknown)
    if request.task == "inpaint" and image.alpha is not None:
        arrays[0] = np.where((image.alpha == 0)[..., None] & ~image.missing, pixels, arrays[0])
    return arrays, stays_missing


def _solve(
    request: Request,
    source: Document,
    observer: Observer,
    progress: Progress,
    pixels: Pixels,
    missing: Mask | None,
) -> list[Pixels]:
    """Estimate the kernel and the noise if that is needed, and call the public task on the pixels.

    `source` is the document that the pixels came from. Returns a list of the result and, if they are wanted,
    its error bars.
    """
    image, axis_keyword = array_and_axis(pixels, missing)
    task, keywords, noise_gain = request.task, dict(request.keywords), 1.0
    estimated = ["blur"] if isinstance(keywords.get("psf"), str) else []
    if task == "demosaic":
        keywords["pattern"] = source.bayer if keywords.get("pattern") is None else keywords["pattern"]
    if isinstance(psf_name := keywords.get("psf"), str):
        keywords["psf"] = _estimated_kernel(psf_name, image, axis_keyword, observer)
        noise_gain = jpeg_noise_gain(keywords["psf"]) if psf_name == "auto" else 1.0
    if isinstance(psf_name, str) and keywords["psf"].size == 1:
        # No blur was found. Inpainting keeps every known pixel, and still fills the missing ones.
        task, keywords = (
            "inpaint",
            {key: value for key, value in keywords.items() if key not in _DEBLUR_KEYWORDS},
        )
    else:
        keywords |= _noise_keywords(
            replace(request, keywords=keywords), source, image, axis_keyword, observer, noise_gain
        )
        if isinstance(keywords.get("noise"), Noise) and not isinstance(request.keywords.get("noise"), Noise):
            estimated.append("noise")
    if task == "restore" and keywords.get("damage") is None:
        keywords["damage"] = _diagnosis(keywords, source, image, axis_keyword, request.defects)
        observer.found_damage(keywords["damage"])
        observer.found_defects(_mask_document(keywords["damage"].defects, pixels.shape, source))
    if source.is_volume and keywords.get("spacing") is None:
        keywords["spacing"] = source.spacing
    if is_lazy(pixels):
        progress, keywords = False, keywords | ({"keep_missing": True} if request.keep_missing else {})

    run = functools.partial(getattr(plejax, task), image, progress=progress, **axis_keyword, **keywords)
    if not (request.uncertainty or observer.wants_result):
        return [as_pixels(run(), pixels.ndim)]
    result = run(full_output=True, uncertainty=request.uncertainty)
    steps = tuple(dict.fromkeys((*(f"estimate the {term}" for term in estimated), *result.steps)))
    observer.keep(dataclasses.replace(result, steps=steps))
    return [
        as_pixels(array, pixels.ndim) for array in (result.image, result.uncertainty) if array is not None
    ]


def _solve_channels(
    request: Request,
    source: Document,
    observer: Observer,
    progress: Progress,
    pixels: Pixels,
    missing: Mask | None,
) -> list[Pixels]:
    """`_solve` for `ChannelKernels`: each channel alone, with its own kernel and its part of the noise."""
    kernels, sigma, noise = request.keywords["psf"].kernels, *map(request.keywords.get, ("sigma", "noise"))
    if sigma is not None and np.size(sigma) not in (1, len(kernels)):
        raise ValueError(
            f"the noise is given for {np.size(sigma)} channel(s), and the image has {len(kernels)}"
        )
    # A JPEG's quantisation tables describe its channels only together.
    source, results = replace(source, jpeg=None), []
    for channel, kernel in enumerate(kernels):
        keywords = {**request.keywords, "psf": kernel}
        if sigma is not None:
            keywords["sigma"] = np.broadcast_to(sigma, len(kernels))[channel].item()
        if isinstance(noise, Noise):
            keywords["noise"] = select(for_image(noise, pixels.shape), [channel])
        report = step_reporter(progress, channel, len(kernels)) if callable(progress) else progress
        own = np.s_[..., channel : channel + 1]
        gaps = None if missing is None else missing[own]
        results.append(
            _solve(replace(request, keywords=keywords), source, observer, report, pixels[own], gaps)
        )
    return [np.concatenate(arrays, axis=-1) for arrays in zip(*results, strict=True)]


def _estimated_kernel(
    kind: str, image: Any, axis_keyword: dict[str, Any], observer: Observer
) -> Float[np.ndarray, "h w"]:
    """Estimate a blur of any kind ("auto") or a Gaussian ("gaussian"), and report it to the observer."""
    if choice("psf", kind, ("auto", "gaussian")) == "auto":
        kernel, width = plejax.estimate_psf(image, **axis_keyword), None
    else:
        width = plejax.estimate_blur(image, **axis_keyword).width
        kernel = plejax.gaussian_kernel(width) if width else np.ones((1, 1))
    observer.found_blur(kernel, width)
    return kernel


def _diagnosis(
    keywords: dict[str, Any], source: Document, image: Any, axis_keyword: dict[str, Any], defects: Mask | None
) -> Damage:
    """What `restore` would find with these keywords, given the quantisation tables of the source's JPEG."""
    from plejax.pipeline.diagnosis import diagnosed  # As in `_noise_keywords`.

    kinds = read_kinds(keywords.get("only"), keywords.get("skip", ()))
    if keywords.get("sigma") is not None or isinstance(keywords.get("noise"), Noise):
        kinds -= {"noise"}
    jpeg = None if source.jpeg is None else io.BytesIO(source.jpeg)
    if defects is not None:
        kinds -= {"defects"}
        defects = bayer_planes(defects) if image.shape[:2] != defects.shape[:2] else defects
        axis_keyword = axis_keyword | {"defects": defects if defects.any() else None}
    return diagnosed(image, jpeg=jpeg, kinds=kinds, strength=keywords.get("strength", 1.0), **axis_keyword)


def _mask_document(defects: Mask | None, shape: tuple[int, ...], source: Document) -> Document:
    """The pixels with a defect in any channel, in the source's geometry. `shape` is what was examined."""
    marked = np.zeros(shape, bool) if defects is None else defects.reshape(shape)
    if shape != source.pixels.shape:
        marked = mosaic_from_planes(marked, source.pixels.shape)
    white = np.where(marked.any(axis=-1, keepdims=True), 255, 0).astype(np.uint8)
    return replace(source.with_channels(1).for_error_bars().marked(white, None), history="plejax: defects")


def _noise_keywords(
    request: Request,
    source: Document,
    image: Any,
    axis_keyword: dict[str, Any],
    observer: Observer,
    jpeg_gain: float,
) -> dict[str, Any]:
    """The `sigma` or `noise` keyword that replaces the caller's; empty if the caller's can stay.

    Stated noise is converted from the file's values to the pixels' units. Noise that the task would estimate
    is estimated here instead, so that a JPEG's quantisation tables are used and the observer is told. A
    JPEG's noise is then scaled by `jpeg_gain`.
    """
    keywords, task = request.keywords, request.task
    sigma, noise = keywords.get("sigma"), keywords.get("noise")
    if source.unit != 1 and sigma is not None:
        return {"sigma": np.multiply(sigma, source.unit).tolist()}
    if source.unit != 1 and isinstance(noise, Noise):
        return {"noise": in_units(noise, source.unit)}
    zoom = request.zoom(source)
    is_resized = zoom.centred and max(zoom.factors.values()) > 1
    blurred_zoom = task == "zoom" and bool(np.any(keywords.get("blur", 0)) or is_resized)
    jpeg = None if task == "demosaic" else source.jpeg
    estimates_by_default = (
        task in ("denoise", "deblur") or blurred_zoom or (task == "zoom" and jpeg is not None)
    )
    must_estimate = sigma is None and (
        estimates_by_default if noise is None else isinstance(noise, str) and noise == "auto"
    )
    # The paper's preset knows only white noise, which it estimates itself.
    if (
        not must_estimate
        or task == "restore"
        or not keywords.get("strength", 1)
        or not rules_of(Preset(request.preset)).noise_models
    ):
        return {}
    from plejax.pipeline.diagnosis import diagnosed  # It imports JAX, which a refusal should not wait for.

    hints: dict[str, Any] = {
        "psf": keywords.get("psf"),
        "pattern": keywords.get("pattern"),
        "zoom": blurred_zoom,
    }
    damage = diagnosed(image, jpeg=None if jpeg is None else io.BytesIO(jpeg), **hints, **axis_keyword)
    observer.found_damage(damage)
    noise = damage.noise
    assert noise is not None
    if jpeg is not None:
        noise = replace(noise, curves=tuple(curve.scaled(jpeg_gain) for curve in noise.curves))
    return {"noise": noise}


def noise_of(document: Document, pattern: str | None = None) -> Noise:
    """Estimate the noise of a document's first image, in the file's own values, for use on similar images."""
    if document.camera is not None:
        from plejax.pipeline.development import sensor_damage  # As in `_noise_keywords`.

        return cast(Noise, sensor_damage(document).noise)
    first = next(document.parts(document.image_axes + "C"))
    image, axis_keyword = array_and_axis(first.pixels, first.missing if first.may_be_missing else None)
    noise = plejax.estimate_noise(image, pattern=pattern, **axis_keyword)
    return noise if first.unit == 1 else in_units(noise, 1 / first.unit)
