"""PSNR per iteration from each start that the paper compares."""

import functools
from collections.abc import Callable, Iterable

import jax.numpy as jnp
import numpy as np

import plejax
from experiments.harness import figures, peers, protocol
from experiments.harness.protocol import Case, Image
from experiments.harness.run import Run
from experiments.harness.store import Cell
from experiments.paper import regions, stepwise
from plejax import core, solvers

Start = Callable[[], Iterable[solvers.Solution]]


def random_clusters(image: Image, count: int, size: int, seed: int) -> core.Mixture:
    """The M-step on `image`'s patches, dealt at random into `count` clusters."""
    corners = core.patch_grid(image.shape, size).reshape(-1, 2)
    patches = core.extract_patches(stepwise.as_array(image), corners, size)
    labels = jnp.asarray(np.random.default_rng(seed).integers(count, size=len(patches)))
    unused = core.mixture_from_covariances(np.stack([np.eye(size * size)] * count))
    return core.m_step(patches, labels, unused, epsilon=solvers.MapEM().epsilon)


def initialization(run: Run) -> None:
    """PSNR per iteration for directional, random, bicubic and position starts."""
    count = 2 if run.quick else 8

    def directional(case: Case, size: int = 8) -> Start:
        return lambda: stepwise.iterate(case, core.edge_mixture(size), count)

    def clustered(case: Case, image: Image, clusters: int = 19, size: int = 8) -> Start:
        return lambda: stepwise.iterate(case, random_clusters(image, clusters, size, run.seed), count)

    plots: dict[str, tuple[Image, Case, dict[str, Start]]] = {}
    masks = (
        ("hat, 50 % kept", regions.hat(run, 96), 0.5),
        ("cloth, 30 % kept", regions.cloth(run, 96), 0.3),
    )
    for name, clean, kept in run.some(masks):
        case = protocol.randomly_masked(clean, kept, run.seed)
        starts = {"directional": directional(case), "random": clustered(case, case.observed)}
        plots[f"inpainting {name}"] = clean, case, starts

    hat = regions.hat(run)
    zoom = protocol.subsampled(hat)
    zeros = np.kron(zoom.observed, [[1, 0], [0, 0]])
    starts = {"directional": directional(zoom), "bicubic": clustered(zoom, peers.bicubic(zoom))}
    plots["zooming hat"] = hat, zoom, starts | {"random": clustered(zoom, zeros)}

    blur = protocol.blurred(hat, plejax.gaussian_kernel(1, 5), 5.0, run.seed)
    starts = {
        "position": lambda: (layers[1] for layers in stepwise.iterate_layers(blur, count)),
        "directional": directional(blur, 12),
        "random, K+1 clusters": clustered(blur, blur.observed, 19, 12),
        "random, (K+1)P clusters": clustered(blur, blur.observed, 19 * stepwise.POSITIONS, 12),
    }
    plots["deblurring hat"] = hat, blur, starts

    def trace(clean: Image, case: Case, start: Start) -> Cell:
        return Cell({"psnr": [stepwise.score(case, clean, solution.image) for solution in start()]})

    drawn: dict[str, dict[str, tuple[range, list[float]]]] = {}
    for problem, (clean, case, starts) in plots.items():
        for name, start in starts.items():
            label = {"problem": problem, "start": name}
            scores = run.cell(label, [clean], functools.partial(trace, clean, case, start)).measures["psnr"]
            drawn.setdefault(problem, {})[name] = range(1, count + 1), scores
            for iteration, psnr in enumerate(scores, start=1):
                run.report(**label, iteration=iteration, psnr=psnr)
    figures.curves(run.out / "initialization.png", drawn, "iteration")
