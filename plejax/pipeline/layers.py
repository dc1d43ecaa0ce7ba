"""Steps around the solvers. Each hands a simpler call to the next, and mends the result that comes back.

A layer is a generator: it yields the jobs of the innermost one, and goes on when they have been run.
"""

import dataclasses
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Int, Real

from plejax.core import Mixture
from plejax.core.patches import patch_shape
from plejax.functional import mixtures
from plejax.functional.method import MOST_TOGETHER
from plejax.measure.channels import compare_channels, take
from plejax.measure.highlights import clipped_lights, separate, spill, spreads
from plejax.measure.sensor import colour_gains, find_clipped
from plejax.measure.units import Units, survey
from plejax.pipeline.arguments import Picture
from plejax.pipeline.devices import Job
from plejax.pipeline.problem import Call
from plejax.spec.axes import as_picture, repeated, samples
from plejax.spec.curve import Curve
from plejax.spec.kernels import kernel_radius
from plejax.spec.noise import Noise, select, white_noise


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


Work = Generator[list[Job], None, Restoration]
Inner = Callable[[Call], Work]

_PLAIN = Units(np.zeros(1), 1.0)
# With more of a channel unknown, the clipped pixels are needed as they are.
_MOST_CLIPPED = 0.5


def finish(work: Generator[list[Job], None, Any]) -> Any:
    """The result of work whose jobs have been run."""
    try:
        next(work)
    except StopIteration as end:
        return end.value
    raise AssertionError("work yields its jobs once")


def each(inner: Inner, calls: Iterable[Call]) -> Generator[list[Job], None, Iterator[Restoration]]:
    """Several calls as one piece of work."""
    works = [inner(call) for call in calls]
    yield [job for work in works for job in next(work)]
    return map(finish, works)


def distinct_channels(inner: Inner, call: Call) -> Work:
    """Solve the channels that need it. Copies, constants and channels without noise come out exact."""
    (values, missing, _), options, noise, factor, kernel, pattern = call[:6]
    count, channels, exact = values.shape[-1], compare_channels(values, missing), []
    if isinstance(noise, Noise) and noise.jpeg is None and kernel is None:
        exact = [channel for channel, curve in enumerate(noise.curves) if not curve.variances.any()]
    wanted = [c for c in channels.distinct if c not in exact or call.zooms or missing[..., c].any()]
    if not 0 < len(wanted) < count <= MOST_TOGETHER or (getattr(noise, "jpeg", None) and len(wanted) > 1):
        result = yield from inner(call)
    else:
        if options.mixture and values.ndim == 3:  # A refusal must count the caller's channels.
            patch_shape(options.mixture.means.shape[1], count)
        start = options.mixture and mixtures.recombined(options.mixture, np.eye(count)[wanted])
        result = yield from inner(
            call._replace(
                picture=Picture(take(values, wanted), take(missing, wanted)),
                options=options._replace(mixture=start),
                noise=select(noise, wanted) if isinstance(noise, Noise) else noise,
                pattern=None if pattern is None else take(pattern, wanted),
            )
        )
        spread = np.equal.outer(channels.originals, wanted)
        mixture = result.mixture and mixtures.recombined(result.mixture, spread.astype(float))
        result = dataclasses.replace(
            result, image=result.image.take(spread.argmax(axis=1), -1), mixture=mixture
        )
    for channel in exact:
        np.copyto(
            result.image[samples(factor)][..., channel], values[..., channel], where=~missing[..., channel]
        )
    for channel, value in channels.constants.items():
        result.image[..., channel] = value
    return result


