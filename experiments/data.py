"""The test images. They are not part of the project: `sources.csv` says where each is from and whose."""

import csv
import hashlib
import tempfile
from pathlib import Path

import click
import imageio.v3 as iio
import numpy as np
import platformdirs
import pooch
from jaxtyping import UInt8
from skimage import data as samples

from experiments.protocol import Image, to_gray
from experiments.store import write_atomically

HOST = "https://raw.githubusercontent.com"
with (Path(__file__).parent / "sources.csv").open(encoding="utf-8") as _file:
    SOURCES = {row["name"]: row for row in csv.DictReader(_file)}

SET12 = tuple(name for name in SOURCES if name.startswith("set12"))


def sample(colour: bool) -> Image:
    """A small crop of a picture that scikit-image ships."""
    return (samples.astronaut()[80:120, 180:220] if colour else samples.camera()[130:170, 230:270]).astype(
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
        write_atomically(path, iio.imwrite("<bytes>", pixels, extension=".png"))
    return iio.imread(path).astype(float)


def _download(name: str, url: str) -> UInt8[np.ndarray, "H W *C"]:
    """The checksum is of the pixels, since several sources are converted from another format or from RGB."""
    pooch.get_logger().setLevel("WARNING")
    with tempfile.TemporaryDirectory() as scratch:
        pixels = iio.imread(
            pooch.retrieve(url, known_hash=None, path=scratch), plugin="pillow", index=0, mode="RGB"
        )
    if not name.startswith("color"):
        pixels = np.rint(to_gray(pixels)).astype(np.uint8)
    if hashlib.sha256(pixels.tobytes()).hexdigest() != SOURCES[name]["pixels_sha256"]:
        raise ValueError("its checksum is wrong")
    return pixels
