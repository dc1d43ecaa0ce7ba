"""`plejax.merge`: checking its arguments, and giving its result the reference's layout and metadata."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

import plejax
from plejax.core import Mixture
from plejax.functional.plan import MAX_JOINT_CHANNELS
from plejax.io.document import Document
from plejax.pipeline import development
from plejax.pipeline.arguments import CheckedImage, read_image
from plejax.pipeline.layers import Restoration
from plejax.pipeline.options import read_noise, read_options
from plejax.pipeline.progress import Progress
from plejax.spec.checks import ChannelAxis, callers_layout, choice, integer, number, warn
from plejax.spec.damage import Damage
from plejax.spec.mosaic import read_pattern
from plejax.spec.noise import Noise
from plejax.spec.preset import Preset
from plejax.threads import serial_blas


@serial_blas
def merge(
    frames: Iterable[ArrayLike | Document],
    factor: int = 1,
    *,
    reference: int | None = None,
    blur: float | None = None,
    align: str = "corner",
    pattern: str | None = None,
    sigma: ArrayLike | None = None,
    noise: Noise | Literal["auto"] | None = None,
    strength: float = 1.0,
    preset: str | Preset = "balanced",
    data_range: float | None = None,
    channel_axis: ChannelAxis = "auto",
    directions: int | None = None,
    mixture: Mixture | None = None,
    progress: Progress = False,
    full_output: bool = False,
    uncertainty: bool = False,
    keep_missing: bool = False,
) -> Any:
    """Make one picture from several frames of a scene, with less noise or more detail than any of them.

    The frames are aligned, and whatever does not agree with the reference is left out. It needs OpenCV.

    Args:
        frames: Pictures of one shape, as arrays or documents, or an array with the frames on its first axis.
        factor: The result is so many times as wide and as high as a frame.
        reference: The index of the frame whose geometry, exposure and metadata the result has. By default it
            is the sharpest.
        blur: The width (standard deviation), in output pixels, of the optics' Gaussian blur, which is undone.
            By default it is estimated if `factor` is above 1, and is otherwise 0.
        align: As for `zoom`: "corner" puts the reference's pixels on `out[::factor, ::factor]`, and "center"
            at the middles of those blocks.
        pattern: For mosaics, as for `demosaic`. The result is then RGB. Raw files state their own, and are
            developed with the first one's white balance.
        sigma, noise: The noise of the reference. With neither, it is estimated.
        channel_axis: That of each frame.
        keep_missing: What no frame has measured is masked, and not filled.

    The other keywords and the result are as for `inpaint`. `Restoration.frames` says which frames were used.

    Examples:
        >>> import numpy as np
        >>> from scipy.ndimage import gaussian_filter
        >>> import plejax
        >>> rng = np.random.default_rng(0)
        >>> scene = gaussian_filter(rng.normal(100, 200, (70, 70)), 2)
        >>> frames = [rng.normal(scene[shift:, shift:][:64, :64], 10) for shift in range(6)]
        >>> bool(np.std(plejax.merge(frames, reference=0, preset="fast") - scene[:64, :64]) < 4)
        True
    """
    options = read_options(locals())
    given: list[Any] = [frames] if isinstance(frames, Document) else list(frames)
    # Importing it raises an error that names the extra, if OpenCV is absent.
    from plejax.pipeline import bursts

    if not options.rules.layers:
        raise ValueError("the paper's algorithm takes one frame; choose another preset")
    if isinstance(frames, np.ndarray) and frames.ndim == 3 and frames.shape[-1] <= MAX_JOINT_CHANNELS:
        raise ValueError(f"an array of {frames.shape} is one picture; pass a sequence of frames")
    if not given:
        raise ValueError("there are no frames to merge")
    if camera := development.shared_camera(given):
        pattern = camera.checked_pattern(pattern)
    elif isinstance(first := given[0], Document):
        pattern = first.bayer if pattern is None else pattern
        sigma = sigma if sigma is None or first.unit == 1 else np.multiply(sigma, first.unit)
    if reference is not None:
        if not -len(given) <= integer("reference", reference, -len(given)) < len(given):
            raise ValueError(f"reference is {reference}, but there are {len(given)} frames, counted from 0")
        reference %= len(given)
    geometry = bursts.Geometry(
        integer("factor", factor, 1),
        None if blur is None else number("blur", blur),
        choice("align", align, ("corner", "center")) == "center",
    )
    stated, cell = read_noise(sigma, noise, True), None if pattern is None else read_pattern(pattern)
    arrays = (development.balanced_frame(frame, camera) if camera else frame for frame in given)
    pictures = _read_pictures(arrays, channel_axis)
    if camera and stated:
        stated = Damage(noise=development.balanced_noise(stated, camera))
    if cell is not None and pictures[0].values.shape[-1] > 1:
        raise ValueError("the frames are already in colour; a mosaic has one channel")

    checked = bursts.as_frames(pictures, cell)
    result = bursts.merged(checked, reference, geometry, stated, options)
    result = development.finished(result, camera) if camera else result
    if len(result.frames) == 1 < len(given):
        warn("no other frame could be used, so the result is made from the reference alone")
    axis = pictures[0].channel_axis if cell is None else -1
    result = replace(
        result,
        image=callers_layout(result.image, axis),
        uncertainty=None if result.uncertainty is None else callers_layout(result.uncertainty, axis),
    )
    if isinstance(source := given[result.frames[0]], Document):
        result = _as_documents(result, source, align, options.preset)
    return result if full_output else result.image


def _read_pictures(frames: Iterable[Any], channel_axis: ChannelAxis) -> list[CheckedImage]:
    """Check each frame, and that all have one shape."""
    pictures: list[CheckedImage] = []
    for index, frame in enumerate(frames):
        if isinstance(frame, Document) and not frame.is_volume:
            frame, channel_axis = frame.image, -1 if frame.channels > 1 else "auto"
        if isinstance(frame, Document) or np.ndim(frame) not in (2, 3):
            raise ValueError(f"frame {index} is not a picture; pass a sequence of (H, W) or (H, W, C) frames")
        pictures.append(picture := read_image(frame, None, channel_axis, allow_empty_channels=True))
        if picture.values.ndim > 3:
            raise ValueError(f"frame {index} is a volume; only pictures can be merged")
        if picture.values.shape != pictures[0].values.shape:
            shapes = [callers_layout(one.values, one.channel_axis).shape for one in (picture, pictures[0])]
            raise ValueError(f"frame {index} has the shape {shapes[0]}, but the first has {shapes[1]}")
    return pictures


def _as_documents(result: Restoration, reference: Document, align: str, preset: Preset) -> Restoration:
    """The result with its image and its error bars as documents, which have the reference's metadata."""
    history = f"plejax {plejax.__version__} merge of {len(result.frames)} frames, preset {preset.name}"
    document = replace(reference.with_image(result.image, align=align), history=history)
    if result.uncertainty is None:
        return replace(result, image=document)
    deviations = np.reshape(result.uncertainty, document.pixels.shape)
    return replace(result, image=document, uncertainty=document.for_error_bars().marked(deviations, None))
