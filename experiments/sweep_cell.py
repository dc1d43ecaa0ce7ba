"""One cell of a sweep. It takes and returns plain values, so that it can run on any worker."""

import time

import numpy as np
from skimage.metrics import structural_similarity

import plejax
from experiments import protocol, stepwise
from experiments.protocol import Case, Image
from experiments.store import Row
from plejax import solvers

DEFAULT_ESTIMATOR = "block-weighted-l2"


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
        case _:
            return protocol.noisy(clean, noise, seed)


def measure(clean: Image, settings: Row) -> Row:
    """Degrade, restore and score. A failure comes back as the row's `error`, so that the sweep goes on."""
    try:
        case = degrade(clean, settings)
        start = time.perf_counter()
        estimate = np.clip(_restore(case, settings), 0, 255)
        seconds = time.perf_counter() - start
        ssim = structural_similarity(
            *protocol.interior(clean, estimate, case.border),
            data_range=255,
            channel_axis=2 if clean.ndim == 3 else None,
        )
        return {"psnr": case.score(clean, estimate), "ssim": float(ssim), "seconds": seconds}
    except Exception as error:
        return {"error": f"{type(error).__name__}: {error}"}


def _restore(case: Case, settings: Row) -> Image:
    preset = plejax.Preset(
        settings["preset"], **{key: settings[key] for key in ("patch_size", "epsilon", "iterations")}
    )
    keywords = {key: settings[key] for key in ("directions", "sigma") if settings[key] is not None}
    if settings["estimator"] == DEFAULT_ESTIMATOR:
        return case.restore(preset, **keywords)
    if preset.name != "paper" or case.psf is not None or case.keywords.get("blur"):
        raise ValueError("the l1 and OMP estimators need --preset paper and a task without blur")
    learned = case.restore(preset, full_output=True, **keywords).mixture
    observed = stepwise.as_array(case.observed)
    sigma = keywords.get("sigma") or case.keywords.get("sigma") or stepwise.SIGMA
    size = round((learned.means.shape[1] / observed.shape[2]) ** 0.5)
    most = observed.shape[2] * (-(-size // 2)) ** 2 if case.task == "zoom" else None
    image = solvers.estimate(
        observed, stepwise.operator_of(case), learned, settings["estimator"], sigma, max_observed=most
    )
    return np.asarray(image if case.observed.ndim == 3 else image[..., 0])
