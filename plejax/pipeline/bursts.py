"""Turning several frames into one `Call`.

The frames are registered to a reference. At their own size their mean then says all that they do, and it is
denoised. For a finer grid, a blur or a mosaic, each tile's solver fits every sample at its own place.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Real

from plejax.core.patterns import repeat_pattern
from plejax.functional.observation import whole
from plejax.functional.options import Options
from plejax.measure.frames import images
from plejax.measure.frames.frame import Frame
from plejax.measure.frames.images import Picture
from plejax.measure.frames.mean import average
from plejax.measure.frames.optics import measure_optics
from plejax.measure.frames.reference import sharpest
from plejax.measure.frames.registration import Burst, register
from plejax.measure.frames.samples import Samples
from plejax.measure.noise.channels import measure_for_zoom, measure_noise, typical_sigma
from plejax.measure.noise.sensor import measure_sensor_noise
from plejax.measure.units import Units, survey
from plejax.pipeline import run
from plejax.pipeline.arguments import CheckedImage
from plejax.pipeline.blending import with_unaveraged
from plejax.pipeline.call import Call
from plejax.pipeline.layers import Restoration, after, in_dtype
from plejax.pipeline.progress import reporter, step_reporter
from plejax.spec.axes import repeated, zoomed
from plejax.spec.damage import Damage, noise_model
from plejax.spec.kernels import gaussian_kernel
from plejax.spec.levelmap import LevelMap
from plejax.spec.noise import Noise, for_image, scaled

# The level of the mean's noise follows the number of frames under a blur of this width.
_LEVEL_WIDTH = 4.0
# Interpolating the frames leaves about this share of their noise's standard deviation.
_INTERPOLATED_NOISE = 0.95
# A sample has noise of at least this sigma, on a scale of 0 to 255, which is that of rounding to 8 bits.
_MIN_SIGMA = 0.3


class Geometry(NamedTuple):
    """How a frame samples the result."""

    factor: int = 1
    blur: float | None = None
    """The width of a Gaussian blur in the result's pixels, if it is stated."""
    centred: bool = False


def as_frames(pictures: Sequence[CheckedImage], cell: Bool[np.ndarray, "h w 3"] | None) -> list[Frame]:
    """The pictures as frames on one scale. With `cell`, they are mosaics of that pattern."""
    unscaled = Units(np.zeros(1), 1.0)
    frames = [
        Frame(values, missing if missing.any() else None, unscaled, cell) for values, missing, _ in pictures
    ]
    if (measured := next((frame for frame in frames if not frame.is_lost), None)) is None:
        raise ValueError("nothing is known: every pixel of the frames is missing")
    offset, step = survey(*_as_image(measured), None).units
    return [frame._replace(units=Units(offset, step or 1.0)) for frame in frames]


def _as_image(frame: Frame) -> tuple[Real[np.ndarray, "H W C"], Bool[np.ndarray, "H W C"]]:
    """A frame's values and mask as the estimators take them, with a mosaic as RGB that is partly missing."""
    values, missing, _, cell = frame
    gaps = np.broadcast_to(False, values.shape) if missing is None else missing
    gaps = gaps if cell is None else gaps | ~repeat_pattern(cell, whole(values.shape))
    return np.broadcast_to(values, gaps.shape), gaps


def noise_of(frame: Frame, stated: Damage | None, averaged: bool = True) -> Noise:
    """The frame's noise in its own units: the `stated` one, or else an estimate."""
    values, missing = _as_image(frame)
    if stated is None and frame.pattern is not None:
        return measure_sensor_noise(values, missing)
    if stated is None:
        return (measure_noise if averaged else measure_for_zoom)(values, missing)
    # The frames' blocks do not line up, so their compression counts only as a difference between them.
    return replace(for_image(noise_model(stated), values.shape), jpeg=None)


