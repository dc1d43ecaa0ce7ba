"""The rows of the matrix: kinds of content, generated or cut from scikit-image's samples."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float
from PIL import Image as Pillow
from PIL import ImageDraw, ImageFont
from scipy import ndimage
from skimage import data

from experiments.harness import phantoms
from experiments.harness.protocol import Image, to_gray

# The side of every picture. With the margin of a blur it fits one tile.
SIDE = 224
# The shape of every volume.
VOLUME_SHAPE = 24, 64, 64


@dataclasses.dataclass(frozen=True)
class Content:
    """A clean picture or volume, and how it is stored."""

    light: Image
    """The scene, on a scale on which 255 is white. Highlights may be far brighter."""
    unit: float = 1.0
    """The stored value for each unit of `light`."""
    dtype: type = np.uint8
    overlay: Bool[np.ndarray, "H W"] | None = None
    """The pixels that are painted over after the damage, as bars, collars and captions are."""
    paint: float = 0.0
    """The stored value of those pixels."""
    photon: float | None = None
    """If the data are nothing but counts, the light of one. Such data have no other noise."""
    volume: bool = False
    drawing: bool = False
    """Whether it has no noise at all, so that it must come back unchanged."""


def _crop(picture: np.ndarray, rng: np.random.Generator) -> Image:
    top, left = (rng.integers(length - SIDE + 1) for length in picture.shape[:2])
    return picture[top : top + SIDE, left : left + SIDE].astype(float)


def _field(width: float, rng: np.random.Generator) -> Float[np.ndarray, "H W"]:
    """A smooth random field of variance 1."""
    field = ndimage.gaussian_filter(rng.standard_normal((SIDE, SIDE)), width, mode="wrap")
    return (field - field.mean()) / field.std()


def _words(count: int, rng: np.random.Generator) -> str:
    letters = list("aabcdeeefghiiklmnnoopqrrssttuvwy")
    return " ".join("".join(rng.choice(letters, rng.integers(2, 9))) for _ in range(count))


def page(size: int, paper: int, ink: int, margin: int, rng: np.random.Generator) -> Image:
    """Lines of made-up words in a font of this size."""
    text = Pillow.new("L", (SIDE - 2 * margin,) * 2, paper)
    for top in range(0, SIDE, size + 3):
        ImageDraw.Draw(text).text((1, top), _words(12, rng), ink, ImageFont.load_default(size))
    return np.pad(np.asarray(text, float), margin, constant_values=paper)


def _caption(top: int, size: int, rng: np.random.Generator) -> Bool[np.ndarray, "H W"]:
    layer = Pillow.new("L", (SIDE, SIDE))
    ImageDraw.Draw(layer).text((20, top), _words(4, rng)[:22], 255, ImageFont.load_default(size))
    return np.asarray(layer) > 110


def _radius() -> Float[np.ndarray, "H W"]:
    """The distance from the picture's centre, as a share of half its side."""
    return np.hypot(*(np.indices((SIDE, SIDE)) - (SIDE - 1) / 2)) / (SIDE / 2)


def photograph(rng: np.random.Generator) -> Content:
    return Content(_crop(data.astronaut(), rng))


def letterbox(rng: np.random.Generator) -> Content:
    bars = np.pad(np.zeros((SIDE - 54, SIDE), bool), ((27, 27), (0, 0)), constant_values=True)
    return Content(_crop(data.camera()[40:400, 100:420], rng), overlay=bars)


def captioned(rng: np.random.Generator) -> Content:
    return Content(0.85 * _crop(data.coffee(), rng), overlay=_caption(190, 15, rng), paint=255)


def grass(rng: np.random.Generator) -> Content:
    return Content(_crop(data.grass(), rng))


def dense_print(rng: np.random.Generator) -> Content:
    return Content(page(11, 225, 40, 0, rng), drawing=True)


def screenshot(rng: np.random.Generator) -> Content:
    window, font = Pillow.new("RGB", (SIDE, SIDE), "white"), ImageFont.load_default(13)
    draw = ImageDraw.Draw(window)
    styles = [("#1565d8", "white"), ("#f3f5f8", "#30343a"), ("white", "#202020"), ("#2b2f36", "#e0e0e0")]
    for top in range(0, SIDE, 28):
        ground, ink = styles[rng.integers(len(styles))]
        draw.rectangle((3, top, SIDE - 4, top + 28), ground, "#d5d9de")
        draw.ellipse((9, top + 7, 23, top + 21), tuple(rng.integers(256, size=3).tolist()))
        draw.text((30, top + 6), _words(int(rng.integers(2, 6)), rng), ink, font)
    return Content(np.asarray(window, float), drawing=True)


def chart(rng: np.random.Generator) -> Content:
    """Antialiased curves over a grid, on a tinted ground."""
    large = Pillow.new("RGB", (4 * SIDE,) * 2, "#eaeaf2")
    draw, places = ImageDraw.Draw(large), np.linspace(100, 4 * SIDE, 60)
    for line in range(100, 4 * SIDE, 128):
        draw.line((100, line, 4 * SIDE, line), "white", 4)
        draw.line((line, 0, line, 4 * SIDE), "white", 4)
        draw.text((8, line - 24), f"{rng.uniform(0, 9):.1f}", "black", ImageFont.load_default(44))
    for colour in ("#1f77b4", "#d62728", "#2ca02c", "black"):
        heights = rng.uniform(200, 700) + rng.normal(0, 28, len(places)).cumsum()
        draw.line(np.c_[places, heights].ravel().tolist(), colour, 6)
    return Content(np.asarray(large.reduce(4), float), drawing=True)


