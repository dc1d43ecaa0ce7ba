"""The pictures and volumes that constants are chosen on. Results are reported on none of them."""

import csv
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np
from scipy import ndimage
from skimage import data as samples

from experiments.harness import data, phantoms, protocol
from experiments.harness.protocol import Image

MANIFEST = Path(__file__).with_name("pictures.csv")
# The sides of a simulated volume, from which smaller ones are cut.
_VOLUME_SHAPE = 40, 64, 64
# How many of each kind of volume are simulated.
_VOLUMES_OF_A_KIND = 4


class Scene(NamedTuple):
    """A clean picture or volume, and what a camera made of it: the same, where damage is simulated."""

    clean: Image
    seen: Image


def _read_folder(folder: Path | None, kind: str) -> list[Image]:
    """The PNG files in `folder`/tune/`kind`, with a warning if they are not those of the manifest."""
    paths = sorted(folder.glob(f"tune/{kind}/*.png")) if folder else []
    found = {f"tune/{kind}/{path.name}": data.read(path) for path in paths}
    with MANIFEST.open(encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if row["file"].startswith(f"tune/{kind}/")]
    listed = {(row["file"], row["pixels_sha256"]) for row in rows}
    if differing := listed ^ {(name, data.pixel_digest(picture)) for name, picture in found.items()}:
        names = sorted({name for name, _ in differing})
        click.echo(
            f"The shipped constants were chosen on other pictures: {len(names)} file(s), such as {names[0]}, "
            f"are absent, added or changed. {MANIFEST.name} lists them.",
            err=True,
        )
    return list(found.values())


def _cloth(ground: Image, seed: int) -> Image:
    """Panels of stripes that bend as folds do, over a photograph's shading."""
    rng, (rows, columns) = np.random.default_rng(seed), np.indices(ground.shape[:2])
    fields = ndimage.gaussian_filter(rng.standard_normal((6, *rows.shape)), (0, 22, 22))
    fields /= fields.std()
    waves = [
        np.cos(
            2 * np.pi * rng.uniform(0.12, 0.36) * (rows * np.cos(angle) + columns * np.sin(angle) + 4 * fold)
        )
        for angle, fold in zip(rng.uniform(0, np.pi, 3), fields[3:], strict=True)
    ]
    weave = np.choose(fields[:3].argmax(axis=0), [*waves[:2], 0 * waves[2]])
    return 0.75 * ground * (1 + 0.3 * weave[..., None]) + rng.normal(0, 2, ground.shape)


def pictures(folder: Path | None, colour: bool) -> list[Image]:
    """Those in `folder`/tune, scikit-image's samples and synthetic cloth."""
    photographs = [sample().astype(float) for sample in (samples.astronaut, samples.chelsea, samples.coffee)]
    found = [*photographs, samples.stereo_motorcycle()[0].astype(float), samples.rocket().astype(float)]
    found += [_cloth(ground[:200, 100:300], seed) for seed, ground in enumerate(photographs)]
    found += _read_folder(folder, "color")
    if colour:
        return found
    grays = [*_read_folder(folder, "gray"), samples.camera(), samples.brick(), samples.coins()]
    return [np.rint(protocol.to_gray(picture.astype(float))) for picture in (*found, *grays)]


def volumes() -> list[Image]:
    """Simulated tissue, fibres and films."""
    kinds = (phantoms.tissue, phantoms.fibres, phantoms.film) * _VOLUMES_OF_A_KIND
    return [kind(_VOLUME_SHAPE, np.random.default_rng([seed, 3])) for seed, kind in enumerate(kinds)]


def camera_scenes(folder: Path | None) -> list[Scene]:
    """Noisy photographs from `folder`/tune/noise, each with the mean of many exposures."""
    clean, noisy = (_read_folder(folder, f"noise/{kind}") for kind in ("clean", "noisy"))
    if len(clean) < 2 or len(clean) != len(noisy):
        raise click.UsageError("--data must hold pairs of PNG files in tune/noise/clean and tune/noise/noisy")
    return list(map(Scene, clean, noisy))


def crop(picture: Image, side: int, number: int) -> Image:
    """Somewhere, and turned at random; fixed by `number`."""
    rng = np.random.default_rng(number)
    top, left = (rng.integers(length - side + 1) for length in picture.shape[:2])
    return np.rot90(picture[top : top + side, left : left + side], int(rng.integers(4)))


def crop_volume(volume: Image, side: int, number: int) -> Image:
    """A cube somewhere in it, fixed by `number`."""
    rng, side = np.random.default_rng(number), min(side, *volume.shape)
    corner = [rng.integers(length - side + 1) for length in volume.shape]
    return volume[tuple(slice(start, start + side) for start in corner)]
