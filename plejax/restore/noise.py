"""Estimating an image's noise."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Real
from numpy.typing import ArrayLike

from plejax.measure.blocks import Source
from plejax.measure.curve import Curve
from plejax.measure.estimate import fit_noise
from plejax.measure.model import Noise, select
from plejax.restore import presets
from plejax.restore.arguments import ChannelAxis, read_picture
from plejax.restore.channels import twins
from plejax.restore.units import own_units, survey


def estimate_noise(image: ArrayLike, missing: ArrayLike | None = None, *, channel_axis: ChannelAxis = "auto") -> Noise:
    values, gaps, _ = read_picture(image, missing, channel_axis)
    return measure_noise(survey(values, gaps, None).values, gaps)


def measure_noise(values: Real[np.ndarray, "H W C"], missing: Bool[np.ndarray, "H W C"], white: bool = False) -> Noise:
    """The noise of an image without hot pixels, in its own units. Each channel is judged on its own scale."""
    source = Source(values, missing, *own_units(values, missing))
    originals = twins(values, missing)
    distinct = sorted(set(originals))
    varied = [channel for channel in distinct if source.step[channel]]
    curves = dict.fromkeys(distinct, Curve.constant(0))
    count, parts = values.shape[2], []
    for channels in [varied] if 0 < len(varied) <= 4 else [[channel] for channel in varied]:
        part = fit_noise(source.select(channels), white)
        parts.append((channels, part))
        for channel, curve in zip(channels, part.curves, strict=True):
            if curve.variances.max() >= presets.NEGLIGIBLE_SIGMA**2:
                curves[channel] = curve.converted(source.offset[channel], source.step[channel])
    sides = [max((len(getattr(part, field)) for _, part in parts), default=1) for field in ("power", "coherence")]
    power = np.ones((sides[0], sides[0], count))
    coherence = np.tile(np.eye(count), (*[sides[1] if len(parts) == 1 else 1] * 2, 1, 1))
    for channels, part in parts:
        power[..., channels] = part.power
        if len(channels) > 1:
            coherence[(..., *np.ix_(channels, channels))] = part.coherence
    return select(Noise(tuple(curves[original] for original in originals), power, coherence), originals)
