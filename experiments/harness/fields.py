"""Simulated scenes whose brightness spans many orders of magnitude."""

import numpy as np

from experiments.harness.protocol import Image

SKY = 200.0


def stars(side: int, rng: np.random.Generator) -> Image:
    """Points of 500 to a million photons, anywhere within their pixels, on a sloping sky."""
    image = np.tile(np.linspace(SKY, 1.2 * SKY, side), (side, 1))
    for flux in np.geomspace(500, 1e6, max(side**2 // 1000, 2)):
        (row, down), (column, across) = (divmod(place, 1) for place in rng.uniform(6, side - 7, 2))
        image[int(row) : int(row) + 2, int(column) : int(column) + 2] += flux * np.outer(
            [1 - down, down], [1 - across, across]
        )
    return image


def beads(side: int, rng: np.random.Generator) -> Image:
    """Fluorescent spheres with radii of 1.5 to 4 pixels, seen from above, 10 to 100 times the background."""
    image, (rows, columns) = np.full((side, side), SKY), np.indices((side, side))
    for _ in range(max(side**2 // 2000, 2)):
        (row, column), radius = rng.uniform(8, side - 9, 2), rng.uniform(1.5, 4)
        depth = np.sqrt(np.maximum(1 - ((rows - row) ** 2 + (columns - column) ** 2) / radius**2, 0))
        image += SKY * 10 ** rng.uniform(1, 2) * depth
    return image
