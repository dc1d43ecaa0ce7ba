"""Magnitude MR images, whose noise is Rician, and other images, which must not be taken for them."""

import functools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import plejax
from experiments.benchmarks.diagnosis.content import SEEN, UNSEEN
from experiments.benchmarks.diagnosis.matrix import cells_of
from experiments.harness import data, figures, phantoms, protocol
from experiments.harness.protocol import Image
from experiments.harness.run import Run
from experiments.harness.store import Cell
from plejax.measure.noise.rician import find_rician

# The standard deviations of the real and of the imaginary noise. The brain's white matter is about 140.
_SIGMAS = (25, 5, 10, 40)
# The brain is cut from inside a head, so it is also tried with this many voxels of air at each slice's sides.
_AIR = 16
# This many evenly spaced slices are also restored alone.
_N_SLICES = 4
# The floor is measured in the air that is at least this many voxels from the head.
_CLEARANCE = 3
# The mean counts at the white of a dark picture.
_PEAKS = (10, 30, 100)
# The counts that are added all over it, as by stray light.
_BACKGROUNDS = (0, 3)


def _brain(run: Run) -> Image:
    """From --data; without it, a simulated stand-in."""
    if not run.quick and (paths := run.files("volumes", "brain.npy")):
        return np.load(paths[0]).astype(float)
    return phantoms.tissue((4, 24, 24) if run.quick else (48, 64, 64), np.random.default_rng(run.seed))


def _measure(head: Image, air: int, sigma: float, volume: bool, run: Run) -> Cell:
    """Restore the head, as a volume or in some slices, under Rician noise and under its real part alone."""
    margins = (0, 0), (air, air), (air, air)
    clean, inside = np.pad(head, margins), np.pad(np.ones(head.shape, bool), margins)
    real, imaginary = protocol.generator(clean, run.seed).normal(0, sigma, (2, *clean.shape))
    options: dict[str, Any] = {"preset": (run.presets or ("balanced",))[0], "channel_axis": None}

    def restored(noisy: Image, **keywords: Any) -> tuple[Image, float]:
        """The result, and the share of its parts in which Rician noise was found."""
        parts = [noisy] if volume else noisy
        results = [plejax.restore(part, full_output=True, **options, **keywords) for part in parts]
        found = [bool(result.damage.noise and result.damage.noise.is_rician) for result in results]
        return np.reshape([result.image for result in results], clean.shape), float(np.mean(found))

    magnitudes = np.hypot(clean + real, imaginary)
    result, found = restored(magnitudes)
    images = {"input": magnitudes, "gaussian": restored(clean + real)[0], "psnr": result}
    if found < 1:
        images["told"] = restored(magnitudes, noise=plejax.Noise.rician(sigma))[0]
    measures = {name: protocol.psnr(clean[inside], image[inside]) for name, image in images.items()}
    if air:
        measures["floor"] = float(result[:, : air - _CLEARANCE].mean())
    shown = {name: image[len(image) // 2] for name, image in {"truth": clean, **images}.items()}
    return Cell({**measures, "found": found}, shown)


def _others(run: Run) -> Iterator[tuple[str, np.ndarray, np.ndarray | None]]:
    """Images by their kind, with their channels last, and with their overlays."""
    for generate in run.some((*SEEN, *UNSEEN)):
        for _, content, cell in run.some(cells_of(generate, run.seed)):
            image = np.asarray(cell.image)
            yield "diagnosis", image[..., None] if content.volume else np.atleast_3d(image), cell.overlay
    for folder in ("fmd/noisy", "sidd/noisy", "cc15/noisy", "mri/brain"):
        for path in run.files(folder):
            yield folder, np.atleast_3d(data.read(path)), None
    for name in run.some(data.SET12):
        light = run.image(name)[:256, :256, None] / 255
        rng = protocol.generator(light, run.seed)
        for peak, background in run.some((peak, level) for peak in _PEAKS for level in _BACKGROUNDS):
            counts = rng.poisson(peak * light**2.2 + background)
            yield "photon counts", counts, None
            yield "camera offset", rng.normal(2 * counts + 8, 2).round().clip(0), None
            yield "dark photograph", (255 * (rng.normal(counts, 1).clip(0) / 300) ** 0.45).round(), None
            yield "clipped", rng.normal(peak * light**2.2 + 4 * background, 8).round().clip(0), None


def rician(run: Run) -> None:
    """A brain with Rician noise beside Gaussian noise, through `restore`; and where such noise is found."""
    brain, panels = _brain(run), []
    for volume in run.some((False, True)):
        step = len(brain) // (1 if run.quick else _N_SLICES)
        head = brain if volume else brain[step // 2 :: step]
        for air in run.some((10 if run.quick else _AIR, 0)):
            for sigma in run.some(_SIGMAS):
                label = {"kind": "volume" if volume else "slices", "air": air, "sigma": sigma}
                row, shown = run.cell(
                    {**label, "presets": list(run.presets)},
                    [head],
                    functools.partial(_measure, head, air, sigma, volume, run),
                )
                run.report(**label, **row)
                titles = {name: f"{name}: {row[name]:.1f} dB" for name in ("input", "gaussian", "psnr")}
                titles = {"truth": f"{label['kind']}, sigma {sigma}", **titles}
                if air:
                    panels.append(
                        [(title.replace("psnr", "Rician"), shown[n]) for n, title in titles.items()]
                    )
    figures.sheets(run.out / "brain", panels, len(_SIGMAS))
    found: dict[str, list[bool]] = {}
    for kind, values, overlay in _others(run):
        ignored = np.broadcast_to(False if overlay is None else overlay[..., None], values.shape)
        with warnings.catch_warnings(action="ignore", category=plejax.InputWarning):
            found.setdefault(kind, []).append(find_rician(values, ignored) is not None)
    for kind, verdicts in found.items():
        run.report(kind=kind, images=len(verdicts), taken_for_rician=sum(verdicts))
