"""Blending the denoised mean of a burst with a result that averages nothing, and so has no ghosts.

A mean keeps whatever flow and aliasing leave of the frames' differences. If the scene moves slowly, the
frames denoised as a volume follow those better, though they keep more noise, and the two count equally. Where
few frames agree, the volume or else the reference denoised alone takes over.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Real

from plejax.functional.options import Options
from plejax.measure.frames import images
from plejax.measure.frames.images import Picture
from plejax.measure.frames.registration import Burst
from plejax.pipeline import run
from plejax.pipeline.call import Call
from plejax.pipeline.layers import Restoration
from plejax.spec.damage import Damage
from plejax.spec.noise import Noise

# Motion is slow below this many pixels a frame.
_SLOW_SPEED = 2.0
# It is judged in so many frames around the reference.
_NEAR_FRAMES = 5
# It is sampled at every so many pixels.
_SPEED_STEP = 8
# A scene is slow if more than this share of its motion is.
_MIN_SLOW_SHARE = 0.6
# Below this `Burst.mismatch`, a volume would add nothing to the mean.
_MIN_MISMATCH = 1.04
# A volume has at most this many frames.
_MAX_DEPTH = 9
# With fewer than this it gains too little.
_MIN_DEPTH = 3
# It takes as long as denoising all of them, so each preset limits its number of values.
_MAX_VOLUME_VALUES = {"fast": 0, "balanced": 2**24, "best": 2**26}
# The share of the frames that disagree is averaged in a window of this width.
_DISAGREEMENT_WIDTH = 3.0
# The reference is denoised alone only if more than this share of its pixels would mostly be taken from that.
_MIN_DISPUTED_SHARE = 0.01


def with_unaveraged(
    result: Restoration,
    burst: Burst,
    variances: Picture,
    noise: Noise,
    options: Options,
    in_volume: Real[np.ndarray, "H W C"] | None,
) -> Restoration:
    """The result of the mean, blended. `variances` are the mean's, and `in_volume` is as for `merged`."""
    if (count := len(burst.frames)) == 1:
        return result
    # This is 0 where all the frames count, and 1 where only the reference does.
    lost = (count - 1 / variances.clip(1 / count, 1)) / (count - 1)
    shares = images.smoothed(lost, _DISAGREEMENT_WIDTH)
    plain = Options(preset=options.preset, data_range=options.data_range, strength=options.strength)
    other = in_volume
    if (is_slow := _is_slow(burst)) and other is None:
        other = _in_volume(burst, noise, plain)
    if is_slow and other is not None:
        shares = (1 + shares) / 2
    elif other is None:
        if (shares > 1 / 2).mean() < _MIN_DISPUTED_SHARE:
            return result
        other = _denoised(burst, burst.reference.picture(), noise, plain)
    blend = result.image + shares * (other - result.image)
    return replace(result, image=blend, steps=(*result.steps, "blend with frames that are not averaged"))


def _nearest(burst: Burst, count: int) -> list[int]:
    """The indices of so many frames nearest the reference, which comes first."""
    reference = next(iter(burst.frames))
    return sorted(burst.frames, key=lambda index: abs(index - reference))[:count]


def _is_slow(burst: Burst) -> bool:
    """Whether most of the scene moves slowly from each frame near the reference to the next."""
    near, sides = sorted(_nearest(burst, _NEAR_FRAMES)), burst.reference.values.shape
    points = _SPEED_STEP * images.own_places(tuple(-(-side // _SPEED_STEP) for side in sides))
    steps = np.diff([burst.frames[index].motion.in_frame(points) for index in near], axis=0)
    return bool(np.mean(np.linalg.norm(steps, axis=1) < _SLOW_SPEED) > _MIN_SLOW_SHARE)


def _in_volume(burst: Burst, noise: Noise, options: Options) -> Real[np.ndarray, "H W C"] | None:
    """The reference denoised in a volume of the frames around it; None if that is not worth its time."""
    near = _nearest(
        burst, min(_MAX_DEPTH, _MAX_VOLUME_VALUES[options.preset.name] // burst.reference.values.size)
    )
    if burst.mismatch < _MIN_MISMATCH or len(near) < _MIN_DEPTH:
        return None
    stack = [burst.frames[index].exposure(burst.frames[index].frame.picture()) for index in sorted(near)]
    return _denoised(burst, np.array(stack), noise, options)[sorted(near).index(near[0])]


def _denoised(burst: Burst, scaled: np.ndarray, noise: Noise, options: Options) -> Real[np.ndarray, "*S C"]:
    damage = Damage(
        missing=np.broadcast_to(False, scaled.shape), factor=(1,) * (scaled.ndim - 1), noise=noise
    )
    (image,) = run.restore([Call(burst.reference.in_units(scaled), damage, options)])
    return image
