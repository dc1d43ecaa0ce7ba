"""Checking the arguments of a diagnosis, for the public estimators and for documents."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool
from PIL.JpegImagePlugin import JpegImageFile

from plejax.measure.diagnosis import with_kinds, with_noise
from plejax.measure.noise.jpeg import JpegFile, read_quantisation, with_quantisation
from plejax.measure.noise.sensor import measure_sensor_noise
from plejax.pipeline.arguments import read_image, read_mosaic
from plejax.pipeline.sampling import LazyImage
from plejax.spec.axes import is_lazy
from plejax.spec.checks import ChannelAxis, callers_layout
from plejax.spec.damage import Damage
from plejax.spec.kernels import blur_fields
from plejax.spec.psf import read_psf
from plejax.threads import serial_blas


@serial_blas
def diagnosed(
    image: Any,
    missing: Any = None,
    *,
    psf: Any = None,
    pattern: str | None = None,
    zoom: bool = False,
    jpeg: JpegFile | None = None,
    channel_axis: ChannelAxis = "auto",
    kinds: Collection[str] = ("noise",),
    strength: float = 1.0,
    defects: Bool[np.ndarray, "*S C"] | None = None,
) -> Damage:
    """The image's damage, with its masks in the caller's layout. The arguments are those of `estimate_noise`.

    `kinds` are those to look for, and `strength` is that of `restore`. A mosaic has only its noise measured.
    A Dask array is sampled, so only its noise is reported. `defects` are those that are already known.
    """
    sampled = is_lazy(image) and jpeg is None and pattern is None
    if pattern is not None:
        picture = read_mosaic(image, missing, pattern)[0]
    elif sampled:
        values, gaps = LazyImage.read(image, missing, channel_axis).sample().compute()
        picture = read_image(values, gaps, -1)
    else:
        picture = read_image(image, missing, channel_axis)
    values, gaps, axis = picture
    jpeg = image if jpeg is None and pattern is None and isinstance(image, JpegImageFile) else jpeg
    tables = None if jpeg is None else read_quantisation(jpeg, values, gaps)
    kernel = None if psf is None else read_psf(psf)
    is_grid = kernel is not None and kernel.ndim == 4
    blur = blur_fields(kernel, values.ndim - 1) if is_grid else {"psf": kernel}
    stated = Damage(missing=gaps, factor=(1,) * (values.ndim - 1), defects=defects, **blur)
    if pattern is not None:
        noise = measure_sensor_noise(values, gaps)
        return Damage(noise=noise if tables is None else with_quantisation(noise, tables))
    if zoom or sampled:
        damage = with_noise(values, stated, tables, zoom)
    else:
        damage = with_kinds(values, stated, kinds, tables, strength)
    return replace(damage, missing=None, overlay=None) if sampled else in_callers_layout(damage, gaps, axis)


def in_callers_layout(damage: Damage, missing: Bool[np.ndarray, "*S C"], channel_axis: int | None) -> Damage:
    """The damage with this mask of `missing` values, and with its masks laid out as the caller's image is."""
    missing_values, defects = (
        callers_layout(np.array(mask), channel_axis) if mask is not None and mask.any() else None
        for mask in (missing, damage.defects)
    )
    return replace(damage, missing=missing_values, defects=defects)
