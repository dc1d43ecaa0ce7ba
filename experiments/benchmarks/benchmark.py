"""Quality against time, for the presets and their peers in one run."""

import functools
import statistics
from collections import defaultdict
from collections.abc import Callable, Mapping

import numpy as np

from experiments.benchmarks import scaling, waiting
from experiments.harness import figures, peers, protocol
from experiments.harness.comparison import preset_method
from experiments.harness.protocol import Case, Image
from experiments.harness.run import Run, timed
from experiments.harness.store import Cell

_TIMED = ("gray/lena", "gray/barbara", "gray/boat")
_PHOTOGRAPHS = tuple(
    f"color/{name}" for name in ("castle", "horses", "kangaroo", "mushroom", "girl", "kodak20")
)


def _race(clean: Image, case: Case, methods: Mapping[str, peers.Method], laps: int) -> Cell:
    """All methods in one cell and taking turns, so that a ratio never mixes two runs or two loads."""
    times: dict[str, list[float]] = defaultdict(list)
    scores = {}
    for lap in range(1 + laps):
        for name, method in methods.items():
            if lap < 2 or times[name][-1] < 2:  # Slow methods are steady enough after one warm lap.
                estimate, seconds = timed(functools.partial(method, case))
                times[name].append(seconds)
                scores[name] = case.score(clean, estimate)
    warm = {name: statistics.median(laps[1:] or laps) for name, laps in times.items()}
    return Cell(
        {
            name: {"psnr": scores[name], "first_call": times[name][0], "seconds": warm[name]}
            for name in methods
        }
    )


def benchmark(run: Run) -> None:
    """PSNR against warm time for presets and peers; scaling, memory and start-up."""
    presets = {
        preset: preset_method(preset) for preset in run.presets or run.some(("fast", "balanced", "best"))
    }
    tasks: dict[str, tuple[Callable[[Image], Case], Mapping[str, peers.Method]]] = {
        "inpainting, 50 % kept": (
            lambda clean: protocol.randomly_masked(clean, 0.5, run.seed),
            {"fsr": peers.fsr, "biharmonic": peers.biharmonic, "telea": peers.telea},
        ),
        "denoising, sigma 25": (lambda clean: protocol.noisy(clean, 25.0, run.seed), peers.denoisers()),
    }
    plots = {}
    for task, (degrade, rivals) in tasks.items():
        methods = presets | dict(rivals) if run.baselines else presets
        for group, names, laps in (("512x512", _TIMED, 3), ("photographs", _PHOTOGRAPHS, 0)):
            rows = defaultdict(list)
            for image in run.some(names):
                clean = np.rint(protocol.to_gray(run.image(image)))
                # FSR scores far lower on sides that are not a multiple of its block size.
                clean = clean[: len(clean) // 16 * 16, : clean.shape[1] // 16 * 16]
                label = {"task": task, "image": image, "methods": list(methods)}
                race = functools.partial(_race, clean, degrade(clean), methods, laps)
                for name, row in run.cell(label, [clean], race).measures.items():
                    rows[name].append(row if laps else {"psnr": row["psnr"]})
                    run.report(task=task, image=image, method=name, **rows[name][-1])
            means = {
                name: {
                    key: statistics.mean(row[key] for row in found) for key in found[0] if key != "first_call"
                }
                for name, found in rows.items()
            }
            for name, mean in means.items():
                run.report(task=task, image=f"mean of {group}", method=name, **mean)
            if laps:
                plots[task] = {name: ([mean["seconds"]], [mean["psnr"]]) for name, mean in means.items()}
    figures.curves(run.out / "benchmark.png", plots, "seconds (warm)", log_x=True)
    scaling.measure(run)
    if not run.quick:
        scaling.report(run, waiting.STUDIES)
