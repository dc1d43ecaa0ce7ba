"""Kinds of damage that real pictures have. Each mask is True where pixels are lost."""

from collections.abc import Callable

import cv2
import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

Mask = Bool[np.ndarray, "H W"]
Maker = Callable[[tuple[int, ...], np.random.Generator], Mask]


def scratches(shape: tuple[int, ...], rng: np.random.Generator, count: int = 12) -> Mask:
    """Straight lines 1 to 3 pixels wide."""
    canvas = np.zeros(shape, np.uint8)
    for _ in range(count):
        start, end = (rng.integers(shape[::-1]).tolist() for _ in range(2))
        cv2.line(canvas, start, end, 1, int(rng.integers(1, 3)))
    return canvas > 0


def diagonal(shape: tuple[int, ...]) -> Mask:
    """One scratch, 3 pixels wide, from corner to corner."""
    return cv2.line(np.zeros(shape, np.uint8), (0, 0), shape[::-1], 1, 2).view(bool)


def text(shape: tuple[int, ...], rng: np.random.Generator) -> Mask:
    canvas = np.zeros(shape, np.uint8)
    for top in range(20, shape[0], 30):
        letters = "".join(rng.choice(list("abcdefghkmnopqrstuvwxyz  ABDEGMRS0248"), shape[1] // 8))
        cv2.putText(canvas, letters, (2, top), cv2.FONT_HERSHEY_SIMPLEX, 0.7, 255, 1)
    return canvas > 64


def dead_pixels(shape: tuple[int, ...], rng: np.random.Generator) -> Mask:
    return rng.random(shape) < 0.01


def rows_and_columns(shape: tuple[int, ...], rng: np.random.Generator) -> Mask:
    rows, columns = (np.isin(np.arange(side), rng.integers(side, size=1 + side // 32)) for side in shape)
    return rows[:, None] | columns


def detector_gaps(shape: tuple[int, ...], rng: np.random.Generator) -> Mask:
    """A grid of gaps 5 pixels wide."""
    rows, columns = ((np.arange(side) + rng.integers(70, 85)) % 90 < 5 for side in shape)
    return rows[:, None] | columns


def ragged_border(shape: tuple[int, ...], rng: np.random.Generator) -> Mask:
    """Bites up to 6 pixels deep, all round."""
    rows, columns = np.indices(shape)
    depth = np.minimum.reduce([rows, columns, shape[0] - 1 - rows, shape[1] - 1 - columns])
    wobble = ndimage.gaussian_filter(rng.standard_normal(shape), 3)
    return depth < np.clip(2 + 2 * wobble / wobble.std(), 0, 6)


def large_holes(shape: tuple[int, ...], rng: np.random.Generator) -> Mask:
    """Two discs, each a quarter of the picture across."""
    rows, columns = np.indices(shape)
    centres = rng.integers(shape, size=(2, 2))
    return np.any(
        [np.hypot(rows - row, columns - column) < min(shape) / 8 for row, column in centres], axis=0
    )


def periodic(cell: list[list[int]]) -> Maker:
    return lambda shape, _: np.tile(np.array(cell, bool), shape)[: shape[0], : shape[1]]


THIN = (scratches, text, dead_pixels, rows_and_columns, detector_gaps, ragged_border)
PERIODIC = {
    "interlaced rows": periodic([[0], [1]]),
    "checkerboard": periodic([[0, 1], [1, 0]]),
    "two columns in three": periodic([[0, 1, 1]]),
}


def shake(side: int, rng: np.random.Generator) -> Float[np.ndarray, "side side"]:
    """A lopsided camera-shake kernel: the path of a smooth random walk. It is not normalised."""
    path = ndimage.gaussian_filter1d(rng.standard_normal((400, 2)), 25, axis=0).cumsum(axis=0)
    path = 1 + (side - 3) * (path - path.min(axis=0)) / np.ptp(path, axis=0).max()
    return ndimage.gaussian_filter(np.histogram2d(path[:, 0], path[:, 1], bins=np.arange(side + 1))[0], 0.5)
