"""Deblurring with a kernel that is estimated from the picture."""

import dataclasses
import functools
import warnings
from collections.abc import Iterator

import numpy as np
from scipy import ndimage

import plejax
from experiments.benchmarks.diagnosis import content
from experiments.harness import data, figures, masks, protocol
from experiments.harness.protocol import Case, Image
from experiments.harness.run import Run, timed
from experiments.harness.store import Cell

_SIDE, _KERNEL_SIDES, _NOISE = 255, (15, 21, 27), 1.5
_SHOWN_RADIUS = 16
# The angles in degrees by which the camera rolls, about the picture's centre or about a corner.
_ROLLS = (2.0, 3.0, 5.0)
# The sizes in pixels of the fonts of the shaken pages.
_FONT_SIZES = (10, 13, 17, 22, 28, 36)


def levin(run: Run) -> Iterator[tuple[str, Image, Case]]:
    """Levin, Weiss, Durand and Freeman's really shaken photographs, with their measured kernels."""
    for path in run.files("levin", "*.npz"):
        with np.load(path) as arrays:
            blurred, sharp = (255 * arrays[key].astype(float) for key in ("blurred", "sharp"))
            yield path.stem, sharp, protocol.Shaken("deblur", blurred, 15, psf=arrays["kernel"])


def _simulated(run: Run) -> Iterator[tuple[str, str, Image, Case]]:
    for number, name in enumerate(run.some(data.SET12)):
        clean = data.sample(False, 64) if run.quick else run.image(name)
        box = protocol.middle(clean.shape, _SIDE)
        kernel = masks.shake(
            7 if run.quick else _KERNEL_SIDES[number % 3], protocol.generator(clean, run.seed)
        )
        kernel = protocol.centred(kernel / kernel.sum())
        for kind, psf in run.some((("simulated", kernel), ("sharp", np.ones((1, 1))))):
            observed = protocol.blurred(clean, psf, _NOISE, run.seed).observed
            yield kind, name, clean[box], protocol.Shaken("deblur", observed[box], 15, psf=psf)


def _rolled(run: Run) -> Iterator[tuple[str, str, Image, Case]]:
    """A camera that rolls blurs each part of the picture differently, so there is no true kernel."""
    for number, name in enumerate(() if run.quick else data.SET12):
        clean = run.image(name)[: 2 * _SIDE, : 2 * _SIDE]
        centre = np.array(clean.shape) / 2 * (number % 2)
        frames = []
        for angle in np.radians(_ROLLS[number % 3]) * np.linspace(-0.5, 0.5, 41):
            turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
            frames.append(
                ndimage.affine_transform(clean, turn, centre - turn @ centre, order=1, mode="reflect")
            )
        observed = np.mean(frames, axis=0) + protocol.generator(clean, run.seed).normal(
            0, _NOISE, clean.shape
        )
        yield "rolled", name, clean, protocol.Shaken("deblur", observed, 15, psf=np.ones((1, 1)))


def _marks(run: Run) -> Iterator[tuple[str, str, Image, Case]]:
    """Pages of print and fields of stars, shaken and sharp. The brightest stars are clipped."""
    for number, size in enumerate(() if run.quick else _FONT_SIZES):
        rng = np.random.default_rng([run.seed, number])
        scenes = {"print": content.page(size, 225, 40, 0, rng), "stars": content.stars(rng).light}
        for name, clean in scenes.items():
            kernel = masks.shake(_KERNEL_SIDES[number % 2] - 4, rng)
            for kind, psf in (
                (name, protocol.centred(kernel / kernel.sum())),
                ("sharp marks", np.ones((1, 1))),
            ):
                observed = protocol.blurred(clean, psf, _NOISE, run.seed).observed.clip(0, 255)
                yield (
                    kind,
                    f"{name} {number}",
                    clean.clip(0, 255),
                    protocol.Shaken("deblur", observed, 15, psf=psf),
                )


def _drawn(kernel: Image) -> Image:
    middle = np.pad(kernel, _SHOWN_RADIUS)[
        tuple(slice(s // 2, s // 2 + 2 * _SHOWN_RADIUS + 1) for s in kernel.shape)
    ]
    return 255 * np.sqrt(np.maximum(middle, 0) / kernel.max())


def shake(run: Run) -> None:
    """`estimate_psf` on shaken photographs, print and stars, on rolled cameras and on sharp pictures."""
    preset = (run.presets or ("balanced",))[0]

    def measure(clean: Image, case: Case) -> Cell:
        with warnings.catch_warnings(record=True, action="always", category=plejax.InputWarning) as doubts:
            kernel, seconds = timed(lambda: plejax.estimate_psf(case.observed))
        restored = dataclasses.replace(case, psf=kernel).restore(preset) if kernel.size > 1 else case.observed
        row = {
            "side": len(kernel),
            "warned": len(doubts),
            "seconds": seconds,
            "psnr": case.score(clean, restored),
        }
        row["gain"] = row["psnr"] - case.score(clean, case.observed)
        if np.asarray(case.psf).size > 1:
            row["known_psnr"] = case.score(clean, case.restore(preset))
        return Cell(row, {"kernel": kernel, "image": restored.astype(np.float16)})

    trials = [*_simulated(run), *_rolled(run), *_marks(run), *(("levin", *trial) for trial in levin(run))]
    for kind in dict.fromkeys(trial[0] for trial in trials):
        rows, panels = [], []
        for _, image, clean, case in (trial for trial in trials if trial[0] == kind):
            label = {"kind": kind, "image": image, "preset": preset}
            row, arrays = run.cell(label, [case.observed], functools.partial(measure, clean, case))
            run.report(**label, **row)
            rows.append(row)
            panels += [(image, case.observed), (f"{row['psnr']:.2f} dB", arrays["image"].astype(float))]
            panels += [("true kernel", _drawn(np.asarray(case.psf))), ("found", _drawn(arrays["kernel"]))]
        means = {key: float(np.mean([row[key] for row in rows])) for key in rows[0]}
        least_gain = min(row["gain"] for row in rows)
        silent_losses = sum(row["gain"] < 0 and not row["warned"] for row in rows)
        run.report(kind=kind, image="mean", **means, least_gain=least_gain, silent_losses=silent_losses)
        figures.sheets(run.out / kind, [panels[first : first + 8] for first in range(0, len(panels), 8)], 4)
