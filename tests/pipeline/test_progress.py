"""The progress bar."""

import jax
import numpy as np

from plejax.pipeline.progress import reporter


def test_the_bar_says_that_it_is_compiling_only_meanwhile(capsys):
    with reporter(True):
        jax.jit(lambda x: 7 * x)(np.float32(1))
        *earlier, last = capsys.readouterr().err.split("\r")
    assert "compiling" in earlier[-1]
    assert "compiling" not in last
