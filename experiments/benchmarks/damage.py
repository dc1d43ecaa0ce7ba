"""Real damage against the best installable peer for each kind."""

import dataclasses
import itertools
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from PIL.Image import Resampling

import plejax
from experiments.benchmarks.resolution import shrunk
from experiments.benchmarks.texture import ellipse
from experiments.harness import camera, fields, figures, masks, peers, protocol
from experiments.harness.comparison import Trial, compare, preset_method
from experiments.harness.protocol import Case, Image
from experiments.harness.run import Run

CROPS = (
    ("gray/lena", 128, 128),
    ("gray/boat", 130, 130),
    ("gray/barbara", 0, 240),
    ("gray/cameraman", 0, 0),
    ("color/kodak20", 150, 100),
    ("color/horses", 40, 100),
)
SIDE = 252  # A multiple of every zoom factor.


def _holes(clean: Image, seed: int) -> Iterator[Trial]:
    makers = {maker.__name__.replace("_", " "): maker for maker in (*masks.THIN, masks.large_holes)}
    rng, peer = protocol.generator(clean, seed), {"biharmonic": peers.biharmonic}
    for name, maker in (makers | masks.PERIODIC).items():
        yield name, clean, protocol.masked(clean, maker(clean.shape[:2], rng)), peer
    for kept, noise in ((0.1, 0), (0.05, 0), (0.3, 10), (0.05, 10)):
        name = f"{100 * kept:.0f} % scan" + (f", noise {noise}" if noise else "")
        yield name, clean, protocol.masked(clean, rng.random(clean.shape[:2]) >= kept, noise, seed), peer
    # One large hole is mostly luck, so they get more draws.
    for _ in range(7):
        yield "large holes", clean, protocol.masked(clean, masks.large_holes(clean.shape[:2], rng)), peer


def _mosaics(clean: Image, seed: int) -> Iterator[Trial]:
    if clean.ndim == 3:
        yield "Bayer mosaic", clean, protocol.mosaicked(clean, 2), {"malvar": peers.malvar}
        for sensor, pattern in camera.PATTERNS.items():
            peer = {"libraw ahd, denoise": camera.libraw_then_denoise}
            yield f"noisy raw file, {sensor}", clean, camera.shot(clean, pattern, 250, seed), peer


def _objects(clean: Image) -> Iterator[Trial]:
    if clean.ndim == 3:
        case = protocol.masked(clean, ellipse(clean.shape, (len(clean) / 2, len(clean) / 6)))
        yield (
            "object removed",
            clean,
            dataclasses.replace(case, keywords={"texture": True}),
            {"shiftmap": peers.shiftmap},
        )


def _blurs(run: Run, clean: Image) -> Iterator[Trial]:
    """The picture is cut out of a larger blurred one, so its borders hold light from outside it."""
    rng = np.random.default_rng(run.seed)
    kernels = {"box 6x4": np.ones((6, 4)), "shake 20x20": masks.shake(20, rng)}
    for path in sorted((run.data / "kernels").glob("*.npy")) if run.data else ():
        kernels[path.stem] = np.load(path)
    for name, kernel in run.some(kernels.items()):
        whole = protocol.blurred(clean, kernel / kernel.sum(), 2.55, run.seed)
        inside = np.s_[4:-4, 4:-4] if run.quick else np.s_[14:-14, 14:-14]
        case = dataclasses.replace(whole, observed=whole.observed[inside], border=0, psf=kernel)
        yield f"blur, {name}", clean[inside], case, {"tuned wiener": peers.tuned_wiener(clean[inside])}