def fringes(rng: np.random.Generator) -> Content:
    rows, columns = np.indices((SIDE, SIDE))
    phase = (rows * rng.uniform(0.15, 0.3) + columns * rng.uniform(0.1, 0.3)) + 1.5 * _field(40, rng)
    return Content(120 + 70 * np.sin(phase), 1 / 255, np.float32)


def stars(rng: np.random.Generator) -> Content:
    points = np.zeros((SIDE, SIDE))
    points[tuple(rng.integers(SIDE, size=(2, 300)))] = 150 * (1 + rng.pareto(1.2, 300)).clip(max=120)
    return Content(40 + 4 * _field(30, rng) + ndimage.gaussian_filter(points, 1.2), 16, np.uint16)


def masked_scan(rng: np.random.Generator) -> Content:
    """A tomogram, with the padding that scanners put outside their field of view."""
    tissue = phantoms.tissue((8, SIDE, SIDE), rng)[0]
    return Content(ndimage.zoom(tissue[:112, :112], 2), 2, np.int16, _radius() > 0.95, -3024)


def high_range(rng: np.random.Generator) -> Content:
    """Linear counts that span five orders of magnitude."""
    reflectance = (_crop(data.coins(), rng) / 255) ** 2.2 + 0.05
    return Content(100 * reflectance * 1e4 ** np.exp(-3 * _radius() ** 2), 1, np.float32, photon=1)


def sparse_counts(rng: np.random.Generator) -> Content:
    """Under one count in ten pixels, stored with a gain."""
    return Content(_crop(data.camera(), rng) + 10, 2.5 / 1500, np.float32, photon=1500)


def stack(rng: np.random.Generator) -> Content:
    return Content(1.6 * phantoms.tissue(VOLUME_SHAPE, rng), 4, np.uint16, volume=True)


def cells(rng: np.random.Generator) -> Content:
    """Three stains of different structures, on a dark ground."""
    nuclei = (1 + np.tanh(5 * (_field(8, rng) - 1.1))) * (70 + 12 * _field(1.5, rng))
    fibres = 150 * np.exp(-(_field(7, rng) ** 2) / 0.01) * (1 + np.tanh(_field(20, rng))) / 2
    spots = 160 * np.maximum(_field(1.6, rng) - 2, 0)
    light = ndimage.gaussian_filter(np.dstack([spots, fibres, nuclei]), (0.8, 0.8, 0))
    return Content(25 + light, 16, np.uint16)


def terrain(rng: np.random.Generator) -> Content:
    """Ridged heights, with a collar of no-data values around a turned survey."""
    heights = np.sum([-np.abs(_field(width, rng)) * width for width in (1, 2, 4, 8, 16, 32)], axis=0)
    rows, columns = np.indices((SIDE, SIDE)) - SIDE / 2
    collar = np.maximum(abs(rows + 0.2 * columns), abs(columns - 0.2 * rows)) > 0.45 * SIDE
    return Content(20 + 215 * (heights - heights.min()) / np.ptp(heights), 8, np.float32, collar, -9999)


def weave(rng: np.random.Generator) -> Content:
    rows, columns = np.indices((SIDE, SIDE)) + [0.8 * _field(12, rng) for _ in range(2)]
    threads = np.sin(rows * rng.uniform(0.9, 1.3)) * np.sin(columns * rng.uniform(0.9, 1.3))
    shading = 0.7 + 0.08 * _field(25, rng) + 0.2 * threads
    return Content(shading[..., None] * [200, 150, 110])


def white_page(rng: np.random.Generator) -> Content:
    return Content(page(15, 255, 0, 30, rng), drawing=True)


def street_map(rng: np.random.Generator) -> Content:
    land = np.array([[170, 211, 223], [242, 239, 233], [200, 230, 180]], np.uint8)
    ground = Pillow.fromarray(land[np.digitize(_field(18, rng), (-0.8, 0.7))])
    draw = ImageDraw.Draw(large := ground.resize((3 * SIDE,) * 2))
    for road in rng.uniform(-100, 3 * SIDE + 100, (22, 4)).tolist():
        draw.line(road, "#b8b0a0", 12)
        draw.line(road, "white", 7)
    for place in rng.uniform(0, 2.6 * SIDE, (9, 2)).tolist():
        draw.text(place, _words(1, rng), "#404040", ImageFont.load_default(33))
    return Content(np.asarray(large.reduce(3), float), drawing=True)


def framed_fur(rng: np.random.Generator) -> Content:
    """A gray photograph that is nearly all texture, with a border and a time stamp."""
    border = np.pad(np.zeros((SIDE - 24,) * 2, bool), 12, constant_values=True)
    return Content(to_gray(_crop(data.chelsea(), rng)), overlay=border | _caption(18, 12, rng), paint=245)


def film(rng: np.random.Generator) -> Content:
    return Content(phantoms.film(VOLUME_SHAPE, rng), volume=True)


Generate = Callable[[np.random.Generator], Content]
# The kinds on which the diagnosis was designed.
SEEN: tuple[Generate, ...] = (
    photograph,
    letterbox,
    captioned,
    grass,
    dense_print,
    screenshot,
    chart,
    fringes,
    stars,
    masked_scan,
    high_range,
    sparse_counts,
    stack,
)
# The kinds that were held out of its design, and are reported apart. The weave, the cells, the terrain and
# the fur have each guided a part of it.
UNSEEN: tuple[Generate, ...] = (cells, terrain, weave, white_page, street_map, framed_fur, film)
