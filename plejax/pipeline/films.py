"""`denoise` and `inpaint` of a film with `motion=True`.

Each frame is made from a window of the frames around it, so the working memory does not grow with the film.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Real

from plejax.measure.frames.between import between
from plejax.measure.frames.frame import Frame
from plejax.measure.frames.mean import average
from plejax.measure.frames.registration import register
from plejax.pipeline import bursts, run
from plejax.pipeline.arguments import CheckedImage, find_missing, with_missing_kept
from plejax.pipeline.call import Call
from plejax.pipeline.layers import Restoration, after
from plejax.pipeline.pooling import MixturePool
from plejax.pipeline.progress import Report, reporter, step_reporter
from plejax.pipeline.sampling import LazyImage
from plejax.spec.checks import callers_layout
from plejax.spec.damage import Damage, is_noisy
from plejax.threads import in_threads, serial_blas

# For each preset, how many frames on either side of a frame are merged into it.
_REACH = {"fast": 2, "balanced": 4, "best": 7}
# A hole is followed into other frames if it holds a square of this side. Smaller ones are inpainted in place.
_MIN_HOLE = 3
# A Dask array's result has blocks of this many frames.
_BLOCK_FRAMES = 16
# So many frames are worked on at once, since aligning one keeps only a single core busy.
_FRAMES_AT_ONCE = 2


@serial_blas
def restore_film(call: Call) -> Any:
    """Run a call whose image is a film, with time as its first axis."""
    options, is_lazy = call.options, isinstance(call.values, LazyImage)
    if len(call.damage.factor) != 3:
        raise ValueError("motion=True needs a film, of shape (T, H, W) or (T, H, W, C)")
    if is_lazy:
        return _lazily(call)
    result = _restored(_with_noise(call, call.values, call.missing), range(len(call.values)))
    image, deviations = (
        None if array is None else callers_layout(array, call.channel_axis)
        for array in (result.image, result.uncertainty)
    )
    return replace(result, image=image, uncertainty=deviations) if options.full_output else image


def _frames(values: Real[np.ndarray, "T H W C"], missing: Bool[np.ndarray, "T H W C"]) -> list[Frame]:
    return bursts.as_frames(list(map(CheckedImage, values, missing)), None)


def _with_noise(
    call: Call, values: Real[np.ndarray, "T H W C"], missing: Bool[np.ndarray, "T H W C"]
) -> Call:
    """The call with any unknown noise measured in the middle one of these frames that is not lost.

    One model serves the whole film, so that no change of estimate makes it flicker.
    """
    if "noise" not in call.unknown:
        return call
    usable = [frame for frame in _frames(values, missing) if not frame.is_lost]
    return call._replace(unknown=frozenset()).changed(noise=bursts.noise_of(usable[len(usable) // 2], None))


def _restored(call: Call, wanted: range) -> Restoration:
    """These frames of a film in memory, with their channels last."""
    options, reach = call.options, _REACH[call.options.preset.name]
    values, missing = call.values, call.missing
    if missing.any():
        values, missing = _with_holes_followed(values, missing, reach, not is_noisy(call.damage))
    still = call.changed(values=values, missing=missing, motion=False, keep_missing=False, channel_axis=-1)
    if not is_noisy(call.damage):
        (result,) = run.restore([still.changed(full_output=True)])
        result = after("follow the motion", result, image=result.image[wanted.start : wanted.stop])
    else:
        with reporter(options.progress) as report:
            first_half = step_reporter(report, 0, 2)
            (volume,) = run.restore(
                [still.changed(full_output=False, uncertainty=False, progress=first_half)]
            )
            results = _merged(still, volume, wanted, reach)
            result = _collected(
                results, volume[wanted.start : wanted.stop], call, step_reporter(report, 1, 2)
            )
    if not options.keep_missing:
        return result
    original = CheckedImage(call.values[wanted.start : wanted.stop], call.missing[wanted.start : wanted.stop])
    if result.uncertainty is not None:
        result.uncertainty[original.missing] = np.nan
    return replace(result, image=with_missing_kept(result.image, original, False))


def _merged(
    call: Call, volume: Real[np.ndarray, "T H W C"], wanted: range, reach: int
) -> Iterator[Restoration]:
    """Each wanted frame merged with those around it. `volume` is the film denoised without its motion."""
    frames = _frames(call.values, call.missing)
    options = replace(call.options, progress=False, spacing=None, mixture=None)

    def merged(time: int) -> Restoration:
        first = max(time - reach, 0)
        window = frames[first : time + reach + 1]
        return bursts.merged(window, time - first, bursts.Geometry(), call.damage, options, volume[time])

    return in_threads(merged, wanted, _FRAMES_AT_ONCE)


def _collected(
    results: Iterator[Restoration], image: Real[np.ndarray, "T H W C"], call: Call, report: Report
) -> Restoration:
    """The frames' results, written into `image`, as that of one film. Only what is asked for is kept."""
    options, pool = call.options, MixturePool()
    labels = np.empty(image.shape[:-1] if options.full_output else 0, np.int32)
    deviations = np.empty(image.shape, np.float32) if options.uncertainty else None
    for time, result in enumerate(results):
        image[time] = result.image
        if options.full_output:
            labels[time] = result.labels
        if options.full_output and result.mixture:
            pool.add(result.mixture)
        if deviations is not None:
            deviations[time] = result.uncertainty
        report(time + 1, len(image))
    damage = replace(call.damage, missing=None)
    return Restoration(image, pool.mixture(), labels, result.sigma, deviations, damage, result.steps)


