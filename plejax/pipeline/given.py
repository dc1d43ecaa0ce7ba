"""Checking a `Damage` that a caller gives to `restore`, against the image that it is to describe."""

from collections.abc import Collection
from typing import Any

import numpy as np
from jaxtyping import Bool

from plejax.measure.diagnosis import not_picture
from plejax.pipeline.arguments import find_missing
from plejax.pipeline.call import Call
from plejax.pipeline.options import read_noise
from plejax.spec.axes import spatial
from plejax.spec.checks import callers_layout, channels_last
from plejax.spec.damage import Damage, is_subsampled
from plejax.spec.kernels import blur_fields
from plejax.spec.psf import read_psf


def with_given(call: Call, given: Damage, kinds: Collection[str]) -> Call:
    """The call with these kinds of the `given` damage. Noise that the call already states is kept."""
    if not isinstance(given, Damage):
        raise TypeError(f"damage must be a plejax.Damage, not {type(given).__name__}")
    if is_subsampled(given):
        raise ValueError("restore keeps the image's size; use zoom to undo a subsampling")
    if "noise" in call.unknown:
        noise = read_noise(given.sigma or None, given.noise, False)
        assert noise is not None
        call = call.changed(sigma=noise.sigma, noise=noise.noise)
    missing, overlay, defects = (
        _read_mask(name, getattr(given, name), call) for name in ("missing", "overlay", "defects")
    )
    psf = given.psf if given.psf_grid is None else given.psf_grid
    if psf is not None and "blur" in kinds:
        call = call.changed(**blur_fields(read_psf(psf), len(call.damage.factor)))
    call = call.changed(
        missing=call.missing if missing is None else call.missing | missing,
        overlay=None if overlay is None else overlay.any(axis=-1),
        defects=defects if "defects" in kinds else None,
        stripes=given.stripes if "stripes" in kinds else None,
        unknown=frozenset(),
    )
    if not_picture(call.damage).all(axis=spatial(call.values)).any():
        raise ValueError("nothing is known: the damage's masks cover the whole image")
    return call


def _read_mask(name: str, mask: Any, call: Call) -> Bool[np.ndarray, "*S C"] | None:
    """One of the damage's masks with its channels last; None if it marks nothing."""
    if mask is None:
        return None
    mask, shape = np.asarray(mask), call.values.shape
    if mask.shape not in (shape[:-1], callers_layout(call.values, call.channel_axis).shape):
        raise ValueError(f"damage.{name} has the shape {mask.shape}, which does not fit the image")
    marked = find_missing(np.zeros((1,) * len(shape)), channels_last(mask, call.channel_axis, len(shape) - 1))
    return np.broadcast_to(marked, shape) if marked.any() else None
