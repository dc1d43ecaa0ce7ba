import os
import re
import signal
import threading
import time
from pathlib import Path

import distributed
import imageio.v3 as iio
import numpy as np
import pytest

from experiments.harness import protocol

SWEEP = "sweep --task inpaint --preset fast --images a.png =b.png"


@pytest.fixture(autouse=True)
def images(experiment, gray):
    iio.imwrite("a.png", gray.astype(np.uint8))
    iio.imwrite("=b.png", gray.T.astype(np.uint16) * 257)


def untimed(rows):
    return [{key: value for key, value in row.items() if key != "seconds"} for row in rows]


def test_a_sweep_tabulates_plots_and_shares_compilations(experiment, gray, compilations):
    experiment(SWEEP)
    compilations.clear()
    _, rows = experiment(f"{SWEEP} --epsilon 0 5 --kept 0.5 0.7 --seed 3")
    assert not compilations
    assert len(rows) == 8
    assert {row["image"] for row in rows} == {"a.png", "'=b.png"}
    case = protocol.randomly_masked(gray, 0.5, 3)
    assert rows[0]["psnr"] == f"{case.score(gray, case.restore('fast')):.4f}"
    assert len({row["psnr"] for row in rows}) == 8
    assert {"heat-epsilon-kept.png", "curve-kept.png"} <= {path.name for path in Path("out").iterdir()}


def test_a_sweep_resumes_but_never_serves_a_changed_image(experiment, gray):
    _, rows = experiment(f"{SWEEP} --seed 0 1")
    cells = sorted(Path("out/cells").iterdir())
    cells[0].unlink()
    cells[1].write_bytes(cells[1].read_bytes()[:100])
    output, resumed = experiment(f"{SWEEP} --seed 0 1")
    assert "4 cells, 2 already stored" in output
    assert untimed(resumed) == untimed(rows)
    iio.imwrite("a.png", gray[::-1].astype(np.uint8))
    _, changed = experiment(f"{SWEEP} --seed 0 1")
    assert [new["psnr"] == old["psnr"] for new, old in zip(changed, rows, strict=True)] == [False, True] * 2


def test_a_failed_cell_is_reported_and_the_rest_go_on(experiment):
    output, rows = experiment(f"{SWEEP} --kept 0 0.5", code=1)
    assert "2 of 4 cells failed" in output
    assert ["nothing is known" in row["error"] for row in rows] == [True, True, False, False]
    assert all(re.fullmatch(r"\d\d\.\d{4}", row["psnr"]) for row in rows[2:])


@pytest.mark.parametrize(
    "line",
    [
        "--task zoom --preset paper --directions 1 --patch-size 4 --iterations 1"
        " --estimator block-omp block-weighted-l2",
        "--task denoise --preset fast --sigma 5 25",
    ],
)
def test_other_axes_change_the_result(experiment, line):
    worse, better = experiment(f"sweep --images a.png {line}")[1]
    assert float(worse["psnr"]) < float(better["psnr"])


@pytest.mark.slow
def test_a_cluster_gives_the_same_table_although_a_worker_is_killed(experiment):
    line = f"{SWEEP} --seed " + " ".join(map(str, range(12)))
    _, expected = experiment(line)
    for cell in Path("out/cells").iterdir():
        cell.unlink()
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "threads_per_worker": 1,
        "silence_logs": 50,
    }
    with distributed.LocalCluster(n_workers=2, **options) as cluster:
        killed = []

        def kill_a_busy_worker():
            deadline = time.monotonic() + 120
            while not killed and time.monotonic() < deadline:
                for nanny in list(cluster.workers.values()):
                    state = cluster.scheduler.workers.get(nanny.worker_address)
                    if not killed and state and state.processing and any(Path("out/cells").iterdir()):
                        killed.append(nanny.pid)
                        os.kill(nanny.pid, signal.SIGKILL)
                time.sleep(0.005)

        threading.Thread(target=kill_a_busy_worker, daemon=True).start()
        _, rows = experiment(f"{line} --scheduler {cluster.scheduler_address}")
    assert killed
    assert untimed(rows) == untimed(expected)


@pytest.mark.slow
def test_a_sweep_takes_a_scanners_problem(experiment):
    _, rows = experiment("sweep --task ct --preset fast --images a.png --views 20 --sigma 30 3000")
    assert float(rows[0]["psnr"]) > float(rows[1]["psnr"]) + 2
