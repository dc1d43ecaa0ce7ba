"""Removing an object: `inpaint(texture=True)` beside the smooth fill and OpenCV's SHIFTMAP."""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Bool
from scipy import ndimage

from experiments.harness import data, figures, peers, protocol
from experiments.harness.protocol import Case, Image
from experiments.harness.run import Run, timed
from experiments.harness.store import Cell

Mask = Bool[np.ndarray, "H W"]

# The side of the crops of Kodak pictures.
_SIDE = 256
# The height and the width of the ellipse in their middle, which is about a person's.
_ELLIPSE = (120, 44)


def texture_error(clean: Image, image: Image, hole: Mask) -> float:
    """The mean of |log a - log b| over the hole and six bands, for the two pictures' local amplitudes."""

    def log_amplitudes(picture: Image) -> Image:
        gray = protocol.to_gray(picture)
        bands = (
            s * ndimage.gaussian_filter(gray, s, order) for s in (0.7, 1.5, 3) for order in ((0, 1), (1, 0))
        )
        return np.log([0.05 + ndimage.gaussian_filter(band**2, 6) for band in bands]) / 2

    return float(np.abs(log_amplitudes(clean) - log_amplitudes(np.clip(image, 0, 255)))[:, hole].mean())


def ellipse(sides: tuple[int, ...], size: tuple[float, ...]) -> Mask:
    rows, columns = np.indices(sides[:2])
    return np.hypot((rows - sides[0] / 2) / size[0], (columns - sides[1] / 2) / size[1]) < 1 / 2


def _holes(run: Run) -> Iterator[tuple[str, str, Image, Mask]]:
    """The set, the picture's name, the picture and its hole."""
    if run.quick:
        yield "sample", "sample", (clean := run.image("color/lena")), ellipse(clean.shape, (24, 16))
    for path in run.files("holes", "*_truth.png"):
        marks = (
            np.atleast_3d(data.read(path.with_name(path.name.replace("truth", "mask")))).mean(axis=-1) > 127
        )
        yield "holes", path.stem, data.read(path), marks if marks.mean() < 1 / 2 else ~marks
    for path in run.files("kodak"):
        picture = data.read(path)
        for share in (0, 1 / 2, 1):
            top, left = (round(share * (side - _SIDE)) for side in picture.shape[:2])
            crop = picture[top:, left:][:_SIDE, :_SIDE]
            yield "kodak", f"{path.stem} at {top}, {left}", crop, ellipse(crop.shape, _ELLIPSE)


def texture(run: Run) -> None:
    """Large holes filled with texture: PSNR and texture error in the hole, and the time."""
    preset = (run.presets or ("balanced",))[0]
    methods: dict[str, Callable[[Case], Image]] = {
        "smooth": lambda case: case.restore(preset),
        "texture": lambda case: case.restore(preset, texture=True),
        **({"shiftmap": peers.shiftmap} if run.baselines else {}),
    }
    scores, rows = defaultdict(list), defaultdict(list)

    def compute(method: Callable[[Case], Image], case: Case) -> Cell:
        return Cell({}, {"image": method(case).astype(np.float32)})

    for kind, name, clean, hole in _holes(run):
        case, panels = (
            protocol.masked(clean, hole),
            [(name, np.where(ndimage.laplace(hole * 1)[..., None], 255, clean))],
        )
        for method, fill in methods.items():
            label = {"kind": kind, "image": name, "method": method}
            cell = run.cell(
                {**label, "preset": preset}, [case.observed], functools.partial(compute, fill, case)
            )
            image = cell.arrays["image"].astype(float)
            found = protocol.psnr(clean[hole], image[hole]), texture_error(clean, image, hole)
            run.report(**label, psnr=found[0], texture_error=found[1])
            scores[kind, method].append(found)
            panels.append((f"{method}: {found[0]:.1f} dB, {found[1]:.2f}", image))
        rows[kind].append(panels)
    for (kind, method), pairs in scores.items():
        psnr, error = np.mean(pairs, axis=0).tolist()
        run.report(kind=kind, image="mean", method=method, psnr=psnr, texture_error=error)
    for kind, panels_by_picture in rows.items():
        figures.sheets(run.out / kind, panels_by_picture, 6, 2.6)

    for copies in () if run.quick else (1, 7):
        clean, hole = (
            np.tile(run.image("color/lena"), (copies, copies, 1)),
            np.zeros((512 * copies,) * 2, bool),
        )
        hole[150:350, 200:300] = True
        case = Case("inpaint", clean.astype(np.uint8), missing=hole)

        def measure(case: Case = case) -> Cell:
            return Cell({"seconds": min(timed(lambda: methods["texture"](case))[1] for _ in range(2))})

        label = {"kind": f"200x100 in {hole.size / 1e6:.1f} MP", "preset": preset}
        run.report(**label, **run.cell(label, [], measure).measures)
