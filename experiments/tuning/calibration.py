"""`python -m experiments calibrate`."""

import functools
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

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
# The pixels that are drawn from each crop.
_SAMPLES = 2000
# The degrees of freedom of the Student's t that errors are taken to follow.
_FREEDOM = 200
# A feature is dropped unless it adds this much log-likelihood per value.
_MIN_GAIN = 0.003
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


class _Samples(NamedTuple):
    """Pixels of one source of error. Their variance is modelled as w0 holes + exp(baseline + features w)."""

    squares: np.ndarray
    holes: np.ndarray
    baseline: np.ndarray
    features: dict[str, np.ndarray]

    def likeliest(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """log w0 and w under a Student's t that is nearly Gaussian, and the variance's two terms."""
        features = np.stack(list(self.features.values()), axis=1)

        def terms(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return np.exp(weights[0]) * self.holes, np.exp(self.baseline + features @ weights[1:])

        def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
            coarse, fine = terms(weights)
            ratio = self.squares / (total := coarse + fine) / _FREEDOM
            by_variance = (1 - (_FREEDOM + 1) * ratio / (1 + ratio)) / total / len(total)
            gradient = np.r_[by_variance @ coarse, (by_variance * fine) @ features]
            return np.mean(np.log(total) + (_FREEDOM + 1) * np.log1p(ratio)), gradient

        start = np.r_[-3.0, np.zeros(features.shape[1])]
        weights = optimize.minimize(loss, start, jac=True, method="L-BFGS-B").x
        return weights, *terms(weights)


def _gains(samples: _Samples, weights: np.ndarray, fine_share: np.ndarray) -> dict[str, float]:
    """The log-likelihood per value that would be lost without each feature, by Wald's approximation."""
    scores = np.stack(list(samples.features.values()), axis=1) * fine_share[:, None]
    fisher = scores.T @ scores / len(scores) / 2
    variances = np.diag(np.linalg.inv(fisher + 1e-9 * np.eye(len(fisher))))
    return dict(zip(samples.features, weights**2 / variances / 2, strict=True))


def _fit(tables: list[dict[str, np.ndarray]]) -> dict[str, float]:
    """The weights of the features that earn their place, scaled so that the intervals hold."""
    # A feature that does not arise in a picture is 0 there.
    columns = {
        name: np.concatenate([table.get(name, np.zeros(_SAMPLES)) for table in tables]).astype(float)
        for name in dict.fromkeys(name for table in tables for name in table)
    }
    samples = _Samples(columns.pop(_ERROR), columns.pop(HOLES), columns.pop(BASELINE), columns)
    while True:
        weights, coarse, fine = samples.likeliest()
        gains = _gains(samples, weights[1:], fine / (coarse + fine)) | {"constant": np.inf}
        if gains[weakest := min(gains, key=gains.__getitem__)] >= _MIN_GAIN:
            break
        del samples.features[weakest]
    scaled = [0, 1 + list(samples.features).index("constant")]
    weights[scaled] += np.log(np.quantile(samples.squares / (coarse + fine), _HELD) / protocol.NINETY**2)
    in_holes = {HOLES: round(float(np.exp(weights[0])), 3)} if samples.holes.any() else {}
    return in_holes | dict(zip(samples.features, weights[1:].round(3).tolist(), strict=True))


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
