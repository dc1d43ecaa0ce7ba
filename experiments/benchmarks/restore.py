"""Impulses, hot pixels and stripes, which `restore` has to find by itself."""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np
from scipy import ndimage

import plejax
from experiments.benchmarks import defects, scaling
from experiments.harness import data, figures, protocol
from experiments.harness.comparison import compare, preset_method
from experiments.harness.protocol import Case, Image
from experiments.harness.run import Run

# The shares of the pixels that get a random value.
_IMPULSE_RATES = (0.02, 0.2, 0.4)
# The shares of the pixels that become black or white.
_SALT_RATES = (0.1, 0.7)
# The share of the pixels that are hot.
_HOT_RATE = 0.003
# The standard deviation of the noise under hot pixels.
_HOT_NOISE = 10.0
# The standard deviation of the columns' offsets.
_STRIPE_SIGMA = 8.0
# The sides of the median filters, of which the best for each picture counts.
_MEDIAN_SIDES = (3, 5, 7)
# The number of pictures on each sheet.
_ROWS_PER_SHEET = 6

Rivals = dict[str, Callable[[Case], Image]]


def _best_median(clean: Image, case: Case) -> Image:
    results = (ndimage.median_filter(case.observed, side) for side in _MEDIAN_SIDES)
    return max(results, key=functools.partial(case.score, clean))


def _with_true_mask(mask: np.ndarray, sigma: float, case: Case) -> Image:
    return plejax.inpaint(case.observed, mask, sigma=sigma)


def _trials(clean: Image, seed: int) -> Iterator[tuple[str, Image, Rivals]]:
    """Each kind of damage by its name, with the damaged picture and what `restore` is compared with."""
    rng = protocol.generator(clean, seed)
    chance, values = rng.random(clean.shape), rng.integers(256, size=clean.shape)
    for rate in _IMPULSE_RATES:
        damaged = np.where(chance < rate, values, clean)
        yield f"impulses {100 * rate:g}", damaged, {"best median": functools.partial(_best_median, clean)}
    for rate in _SALT_RATES:
        told = functools.partial(_with_true_mask, chance < rate, 0.0)
        yield (
            f"salt and pepper {100 * rate:g}",
            np.where(chance < rate, 255 * (values % 2), clean),
            {"true mask": told},
        )
    told = functools.partial(_with_true_mask, chance < _HOT_RATE, _HOT_NOISE)
    yield "hot pixels", np.where(chance < _HOT_RATE, 255, rng.normal(clean, _HOT_NOISE)), {"true mask": told}
    yield "stripes", clean + rng.normal(0, _STRIPE_SIGMA, clean.shape[1]), {}


def restore(run: Run) -> None:
    """Impulses, hot pixels, stripes, dirt and cosmic rays, through `restore` with nothing given."""
    presets = {preset: preset_method(preset) for preset in run.presets or ("balanced",)}
    scores, crops = defaultdict(list), defaultdict(list)
    for name in run.some(data.SET12):
        clean = run.image(name)
        for kind, damaged, rivals in run.some(_trials(clean, run.seed)):
            label, case = {"kind": kind, "image": name}, Case("restore", damaged)
            measures, panels = compare(run, label, clean, case, {**presets, **rivals})
            crops[kind].append(panels)
            for method, row in {"input": {"psnr": case.score(clean, damaged)}, **measures}.items():
                run.report(**label, method=method, psnr=row["psnr"])
                scores[kind, method].append(row["psnr"])
    for (kind, method), found in scores.items():
        run.report(kind=kind, image="mean", method=method, psnr=float(np.mean(found)))
    for kind, rows in crops.items():
        figures.sheets(run.out / kind.replace(" ", "-"), rows, _ROWS_PER_SHEET)
    for part in (defects.stamps, defects.cosmic_rays, defects.real_damage):
        part(run)
    if not run.quick:
        scaling.report(run, scaling.RESTORE_STUDIES)