def _with_holes_followed(
    values: Real[np.ndarray, "T H W C"], missing: Bool[np.ndarray, "T H W C"], reach: int, by_volume: bool
) -> tuple[Real[np.ndarray, "T H W C"], Bool[np.ndarray, "T H W C"]]:
    """The film with its wide holes and its lost frames filled from other frames, and what is left missing.

    With `by_volume`, that includes the parts of lost frames that a volume fills better.
    """
    from scipy import ndimage

    frames, filled, left = _frames(values, missing), values.copy(), missing.copy()
    usable = [time for time, frame in enumerate(frames) if not frame.is_lost]
    units, noise = frames[0].units, None

    def picture_at(time: int) -> np.ndarray:
        return Frame(filled[time], left[time] if left[time].any() else None, units).picture()

    for time in usable:
        if not (holes := ndimage.grey_opening(missing[time], (_MIN_HOLE, _MIN_HOLE, 1))).any():
            continue
        noise = bursts.noise_of(frames[time], None) if noise is None else noise
        near = [other for other in usable if abs(other - time) <= reach]
        burst = register([frames[other] for other in near], near.index(time), noise, True, lambda *_: None)
        mean, variances = average(burst)
        holes &= np.isfinite(variances)
        np.copyto(filled[time], units.to_caller(mean, values.dtype), where=holes)
        left[time] &= ~holes
    for time in sorted({*range(len(frames))} - {*usable}):
        place = int(np.searchsorted(usable, time))
        earlier, later = usable[max(place - 1, 0)], usable[min(place, len(usable) - 1)]
        picture, left[time] = picture_at(earlier), False
        if earlier != later:
            picture, for_volume = between(picture, picture_at(later), (time - earlier) / (later - earlier))
            if by_volume:
                left[time] = missing[time] & for_volume[..., None]
        np.copyto(filled[time], units.to_caller(picture, values.dtype), where=missing[time])
    return filled, left


def _lazily(call: Call) -> Any:
    """The result for a Dask array, as one. Each block reads only the frames that it needs."""
    import dask
    import dask.array as da

    if call.options.full_output or call.options.progress:
        raise ValueError("full_output and progress do not work on a Dask array; compute it first")
    (film, read_values, read_gaps, axis), reach = call.values, _REACH[call.options.preset.name]

    def window(first: int, end: int) -> tuple[Any, Any]:
        box = (slice(max(first, 0), min(end, len(film))), *(slice(0, side) for side in film.shape[1:3]))
        return read_values(box), read_gaps(box)

    def checked(values: np.ndarray, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.asarray(values), np.broadcast_to(find_missing(values, mask), values.shape)

    bare = call.changed(values=None)

    @dask.delayed
    def noise_in(values: np.ndarray, mask: np.ndarray) -> list[Damage]:
        return [_with_noise(bare, *checked(values, mask)).damage]

    @dask.delayed
    def block(values: np.ndarray, mask: np.ndarray, damage: list[Damage], first: int, count: int) -> Any:
        values, missing = checked(values, mask)
        with serial_blas:
            own = bare._replace(damage=damage[0], unknown=frozenset()).changed(values=values, missing=missing)
            return _restored(own, range(first, first + count)).image

    damage, blocks = noise_in(*window(len(film) // 2 - reach, len(film) // 2 + reach + 1)), []
    for first in range(0, len(film), _BLOCK_FRAMES):
        count = min(_BLOCK_FRAMES, len(film) - first)
        result = block(*window(first - reach, first + count + reach), damage, min(first, reach), count)
        blocks.append(da.from_delayed(result, (count, *film.shape[1:]), film.dtype))
    return callers_layout(da.concatenate(blocks), axis)
