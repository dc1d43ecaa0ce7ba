"""Checking the arguments of a diagnosis, for the public estimators and for documents."""

from dataclasses import replace
from typing import Any

import numpy as np
from PIL.JpegImagePlugin import JpegImageFile

from plejax.measure.diagnosis import with_noise
from plejax.measure.noise.channels import measure_for_zoom, measure_noise
from plejax.measure.noise.jpeg import JpegFile, read_quantisation, with_quantisation
from plejax.pipeline.arguments import read_image, read_mosaic
from plejax.pipeline.sampling import LazyImage
from plejax.spec.axes import is_lazy
from plejax.spec.checks import ChannelAxis, callers_layout
from plejax.spec.damage import Damage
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
) -> Damage:
    """The image's damage, with its masks in the caller's layout. The arguments are those of `estimate_noise`.

    A mosaic has only its noise measured. A Dask array is sampled, so its masks are not reported.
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
    stated = Damage(missing=gaps, factor=(1,) * (values.ndim - 1), psf=kernel)
    if pattern is not None:
        noise = measure_for_zoom(values, gaps) if zoom else measure_noise(values, gaps, kernel)
        return Damage(noise=noise if tables is None else with_quantisation(noise, tables))
    damage = with_noise(values, stated, tables, zoom)
    if sampled:
        return replace(damage, missing=None, overlay=None)
    return replace(damage, missing=callers_layout(np.array(gaps), axis) if gaps.any() else None)
