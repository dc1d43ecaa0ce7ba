"""One run of one experiment: its options, its resumable cells and its record."""

import dataclasses
import functools
import json
import os
import platform
import subprocess
import time
from collections.abc import Callable, Iterable
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar

import click
import jax
import numpy as np

import experiments
import plejax
from experiments.harness import data
from experiments.harness.protocol import Image
from experiments.harness.store import (
    Cell,
    Row,
    cell_key,
    load_cell,
    save_cell,
    source_digest,
    write_file,
    write_table,
)

Result = TypeVar("Result")

_PACKAGES = (
    "plejax",
    "jax",
    "jaxlib",
    "numpy",
    "scipy",
    "scikit-image",
    "opencv-contrib-python-headless",
    "bm3d",
)
# Read once, on import: a file that is edited during a long run is not the code that is running.
SOURCE = {package.__name__: source_digest(package) for package in (plejax, experiments)}

RECOMPUTE_FLAG = "--recompute-stale"
RECOMPUTE_HELP = "Compute stored cells again if other or unknown source code made them."
recompute_option = click.option(RECOMPUTE_FLAG, is_flag=True, help=RECOMPUTE_HELP)


@functools.cache
def provenance() -> Row:
    """What produced a result: versions, device and commit."""
    versions = {"python": platform.python_version()}
    for name in _PACKAGES:
        versions[name] = next((found.version for found in metadata.distributions(name=name)), "absent")
    try:
        describe = ["git", "describe", "--always", "--dirty", "--abbrev=12"]
        commit = subprocess.check_output(
            describe, cwd=Path(__file__).parent, text=True, stderr=subprocess.DEVNULL
        )
    except (OSError, subprocess.CalledProcessError):
        commit = "unknown"
    devices = [device.device_kind for device in jax.local_devices()]
    return {"versions": versions, "devices": devices, "cores": os.cpu_count(), "commit": commit.strip()}


def timed(function: Callable[[], Result]) -> tuple[Result, float]:
    """A call's result, waited for, and the seconds it took."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - start


@dataclasses.dataclass
class Run:
    """What the command line asked for, and the rows gathered so far."""

    out: Path
    quick: bool = False
    data: Path | None = None
    presets: tuple[str, ...] = ()
    seed: int = 0
    baselines: bool = True
    full: bool = False
    rows: list[Row] = dataclasses.field(default_factory=list)
    recompute_stale: bool = False
    stale: dict[Path, Row | None] = dataclasses.field(default_factory=dict)
    """The source of each reused cell that was not made by this code; None where it is unknown."""

    def image(self, name: str) -> Image:
        """A test image, such as "gray/lena"; a small packaged sample in its place on a quick run."""
        return data.sample(colour=name.startswith("color")) if self.quick else data.load(name, self.data)

    def crop(self, name: str, top: int, left: int, side: int) -> Image:
        """A square of a test image."""
        return self.image(name) if self.quick else self.image(name)[top : top + side, left : left + side]

    def files(self, folder: str, pattern: str = "*.png") -> list[Path]:
        """Of a set that may not be passed on, and so is only ever read from --data."""
        paths = sorted((self.data / folder).glob(pattern)) if self.data else []
        if not (paths or self.quick):
            click.echo(f"Skipping {folder}, which is not in --data", err=True)
        return self.some(paths)

    def pictures(self, folder: str, prefix: str = "") -> dict[str, Image]:
        """The pictures in such a set, by their files' names after `prefix`."""
        return {prefix + path.stem: data.read(path) for path in self.files(folder)}

    def some(self, items: Iterable[Result], count: int = 1) -> list[Result]:
        """All the items, or the first few on a quick run."""
        return list(items)[: count if self.quick else None]

    def cell(self, settings: Row, inputs: Iterable[np.ndarray], compute: Callable[[], Cell]) -> Cell:
        """The stored result for these settings and inputs, computed first if there is none."""
        settings = {**settings, "seed": self.seed, "quick": self.quick}
        path = self.cell_path(settings, inputs)
        if (cell := self.reuse(path)) is None:
            cell = compute()
            self.store(path, settings, cell)
        return cell

    def reuse(self, path: Path) -> Cell | None:
        """The stored cell, or None if it has to be computed. A stale one is noted for `finish`."""
        if (stored := load_cell(path)) is None:
            return None
        if stored.source != SOURCE:
            if self.recompute_stale:
                return None
            self.stale[path] = stored.source
        return Cell(stored.measures, stored.arrays)

    def store(self, path: Path, settings: Row, cell: Cell, source: Row | None = None) -> None:
        """Save a cell with its provenance. Give `source` if another process computed it."""
        save_cell(path, settings, cell, {**provenance(), "source": source or SOURCE})

    def cell_path(self, settings: Row, inputs: Iterable[np.ndarray]) -> Path:
        return self.out / "cells" / f"{cell_key(settings, inputs)}.npz"

    def report(self, **row: Any) -> None:
        """Add a row to `results.csv`, and show it."""
        if self.quick and "image" in row:
            row["image"] = "sample"
        self.rows.append(row)
        shown = (
            f"{key}={value:.4g}" if isinstance(value, float) else f"{key}={value}"
            for key, value in row.items()
            if value is not None
        )
        click.echo("  ".join(shown))

    def finish(self) -> None:
        """Write `results.csv` and `run.json`, and say if they rest on stale cells."""
        write_table(self.out / "results.csv", self.rows)
        unknown = sum(source is None for source in self.stale.values())
        other = len(self.stale) - unknown
        record = {
            "seed": self.seed,
            "quick": self.quick,
            **provenance(),
            "source": SOURCE,
            "stale_cells": {"other_source": other, "unknown_source": unknown},
        }
        write_file(self.out / "run.json", json.dumps(record, indent=2).encode())
        if self.stale:
            click.echo(
                f"Warning: stale cells were reused in {self.out}: {other} from other source code and "
                f"{unknown} from unknown source code. Add {RECOMPUTE_FLAG} to compute them again.",
                err=True,
            )
