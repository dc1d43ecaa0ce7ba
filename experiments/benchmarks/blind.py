"""Deblurring with an estimated Gaussian, against the true one."""

import dataclasses
import functools
import itertools

import numpy as np

import plejax
from experiments.harness import figures, protocol
from experiments.harness.protocol import Image
from experiments.harness.run import Run
from experiments.harness.store import Cell

_CROPS = (
    ("gray/lena", 128, 128),
    ("gray/boat", 130, 130),
    ("gray/house", 0, 0),
    ("gray/cameraman", 0, 0),
    ("gray/barbara", 0, 240),
)
_WIDTHS, _NOISES = (1.5, 0.0, 0.8, 2.5), (2.0, 5.0)


def blind(run: Run) -> None:
    """How much of the known kernel's ISNR `estimate_blur` recovers, and whether it spares sharp pictures."""
    preset = (run.presets or ("balanced",))[0]

    def measure(clean: Image, width: float, noise: float) -> Cell:
        case = protocol.blurred(
            clean, plejax.gaussian_kernel(width) if width else np.ones((1, 1)), noise, run.seed
        )
        found = plejax.estimate_blur(case.observed)
        before = protocol.psnr(clean, case.observed, case.border)
        row = {"found_width": found.width, "found_sigma": found.sigma, "isnr": 0.0}
        if found.width:
            guessed = dataclasses.replace(
                case, psf=plejax.gaussian_kernel(found.width), keywords={"sigma": found.sigma}
            )
            row["isnr"] = case.score(clean, guessed.restore(preset)) - before
        if width:
            row["known_isnr"] = case.score(clean, case.restore(preset)) - before
            row["share"] = row["isnr"] / row["known_isnr"]
        return Cell(row)

    series: dict[str, tuple[list[float], list[float]]] = {}
    for image, top, left in run.some(_CROPS):
        clean = run.crop(image, top, left, 256)
        for width, noise in itertools.product(sorted(run.some(_WIDTHS)), run.some(_NOISES)):
            label = {"image": image, "width": width, "noise": noise, "preset": preset}
            row = run.cell(label, [clean], functools.partial(measure, clean, width, noise)).measures
            run.report(**label, **row)
            true, found = series.setdefault(f"{image}, noise {noise:g}", ([], []))
            true.append(width)
            found.append(row["found_width"])
    figure, axes = figures.subplots(1, 1, 6, 5)
    figures.draw_curves(axes[0, 0], "Estimated blur", series, "true width (pixels)", "width found")
    figures.save(figure, run.out / "widths.png")
