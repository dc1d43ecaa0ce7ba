"""`python -m experiments tune`."""

import ast
from pathlib import Path

import click
import numpy as np

import plejax
from experiments.harness.run import Run, recompute_option, timed
from experiments.harness.store import Cell
from experiments.tuning import problems
from experiments.tuning.constants import Constants, changed, constants, field, off
from experiments.tuning.fitting import Example, Scorer, fit
from plejax.functional import presets
from plejax.functional.recipes import Recipe

# Every so-manieth picture is kept out of the fit, and gives this many crops to score.
_HELD_OUT, _CROPS = 4, 24


def _read(recipe: Recipe, assignments: str) -> Constants:
    changes = {}
    for name, _, text in (part.partition("=") for part in assignments.split()):
        if name not in constants(recipe):
            raise click.BadParameter(
                f"{name} is none of this recipe's constants: {', '.join(constants(recipe))}"
            )
        try:
            changes[name] = ast.literal_eval(text)
        except (ValueError, SyntaxError) as error:
            raise click.BadParameter(f"write {name}=VALUE, with a Python literal such as 0.5 or 4") from error
    return changes


@click.command()
@click.argument("name", metavar="PROBLEM", type=click.Choice(problems.PROBLEMS))
@click.option("--preset", type=click.Choice(plejax.PRESETS[:3]), default="balanced", show_default=True)
@click.option("--colour", is_flag=True, help="The recipe for colour pictures.")
@click.option(
    "--data",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="Holds tune/gray and tune/color.",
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
@recompute_option
def tune(
    name: str,
    preset: str,
    colour: bool,
    data: Path | None,
    out: Path | None,
    steps: int,
    rate: float,
    side: int,
    start: str,
    trials: tuple[str, ...],
    ablate: bool,
    recompute_stale: bool,
) -> None:
    """Fit a recipe's constants on the tuning pictures, and score them on some that are held out.

    PROBLEM is noise, mask, zoom, mosaic, resized or blur. A second run resumes.
    """
    problem, run, colour = (
        problems.PROBLEMS[name],
        Run(out or Path("results/tune"), recompute_stale=recompute_stale),
        colour or name == "mosaic",
    )
    shipped = getattr(presets.recipes(plejax.Preset(preset), colour), problem.recipe)
    recipe, side = changed(shipped, _read(shipped, start)), side // 4 * 4
    others = {trial: _read(shipped, trial) for trial in trials}
    pictures = problems.pictures(data, colour)
    held, used = pictures[1::_HELD_OUT], [p for i, p in enumerate(pictures) if i % _HELD_OUT != 1]
    checks = [problems.example(problem, held[n * len(held) // _CROPS], side, n) for n in range(_CROPS)]
    label = {"problem": name, "side": side, "recipe": repr(recipe)}

    def example(number: int) -> Example:
        return problems.example(
            problem, used[np.random.default_rng([number, 1]).integers(len(used))], side, number
        )

    def score(scorer: Scorer, values: Constants, trial: str = "") -> dict[str, float]:
        def measure() -> Cell:
            scorer.score(values, checks[:2])  # Compile before timing.
            return Cell(
                dict(zip(("psnr", "seconds"), timed(lambda: scorer.score(values, checks)), strict=True))
            )

        return run.cell({**label, "values": values, "trial": trial}, pictures, measure).measures

    scorer = Scorer(recipe)
    fitted = scorer.start
    run.report(step=0, **score(scorer, fitted))
    for step, fitted in fit(run, label, pictures, scorer, example, steps, rate):
        run.report(step=step, **score(scorer, fitted) if step == steps else {})
    best = score(scorer, fitted)["psnr"]
    for constant, value in fitted.items():
        optional = ablate and "@" not in constant and field(constant) != "coupling"
        if np.isclose(value, scorer.start[constant], 1e-6, 0) and not optional:
            continue
        gain = best - score(scorer, fitted | {constant: off(constant)})["psnr"] if optional else None
        run.report(constant=constant, start=scorer.start[constant], fitted=value, gain=gain)
    for trial, changes in others.items():
        other = Scorer(changed(recipe, {**fitted, **changes}))
        measures = score(other, other.start, trial)
        run.report(trial=trial, **measures, gain=measures["psnr"] - best)
    run.finish()
