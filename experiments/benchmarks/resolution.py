"""The public sets for resized pictures and for colour mosaics."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from PIL.Image import Resampling

from experiments.harness import data, figures, peers, protocol
from experiments.harness.comparison import Trial, compare, preset_method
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
    photographs = {path.stem: data.read(path) for path in run.files("kodak")}
    for name, clean in ({"sample": sample} if run.quick else photographs).items():
        yield name, ("kodak", clean, protocol.mosaicked(clean, 10), {"malvar": peers.malvar})


def resolution(run: Run) -> None:
    """Set5 enlarged two and four times, and Kodak pictures demosaiced."""
    presets = {preset: preset_method(preset) for preset in run.presets or ("balanced",)}
    scores, crops = defaultdict(list), defaultdict(list)
    for image, (kind, clean, case, rivals) in _trials(run):
        label = {"kind": kind, "image": image}
        measures, panels = compare(run, label, clean, case, presets | dict(rivals if run.baselines else {}))
        crops[kind].append(panels)
        for method, row in measures.items():
            run.report(**label, method=method, **row)
            scores[kind, method].append(row["psnr"])
    for (kind, method), found in scores.items():
        run.report(kind=kind, image="mean", method=method, psnr=float(np.mean(found)))
    for kind, rows in crops.items():
        figures.sheet(run.out / f"{kind.replace(' ', '-')}.png", rows)
