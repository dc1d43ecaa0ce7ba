"""Simulated bursts. The first frame is the one that has not moved."""

import numpy as np
from scipy import ndimage

from experiments.harness.protocol import Image, generator

# A hand-held camera turns between frames by this many degrees, as a standard deviation.
_TURN = 0.7
# It moves by this many pixels along each axis.
_SHIFT = 5.0


def view(scene: Image, sides: tuple[int, ...], degrees: float = 0.0, shift: tuple = (0, 0)) -> Image:
    """The middle of a scene, after the camera has turned and moved."""
    cosine, sine = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    turn, centre = np.array([[cosine, sine], [-sine, cosine]]), (np.array(sides) - 1) / 2
    offset = np.subtract(scene.shape[:2], sides) // 2 + centre + shift - turn @ centre
    planes = np.moveaxis(np.atleast_3d(scene), 2, 0)
    moved = [ndimage.affine_transform(plane, turn, offset, sides, mode="mirror") for plane in planes]
    return np.dstack(moved).reshape(*sides, *scene.shape[2:])


def hand_held(scene: Image, sides: tuple[int, ...], count: int, sigma: float, seed: int) -> list[Image]:
    rng = generator(scene, seed)
    motions: list[tuple] = [
        (0, (0, 0)),
        *((rng.normal(0, _TURN), rng.normal(0, _SHIFT, 2)) for _ in range(count - 1)),
    ]
    return [rng.normal(view(scene, sides, *motion), sigma) for motion in motions]


def halved(
    scene: Image, sides: tuple[int, ...], count: int, blur: float, sigma: float, seed: int
) -> list[Image]:
    """Shifted at random, blurred, and subsampled by 2."""
    rng, blurred = generator(scene, seed), ndimage.gaussian_filter(scene, blur, axes=(0, 1))
    shifts = [(0, 0), *rng.normal(0, _SHIFT, (count - 1, 2))]
    return [rng.normal(view(blurred, sides, 0, shift)[::2, ::2], sigma) for shift in shifts]


def mosaics(scene: Image, count: int, seed: int) -> list[Image]:
    """RGGB mosaics without noise, under whole shifts of sigma 2, as Wronski et al. (2019) simulate them."""
    rows, columns = np.indices(scene.shape[:2])
    shifts = [(0, 0), *np.rint(generator(scene, seed).normal(0, 2, (count - 1, 2)))]
    moved = (ndimage.shift(scene, (*shift, 0), order=0, mode="mirror") for shift in shifts)
    return [frame[rows, columns, rows % 2 + columns % 2] for frame in moved]
