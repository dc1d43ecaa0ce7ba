"""Fitting the presets' constants."""

from pathlib import Path

import pytest

import plejax
from experiments.tuning.constants import changed, constants
from plejax.functional import presets

SPOILT = "tune noise --preset fast --side 48 --rate 0.1 --set groups1.first_noise@1e+06=5e6"


@pytest.mark.parametrize("preset", plejax.PRESETS[:3])
@pytest.mark.parametrize("colour", [False, True])
def test_every_recipe_is_rebuilt_from_its_constants(preset, colour):
    for recipe in presets.recipes(plejax.Preset(preset), colour):
        assert changed(recipe, constants(recipe)) == recipe


@pytest.mark.slow
def test_it_mends_a_spoilt_constant_and_resumes(experiment):
    _, rows = experiment(f"{SPOILT} --steps 14")
    before, after = (float(row["psnr"]) for row in rows if row["psnr"])
    (spoilt,) = (row for row in rows if row["constant"] == "groups1.first_noise@1e+06")
    assert after > before + 0.3
    assert float(spoilt["fitted"]) < 3e6
    stamps = {path: path.stat().st_mtime_ns for path in Path("out/cells").iterdir()}
    assert experiment(f"{SPOILT} --steps 14")[1] == rows
    assert stamps == {path: path.stat().st_mtime_ns for path in Path("out/cells").iterdir()}


def test_an_unknown_constant_is_refused_with_the_known_ones(experiment):
    output, _ = experiment("tune noise --set solver.speed=1", code=2)
    assert "solver.momentum" in output
