"""The round blurs that a picture is searched for, and how their kernels are told from others."""

import math
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from plejax.spec.kernels import gaussian_kernel

RoundKind = Literal["defocus", "gaussian"]

# The share of a pixel that a disc covers is summed over this many points along each of its sides.
_SUBSAMPLES = 8
# A kernel with a shorter side than this has too few weights to have a shape.
_MIN_SIDE = 5
# A kernel is recognised as a round blur if no weight differs by more than this share of the largest.
_TOLERANCE = 0.01
# The factor on the estimated noise of a JPEG whose camera shake is estimated too. A camera's tone curve makes
# the blur non-linear, so no kernel fits exactly. A smaller factor gives a sharper result with more ringing.
_SHAKEN_JPEG_NOISE_GAIN = 2.0


class RoundBlur(NamedTuple):
    """A uniform disc whose radius is `size` pixels, or a Gaussian of that standard deviation.

    >>> print(as_round(RoundBlur("defocus", 3.1).kernel()))
    out of focus, with a radius of 3.1 pixels
    """

    kind: RoundKind
    size: float
    pixelated: bool = False
    """Whether the disc consists of whole pixels, as one that software has applied often does."""

    def __str__(self) -> str:
        if self.kind == "defocus":
            return f"out of focus, with a radius of {self.size:.1f} pixels"
        return f"blurred by a Gaussian, with a width of {self.size:.1f} pixels"

    def kernel(self) -> Float[np.ndarray, "k k"]:
        """Its weights, which sum to 1. A pixelated disc has the nearest area that whole pixels allow."""
        if self.kind == "gaussian":
            return gaussian_kernel(self.size)
        if self.pixelated:
            offsets = np.arange(-math.ceil(self.size), math.ceil(self.size) + 1)
            squares = np.add.outer(offsets**2, offsets**2)
            areas = np.bincount(squares.ravel()).cumsum()
            # A smaller disc than that of side `_MIN_SIDE` would be a square.
            inside = squares <= max(np.abs(areas - math.pi * self.size**2).argmin(), (_MIN_SIDE // 2) ** 2)
            return inside[np.ix_(inside.any(axis=1), inside.any(axis=0))] / inside.sum()
        side = 2 * math.ceil(self.size - 0.5) + 1
        places = (np.arange(side * _SUBSAMPLES) + 0.5) / _SUBSAMPLES - side / 2
        covered = np.clip((self.size - np.hypot(places[:, None], places)) * _SUBSAMPLES + 0.5, 0, 1)
        return covered.reshape(side, _SUBSAMPLES, side, _SUBSAMPLES).sum(axis=(1, 3)) / covered.sum()


def as_round(kernel: Float[np.ndarray, "*k"]) -> RoundBlur | None:
    """The round blur that has this kernel, if there is one. Its size follows from the central weight."""
    kernel = np.asarray(kernel)
    side = max(kernel.shape, default=0)
    if (
        kernel.shape != (side, side)
        or side < _MIN_SIDE
        or not 0.5 / side**2 < kernel[side // 2, side // 2] < 1
    ):
        return None
    peak = float(kernel[side // 2, side // 2])
    for blur in (
        RoundBlur("defocus", (math.pi * peak) ** -0.5),
        RoundBlur("defocus", (math.pi * peak) ** -0.5, pixelated=True),
        RoundBlur("gaussian", (2 * math.pi * peak) ** -0.5),
    ):
        own = blur.kernel()
        if (len(own) - side) % 2 == 0:
            first, second = (np.pad(part, (max(side, len(own)) - len(part)) // 2) for part in (kernel, own))
            if np.abs(first - second).max() < _TOLERANCE * peak:
                return blur
    return None


def jpeg_noise_gain(kernel: Float[np.ndarray, "h w"]) -> float:
    """The factor on a JPEG's estimated noise under this estimated kernel."""
    return 1.0 if as_round(kernel) else _SHAKEN_JPEG_NOISE_GAIN
