"""The layer that restores a stack's slices one by one."""

import numpy as np

from plejax.measure.slices import are_related, stacking_axis
from plejax.pipeline.arguments import Picture
from plejax.pipeline.layers import Inner, Restoration, Work, each
from plejax.pipeline.pooling import MixturePool
from plejax.pipeline.problem import Call


def slices_apart(inner: Inner, call: Call) -> Work:
    """Restore a volume's slices as pictures, if they show different things and nothing else ties them."""
    if call.picture.values.ndim == 3:
        return (yield from inner(call))
    axis = stacking_axis(call.picture.values.shape)
    values, missing = (np.moveaxis(array, axis, 0) for array in call.picture[:2])
    kernel = None if call.kernel is None else np.moveaxis(call.kernel, axis, 0)
    tied = call.factor[axis] > 1 or (kernel is not None and len(kernel) > 1)
    if tied or are_related(values, missing) or missing.all(axis=(1, 2)).any():
        return (yield from inner(call))
    flat = call._replace(
        factor=call.factor[:axis] + call.factor[axis + 1 :],
        kernel=None if kernel is None else kernel[0],
        spacing=None,
    )
    pictures = map(Picture, values, missing)
    results = list((yield from each(inner, (flat._replace(picture=picture) for picture in pictures))))
    pool = MixturePool()
    for mixture in filter(None, (result.mixture for result in results)):
        pool.add(mixture)
    image = np.stack([result.image for result in results], axis)
    labels = np.stack([result.labels for result in results], axis * call.options.full_output)
    return Restoration(image, pool.mixture(), labels, float(np.sqrt(np.mean([r.sigma**2 for r in results]))))
