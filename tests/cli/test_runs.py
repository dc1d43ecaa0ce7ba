"""Runs that are stopped, killed and resumed."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import zarr

from plejax.io import atomic

# The command, with a denoiser that takes a while over each block.
SLOW_COMMAND = """
import time, plejax, plejax.cli
plejax.denoise = lambda image, **_: image.map_blocks(lambda block: time.sleep(0.1) or block, meta=image._meta)
plejax.cli.main()
"""


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP", "SIGKILL"])
def test_a_stopped_stream_leaves_nothing_that_the_next_run_does_not_clear(run, calls, name):
    zarr.create_array("in.zarr", data=np.ones((100, 4, 4)), chunks=(1, 4, 4))
    number, line = getattr(signal, name), "denoise in.zarr --sigma 1 -o out.zarr"
    # Under nohup, or in the background, a child would inherit ignored signals.
    script = "import signal; signal.signal(1, signal.SIG_DFL); signal.signal(2, signal.default_int_handler)"
    with subprocess.Popen([sys.executable, "-c", script + SLOW_COMMAND, *line.split()]) as process:
        while not any(Path().glob(".*.part/c")):
            assert process.poll() is None
            time.sleep(0.01)
        process.send_signal(number)
    assert process.returncode == (130 if name == "SIGINT" else -number)
    assert (os.listdir() == ["in.zarr"]) == (name != "SIGKILL")
    run(line)
    assert sorted(os.listdir()) == ["in.zarr", "out.zarr"]


def test_clearing_spares_a_running_writer_and_other_hidden_files(run, calls):
    np.save("in.npy", np.ones((2, 2)))
    for name in (".plejax-0123.part", ".plejax-notes.part"):
        Path(name).write_text("text")
    with atomic.new_file(Path("slow.txt"), False) as file:
        run("denoise in.npy --sigma 1 -o out.npy")
        file.write(b"done")
    assert sorted(os.listdir()) == [".plejax-notes.part", "in.npy", "out.npy", "slow.txt"]


def test_skip_existing_resumes_a_folder_and_replaces_nothing(run, calls):
    for folder in ("in", "out"):
        Path(folder).mkdir()
    for level, name in enumerate("abc"):
        np.save(f"in/{name}.npy", np.full((2, 2), level))
    for name in ("a.npy", "a.compare.png", "b.npy"):
        Path("out", name).write_text("precious")
    line = "denoise in --sigma 1 --compare -o out --skip-existing"
    assert "Skipped 1 file(s)" in run(line)
    assert [call.image[0, 0] for call in calls] == [1, 2]
    assert (len(os.listdir("out")), Path("out/b.npy").read_text()) == (6, "precious")
    assert run(line) == "Skipped 3 file(s) whose output exists\n"
    assert "contradict" in run(f"{line} --overwrite", 2)
