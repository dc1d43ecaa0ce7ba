"""`python -m experiments sweep`: every combination of the given settings, resumably."""

import argparse
import itertools
from collections.abc import Sequence
from pathlib import Path

import click
import numpy as np

import plejax
from experiments.harness import data, figures
from experiments.harness.run import RECOMPUTE_FLAG, RECOMPUTE_HELP, SOURCE, Run
from experiments.harness.store import Cell, Row
from experiments.sweep.cells import DEFAULT_ESTIMATOR, measure
from experiments.sweep.cluster import run_on_cluster
from plejax import solvers

# Each task's degradation: the settings it has, and their defaults.
_DEGRADATIONS = {
    "inpaint": {"kept": 0.5, "noise": 0.0},
    "zoom": {"blur": 0.0, "noise": 0.0},
    "deblur": {"blur": 1.0, "noise": 5.0},
    "denoise": {"noise": 25.0},
    "mri": {"kept": 0.2, "noise": 0.0},
    "blocks": {"kept": 0.25, "noise": 0.0},
    "ct": {"views": 30, "noise": 5.0},
}
# Settings that shape the compiled program come first, so that cells which share one run together.
_AXES = (
    "preset",
    "estimator",
    "patch_size",
    "iterations",
    "directions",
    "sigma",
    "epsilon",
    "kept",
    "blur",
    "views",
    "noise",
    "seed",
)


def _parser() -> argparse.ArgumentParser:
    # argparse, because click has no options that take any number of values.
    parser = argparse.ArgumentParser(prog="python -m experiments sweep", description=sweep.__doc__)
    parser.add_argument("--task", required=True, choices=_DEGRADATIONS)
    parser.add_argument("--images", required=True, nargs="+", type=Path, help="clean images")
    parser.add_argument("--out", type=Path, default=Path("results/sweep"))
    parser.add_argument(
        "--scheduler", metavar="ADDRESS", help="a Dask scheduler; without it, this machine's devices"
    )
    parser.add_argument(RECOMPUTE_FLAG, action="store_true", help=RECOMPUTE_HELP)
    parser.add_argument("--preset", nargs="+", choices=plejax.PRESETS, default=["balanced"])
    parser.add_argument("--estimator", nargs="+", choices=solvers.ESTIMATORS, default=[DEFAULT_ESTIMATOR])
    parser.add_argument("--directions", nargs="+", type=int, help="the paper's K")
    parser.add_argument(
        "--sigma", nargs="+", type=float, help="the solver's sigma; without it, the added noise"
    )
    parser.add_argument("--patch-size", nargs="+", type=int)
    parser.add_argument("--epsilon", nargs="+", type=float, help="added to the diagonal of covariances")
    parser.add_argument("--iterations", nargs="+", type=int)
    parser.add_argument("--seed", nargs="+", type=int, default=[0], help="of masks and noise")
    parser.add_argument("--kept", nargs="+", type=float, help="inpaint, mri and blocks: the fraction kept")
    parser.add_argument("--views", nargs="+", type=int, help="ct: the number of projections")
    parser.add_argument("--blur", nargs="+", type=float, help="zoom and deblur: the Gaussian's width")
    parser.add_argument("--noise", nargs="+", type=float, help="the added noise, in gray levels out of 255")
    return parser


def sweep(arguments: Sequence[str]) -> None:
    """Restore each image under every combination of the settings, and plot the PSNR."""
    parser = _parser()
    options = vars(parser.parse_args(arguments))
    degradation = _DEGRADATIONS[options["task"]]
    axes = {}
    for name in _AXES:
        if name not in ("kept", "blur", "views") or name in degradation:
            axes[name] = list(dict.fromkeys(options[name] or [degradation.get(name)]))
        elif options[name]:
            parser.error(f"--{name} does not apply to --task {options['task']}")

    paths = list(dict.fromkeys(options["images"]))
    clash = len({path.name for path in paths}) < len(paths)
    images = {str(path) if clash else path.name: data.read(path) for path in paths}
    run = Run(options["out"], seed=axes["seed"][0], recompute_stale=options["recompute_stale"])
    table, cells = [], {}
    for values, name in itertools.product(itertools.product(*axes.values()), images):
        settings = {"task": options["task"], **dict(zip(axes, values, strict=True))}
        key = str(run.cell_path(settings, [images[name]]))
        table.append(({"image": name, **settings}, key))
        cells[key] = images[name], settings

    done = {key: cell.measures for key in cells if (cell := run.reuse(Path(key)))}
    pending = {key: cell for key, cell in cells.items() if key not in done}
    click.echo(f"{len(cells)} cells, {len(done)} already stored")
    if pending:
        if options["scheduler"]:
            results = run_on_cluster(pending, options["scheduler"])
        else:
            results = ((key, measures, SOURCE) for key, measures in measure(pending))
        for key, measures, source in results:
            done[key] = measures
            if "error" not in measures:  # A failed cell is tried again by the next run.
                run.store(Path(key), cells[key][1], Cell(measures), source)
            click.echo(f"{len(done)}/{len(cells)} {measures.get('error', '')}".rstrip())

    for settings, key in table:
        run.report(**settings | dict.fromkeys(("psnr", "ssim", "seconds")) | done[key])
    run.finish()
    _plot(run, {name: values for name, values in axes.items() if len(values) > 1})
    if failed := sum("error" in row for row in run.rows):
        raise click.ClickException(
            f"{failed} of {len(run.rows)} cells failed; see the error column of results.csv"
        )


def _plot(run: Run, swept: dict[str, list]) -> None:
    """A curve against each swept setting and a heat map for each pair, averaged over all the others."""
    names = list(dict.fromkeys(row["image"] for row in run.rows))

    def mean(fixed: Row) -> float:
        # A mean over the cells that happened to succeed would not be comparable, so a failure leaves a gap.
        return float(np.mean([row["psnr"] or np.nan for row in run.rows if fixed.items() <= row.items()]))

    for axis, values in (swept or {"seed": [run.seed]}).items():
        ordered = sorted(values)
        series = {
            name: (ordered, [mean({"image": name, axis: value}) for value in ordered]) for name in names
        }
        figures.curves(run.out / f"curve-{axis}.png", {f"PSNR against {axis}": series}, axis)
    for (down, rows), (across, columns) in itertools.combinations(swept.items(), 2):
        grid = np.array([[mean({down: row, across: column}) for column in columns] for row in rows])
        figures.heat_map(run.out / f"heat-{down}-{across}.png", grid, (down, rows), (across, columns))
