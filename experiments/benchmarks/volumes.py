"""Volumes, films and spectral cubes, against BM4D, Richardson-Lucy, splines and their slices alone."""

import dataclasses
import functools
import importlib.util
import tempfile
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import click
import numpy as np
from scipy import signal
from scipy.interpolate import CubicSpline

import plejax
from experiments.benchmarks import scaling
from experiments.harness import figures, peers, phantoms, protocol
from experiments.harness.comparison import preset_method
from experiments.harness.protocol import Case, Image
from experiments.harness.run import Run, timed
from experiments.harness.store import Cell, Row

_SIGMAS = (25, 10, 40)
_VOLUME: dict[str, Any] = {"channel_axis": None}
_FILES = (
    "brain.npy",
    "carphone.npy",
    "jasper.npy",
    "bars-actual.tif",
    "bars-data.tif",
    "bars-kernel.tif",
    "bead-data.tif",
    "bead-kernel.tif",
)


class _Trial(NamedTuple):
    kind: str
    name: str
    clean: Image | None
    case: Case
    rivals: Mapping[str, peers.Method]


def _load(run: Run) -> dict[str, Image]:
    """From --data; without it, simulated stand-ins."""
    if run.data and not run.quick and all((run.data / "volumes" / name).exists() for name in _FILES):
        paths = {name[:-4]: run.data / "volumes" / name for name in _FILES}
        found = {
            name: (
                np.load(path)
                if path.suffix == ".npy"
                else np.stack([f.image for f in plejax.io.read_frames(path)])
            ).astype(float)
            for name, path in paths.items()
        }
        return found | {
            "carphone": protocol.to_gray(found["carphone"]),
            "jasper": found["jasper"] * 255 / found["jasper"].max(),
        }
    if not run.quick:
        click.echo("Using simulated volumes, as volumes/ is not in --data", err=True)
    rng, shape = np.random.default_rng(run.seed), (9, 20, 20) if run.quick else (48, 64, 64)
    return {"tissue": phantoms.tissue(shape, rng), "film": phantoms.film(shape, rng)}


def _slice_by_slice(case: Case) -> Image:
    masks = [None] * len(case.observed) if case.missing is None else case.missing
    keywords = {key: value for key, value in case.keywords.items() if key != "channel_axis"}
    return np.stack(
        [
            Case(case.task, plane, missing=mask, keywords=keywords).restore()
            for plane, mask in zip(case.observed, masks, strict=True)
        ]
    )


def _bm4d(case: Case) -> Image:
    import bm4d

    return bm4d.bm4d(case.observed, case.keywords["sigma"])


def _spline(case: Case) -> Image:
    """Through every other slice."""
    slices = np.arange(len(case.observed))
    return CubicSpline(slices[::2], case.observed[::2])(slices)