def _zooms(run: Run, clean: Image) -> Iterator[Trial]:
    for factor in run.some((2, 3, 4)):
        yield f"zoom {factor}x, corner", clean, protocol.subsampled(clean, factor), {"spline": peers.spline}
        resizers = (Resampling.BICUBIC, Resampling.BOX, Resampling.LANCZOS)
        for resizer in run.some(resizers[: 3 if factor == 2 else 1]):
            small = np.rint(peers.resize(clean, len(clean) // factor, clean.shape[1] // factor, resizer))
            case = Case("zoom", small, keywords={"factor": factor, "align": "center"})
            yield f"zoom {factor}x, {resizer.name.lower()} resizer", clean, case, {"lanczos": peers.lanczos}
    case = Case("zoom", shrunk(clean, 1.5), keywords={"size": clean.shape[:2]})
    yield "zoom 1.5x, bicubic resizer", clean, case, {"lanczos": peers.lanczos}


def _unknowns(run: Run, clean: Image, preset: str) -> Iterator[Trial]:
    """What it costs to leave sigma, or the blur too, to be estimated."""
    cases = {f"denoise {noise}": protocol.noisy(clean, noise, run.seed) for noise in run.some((5, 15, 50))}
    cases["deblur 2"] = protocol.blurred(clean, plejax.gaussian_kernel(1.5), 2.0, run.seed)
    for name, case in cases.items():
        told = {"true sigma": lambda _, case=case: case.restore(preset)}
        yield f"estimated sigma, {name}", clean, dataclasses.replace(case, keywords={}), told


def _fields(run: Run) -> Iterator[tuple[str, Trial]]:
    """Photon counts under a Gaussian blur, and under Moffat's, which has the wings of real optics."""
    moffat = (1 + (np.hypot(*np.indices((25, 25)) - 12) / 2.5) ** 2) ** -3
    kernels = {"Gaussian": plejax.gaussian_kernel(1.8), "Moffat": moffat / moffat.sum()}
    for scene, (name, kernel) in itertools.product((fields.stars, fields.beads), run.some(kernels.items())):
        for draw in run.some(range(2)):
            rng = np.random.default_rng([run.seed, draw])
            clean = scene(40 if run.quick else SIDE, rng)
            case = protocol.Photometric(
                "deblur", rng.poisson(protocol.blur(clean, kernel)).astype(float), psf=kernel
            )
            rival = {"tuned richardson-lucy": peers.tuned_richardson_lucy(clean)}
            yield f"{name} {draw}", (f"field of {scene.__name__}", clean, case, rival)


def _trials(run: Run, preset: str) -> Iterator[tuple[str, Trial]]:
    for image, top, left in CROPS[-1:] if run.quick else CROPS:
        whole = run.crop(image, top, left, SIDE)
        families = (
            _holes(whole, run.seed),
            _mosaics(whole, run.seed),
            _objects(whole),
            _blurs(run, whole),
            _zooms(run, whole),
            _unknowns(run, whole, preset),
        )
        yield from ((image, trial) for family in families for trial in run.some(family))
    yield from _fields(run)


def damage(run: Run) -> None:
    """Holes, periodic masks, scans, real blurs, resized pictures, unknown noise, stars and beads."""
    preset = (run.presets or ("balanced",))[0]
    gains = defaultdict(list)
    crops: dict[str, list[figures.Panel]] = {}
    for image, (kind, clean, case, rivals) in _trials(run, preset):
        label = {"kind": kind, "image": image}
        measures, panels = compare(run, label, clean, case, {preset: preset_method(preset), **rivals})
        (rival,) = rivals
        ours, theirs = measures[preset]["psnr"], measures[rival]["psnr"]
        run.report(**label, psnr=ours, peer=rival, peer_psnr=theirs, gain=ours - theirs)
        gains[kind, rival].append((ours, theirs))
        crops.setdefault(kind, panels)
    means = {}
    for (kind, rival), pairs in gains.items():
        ours, theirs = map(float, np.mean(pairs, axis=0))
        least = min(a - b for a, b in pairs)
        run.report(
            kind=kind,
            image="mean",
            psnr=ours,
            peer=rival,
            peer_psnr=theirs,
            gain=ours - theirs,
            least_gain=least,
        )
        means[f"{kind} ({rival})"] = ours - theirs
    figures.bars(run.out / "gains.png", means, "PSNR above the peer (dB)")
    rows = list(crops.values())
    figures.sheets(
        run.out / "crops", [[*itertools.chain(*rows[i : i + 2])] for i in range(0, len(rows), 2)], 6
    )
