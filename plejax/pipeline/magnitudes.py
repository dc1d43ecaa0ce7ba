"""The layer for magnitude images, whose noise is Rician, and their error bars."""

import numpy as np
from jaxtyping import Float, Real

from plejax.functional.magnitudes import to_means, to_signals
from plejax.pipeline.call import Call
from plejax.pipeline.layers import Inner, Work, after, like_input


def without_rician_bias(inner: Inner, call: Call) -> Work:
    """The layer (see `layers.py`) that turns the restored mean magnitudes into the signal."""
    noise = call.damage.noise
    if noise is None or not noise.is_rician:
        return (yield from inner(call))
    # Near the floor, rounding the mean would change the signal by many times as much.
    floats = call.values.astype(np.result_type(call.values, np.float32), copy=False)
    result = yield from inner(call._replace(values=floats))
    return after("remove the Rician bias", result, image=like_input(to_signals(result.image, noise), call))


def rician_deviations(call: Call, restored: Real[np.ndarray, "*S C"]) -> Float[np.ndarray, "*S C"]:
    """The error bars of a restored signal: half the range of signals that those of its mean allow."""
    from plejax.pipeline.uncertainty import deviations  # It needs SciPy, which is slow to import.

    noise = call.damage.noise
    assert noise is not None
    means = to_means(restored.astype(np.result_type(restored, np.float32)), noise)
    errors = deviations(call, means)
    return (to_signals(means + errors, noise, False) - to_signals(means - errors, noise, False)) / 2
