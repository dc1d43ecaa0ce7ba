"""`plejax.merge` on simulated and real bursts, and films with `motion=True`."""

import functools
import importlib.util
import subprocess
import sys
from collections.abc import Callable, Iterator, Mapping

import numpy as np
from scipy import ndimage

import plejax
from experiments.harness import bursts, data, figures
from experiments.harness.protocol import Image, generator, psnr
from experiments.harness.run import Run, timed
from experiments.harness.store import Cell, Row

# The noise of the hand-held bursts and of the clips.
_NOISE = 25.0
# The blur of the frames at half size, in the result's pixels.
_BLUR = 0.8
# Their noise.
_HALVED_NOISE = 3.0
# The side of the simulated bursts' results.
_SIDE = 256
# A clip is also scored in blocks of this side, where a ghost would show.
_BLOCK = 32
# The real bursts, each with the keywords that it is merged with.
_REAL: dict[str, Row] = {
    "text": {"factor": 4},
    "eia": {"factor": 4},
    "car": {"factor": 3},
    "raw-burst": {"pattern": "GBRG"},
    "m13": {},
}
# Stars are measured in a circle of this radius, against a ring out to twice as far.
_APERTURE = 10
# It prints the peak memory in bytes of merging 20 colour frames of 12 megapixels.
_LARGE_BURST = """
import resource, cv2, numpy as np, plejax
from skimage import data
scene, rng = cv2.resize(data.coffee(), (4100, 3100)), np.random.default_rng(0)
noisy = lambda part: (part + rng.integers(-12, 13, part.shape, np.int16)).clip(0, 255).astype(np.uint8)
plejax.merge([noisy(scene[y:, x:][:3000, :4000]) for y, x in rng.integers(0, 100, (20, 2))], preset="fast")
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
"""

Methods = Mapping[str, Callable[[], Image]]


def _results(run: Run, label: Row, inputs: list[Image], methods: Methods) -> dict[str, Image]:
    """Each method's result, which is stored."""

    def compute(method: Callable[[], Image]) -> Cell:
        return Cell({}, {"image": np.asarray(method(), np.float32)})

    cells = {
        name: run.cell({**label, "method": name}, inputs, functools.partial(compute, method))
        for name, method in methods.items()
    }
    return {name: cell.arrays["image"].astype(float) for name, cell in cells.items()}


def _scenes(run: Run) -> Iterator[tuple[str, Image]]:
    yield from ((name, run.image(name)) for name in run.some(data.SET12[7:]))
    yield from ((f"kodak {path.stem}", data.read(path)) for path in run.files("kodak"))


def _simulated(run: Run, preset: str) -> Iterator[tuple[str, str, Image, list[Image], Methods]]:
    """The kind, the picture's name, the truth, the frames and the methods of each simulated burst."""
    merge, sides = (
        functools.partial(plejax.merge, reference=0, preset=preset),
        (64 if run.quick else _SIDE,) * 2,
    )
    for name, scene in _scenes(run):
        clean, shaken = bursts.view(scene, sides), bursts.hand_held(scene, sides, 8, _NOISE, run.seed)
        methods = {
            "one frame": functools.partial(plejax.denoise, shaken[0], preset=preset),
            "merge": functools.partial(merge, shaken),
        }
        yield "hand-held", name, clean, shaken, methods
        small = bursts.halved(scene, sides, 8, _BLUR, _HALVED_NOISE, run.seed)
        methods = {
            "one frame, blur given": functools.partial(plejax.zoom, small[0], blur=_BLUR, preset=preset),
            "merge, blur given": functools.partial(merge, small, 2, blur=_BLUR),
            "merge": functools.partial(merge, small, 2),
        }
        yield "half size", name, clean, small, methods
    for path in run.files("kodak"):
        raw = bursts.mosaics(clean := data.read(path), 15, run.seed)
        methods = {
            "one frame": functools.partial(plejax.demosaic, raw[0], "RGGB", preset=preset),
            "merge": functools.partial(merge, raw, pattern="RGGB"),
        }
        yield "bayer", f"kodak {path.stem}", clean, raw, methods


