import functools
import hashlib
import http.server
import json
import os
import threading
from pathlib import Path

import click
import imageio.v3 as iio
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from experiments.__main__ import EXPERIMENTS
from experiments.harness import data, peers, protocol
from experiments.harness.store import load_cell


@pytest.mark.slow
def test_endurance_counts_what_a_folder_compiles_and_holds(experiment):
    found = {row["quantity"]: float(row["value"]) for row in experiment("endurance --quick")[1]}
    assert (found["restored"], found["programs compiled"]) == (3, 2)
    assert found["MB, first half"] > 100


@pytest.mark.parametrize("name", [name for name in EXPERIMENTS if name != "endurance"])
@pytest.mark.slow
def test_each_experiment_runs_small_and_resumes_to_the_same_table(name, experiment):
    _, rows = experiment(f"{name} --quick")
    scores = [
        float(row[key]) for row in rows for key in ("psnr", "isnr", "initial_eigenvalue") if row.get(key)
    ]
    assert scores
    assert np.isfinite(scores).all()
    assert list(Path("out").glob("*.png"))
    assert {"seed", "versions", "devices", "commit"} <= set(json.loads(Path("out/run.json").read_text()))
    if name == "zooming":
        stamps = {path: path.stat().st_mtime_ns for path in Path("out/cells").iterdir()}
        assert experiment(f"{name} --quick")[1] == rows
        assert stamps == {path: path.stat().st_mtime_ns for path in Path("out/cells").iterdir()}


def test_all_lets_go_of_compiled_code_between_experiments(experiment, monkeypatch):
    events = []
    monkeypatch.setattr(jax, "clear_caches", lambda: events.append("cleared"))
    for name in EXPERIMENTS:
        monkeypatch.setitem(EXPERIMENTS, name, lambda run: events.append(run.out.name))
    experiment("all")
    assert events == [event for name in EXPERIMENTS for event in (name, "cleared")]


def test_a_cell_of_format_version_1_opens(tmp_path):
    record = {"version": 1, "settings": {"sigma": 1}, "measures": {"psnr": 30.5}, "provenance": {}}
    np.savez(tmp_path / "cell.npz", record=json.dumps(record), crop=np.eye(2))
    cell = load_cell(tmp_path / "cell.npz")
    assert cell.measures == {"psnr": 30.5}
    assert_array_equal(cell.arrays["crop"], np.eye(2))


def test_linear_baselines_reproduce_a_ramp():
    ramp = np.add.outer(np.arange(24.0), 2 * np.arange(24.0))
    inside = np.s_[8:-8, 8:-8]
    for method in (peers.bicubic, peers.spline):
        assert_allclose(method(protocol.subsampled(ramp))[inside], ramp[inside], atol=0.02)
    colour = np.dstack([ramp, ramp + 10, 90 - ramp])
    rows, columns = np.indices(ramp.shape)
    mosaic = protocol.Case(
        "demosaic", colour[rows, columns, rows % 2 + columns % 2], keywords={"pattern": "RGGB"}
    )
    assert_allclose(peers.malvar(mosaic)[inside], colour[inside])


@pytest.fixture
def server(tmp_path, monkeypatch, colour):
    """A loopback host with one colour picture, registered as a gray test image."""
    iio.imwrite(tmp_path / "picture.png", colour.astype(np.uint8))
    pixels = np.rint(protocol.to_gray(colour)).astype(np.uint8)
    source = {"github": "picture.png", "pixels_sha256": hashlib.sha256(pixels.tobytes()).hexdigest()}
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as host:
        threading.Thread(target=host.serve_forever, daemon=True).start()
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(data, "HOST", f"http://127.0.0.1:{host.server_port}")
        monkeypatch.setattr(data, "SOURCES", {"gray/test": source})
        monkeypatch.setattr(data.platformdirs, "user_cache_path", lambda _: tmp_path / "cache")
        yield pixels
        host.shutdown()


def test_an_image_is_downloaded_once(server, tmp_path):
    assert_array_equal(data.load("gray/test", None), server)
    (tmp_path / "picture.png").unlink()
    assert_array_equal(data.load("gray/test", None), server)


def test_a_download_leaves_the_cache_private(server, tmp_path):
    usual = os.umask(0o002)
    try:
        data.load("gray/test", None)
    finally:
        os.umask(usual)
    assert (tmp_path / "cache").stat().st_mode & 0o077 == 0


@pytest.mark.parametrize(("key", "cause"), [("pixels_sha256", "checksum"), ("github", "404")])
def test_a_failed_download_says_what_to_put_where(server, tmp_path, key, cause):
    data.SOURCES["gray/test"][key] = "wrong"
    with pytest.raises(click.ClickException, match=rf"{cause}.*gray PNG at .*paper.gray.test\.png"):
        data.load("gray/test", None)
    assert not (tmp_path / "cache").exists()
