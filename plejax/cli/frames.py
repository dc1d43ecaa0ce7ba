"""What a task may do with a file's frames: missing pixels, transparency and mosaics."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from plejax.cli.missing import masked
from plejax.cli.task import Options, Task
from plejax.io import Picture
from plejax.io.picture import Mask, Pixels, check_size, warn
from plejax.io.reshape import enlarged, in_colour
from plejax.spec.axes import repeated


def checked(task: Task, frames: Sequence[Picture], missing: Sequence[Mask], keep: bool) -> Task:
    """The task for this file. Whatever will happen to its pixels unasked is said now."""
    blank = [mask.all(axis=(0, 1)) for mask in missing]
    if all(planes.all() for planes in blank) and not keep:
        raise ValueError("nothing is known: every pixel of the image is missing (is the mask inverted?)")
    if not keep and (count := sum(planes.sum() for planes in blank)):
        warn(f"nothing is known in {count} plane(s), which stay missing")
    filled = sum(mask[..., ~planes].any(axis=2).sum() for mask, planes in zip(missing, blank, strict=True))
    task.announce_fill(filled, keep, "pixel")

    stated, given = frames[0].bayer, task.arguments.get("pattern")
    if task.name != "demosaic":
        if stated and task.name in ("zoom", "deblur"):
            warn("its header says that it is a mosaic, whose colours this mixes; demosaic it first")
        return task
    if any(frame.channels > 1 for frame in frames):
        raise ValueError("is already in colour; a Bayer mosaic has one channel")
    if not (given or stated):
        raise ValueError("does not say which colour each pixel has; give --pattern")
    if given and stated and given != stated:
        warn(f"--pattern {given} contradicts the header's BAYERPAT, which gives {stated}")
    elif not given and frames[0].fits and "BOTTOM" in str(frames[0].fits.header.get("ROWORDER")):
        warn("its rows are stored bottom-up, so BAYERPAT may be meant for the last; check the colours")
    return replace(task, arguments={"pattern": given or stated})


def blank_results(
    frames: Sequence[Picture], missing: Sequence[Mask], task: Task, options: Options
) -> list[Picture]:
    """The results in all but their pixel values, which is enough to tell if the output can hold them."""
    results = []
    for frame, mask in zip(frames, missing, strict=True):
        stays = options.keep_missing or mask.all(axis=(0, 1)).any()
        if stays and frame.nodata is None and task.marks.nodata is not None:
            frame = replace(frame, nodata=task.marks.value(frame.unit))
        results.append(
            replace(frame, invalid=frame.invalid if stays else None, history=options.history(task))
        )
    if task.factor > 1:
        pixels = sum(frame.pixels[..., 0].size for frame in frames) * task.factor**2
        check_size(pixels, options.max_megapixels, frames[0].channels, "the zoomed image")
        return enlarged(results, task.factor, task.align)
    if task.name == "demosaic":
        return list(map(in_colour, results))
    # Where transparency marked the holes, keeping it would hide what was filled in.
    return [replace(frame, alpha=None) if task.marks.alpha else frame for frame in results]


def still_missing(missing: Mask, task: Task, keep: bool) -> Mask:
    """In the result. A plane in which nothing is known stays so."""
    return repeated(missing if keep else missing & missing.all(axis=(0, 1)), (task.factor,) * 2)


def restore_frame(restore: Callable[[Any], Any], frame: Picture, missing: Mask, task: Task) -> list[Pixels]:
    """The result's pixels, and then its error bars if `restore` gives any; nothing, if nothing is known."""
    if (blank := missing.all(axis=(0, 1))).all():
        return []
    unknown = missing
    if task.name in ("zoom", "deblur") and frame.alpha is not None:
        # What a transparent pixel holds is arbitrary, and must not bleed into what is seen.
        hidden = missing | (frame.alpha == 0)[..., None]
        unknown = missing if (hidden.all(axis=(0, 1)) & ~blank).any() else hidden
    if blank.any():
        frame, unknown = replace(frame, pixels=np.where(blank, 0, frame.pixels)), unknown & ~blank
    if frame.bayer and task.name in ("inpaint", "denoise") and min(frame.pixels.shape[:2]) > 1:
        return _by_colour(restore, frame, unknown)
    return [np.atleast_3d(np.asarray(array)) for array in restore(masked(frame, unknown))]


def _by_colour(restore: Callable[[Any], Any], mosaic: Picture, missing: Mask) -> list[Pixels]:
    """A mosaic's four positions as the channels of a picture of half the size."""
    height, width, _ = mosaic.pixels.shape

    def split(plane: np.ndarray) -> np.ndarray:
        even = np.pad(plane[..., 0], ((0, height % 2), (0, width % 2)), "reflect")
        return even.reshape(len(even) // 2, 2, -1, 2).swapaxes(1, 2).reshape(len(even) // 2, -1, 4)

    def join(planes: np.ndarray) -> np.ndarray:
        rows = planes.reshape(len(planes), -1, 2, 2).swapaxes(1, 2)
        return rows.reshape(2 * len(planes), -1, 1)[:height, :width]

    arrays = restore(masked(Picture(split(mosaic.pixels)), split(missing)))
    return [join(np.asarray(array)) for array in arrays]
