"""What earlier releases offered and stored still works. Their own code made the files beside this one."""

import inspect
import json
import pkgutil
import shutil
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_array_equal

import plejax
from experiments.__main__ import main as experiments
from plejax.cli import main as command

HERE = Path(__file__).parent
SURFACE = json.loads((HERE / "surface.json").read_text())


@pytest.mark.parametrize("name", SURFACE["python"])
def test_old_calls_still_bind(name):
    found, old = pkgutil.resolve_name(name), SURFACE["python"][name]
    if old is None:
        return
    signature = inspect.signature(found)
    assert list(signature.parameters)[: len(old["positional"])] == old["positional"]
    signature.bind(*old["positional"], **dict.fromkeys(old["keywords"]))
    signature.bind(**dict.fromkeys(old["required"]))


@pytest.mark.parametrize("line", SURFACE["commands"])
def test_old_flags_are_still_offered(line):
    program, name = line.split()
    result = CliRunner().invoke({"plejax": command, "experiments": experiments}[program], [name, "--help"])
    assert [
        flag for flag in SURFACE["commands"][line] if f"{flag} " not in result.output.replace("\n", " ")
    ] == []


def test_a_mixture_of_version_1_opens_whole_and_is_used():
    mixture = plejax.load_mixture(HERE / "mixture-1.npz")
    with np.load(HERE / "mixture-1.npz") as stored:
        for name, field in mixture._asdict().items():
            assert_array_equal(field, stored[name])
    ramp = np.add.outer(np.arange(20.0), np.arange(20.0))
    assert np.abs(plejax.inpaint(ramp, np.eye(20), mixture=mixture, preset="fast") - ramp).max() < 1


def test_a_sweep_resumes_from_cells_of_version_1(tmp_path):
    shutil.copytree(HERE / "sweep-1", tmp_path / "cells")
    line = [
        "sweep",
        "--task",
        "denoise",
        "--preset",
        "fast",
        "--images",
        HERE / "ramp.png",
        "--out",
        tmp_path,
    ]
    assert "1 cells, 1 already stored" in CliRunner().invoke(experiments, list(map(str, line))).output
    with np.load(next((HERE / "sweep-1").iterdir())) as cell:
        assert (
            f"{json.loads(str(cell['record']))['measures']['psnr']:.4f}"
            in (tmp_path / "results.csv").read_text()
        )
