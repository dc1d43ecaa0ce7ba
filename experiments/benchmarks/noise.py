"""Noise that is not given: real cameras and microscopes, JPEG, photon counts, and none at all."""

import dataclasses
import functools
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image as Pillow

import plejax
from experiments.benchmarks import scaling
from experiments.benchmarks.shake import levin
from experiments.harness import data, figures, peers, protocol
from experiments.harness.comparison import Trial, compare, preset_method
from experiments.harness.protocol import Case, Image
from experiments.harness.run import Run

_PEAKS, _SIGMAS, _QUALITIES = (2, 10, 30, 100), (25, 5, 15, 50), (10, 30)
_FIXED_SIGMAS = (1.0, 1.5, 2.0, 2.5, 3.0)
_ROWS_PER_SHEET = 6

Trials = Iterator[tuple[str, Trial]]


def _real(run: Run) -> Trials:
    opencv = {
        f"OpenCV, h {h}": functools.partial(peers.colour_means, strength=h) for h in (3, 5) if run.baselines
    }
    for name in ("cc15", "fmd", "sidd"):
        for path in run.files(f"{name}/noisy"):
            clean = data.read(path.parent.with_name("clean") / path.name)
            yield path.stem, (name, clean, Case("denoise", data.read(path)), opencv if name == "cc15" else {})
    for path in run.files("polyu/noisy", "*.jpg"):
        clean = data.read(path.parent.with_name("clean") / path.name)
        opened = {"as a file": functools.partial(_from_file, path)}
        yield path.stem, ("polyu", clean, Case("denoise", data.read(path)), {**opened, **opencv})


def _from_file(path: Path, case: Case) -> Image:
    """The default preset's result if it gets the JPEG itself, and not only its pixels."""
    return plejax.denoise(plejax.io.read(path)).image


@dataclasses.dataclass(frozen=True)
class _Compressed(Case):
    """A JPEG file, which the command restores."""

    file: bytes = b""

    def restore(self, preset: object = "balanced", **keywords: object) -> Image:
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "in.jpg").write_bytes(self.file)
            line = ["-m", "plejax", self.task, "in.jpg", "--preset", str(preset), "-o", "out.png"]
            subprocess.run([sys.executable, *line], cwd=folder, check=True, capture_output=True)
            return data.read(Path(folder, "out.png"))


def _compressed(run: Run) -> Trials:
    pictures = run.pictures("classic5")
    for quality in run.some(_QUALITIES):
        for name, clean in ({"sample": data.sample(False)} if run.quick else pictures).items():
            file = protocol.jpeg_file(clean.astype(np.uint8), quality)
            case = _Compressed("denoise", np.asarray(Pillow.open(file), float), file=file.getvalue())
            yield name, (f"JPEG {quality}", clean, case, {})


def _shaken(run: Run) -> Trials:
    fixed = {
        f"sigma {sigma:g}": functools.partial(Case.restore, preset="balanced", sigma=sigma)
        for sigma in run.some(_FIXED_SIGMAS)
    }
    for name, sharp, case in levin(run):
        yield name, ("levin", sharp, case, fixed)


def _simulated(run: Run) -> Trials:
    for name in run.some(data.SET12):
        clean = run.image(name)
        for peak in run.some(_PEAKS):
            photon = clean.max() / peak
            counts = protocol.generator(clean, run.seed).poisson(clean / photon)
            rivals = {
                f"stabilised {peer}": peers.stabilised(method, photon)
                for peer, method in list(peers.denoisers().items())[-1:]
                if run.baselines
            }
            yield name, (f"Poisson, peak {peak}", clean, Case("denoise", photon * counts), rivals)
        for sigma in sorted(run.some(_SIGMAS)):
            told = {"true sigma": functools.partial(Case.restore, preset="balanced", sigma=sigma)}
            case = dataclasses.replace(protocol.noisy(clean, sigma, run.seed), keywords={})
            yield name, (f"white, sigma {sigma}", clean, case, told)


def _clean(run: Run) -> Trials:
    # Some pictures are in two sets.
    names = {row["pixels_sha256"]: name for name, row in data.SOURCES.items()}.values()
    pictures = {name: run.image(name) for name in run.some(names)}
    pictures |= run.pictures("kodak", prefix="kodak/")
    for name, clean in pictures.items():
        yield name, ("clean", clean, Case("denoise", clean), {})


def noise(run: Run) -> None:
    """Real cameras and microscopes, JPEG, real blur, photon noise and clean pictures, with nothing given."""
    presets = {preset: preset_method(preset) for preset in run.presets or ("balanced",)}
    scores, crops = defaultdict(list), defaultdict(list)
    for family in (_real, _compressed, _shaken, _simulated, _clean):
        for image, (kind, clean, case, rivals) in family(run):
            label = {"kind": kind, "image": image}
            measures, panels = compare(run, label, clean, case, {**presets, **rivals})
            crops[kind].append(panels)
            if kind != "clean":
                measures = {"input": {"psnr": case.score(clean, case.observed)}, **measures}
            for method, row in measures.items():
                run.report(**label, method=method, psnr=row["psnr"])
                scores[kind, method].append(row["psnr"])
    for (kind, method), found in scores.items():
        # A picture that is left as it is scores infinitely.
        summary = (
            {"median": np.median(found), "least": min(found)} if kind == "clean" else {"mean": np.mean(found)}
        )
        for name, psnr in summary.items():
            run.report(kind=kind, image=name, method=method, psnr=float(psnr))
    for kind, rows in crops.items():
        stem = kind.lower().replace(",", "").replace(" ", "-")
        figures.sheets(run.out / stem, rows, _ROWS_PER_SHEET)
    if not run.quick:
        scaling.report(run, scaling.NOISE_STUDIES)
