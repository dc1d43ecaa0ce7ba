"""Recognising lines of print among thin marks, which are otherwise as sharp as dirt or a cosmic ray."""

import numpy as np
from jaxtyping import Int

from plejax.measure.defects.windows import Mask

# A letter is at least this many pixels high.
_MIN_LETTER_HEIGHT = 5
# The letters of a word lie within this many of their heights from each other.
_NEIGHBOUR_HEIGHTS = 2
# A line is taken to go on for this many heights beyond a letter, since not all of its letters are recognised.
_LINE_HEIGHTS = 5
# If letters and their surroundings cover more than this share of a region, it is a page, and all is print.
_MIN_PAGE_SHARE = 0.5


def bounding_boxes(labels: Int[np.ndarray, "H W"]) -> Int[np.ndarray, "M 4"]:
    """The top, bottom, left and right of each labelled mark."""
    from scipy import ndimage

    boxes = [(r.start, r.stop, c.start, c.stop) for r, c in ndimage.find_objects(labels)]
    return np.array(boxes, int).reshape(-1, 4)


def lines_of_print(boxes: Int[np.ndarray, "M 4"], shape: tuple[int, ...]) -> Mask:
    """The surroundings of the letters among the marks that have these `bounding_boxes`.

    A letter is a mark that shares its baseline and about its height with two others close beside it.
    """
    printed, boxes = np.zeros(shape, bool), boxes[boxes[:, 1] - boxes[:, 0] >= _MIN_LETTER_HEIGHT]
    tops, bottoms, lefts, rights = boxes.T
    heights = bottoms - tops
    for top, bottom, left, right in boxes:
        height = bottom - top
        near, reach = _NEIGHBOUR_HEIGHTS * height, _LINE_HEIGHTS * height
        beside = (lefts < right + near) & (rights > left - near)
        alike = (2 * heights < 3 * height) & (2 * height < 3 * heights) & (np.abs(bottoms - bottom) <= 1)
        if (beside & alike).sum() > 2:
            printed[max(top - height, 0) : bottom + height, max(left - reach, 0) : right + reach] = True
    return printed | (printed.mean() > _MIN_PAGE_SHARE)
