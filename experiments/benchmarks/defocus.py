"""Blurs that `restore` has to find by itself, and soft pictures that it has to leave."""

import functools
import warnings
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from PIL import Image as Pillow
from scipy import ndimage

import plejax
from experiments.benchmarks.diagnosis import content, damages
from experiments.benchmarks.shake import levin
from experiments.harness import data, figures, masks, protocol
from experiments.harness.protocol import Image
from experiments.harness.run import Run
from experiments.harness.store import Cell, Row

Kernel = Float[np.ndarray, "h w"]

# The side of the crops that are restored.
_SIDE = 224
# The radii of the discs, in pixels.
_RADII = (2.0, 3.0, 5.0, 7.0)
# The widths of the Gaussians, which the pictures take in turn.
_WIDTHS = (1.5, 2.0, 3.0)
# The sides of the shakes, likewise.
_SHAKE_SIDES = (15, 21)
# Of Levin's really shaken pictures, one in this many is taken.
_LEVIN_STEP = 5
# The standard deviation of the noise that is added after a blur.
_NOISE = 2.0
# The qualities of the JPEGs.
_QUALITIES = (90, 75)
# The radius of the circle through the corners of the hexagonal aperture.
_LENS_RADIUS = 4.5
# The exponent of the tone curve, under which that lens blurs.
_GAMMA = 2.2
# The levels of the noise on the sharp pictures.
_SHARP_NOISES = (0, 10, 25)
# The shares of a picture that its sharp subject covers.
_SUBJECT_SHARES = (0.05, 0.25)
# The radii of the defocus of its background.
_BACKGROUND_RADII = (3.0, 6.0)
# An aperture is drawn with this many points along each side of a pixel.
_SUBSAMPLES = 15
# The number of pictures on each sheet.
_ROWS_PER_SHEET = 6


class _Trial(NamedTuple):
    kind: str
    image: str
    clean: Image
    observed: np.ndarray
    kernel: Kernel


def _aperture(radius: float, blades: int | None = None) -> Kernel:
    """A disc, or a polygon whose rim is half again as bright as its centre. plejax's own disc is not used."""
    side = 2 * int(radius + 1) + 1
    down, across = (np.indices((side * _SUBSAMPLES,) * 2) + 0.5) / _SUBSAMPLES - side / 2
    reach = np.hypot(down, across) / radius
    if blades:
        half = np.pi / blades
        reach *= np.cos(np.arctan2(down, across) % (2 * half) - half) / np.cos(half)
    light = (reach < 1) * (1 + reach**2 / 2 if blades else 1.0)
    return light.reshape(side, _SUBSAMPLES, side, _SUBSAMPLES).sum(axis=(1, 3)) / light.sum()


def _recorded(light: Image, noise: float, seed: int, quality: int | None = None) -> np.ndarray:
    """With noise and in 8 bits, and decoded from a JPEG if a quality is given."""
    pixels = protocol.eight_bit(protocol.noisy(light, noise, seed).observed)
    return pixels if quality is None else np.asarray(Pillow.open(protocol.jpeg_file(pixels, quality)))


def _photographs(run: Run) -> tuple[dict[str, Image], dict[str, Image]]:
    """The gray ones and the colour ones."""
    colour = {} if run.quick else run.pictures("kodak", prefix="kodak/")
    return {name: run.image(name) for name in run.some(data.SET12)}, colour


