"""`python -m experiments tune`."""

import ast
from pathlib import Path

import click
import numpy as np

import plejax
from experiments.harness.run import Run, recompute_option, timed
from experiments.harness.store import Cell
from experiments.tuning import problems
from experiments.tuning.constants import (
    LEVELS,
    Constants,
    changed,
    constants,
    field,
    off,
    with_levels_as_lines,
)
from experiments.tuning.fitting import Scorer, fit
from experiments.tuning.problems import Example
from experiments.tuning.writing import MIN_GAIN, worth_writing, write_recipe
from plejax.functional import presets
from plejax.functional.presets import table
from plejax.functional.recipes import Layout, Recipe

# One picture in so many is kept out of the fit.
_HELD_OUT = 4
# The crops of those pictures that score a recipe.
_CROPS = 24


def _read(recipe: Recipe, assignments: str, of_mask: bool) -> Constants:
    changes = {}
    for name, _, text in (part.partition("=") for part in assignments.split()):
        constant, at, _ = name.partition("@")
        if constant not in constants(recipe) or (at and field(constant) not in LEVELS[:2]):
            raise click.BadParameter(
                f"{name} is none of this recipe's constants: {', '.join(constants(recipe))}"
            )
        try:
            # A continuous constant stays a float, or the fit would take it for a count and leave it alone.
            is_continuous = isinstance(constants(recipe)[constant], float) and text != "None"
            changes[name] = float(text) if is_continuous else ast.literal_eval(text)
        except (ValueError, SyntaxError) as error:
            raise click.BadParameter(f"write {name}=VALUE, with a Python literal such as 0.5 or 4") from error
    try:
        return with_levels_as_lines(recipe, changes, of_mask)
    except ValueError as error:
        raise click.BadParameter("after an @, write a sigma, or a mask's density above 0") from error


def _layout(name: str, colour: bool, volume: bool) -> Layout:
    if not volume:
        return "colour" if colour or problems.PROBLEMS[name].only_colour else "gray"
    if colour or problems.PROBLEMS[name].degrade_volume is None:
        posed = ", ".join(name for name, problem in problems.PROBLEMS.items() if problem.degrade_volume)
        raise click.UsageError(f"--volume goes without --colour, and with one of {posed}")
    return "volume"


@click.command()
@click.argument("name", metavar="PROBLEM", type=click.Choice(problems.PROBLEMS))
@click.option("--preset", type=click.Choice(plejax.PRESETS[:3]), default="balanced", show_default=True)
@click.option("--colour", is_flag=True, help="The recipe for colour pictures.")
@click.option("--volume", is_flag=True, help="The recipe for volumes, on cubes a quarter as wide as --side.")
@click.option(
    "--data",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="Holds tune/gray, tune/color and tune/noise.",
)
@click.option("--out", type=click.Path(file_okay=False, path_type=Path), help="Default: results/tune.")
@click.option("--steps", type=click.IntRange(min=0), default=100, show_default=True)
@click.option(
    "--rate", type=click.FloatRange(0, min_open=True), default=0.04, show_default=True, help="Adam's first."
)
@click.option("--side", type=click.IntRange(48, 180), default=128, show_default=True, help="Of the crops.")
@click.option("--set", "start", default="", metavar="'NAME=VALUE ...'", help="Start from these constants.")
@click.option(
    "--try",
    "trials",
    multiple=True,
    metavar="'NAME=VALUE ...'",
    help="Score and time the fit with these; repeatable.",
)
@click.option("--ablate", is_flag=True, help="Score the fit with each constant switched off.")
@click.option(
    "--write",
    is_flag=True,
    help=f"Put --set, and what the fit gains {MIN_GAIN} dB by, in the presets' table.",
)
@recompute_option
def tune(
    name: str,
    preset: str,
    colour: bool,
    volume: bool,
    data: Path | None,
    out: Path | None,
    steps: int,
    rate: float,
    side: int,
    start: str,
    trials: tuple[str, ...],
    ablate: bool,
    write: bool,
    recompute_stale: bool,
) -> None:
    """Fit a recipe's constants on the tuning pictures, and score them on some that are held out.

    PROBLEM is noise, mask, zoom, mosaic, noisy-mosaic, resized, blur, photons, fine-colours, camera,
    spectra, jpeg, linear or frames. A second run resumes.
    """
    problem, layout = problems.PROBLEMS[name].under(preset), _layout(name, colour, volume)
    run = Run(out or Path("results/tune"), recompute_stale=recompute_stale)
    shipped, of_mask = (
        getattr(presets.recipes(plejax.Preset(preset), layout), problem.recipe),
        name in ("mask", "linear"),
    )
    recipe, side = changed(shipped, _read(shipped, start, of_mask)), side // 4 * 4
    others = {trial: _read(shipped, trial, of_mask) for trial in trials}
    scenes = problems.scenes(name, layout, data)
    pictures = [scene.seen for scene in scenes]
    held, used = scenes[1::_HELD_OUT], [scene for i, scene in enumerate(scenes) if i % _HELD_OUT != 1]
    checks = [
        problems.example(problem, layout, held[n * len(held) // _CROPS], side, n) for n in range(_CROPS)
    ]
    # Fits that earlier releases stored are named without this setting, and still resume.
    label = {"problem": name, "side": side, "recipe": repr(recipe).replace(" from_denoised=False,", "")}

    def example(number: int) -> Example:
        scene = used[np.random.default_rng([number, 1]).integers(len(used))]
        return problems.example(problem, layout, scene, side, number)

    def score(scorer: Scorer, values: Constants, trial: str = "") -> dict[str, float]:
        def measure() -> Cell:
            scorer.score(values, checks[:2])  # Compile before timing.
            return Cell(
                dict(zip(("psnr", "seconds"), timed(lambda: scorer.score(values, checks)), strict=True))
            )

        return run.cell({**label, "values": values, "trial": trial}, pictures, measure).measures

    scorer = Scorer(recipe, problem.colours)
    fitted = scorer.start
    run.report(step=0, **score(scorer, fitted))
    for step, fitted in fit(run, label, pictures, scorer, example, steps, rate):
        run.report(step=step, **score(scorer, fitted) if step == steps else {})
    best = score(scorer, fitted)["psnr"]
    for constant, value in fitted.items():
        optional = ablate and field(constant) not in (*LEVELS, "coupling")
        if np.isclose(value, scorer.start[constant], 1e-6, 0) and not optional:
            continue
        gain = best - score(scorer, fitted | {constant: off(constant)})["psnr"] if optional else None
        run.report(constant=constant, start=scorer.start[constant], fitted=value, gain=gain)
    for trial, changes in others.items():
        other = Scorer(changed(recipe, {**fitted, **changes}), problem.colours)
        measures = score(other, other.start, trial)
        run.report(trial=trial, **measures, gain=measures["psnr"] - best)
    if write:
        kept = worth_writing(scorer.start, fitted, lambda values: score(scorer, values)["psnr"])
        replaced, measures = Scorer(shipped, problem.colours), score(scorer, kept)
        gain = measures["psnr"] - score(replaced, replaced.start, repr(shipped))["psnr"]
        write_recipe(table.PATH, preset, layout, problem.recipe, changed(recipe, kept))
        run.report(written=table.PATH.name, **measures, gain=gain)
        if gain < 0:
            click.echo(f"Warning: the new recipe scores {-gain:.2f} dB under the one it replaced.", err=True)
    run.finish()
