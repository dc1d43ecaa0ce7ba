"""The cells of a sweep. They go in and out as plain values, so that they can run on any worker."""

import time
from collections import defaultdict
from collections.abc import Iterator, Mapping

import jax
import numpy as np
from skimage.metrics import structural_similarity

import plejax
from experiments.harness import protocol, scans
from experiments.harness.protocol import Case, Image
from experiments.harness.store import Row
from experiments.paper import stepwise
from plejax import solvers

DEFAULT_ESTIMATOR = "block-weighted-l2"
_STRUCTURE = ("preset", "estimator", "patch_size", "iterations")
# The tasks bound their own compiled code, but the estimators call solvers directly. Linux gives a process
# enough memory maps for some 80 programs.
_MOST_PROGRAMS = 16

Cells = Mapping[str, tuple[Image, Row]]


def degrade(clean: Image, settings: Row) -> Case:
    """The case that a cell's settings describe."""
    noise, seed = settings["noise"], settings["seed"]
    match settings["task"]:
        case "inpaint":
            return protocol.randomly_masked(clean, settings["kept"], seed, noise)
        case "zoom":
            return protocol.subsampled(clean, 2, settings["blur"], noise, seed)
        case "deblur":
            return protocol.blurred(clean, plejax.gaussian_kernel(settings["blur"]), noise, seed)
        case "mri":
            return scans.k_space(clean, settings["kept"], noise, seed)
        case "blocks":
            return scans.blocks(clean, settings["kept"], noise, seed)
        case "ct":
            return scans.sinogram(clean, settings["views"], noise, seed)
        case _:
            return protocol.noisy(clean, noise, seed)


def batches(cells: Cells) -> list[Cells]:
    """The cells, grouped by the program that they compile."""
    groups: dict[tuple, dict[str, tuple[Image, Row]]] = defaultdict(dict)
    for key, (clean, settings) in cells.items():
        groups[tuple(settings[name] for name in _STRUCTURE)][key] = clean, settings
    return list(groups.values())


def measure(cells: Cells) -> Iterator[tuple[str, Row]]:
    """Yield each cell's key and measures. A failure comes back as its `error`, so that the sweep goes on."""
    for number, group in enumerate(batches(cells), start=1):
        if number % _MOST_PROGRAMS == 0:
            jax.clear_caches()
        left = dict(group)
        while left:
            try:
                for key, row in _in_one_batch(dict(left)):
                    del left[key]
                    yield key, row
            except Exception:
                # A batch reads ahead, so only a cell that is run alone can be blamed.
                key = next(iter(left))
                try:
                    (result,) = _in_one_batch({key: left.pop(key)})
                except Exception as error:
                    result = key, {"error": f"{type(error).__name__}: {error}"}
                yield result


def _in_one_batch(cells: Cells) -> Iterator[tuple[str, Row]]:
    degraded: dict[tuple, Case] = {}
    cases = []
    for clean, settings in cells.values():
        damage = id(clean), *(settings.get(name) for name in ("kept", "blur", "views", "noise", "seed"))
        cases.append(degraded.get(damage) or degraded.setdefault(damage, degrade(clean, settings)))
    calls = [_arguments(case, settings) for case, (_, settings) in zip(cases, cells.values(), strict=True)]
    task, start = getattr(plejax, cases[0].task), time.perf_counter()
    # A general problem is not cut into tiles, so there is nothing to share between devices.
    results = (task(**call) for call in calls) if task is plejax.solve else plejax.batch(task, calls)
    for (key, (clean, settings)), case, call, result in zip(
        cells.items(), cases, calls, results, strict=True
    ):
        estimate = np.clip(_estimate(case, settings, call, result) if call["full_output"] else result, 0, 255)
        ssim = structural_similarity(
            *protocol.interior(clean, estimate, case.border),
            data_range=255,
            channel_axis=2 if clean.ndim == 3 else None,
        )
        seconds, start = time.perf_counter() - start, time.perf_counter()
        yield key, {"psnr": case.score(clean, estimate), "ssim": float(ssim), "seconds": seconds}


def _arguments(case: Case, settings: Row) -> Row:
    preset = plejax.Preset(
        settings["preset"], **{key: settings[key] for key in ("patch_size", "epsilon", "iterations")}
    )
    sparse = settings["estimator"] != DEFAULT_ESTIMATOR
    if sparse and (preset.name != "paper" or case.psf is not None or case.keywords.get("blur")):
        raise ValueError("the l1 and OMP estimators need --preset paper and a task without blur")
    keywords = {key: settings[key] for key in ("directions", "sigma") if settings[key] is not None}
    return case.arguments(preset, full_output=sparse, **keywords)


def _estimate(case: Case, settings: Row, call: Row, learned: plejax.Restoration) -> Image:
    """By another estimator, over the Gaussians that the paper's has learned."""
    observed, mixture = stepwise.as_array(case.observed), learned.mixture
    if mixture is None:
        return learned.image
    size = round((mixture.means.shape[1] / observed.shape[2]) ** 0.5)
    most = stepwise.most_observed(case, size)
    image = solvers.estimate(
        observed,
        stepwise.operator_of(case),
        mixture,
        settings["estimator"],
        call.get("sigma") or stepwise.SIGMA,
        max_observed=most and most * observed.shape[2],
    )
    return np.asarray(image if case.observed.ndim == 3 else image[..., 0])