def _in_threes(case: Case) -> Image:
    parts = np.array_split(np.arange(case.observed.shape[2]), -(-case.observed.shape[2] // 3))
    masks = [None if case.missing is None else case.missing[..., bands] for bands in parts]
    return np.dstack(
        [
            Case(case.task, case.observed[..., bands], missing=mask, keywords=case.keywords).restore()
            for bands, mask in zip(parts, masks, strict=True)
        ]
    )


def _without(clean: Image, lost: np.ndarray, keywords: dict[str, Any]) -> Case:
    return dataclasses.replace(protocol.masked(clean, lost), keywords=keywords)


def _trials(run: Run) -> Iterator[_Trial]:
    data = _load(run)
    names = run.some(name for name in ("brain", "carphone", "tissue", "film") if name in data)
    denoisers = {"slice by slice": _slice_by_slice} | (
        {"bm4d": _bm4d} if importlib.util.find_spec("bm4d") and not run.quick else {}
    )
    for name in names:
        clean = data[name]
        for sigma in sorted(run.some(_SIGMAS)):
            noisy = protocol.noisy(clean, sigma, run.seed).observed
            yield _Trial(
                f"sigma {sigma}",
                name,
                clean,
                Case("denoise", noisy, keywords={"sigma": sigma, **_VOLUME}),
                denoisers,
            )
        if run.quick:
            return
        lost = protocol.generator(clean, run.seed).random(clean.shape) < 0.7
        yield _Trial(
            "70 % missing",
            name,
            clean,
            _without(clean, lost, _VOLUME),
            {"slice by slice": _slice_by_slice},
        )
        # An odd number of slices, so that no method has to extrapolate.
        odd = clean[: (len(clean) - 1) | 1]
        lost = np.broadcast_to(np.arange(len(odd))[:, None, None] % 2 == 1, odd.shape)
        yield _Trial(
            "every other slice missing",
            name,
            odd,
            _without(odd, lost, _VOLUME),
            {"spline": _spline},
        )
        for depth in (2, 5):
            thin = protocol.noisy(clean[:depth], 25, run.seed).observed
            yield _Trial(
                f"{depth} slices, sigma 25",
                name,
                clean[:depth],
                Case("denoise", thin, keywords={"sigma": 25, **_VOLUME}),
                {"slice by slice": _slice_by_slice},
            )

    # Cut from a larger blurred volume, so that light comes from beyond its borders; 4 photons a gray level.
    psf = plejax.gaussian_kernel((2.5, 1, 1))
    counts = protocol.generator(data[names[0]], run.seed).poisson(
        4 * signal.fftconvolve(data[names[0]], psf, "valid")
    )
    clean = data[names[0]][tuple(slice(side // 2, -(side // 2)) for side in psf.shape)]
    case = Case("deblur", counts / 4, psf=psf, keywords=_VOLUME)
    yield _Trial(
        "elongated blur, photons",
        names[0],
        clean,
        case,
        {"tuned richardson-lucy": peers.tuned_richardson_lucy(clean)},
    )
    if "jasper" not in data:
        return
    # The blurred bars are stored at another scale than the true ones.
    clean, seen = data["bars-actual"] * 255 / data["bars-actual"].max(), data["bars-data"]
    case = protocol.Photometric(
        "deblur", seen * clean.sum() / seen.sum(), psf=data["bars-kernel"], keywords=_VOLUME
    )
    yield _Trial(
        "microscope's blur",
        "bars",
        clean,
        case,
        {"tuned richardson-lucy": peers.tuned_richardson_lucy(clean)},
    )
    yield _Trial(
        "microscope's blur",
        "bead",
        None,
        Case("deblur", data["bead-data"], psf=data["bead-kernel"], keywords=_VOLUME),
        {},
    )

    clean, bands = data["jasper"], {"channel_axis": -1}
    noisy = protocol.noisy(clean, 25, run.seed).observed
    yield _Trial(
        "sigma 25",
        "jasper",
        clean,
        Case("denoise", noisy, keywords={"sigma": 25, **bands}),
        {"in threes": _in_threes},
    )
    yield _Trial("sigma 25, not given", "jasper", clean, Case("denoise", noisy, keywords=bands), {})
    lost = np.broadcast_to(protocol.generator(clean, run.seed).random(clean.shape[1:]) < 0.1, clean.shape)
    yield _Trial(
        "dead lines",
        "jasper",
        clean,
        _without(clean, lost, bands),
        {"in threes": _in_threes},
    )


def _views(volume: Image) -> Image:
    """A slice across the first axis, beside one across the last."""
    first, second = volume[len(volume) * 3 // 7], volume[:, :, volume.shape[2] // 2]
    return np.hstack([first, np.full((len(first), 2), volume.max()), second.T])


def _measure(trial: _Trial, method: peers.Method, warm: bool) -> Cell:
    estimate, seconds = timed(functools.partial(method, trial.case))
    if warm:
        seconds = timed(functools.partial(method, trial.case))[1]
    psnr = None if trial.clean is None else trial.case.score(trial.clean, estimate)
    return Cell({"psnr": psnr, "seconds": seconds}, {"view": _shown(trial, estimate).astype(np.float32)})


def _shown(trial: _Trial, image: Image) -> Image:
    if trial.name == "jasper":
        return image[..., [50, 28, 5]]
    return _views(image) * (255 / image.max() if trial.name in ("bars", "bead") else 1)


def _noisy_tissue(shape: tuple[int, ...]) -> np.ndarray:
    rng = np.random.default_rng(0)
    block = phantoms.tissue((64, 64, 64), rng) + rng.normal(0, 20, (64, 64, 64))
    return np.pad(block.astype(np.float32), [(0, side - 64) for side in shape], "symmetric")


def growth(side: int) -> Row:
    """Warm time of denoising a cube, and one with ten times the voxels."""
    sides = side, round(side * 10 ** (1 / 3))
    calls = [
        functools.partial(plejax.denoise, _noisy_tissue((length,) * 3), sigma=20, **_VOLUME)
        for length in sides
    ]
    rows = [(scaling.watched(call)[1], timed(call)[1]) for call in calls]
    (small_peak, small), (large_peak, large) = rows
    return {
        "seconds": small,
        "10x voxels / that": large / small,
        "process MB": small_peak,
        "10x process MB": large_peak,
    }


def lazy_memory(shape: tuple[int, ...]) -> Row:
    """Fast denoising from Zarr to Zarr."""
    import dask.array as da

    with tempfile.TemporaryDirectory() as folder:
        da.tile(da.from_array(_noisy_tissue((64, 64, 64))), [side // 64 for side in shape]).to_zarr(
            f"{folder}/in.zarr"
        )
        restored = plejax.denoise(da.from_zarr(f"{folder}/in.zarr"), preset="fast", **_VOLUME)
        seconds, peak = scaling.watched(lambda: restored.to_zarr(f"{folder}/out.zarr"))
    return {"volume MB": restored.nbytes / 1e6, "seconds": seconds, "process MB": peak}


_STUDIES: dict[str, Callable[[], Row]] = {
    "growth from 64^3": functools.partial(growth, 64),
    "Zarr, 2 blocks": functools.partial(lazy_memory, (128, 128, 256)),
    "Zarr, 8 blocks": functools.partial(lazy_memory, (256, 256, 256)),
}


def volumes(run: Run) -> None:
    """Volumes, films and spectral cubes: noise, blur and missing slices; time and memory."""
    presets = {preset: preset_method(preset) for preset in run.presets or ("balanced",)}
    rows = []
    for trial in _trials(run):
        label = {"kind": trial.kind, "volume": trial.name}
        panels = [] if trial.clean is None else [(f"{trial.name}, {trial.kind}", _shown(trial, trial.clean))]
        panels.append(("input", _shown(trial, trial.case.observed)))
        for name, method in (presets | dict(trial.rivals) if run.baselines else presets).items():
            measure = functools.partial(
                _measure, trial, method, name == "balanced" and "bm4d" in trial.rivals
            )
            cell = run.cell({**label, "method": name}, [trial.case.observed], measure)
            run.report(**label, method=name, **cell.measures)
            score = "" if trial.clean is None else f": {cell.measures['psnr']:.2f} dB"
            panels.append((name + score, cell.arrays["view"].astype(float)))
        rows.append(panels)
    figures.sheets(run.out / "volumes", rows, 5, 2.4)
    if not run.quick:
        scaling.report(run, _STUDIES)