def merged(
    frames: Sequence[Frame],
    index: int | None,
    geometry: Geometry,
    stated: Damage | None,
    options: Options,
    in_volume: Real[np.ndarray, "H W C"] | None = None,
) -> Restoration:
    """Merge the frames into the one at `index`, or the sharpest. The result has its channels last.

    `in_volume` is that frame denoised in a volume of them, if they are of a film.
    """
    usable = [number for number, frame in enumerate(frames) if not frame.is_lost]
    if index is not None and index not in usable:
        raise ValueError("nothing is known in the reference; choose another frame")
    frames = [frames[number] for number in usable]
    reference = frames[index := sharpest(frames) if index is None else usable.index(index)]
    averaged = geometry.factor == 1 and not geometry.blur and reference.pattern is None
    noise = noise_of(reference, stated, averaged)
    with reporter(options.progress) as report:
        burst = register(frames, index, noise, averaged, step_reporter(report, 0, 2), in_volume is None)
        options = replace(options, progress=step_reporter(report, 1, 2), full_output=True)
        mean, variances = average(burst)
        if averaged:
            call = _of_mean(burst, mean, variances, noise, options)
        else:
            call = _of_samples(burst, mean, variances, geometry, 1.0 if stated else burst.excess, options)
        del mean
        (result,) = run.restore([call])
    if averaged and noise and options.strength and reference.missing is None:
        result = with_unaveraged(result, burst, variances, noise, options, in_volume)
    image = in_dtype(np.asarray(result.image), reference.values.dtype, call.damage)
    if options.keep_missing and call.missing.any():
        image = np.ma.masked_array(image, call.missing)
    if not (averaged or stated):
        least = Noise.from_gain(0, burst.levels.min() * reference.units.step)
        noise = scaled(noise or for_image(least, image.shape), burst.excess**0.5)
    values, missing = _as_image(reference)
    kernel = None if call.damage.psf is None or call.damage.psf.size == 1 else call.damage.psf
    return after(
        "align the frames",
        result,
        image=image,
        sigma=typical_sigma(noise, values, missing),
        damage=Damage(psf=kernel, factor=(geometry.factor,) * 2, noise=noise),
        frames=tuple(usable[number] for number in burst.frames),
    )


def _of_mean(burst: Burst, mean: Picture, variances: Picture, noise: Noise, options: Options) -> Call:
    """The call that denoises the frames' mean, whose noise is lowest where most of them agree."""
    gaps = np.broadcast_to(np.isinf(variances), mean.shape)
    gains = np.sqrt(images.smoothed(images.gray(np.where(np.isinf(variances), 1, variances)), _LEVEL_WIDTH))
    if noise.level_map is not None:
        gains = gains * noise.level_map.at(whole(mean.shape))
    typical = float(np.sqrt(np.mean(gains**2)))
    left = scaled(noise, typical * (_INTERPOLATED_NOISE if len(burst.frames) > 1 else 1))
    left = replace(left, level_map=LevelMap(gains / typical, gains.shape))
    return Call(burst.reference.in_units(mean), Damage(missing=gaps, noise=left), options)


def _of_samples(
    burst: Burst, mean: Picture, variances: Picture, geometry: Geometry, excess: float, options: Options
) -> Call:
    """The call that fits all the samples, starting from their mean. `excess` scales the noise's variance."""
    factor = geometry.factor
    noise = np.float32(options.strength**2 * excess) * burst.levels**2
    noise = noise if burst.reference.pattern is not None else images.gray(noise)[..., None]
    sigmas = np.sqrt(noise + _MIN_SIGMA**2)
    samples = Samples(burst, factor, (factor - 1) / 2 * geometry.centred, sigmas)
    start = images.sampled(
        mean, (images.own_places(zoomed(mean.shape, (factor, factor))) - samples.shift) / factor
    )

    width = measure_optics(samples, start) if geometry.blur is None and factor > 1 else geometry.blur
    # The samples carry their own weights. This sigma serves only the error bars.
    sigma = factor * float(np.sqrt(np.mean(sigmas**2) / len(burst.frames))) * burst.reference.units.step
    gaps = np.broadcast_to(repeated(np.isinf(variances), (factor, factor)), start.shape)
    damage = Damage(missing=gaps, psf=gaussian_kernel(width) if width else np.ones((1, 1)), sigma=sigma)
    return Call(burst.reference.in_units(start), damage, replace(options, strength=1.0), samples=samples)
