"""Motion within the scene, which the camera's homography leaves over.

It is OpenCV's dense inverse search (Kroeger, Timofte, Dai and Van Gool 2016). In flat and noisy parts that
follows the noise, so it is kept only where it explains clearly more than the homography alone.
"""

import cv2
import numpy as np
from jaxtyping import Float32

from plejax.measure.frames.images import Plane, own_places, resized, sampled, smoothed, thinned

Flow = Float32[np.ndarray, "h w 2"]
"""How far each pixel has moved along x and y, in the reference's pixels, on a grid that may be coarser."""

# The search takes no picture with a shorter side than this.
_MIN_SIDE = 32
# A larger picture's flow is found at half its size or less, which bounds the time and the memory.
_MAX_PIXELS = 1_000_000
# The pictures are compared under a blur of this width.
_BLUR_WIDTH = 0.4
# The side of the patches that are matched. Noise needs larger ones than OpenCV's presets have.
_PATCH_SIDE = 12
# The weight of the flow's smoothness in the refinement that follows.
_SMOOTHNESS = 15.0
# Two motions are compared in a Gaussian window of this width.
_WINDOW_WIDTH = 7.0
# The flow counts in full where the homography leaves this many times its squared difference.
_CLEAR_RATIO = 1.4
# It does not count below this ratio, which it reaches by following noise.
_CHANCE_RATIO = 1.15


def find_flow(reference: Plane, warped: Plane, slack: Plane) -> Flow | None:
    """The flow from the reference to a frame that is `warped` by its homography. None if nothing moves.

    `slack` is the squared difference that aliasing may cause.
    """
    if min(reference.shape) < _MIN_SIDE:
        return None
    step = int(np.ceil((reference.size / _MAX_PIXELS) ** 0.5))
    sides = tuple(max(side // step, _MIN_SIDE) for side in reference.shape)
    source, target = (smoothed(resized(image, sides), _BLUR_WIDTH) for image in (reference, warped))
    low, high = np.quantile(thinned(target), (0.002, 0.998))
    if low == high:
        return None
    search = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    search.setFinestScale(0)
    search.setPatchSize(_PATCH_SIDE)
    search.setPatchStride(_PATCH_SIDE // 2)
    search.setVariationalRefinementAlpha(_SMOOTHNESS)
    pair = (
        ((image - low) * (255 / (high - low))).clip(0, 255).astype(np.uint8) for image in (source, target)
    )
    flow = search.calc(*pair, None)  # type: ignore[call-overload]
    followed = sampled(target, own_places(sides) + np.moveaxis(flow, -1, 0))
    before, after = (smoothed((source - image) ** 2, _WINDOW_WIDTH) for image in (target, followed))
    ratios = before / (
        after + smoothed(resized(slack, sides), _WINDOW_WIDTH) + np.float32(1e-3 * (high - low)) ** 2
    )
    shares = ((ratios - _CHANCE_RATIO) / (_CLEAR_RATIO - _CHANCE_RATIO)).clip(0, 1)
    if not shares.any():
        return None
    return flow * shares[..., None] * np.divide(reference.shape, sides, dtype=np.float32)[::-1]
