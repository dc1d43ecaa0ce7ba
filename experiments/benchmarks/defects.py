"""The parts of the `restore` experiment that read the set `defects`: dirt, cosmic rays and old prints."""

import functools
import importlib.util
import itertools
from collections import defaultdict

import cv2
import numpy as np
from PIL import Image as Pillow
from scipy import ndimage

import plejax
from experiments.harness import data, dirt, figures
from experiments.harness.comparison import compare, preset_method
from experiments.harness.peers import Method
from experiments.harness.protocol import Case, Image
from experiments.harness.run import Run

# The stamps are laid on the middle of these, each in turn.
_PHOTOGRAPHS = (*data.SET12[7:], "color/kodak05", "color/kodak20")
# Each stamp is laid on this many photographs in white, and on as many in black.
_REPEATS = 2
# The sides of the median filters that the thresholded median chooses from.
_MEDIAN_SIDES = (3, 5, 7, 9, 13)
# The settings of `astroscrappy` that it is tuned over.
_LACOSMIC_GRID = {
    "sigclip": (3, 4.5, 8),
    "objlim": (1, 2, 3, 5),
    "sigfrac": (0.1, 0.3),
    "cleantype": ("medmask", "idw"),
}
# `astroscrappy` does not search this many pixels at the border, so they are not scored.
_SKY_BORDER = 4
# A star's peak stands at least this many counts above the median around it.
_MIN_STAR_PEAK = 700
# Its flux is summed over a square of this radius.
_APERTURE = 4


def _thresholded_median(clean: Image, case: Case) -> Image:
    """The median in place of the pixels that differ from it, with the size and threshold that score best."""
    seen, results = np.atleast_3d(case.observed), []
    for side in _MEDIAN_SIDES:
        median = np.atleast_3d(cv2.medianBlur(case.observed.astype(np.uint8), side)).astype(float)
        distances = np.abs((seen - median).mean(axis=2)).astype(int)
        changes = ((median - np.atleast_3d(clean)) ** 2 - (seen - np.atleast_3d(clean)) ** 2).sum(axis=2)
        threshold = np.bincount(distances.ravel(), changes.ravel(), 257)[::-1].cumsum()[::-1].argmin()
        results.append(np.where(distances[..., None] >= threshold, median, seen).reshape(clean.shape))
    return max(results, key=functools.partial(case.score, clean))


def stamps(run: Run) -> None:
    """Synthetic dust, hair and scratches of Ivanova et al. (2023), on photographs."""
    scores, crops, names = defaultdict(list), [], itertools.cycle(_PHOTOGRAPHS)
    for path, shade in itertools.product(run.files("defects/stamps"), (255, 0) * _REPEATS):
        opacity, picture = np.asarray(Pillow.open(path))[..., 3] / 255, run.image(name := next(names))
        top, left = np.subtract(picture.shape[:2], opacity.shape) // 2
        clean = picture[top : top + len(opacity), left : left + opacity.shape[1]]
        case = Case("restore", np.rint(dirt.soiled(clean, opacity, shade)))
        label = {"kind": "stamps", "image": f"{name}, {path.stem} in {shade}"}
        methods: dict[str, Method] = {
            "balanced": preset_method("balanced"),
            "thresholded median": functools.partial(_thresholded_median, clean),
        }
        measures, panels = compare(run, label, clean, case, methods)
        crops.append(panels)
        for method, row in {"input": {"psnr": case.score(clean, case.observed)}, **measures}.items():
            run.report(**label, method=method, psnr=row["psnr"])
            scores[method].append(row["psnr"])
    for method, found in scores.items():
        run.report(kind="stamps", image="mean", method=method, psnr=float(np.mean(found)))
    if crops:
        figures.sheets(run.out / "stamps", crops, 6)


def _sky_error(clean: Image, image: Image) -> float:
    return float(np.sqrt(np.mean((image - clean)[_SKY_BORDER:-_SKY_BORDER, _SKY_BORDER:-_SKY_BORDER] ** 2)))


def _tuned_lacosmic(clean: Image, struck: Image) -> Image:
    import astroscrappy

    results = (
        astroscrappy.detect_cosmics(
            struck, satlevel=np.inf, niter=8, sepmed=False, **dict(zip(_LACOSMIC_GRID, values, strict=True))
        )[1]
        for values in itertools.product(*_LACOSMIC_GRID.values())
    )
    return min(results, key=functools.partial(_sky_error, clean))


def cosmic_rays(run: Run) -> None:
    """M51 under the simulated rays of van Dokkum and Pasha (2024): the error in counts, and stars' fluxes."""
    if len(paths := run.files("defects", "m51-*.fits")) != 2:
        return
    clean, struck = (plejax.io.read(path).image.astype(np.float32) for path in paths)
    ground = ndimage.median_filter(clean, 15)
    # The clean frame has a few real rays, whose neighbours are far darker than a star's.
    peaks = (clean == ndimage.maximum_filter(clean, 15)) & (clean - ground > _MIN_STAR_PEAK)
    stars = peaks & (5 * (ndimage.minimum_filter(clean, 3) - ground) > clean - ground)
    is_struck = ndimage.maximum_filter(struck != clean, 3)[stars]

    def fluxes(image: Image) -> np.ndarray:
        return ndimage.uniform_filter(image, 2 * _APERTURE + 1)[stars] - ground[stars]

    results = {"balanced": plejax.restore(struck), "true mask": plejax.inpaint(struck, struck != clean)}
    if run.baselines and importlib.util.find_spec("astroscrappy"):
        results["tuned astroscrappy"] = _tuned_lacosmic(clean, struck)
    for method, image in results.items():
        errors = np.abs(fluxes(image) / fluxes(clean) - 1)
        run.report(kind="cosmic rays", method=method, rms=_sky_error(clean, image))
        for name, own in {"missed": errors[~is_struck], "struck": errors[is_struck]}.items():
            summary = {"stars": len(own), "median_flux_error": np.median(own), "largest": own.max()}
            run.report(
                kind=f"stars {name} by rays", method=method, **{k: float(v) for k, v in summary.items()}
            )


def real_damage(run: Run) -> None:
    """Pictures of files that have no truth, as they are and restored."""
    files = ("defects/prints", "*.png"), ("defects", "gmos.fits"), ("defects", "striped-sinogram.tif")
    for path in itertools.chain(*itertools.starmap(run.files, files)):
        image = plejax.io.read(path).image
        result = plejax.restore(image, full_output=True)
        run.report(kind="real", image=path.name, found=str(result.damage))
        low, high = np.quantile(result.image, (0.001, 0.999))
        shown = {path.name: image, "restored": result.image}
        panels = [(title, (255 * (part - low) / (high - low)).clip(0, 255)) for title, part in shown.items()]
        figures.sheet(run.out / f"real-{path.stem}.png", [panels], 6)
