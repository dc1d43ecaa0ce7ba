"""What a raw file says of its camera's values, and the steps from those to a finished picture.

A sensor's values are first balanced: each colour is scaled so that a gray thing has equal values in all. They
are restored in that form, and then developed into sRGB.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Real, UInt16

from plejax.spec.axes import spans
from plejax.spec.mosaic import pattern_name, read_pattern
from plejax.spec.rounding import cast

# Balanced values have 16 bits. Black lies above 0, so that the noise around it is not clipped.
BLACK = 2**13
# White lies under the largest value, so that an estimate is not clipped where it overshoots.
WHITE = 2**16 - 2**13
# White in a developed picture.
_DEVELOPED_WHITE = 2**16 - 1
# A picture is converted in bands of this many rows, which bounds the memory for floats.
_BAND = 256


class Camera(NamedTuple):
    """How to interpret the values of a raw file."""

    pattern: str | None
    """The mosaic's pattern in the upright picture. It is None if each pixel has all its colours."""
    black: float
    white: float
    """The white level that the file states."""
    saturation: float
    """The value that counts as white in sRGB. Many sensors saturate under their stated level."""
    gains: Float[np.ndarray, " C"]
    """The white balance, which is 1 for the most sensitive colour."""
    to_srgb: Float[np.ndarray, "C C"]
    """The matrix from balanced colours to linear sRGB."""
    linear: bool = False
    """Whether the result is to be in the sensor's own colours, without balance, matrix or curve."""

    @property
    def scales(self) -> Float[np.ndarray, " C"]:
        """For each colour, the balanced units in one of the file's."""
        span = self.gains.max() * (self.white - self.black) if self.linear else self.saturation - self.black
        return self.gains * (WHITE - BLACK) / span

    @property
    def offsets(self) -> Float[np.ndarray, " C"]:
        """For each colour, the balanced value of the file's 0."""
        return BLACK - self.black * self.scales

    def checked_pattern(self, given: object) -> str | None:
        """The file's pattern. Raises ValueError if a caller has `given` another."""
        if given is not None and pattern_name(read_pattern(given)) != self.pattern:
            raise ValueError("is a raw file, which states another pattern or none; leave out pattern=")
        return self.pattern

    def balanced(self, pixels: Real[np.ndarray, "H W _"]) -> UInt16[np.ndarray, "H W _"]:
        """The file's values with the white balance applied.

        Unless the result is to be linear, all colours are clipped where the first one saturates. Beyond that
        level the others would go on rising, and turn a white highlight magenta.
        """
        scales = self.scales.astype(np.float32)[None, None]
        if self.pattern is not None:
            scales = (read_pattern(self.pattern) * scales).sum(axis=-1, keepdims=True)
        result, scales = (
            np.empty(pixels.shape, np.uint16),
            scales.take(range(pixels.shape[1]), 1, mode="wrap"),
        )
        for rows in spans(len(pixels), _BAND):
            levels = np.minimum(pixels[rows.start : rows.stop], np.float32(self.white)) - np.float32(
                self.black
            )
            levels *= scales.take(rows, 0, mode="wrap")
            result[rows.start : rows.stop] = cast(np.minimum(levels + BLACK, WHITE), result.dtype)
        return result

    def developed(self, balanced: Real[np.ndarray, "H W C"]) -> UInt16[np.ndarray, "H W C"]:
        """A picture of balanced colours as sRGB, or as the sensor's own colours from black to white."""
        bands = (balanced[rows.start : rows.stop] for rows in spans(len(balanced), _BAND))
        return np.concatenate([cast(self._from_balanced(band), np.dtype(np.uint16)) for band in bands])

    def developed_deviations(
        self, balanced: Real[np.ndarray, "H W C"], deviations: Float[np.ndarray, "H W C"]
    ) -> Float[np.ndarray, "H W C"]:
        """The error bars of `developed`, for errors that are alike in the colours, as those of detail are."""
        high, low = (self._from_balanced(balanced + sign * deviations) for sign in (1, -1))
        return np.abs(high - low) / 2

    def _from_balanced(self, balanced: Real[np.ndarray, "H W C"]) -> Float[np.ndarray, "H W C"]:
        light = balanced.astype(np.float32) - BLACK
        if self.linear:
            return light * (_DEVELOPED_WHITE / (self.white - self.black) / self.scales).astype(np.float32)
        light = (light / (WHITE - BLACK)).clip(max=1) @ self.to_srgb.T.astype(np.float32)
        return _DEVELOPED_WHITE * srgb_curve(light.clip(0, 1))


def srgb_curve(light: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """The transfer function of IEC 61966-2-1, for values from 0 to 1."""
    return np.where(light <= 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)
