"""Finding dust, hair and scratches, which are white or black and lie on top of a photograph.

A logistic model gives each of the picture's `marks` its odds of being dirt. A clean picture has a few marks
with fair odds too, such as highlights. So the picture must first show enough marks that are nearly certain;
only then are all the likely ones taken. Wider dirt is sought in the same way in smaller copies.
"""

import numpy as np
from jaxtyping import Float, Real

from plejax.measure.defects.letters import bounding_boxes, lines_of_print
from plejax.measure.defects.marks import MAX_WIDTH, find_marks
from plejax.measure.defects.windows import Mask, Plane, highest, opened, regions
from plejax.threads import in_threads

# The log odds of dirt are the sum of the features times these. `python -m experiments calibrate-dirt` fits
# them.
WEIGHTS: dict[str, float] = {
    "constant": -6.28,
    "curvature against the scene's": 1.09,
    "gradient for its contrast": 1.16,
    "shortfall from white": -0.26,
    "mean shortfall from white": -0.48,
    "tint": -3.06,
    "calm of the ground": 1.66,
    "prominence of the neighbours": 1.19,
    "parallel to the scene": -4.36,
    "along the rows or columns": -1.27,
    "part of something wider": -0.91,
    "brightness of the ground": 3.77,
    "crowding": -0.94,
    "all marks: share of the picture": 0.18,
    "all marks: share of the whitest pixels": 0.33,
    "all marks: height against dark ones": 1.78,
    "all marks: calm of the ground": -2.17,
    "all marks: parallel to the scene": -2.39,
}
# A pixel's log odds count as evidence that the picture is dirty as far as they exceed this.
_SURE_LOG_ODDS = 2.0
# A picture is dirty if its evidence sums to this, or for a large one to this in each `_EVIDENCE_AREA`.
_MIN_EVIDENCE = 50.0
# In pixels. The evidence that a clean picture shows by chance grows with its area.
_EVIDENCE_AREA = 400**2
# Lines that cover more than this share of a picture are the picture, as those of a map are.
_MAX_DIRTY_SHARE = 0.15
# Added to the log odds of long white marks on a toned monochrome, which is most often an old, creased print.
_CREASE_LOG_ODDS = 2.5
# A crease spans at least this many pixels, which a catchlight or a button does not.
_MIN_CREASE_LENGTH = 12
# The colours of a monochrome stray from one tone curve by less than this share of its range.
_MAX_COLOUR_SPREAD = 0.02
# If the ground's interquartile range is under this share of the whole range, the marks on it are the subject,
# as stars, beads, fibres and print are.
_MIN_GROUND_SPREAD = 0.08
# Ground within this share of the range from the darkest is an empty field, like the air around a head.
_FIELD_DEPTH = 0.02
# With more empty field than this share, thin things are as likely outlines or fibres as dirt.
_MAX_FIELD_SHARE = 0.2
# The factors by which the picture is shrunk for each search.
_SCALES = (1, 2, 4)
# A picture or a copy of it is searched only if its sides are at least this long.
_MIN_SIDE = 64
# A copy is searched only if its sides are this long, since the scene's own objects become thin in it.
_MIN_SHRUNK_SIDE = 600
# The width in pixels of the frame that a scan may have.
_FRAME = 3


