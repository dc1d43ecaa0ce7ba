"""Whether the error bars hold, on pictures that they were not calibrated on."""

import dataclasses
import functools
import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np
from PIL.Image import Resampling
from scipy import ndimage

import plejax
from experiments.benchmarks.damage import CROPS, SIDE
from experiments.harness import figures, masks, peers, protocol
from experiments.harness.protocol import Case, Image
from experiments.harness.run import Run, timed
from experiments.harness.store import Cell

# One large hole is mostly luck, so its draws are pooled.
_HOLE_DRAWS = 4
_SUMMARIES: dict[str, Callable[[list[float]], float]] = {"mean": np.mean, "least": min, "most": max}


def _cases(clean: Image, seed: int) -> Iterator[tuple[str, list[Case]]]:
    rng, shape = protocol.generator(clean, seed), clean.shape[:2]
    for kept in (0.3, 0.7):
        yield f"{100 * kept:.0f} % kept", [protocol.randomly_masked(clean, kept, seed)]
    yield "scratches", [protocol.masked(clean, masks.scratches(shape, rng))]
    yield "large holes", [protocol.masked(clean, masks.large_holes(shape, rng)) for _ in range(_HOLE_DRAWS)]
    yield "noisy scan", [protocol.masked(clean, rng.random(shape) >= 0.3, 10.0, seed)]
    yield "zoom", [protocol.subsampled(clean)]
    small = np.rint(peers.resize(clean, shape[0] // 2, shape[1] // 2, Resampling.BICUBIC))
    yield "resized", [Case("zoom", small, keywords={"align": "center"})]
    yield "Gaussian blur", [protocol.blurred(clean, plejax.gaussian_kernel(1.5), 2.0, seed)]
    shaken = masks.shake(19, rng)
    yield "shake", [protocol.blurred(clean, shaken / shaken.sum(), 2.55, seed)]
    yield "noise 25", [protocol.noisy(clean, 25.0, seed)]
    yield "noise 10, estimated", [dataclasses.replace(protocol.noisy(clean, 10.0, seed), keywords={})]
    if clean.ndim == 3:
        yield "mosaic", [protocol.mosaicked(clean, 0)]


def _log_likelihood(errors: np.ndarray, deviations: np.ndarray) -> float:
    return float(-np.mean(np.log(2 * np.pi * deviations**2) + (errors / deviations) ** 2) / 2)


def _measure(clean: Image, cases: list[Case], preset: str) -> Cell:
    """Over the values that were estimated. The rival is a rule of local roughness, scaled with the truth."""
    columns, seconds = [], np.zeros(2)
    for case in cases:
        result = case.restore(preset, full_output=True, uncertainty=True)
        roughness = ndimage.gaussian_filter(
            np.abs(ndimage.laplace(result.image, axes=(0, 1))), 1.5, axes=(0, 1)
        )
        fields = result.image - clean, result.uncertainty, 1 + 2 / 3 * roughness
        columns.append([field[result.uncertainty > 0] for field in fields])
    for wanted in (0, 1):
        seconds[wanted] += timed(
            functools.partial(case.restore, preset, full_output=bool(wanted), uncertainty=bool(wanted))
        )[1]
    errors, deviations, rival = np.concatenate(columns, axis=1)
    rival *= np.sqrt(np.mean((errors / rival) ** 2))
    measures = {
        "psnr": case.score(clean, result.image),
        "held": float(np.mean(np.abs(errors) < protocol.NINETY * deviations)),
        "lead": _log_likelihood(errors, deviations) - _log_likelihood(errors, rival),
        "cost": float(seconds[1] / seconds[0]),
    }
    top = 255 / (2 * np.quantile(deviations, 0.98))
    shown = {"error": top * np.abs(fields[0]), "bars": top * fields[1]}
    return Cell(measures, {name: protocol.to_gray(field).astype(np.float16) for name, field in shown.items()})


def uncertainty(run: Run) -> None:
    """The share of errors within 90 % intervals, their log-likelihood over a rival's, and the time taken."""
    preset, found = (run.presets or ("balanced",))[0], defaultdict(list)
    panels: dict[str, list[figures.Panel]] = {}
    for image, top, left in run.some(CROPS):
        clean = run.crop(image, top, left, SIDE)
        for kind, cases in run.some(_cases(clean, run.seed)):
            label = {"kind": kind, "image": image, "preset": preset}
            row, arrays = run.cell(label, [clean], functools.partial(_measure, clean, cases, preset))
            run.report(**label, **row)
            found[kind].append(row)
            panels.setdefault(
                kind, [(f"{kind}: {name}", field.astype(float)) for name, field in arrays.items()]
            )
    for kind, rows in found.items():
        for name, summary in _SUMMARIES.items():
            run.report(
                kind=kind,
                image=name,
                **{key: float(summary([row[key] for row in rows])) for key in ("held", "lead", "cost")},
            )
    pairs = [*itertools.chain(*panels.values())]
    figures.sheet(run.out / "bars.png", [pairs[first : first + 6] for first in range(0, len(pairs), 6)], 2.4)
