"""Layers: steps before and after the solvers, each of which removes one complication from a call.

A layer takes the next layer, `inner`, and a call. It passes a simpler call to `inner`, and converts the
result that comes back. Layers are generators, so that the tiles of several calls can be run together: a layer
yields the list of jobs exactly once, is resumed when they have been run, and then returns its `Restoration`.
"""

import dataclasses
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Int, Real

from plejax.core import Mixture
from plejax.core.patches import patch_shape
from plejax.functional import mixtures
from plejax.functional.plan import MAX_JOINT_CHANNELS
from plejax.measure.channels import compare_channels, take
from plejax.measure.highlights import clipped_lights, separate, spill, spreads
from plejax.measure.sensor import find_clipped
from plejax.measure.units import Units, survey
from plejax.pipeline.call import Call
from plejax.pipeline.devices import Job, run_jobs
from plejax.spec.axes import as_picture, repeated, samples
from plejax.spec.damage import Damage, is_subsampled, keeps_samples
from plejax.spec.kernels import kernel_radius
from plejax.spec.noise import select


@dataclasses.dataclass(frozen=True)
class Restoration:
    """What a task returns with `full_output=True`."""

    image: Any
    """The restored array; or a document, if one was given."""
    mixture: Mixture | None
    """The learned Gaussians in the image's units, pooled over tiles; None if there was nothing to learn."""
    labels: Int[np.ndarray, "*S"]
    """The Gaussian selected for the patch centred nearest each pixel; -1 where none was needed."""
    sigma: float
    """The noise level, given or estimated, in the image's units: its root mean square, where it varies."""
    uncertainty: Any = None
    """If asked for, the standard deviation of each value's error, in the image's shape and units."""
    damage: Damage = dataclasses.field(default_factory=Damage)
    """What was undone: the terms that were stated, and those that were estimated."""
    steps: tuple[str, ...] = ()
    """What ran, in words that are meant for people and may change."""
    frames: tuple[int, ...] = ()
    """After `merge`, the indices of the frames that were used, with the reference first."""


def after(step: str, result: Restoration, **changes: Any) -> Restoration:
    """The inner layers' result with `changes` applied, and with `step` put first in its list of steps."""
    return dataclasses.replace(result, steps=(step, *result.steps), **changes)


# A running layer, which yields its jobs once and then returns its result.
Work = Generator[list[Job], None, Restoration]
Inner = Callable[[Call], Work]

# Units that change no value, for using `Units.to_caller` only to round and convert to a dtype.
_IDENTITY_UNITS = Units(np.zeros(1), 1.0)
# Clipped pixels are kept as data if leaving them out would make more than this share of a channel unknown.
_MAX_UNKNOWN_SHARE = 0.5


def finish(work: Generator[list[Job], None, Any]) -> Any:
    """Resume a layer whose jobs have been run, and return its result."""
    try:
        next(work)
    except StopIteration as end:
        return end.value
    raise AssertionError("work yields its jobs once")


def run_now(inner: Inner, call: Call) -> Restoration:
    """Run `inner` to its end, for a layer that needs this result before it can pose its own call."""
    for _ in run_jobs(next(work := inner(call))):
        pass
    return finish(work)


def each(inner: Inner, calls: Iterable[Call]) -> Generator[list[Job], None, Iterator[Restoration]]:
    """Run `inner` on several calls, yield all their jobs as one list, and return their results."""
    works = [inner(call) for call in calls]
    yield [job for work in works for job in next(work)]
    return map(finish, works)


def distinct_channels(inner: Inner, call: Call) -> Work:
    """Restore only the channels that need it.

    Copies are taken from their originals, constant channels keep their value, and channels without noise or
    blur keep their known pixels exactly.
    """
    values, missing, damage, initial = call.values, call.missing, call.damage, call.options.mixture
    count, channels, noiseless = values.shape[-1], compare_channels(values, missing), []
    noise, compressed = damage.noise, damage.noise is not None and damage.noise.jpeg is not None
    if noise is not None and not compressed and damage.psf is None:
        noiseless = [channel for channel, curve in enumerate(noise.curves) if not curve.variances.any()]
    wanted = [
        c for c in channels.distinct if c not in noiseless or is_subsampled(damage) or missing[..., c].any()
    ]
    if not 0 < len(wanted) < count <= MAX_JOINT_CHANNELS or (compressed and len(wanted) > 1):
        result = yield from inner(call)
    else:
        # The mixture is checked here, so that an error names the caller's number of channels.
        if initial and values.ndim == 3:
            patch_shape(initial.means.shape[1], count)
        result = yield from inner(
            call.changed(
                values=take(values, wanted),
                missing=take(missing, wanted),
                mixture=initial and mixtures.recombined(initial, np.eye(count)[wanted]),
                noise=None if noise is None else select(noise, wanted),
                pattern=None if damage.pattern is None else take(damage.pattern, wanted),
            )
        )
        expansion = np.equal.outer(channels.originals, wanted)
        mixture = result.mixture and mixtures.recombined(result.mixture, expansion.astype(float))
        image = result.image.take(expansion.argmax(axis=1), -1)
        result = after("leave out copied and constant channels", result, image=image, mixture=mixture)
    for channel in noiseless:
        kept = result.image[samples(damage.factor)][..., channel]
        np.copyto(kept, values[..., channel], where=~missing[..., channel])
    for channel, value in channels.constants.items():
        result.image[..., channel] = value
    return result


