"""The test images. They are not part of the project: `sources.csv` says where each is from and whose."""

import csv
import hashlib
import tempfile
from pathlib import Path

import click
import numpy as np
import platformdirs
import pooch
from jaxtyping import UInt8
from PIL import Image as Pillow
from skimage import data as samples

from experiments.harness.protocol import Image, to_gray
from plejax import io

HOST = "https://raw.githubusercontent.com"
with (Path(__file__).parent / "sources.csv").open(encoding="utf-8") as _file:
    SOURCES = {row["name"]: row for row in csv.DictReader(_file)}

SET12 = tuple(name for name in SOURCES if name.startswith("set12"))


def sample(colour: bool, side: int = 40) -> Image:
    """A small crop of a picture that scikit-image ships."""
    return (samples.astronaut()[80:, 180:] if colour else samples.camera()[130:, 230:])[:side, :side].astype(
        float
    )


def load(name: str, folder: Path | None) -> Image:
    """An image from `folder`, or else from the user's cache, into which it is downloaded once."""
    relative = f"{name}.png" if name in SET12 else f"paper/{name}.png"
    path = (folder or platformdirs.user_cache_path("plejax") / "data") / relative
    if not path.exists():
        url = f"{HOST}/{SOURCES[name]['github']}"
        remedy = f"Save {url} as an 8-bit {'RGB' if name.startswith('color') else 'gray'} PNG at {path}"
        if folder is not None:
            raise click.ClickException(f"{relative} is not in {folder}. {remedy}, or leave out --data.")
        try:
            pixels = _download(name, url)
        except (OSError, ValueError) as error:
            raise click.ClickException(
                f"Could not download {name} ({error}). {remedy}, or pass --data."
            ) from error
        # The command keeps its compiled code there too, but only while others cannot write to it.
        platformdirs.user_cache_path("plejax").mkdir(0o700, parents=True, exist_ok=True)
        path.parent.mkdir(parents=True, exist_ok=True)
        io.write(path, pixels, overwrite=True)
    return read(path)


def read(path: Path) -> Image:
    """On the scale 0 to 255, without alpha. Floats are taken to be on it already."""
    try:
        pixels = np.asarray(io.read(path).image)
    except io.FileError as error:
        raise click.ClickException(str(error)) from error
    return pixels * (255 / np.iinfo(pixels.dtype).max) if pixels.dtype.kind in "iu" else pixels.astype(float)


def pixel_digest(picture: np.ndarray) -> str:
    """The SHA-256 of a picture's 8-bit pixels, which does not depend on its file's format."""
    return hashlib.sha256(np.rint(picture).astype(np.uint8).tobytes()).hexdigest()


def _download(name: str, url: str) -> UInt8[np.ndarray, "H W *C"]:
    """The checksum is of the pixels, since several sources are converted from another format or from RGB."""
    pooch.get_logger().setLevel("WARNING")
    # One source is a GIF, which plejax does not read.
    with (
        tempfile.TemporaryDirectory() as scratch,
        Pillow.open(pooch.retrieve(url, None, path=scratch)) as file,
    ):
        pixels = np.asarray(file.convert("RGB"))
    if not name.startswith("color"):
        pixels = np.rint(to_gray(pixels)).astype(np.uint8)
    if pixel_digest(pixels) != SOURCES[name]["pixels_sha256"]:
        raise ValueError("its checksum is wrong")
    return pixels
