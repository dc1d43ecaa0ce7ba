"""A frame that was lost, from those before and after it."""

import numpy as np

from plejax.measure.frames import alignment
from plejax.measure.frames.flow import find_flow
from plejax.measure.frames.frame import guide
from plejax.measure.frames.images import Picture, Plane, is_inside, own_places, sampled
from plejax.measure.frames.motion import Motion

# The fixed-point iterations that find where each pixel of the lost frame was.
_TRACING_STEPS = 4
# A neighbour that does not show a place has this much of its weight there.
_UNSEEN_WEIGHT = 1e-3


def between(before: Picture, after: Picture, share: float) -> tuple[Picture, Plane]:
    """The picture `share` of the way from one to the other, and how far each of its pixels moves in all.

    Every point is taken to move steadily. Across a cut, the picture is the nearer of the two.
    """
    first, second, sides = guide(before), guide(after), before.shape[:2]
    homography = alignment.find_homography(list(map(alignment.prepared, alignment.pyramid(first))), second)
    if homography is None:
        return before if share <= 1 / 2 else after, np.full(sides, np.inf, np.float32)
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
    picture = (early * sampled(before, origins) + late * sampled(after, ends)) / (early + late)
    return picture.astype(np.float32), np.hypot(*(ends - origins))
