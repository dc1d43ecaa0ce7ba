"""`plejax.solve` on compressed sensing, MRI and CT, and on the tasks' own damage as plain functions."""

import functools
import importlib.util
from collections.abc import Iterator, Mapping

import jax.numpy as jnp
import numpy as np
from scipy import ndimage
from skimage import transform

import plejax
from experiments.harness import data, figures, masks, protocol, scans, variation
from experiments.harness.comparison import Trial, compare, compare_by_kind, preset_method
from experiments.harness.peers import Method
from experiments.harness.protocol import Case, Image
from experiments.harness.run import Run, timed
from experiments.harness.store import Cell
from plejax import core

# The noise of simulated sinograms, in gray levels for each pixel along a ray. It is about 1 % of their RMS.
_CT_NOISE = 5.0
# Only one in so many of the brain's slices is scanned by CT, since tuning total variation is slow.
_CT_SLICE_STEP = 5
# The views that are taken from the real scan.
_TOOTH_VIEWS = 30
# The weights of the l1-wavelet reconstructions that are shown. They run from grainy to smooth.
_WAVELET_WEIGHTS = (0.001, 0.005, 0.02)


def _zero_filled(case: Case) -> Image:
    return np.fft.ifft2(case.observed[..., 0], norm="ortho").real


def _back_projected(case: Case) -> Image:
    """Filtered back-projection."""
    radon, side = case.keywords["operator"], case.keywords["shape"][0]
    sinogram = ndimage.shift(case.observed[..., 0], (0, -radon.offset), mode="nearest")
    return transform.iradon(sinogram.T, np.degrees(radon.angles), side, circle=False)


def _total_variation(clean: Image, case: Case) -> Image:
    return variation.tuned(case, _back_projected(case), functools.partial(case.score, clean))


def _with_unknown_noise(case: Case) -> Image:
    return case.restore(sigma=None)


