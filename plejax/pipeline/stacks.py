"""The layer that restores a stack's slices one by one."""

import numpy as np

from plejax.measure.slices import are_related, stacking_axis
from plejax.pipeline.call import Call
from plejax.pipeline.layers import Inner, Restoration, Work, each
from plejax.pipeline.pooling import MixturePool


def slices_apart(inner: Inner, call: Call) -> Work:
    """The layer (see `layers.py`) that restores a volume's slices as separate pictures if they are unrelated.

    The volume is kept whole if its slices resemble each other, if a zoom or a blur acts across them, or if
    one of them has no known value.
    """
    if call.values.ndim == 3:
        return (yield from inner(call))
    axis, factor, kernel = stacking_axis(call.values.shape), call.damage.factor, call.damage.psf
    values, missing = (np.moveaxis(array, axis, 0) for array in (call.values, call.missing))
    kernel = None if kernel is None else np.moveaxis(kernel, axis, 0)
    coupled = factor[axis] > 1 or (kernel is not None and len(kernel) > 1)
    if coupled or are_related(values, missing) or missing.all(axis=(1, 2)).any():
        return (yield from inner(call))
    slice_call = call.changed(
        factor=factor[:axis] + factor[axis + 1 :], psf=None if kernel is None else kernel[0], spacing=None
    )
    calls = (
        slice_call.changed(values=plane, missing=gaps) for plane, gaps in zip(values, missing, strict=True)
    )
    results = list((yield from each(inner, calls)))
    pool = MixturePool()
    for mixture in filter(None, (result.mixture for result in results)):
        pool.add(mixture)
    image = np.stack([result.image for result in results], axis)
    labels = np.stack([result.labels for result in results], axis * call.options.full_output)
    sigma = float(np.sqrt(np.mean([result.sigma**2 for result in results])))
    steps = dict.fromkeys(step for result in results for step in result.steps)
    return Restoration(image, pool.mixture(), labels, sigma, steps=("restore the slices one by one", *steps))