def find_dirt(picture: Real[np.ndarray, "H W C"], known: Mask, strength: float) -> Mask:
    """True for the pixels under dirt. The picture's unknown pixels must have been filled in."""
    found = np.zeros(known.shape, bool)
    if min(known.shape) < _MIN_SIDE:
        return found

    def search(job: tuple[int, int]) -> None:
        sign, scale = job
        small = normalised(_shrunk(picture, scale), sign)
        if small is None:
            return
        valid = _shrunk(known[..., None], scale)[..., 0] == 1
        odds = _log_odds(small, valid, sign > 0 and _is_toned(small)) + np.float32(2 * np.log(strength))
        evidence = np.maximum(odds - _SURE_LOG_ODDS, 0).sum() / max(odds.size / _EVIDENCE_AREA, 1)
        covered = highest(odds > 0, 3)  # The fringe of a mark is partly covered too.
        if evidence > _MIN_EVIDENCE and covered.mean() < strength * _MAX_DIRTY_SHARE:
            covered = covered.repeat(scale, 0).repeat(scale, 1)
            found[: len(covered), : covered.shape[1]][covered] = True

    scales = [scale for scale in _SCALES if scale == 1 or min(known.shape) >= scale * _MIN_SHRUNK_SIDE]
    list(in_threads(search, ((sign, scale) for scale in scales for sign in (1, -1))))
    return found & known


def _shrunk(picture: Real[np.ndarray, "H W C"], scale: int) -> Float[np.ndarray, "h w C"]:
    """The means of square blocks."""
    height, width = (side - side % scale for side in picture.shape[:2])
    means = np.zeros((height // scale, width // scale, picture.shape[2]), np.float32)
    for row, column in np.ndindex(scale, scale):
        means += picture[row:height:scale, column:width:scale] / scale**2
    return means


def normalised(picture: Float[np.ndarray, "H W C"], sign: int) -> Float[np.ndarray, "H W C"] | None:
    """The picture from 0 to 1, as a negative if `sign` is -1. It is None if its ground is plain or empty."""
    gray = sign * picture.mean(axis=2)
    step = max(min(gray.shape) // 256, 1)
    sample = gray[::step, ::step]
    black, white = np.quantile(sample, 0.002), gray.max()
    darkest, lower, upper = np.quantile(ground := opened(sample, MAX_WIDTH), (0.02, 0.25, 0.75))
    span = white - black
    if (
        upper - lower <= _MIN_GROUND_SPREAD * span
        or (ground < darkest + _FIELD_DEPTH * span).mean() > _MAX_FIELD_SHARE
    ):
        return None
    return (sign * picture - black) / span


def _is_toned(picture: Float[np.ndarray, "H W C"]) -> bool:
    """Whether the picture has colours, but they depend on its brightness alone, as those of sepia do."""
    step = max(min(picture.shape[:2]) // 64, 1)
    colours = picture[::step, ::step].reshape(-1, picture.shape[2]).astype(float)
    gray = colours.mean(axis=1)
    tints, curves = colours - gray[:, None], np.vander(gray, 4)
    strays = tints - curves @ np.linalg.lstsq(curves, tints)[0]
    return bool(strays.std() < min(_MAX_COLOUR_SPREAD, np.abs(tints).mean() / 2))


def _log_odds(picture: Float[np.ndarray, "H W C"], known: Mask, is_old_print: bool) -> Plane:
    """Each pixel's log odds of being bright dirt; -inf outside the marks, and for print."""
    odds = np.full(known.shape, -np.inf, np.float32)
    for place, box, core in regions(known.shape):
        if marks := find_marks(picture[box], known[box]):
            part = np.full(marks.where.shape, -np.inf, np.float32)
            part[marks.where] = sum(weight * marks.features[name] for name, weight in WEIGHTS.items())
            boxes = bounding_boxes(marks.labels)
            if is_old_print:
                is_long = np.hypot(*(boxes[:, 1::2] - boxes[:, ::2]).T) >= _MIN_CREASE_LENGTH
                part += _CREASE_LOG_ODDS * is_long[marks.labels - 1]
            # A straight line may be a wire or a rail, and a mark at the border a frame. Neither is proof.
            unsure = np.pad(np.zeros(np.subtract(part.shape, 2 * _FRAME), bool), _FRAME, constant_values=True)
            unsure[marks.where] |= marks.is_straight
            np.minimum(part, _SURE_LOG_ODDS, out=part, where=unsure)
            if part.max() > 0:
                part[lines_of_print(boxes, part.shape)] = -np.inf
            odds[place] = part[core]
    return odds
