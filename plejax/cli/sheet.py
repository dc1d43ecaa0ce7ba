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
from plejax.io.samples import opaque
from plejax.spec.axes import is_lazy
from plejax.spec.rounding import cast

# The space between two panels, in pixels.
_GAP = 12
# The height of a line of text, in pixels.
_LINE_HEIGHT = 24
# A smaller picture is enlarged until its longer side has at least this many pixels, so that it can be seen.
_MIN_PANEL_SIDE = 256
# A larger picture is shrunk until its longer side has this many pixels.
_MAX_PANEL_SIDE = 1600
# The figure's dots per inch. A power of two keeps sizes in inches exact, so the panels are not resampled.
_DPI = 64
# The nearly black colour of titles and captions.
_TEXT_COLOUR = "#1f2328"


class Panel(NamedTuple):
    """One picture of a sheet, with the text below it."""

    image: UInt8[np.ndarray, "height width 3"]
    caption: str
    figure: str = ""
    """A number, such as a PSNR, that is set in bold at the right end of the caption's line."""


def draw(rows: Sequence[Sequence[Panel]], titles: Sequence[str] = ()) -> bytes:
    """A PNG of equally sized panels, pixel for pixel, with a title over each column."""
    height, width, _ = rows[0][0].image.shape
    column_pitch, row_pitch = max(width, _MIN_PANEL_SIDE // 2) + _GAP, height + _LINE_HEIGHT + _GAP // 2
    top = _GAP + (_LINE_HEIGHT if titles else 0)
    size = (_GAP + len(rows[0]) * column_pitch, top + len(rows) * row_pitch)
    with style.context("default"):  # a user's matplotlibrc could crop or rescale the sheet
        sheet = Figure(figsize=(size[0] / _DPI, size[1] / _DPI), dpi=_DPI)

        def write(x: int, y: int, text: str, side: str, points: int = 15, weight: str = "bold") -> None:
            at = (x / size[0], 1 - y / size[1])
            sheet.text(*at, text, ha=side, va="baseline", size=points, weight=weight, color=_TEXT_COLOUR)

        for column, title in enumerate(titles):
            write(_GAP + column * column_pitch, top - 10, title, "left", 19)
        for row, panels in enumerate(rows):
            for column, panel in enumerate(panels):
                left, bottom = _GAP + column * column_pitch, top + row * row_pitch + height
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
    """The lengths of the image's axes, scaled by the voxel spacing so that their proportions are true."""

    @classmethod
    def of(cls, document: Document) -> "View":
        """Take the planes to show from a document. Of a Dask array, only those are computed."""
        if camera := document.camera:
            # A mosaic is shown in gray, and as bright as its developed picture.
            values = np.broadcast_to(camera.balanced(document.pixels), document.developed().pixels.shape)
            document = Document(camera.developed(values))
        image = next(document.parts(document.image_axes + "C"))
        shape = image.pixels.shape[:-1]
        planes = [image]
        if image.is_volume:
            middles = [(*[slice(None)] * axis, length // 2) for axis, length in enumerate(shape)]
            planes = [image.part(index, "YXC").in_memory() for index in middles]
        elif is_lazy(image.pixels):
            step = max(max(shape) // _MAX_PANEL_SIDE, 1)
            planes = [image.part(np.s_[::step, ::step], "YXC").in_memory()]
        planes = [to_rgb(plane) if plane.cmyk else plane for plane in planes]
        return cls(planes, np.multiply(shape, image.spacing or 1.0))


def comparison(before: View, after: View) -> bytes:
    """A PNG of the input beside the result, or for a volume above it, at equal size and brightness."""
    levels, views = _display_range(after.planes[0]), {"before": before, "after": after}
    longest = max(length for plane in after.planes for length in plane.pixels.shape[:2])
    if len(after.planes) == 1:
        side = (
            _MAX_PANEL_SIDE if longest > _MAX_PANEL_SIDE else longest * math.ceil(_MIN_PANEL_SIDE / longest)
        )
    else:
        side = int(np.clip(longest, _MIN_PANEL_SIDE, _MAX_PANEL_SIDE // 2))
    lengths = np.maximum(np.rint(side * after.extents / after.extents.max()), 1).astype(int).tolist()
    if len(after.planes) == 1:
        size = lengths[1], lengths[0]
        return draw([[Panel(_rendered(view.planes[0], levels, size), name) for name, view in views.items()]])

    def panel(view: View, axis: int, name: str) -> Panel:
        height, width = lengths[:axis] + lengths[axis + 1 :]
        shown = _rendered(view.planes[axis], levels, (width, height))
        return Panel(
            np.pad(shown, ((side - height, 0), (0, side - width), (0, 0)), constant_values=255), name
        )

    return draw(
        [[panel(view, axis, name) for axis in range(3)] for name, view in views.items()], ("xy", "xz", "yz")
    )


def _display_range(picture: Document) -> tuple[float, float]:
    """The values to show as black and white: 0 and 255 for 8 bits, else the 0.1 and 99.9 percentiles.

    Data of more bits rarely fills its range, and scaling to a few hot pixels would leave the rest dark.
    """
    if picture.pixels.dtype == np.uint8:
        return 0.0, 255.0
    known = picture.pixels[~picture.missing].astype(np.float64)
    black, white = map(float, np.percentile(known if known.size else 0.0, [0.1, 99.9]))
    return black, white if white > black else black + max(1.0, abs(black))


def _rendered(
    picture: Document, levels: tuple[float, float], size: tuple[int, int]
) -> UInt8[np.ndarray, "height width 3"]:
    """The picture as 8-bit RGB of this (width, height), with `levels` as its black and white."""
    image = Image.fromarray(cast(255 * _normalised_rgb(picture, *levels), np.dtype(np.uint8)))
    # Repeating pixels shows them as they are; interpolating would be a restoration of its own.
    method = Image.Resampling.BOX if size[0] < image.width else Image.Resampling.NEAREST
    return np.asarray(image.resize(size, method))


def _normalised_rgb(picture: Document, black: float, white: float) -> Float[np.ndarray, "height width 3"]:
    """The picture as RGB in 0..1, with NaN black and with transparent parts blended into mid-gray."""
    values = np.nan_to_num(np.clip((picture.pixels.astype(np.float64) - black) / (white - black), 0, 1))
    if picture.channels != 3:
        values = np.repeat(values.mean(axis=2, keepdims=True), 3, axis=2)
    if picture.alpha is not None:
        values = 0.5 + (values - 0.5) * (picture.alpha / opaque(picture.alpha.dtype))[..., None]
    return values
