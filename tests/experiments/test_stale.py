"""A stored cell knows which source made it, and is not reused in silence by other code."""

import json
import shutil
import types
from pathlib import Path

import distributed
import pytest

from experiments.__main__ import EXPERIMENTS
from experiments.harness.run import SOURCE
from experiments.harness.store import Cell, load_cell, source_digest

RELEASED = Path(__file__).parent.parent / "released"
SWEEP = "sweep --task denoise --preset fast --images ramp.png"


def stale_cells():
    return json.loads(Path("out/run.json").read_text())["stale_cells"]


def test_the_digest_follows_the_code_and_nothing_else(tmp_path):
    def digest(folder, files):
        for name, content in files.items():
            (tmp_path / folder / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / folder / name).write_bytes(content)
        package = types.ModuleType("package")
        package.__path__ = [str(tmp_path / folder)]
        return source_digest(package)

    first = digest("first", {"inner/a.py": b"x = 1\n"})
    assert digest("copy", {"inner/a.py": b"x = 1\r\n", "inner/a.pyc": b"0", ".#a.py": b""}) == first
    assert digest("edited", {"inner/a.py": b"x = 2\n"}) != first
    assert digest("renamed", {"inner/b.py": b"x = 1\n"}) != first


@pytest.mark.parametrize("package", SOURCE)
def test_cells_of_other_source_are_counted_once_and_recomputed_on_request(package, experiment, monkeypatch):
    computed, wanted = [], [0, 1, 0]

    def toy(run):
        for number in wanted:
            run.cell({"number": number}, [], lambda number=number: computed.append(number) or Cell({}))
        run.report(done=True)

    for name in EXPERIMENTS:
        monkeypatch.setitem(EXPERIMENTS, name, toy if name == "bases" else lambda run: None)
    monkeypatch.setattr("jax.clear_caches", lambda: None)
    assert "stale" not in experiment("all")[0] + experiment("all")[0]

    monkeypatch.setitem(SOURCE, package, "edited")
    wanted.append(2)
    output, _ = experiment("all")
    assert output.count("Warning") == 1
    assert "2 from other source code and 0 from unknown" in output
    record = json.loads(Path("out/bases/run.json").read_text())
    assert (record["source"], record["stale_cells"]) == (SOURCE, {"other_source": 2, "unknown_source": 0})
    assert computed == [0, 1, 2]

    assert "stale" not in experiment("all --recompute-stale")[0] + experiment("all")[0]
    assert computed == [0, 1, 2, 0, 1]


def test_a_sweep_reuses_a_cell_of_unknown_source_aloud_until_asked_to_recompute(experiment):
    shutil.copytree(RELEASED / "sweep-1", "out/cells")
    shutil.copy(RELEASED / "ramp.png", ".")
    output, _ = experiment(SWEEP)
    assert "1 cells, 1 already stored" in output
    assert "0 from other source code and 1 from unknown source code. Add --recompute-stale" in output
    assert stale_cells() == {"other_source": 0, "unknown_source": 1}

    assert "1 cells, 0 already stored" in experiment(f"{SWEEP} --recompute-stale")[0]
    assert stale_cells() == {"other_source": 0, "unknown_source": 0}
    assert [load_cell(path).source for path in Path("out/cells").iterdir()] == [SOURCE]


@pytest.mark.slow
def test_a_cell_from_a_cluster_records_the_workers_plejax(experiment, monkeypatch):
    shutil.copy(RELEASED / "ramp.png", ".")
    on_worker = dict(SOURCE)
    monkeypatch.setitem(SOURCE, "plejax", "the client's")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster:
        experiment(f"{SWEEP} --scheduler {cluster.scheduler_address}")
    assert [load_cell(path).source for path in Path("out/cells").iterdir()] == [on_worker]
