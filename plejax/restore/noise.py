"""Estimating an image's noise, and settling which noise a task removes."""

import dataclasses

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from PIL.JpegImagePlugin import JpegImageFile

from plejax.measure.blocks import Source
from plejax.measure.curve import Curve
from plejax.measure.estimate import fit_noise
from plejax.measure.jpeg import JpegFile, read_quantisation
from plejax.measure.model import Noise, fitted_to, scaled, select
from plejax.restore import presets
from plejax.restore.arguments import ChannelAxis, Picture, read_kernel, read_picture
from plejax.restore.channels import MOST_TOGETHER, compare_channels
from plejax.restore.options import Options
from plejax.restore.patterns import read_mosaic
from plejax.restore.problem import Degradation
from plejax.restore.sampling import LazyPicture, is_lazy
from plejax.restore.units import own_units, survey


def estimate_noise(
    image: ArrayLike | JpegImageFile,
    missing: ArrayLike | None = None,
    *,
    psf: ArrayLike | None = None,
    pattern: str | None = None,
    jpeg: JpegFile | None = None,
    channel_axis: ChannelAxis = "auto",
) -> Noise:
    """Measure an image's noise, to print it, or to pass it as `noise=` for this image and others like it.

    Args:
        image, missing, channel_axis: As for `inpaint`. Of a Dask array, a few windows are computed.
        psf: The blur that `deblur` is to undo. What it cannot explain, its own error too, counts as noise.
        pattern: For a Bayer mosaic, as for `demosaic`.
        jpeg: The file that the image was decoded from, by name or open. Its quantisation tables become part
            of the model. The image may have been turned, mirrored or scaled in value, but not cropped. A
            JPEG opened by Pillow, passed as `image`, is its own file.

    >>> rng = np.random.default_rng(0)
    >>> round(estimate_noise(rng.normal(100, 5, (128, 128))).sigma(100).item())
    5
    """
    if pattern is not None:
        picture = read_mosaic(image, missing, pattern)[0]
    elif is_lazy(image) and jpeg is None:
        values, gaps = LazyPicture.read(image, missing, channel_axis).sample().compute()
        picture = read_picture(values, gaps, 2)
    else:
        picture = read_picture(image, missing, channel_axis)
    if jpeg is None and pattern is None and isinstance(image, JpegImageFile):
        jpeg = image
    tables = None if jpeg is None else read_quantisation(jpeg, picture.values, picture.missing)
    noise = measure_noise(picture, None if psf is None else read_kernel(psf))
    return dataclasses.replace(noise, jpeg=tables)


def settle_noise(picture: Picture, degradation: Degradation, options: Options) -> float | Noise:
    """The noise to remove: a sigma if it was given as one, if the preset knows no other, or if it is 0."""
    noise, printed = degradation.noise, options.preset.name == "paper"
    if isinstance(noise, str):
        if printed or not options.strength:
            return options.strength and options.strength * white_sigma(picture)
        noise = measure_noise(picture, degradation.kernel if degradation.factor == 1 else None)
    if not isinstance(noise, Noise):
        return options.strength * noise
    noise = fitted_to(noise, picture.values.shape[2])
    if printed:
        if noise.jpeg or len(noise.power) > 1 or np.ptp(np.concatenate([c.variances for c in noise.curves])):
            raise ValueError(
                "the paper preset knows only white noise of one sigma; give that, or use another preset"
            )
        return options.strength * float(noise.sigma()[0])
    return scaled(noise, options.strength) if noise and options.strength else 0.0


def white_sigma(picture: Picture) -> float:
    """The level of the noise, if it is taken to be white and even."""
    noise = measure_noise(picture, white=True)
    variances = [np.median(curve.variances) for curve in noise.curves if curve.variances.any()]
    return float(np.sqrt(np.mean(variances))) if variances else 0.0


def measure_noise(
    picture: Picture, kernel: Float[np.ndarray, "h w"] | None = None, white: bool = False
) -> Noise:
    """In the picture's own units. Each channel is judged on its own scale, and without its hot pixels."""
    values, missing = survey(picture.values, picture.missing, None).values, picture.missing
    source, found = Source(values, missing, *own_units(values, missing)), compare_channels(values, missing)
    count, varied = values.shape[2], found.distinct
    groups = [varied] if 0 < len(varied) <= MOST_TOGETHER else [[channel] for channel in varied]
    parts = [(channels, fit_noise(source.select(channels), kernel, white)) for channels in groups]

    # Rounding comes back with an integer result, so removing it only matters before a blur is undone.
    rounding = presets.ROUNDING_SIGMA * (values.dtype.kind != "f" and kernel is None and not white)
    curves = [Curve.constant(0)] * count
    power = np.ones((*[max((len(part.power) for _, part in parts), default=1)] * 2, count))
    coherence = np.tile(np.eye(count), (*[len(parts[0][1].coherence) if len(parts) == 1 else 1] * 2, 1, 1))
    for channels, part in parts:
        for channel, curve in zip(channels, part.curves, strict=True):
            least = max(presets.NEGLIGIBLE_SIGMA, rounding / source.step[channel])
            if curve.variances.max() >= least**2:
                curves[channel] = curve.converted(source.offset[channel], source.step[channel])
        power[..., channels] = part.power
        if len(channels) > 1:
            coherence[:, :, np.array(channels)[:, None], channels] = part.coherence
    median = bool(parts) and all(part.median for _, part in parts)
    return select(Noise(tuple(curves), power, coherence, median), found.originals)