def _simulated(run: Run) -> Iterator[tuple[str, Trial]]:
    """Each picture's name, and its trial."""
    for path in run.files("set11"):
        clean = data.read(path)
        # As in the papers, the padding is reconstructed too, though it is not scored.
        padded = np.pad(clean, [(0, -side % scans.BLOCK) for side in clean.shape])
        for rate in (25, 10):
            case = scans.measured(padded, core.BlockMatrix(np.load(path.with_name(f"phi{rate}.npy"))))
            yield path.stem, (f"set11 {rate} %", clean, case, {})
    slices = run.files("mri/brain")
    for path in slices:
        for rate in (20, 30):
            sampled = np.load(path.parent.with_name(f"mask{rate}.npy"))
            case = scans.measured(clean := data.read(path), core.Fourier(sampled))
            yield path.stem, (f"mri {rate} %", clean, case, {"zero filling": _zero_filled})
    for path in slices[_CT_SLICE_STEP // 2 :: _CT_SLICE_STEP]:
        for views in (30, 60):
            case = scans.sinogram(clean := data.read(path), views, _CT_NOISE, run.seed)
            rivals: dict[str, Method] = {
                "noise not given": _with_unknown_noise,
                "back-projection": _back_projected,
                "total variation": functools.partial(_total_variation, clean),
            }
            yield path.stem, (f"ct {views} views", clean, case, rivals)


def _as_functions(run: Run) -> Iterator[tuple[str, Trial]]:
    """The tasks' own damage, with the task as the rival."""
    shake = masks.shake(15, np.random.default_rng(run.seed))
    gaussian = plejax.gaussian_kernel(1.0)

    def blurred(kernel: np.ndarray, image: jnp.ndarray) -> jnp.ndarray:
        return core.Convolution(kernel)(image[..., None])[..., 0]

    for name in run.some(data.SET12[:7]):
        clean = run.image(name)
        masked = protocol.randomly_masked(clean, 0.3, run.seed)
        kernels = {"gaussian blur": plejax.gaussian_kernel(1.6), "shake": shake / shake.sum()}
        pairs = {
            "mask": (masked, functools.partial(jnp.where, masked.missing, 0)),
            "zoom": (protocol.subsampled(clean), lambda image: image[::2, ::2]),
            "blurred zoom": (
                protocol.subsampled(clean, 2, 1.0),
                lambda image: blurred(gaussian, image)[::2, ::2],
            ),
            **{
                kind: (protocol.blurred(clean, kernel, 2.5, run.seed), functools.partial(blurred, kernel))
                for kind, kernel in kernels.items()
            },
        }
        for kind in run.some(pairs):
            task, function = pairs[kind]
            keywords = {"operator": function, "shape": clean.shape, "sigma": task.keywords.get("sigma")}
            case = Case("solve", task.observed, task.border, keywords=keywords)
            yield name, (kind, clean, case, {"task": functools.partial(lambda task, _: task.restore(), task)})


def _tooth(run: Run, presets: Mapping[str, Method]) -> None:
    """A real scan from few of its views, against the back-projection of all of them."""
    for path in run.files("ct", "tooth.npz"):
        scan = np.load(path)
        dark, flat, angles = scan["dark"].mean(axis=0), scan["flat"].mean(axis=0), np.radians(scan["degrees"])
        sinogram = -np.log((scan["counts"] - dark) / (flat - dark))
        # The centre of mass of each view circles the axis of rotation.
        side = sinogram.shape[1]
        centres = sinogram @ (np.arange(side) - side // 2) / sinogram.sum(axis=1)
        offset = np.linalg.lstsq(np.c_[np.ones(len(angles)), np.cos(angles), np.sin(angles)], centres)[0][0]
        keywords = {"operator": core.Radon(angles, offset=offset), "shape": (side, side)}
        full = _back_projected(Case("solve", sinogram[..., None], keywords=keywords))
        # Only the square inside the scan's circle is scored.
        scale, views = 255 / full.max(), np.arange(_TOOTH_VIEWS) * len(angles) // _TOOTH_VIEWS
        keywords["operator"] = core.Radon(angles[views], offset=offset)
        case = Case("solve", scale * sinogram[views, :, None], round(0.15 * side), keywords=keywords)
        rivals: dict[str, Method] = {
            "back-projection": _back_projected,
            "total variation": functools.partial(_total_variation, scale * full),
        }
        label = {"kind": "tooth", "image": path.stem}
        measures, panels = compare(run, label, scale * full, case, {**presets, **rivals})
        for method, row in measures.items():
            run.report(**label, method=method, **row)
        figures.sheet(run.out / "tooth.png", [panels], 3)


def _coils(run: Run) -> None:
    """Real k-space of eight coils, which has no truth. SigPy finds the sensitivities, and is the rival."""
    for path in run.files("mri", "coils.npy") if importlib.util.find_spec("sigpy") else ():
        from sigpy.mri import app

        k_space = np.load(path)
        sensitivities = app.EspiritCalib(k_space, show_pbar=False).run()
        operator = core.Fourier(k_space[0] != 0, np.moveaxis(sensitivities, 0, -1), centred=True)
        result = plejax.solve(
            np.moveaxis(k_space, 0, -1), operator, k_space.shape[1:], dtype=complex, full_output=True
        )
        run.report(kind="coils", sigma=result.sigma)
        images = {"plejax": result.image} | {
            f"l1-wavelet, {weight}": app.L1WaveletRecon(k_space, sensitivities, weight, show_pbar=False).run()
            for weight in _WAVELET_WEIGHTS
        }
        scale = 255 / np.quantile(np.abs(result.image), 0.999)
        figures.sheet(
            run.out / "coils.png", [[(name, scale * np.abs(image)) for name, image in images.items()]], 4
        )


def _times(run: Run) -> None:
    """Warm seconds for a picture of 256x256, with nothing given."""
    clean = run.image(data.SET12[0])
    for kind, degrade in run.some({"fourier": scans.k_space, "blocks": scans.blocks}.items()):
        case = degrade(clean, 0.25, 0.0, run.seed)

        def measure(case: Case = case) -> Cell:
            return Cell({"seconds": min(timed(lambda: _with_unknown_noise(case))[1] for _ in range(3))})

        run.report(kind=f"time, {kind}", **run.cell({"time": kind}, [clean], measure).measures)


def inverse(run: Run) -> None:
    """Compressed sensing, MRI and CT by `solve`, and the tasks' damage passed to it as plain functions."""
    presets = {preset: preset_method(preset) for preset in run.presets or ("balanced",)}
    for kind, rows in compare_by_kind(run, (*_simulated(run), *_as_functions(run))).items():
        figures.sheets(run.out / kind.replace(" %", "").replace(" ", "-"), rows, 6)
    _tooth(run, presets)
    _coils(run)
    if not run.quick:
        _times(run)
