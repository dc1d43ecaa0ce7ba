"""Several methods on one degraded image: the cell that tables and benchmarks are made of."""

import functools
from collections import defaultdict
from collections.abc import Iterable, Mapping

import numpy as np

from experiments.harness.figures import Panel, busiest
from experiments.harness.peers import Method
from experiments.harness.protocol import Case, Image
from experiments.harness.run import Run, timed
from experiments.harness.store import Cell, Row
from plejax.spec.axes import stretched

# A name, the clean image, the case, and what plejax is held against.
Trial = tuple[str, Image, Case, Mapping[str, Method]]


def preset_method(preset: str) -> Method:
    return lambda case: case.restore(preset)


def compare(
    run: Run, label: Row, clean: Image, case: Case, methods: Mapping[str, Method]
) -> tuple[dict[str, Row], list[Panel]]:
    """Each method's `psnr` and `seconds` (compilation included), and a row of crops."""
    box = busiest(clean)

    def measure(method: Method) -> Cell:
        estimate, seconds = timed(lambda: method(case))
        return Cell(
            {"psnr": case.score(clean, estimate), "seconds": seconds},
            {"crop": np.clip(estimate[box], -6e4, 6e4).astype(np.float16)},
        )

    factor = case.keywords.get("factor", 1)
    seen = stretched(case.shown(), case.keywords.get("size") or np.multiply(factor, case.observed.shape[:2]))
    title = ", ".join(str(value) for key, value in label.items() if key != "table")
    # A general operator's measurements need not be a picture.
    measures, panels = {}, [(title, clean[box]), *([] if case.task == "solve" else [("input", seen[box])])]
    for name, method in methods.items():
        cell = run.cell({**label, "method": name}, [clean, case.observed], functools.partial(measure, method))
        measures[name] = cell.measures
        panels.append((f"{name}: {cell.measures['psnr']:.2f} dB", cell.arrays["crop"].astype(float)))
    return measures, panels


def compare_by_kind(run: Run, trials: Iterable[tuple[str, Trial]]) -> dict[str, list[list[Panel]]]:
    """Report the presets and the rivals on each named picture, and their means. Returns each kind's crops."""
    presets = {preset: preset_method(preset) for preset in run.presets or ("balanced",)}
    scores, crops = defaultdict(list), defaultdict(list)
    for image, (kind, clean, case, rivals) in trials:
        label = {"kind": kind, "image": image}
        measures, panels = compare(run, label, clean, case, presets | dict(rivals if run.baselines else {}))
        crops[kind].append(panels)
        for method, row in measures.items():
            run.report(**label, method=method, **row)
            scores[kind, method].append(row["psnr"])
    for (kind, method), found in scores.items():
        run.report(kind=kind, image="mean", method=method, psnr=float(np.mean(found)))
    return crops
