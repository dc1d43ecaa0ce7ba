"""The registry of compiled stages."""

import numpy as np

from plejax.functional import programs


def test_programs_of_one_name_stay_apart():
    stages = [programs.program(lambda x, power=power: x**power) for power in (2, 3)]
    assert [stage(np.float32(2)) for stage in stages] == [4, 8]
