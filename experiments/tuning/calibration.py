"""`python -m experiments calibrate`."""

import functools
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import click
import numpy as np
from scipy import ndimage, optimize

import plejax
from experiments.harness import masks, protocol
from experiments.harness.protocol import Case, Image
from experiments.harness.run import Run, recompute_option
from experiments.harness.store import Cell
from experiments.tuning import pictures, problems
from plejax.functional.observation import whole
from plejax.functional.presets.errors import HOLES
from plejax.measure.errors.features import BASELINE
from plejax.pipeline.run import settled
from plejax.pipeline.tasks import describe
from plejax.pipeline.uncertainty import gather

_ERROR = "squared error"
_SAMPLES, _FREEDOM = 2000, 200
# The share of errors that the fitted 90 % intervals are scaled to hold.
_HELD = 0.915


def _masked(*makers: masks.Maker) -> Callable[[Image, int], Case]:
    return lambda clean, n: protocol.masked(
        clean, problems.in_turn(makers, n)(clean.shape[:2], np.random.default_rng(n))
    )


def _scattered(lost: float) -> masks.Maker:
    return lambda shape, rng: rng.random(shape) < lost


def _blurred(kernel: Callable[[int], np.ndarray]) -> Callable[[Image, int], Case]:
    def degrade(clean: Image, number: int) -> Case:
        weights, noise = kernel(number), problems.in_turn((1.0, 2.5, 5.0, 10.0, 2.0), number)
        return protocol.blurred(clean, weights / weights.sum(), noise, number)

    return degrade


def _noisy_scan(clean: Image, number: int) -> Case:
    makers = (_scattered(0.5), _scattered(0.8), masks.scratches, masks.large_holes)
    missing = problems.in_turn(makers, number)(clean.shape[:2], np.random.default_rng(number))
    return protocol.masked(clean, missing, problems.in_turn((3.0, 8.0, 20.0), number), number)


_DAMAGE: dict[str, Callable[[Image, int], Case]] = {
    "random": lambda clean, n: protocol.randomly_masked(clean, problems.in_turn((0.8, 0.3, 0.5, 0.2), n), n),
    "pixels": _masked(*map(_scattered, (0.3, 0.6, 0.85))),
    "noisy scan": _noisy_scan,
    "thin": _masked(*masks.THIN[:5]),
    "holes": _masked(masks.large_holes),
    "zoom": lambda clean, n: (
        protocol.mosaicked(clean, 0)
        if clean.ndim == 3 and n % 3
        else protocol.subsampled(clean, 2 + (n % 5 == 0))
    ),
    "noise": lambda clean, n: protocol.noisy(clean, problems.in_turn((5.0, 10.0, 20.0, 35.0, 60.0), n), n),
    "defocus": _blurred(
        lambda n: plejax.gaussian_kernel(problems.in_turn((1.0, 1.5, 0.7, 2.0, 1.2, 2.5), n))
    ),
    "shake": _blurred(lambda n: masks.shake(problems.in_turn((9, 15, 23), n), np.random.default_rng(n))),
    "resized": problems.PROBLEMS["resized"].degrade,
}


def _sampled(clean: Image, case: Case) -> Cell:
    """For each source of error, a table of some pixels, with the names of its columns among the measures."""
    restored, clean = np.atleast_3d(case.restore()), np.atleast_3d(clean)
    call = settled(describe(getattr(plejax, case.task), case.arguments("balanced")))
    evidence, names, tables = gather(call, restored), {}, {}
    shared = {
        _ERROR: ((restored - clean) / evidence.step) ** 2,
        HOLES: 0 if evidence.holes is None else evidence.holes,
    }
    for kind, features, applies in evidence.features(whole(restored.shape)):
        chosen, fields = (
            np.random.default_rng(0).choice(np.flatnonzero(applies), _SAMPLES),
            shared | dict(features),
        )
        names[kind] = list(fields)
        tables[kind] = np.stack(
            [np.broadcast_to(own, clean.shape).flat[chosen] for own in fields.values()], 1
        )
    return Cell(names, tables)


def _fit(tables: list[dict[str, np.ndarray]]) -> dict[str, float]:
    """The likeliest weights under a Student's t that is nearly Gaussian, scaled so that intervals hold."""
    # A feature that does not arise in a picture is 0 there.
    columns = {
        name: np.concatenate([table.get(name, np.zeros(_SAMPLES)) for table in tables]).astype(float)
        for name in dict.fromkeys(name for table in tables for name in table)
    }
    squares, holes, base = (columns.pop(name) for name in (_ERROR, HOLES, BASELINE))
    features = np.stack(list(columns.values()), axis=1)

    def parts(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.exp(weights[0]) * holes, np.exp(base + features @ weights[1:])

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        coarse, fine = parts(weights)
        ratio = squares / (total := coarse + fine) / _FREEDOM
        pull = (1 - (_FREEDOM + 1) * ratio / (1 + ratio)) / total / len(total)
        return np.mean(np.log(total) + (_FREEDOM + 1) * np.log1p(ratio)), np.r_[
            pull @ coarse, (pull * fine) @ features
        ]

    weights = optimize.minimize(loss, np.r_[-3.0, np.zeros(features.shape[1])], jac=True, method="L-BFGS-B").x
    scaled = [0, 1 + list(columns).index("constant")]
    weights[scaled] += np.log(np.quantile(squares / sum(parts(weights)), _HELD) / protocol.NINETY**2)
    in_holes = round(float(np.exp(weights[0]) * holes.any()), 3)
    return {HOLES: in_holes} | dict(zip(columns, weights[1:].round(3).tolist(), strict=True))


@click.command()
@click.option(
    "--data",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="Holds tune/gray and tune/color.",
)
@click.option("--out", type=click.Path(file_okay=False, path_type=Path), help="Default: results/calibrate.")
@click.option("--crops", type=click.IntRange(min=1), default=77, show_default=True, help="Of each damage.")
@click.option("--side", type=click.IntRange(48, 180), default=180, show_default=True, help="Of the crops.")
@recompute_option
def calibrate(data: Path | None, out: Path | None, crops: int, side: int, recompute_stale: bool) -> None:
    """Fit the weights of the error bars on the tuning pictures. A second run resumes."""
    run, tables = Run(out or Path("results/calibrate"), recompute_stale=recompute_stale), defaultdict(list)
    gray, colour = (pictures.pictures(data, colour) for colour in (False, True))
    for number in range(crops):
        # Seven shares no factor with the lengths of the lists that are taken in turn.
        picture = (
            problems.in_turn(colour, number // 2) if number % 7 in (2, 5) else problems.in_turn(gray, number)
        )
        # The tuning pictures are all crisp, which micrographs seldom are.
        softness = problems.in_turn((0, 0, 0.6, 0, 1.0, 0, 1.5, 0.4, 0, 0, 0.8), number)
        grain = problems.in_turn((0.3, 0.7, 0), number // 11) * bool(softness)
        clean = ndimage.gaussian_filter(
            pictures.crop(picture, side // 12 * 12, number), softness, axes=(0, 1)
        )
        clean = clean + grain * np.random.default_rng([number, 2]).standard_normal(clean.shape)
        for name, degrade in _DAMAGE.items():
            label = {"damage": name, "number": number, "columns": "named"}
            cell = run.cell(label, [clean], functools.partial(_sampled, clean, degrade(clean, number)))
            for kind, table in cell.arrays.items():
                tables[kind].append(dict(zip(cell.measures[kind], table.T, strict=True)))
    for kind, own in tables.items():
        run.report(kind=kind, weights=_fit(own))
    run.finish()
