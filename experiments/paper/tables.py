"""The paper's tables: the printed figure, plejax's presets and installable baselines, side by side."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

import plejax
from experiments.harness import figures, peers, protocol
from experiments.harness.comparison import compare, preset_method
from experiments.harness.data import SET12
from experiments.harness.protocol import Case, Image
from experiments.harness.run import Run
from experiments.paper import variants


class Table(NamedTuple):
    name: str
    kind: str
    """The field of `Recipes` that solves it."""
    printed: Mapping[str, Sequence[float | None]]
    """The paper's PLE figure for each image, under each condition."""
    conditions: Sequence[float]
    degrade: Callable[[Image, float, int], Case]
    """From the clean image, a condition and a seed."""
    baselines: Callable[[Image], Mapping[str, peers.Method]]
    score: str = "psnr"


_KEPT = (0.8, 0.5, 0.3, 0.2)
GRAY_INPAINTING = Table(
    "gray inpainting",
    "mask",
    {
        "gray/lena": (43.38, 37.78, 34.37, 32.22),
        "gray/barbara": (43.85, 37.03, 32.73, 30.94),
        "gray/house": (44.77, 38.97, 34.88, 33.05),
        "gray/boat": (40.49, 34.36, 30.77, 28.66),
    },
    _KEPT,
    protocol.randomly_masked,
    lambda _: {"fsr": peers.fsr, "biharmonic": peers.biharmonic},
)
COLOUR_INPAINTING = Table(
    "colour inpainting",
    "mask",
    {
        "color/castle": (48.26, 38.34, 33.01, 30.07),
        "color/mushroom": (49.25, 40.72, 35.36, 32.06),
        "color/train": (44.01, 32.75, 27.46, 24.73),
        "color/horses": (48.83, 38.52, 32.99, 30.26),
    },
    _KEPT,
    protocol.randomly_masked,
    lambda _: {"biharmonic": peers.biharmonic},
)
GRAY_ZOOM = Table(
    "gray zoom",
    "periodic",
    {
        "gray/lena": (34.76,),
        "gray/peppers": (33.62,),
        "gray/mandrill": (23.27,),
        "gray/cameraman": (26.47,),
        "gray/boat": (29.93,),
        "gray/straws": (21.82,),
    },
    (2,),
    lambda clean, factor, _: protocol.subsampled(clean, int(factor)),
    lambda _: {"bicubic": peers.bicubic},
)
COLOUR_ZOOM = GRAY_ZOOM._replace(
    name="colour zoom",
    printed={
        "color/lena": (33.53,),
        "color/peppers": (31.88,),
        "color/kodak05": (26.77,),
        "color/kodak20": (31.72,),
    },
)
DEBLURRING = Table(
    "deblurring",
    "blur",
    {"gray/lena": (3.77, 3.52), "gray/house": (4.38, 3.90), "gray/boat": (2.72, 2.48)},
    (1, 2),
    lambda clean, width, seed: protocol.blurred(clean, plejax.gaussian_kernel(width, 5), 5.0, seed),
    lambda clean: {"tuned wiener": peers.tuned_wiener(clean)},
    "isnr",
)
ZOOM_DEBLURRING = Table(
    "zoom-deblurring",
    "blurred_zoom",
    {"color/lena": (33.78,), "color/girl": (31.82,)},
    (1,),
    lambda clean, width, _: protocol.subsampled(clean, 2, width),
    lambda _: {"spline": peers.spline},
)
# The paper has no denoising table.
DENOISING = Table(
    "denoising",
    "noise",
    dict.fromkeys(SET12, (None,) * 3),
    (25, 15, 50),
    protocol.noisy,
    lambda _: peers.denoisers(),
)


def inpainting(run: Run) -> None:
    """The gray and colour inpainting tables."""
    for table in (GRAY_INPAINTING, COLOUR_INPAINTING):
        _tabulate(run, table, lambda image: run.full or run.quick or image == "gray/house")
    if not run.quick:
        crop = COLOUR_INPAINTING._replace(
            name="colour crop", printed={"color/castle": (None,)}, conditions=(0.2,)
        )
        _tabulate(run, crop, read=lambda name: run.crop(name, 120, 96, 128))


def zooming(run: Run) -> None:
    """The gray and colour zooming tables."""
    _tabulate(run, GRAY_ZOOM)
    _tabulate(run, COLOUR_ZOOM)


def deblurring(run: Run) -> None:
    """The deblurring table."""
    _tabulate(run, DEBLURRING)


def zoom_deblurring(run: Run) -> None:
    """The zoom-deblurring table."""
    _tabulate(run, ZOOM_DEBLURRING)


def denoising(run: Run) -> None:
    """Set12 denoising against BM3D."""
    _tabulate(run, DENOISING)


def _tabulate(
    run: Run,
    table: Table,
    affordable: Callable[[str], bool] = lambda _: True,
    read: Callable[[str], Image] | None = None,
) -> None:
    scores: dict[tuple[str, float], list[float]] = defaultdict(list)
    crops = {}
    for image in run.some(table.printed):
        clean = (read or run.image)(image)
        presets = [
            preset
            for preset in run.presets or ("balanced", "paper")
            if preset != "paper" or affordable(image)
        ]
        methods = {preset: preset_method(preset) for preset in presets}
        if "paper" in presets and table.kind == "mask":
            methods |= variants.averaged(table.kind, clean.ndim == 3)
        if "paper" in presets and run.full:
            methods |= variants.other_start(table.kind, clean.ndim == 3)
        methods |= table.baselines(clean) if run.baselines else {}
        for condition, printed in run.some(zip(table.conditions, table.printed[image], strict=True)):
            case = table.degrade(clean, condition, run.seed)
            label = {"table": table.name, "image": image, "condition": condition}
            measures, crops[image] = compare(run, label, clean, case, methods)
            if printed is not None and not run.quick:
                measures = {"printed": {table.score: printed}} | measures
            for method, row in measures.items():
                if table.score not in row:
                    row = {**row, "isnr": row["psnr"] - protocol.psnr(clean, case.observed, case.border)}
                run.report(**label, method=method, **row)
                scores[method, condition].append(row[table.score])

    # A mean over part of a table could not be compared with the others, so it is left out.
    images, conditions = len(crops), run.some(table.conditions)
    for method in dict.fromkeys(method for method, _ in scores):
        columns = {condition: scores[method, condition] for condition in conditions}
        if not run.quick and all(len(column) == images for column in columns.values()):
            means = {condition: np.mean(column) for condition, column in columns.items() if len(columns) > 1}
            for name, mean in [*means.items(), ("all", np.mean(list(columns.values())))]:
                run.report(
                    table=table.name,
                    image="mean",
                    condition=name,
                    method=method,
                    **{table.score: float(mean)},
                )
    figures.sheet(run.out / f"{table.name.replace(' ', '-')}.png", list(crops.values()))
