"""Fitting the presets' constants."""

import ast
import itertools
import math
import re
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import plejax
from experiments.tuning import pictures, problems
from experiments.tuning.constants import changed, constants, with_levels_as_lines
from experiments.tuning.dirt import calibrate_dirt
from experiments.tuning.writing import worth_writing, write_recipe
from plejax.functional import presets
from plejax.functional.presets import table
from plejax.measure.defects.dirt import WEIGHTS

LAYOUTS = "gray", "colour", "volume"
SPOILT = "tune noise --preset fast --side 48 --rate 0.1 --set groups1.first_noise@1e+06=5e6"


@pytest.mark.parametrize("preset", plejax.PRESETS[:3])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_recipe_is_rebuilt_from_its_constants(preset, layout):
    for recipe in presets.recipes(plejax.Preset(preset), layout):
        assert changed(recipe, constants(recipe)) == recipe


def test_every_recipe_has_a_problem():
    for preset, layout in itertools.product(plejax.PRESETS[:3], LAYOUTS):
        posed = {
            problem.recipe
            for problem in problems.PROBLEMS.values()
            if {"gray": not problem.only_colour, "colour": True, "volume": problem.degrade_volume}[layout]
        }
        assert set(table.shipped()[preset][layout]) <= posed


def test_every_stage_of_the_table_is_used():
    written = table.PATH.read_text()
    used = {name for names in re.findall(r'"([\w +]+)"', written) for name in names.split(" + ")}
    assert set(table.shipped()["stages"]) <= used


@pytest.mark.parametrize(("preset", "layout"), [("best", "gray"), ("fast", "colour"), ("balanced", "volume")])
def test_a_written_recipe_is_read_back_and_changes_no_other(preset, layout, tmp_path):
    path = Path(shutil.copy(table.PATH, tmp_path))
    changes = {"patch_size": 5, "stripes": (0.25,), "solver.first_slope": 0.125, "solver.window": math.inf}
    recipe = changed(table.recipe(table.shipped(), preset, layout, "blur"), changes)
    write_recipe(path, preset, layout, "blur", recipe)

    written = tomllib.loads(path.read_text())
    assert table.recipe(written, preset, layout, "blur") == recipe
    written[preset][layout]["blur"] = table.shipped()[preset][layout]["blur"]
    assert written == table.shipped()
    assert path.read_text().count("#") == table.PATH.read_text().count("#")


def test_only_changes_that_earn_something_are_written():
    start, fitted = dict.fromkeys("abcd", 0.0), {"a": 0.50004, "b": 0.015, "c": 0.008, "d": 0.009}
    assert worth_writing(start, fitted, lambda values: sum(values.values())) == start | {"a": 0.5, "b": 0.015}


@pytest.mark.parametrize("levels", [{0.5: 12.0}, {0.2: 30.0, 0.8: 10.0}])
def test_a_level_can_be_set_at_a_density(levels):
    recipe = presets.recipes(plejax.Preset(), "gray").mask
    changes = {f"solver.first_noise@{density}": level for density, level in levels.items()}
    stage = changed(recipe, with_levels_as_lines(recipe, changes, of_mask=True)).solver
    for density, level in levels.items():
        assert stage.at(-math.log(density), 0.0).first_noise == pytest.approx(level, rel=1e-5)


def test_pictures_that_are_not_the_manifests_are_used_with_a_warning(tmp_path, capsys):
    (tmp_path / "tune/color").mkdir(parents=True)
    plejax.io.write(tmp_path / "tune/color/1.png", np.full((8, 8, 3), 7, np.uint8))
    assert (pictures.pictures(tmp_path, colour=True)[-1] == 7).all()
    assert "6 file(s), such as tune/color/1.png" in capsys.readouterr().err


@pytest.mark.slow
def test_it_writes_what_was_set(experiment, monkeypatch, tmp_path):
    monkeypatch.setattr(table, "PATH", Path(shutil.copy(table.PATH, tmp_path)))
    output, _ = experiment("tune jpeg --preset fast --side 48 --steps 0 --set groups2.blend=1 --write")
    assert "dB under the one it replaced" in output
    recipe = table.recipe(tomllib.loads(table.PATH.read_text()), "fast", "gray", "compressed")
    assert recipe == changed(
        presets.recipes(plejax.Preset("fast"), "gray").compressed, {"groups2.blend": 1.0}
    )
    assert isinstance(recipe.refinements[1].settings.blend, float)


@pytest.mark.slow
def test_it_mends_a_spoilt_constant_and_resumes(experiment):
    _, rows = experiment(f"{SPOILT} --steps 14")
    before, after = (float(row["psnr"]) for row in rows if row["psnr"])
    (spoilt,) = (row for row in rows if row["constant"] == "groups1.first_slope")
    assert after > before + 0.3
    assert float(spoilt["fitted"]) < 3
    stamps = {path: path.stat().st_mtime_ns for path in Path("out/cells").iterdir()}
    assert experiment(f"{SPOILT} --steps 14")[1] == rows
    assert stamps == {path: path.stat().st_mtime_ns for path in Path("out/cells").iterdir()}


def test_an_unknown_constant_is_refused_with_the_known_ones(experiment):
    output, _ = experiment("tune noise --set solver.speed=1", code=2)
    assert "solver.momentum" in output


def test_the_odds_of_dirt_are_fitted_for_the_shipped_features():
    output = CliRunner().invoke(calibrate_dirt, ["--count", "3"], catch_exceptions=False).stdout
    weights = ast.literal_eval("{" + output + "}")
    assert weights.keys() == WEIGHTS.keys()
    assert weights["parallel to the scene"] < 0 < weights["calm of the ground"]
