"""What each departure from the printed algorithm is worth."""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np
from scipy import ndimage

from experiments.harness import figures, protocol
from experiments.harness.protocol import Case, Image
from experiments.harness.run import Run
from experiments.harness.store import Cell
from experiments.paper import stepwise
from plejax import core, solvers

Variant = Callable[[Case], Image]

_CROPS = (
    ("gray/lena", 40, 240),
    ("gray/barbara", 256, 336),
    ("gray/boat", 130, 200),
    ("gray/cameraman", 30, 70),
)


def _zoom_ladder() -> dict[str, Variant]:
    """From the printed algorithm to the default, adding one change at a time."""

    def exact(mixture: core.Mixture, sigma: float, settings: solvers.MapEM, case: Case) -> Image:
        observed = stepwise.as_array(case.observed)
        return np.asarray(solvers.map_em(observed, core.Subsample(2), mixture, sigma, settings).image)

    settings, edges = solvers.MapEM(max_observed=16), core.edge_mixture()
    ladder: dict[str, Variant] = {"as printed": functools.partial(exact, edges, 3.0, settings)}
    changes: dict[str, dict] = {
        "+ learn from the averaged image": {"learn_from_average": True},
        "+ remove patch means": {"centred": True},
        "+ marginal likelihood": {"rule": "marginal"},
        "+ shrinkage, epsilon 6": {"shrinkage": 500.0, "epsilon": 6.0},
        "+ Gaussian window": {"window": 2.5},
        "+ two iterations": {"iterations": 2},
    }
    for name, change in changes.items():
        settings = dataclasses.replace(settings, **change)
        ladder[name] = functools.partial(exact, edges, 3.0, settings)
    ladder["+ stationary mixture, sigma 2"] = functools.partial(
        exact, core.stationary_mixture(), 2.0, settings
    )
    ladder["+ groups (balanced)"] = lambda case: case.restore()[..., None]
    return ladder


def _splitting_without() -> dict[str, Variant]:
    """The default for masks, with one part taken out at a time."""

    def split(mixture: core.Mixture, change: dict, case: Case) -> Image:
        assert case.missing is not None
        start = ndimage.gaussian_filter(case.observed, 1.2) / ndimage.gaussian_filter(
            ~case.missing + 1e-9, 1.2
        )
        settings = solvers.Splitting(**{"first_noise": 21.0, "last_noise": 3.7, **change})
        observed, operator = stepwise.as_array(case.observed), stepwise.operator_of(case)
        return np.asarray(
            solvers.split(observed, operator, mixture, 0.0, stepwise.as_array(start), settings).image
        )

    changes: dict[str, dict] = {
        "splitting": {},
        "- learning": {"shrinkage": 1e9},
        "- shrinkage": {"shrinkage": 0.0},
        "- multiplier": {"feedback": 0.0},
        "- momentum": {"momentum": 0.0},
        "- falling noise level": {"first_noise": 9.0, "last_noise": 9.0},
        "- noise by roughness": {"adaptation": 0.0},
        "- patch weights": {"trust": 0.0, "emphasis": 0.0},
        "- Gaussian window": {"window": math.inf},
    }
    variants: dict[str, Variant] = {
        name: functools.partial(split, core.stationary_mixture(), change) for name, change in changes.items()
    }
    variants["- stationary mixture (edge bases)"] = functools.partial(split, core.edge_mixture(), {})
    variants["as printed"] = lambda case: case.restore("paper")[..., None]
    return variants


def ablation(run: Run) -> None:
    """Zooming and inpainting with each change to the printed algorithm put in or taken out."""
    crops = [run.crop(*place, 128) for place in run.some(_CROPS)]
    studies = {
        "zoom": ([protocol.subsampled(clean) for clean in crops], _zoom_ladder()),
        "inpainting": (
            [protocol.randomly_masked(clean, 0.3, run.seed) for clean in crops],
            _splitting_without(),
        ),
    }

    def measure(cases: list[Case], variant: Variant) -> Cell:
        scores = [
            stepwise.score(case, clean, variant(case)) for clean, case in zip(crops, cases, strict=True)
        ]
        return Cell({"psnr": float(np.mean(scores))})

    for task, (cases, variants) in studies.items():
        scores = {}
        for name, variant in run.some(variants.items(), 2):
            label = {"task": task, "variant": name}
            scores[name] = run.cell(label, crops, functools.partial(measure, cases, variant)).measures["psnr"]
            run.report(**label, psnr=scores[name])
        first, base = next(iter(scores.items()))
        figures.bars(
            run.out / f"{task}.png", {name: psnr - base for name, psnr in scores.items()}, f"dB above {first}"
        )
