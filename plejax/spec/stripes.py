"""Stripes: an offset and a gain for each row or column, as a line sensor or a light sheet leaves them."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float, Int, Real


def knot_weights(places: Real[np.ndarray, " L"], length: int, knots: int) -> Float[np.ndarray, "L K"]:
    """The weights that interpolate linearly between knots spread evenly from a line's first to last pixel."""
    return np.maximum(1 - np.abs(places[:, None] * (knots - 1) / max(length - 1, 1) - np.arange(knots)), 0)


@dataclasses.dataclass(frozen=True, eq=False)
class LineResponses:
    """How some parallel lines record a picture `f`: as `clip(gain * f + offset, *limits)`."""

    axis: int
    """The axis along which the lines run: 0 for columns and 1 for rows."""
    lines: Int[np.ndarray, " N"]
    """Their indices on the other axis."""
    offsets: Float[np.ndarray, "K N C"]
    """At K knots along each line, as `knot_weights` interpolates them."""
    gains: Float[np.ndarray, "*G N C"]
    """One for each line; or for shadows, at G knots along it."""
    limits: Float[np.ndarray, "2 C"]
    """The lowest and highest value that is recorded, or infinities if nothing was clipped."""
    size: float
    """The root mean square of the error on these lines, in the picture's units."""

    @property
    def are_shadows(self) -> bool:
        """Whether the gains change along the lines."""
        return self.gains.ndim > 2

    def remove(
        self, values: Real[np.ndarray, "H W C"], missing: Bool[np.ndarray, "H W C"] | None = None
    ) -> Float[np.ndarray, "H W C"]:
        """The picture `f`, in floats.

        A clipped value only bounds `f`. Within that bound it is interpolated from the two adjacent lines,
        unless they are `missing`.
        """
        result = values.astype(np.result_type(values.dtype, np.float32))
        picture = result.swapaxes(0, self.axis)
        length, count = picture.shape[:2]
        recorded = picture[:, self.lines]

        def along_lines(at_knots: Float[np.ndarray, "K N C"]) -> Float[np.ndarray, "L N C"]:
            weights = knot_weights(np.arange(length), length, len(at_knots))
            return np.tensordot(weights.astype(result.dtype), at_knots.astype(result.dtype), 1)

        with np.errstate(invalid="ignore", over="ignore"):
            corrected = recorded - along_lines(self.offsets)
            corrected /= along_lines(self.gains) if self.are_shadows else self.gains
            low, high = recorded == self.limits[0], recorded == self.limits[1]
            picture[:, self.lines] = np.where(low | high, recorded, corrected)
            clipped = places, indices, channels = np.nonzero(low | high)
            lines, limit = self.lines[indices], recorded[clipped]
            beside = places, (lines + np.array([[-1], [1]])).clip(0, count - 1), channels
            known = np.isfinite(picture[beside])
            if missing is not None:
                known &= ~missing.swapaxes(0, self.axis)[beside]
            between = np.where(known, picture[beside], 0).sum(axis=0) / known.sum(axis=0)
            bound = np.where(low[clipped] == (corrected[clipped] > limit), corrected[clipped], limit)
            between = np.where(known.any(axis=0), between, limit)
            picture[places, lines, channels] = between.clip(
                np.minimum(limit, bound), np.maximum(limit, bound)
            )
        return result


@dataclasses.dataclass(frozen=True, eq=False)
class Stripes:
    """The stripes of one picture."""

    shape: tuple[int, ...]
    """The picture's shape, `(H, W, C)`."""
    responses: tuple[LineResponses, ...]
    """Sets of lines, in the order in which they are corrected."""

    def remove(
        self, values: Real[np.ndarray, "H W C"], missing: Bool[np.ndarray, "H W C"] | None = None
    ) -> Float[np.ndarray, "H W C"]:
        """The picture without its stripes, as floats in its units. `missing` values affect no others."""
        if values.shape != self.shape:
            raise ValueError(f"the stripes belong to a picture of shape {self.shape}, not {values.shape}")
        for responses in self.responses:
            values = responses.remove(values, missing)
        return values

    def __str__(self) -> str:
        groups: dict[tuple[int, bool, bool], list[LineResponses]] = {}
        for one in self.responses:
            everywhere = len(one.lines) == self.shape[1 - one.axis]
            groups.setdefault((one.axis, everywhere, one.are_shadows), []).append(one)
        parts = []
        for (axis, everywhere, are_shadows), group in groups.items():
            name, count = ("column", "row")[axis], sum(len(one.lines) for one in group)
            if are_shadows:
                where = f"shadows along {count} {name}s"
            elif everywhere:
                where = f"stripes along the {name}s"
            else:
                where = f"stripes along {count} {name}s" if count > 1 else f"a stripe along one {name}"
            mean_square = sum(len(one.lines) * one.size**2 for one in group) / count
            size = float(f"{mean_square**0.5:.2g}")
            parts.append(f"{where}, of about {size:g}")
        return ", and ".join(parts)
