"""A gray copy of a picture at any scale, and the crops of it that are most informative about its blur."""

import dataclasses
import threading
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Real
from PIL import Image

from plejax.core.fill import smooth_fill
from plejax.functional import presets
from plejax.measure.noise.channels import white_sigma
from plejax.measure.sensor import missing_or_burnt_out
from plejax.measure.units import Units
from plejax.solvers.shake.kernel import Scene

# Crops are chosen on a downscaled copy whose longer side is at most this many pixels.
_MAX_THUMBNAIL_SIDE = 128
# A pixel of a downscaled copy counts as known if more than this share of its area is known.
_MIN_KNOWN_SHARE = 0.9


@dataclasses.dataclass(frozen=True, eq=False)
class Gray:
    """A gray picture on the solvers' scale, with its mask and the standard deviation of its noise.

    Clipped pixels count as unknown, because they do not follow the blur.
    """

    values: Float[np.ndarray, "H W"]
    known: Bool[np.ndarray, "H W"]
    sigma: float
    ground: float | None = None
    """The value that a scene takes as zero; by default the mean."""
    _copies: dict[float, "Gray"] = dataclasses.field(default_factory=dict)
    _lock: threading.Lock = dataclasses.field(default_factory=threading.Lock)

    @classmethod
    def of(
        cls, values: Real[np.ndarray, "H W C"], missing: Bool[np.ndarray, "H W C"], units: Units
    ) -> "Gray":
        """The mean of the image's channels, with missing pixels filled smoothly."""
        total = np.zeros(values.shape[:2], np.float32)
        for channel in range(values.shape[2]):
            selected = slice(channel, channel + 1)
            plane = units.select(selected).to_solver(values[..., selected], ~missing[..., selected])
            total += smooth_fill(plane, ~missing[..., selected], presets.DENSE_FILL)[..., 0]
        unknown = missing_or_burnt_out(values, missing)
        return cls(
            total / values.shape[2],
            ~unknown,
            white_sigma(values, missing) / units.step / values.shape[2] ** 0.5,
        )

    def shrunk(self, scale: float) -> "Gray":
        """The picture downscaled by `scale`. Each copy is cached, and shared by fits on several threads."""
        if scale >= 1:
            return self
        with self._lock:
            if scale not in self._copies:
                self._copies[scale] = self._resized(scale)
            return self._copies[scale]

    def _resized(self, scale: float) -> "Gray":
        size = [max(round(scale * side), 1) for side in self.values.shape[::-1]]
        values = Image.fromarray(self.values).resize(size, Image.Resampling.LANCZOS)
        known = Image.fromarray(self.known * np.uint8(255)).resize(size, Image.Resampling.BOX)
        return Gray(
            np.asarray(values), np.asarray(known) > 255 * _MIN_KNOWN_SHARE, scale * self.sigma, self.ground
        )

    def parts(self, span: int) -> Iterator["Gray"]:
        """Yield crops of at most `span` pixels a side that overlap little, the most informative first."""
        from scipy import ndimage

        if span >= max(self.values.shape):
            yield self
            return
        scale = min(_MAX_THUMBNAIL_SIDE / max(self.values.shape), 1)
        small = self.shrunk(scale)
        sides = np.minimum(self.values.shape, span)
        window = np.maximum(np.rint(sides * scale).astype(int), 1)
        # A kernel is determined best where edges run in all directions. So a crop's score is twice the
        # smaller eigenvalue of its structure tensor.
        down, across = (ndimage.sobel(small.values, axis) * small.known for axis in (0, 1))
        a, b, c = (ndimage.uniform_filter(product, window) for product in (down**2, across**2, down * across))
        scores = a + b - np.hypot(a - b, 2 * c)
        scores = scores[
            tuple(
                slice(w // 2, w // 2 + max(n - w, 0) + 1) for w, n in zip(window, scores.shape, strict=True)
            )
        ]
        while np.isfinite(scores).any():
            best = np.array(np.unravel_index(scores.argmax(), scores.shape))
            scores[
                tuple(
                    slice(max(i - 3 * w // 5, 0), i + 3 * w // 5 + 1)
                    for i, w in zip(best, window, strict=True)
                )
            ] = -np.inf
            corner = np.minimum(np.rint(best / scale).astype(int), self.values.shape - sides)
            box = tuple(map(slice, corner, corner + sides))
            yield Gray(self.values[box], self.known[box], self.sigma, self.ground)

    def scene(self, side: int) -> Scene:
        """The picture minus its ground, padded with unknown pixels to a square of this side."""
        padding = [((side - length) // 2, (side - length + 1) // 2) for length in self.values.shape]
        ground = self.values.mean() if self.ground is None else self.ground
        values = np.pad(self.values - ground, padding, "linear_ramp")
        return Scene(
            jnp.asarray(values, float),
            jnp.asarray(np.pad(self.known, padding)),
            jnp.asarray(self.sigma, float),
        )
