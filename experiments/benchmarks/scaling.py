"""How time and memory grow with colour and size, and what starting up costs."""

import functools
import logging
import multiprocessing
import os
import statistics
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import psutil
from scipy import ndimage
from skimage import data

import plejax
from experiments.harness import masks
from experiments.harness.protocol import eight_bit
from experiments.harness.run import Run, timed
from experiments.harness.store import Cell, Row


def photograph(height: int, width: int, colour: bool) -> np.ndarray:
    """scikit-image's astronaut, mirrored or cropped to any size."""
    image = data.astronaut()[:height, :width]
    image = np.pad(image, ((0, height - len(image)), (0, width - image.shape[1]), (0, 0)), mode="symmetric")
    return image if colour else image[..., 1].copy()


def _half(shape: tuple[int, ...]) -> np.ndarray:
    return np.random.default_rng(0).integers(2, size=shape[:2], dtype=np.uint8).view(bool)


def warm_seconds(*calls: Callable[[], Any], laps: int = 3) -> list[float]:
    """Median times after a first call, with the calls taking turns."""
    rounds = [[timed(call)[1] for call in calls] for _ in range(1 + laps)]
    return [statistics.median(times) for times in zip(*rounds[1:], strict=True)]


def _inpainting(side: int, colour: bool = False) -> Callable[[], Any]:
    image = photograph(side, side, colour)
    return functools.partial(plejax.inpaint, image, _half(image.shape))


def growth(side: int) -> Row:
    """Warm time of inpainting at 50 %: gray, colour, and nine times the pixels."""
    gray, colour, large = warm_seconds(
        _inpainting(side), _inpainting(side, True), _inpainting(3 * side), laps=2
    )
    return {"gray seconds": gray, "colour / gray": colour / gray, "9x pixels / gray": large / gray}


def product_rate(side: int) -> Row:
    """The float32 matrix-product rate of this machine, and the share of it that inpainting reaches."""
    matrix = jnp.ones((4 * side, 4 * side))
    product = jax.jit(functools.partial(jnp.matmul, precision="highest"))
    peak, seconds = warm_seconds(lambda: product(matrix, matrix), _inpainting(side), laps=5)
    rate = 2 * len(matrix) ** 3 / peak
    # Per 8x8 patch and round: selection among 31 Gaussians by 2079 products, two projections, the
    # M-step's outer product and two filterings. Tiles overlap by 11 %; there are 8 rounds at stride 3.
    flops = 2 * (2079 * 31 + 5 * 64 * 64) * 1.11 * side**2 / 9 * 8
    return {"GFLOP/s of a large product": rate / 1e9, "share reached by inpainting": flops / seconds / rate}


def watched(call: Callable[[], Any]) -> tuple[float, float]:
    """A call's seconds, and the most memory, in MB, that the process held during it."""
    process, peak, done = psutil.Process(), [0], threading.Event()

    def watch() -> None:
        while not done.wait(0.01):
            peak[0] = max(peak[0], process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    seconds = timed(call)[1]
    done.set()
    return seconds, peak[0] / 1e6


def memory(height: int, width: int, colour: bool, scratch: bool = False) -> Row:
    """Inpainting 50 % of the pixels, or one scratch from corner to corner; compilation included."""
    image = photograph(height, width, colour)
    missing = masks.diagonal(image.shape[:2]) if scratch else _half(image.shape)
    seconds, peak = watched(lambda: plejax.inpaint(image, missing))
    arrays = (2 * image.nbytes + missing.nbytes) / 1e6
    return {"seconds": seconds, "process MB": peak, "MB beyond input and output": peak - arrays}


def lazy_memory(chunk: int, chunks: int) -> Row:
    """Fast inpainting from Zarr to Zarr, of a float64 image that is `chunks` by `chunks` chunks."""
    import dask.array as da

    tile = np.where(_half((chunk, chunk)), np.nan, photograph(chunk, chunk, False))
    with tempfile.TemporaryDirectory() as folder:
        da.tile(da.from_array(tile, chunks=chunk), (chunks, chunks)).to_zarr(f"{folder}/in.zarr")
        restored = plejax.inpaint(da.from_zarr(f"{folder}/in.zarr"), preset="fast")
        seconds, peak = watched(lambda: restored.to_zarr(f"{folder}/out.zarr"))
    return {"image MB": restored.nbytes / 1e6, "seconds": seconds, "process MB": peak}


def launcher(folder: str, line: str) -> Callable[[], int]:
    """A function that runs the command in this folder, with a compilation cache there that starts empty."""
    command = [sys.executable, "-m", "plejax", *line.split(), "-o", "out.png", "--overwrite"]
    environment = {key: value for key, value in os.environ.items() if "CACHE" not in key}
    environment["PLEJAX_CACHE_DIR"] = f"{folder}/cache"
    return lambda: (
        subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True).returncode
    )


