"""`python -m experiments calibrate-dirt`."""

from collections.abc import Iterator
from pathlib import Path

import click
import numpy as np
from PIL import Image as Pillow
from scipy import ndimage, optimize, special

from experiments.harness import dirt
from experiments.harness.protocol import Image, eight_bit, jpeg_file
from experiments.tuning import pictures
from plejax.measure.defects.dirt import normalised
from plejax.measure.defects.marks import find_marks

# The largest side of a crop.
_SIDE = 400
# The pixels that are drawn from the marks of each crop.
_SAMPLES = 400
# A pixel under dirt of less than this opacity is clean, and one under twice as much may be dirty.
_FAINT_OPACITY = 0.05
# A crop with more dirty pixels than this has their weights lowered, so that it does not drown the others.
_TYPICAL_DIRTY_PIXELS = 400
# The weight of a ridge penalty, against the mean log-likelihood.
_RIDGE = 1e-5


def _stored(picture: Image, rng: np.random.Generator) -> Image:
    """The picture in 8 bits. One in five gets noise, and another is compressed."""
    fate = rng.integers(5)
    pixels = eight_bit(rng.normal(picture, rng.uniform(1, 20) * (fate == 0)))
    if fate == 1:
        planes = pixels[..., 0] if pixels.shape[2] == 1 else pixels
        file = jpeg_file(planes, int(rng.integers(60, 95)))
        pixels = np.atleast_3d(np.asarray(Pillow.open(file)))
    return pixels.astype(np.float32)


def _examples(picture: Image, rng: np.random.Generator) -> Iterator[tuple[Image, Image, dirt.Opacity, int]]:
    """Crops as they are seen and without their dirt, with the dirt's opacity and whether it is white.

    Each kind of dirt comes once, and three crops have none.
    """
    for kind in (*dirt.KINDS, None, None, None):
        clean = pictures.crop(picture, min(_SIDE, *picture.shape[:2]), int(rng.integers(2**31)))
        clean = ndimage.gaussian_filter(np.atleast_3d(clean), rng.choice([0, 0, 0.7, 1.2]), axes=(0, 1))
        opacity = np.zeros(clean.shape[:2]) if kind is None else kind(clean.shape[:2], rng)
        opacity = ndimage.gaussian_filter(opacity, rng.uniform(0.1, 0.7)) * min(rng.uniform(0.5, 3), 1)
        sign = int(rng.choice([-1, 1]))
        yield _stored(dirt.soiled(clean, opacity, 255 * (sign > 0)), rng), clean, opacity, sign


def _table(
    seen: Image, clean: Image, opacity: dirt.Opacity, sign: int, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Some pixels of the crop's marks: their features, whether they are dirty, and their weights."""
    picture = normalised(seen, sign)
    marks = None if picture is None else find_marks(picture, np.ones(opacity.shape, bool))
    if picture is None or marks is None:
        return {}
    errors = np.abs(seen - clean).mean(axis=2)[marks.where] * np.ptp(picture) / np.ptp(seen)
    dirty = (opacity[marks.where] > 2 * _FAINT_OPACITY) & (2 * errors > marks.heights)
    clear = np.flatnonzero(dirty | (opacity[marks.where] < _FAINT_OPACITY))
    chosen = rng.permutation(clear)[:_SAMPLES]
    weights = np.abs(marks.heights) * len(clear) / max(len(chosen), 1)
    weights[dirty] *= np.sqrt(_TYPICAL_DIRTY_PIXELS / max(dirty.sum(), _TYPICAL_DIRTY_PIXELS / 8))
    return {
        name: part[chosen] for name, part in {**marks.features, "dirty": dirty, "weight": weights}.items()
    }


def _fit(tables: list[dict[str, np.ndarray]]) -> dict[str, float]:
    """The weights of the features, by logistic regression."""
    columns = {name: np.concatenate([table[name] for table in tables]).astype(float) for name in tables[0]}
    dirty, shares = columns.pop("dirty"), columns.pop("weight")
    features, shares = np.stack(list(columns.values()), axis=1), shares / shares.sum()

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        odds = features @ weights
        return (
            shares @ (np.logaddexp(0, odds) - dirty * odds) + _RIDGE * weights @ weights / 2,
            (shares * (special.expit(odds) - dirty)) @ features + _RIDGE * weights,
        )

    weights = optimize.minimize(loss, np.zeros(len(columns)), jac=True, method="BFGS", tol=1e-6).x
    return dict(zip(columns, weights.round(2).tolist(), strict=True))


@click.command("calibrate-dirt")
@click.option(
    "--data",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="Holds tune/gray and tune/color.",
)
@click.option("--count", type=click.IntRange(min=1), default=138, show_default=True, help="Of the pictures.")
def calibrate_dirt(data: Path | None, count: int) -> None:
    """Fit the odds that a mark is dirt, on the tuning pictures under simulated dirt."""
    colour, gray = (pictures.pictures(data, colour) for colour in (True, False))
    # The few colour pictures are also the large ones, and are taken twice.
    scenes, rng = [*colour, *gray, *colour], np.random.default_rng(0)
    tables = [
        _table(*example, rng)
        for number in range(count)
        for example in _examples(scenes[number % len(scenes)], rng)
    ]
    for name, weight in _fit([*filter(None, tables)]).items():
        click.echo(f'    "{name}": {weight},')
