"""How clusters and atoms change as MAP-EM iterates."""

import itertools

import numpy as np

import plejax
from experiments.harness import figures, protocol
from experiments.harness.run import Run
from experiments.harness.store import Cell
from experiments.paper import regions, stepwise
from plejax import core


def _agreement(labels: np.ndarray) -> float:
    """The share of neighbouring patches in the same cluster: high when the map is clean."""
    return float((np.mean(labels[1:] == labels[:-1]) + np.mean(labels[:, 1:] == labels[:, :-1])) / 2)


def _atoms(mixture: core.Mixture, cluster: int) -> np.ndarray:
    return np.linalg.eigh(np.asarray(mixture.covariances[cluster], float))[1][:, :-9:-1]


def evolution(run: Run) -> None:
    """Cluster maps and atoms over iterations; direction and position maps."""
    count = 2 if run.quick else 5
    cloth, hat = regions.cloth(run), regions.hat(run)
    masked = protocol.randomly_masked(cloth, 0.3, run.seed)
    blurred = protocol.blurred(hat, plejax.gaussian_kernel(1, 5), 5.0, run.seed)

    def inpaint() -> Cell:
        start = core.edge_mixture()
        solutions = list(stepwise.iterate(masked, start, count))
        cluster = int(solutions[-1].mixture.weights.argmax())
        mixtures = itertools.chain([start], (solution.mixture for solution in solutions[:-1]))
        arrays = {
            "labels": np.stack([solution.labels for solution in solutions]),
            "images": np.stack([solution.image[..., 0] for solution in solutions]),
            "atoms": np.stack([_atoms(mixture, cluster) for mixture in mixtures]),
        }
        return Cell(
            {"psnr": [stepwise.score(masked, cloth, solution.image) for solution in solutions]}, arrays
        )

    def deblur() -> Cell:
        positions = [layers[1] for layers in stepwise.iterate_layers(blurred, count)]
        scores = [stepwise.score(blurred, hat, solution.image) for solution in positions]
        return Cell({"psnr": scores}, {"labels": np.stack([solution.labels for solution in positions])})

    first = run.cell({"problem": "inpainting cloth"}, [cloth], inpaint)
    second = run.cell({"problem": "deblurring hat"}, [hat], deblur)
    directions, positions = np.divmod(second.arrays["labels"], stepwise.POSITIONS)
    for problem, cell, maps in (
        ("inpainting cloth", first, first.arrays["labels"]),
        ("deblurring hat", second, directions),
    ):
        for index, psnr in enumerate(cell.measures["psnr"]):
            run.report(problem=problem, iteration=index + 1, psnr=psnr, agreement=_agreement(maps[index]))

    def row(lead: figures.Panel, title: str, pictures: np.ndarray) -> list[figures.Panel]:
        return [lead, *((f"{title} {index}", picture) for index, picture in enumerate(pictures, start=1))]

    strips = np.stack(
        [
            np.vstack([figures.atom_strip(half) for half in np.hsplit(atoms, 2)])
            for atoms in first.arrays["atoms"]
        ]
    )
    rows = [
        row(("original", cloth), "estimate", first.arrays["images"]),
        row(("30 % kept", masked.observed), "clusters", first.arrays["labels"]),
        row(("", np.full((1, 1), 255.0)), "atoms used in iteration", strips),
    ]
    figures.sheet(run.out / "inpainting.png", rows)
    rows = [
        row(("original", hat), "directions", directions),
        row(("blurred", blurred.observed), "positions", positions),
    ]
    figures.sheet(run.out / "deblurring.png", rows)
