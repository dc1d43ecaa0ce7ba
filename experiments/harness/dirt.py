"""Simulated dust, hair and scratches. Each is a map of opacities from 0 to 1."""

from collections.abc import Callable

import cv2
import numpy as np
from jaxtyping import Float
from scipy import ndimage

from experiments.harness.protocol import Image

Opacity = Float[np.ndarray, "H W"]
Shape = tuple[int, ...]

# Strokes are drawn this many times too large and then shrunk, which antialiases them.
_OVERSAMPLING = 4


def _drawn(shape: Shape, strokes: list[tuple[Float[np.ndarray, "P 2"], float, float]]) -> Opacity:
    """The strokes, each of which is a path, a width in pixels and an opacity."""
    canvas = np.zeros([_OVERSAMPLING * side for side in shape], np.uint8)
    for path, width, opacity in strokes:
        points = (_OVERSAMPLING * path[:, ::-1]).astype(np.int32)
        cv2.polylines(canvas, [points], False, 255 * opacity, max(round(_OVERSAMPLING * width), 1))
    return cv2.resize(canvas, shape[::-1], interpolation=cv2.INTER_AREA) / 255


def _path(
    middle: Float[np.ndarray, "2"], length: float, curl: float, rng: np.random.Generator
) -> Float[np.ndarray, "P 2"]:
    """A smooth curve. `curl` is about its curvature, in radians per pixel."""
    turns = 5 * curl * ndimage.gaussian_filter1d(rng.standard_normal(int(length) + 2), 7)
    angles = rng.uniform(0, 2 * np.pi) + turns.cumsum()
    path = np.c_[np.cos(angles), np.sin(angles)].cumsum(axis=0)
    return middle + path - path.mean(axis=0)


def _mottled(opacity: Opacity, depth: float, rng: np.random.Generator) -> Opacity:
    """The opacity, weakened here and there. A `depth` of 1 breaks a line into dashes."""
    field = ndimage.gaussian_filter(rng.standard_normal(opacity.shape), rng.uniform(0.8, 3))
    return opacity * np.clip(1 + depth * (field / field.std() - 0.3) / 2, 0, 1)


def hair(shape: Shape, rng: np.random.Generator) -> Opacity:
    strokes = [
        (
            _path(rng.uniform(0.2, 0.8, 2) * shape, rng.uniform(50, 250), rng.uniform(0.01, 0.06), rng),
            float(np.exp(rng.uniform(0, 1.9))),
            rng.uniform(0.85, 1),
        )
        for _ in range(rng.integers(1, 3))
    ]
    return _mottled(_drawn(shape, strokes), rng.uniform(0, 0.4), rng)


def _specks(places: Float[np.ndarray, "P 2"], size: float, shape: Shape, rng: np.random.Generator) -> Opacity:
    def stroke(place: np.ndarray) -> tuple[np.ndarray, float, float]:
        width = min(size * rng.lognormal(0, 0.5), 6)
        return _path(place, rng.exponential(width), 0.15, rng), width, min(rng.uniform(0.3, 1.5), 1)

    return _drawn(shape, [*map(stroke, places)])


def dust(shape: Shape, rng: np.random.Generator) -> Opacity:
    count = int(np.prod(shape) / np.exp(rng.uniform(6.5, 9))) + 4
    return _specks(rng.random((count, 2)) * shape, rng.uniform(1, 3), shape, rng)


def smudge(shape: Shape, rng: np.random.Generator) -> Opacity:
    """Fine dust, most of it in two clouds."""
    centres = rng.uniform(0.15, 0.85, (2, 2)) * shape
    places = rng.laplace(centres, rng.uniform(10, 25, (2, 2)), (rng.integers(60, 300), 2, 2))
    return _specks(places.reshape(-1, 2), rng.uniform(0.6, 1.3), shape, rng)


def scratches(shape: Shape, rng: np.random.Generator) -> Opacity:
    """Nearly straight lines, which are broken up."""
    strokes = [
        (
            _path(rng.uniform(0.1, 0.9, 2) * shape, rng.uniform(20, 200), rng.uniform(0, 0.015), rng),
            float(np.exp(rng.uniform(-0.3, 1.4))),
            min(rng.uniform(0.4, 1.5), 1),
        )
        for _ in range(int(np.exp(rng.uniform(1, 3.8))))
    ]
    return _mottled(_drawn(shape, strokes), rng.uniform(0.3, 1.3), rng)


def cracks(shape: Shape, rng: np.random.Generator) -> Opacity:
    """The long, ragged creases of a print."""
    paths = [
        _path(rng.random(2) * shape, rng.uniform(40, 300), rng.uniform(0.005, 0.03), rng)
        for _ in range(rng.integers(2, 10))
    ]
    strokes = [
        (path + rng.normal(0, 0.4, path.shape), float(np.exp(rng.uniform(-0.3, 1.4))), rng.uniform(0.3, 1))
        for path in paths
    ]
    return _mottled(_drawn(shape, strokes), rng.uniform(0.2, 0.7), rng)


KINDS: tuple[Callable[[Shape, np.random.Generator], Opacity], ...] = (hair, dust, smudge, scratches, cracks)


def soiled(picture: Image, opacity: Opacity, shade: float) -> Image:
    """The picture under dirt of this opacity, whose own gray level is `shade`."""
    return picture + opacity.reshape(opacity.shape + (1,) * (picture.ndim - 2)) * (shade - picture)
