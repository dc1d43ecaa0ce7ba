"""PSNR against the number of directions, K."""

import functools

import numpy as np

from experiments.harness import figures, protocol
from experiments.harness.protocol import Image
from experiments.harness.run import Run
from experiments.harness.store import Cell
from experiments.paper import regions

_COUNTS = (0, 3, 6, 12, 18, 36, 72)


def directions(run: Run) -> None:
    """Zooming PSNR for K from 0 (one isotropic basis) to 72."""
    crops = [
        regions.hat(run),
        run.crop("gray/cameraman", 30, 70, 128),
        run.crop("gray/peppers", 260, 160, 128),
        run.crop("gray/boat", 130, 200, 128),
    ]

    def measure(images: list[Image], preset: str, count: int) -> Cell:
        cases = [protocol.subsampled(clean) for clean in images]
        scores = [
            case.score(clean, case.restore(preset, directions=count))
            for clean, case in zip(images, cases, strict=True)
        ]
        return Cell({"psnr": float(np.mean(scores))})

    series, counts, crops = {}, run.some(_COUNTS, 2), run.some(crops)
    for preset in run.presets or ("paper", "balanced"):
        scores = []
        for count in counts:
            label = {"preset": preset, "directions": count}
            scores.append(
                run.cell(label, crops, functools.partial(measure, crops, preset, count)).measures["psnr"]
            )
            run.report(**label, psnr=scores[-1])
        series[preset] = counts, scores
    figures.curves(run.out / "directions.png", {"2x zoom, mean over crops": series}, "directions (K)")