def highlights_apart(inner: Inner, call: Call) -> Work:
    """Restore very bright, compact objects apart from the rest of the image (see `measure.highlights`)."""
    source, missing, kernel, factor = call.values, call.missing, call.damage.psf, call.damage.factor
    only_noise = kernel is None and not is_subsampled(call.damage) and not missing.any()
    if (source.ndim > 3 and not only_noise) or len(set(factor)) > 1 or call.damage.psf_grid is not None:
        return (yield from inner(call))
    if (spread := spreads(source, missing)).any():
        # Hot pixels look like highlights, so the test is repeated without them.
        _, values, hot = survey(source, missing, call.options.data_range)
        spread = spreads(values, missing)
    # A mosaic is not split: its other colours predict a highlight better than one colour's own samples do.
    if not spread.any() or call.damage.pattern is not None:
        return (yield from inner(call))
    rest, layer, floor = separate(
        as_picture(values), as_picture(missing), spread, factor[0], kernel, only_noise
    )
    result = yield from inner(call._replace(values=rest.reshape(values.shape)))
    image = result.image if only_noise else np.maximum(result.image, repeated(floor, factor))
    image = image + layer.reshape(image.shape)
    # A star that is sharpened to a point may no longer fit the dtype.
    if source.dtype.kind != "f" and image.max() > (ceiling := float(np.iinfo(source.dtype).max)):
        for channel in np.flatnonzero(spread):
            spill(image[..., channel], ceiling, repeated(source[..., channel] == ceiling, factor))
    image = like_input(image, call)
    image[samples(factor)][hot] = source[hot]
    return after("restore highlights apart", result, image=image)


def clipped_apart(inner: Inner, call: Call) -> Work:
    """Deblur with the clipped pixels as missing, and then add the light that is needed to clip them."""
    values, missing, kernel, factor = call.values, call.missing, call.damage.psf, call.damage.factor
    if values.ndim > 3 or len(set(factor)) > 1:
        return (yield from inner(call))
    if kernel is None or not (clipped := find_clipped(values, missing)).any():
        return (yield from inner(call))
    from scipy import ndimage

    # Clipped pixels that are more than a kernel's radius inside a clipped area stay known, because the blur
    # mixes nothing darker into them.
    side = 2 * -(-kernel_radius(kernel) // factor[0]) + 1
    unknown = missing | (clipped & ~ndimage.minimum_filter(clipped, (side, side, 1)))
    if (unknown.mean(axis=(0, 1)) > _MAX_UNKNOWN_SHARE).any():
        return (yield from inner(call))
    result = yield from inner(call.changed(missing=unknown))
    for where, light in list(clipped_lights(values, missing, clipped, result.image, kernel)):
        lit = (result.image[where] + light)[..., None]
        result.image[where] = _IDENTITY_UNITS.to_caller(lit, values.dtype)[..., 0]
    return after("leave out clipped pixels", result)


def holds_counts(damage: Damage) -> bool:
    """Whether the values may be photon counts, whose mean has to survive rounding."""
    return damage.noise is not None and not damage.noise.median and damage.noise.jpeg is None


def in_dtype(image: Real[np.ndarray, "*S C"], dtype: np.dtype, damage: Damage) -> Real[np.ndarray, "*S C"]:
    """Round a result to this dtype, keeping its mean if it may hold photon counts."""
    return _IDENTITY_UNITS.to_caller(image, dtype, holds_counts(damage))


def like_input(image: Real[np.ndarray, "*S C"], call: Call) -> Real[np.ndarray, "*S C"]:
    """Convert a result to the input's dtype. Without noise or blur, the known values are copied exactly."""
    image = in_dtype(image, call.values.dtype, call.damage)
    if keeps_samples(call.damage):
        np.copyto(image[samples(call.damage.factor)], call.values, where=~call.missing)
    return image
