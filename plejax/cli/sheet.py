"""Drawing pictures side by side, with captions."""

import io
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, UInt8
from matplotlib import style
from matplotlib.figure import Figure
from PIL import Image

from plejax.io import Document
from plejax.io.convert import to_rgb
from plejax.io.samples import cast, opaque
from plejax.spec.axes import is_lazy

# The pixels between two panels.
_GAP = 12
# The height of a line of text, in pixels.
_LINE = 24
# A smaller picture is enlarged to this side, so that it can be seen.
_SMALLEST = 256
# A larger picture is shrunk to this side.
_LARGEST = 1600
# A power of two keeps sizes in inches exact, and so the panels unresampled.
_DPI = 64
_INK = "#1f2328"


class Panel(NamedTuple):
    image: UInt8[np.ndarray, "height width 3"]
    caption: str
    figure: str = ""  # set in bold at the right end of the caption


def draw(rows: Sequence[Sequence[Panel]], titles: Sequence[str] = ()) -> bytes:
    """A PNG of equally sized panels, pixel for pixel, with a title over each column."""
    height, width, _ = rows[0][0].image.shape
    across, down = max(width, _SMALLEST // 2) + _GAP, height + _LINE + _GAP // 2
    top = _GAP + (_LINE if titles else 0)
    size = (_GAP + len(rows[0]) * across, top + len(rows) * down)
    with style.context("default"):  # a user's matplotlibrc could crop or rescale the sheet
        sheet = Figure(figsize=(size[0] / _DPI, size[1] / _DPI), dpi=_DPI)

        def write(x: int, y: int, text: str, side: str, points: int = 15, weight: str = "bold") -> None:
            at = (x / size[0], 1 - y / size[1])
            sheet.text(*at, text, ha=side, va="baseline", size=points, weight=weight, color=_INK)

        for column, title in enumerate(titles):
            write(_GAP + column * across, top - 10, title, "left", 19)
        for row, panels in enumerate(rows):
            for column, panel in enumerate(panels):
                left, bottom = _GAP + column * across, top + row * down + height
                sheet.figimage(panel.image, left, size[1] - bottom)
                write(left, bottom + 18, panel.caption, "left", weight="normal")
                write(left + width, bottom + 18, panel.figure, "right")
        file = io.BytesIO()
        sheet.savefig(file, format="png")
    return file.getvalue()


class View(NamedTuple):
    """What a comparison shows of a document: a picture, or three orthogonal slices of its first volume."""

    planes: list[Document]
    extents: Float[np.ndarray, " axes"]
    """The lengths of its axes, in their true proportions."""

    @classmethod
    def of(cls, document: Document) -> "View":
        image = next(document.parts(document.image_axes + "C"))
        shape = image.pixels.shape[:-1]
        planes = [image]
        if image.is_volume:
            middles = [(*[slice(None)] * axis, length // 2) for axis, length in enumerate(shape)]
            planes = [image.part(index, "YXC").in_memory() for index in middles]
        elif is_lazy(image.pixels):
            step = max(max(shape) // _LARGEST, 1)
            planes = [image.part(np.s_[::step, ::step], "YXC").in_memory()]
        planes = [to_rgb(plane) if plane.cmyk else plane for plane in planes]
        return cls(planes, np.multiply(shape, image.spacing or 1.0))


def comparison(before: View, after: View) -> bytes:
    """The input beside the result, or a volume's above it, at one size and on one scale of brightness."""
    levels, views = _levels(after.planes[0]), {"before": before, "after": after}
    longest = max(length for plane in after.planes for length in plane.pixels.shape[:2])
    if len(after.planes) == 1:
        side = _LARGEST if longest > _LARGEST else longest * math.ceil(_SMALLEST / longest)
    else:
        side = int(np.clip(longest, _SMALLEST, _LARGEST // 2))
    lengths = np.maximum(np.rint(side * after.extents / after.extents.max()), 1).astype(int).tolist()
    if len(after.planes) == 1:
        size = lengths[1], lengths[0]
        return draw([[Panel(_shown(view.planes[0], levels, size), name) for name, view in views.items()]])

    def panel(view: View, axis: int, name: str) -> Panel:
        height, width = lengths[:axis] + lengths[axis + 1 :]
        shown = _shown(view.planes[axis], levels, (width, height))
        return Panel(
            np.pad(shown, ((side - height, 0), (0, side - width), (0, 0)), constant_values=255), name
        )

    return draw(
        [[panel(view, axis, name) for axis in range(3)] for name, view in views.items()], ("xy", "xz", "yz")
    )


def _levels(picture: Document) -> tuple[float, float]:
    """Black and white. Deep data rarely fills its range, and a few hot pixels would leave the rest dark."""
    if picture.pixels.dtype == np.uint8:
        return 0.0, 255.0
    known = picture.pixels[~picture.missing].astype(np.float64)
    black, white = map(float, np.percentile(known if known.size else 0.0, [0.1, 99.9]))
    return black, white if white > black else black + max(1.0, abs(black))


def _shown(
    picture: Document, levels: tuple[float, float], size: tuple[int, int]
) -> UInt8[np.ndarray, "height width 3"]:
    image = Image.fromarray(cast(255 * _brightness(picture, *levels), np.dtype(np.uint8)))
    # Repeating pixels shows them as they are; interpolating would be a restoration of its own.
    method = Image.Resampling.BOX if size[0] < image.width else Image.Resampling.NEAREST
    return np.asarray(image.resize(size, method))


def _brightness(picture: Document, black: float, white: float) -> Float[np.ndarray, "height width 3"]:
    """Values in 0..1, with NaN black and transparency over mid-gray."""
    values = np.nan_to_num(np.clip((picture.pixels.astype(np.float64) - black) / (white - black), 0, 1))
    if picture.channels != 3:
        values = np.repeat(values.mean(axis=2, keepdims=True), 3, axis=2)
    if picture.alpha is not None:
        values = 0.5 + (values - 0.5) * (picture.alpha / opaque(picture.alpha.dtype))[..., None]
    return values
