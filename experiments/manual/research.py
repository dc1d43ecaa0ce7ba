"""The gallery's pictures for researchers. The experiments and the tutorial do most of the work."""

import contextlib
import functools
import re
import shutil
import tempfile
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from matplotlib import colormaps
from skimage import data

import plejax
from experiments.harness import figures, protocol
from experiments.harness.protocol import Case, Image
from experiments.harness.run import Run
from experiments.manual.drawing import row, scored
from experiments.paper import estimators as paper_estimators
from experiments.paper import stepwise
from experiments.sweep import command
from plejax import core, functional, solvers

TUTORIAL = Path(__file__).parents[2] / "docs/tutorial.md"
_ITERATIONS = 8


def _cameraman(side: int = 96) -> Image:
    return data.camera()[110 : 110 + side, 220 : 220 + side].astype(float)


@functools.cache
def _masked() -> Case:
    return protocol.randomly_masked(_cameraman(), 0.3, 0)


def _history(solver: Any, *arguments: Any) -> list[tuple[solvers.Solution, solvers.Info]]:
    """The solution and the report after each step of a solver on the masked picture."""
    case = _masked()
    loop = solvers.steps(solver, stepwise.as_array(case.observed), stepwise.operator_of(case), *arguments)
    state, history = loop.init(), []
    for _ in range(loop.iterations):
        state, info = loop.step(state)
        history.append((loop.result(state), info))
    return history


@functools.cache
def _map_em_history() -> list[tuple[solvers.Solution, solvers.Info]]:
    return _history(
        solvers.map_em, core.edge_mixture(), stepwise.SIGMA, solvers.MapEM(iterations=_ITERATIONS)
    )


def iterations(path: Path) -> None:
    """The paper's MAP-EM on a picture with 30 % of its pixels: the selected Gaussians, and the estimate."""
    first, fifth = (_map_em_history()[index][0] for index in (0, 4))

    def colours(solution: solvers.Solution) -> Image:
        return 255 * colormaps["turbo"](np.asarray(solution.labels) / len(solution.mixture.weights))[..., :3]

    panels = {
        "30 % of the pixels": _masked().observed,
        "Gaussians, iteration 1": colours(first),
        "Gaussians, iteration 5": colours(fifth),
        "estimate, iteration 5": np.asarray(fifth.image[..., 0]),
    }
    row(path, panels)


def convergence(path: Path) -> None:
    """The PSNR and the share of changed labels at each step of MAP-EM and of splitting."""
    case = _masked()
    assert case.missing is not None
    start = stepwise.as_array(np.where(case.missing, case.observed[~case.missing].mean(), case.observed))
    settings = solvers.Splitting(rounds=_ITERATIONS, first_noise=40.0, last_noise=4.0)
    histories = {
        "map_em": _map_em_history(),
        "split": _history(solvers.split, core.stationary_mixture(), 0.0, start, settings),
    }
    steps = range(1, _ITERATIONS + 1)
    scores, changes = {}, {}
    for name, history in histories.items():
        scores[name] = steps, [stepwise.score(case, _cameraman(), solution.image) for solution, _ in history]
        changes[name] = steps, [float(info.changed) for _, info in history]
    figure, axes = figures.subplots(1, 2, 4.0, 3.0)
    figures.draw_curves(axes[0, 0], "Quality", scores, "step")
    figures.draw_curves(axes[0, 1], "Model selection", changes, "step", "share of labels changed")
    figures.save(figure, path)


def sweep(path: Path) -> None:
    """The sweep command's heat map of the number of directions against the share of pixels kept."""
    with tempfile.TemporaryDirectory() as folder:
        plejax.io.write(picture := Path(folder, "camera.png"), _cameraman().astype(np.uint8))
        settings = "--task inpaint --directions 0 2 4 8 16 --kept 0.2 0.3 0.5 0.8"
        command.sweep([*settings.split(), "--images", str(picture), "--out", folder])
        shutil.copyfile(Path(folder, "heat-directions-kept.png"), path)


class _SampleRun(Run):
    """A run with samples that may be shown in place of the paper's pictures."""

    def image(self, name: str) -> Image:
        """The picture on which each estimator's sigma is chosen: the cup's rim, which has contours."""
        return protocol.to_gray(data.coffee()[20:120, 170:270].astype(float))

    def crop(self, name: str, top: int, left: int, side: int) -> Image:
        return data.camera()[290 : 290 + side, 255 : 255 + side].astype(float)


def estimators(path: Path) -> None:
    """The paper's comparison of l1, OMP and l2 estimators."""
    with tempfile.TemporaryDirectory() as folder:
        paper_estimators.estimators(_SampleRun(Path(folder)))
        shutil.copyfile(Path(folder, "estimators.png"), path)


def operator_and_prior(path: Path) -> None:
    """The tutorial's own operator and its own denoiser, on a larger picture than it uses."""
    blocks = re.findall(r"```python\n(.*?)```", TUTORIAL.read_text(encoding="utf-8"), re.DOTALL)
    tutorial: dict[str, Any] = {"__name__": "__main__"}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("\n".join(blocks), tutorial)
    clean, ghost, sigma = _cameraman(144), tutorial["operator"], tutorial["sigma"]
    observed = jnp.asarray(np.random.default_rng(0).normal(ghost(stepwise.as_array(clean)), sigma))
    panels = {
        "double exposure": observed,
        "your DCT prior": solvers.plug_and_play(observed, ghost, tutorial["shrink"], sigma, observed),
        "plejax's prior": functional.solve(observed, ghost, sigma=sigma, preset="fast"),
    }
    row(path, scored(clean, {title: np.asarray(image[..., 0]) for title, image in panels.items()}))