def start_up(side: int) -> Row:
    """The whole command, with an empty and then a filled compilation cache, against a warm call."""
    with tempfile.TemporaryDirectory() as folder:
        image = photograph(side, side, False)
        plejax.io.write(Path(folder, "in.png"), image)
        plejax.io.write(Path(folder, "mask.png"), _half(image.shape))
        first = timed(launch := launcher(folder, "inpaint in.png --mask mask.png"))[1]
        second, warm = warm_seconds(launch, _inpainting(side), laps=2)
    return {"first run seconds": first, "second run seconds": second, "warm call seconds": warm}


def compilation_log() -> list[str]:
    """A list that gets JAX's message for each compilation from now on."""
    messages: list[str] = []
    logger = logging.getLogger("jax")
    logger.handlers, logger.propagate = [handler := logging.Handler()], False
    handler.emit = lambda record: messages.append(record.getMessage())  # type: ignore[method-assign]
    jax.config.update("jax_log_compiles", True)
    return messages


def compilations(pictures: int, largest: int) -> Row:
    """How often the solver is compiled for pictures that all differ in size."""
    messages = compilation_log()
    for height, width in np.random.default_rng(0).integers(16, largest, (pictures, 2)):
        plejax.inpaint(photograph(height, width, False), _half((height, width)), preset="fast")
    return {
        "pictures": pictures,
        "compilations": sum(message.startswith("Compiling jit(_split)") for message in messages),
    }


def grainy(height: int, width: int, colour: bool) -> np.ndarray:
    """A photograph with noise that is correlated, and follows the signal."""
    image = photograph(height, width, colour)
    grain = np.random.default_rng(0).standard_normal(image.shape, np.float32)
    grain = ndimage.gaussian_filter(grain, 0.6, axes=(0, 1)) * np.sqrt(2.0 * image + 50, dtype=np.float32)
    return eight_bit(image + grain)


def noise_time(height: int, width: int, colour: bool) -> Row:
    """Warm time of denoising with an estimated model, against a given sigma."""
    denoise = functools.partial(plejax.denoise, grainy(height, width, colour))
    estimated, given = warm_seconds(denoise, functools.partial(denoise, sigma=8))
    return {"seconds": estimated, "estimated / given": estimated / given}


def restore_time(colour: bool) -> Row:
    """Warm time of `restore` on 512x512 pixels that have only noise, against that of `denoise`."""
    picture = grainy(512, 512, colour)
    restoring, denoising = warm_seconds(
        *(functools.partial(task, picture) for task in (plejax.restore, plejax.denoise))
    )
    return {"seconds": restoring, "restore / denoise": restoring / denoising}


def noise_memory(height: int, width: int, sigma: float | None) -> Row:
    """Denoising a large colour photograph; compilation included."""
    image = grainy(height, width, True)
    seconds, peak = watched(lambda: plejax.denoise(image, sigma=sigma))
    return {"seconds": seconds, "process MB": peak}


NOISE_STUDIES: dict[str, Callable[[], Row]] = {
    "time, 512x512 gray": functools.partial(noise_time, 512, 512, False),
    "time, 512x512 colour": functools.partial(noise_time, 512, 512, True),
    "time, 1.5 MP colour": functools.partial(noise_time, 1000, 1500, True),
    "memory, estimated": functools.partial(noise_memory, 2000, 3000, None),
    "memory, given sigma": functools.partial(noise_memory, 2000, 3000, 8.0),
    "24 MP colour, estimated": functools.partial(noise_memory, 4000, 6000, None),
}
RESTORE_STUDIES: dict[str, Callable[[], Row]] = {
    "time, gray": functools.partial(restore_time, False),
    "time, colour": functools.partial(restore_time, True),
}


def measure(run: Run) -> None:
    """The studies of inpainting."""
    studies: dict[str, Callable[[], Row]] = {
        "memory, 512x512 gray": functools.partial(memory, 512, 512, False),
        "growth": functools.partial(growth, 512),
        "product rate": functools.partial(product_rate, 512),
        "start-up": functools.partial(start_up, 512),
        "folder": functools.partial(compilations, 30, 700),
        "scratch, 24 MP colour": functools.partial(memory, 4000, 6000, True, True),
        "memory, 1.5 MP colour": functools.partial(memory, 1000, 1500, True),
        "memory, 24 MP colour": functools.partial(memory, 4000, 6000, True),
        "Zarr, 25 chunks": functools.partial(lazy_memory, 512, 5),
        "Zarr, 169 chunks": functools.partial(lazy_memory, 512, 13),
    }
    if run.quick:
        studies = {"folder": functools.partial(compilations, 3, 40)}
    report(run, studies)


def report(run: Run, studies: dict[str, Callable[[], Row]]) -> None:
    """Each measurement runs in a new process, so that none inherits another's memory or compilations."""

    def isolated(study: Callable[[], Row]) -> Cell:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return Cell(pool.submit(study).result())

    for name, study in studies.items():
        for quantity, value in run.cell(
            {"study": name}, [], functools.partial(isolated, study)
        ).measures.items():
            run.report(task=name, quantity=quantity, value=value)