def balanced_colours(inner: Inner, call: Call) -> Work:
    """Solve a raw frame as if its white had been balanced."""
    (values, missing, _), options, noise = call[:3]
    if call.pattern is None or values.shape[-1] != 3 or (gains := colour_gains(values, missing)) is None:
        return (yield from inner(call))
    if noise:
        noise = noise if isinstance(noise, Noise) else white_noise(*[Curve.constant(float(noise) ** 2)] * 3)
        noise = dataclasses.replace(noise, curves=tuple(map(Curve.converted, noise.curves, 0 * gains, gains)))
    start = options.mixture and mixtures.recombined(options.mixture, np.diag(gains))
    picture = Picture(values * gains.astype(np.result_type(values, np.float32)), missing)
    result = yield from inner(
        call._replace(picture=picture, options=options._replace(mixture=start), noise=noise)
    )
    mixture = result.mixture and mixtures.recombined(result.mixture, np.diag(1 / gains))
    sigma = call.noise if isinstance(call.noise, float) else result.sigma / float(np.sqrt(np.mean(gains**2)))
    image = like_input(result.image / gains.astype(result.image.dtype), call)
    return Restoration(image, mixture, result.labels, sigma)


def highlights_apart(inner: Inner, call: Call) -> Work:
    """Restore stars, beads and lamps as a layer of their own."""
    (source, missing, _), options, _, _, kernel = call[:5]
    factor, only_noise = call.factor[0], kernel is None and not call.zooms and not missing.any()
    if (source.ndim > 3 and not only_noise) or len(set(call.factor)) > 1:
        return (yield from inner(call))
    if (spread := spreads(source, missing)).any():
        _, values, hot = survey(source, missing, options.data_range)
        spread = spreads(values, missing)
    # A mosaic's colours tell more of each other than a highlight's own samples do.
    if not spread.any() or call.pattern is not None:
        return (yield from inner(call))
    rest, layer, floor = separate(as_picture(values), as_picture(missing), spread, factor, kernel, only_noise)
    result = yield from inner(call._replace(picture=Picture(rest.reshape(values.shape), missing)))
    image = result.image if only_noise else np.maximum(result.image, repeated(floor, call.factor))
    image = image + layer.reshape(image.shape)
    # A star that is sharpened to a point may no longer fit the dtype.
    if source.dtype.kind != "f" and image.max() > (top := float(np.iinfo(source.dtype).max)):
        for channel in np.flatnonzero(spread):
            spill(image[..., channel], top, repeated(source[..., channel] == top, call.factor))
    image = like_input(image, call)
    image[samples(call.factor)][hot] = source[hot]
    return dataclasses.replace(result, image=image)


def clipped_apart(inner: Inner, call: Call) -> Work:
    """Deblur without the clipped pixels, and then add the least light that would have clipped them."""
    (values, missing, _), kernel = call.picture, call.kernel
    if values.ndim > 3 or len(set(call.factor)) > 1:
        return (yield from inner(call))
    if kernel is None or not (clipped := find_clipped(values, missing)).any():
        return (yield from inner(call))
    from scipy import ndimage

    # Far inside a clipped area no blur brings in anything darker, and the pixels can stand for themselves.
    side = 2 * -(-kernel_radius(kernel) // call.factor[0]) + 1
    unknown = missing | (clipped & ~ndimage.minimum_filter(clipped, (side, side, 1)))
    if (unknown.mean(axis=(0, 1)) > _MOST_CLIPPED).any():
        return (yield from inner(call))
    result = yield from inner(call._replace(picture=Picture(values, unknown)))
    for where, light in list(clipped_lights(values, missing, clipped, result.image, kernel)):
        lit = (result.image[where] + light)[..., None]
        result.image[where] = _PLAIN.to_caller(lit, values.dtype)[..., 0]
    return result


def like_input(image: Real[np.ndarray, "*S C"], call: Call) -> Real[np.ndarray, "*S C"]:
    """In the input's dtype, and with its very values where they were to be kept."""
    (values, missing, _), noise = call.picture, call.noise
    counts = isinstance(noise, Noise) and not noise.median and noise.jpeg is None
    image = _PLAIN.to_caller(image, values.dtype, counts)
    if not noise and call.kernel is None:
        np.copyto(image[samples(call.factor)], values, where=~missing)
    return image
