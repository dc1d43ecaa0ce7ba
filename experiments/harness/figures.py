"""The few kinds of picture that experiments draw."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import ndimage

from experiments.harness.protocol import Image, to_gray

Panel = tuple[str, np.ndarray]
Series = Mapping[str, tuple[Sequence[Any], Sequence[float]]]


def subplots(rows: int, columns: int, width: float, height: float) -> tuple[Figure, np.ndarray]:
    """A figure with a 2-D array of axes, each `width` by `height` inches."""
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def save(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def plain(text: str) -> str:
    """Text that Matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")


def sheet(path: Path, rows: Sequence[Sequence[Panel]], inches: float = 2.0) -> None:
    """Titled pictures. Floats are gray levels from 0 to 255; integers are labels, shown as colours."""
    figure, axes = subplots(len(rows), max(map(len, rows)), inches, inches + 0.25)
    for ax in axes.ravel():
        ax.set_axis_off()
    for row, panels in zip(axes, rows, strict=True):
        for ax, (title, picture) in zip(row, panels, strict=False):
            ax.set_title(plain(title), fontsize=8)
            if picture.dtype.kind == "i":
                ax.imshow(picture, cmap="turbo", vmin=0, interpolation="nearest")
            else:
                ax.imshow(np.clip(picture / 255, 0, 1), cmap="gray", vmin=0, vmax=1, interpolation="nearest")
    save(figure, path)


def sheets(stem: Path, rows: Sequence[Sequence[Panel]], each: int, inches: float = 2.0) -> None:
    """`sheet`, on numbered pages of so many rows."""
    for page, first in enumerate(range(0, len(rows), each), start=1):
        sheet(stem.with_name(f"{stem.name}-{page}.png"), rows[first : first + each], inches)


def atom_strip(atoms: Float[np.ndarray, "N count"]) -> Image:
    """Square atoms side by side, each stretched to full contrast about mid-gray."""
    side = round(len(atoms) ** 0.5)
    scaled = 127.5 + 127.5 * atoms / np.abs(atoms).max(axis=0)
    return np.hstack([np.pad(atom.reshape(side, side), 1, constant_values=255) for atom in scaled.T])


def draw_curves(ax: Axes, title: str, series: Series, xlabel: str, ylabel: str = "PSNR (dB)") -> None:
    for name, (x, y) in series.items():
        ax.plot(x, y, "o-", label=plain(name), markersize=4)
    ax.set(title=plain(title), xlabel=xlabel, ylabel=ylabel)
    ax.grid(alpha=0.3)
    ax.legend(fontsize=8)


def curves(path: Path, plots: Mapping[str, Series], xlabel: str, log_x: bool = False) -> None:
    """One plot of PSNR curves for each title."""
    figure, axes = subplots(1, len(plots), 4.4, 3.6)
    for ax, (title, series) in zip(axes[0], plots.items(), strict=True):
        draw_curves(ax, title, series, xlabel)
        if log_x:
            ax.set_xscale("log")
            ax.tick_params(axis="x", which="minor", labelbottom=False)
    save(figure, path)


def bars(path: Path, values: Mapping[str, float], xlabel: str) -> None:
    """Labelled horizontal bars, first on top."""
    figure, axes = subplots(1, 1, 8, 1 + 0.3 * len(values))
    ax = axes[0, 0]
    ax.bar_label(ax.barh(list(values), list(values.values())), fmt="%+.2f", padding=3, fontsize=8)
    ax.set(xlabel=xlabel, xmargin=0.12)
    ax.invert_yaxis()
    save(figure, path)


def busiest(clean: Image, side: int = 96) -> tuple[slice, slice]:
    """The square with the most detail, where methods differ most."""
    side = min(side, *clean.shape[:2])
    detail = ndimage.uniform_filter(np.abs(ndimage.laplace(to_gray(clean))), side, origin=-(side // 2))
    detail = detail[: len(clean) - side + 1, : clean.shape[1] - side + 1]
    top, left = divmod(int(detail.argmax()), detail.shape[1])
    return slice(top, top + side), slice(left, left + side)


def heat_map(
    path: Path, grid: Float[np.ndarray, "R C"], rows: tuple[str, list], columns: tuple[str, list]
) -> None:
    """PSNR over two named settings."""
    figure, axes = subplots(1, 1, 2.5 + 0.8 * grid.shape[1], 1.5 + 0.6 * grid.shape[0])
    ax = axes[0, 0]
    figure.colorbar(ax.imshow(grid, aspect="auto"), label="mean PSNR (dB)")
    ax.set_yticks(range(len(rows[1])), map(str, rows[1]))
    ax.set_xticks(range(len(columns[1])), map(str, columns[1]))
    ax.set(ylabel=rows[0], xlabel=columns[0])
    for (row, column), value in np.ndenumerate(grid):
        ax.text(
            column, row, f"{value:.2f}", ha="center", va="center", bbox={"fc": "white", "lw": 0, "alpha": 0.7}
        )
    save(figure, path)