def _blurred(run: Run) -> Iterator[_Trial]:
    def trial(
        kind: str, name: str, whole: Image, kernel: Kernel, quality: int | None = None, gamma: float = 1.0
    ) -> _Trial:
        box = protocol.middle(whole.shape, _SIDE)
        light = 255 * protocol.blur((whole / 255) ** gamma, kernel) ** (1 / gamma)
        return _Trial(kind, name, whole[box], _recorded(light[box], _NOISE, run.seed, quality), kernel)

    gray, colour = _photographs(run)
    for radius in run.some(_RADII):
        for name, whole in gray.items():
            yield trial(f"radius {radius:g}", name, whole, _aperture(radius))
        for number, (name, whole) in enumerate(colour.items()):
            yield trial(f"radius {radius:g}, JPEG", name, whole, _aperture(radius), _QUALITIES[number % 2])
    for name, whole in colour.items():
        yield trial("lens, JPEG", name, whole, _aperture(_LENS_RADIUS, 6), _QUALITIES[0], _GAMMA)
    for number, (name, whole) in enumerate([] if run.quick else [*gray.items()][::2]):
        yield trial("Gaussian", name, whole, plejax.gaussian_kernel(_WIDTHS[number % 3]))
        if number % 2 == 0:
            path = masks.shake(_SHAKE_SIDES[number // 2 % 2], protocol.generator(whole, run.seed))
            yield trial("shake", name, whole, protocol.centred(path / path.sum()))
    for name, clean, case in [] if run.quick else [*levin(run)][::_LEVIN_STEP]:
        yield _Trial("real shake", name, clean, case.observed, np.asarray(case.psf))


def _unblurred(run: Run) -> Iterator[tuple[str, str, np.ndarray]]:
    """The pictures that have no blur to undo, at their full size."""
    gray, colour = _photographs(run)
    for name, clean in (gray | colour).items():
        for noise in run.some(_SHARP_NOISES):
            yield "sharp", f"{name}, noise {noise}", _recorded(clean, noise, run.seed)
        yield "sharp", f"{name}, JPEG", _recorded(clean, 0, run.seed, _QUALITIES[1])
        offsets = np.moveaxis(np.indices(clean.shape[:2]), 0, -1) / clean.shape[:2] - 0.5
        for share, radius in run.some(zip(_SUBJECT_SHARES, _BACKGROUND_RADII, strict=True)):
            subject = ndimage.gaussian_filter(1.0 * (np.pi * (offsets**2).sum(axis=-1) < share), radius)
            subject = subject if clean.ndim == 2 else subject[..., None]
            light = subject * clean + (1 - subject) * protocol.blur(clean, _aperture(radius))
            yield "soft background", f"{name}, {share:.0%}", _recorded(light, _NOISE, run.seed, _QUALITIES[0])
    for generate in () if run.quick else (*content.SEEN, *content.UNSEEN):
        scene = generate(np.random.default_rng(run.seed))
        if not scene.volume:
            yield "content", generate.__name__, np.asarray(next(damages.cells(scene, [run.seed]))[1].image)


def _restored(trial: _Trial, preset: str) -> Cell:
    case = (protocol.Shaken if "shake" in trial.kind else protocol.Case)("restore", trial.observed, 15)
    with warnings.catch_warnings(record=True, action="always", category=plejax.InputWarning) as doubts:
        result = case.restore(preset, full_output=True)
    told = plejax.deblur(trial.observed, trial.kernel, preset=preset)
    before, after, known = (
        case.score(trial.clean, image.astype(float)) for image in (trial.observed, result.image, told)
    )
    measures = {"input": before, "psnr": after, "known_psnr": known, "warned": len(doubts)}
    found = {"deblurred": int(result.damage.psf is not None), "found": str(result.damage)}
    return Cell(measures | found, {"restore": result.image, "true kernel": told})


def _diagnosed(observed: np.ndarray) -> Cell:
    with warnings.catch_warnings(record=True, action="always", category=plejax.InputWarning) as doubts:
        damage = plejax.diagnose(observed)
    warned = sum("not deblurred" in str(doubt.message) for doubt in doubts)
    return Cell({"deblurred": int(damage.psf is not None), "warned": warned})


def _summary(rows: list[Row]) -> Row:
    """The counts, and for blurred pictures the means and the share of the true kernel's mean gain."""
    counts = {"pictures": len(rows)} | {key: sum(row[key] for row in rows) for key in ("deblurred", "warned")}
    if "psnr" not in rows[0]:
        return counts
    means = {key: float(np.mean([row[key] for row in rows])) for key in ("input", "psnr", "known_psnr")}
    share = (means["psnr"] - means["input"]) / (means["known_psnr"] - means["input"])
    return counts | means | {"share": share, "least_gain": min(row["psnr"] - row["input"] for row in rows)}


def defocus(run: Run) -> None:
    """Defocus, Gaussians and shakes through `restore` with nothing given, and pictures that it must leave."""
    preset = (run.presets or ("balanced",))[0]
    groups: dict[str, list[Row]] = defaultdict(list)
    panels = defaultdict(list)
    for trial in _blurred(run):
        label = {"kind": trial.kind, "image": trial.image, "preset": preset}
        row, arrays = run.cell(label, [trial.observed], functools.partial(_restored, trial, preset))
        run.report(**label, **row)
        groups[trial.kind].append(row)
        shown = {trial.image: trial.observed, **arrays}
        panels[trial.kind].append([(title, image.astype(float)) for title, image in shown.items()])
    for kind, name, observed in _unblurred(run):
        label = {"kind": kind, "image": name}
        row = run.cell(label, [observed], functools.partial(_diagnosed, observed)).measures
        run.report(**label, **row)
        groups[kind].append(row)
    for kind, rows in groups.items():
        run.report(kind=kind, image="mean", **_summary(rows))
    for kind, sheet in panels.items():
        figures.sheets(run.out / kind.replace(",", "").replace(" ", "-"), sheet, _ROWS_PER_SHEET)
