"""The public sets for resized pictures and for colour mosaics."""

import math
from collections.abc import Iterator

import numpy as np
from PIL.Image import Resampling

from experiments.harness import data, figures, peers, protocol
from experiments.harness.comparison import Trial, compare_by_kind
from experiments.harness.protocol import Image
from experiments.harness.run import Run


def _trials(run: Run) -> Iterator[tuple[str, Trial]]:
    sample = data.sample(colour=True)
    for factor in run.some((2, 4)):
        pairs = {
            path.stem[:7]: (data.read(path), data.read(path.with_name(path.name.replace("HR", "LR"))))
            for path in run.files(f"set5/x{factor}", "*HR.png")
        }
        if run.quick:
            side = len(sample) // factor
            pairs = {"sample": (sample, peers.resize(sample, side, side, Resampling.BICUBIC))}
        for name, (clean, small) in pairs.items():
            case = protocol.Luma("zoom", small, factor, keywords={"factor": factor, "align": "center"})
            yield name, (f"set5 {factor}x", clean, case, {"lanczos": peers.lanczos})
    photographs = run.pictures("kodak")
    for name, clean in ({"sample": sample} if run.quick else photographs).items():
        yield name, ("kodak", clean, protocol.mosaicked(clean, 10), {"malvar": peers.malvar})


def resolution(run: Run) -> None:
    """Set5 enlarged two and four times, and Kodak pictures demosaiced."""
    for kind, rows in compare_by_kind(run, _trials(run)).items():
        figures.sheet(run.out / f"{kind.replace(' ', '-')}.png", rows)


def shrunk(clean: Image, factor: float) -> Image:
    """The picture made smaller by a bicubic resizer, and rounded to 8 bits."""
    height, width = (round(side / factor) for side in clean.shape[:2])
    return np.rint(peers.resize(clean, height, width, Resampling.BICUBIC)).clip(0, 255)


def _size_trials(run: Run) -> Iterator[tuple[str, Trial]]:
    sets = {"set5": run.files("set5/x2", "*HR.png"), "kodak": run.files("kodak")}
    pictures = [(kind, path.stem[:7], data.read(path)) for kind, paths in sets.items() for path in paths]
    for factor in run.some((1.25, 1.5, 2.5)):
        for kind, name, clean in [("sample", "sample", data.sample(colour=True))] if run.quick else pictures:
            case = protocol.Luma(
                "zoom", shrunk(clean, factor), math.ceil(factor), keywords={"size": clean.shape[:2]}
            )
            yield name, (f"{kind} {factor}x", clean, case, {"lanczos": peers.lanczos})


def sizes(run: Run) -> None:
    """Set5 and Kodak pictures enlarged by factors that are not whole."""
    for kind, rows in compare_by_kind(run, _size_trials(run)).items():
        figures.sheet(run.out / f"{kind.replace(' ', '-')}.png", rows)
