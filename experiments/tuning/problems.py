"""The pictures that constants are chosen on, and the damage that each recipe is fitted to."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image as Pillow
from scipy import ndimage
from skimage import data as samples

import plejax
from experiments.harness import data, peers, protocol
from experiments.harness.protocol import Case, Image
from plejax.measure.units import survey

_RESIZERS = [Pillow.Resampling[name] for name in ("BICUBIC", "LANCZOS", "BICUBIC", "BOX", "BILINEAR")]


class Problem(NamedTuple):
    recipe: str
    """The field of `Recipes` that solves it."""
    degrade: Callable[[Image, int], Case]
    """From a clean crop and a number, which picks the difficulty in turn and seeds the rest."""


def in_turn(options: Sequence, number: int) -> Any:
    return options[number % len(options)]


def _mosaic(clean: Image, _: int) -> Case:
    rows, columns, channels = np.indices(clean.shape)
    missing = rows % 2 + columns % 2 != channels
    return Case("inpaint", clean * ~missing, 4, missing, keywords={"period": (2, 2)})


def _resized(clean: Image, number: int) -> Case:
    factor = in_turn((2, 4, 2), number)
    if number % 6 == 5:
        return protocol.subsampled(clean, factor, 1.0, in_turn((5.0, 5.0, 20.0), number // 6), number)
    small = peers.resize(clean, len(clean) // factor, len(clean) // factor, in_turn(_RESIZERS, number))
    return Case("zoom", np.rint(small), 4, keywords={"factor": factor, "align": "center"})


PROBLEMS = {
    "noise": Problem(
        "noise", lambda clean, n: protocol.noisy(clean, in_turn((15.0, 25.0, 50.0, 80.0), n), n)
    ),
    "mask": Problem(
        "mask", lambda clean, n: protocol.randomly_masked(clean, in_turn((0.8, 0.3, 0.5, 0.2), n), n)
    ),
    "zoom": Problem("periodic", lambda clean, _: protocol.subsampled(clean)),
    "mosaic": Problem("mosaic", _mosaic),
    "resized": Problem("blurred_zoom", _resized),
    "blur": Problem(
        "blur",
        lambda clean, n: protocol.blurred(
            clean, plejax.gaussian_kernel(in_turn((1, 2), n), 9), in_turn((1.0, 2.5, 5.0), n), n
        ),
    ),
}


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
    """Those in `folder`/tune, scikit-image's samples and synthetic cloth. Results are reported on none."""
    photographs = [sample().astype(float) for sample in (samples.astronaut, samples.chelsea, samples.coffee)]
    found = [*photographs, samples.stereo_motorcycle()[0].astype(float), samples.rocket().astype(float)]
    found += [_cloth(ground[:200, 100:300], seed) for seed, ground in enumerate(photographs)]
    for kind in ("color",) if colour else ("color", "gray"):
        found += [data.read(path) for path in sorted(folder.glob(f"tune/{kind}/*.png"))] if folder else []
    if colour:
        return found
    grays = [samples.camera(), samples.brick(), samples.coins()]
    return [np.rint(protocol.to_gray(picture.astype(float))) for picture in (*found, *grays)]


def crop(picture: Image, side: int, number: int) -> Image:
    """Somewhere, and turned at random; fixed by `number`."""
    rng = np.random.default_rng(number)
    top, left = (rng.integers(length - side + 1) for length in picture.shape[:2])
    return np.rot90(picture[top : top + side, left : left + side], int(rng.integers(4)))


def example(problem: Problem, picture: Image, side: int, number: int) -> tuple[Image, Case]:
    """A crop and its damage, both fixed by `number`."""
    clean = crop(picture, side, number)
    case = problem.degrade(clean, number)
    return clean, dataclasses.replace(case, keywords=case.keywords | {"data_range": _data_range(case)})


def _data_range(case: Case) -> np.float32:
    """The one that the front door reads from the data, so that constants are fitted on its scale."""
    values = np.atleast_3d(case.observed)
    missing = np.broadcast_to(False if case.missing is None else np.atleast_3d(case.missing), values.shape)
    return np.float32(255 * survey(values, missing, None).units.step)
