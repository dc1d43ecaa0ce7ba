"""Every kind of content under every kind of damage, with nothing given and with the truth told."""

import dataclasses
import functools
import warnings
import zlib
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from PIL import Image as Pillow

import plejax
from experiments.benchmarks.diagnosis import damages
from experiments.benchmarks.diagnosis.content import SEEN, UNSEEN, Content, Generate
from experiments.harness import figures, peers
from experiments.harness.protocol import Image
from experiments.harness.run import Run
from experiments.harness.store import Cell, Row

# A result that equals its truth gets this PSNR.
_MAX_PSNR = 99.0
# The number of cells on each sheet of the worst ones.
_WORST_SHOWN = 6


def cells_of(generate: Generate, seed: int) -> Iterator[tuple[Row, Content, damages.Damaged]]:
    """Each cell in the row of one kind of content, with its label."""
    seeds = [seed, zlib.crc32(generate.__name__.encode())]
    content = generate(np.random.default_rng(seeds))
    for damage, cell in damages.cells(content, seeds):
        yield (
            {"content": generate.__name__.replace("_", " "), "task": cell.task, "damage": damage},
            content,
            cell,
        )


def _as_seen(content: Content, values: Any) -> Image:
    """Stored values on a scale of 0 to 255. A high range is taken by its root, which evens its noise."""
    light = np.asarray(values, float) / content.unit
    if content.photon == 1:
        return 255 * np.sqrt(np.maximum(light, 0) / content.light.max())
    return light


def score(content: Content, cell: damages.Damaged, values: Any) -> float:
    """The PSNR over the scored pixels."""
    error = np.mean((_as_seen(content, values) - _as_seen(content, cell.truth))[cell.scored] ** 2)
    return float(min(10 * np.log10(255**2 / max(error, 1e-12)), _MAX_PSNR))


def untouched(cell: damages.Damaged) -> Image:
    """What a result has to beat: the input, enlarged by Lanczos if the task is a zoom."""
    image = np.asarray(cell.image)
    if cell.task != "zoom":
        return image
    large = peers.resize(image, len(cell.truth), len(cell.truth), Pillow.Resampling.LANCZOS)
    return large.clip(0, 255) if image.dtype == np.uint8 else large


def told(cell: damages.Damaged, preset: str) -> Image:
    """The result with the true noise given, and with the true overlay masked and then put back."""
    image, task = np.asarray(cell.image), getattr(plejax, cell.task)
    if cell.task == "restore":
        damage = dataclasses.replace(cell.others, noise=cell.noise, overlay=cell.overlay)
        if damage.defects is not None and cell.overlay is not None:
            # The overlay was painted last.
            damage = dataclasses.replace(damage, defects=(damage.defects.T & ~cell.overlay.T).T)
        return task(image, damage, preset=preset, **cell.keywords)
    keywords = cell.keywords | ({"sigma": 0} if cell.noise is None else {"noise": cell.noise})
    if cell.overlay is None:
        return task(image, preset=preset, **keywords)
    mask = np.broadcast_to(cell.overlay.reshape(cell.overlay.shape + (1,) * (image.ndim - 2)), image.shape)
    return np.asarray(task(np.ma.masked_array(image, mask), preset=preset, keep_missing=True, **keywords))


def _measure(content: Content, cell: damages.Damaged, preset: str) -> Cell:
    with warnings.catch_warnings(record=True, action="always", category=plejax.InputWarning) as doubts:
        found = getattr(plejax, cell.task)(cell.image, preset=preset, full_output=True, **cell.keywords)
    images = {"input": untouched(cell), "psnr": found.image, "told": told(cell, preset)}
    measures = {name: score(content, cell, image) for name, image in images.items()}
    defects = 0.0 if found.damage.defects is None else float(found.damage.defects.mean())
    shown = {name: _as_seen(content, image) for name, image in {"truth": cell.truth, **images}.items()}
    return Cell(
        {**measures, "warned": len(doubts), "defects": defects, "found": str(found.damage)},
        {
            name: (image[len(image) // 2] if content.volume else image).clip(0, 255).astype(np.uint8)
            for name, image in shown.items()
        },
    )


def _is_clean(row: Row) -> bool:
    return row["damage"] == "none" and row["task"] in ("denoise", "restore")


def _summaries(rows: list[Row]) -> Row:
    """The figures of a set of cells. Clean pictures are scored against themselves, and apart."""
    clean = [row for row in rows if _is_clean(row)]
    gains, leads = (
        np.array([row["psnr"] - row[rival] for row in rows if row not in clean])
        for rival in ("input", "told")
    )
    summary: Row = {"cells": len(rows)}
    if clean:
        summary["least_clean"] = min(row["psnr"] for row in clean)
        summary["most_false_defects"] = max(row.get("defects", 0) for row in clean)
        summary["drawings_changed"] = sum(row["drawing"] and row["psnr"] < _MAX_PSNR for row in clean)
    if len(gains):
        summary |= {
            "mean_gain": float(gains.mean()),
            "least_gain": float(gains.min()),
            "worse_than_input": int((gains < 0).sum()),
            "mean_lead_over_told": float(leads.mean()),
            "mean_shortfall": float(np.maximum(-leads, 0).mean()),
        }
    return summary


def diagnosis(run: Run) -> None:
    """Kinds of content against kinds of damage, with nothing given, beside the input and being told."""
    preset = (run.presets or ("balanced",))[0]
    groups: dict[tuple[str, str], list[Row]] = defaultdict(list)
    panels = []
    for generate in run.some((*SEEN, *UNSEEN)):
        for label, content, cell in run.some(cells_of(generate, run.seed), 2):
            row, arrays = run.cell(
                {**label, "preset": preset},
                [np.asarray(cell.image)],
                functools.partial(_measure, content, cell, preset),
            )
            run.report(**label, **row)
            part = "seen" if generate in SEEN else "unseen"
            # `restore` meets other damage than the rest, so it is summed up apart, and for each kind.
            for task in (label["task"], f"restore, {label['damage']}" if cell.task == "restore" else "all"):
                groups[part, task].append({**label, **row, "drawing": content.drawing})
            if not _is_clean(label):
                titles = {name: f"{name}: {row[name]:.1f} dB" for name in arrays if name in row}
                titles["psnr"] = f"nothing given: {row['psnr']:.1f} dB"
                titles["truth"] = ", ".join(label.values())
                panels.append((row, [(titles[name], image.astype(float)) for name, image in arrays.items()]))
    for (part, task), rows in groups.items():
        run.report(content=part, task=task, **_summaries(rows))
    for rival in ("input", "told") if panels else ():
        worst = sorted(panels, key=lambda entry: entry[0]["psnr"] - entry[0][rival])[:_WORST_SHOWN]
        figures.sheet(run.out / f"worst-against-{rival}.png", [row for _, row in worst], 2.4)
