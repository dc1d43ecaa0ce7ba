"""The two regions that the paper's supporting experiments use."""

from experiments.harness.protocol import Image
from experiments.harness.run import Run


def hat(run: Run, side: int = 128) -> Image:
    """Lena's hat: sharp contours. The paper does not say where its crops lie."""
    return run.crop("gray/lena", 104 - side // 2, 304 - side // 2, side)


def cloth(run: Run, side: int = 128) -> Image:
    """Barbara's cloth: stripes."""
    return run.crop("gray/barbara", 320 - side // 2, 400 - side // 2, side)
