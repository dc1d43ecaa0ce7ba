"""A simulated camera that writes DNG files, and LibRaw's development of them."""

import dataclasses
import io
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import rawpy
import tifffile
from jaxtyping import UInt16

import plejax
from experiments.harness import protocol
from experiments.harness.protocol import Case, Image
from plejax.core.patterns import repeat_pattern
from plejax.io.camera import srgb_curve
from plejax.spec.mosaic import read_pattern

PATTERNS = {"Bayer": "RGGB", "X-Trans": "GGRGGB/GGBGGR/BRGRBG/GGBGGR/GGRGGB/RBGBRG"}
# The levels of a sensor of 14 bits.
BLACK, WHITE = 2048, 16383
# A usual white balance in daylight.
GAINS = np.array([2.0, 1.0, 1.5])
# A usual matrix from a camera's balanced colours to linear sRGB.
TO_SRGB = np.array([[1.7, -0.6, -0.1], [-0.2, 1.6, -0.4], [0.0, -0.5, 1.5]])
# The matrix from CIE XYZ to linear sRGB, of IEC 61966-2-1.
_FROM_XYZ = np.array([[3.2406, -1.5372, -0.4986], [-0.9689, 1.8758, 0.0415], [0.0557, -0.2040, 1.0570]])
# The standard deviation of the read noise, in electrons.
_READ_NOISE = 2.0
# LibRaw refuses a smaller X-Trans mosaic than this, so a small one is repeated.
_MIN_LIBRAW_SIDE = 512
# LibRaw's demosaicers. For X-Trans, PPG stands for one pass of Markesteijn's method, and AHD for three.
DEMOSAICERS = {"Bayer": ("VNG", "PPG", "AHD", "DCB", "DHT", "AAHD"), "X-Trans": ("VNG", "PPG", "AHD")}


def exposed(
    clean: Image, pattern: str, electrons: float | None, seed: int = 0, exposure: float = 1.0
) -> UInt16[np.ndarray, "H W"]:
    """The sensor's values for an sRGB picture. White is so many `electrons`; with None there is no noise."""
    shares = clean / 255
    light = np.where(shares <= 0.04045, shares / 12.92, ((shares + 0.055) / 1.055) ** 2.4)
    light = exposure * light @ np.linalg.inv(TO_SRGB).T / GAINS
    light = (light * repeat_pattern(read_pattern(pattern), [*map(range, clean.shape[:2])])).sum(axis=-1)
    # A lamp in the corner saturates the sensor. Without one, the brightest value may count as white.
    light[:3, :3] = 2
    if electrons:
        rng = protocol.generator(clean, seed)
        light = rng.normal(rng.poisson(electrons * light.clip(0)), _READ_NOISE) / electrons
    return np.rint(BLACK + (WHITE - BLACK) * light).clip(0, WHITE).astype(np.uint16)


def as_dng(
    values: UInt16[np.ndarray, "H W *C"], pattern: str | None, orientation: int = 1, **more: tuple[str, Any]
) -> bytes:
    """The file of this camera for a sensor's values. Without a pattern, they have all three colours.

    `more` has the type and the value of each further tag.
    """

    def fractions(numbers: np.ndarray) -> list[int]:
        return [part for number in numbers.ravel() for part in (round(10_000 * number), 10_000)]

    tags: dict[str, tuple[str, Any]] = {
        "Make": ("s", "plejax"),
        "Model": ("s", "Simulation"),
        "Orientation": ("H", [orientation]),
        "DNGVersion": ("B", [1, 4, 0, 0]),
        "BlackLevel": ("H", [BLACK] * (1 if pattern else 3)),
        "WhiteLevel": ("H", [WHITE] * (1 if pattern else 3)),
        "ColorMatrix1": ("2i", fractions(np.linalg.inv(TO_SRGB * GAINS) @ _FROM_XYZ)),
        "AsShotNeutral": ("2I", fractions(1 / GAINS)),
        "CalibrationIlluminant1": ("H", [21]),  # D65
    }
    if pattern is not None:
        colours = read_pattern(pattern).argmax(axis=-1)
        tags |= {"CFARepeatPatternDim": ("H", colours.shape), "CFAPattern": ("B", colours.ravel().tolist())}
    extra = [
        (tifffile.TIFF.TAGS[name], kind, len(value) // len(kind), value, False)
        for name, (kind, value) in (tags | more).items()
    ]
    tifffile.imwrite(
        file := io.BytesIO(),
        values,
        photometric="cfa" if pattern else "linear_raw",
        extratags=extra,
        metadata=None,
    )
    return file.getvalue()


@dataclasses.dataclass(frozen=True)
class Shot(Case):
    """A sensor's values, which every method gets as a DNG file."""

    def shown(self) -> Image:
        return 255 * srgb_curve(((self.observed - BLACK) / (WHITE - BLACK)).clip(0))

    def restore(self, preset: str | plejax.Preset = "balanced", **keywords: Any) -> Image:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "shot.dng")
            path.write_bytes(as_dng(self.observed.astype(np.uint16), self.keywords["pattern"]))
            return plejax.demosaic(plejax.io.read(path), preset=preset, **keywords).image / 257


def shot(clean: Image, pattern: str, electrons: float | None, seed: int) -> Shot:
    return Shot("demosaic", exposed(clean, pattern, electrons, seed) / 1, 10, keywords={"pattern": pattern})


def libraw(file: bytes, demosaicer: str = "AHD") -> Image:
    """LibRaw's development with the camera's white balance and the sRGB curve, on a scale of 0 to 255."""
    with rawpy.imread(io.BytesIO(file)) as raw:
        settings: dict[str, Any] = {
            "use_camera_wb": True,
            "no_auto_bright": True,
            "gamma": (2.4, 12.92),
            "output_bps": 16,
        }
        return raw.postprocess(demosaic_algorithm=rawpy.DemosaicAlgorithm[demosaicer], **settings) / 257


def libraw_then_denoise(case: Case, demosaicer: str = "AHD") -> Image:
    values, pattern = case.observed.astype(np.uint16), case.keywords["pattern"]
    rows, columns = (
        np.r_[:side, np.arange(side, _MIN_LIBRAW_SIDE) % (side // period * period)]
        for side, period in zip(values.shape, read_pattern(pattern).shape, strict=False)
    )
    developed = libraw(as_dng(values[rows][:, columns], pattern), demosaicer)
    return plejax.denoise(developed[: len(values), : values.shape[1]])
