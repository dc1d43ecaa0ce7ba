"""A frame that was lost, from those before and after it."""

import numpy as np
from jaxtyping import Bool

from plejax.measure.frames import alignment
from plejax.measure.frames.flow import find_flow
from plejax.measure.frames.frame import guide
from plejax.measure.frames.images import Picture, gray, is_inside, own_places, sampled, smoothed
from plejax.measure.frames.motion import Motion

# The fixed-point iterations that find where each pixel of the lost frame was.
_TRACING_STEPS = 4
# A neighbour that does not show a place has this much of its weight there.
_UNSEEN_WEIGHT = 1e-3
# Motion is slow below this many pixels from one neighbour to the other.
_SLOW_DISTANCE = 6.0
# It leaves them unlike if more than this share of their squared difference remains.
_UNEXPLAINED_SHARE = 0.05
# Both are judged in a window of this width.
_WINDOW_WIDTH = 6.0


def between(before: Picture, after: Picture, share: float) -> tuple[Picture, Bool[np.ndarray, "H W"]]:
    """The picture `share` of the way from one to the other, and where a volume would fill it better.

    Every point is taken to move steadily. Across a cut, the picture is the nearer of the two. A volume's
    patches do better where the motion is slow and yet leaves the two unlike, as aliasing and occlusion do.
    """
    first, second, sides = guide(before), guide(after), before.shape[:2]
    homography = alignment.find_homography(list(map(alignment.prepared, alignment.pyramid(first))), second)
    if homography is None:
        return before if share <= 1 / 2 else after, np.zeros(sides, bool)
    places = Motion(sides, homography).in_frame()
    warped = np.where(is_inside(places, sides), sampled(second, places), first)
    motion = Motion(sides, homography, find_flow(first, warped, np.zeros_like(first)))
    origins = own = own_places(sides)
    for _ in range(_TRACING_STEPS):
        origins = own - np.float32(share) * (motion.in_frame(origins) - origins)
    ends = motion.in_frame(origins)
    early, late = (
        weight * np.where(is_inside(at, sides), 1, _UNSEEN_WEIGHT)[..., None]
        for at, weight in ((origins, 1 - share), (ends, share))
    )
    forwards, backwards = sampled(before, origins), sampled(after, ends)
    picture = ((early * forwards + late * backwards) / (early + late)).astype(np.float32)
    is_seen = is_inside(origins, sides) & is_inside(ends, sides)
    left, at_first = (
        smoothed(gray(difference**2) * is_seen, _WINDOW_WIDTH)
        for difference in (forwards - backwards, before - after)
    )
    is_slow = smoothed(np.hypot(*(ends - origins)), _WINDOW_WIDTH) < _SLOW_DISTANCE
    return picture, is_slow & (left > _UNEXPLAINED_SHARE * at_first)
