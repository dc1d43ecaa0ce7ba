"""`python -m experiments calibrate`."""

import functools
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import click
import numpy as np
from scipy import optimize

import plejax
from experiments.harness import masks, protocol
from experiments.harness.protocol import Case, Image
from experiments.harness.run import Run
from experiments.harness.store import Cell
from experiments.tuning import problems
from plejax.functional.observation import whole
from plejax.measure.errors.holes import hole_variance
from plejax.restore.pipeline import settled
from plejax.restore.tasks import describe
from plejax.restore.uncertainty import gather
from plejax.spec.axes import repeated

_SAMPLES = 2500
# The share of errors that the fitted 90 % intervals are scaled to hold.
_HELD = 0.905


def _masked(*makers: masks.Maker) -> Callable[[Image, int], Case]:
    return lambda clean, n: protocol.masked(
        clean, problems.in_turn(makers, n)(clean.shape[:2], np.random.default_rng(n))
    )


def _blurred(clean: Image, number: int) -> Case:
    kernel = (
        masks.shake(15, np.random.default_rng(number))
        if number % 3 == 0
        else plejax.gaussian_kernel(0.5 + number % 4 / 2)
    )
    return protocol.blurred(
        clean, kernel / kernel.sum(), problems.in_turn((1.0, 2.5, 5.0, 10.0, 2.0), number), number
    )


_DAMAGE: dict[str, Callable[[Image, int], Case]] = {
    "random": problems.PROBLEMS["mask"].degrade,
    "pixels": _masked(*(lambda shape, rng, lost=lost: rng.random(shape) < lost for lost in (0.3, 0.6, 0.85))),  # type: ignore[misc]
    "thin": _masked(*masks.THIN[:5]),
    "holes": _masked(masks.large_holes),
    "zoom": lambda clean, n: (
        protocol.mosaicked(clean, 0)
        if clean.ndim == 3 and n % 3
        else protocol.subsampled(clean, 2 + (n % 5 == 0))
    ),
    "noise": lambda clean, n: protocol.noisy(clean, problems.in_turn((5.0, 10.0, 20.0, 35.0, 60.0), n), n),
    "blur": _blurred,
    "resized": problems.PROBLEMS["resized"].degrade,
}


def _sampled(clean: Image, case: Case) -> Cell:
    """The signs, the variance of holes and the squared error, at some of the pixels that were estimated."""
    restored, clean = np.atleast_3d(case.restore()), np.atleast_3d(clean)
    call = settled(describe(getattr(plejax, case.task), case.arguments("balanced")))
    evidence = gather(call, restored)
    ((kind, signs, applies),) = evidence.signs(whole(restored.shape))
    holes = hole_variance(evidence.image, repeated(~call.picture.missing, call.factor))
    fields = [((restored - clean) / evidence.step) ** 2, 0 * clean if holes is None else holes, *signs]
    chosen = np.random.default_rng(0).choice(np.flatnonzero(applies), _SAMPLES)
    return Cell({"kind": kind}, {"table": np.stack([field.ravel()[chosen] for field in fields], axis=1)})


def _fit(tables: list[np.ndarray]) -> tuple[list[float], float]:
    """The likeliest weights under Student's t, so that a few wild errors do not decide, scaled to hold."""
    width = max(table.shape[1] for table in tables)
    table = np.concatenate([np.pad(own, ((0, 0), (0, width - own.shape[1]))) for own in tables]).astype(float)
    squares, holes, base, signs = *table.T[:3], table[:, 3:]

    def parts(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.exp(base + signs @ weights[:-1]), np.exp(weights[-1]) * holes

    def loss(weights: np.ndarray, freedom: float = 30.0) -> tuple[float, np.ndarray]:
        fine, coarse = parts(weights)
        ratio = squares / (total := fine + coarse) / freedom
        pull = (1 - (freedom + 1) * ratio / (1 + ratio)) / total / len(total)
        return np.mean(np.log(total) + (freedom + 1) * np.log1p(ratio)), np.r_[
            (pull * fine) @ signs, pull @ coarse
        ]

    weights = optimize.minimize(loss, np.zeros(width - 2), jac=True, method="L-BFGS-B").x
    weights[[0, -1]] += np.log(np.quantile(squares / sum(parts(weights)), _HELD) / protocol.NINETY**2)
    return weights[:-1].round(3).tolist(), round(float(np.exp(weights[-1])), 3)


@click.command()
@click.option(
    "--data",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="Holds tune/gray and tune/color.",
)
@click.option("--out", type=click.Path(file_okay=False, path_type=Path), help="Default: results/calibrate.")
@click.option("--crops", type=click.IntRange(min=1), default=48, show_default=True, help="Of each damage.")
@click.option("--side", type=click.IntRange(48, 180), default=180, show_default=True, help="Of the crops.")
def calibrate(data: Path | None, out: Path | None, crops: int, side: int) -> None:
    """Fit the weights of the error bars on the tuning pictures. A second run resumes."""
    run, tables = Run(out or Path("results/calibrate")), defaultdict(list)
    gray, colour = (problems.pictures(data, colour) for colour in (False, True))
    for number in range(crops):
        # Seven shares no factor with the lengths of the lists that are taken in turn.
        picture = (
            problems.in_turn(colour, number // 2) if number % 7 in (2, 5) else problems.in_turn(gray, number)
        )
        for name, degrade in _DAMAGE.items():
            clean = problems.crop(picture, side // 12 * 12, number)
            label = {"damage": name, "number": number}
            cell = run.cell(label, [clean], functools.partial(_sampled, clean, degrade(clean, number)))
            tables[cell.measures["kind"]].append(cell.arrays["table"])
    for kind, own in tables.items():
        weights, holes = _fit(own)
        run.report(kind=kind, weights=tuple(weights), holes=holes if kind == "gaps" else None)
    run.finish()