def _bursts(run: Run, preset: str) -> None:
    scores: dict[tuple[str, str], list[float]] = {}
    crops: dict[str, list] = {}
    for kind, name, clean, frames, methods in _simulated(run, preset):
        label, box = {"kind": kind, "image": name, "preset": preset}, figures.busiest(clean)
        crops.setdefault(kind, []).append(panels := [(name, clean[box])])
        for method, image in _results(run, label, frames, methods).items():
            score = psnr(clean, image, 10 if kind == "bayer" else 0)
            run.report(**label, method=method, psnr=score)
            scores.setdefault((kind, method), []).append(score)
            panels.append((f"{method}: {score:.2f} dB", image[box]))
    for (kind, method), found in scores.items():
        run.report(kind=kind, image="mean", preset=preset, method=method, psnr=float(np.mean(found)))
    for kind, rows in crops.items():
        figures.sheets(run.out / f"{kind.replace(' ', '-')}-{preset}", rows, 5)


def _block_errors(clean: Image, image: Image) -> np.ndarray:
    """The mean squared error of each block, in dB."""
    squares = (np.clip(image, 0, 255) - clean) ** 2
    return 10 * np.log10(squares.reshape(len(clean) // _BLOCK, _BLOCK, -1, _BLOCK, 3).mean(axis=(1, 3, 4)))


def _bm4d(film: Image) -> Image:
    """Told the noise's level, on each channel of an opponent colour space."""
    import bm4d

    colours = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
    return np.stack([bm4d.bm4d(film @ colour, _NOISE) for colour in colours], axis=-1) @ colours


def _clips(run: Run, preset: str) -> None:
    """Real motion under simulated noise: the middle frame merged, the whole film, and a lost frame."""
    for path in (*run.files("frames", "walk.npz"), *run.files("frames", "calendar.npz")):
        clean = np.load(path)["frames"].astype(float)
        film, middle = generator(clean, run.seed).normal(clean, _NOISE), len(clean) // 2
        lost = np.where(np.arange(len(clean))[:, None, None, None] == middle, np.nan, clean)
        denoise = functools.partial(plejax.denoise, preset=preset, channel_axis=-1)
        inpaint = functools.partial(plejax.inpaint, lost, preset=preset, channel_axis=-1)
        methods: dict[str, Callable[[], Image]] = {
            "one frame": lambda: np.stack(list(map(denoise, film))),  # noqa: B023
            "volume": functools.partial(denoise, film),
            "motion": functools.partial(denoise, film, motion=True),
            "merge": functools.partial(plejax.merge, film, reference=middle, preset=preset),
            "lost frame, volume": inpaint,
            "lost frame, motion": functools.partial(inpaint, motion=True),
        }
        if run.baselines and importlib.util.find_spec("bm4d"):
            methods["bm4d"] = functools.partial(_bm4d, film)
        label, panels = {"kind": "clip", "image": path.stem, "preset": preset}, [(path.stem, clean[middle])]
        results = _results(run, label, [film], methods)
        for method, result in results.items():
            frame = result if method == "merge" else result[middle]
            losses = _block_errors(clean[middle], frame) - _block_errors(
                clean[middle], results["one frame"][middle]
            )
            row = {"middle": psnr(clean[middle], frame), "worst_block": -float(losses.max())}
            if result.ndim == 4 and not method.startswith("lost"):
                errors = np.clip(result, 0, 255) - clean
                row |= {"psnr": psnr(clean, result), "flicker": float(np.diff(errors, axis=0).std())}
            run.report(**label, method=method, **row)
            panels.append((f"{method}: {row['middle']:.2f} dB", frame))
        figures.sheet(run.out / f"{path.stem}-{preset}.png", [panels[:4], panels[4:]], 3)


def _fluxes(image: Image, stars: np.ndarray) -> np.ndarray:
    distances = (np.hypot(*(np.indices(image.shape) - star[:, None, None])) for star in stars)
    return np.array(
        [
            (image[away <= _APERTURE] - image[(away > _APERTURE) & (away < 2 * _APERTURE)].mean()).sum()
            for away in distances
        ]
    )


def _flux_ratio(frames: Image, reference: int, merged: Image) -> float:
    """The flux of the twenty brightest stars in the merge, over that in the shifted frames' mean."""
    stars = ndimage.gaussian_filter(frames, 3, axes=(1, 2)) - ndimage.gaussian_filter(frames, 12, axes=(1, 2))
    spectra, sides = np.fft.fft2(stars), frames.shape[1:]
    peaks = np.fft.ifft2(spectra[reference] * spectra.conj()).real.reshape(len(frames), -1).argmax(axis=1)
    shifts = np.transpose(np.unravel_index(peaks, sides))
    mean, smooth = (
        np.mean([np.roll(frame, shift, (0, 1)) for frame, shift in zip(stack, shifts, strict=True)], axis=0)
        for stack in (frames, stars)
    )
    heights = np.where(smooth == ndimage.maximum_filter(smooth, 4 * _APERTURE), smooth, 0)
    brightest = np.transpose(np.unravel_index(np.argsort(heights, axis=None)[-20:], sides))
    return float(_fluxes(merged, brightest).sum() / _fluxes(mean, brightest).sum())


def _real(run: Run, preset: str) -> None:
    """Bursts without a truth, beside the same task on their reference alone."""
    for name, keywords in _REAL.items():
        for path in run.files("frames", f"{name}.np[yz]"):
            frames = np.load(path)["frames"] if path.suffix == ".npz" else np.load(path)
            result = plejax.merge(
                frames := frames.astype(np.float32), **keywords, preset=preset, full_output=True
            )
            reference = frames[result.frames[0]]
            row: Row = {"used": len(result.frames), "frames": len(frames)}
            task = plejax.zoom if "factor" in keywords else plejax.demosaic if keywords else plejax.denoise
            alone = task(reference, **keywords, noise="auto", preset=preset)
            if name == "m13":
                row["flux_ratio"] = _flux_ratio(frames, result.frames[0], result.image)
            run.report(kind="real", image=name, preset=preset, **row)
            low, high = np.quantile(result.image, (0.002, 0.998))
            pictures = {"reference": reference, "one frame": alone, "merge": result.image}
            panels = [(title, 255 * (image - low) / (high - low)) for title, image in pictures.items()]
            figures.sheet(run.out / f"{name}-{preset}.png", [panels], 5)


def _costs(run: Run, preset: str) -> None:
    """Warm seconds for eight frames of 256x256 beside `denoise` of one, and a large burst's memory."""
    for name in ("gray/lena", "color/lena"):
        scene = run.image(name)
        shaken = bursts.hand_held(scene, (_SIDE, _SIDE), 8, _NOISE, run.seed)
        small = bursts.halved(scene, (2 * _SIDE, 2 * _SIDE), 8, _BLUR, _HALVED_NOISE, run.seed)
        for factor, frames in enumerate((shaken, small), 1):
            calls = {
                "denoise": functools.partial(plejax.denoise, frames[0], preset=preset),
                "merge": functools.partial(plejax.merge, frames, factor, preset=preset),
            }

            def measure(calls: Methods = calls) -> Cell:
                return Cell({task: min(timed(call)[1] for _ in range(3)) for task, call in calls.items()})

            label = {"kind": "seconds", "image": name, "factor": factor, "preset": preset}
            run.report(**label, **run.cell(label, frames, measure).measures)

    def memory() -> Cell:
        return Cell({"gigabytes": int(subprocess.check_output([sys.executable, "-c", _LARGE_BURST])) / 1e9})

    if sys.platform == "linux":
        run.report(kind="memory", **run.cell({"kind": "memory"}, [], memory).measures)


def frames(run: Run) -> None:
    """Bursts merged, at their own size and enlarged, and films denoised along their motion."""
    for preset in run.presets or ("fast" if run.quick else "balanced",):
        for part in (_bursts, _clips, _real, *([] if run.quick else [_costs])):
            part(run, preset)
