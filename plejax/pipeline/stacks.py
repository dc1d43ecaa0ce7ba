"""The layers for stacks: slices that are unrelated, and noise that stays the same from slice to slice."""

from dataclasses import replace

import numpy as np

from plejax.measure.noise.channels import typical_variances
from plejax.measure.slices import are_related, stacking_axis
from plejax.pipeline.call import Call
from plejax.pipeline.layers import Inner, Restoration, Work, after, each, like_input, run_now
from plejax.pipeline.pooling import MixturePool
from plejax.spec.curve import Curve
from plejax.spec.damage import Damage, is_subsampled
from plejax.spec.noise import Noise, scaled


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

    def noise_of(index: int) -> Noise | None:
        noise = call.damage.noise
        return noise and replace(noise, level_map=noise.level_map and noise.level_map.sliced(axis, index))

    calls = (
        slice_call.changed(values=values[index], missing=missing[index], noise=noise_of(index))
        for index in range(len(values))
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


def fixed_pattern_apart(inner: Inner, call: Call) -> Work:
    """The layer that subtracts a noise pattern which all slices share, and leaves `inner` the other noise.

    Similar patches in neighbouring slices would agree on such a pattern, and so keep it. The mean of the
    slices holds the pattern at its full level and little other noise, so denoising that mean finds it.
    """
    values, missing, noise = call.values, call.missing, call.damage.noise
    if noise is None or not noise.fixed_share or values.ndim == 3 or is_subsampled(call.damage):
        return (yield from inner(call))
    variances, counts = typical_variances(noise, values, missing), (~missing).sum(axis=0)
    mean = values.sum(axis=0, where=~missing, dtype=float) / np.maximum(counts, 1)
    share_in_mean = noise.fixed_share + (1 - noise.fixed_share) / len(values)
    curves = tuple(map(Curve.constant, share_in_mean * variances))
    damage = Damage(missing=counts == 0, noise=replace(noise, curves=curves, level_map=None, fixed_share=0.0))
    options = replace(call.options, mixture=None, spacing=None, progress=False)
    pattern = mean - run_now(inner, Call(mean, damage, options)).image
    pattern = pattern.astype(np.result_type(values, np.float32))
    fresh = scaled(replace(noise, fixed_share=0.0), (1 - noise.fixed_share) ** 0.5)
    result = yield from inner(call.changed(values=values - pattern, noise=fresh))
    sigma = float(np.sqrt(variances.mean()))
    return after("subtract the fixed pattern", result, image=like_input(result.image, call), sigma=sigma)
