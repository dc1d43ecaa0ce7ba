"""`python -m experiments NAME`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import jax

import plejax
from experiments.benchmarks.ablation import ablation
from experiments.benchmarks.benchmark import benchmark
from experiments.benchmarks.blind import blind
from experiments.benchmarks.damage import damage
from experiments.benchmarks.defocus import defocus
from experiments.benchmarks.diagnosis.matrix import diagnosis
from experiments.benchmarks.endurance import endurance
from experiments.benchmarks.frames import frames
from experiments.benchmarks.gallery import gallery
from experiments.benchmarks.inverse import inverse
from experiments.benchmarks.noise import noise
from experiments.benchmarks.raw import raw
from experiments.benchmarks.resolution import resolution, sizes
from experiments.benchmarks.restore import restore
from experiments.benchmarks.rician import rician
from experiments.benchmarks.shake import shake
from experiments.benchmarks.texture import texture
from experiments.benchmarks.uncertainty import uncertainty
from experiments.benchmarks.volumes import volumes
from experiments.harness.run import Run, recompute_option
from experiments.paper import tables
from experiments.paper.bases import bases
from experiments.paper.directions import directions
from experiments.paper.estimators import estimators
from experiments.paper.evolution import evolution
from experiments.paper.initialization import initialization
from experiments.sweep.command import sweep
from experiments.tuning.calibration import calibrate
from experiments.tuning.command import tune
from experiments.tuning.dirt import calibrate_dirt

EXPERIMENTS: dict[str, Callable[[Run], None]] = {
    experiment.__name__.replace("_", "-"): experiment
    for experiment in (
        tables.inpainting,
        tables.zooming,
        tables.deblurring,
        tables.zoom_deblurring,
        tables.denoising,
        initialization,
        evolution,
        estimators,
        directions,
        bases,
        damage,
        blind,
        shake,
        restore,
        defocus,
        uncertainty,
        gallery,
        noise,
        diagnosis,
        resolution,
        sizes,
        raw,
        inverse,
        frames,
        texture,
        volumes,
        rician,
        ablation,
        benchmark,
        endurance,
    )
}


@click.group()
def main() -> None:
    """Reproduce the paper, measure plejax, and sweep its settings.

    Each experiment writes results.csv, run.json and PNG figures, and resumes where it was interrupted.
    """


def _add(name: str, summary: str | None, parts: dict[str, Callable[[Run], None]]) -> None:
    @main.command(name, help=summary)
    @click.option("--quick", is_flag=True, help="A small run on packaged samples, to see that it works.")
    @click.option(
        "--data",
        type=click.Path(exists=True, file_okay=False, path_type=Path),
        help="A folder with paper/gray, paper/color and set12. Default: download once.",
    )
    @click.option("--out", type=click.Path(file_okay=False, path_type=Path), help="Default: results/NAME.")
    @click.option(
        "--preset",
        "presets",
        type=click.Choice(plejax.PRESETS),
        multiple=True,
        help="A preset to run; repeat for several.",
    )
    @click.option(
        "--seed", type=click.IntRange(min=0), default=0, show_default=True, help="Of masks and noise."
    )
    @click.option(
        "--baselines/--no-baselines", default=True, help="Whether the tables include other libraries."
    )
    @click.option(
        "--full",
        is_flag=True,
        help="Run the paper preset on every cell, and from its other start too (hours).",
    )
    @recompute_option
    def command(out: Path | None, **options: Any) -> None:
        for part, experiment in parts.items():
            folder = Path("results", part) if out is None else out if part == name else out / part
            run = Run(folder, **options)
            experiment(run)
            run.finish()
            if len(parts) > 1:
                # Compiled code takes up memory maps, and Linux gives a process too few for every experiment.
                jax.clear_caches()


for _name, _experiment in EXPERIMENTS.items():
    _add(_name, _experiment.__doc__, {_name: _experiment})
_add("all", "Every experiment, each in a folder of its own.", EXPERIMENTS)
main.add_command(tune)
main.add_command(calibrate)
main.add_command(calibrate_dirt)


@main.command(
    "sweep", help=sweep.__doc__, add_help_option=False, context_settings={"ignore_unknown_options": True}
)
@click.argument("arguments", nargs=-1, type=click.UNPROCESSED)
def _sweep(arguments: tuple[str, ...]) -> None:
    sweep(arguments)


if __name__ == "__main__":
    main()
