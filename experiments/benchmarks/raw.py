"""Raw files: simulated noisy mosaics against LibRaw and `denoise`, and real files beside LibRaw's colours."""

import functools
import itertools
from collections.abc import Iterator

import numpy as np
from scipy import ndimage
from skimage.color import deltaE_ciede2000, rgb2lab

import plejax
from experiments.harness import camera, data, figures
from experiments.harness.comparison import Trial, compare_by_kind
from experiments.harness.run import Run, timed
from experiments.harness.store import Cell

# The electrons that make white, as at about ISO 1600, 6400 and 25600 on a small interchangeable-lens camera.
_ELECTRONS = (1000, 250, 60)
# Colours are compared under a blur of this width, which removes the noise that LibRaw leaves.
_COLOUR_WIDTH = 4.0


def _trials(run: Run) -> Iterator[tuple[str, Trial]]:
    photographs = run.pictures("kodak")
    photographs = {"sample": data.sample(colour=True, side=132)} if run.quick else photographs
    for (sensor, pattern), electrons in itertools.product(
        run.some(camera.PATTERNS.items()), run.some(_ELECTRONS)
    ):
        rivals = {
            f"{name}, denoise": functools.partial(camera.libraw_then_denoise, demosaicer=name)
            for name in run.some(camera.DEMOSAICERS[sensor])
        }
        for name, clean in photographs.items():
            yield (
                name,
                (f"{sensor} {electrons}", clean, camera.shot(clean, pattern, electrons, run.seed), rivals),
            )


def raw(run: Run) -> None:
    """Noisy Bayer and X-Trans mosaics, and the colours of real raw files, against LibRaw."""
    for kind, rows in compare_by_kind(run, _trials(run)).items():
        figures.sheet(run.out / f"{kind.replace(' ', '-')}.png", rows)
    preset, rows = (run.presets or ("balanced",))[0], []
    for path in run.files("raw", "*"):

        def develop(document: plejax.io.Document) -> Cell:
            result, seconds = timed(lambda: plejax.demosaic(document, preset=preset).image)
            return Cell({"seconds": seconds}, {"image": result})

        document, label = plejax.io.read(path), {"kind": "real", "image": path.name, "method": preset}
        cell = run.cell(label, [document.pixels], functools.partial(develop, document))
        pictures = {"LibRaw": camera.libraw(path.read_bytes()), preset: cell.arrays["image"] / 257}
        smooth = (
            ndimage.gaussian_filter(image / 255, _COLOUR_WIDTH, axes=(0, 1)) for image in pictures.values()
        )
        errors = deltaE_ciede2000(*map(rgb2lab, smooth))
        run.report(
            **label,
            **cell.measures,
            delta_e=float(errors.mean()),
            delta_e_99=float(np.quantile(errors, 0.99)),
        )
        box = figures.busiest(pictures["LibRaw"])
        rows.append([*((name, image[::4, ::4]) for name, image in pictures.items())])
        rows[-1] += [(name, image[box]) for name, image in pictures.items()]
    if rows:
        figures.sheet(run.out / "real.png", rows)
